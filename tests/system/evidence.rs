//! Signed manifests.

use std::fs;

use crate::support::Site;
use crate::support::media::H264;

#[test]
fn a_manifest_is_verified_with_no_cluster_and_any_change_is_caught() {
    let site = Site::new();
    let server = site.serve();
    site.film("clip.mp4", 4, &format!("{H264} -an"));
    site.run("import door clip.mp4 --at 2026-03-01T14:30:00Z");
    site.run("export door --from +1s --to +3s -o out.mp4 --manifest");
    let key = site.json("status")["evidence_key"].as_str().unwrap().to_owned();
    server.stop();

    let report = site.run(&format!("verify out.mp4 --key {key}"));
    assert!(
        report.contains("Camera:  door")
            && report.contains("2026-03-01T14:30:01.000Z to 2026-03-01T14:30:03."),
        "{report}"
    );
    site.fails("verify out.mp4", 0, "anyone can make a key");
    site.fails("verify out.mp4 --key 00", 1, "not the one given");
    let manifest = fs::read_to_string(site.path("out.mp4.manifest.json")).unwrap();
    for (text, code, cause) in [
        (format!("\u{feff}{}", manifest.replace('\n', "\r\n")), 0, ""),
        (manifest.replace("door", "gate"), 1, "changed since it was signed"),
        (manifest.replace("14:30:01", "14:31:01"), 1, "changed since it was signed"),
        (manifest.replace("\"camera\"", "\"camera\": \"gate\", \"camera\""), 1, "not a manifest"),
        (manifest.replace("\"camera\"", "\"remark\": 1, \"camera\""), 1, "not a manifest"),
        (manifest.replace("\"version\": 1", "\"version\": 2"), 1, "newer Stagger"),
    ] {
        fs::write(site.path("other.json"), text).unwrap();
        site.fails("verify out.mp4 other.json", code, cause);
    }
    let mut bytes = fs::read(site.path("out.mp4")).unwrap();
    bytes[5000] ^= 1;
    fs::write(site.path("out.mp4"), bytes).unwrap();
    site.fails("verify out.mp4", 1, "not the file that was signed");
}
