//! A catalog that is lost, damaged or old, and disks with no cluster at all.

use std::fs;
use std::time::Duration;

use stagger_presentation_client::Source;
use stagger_test_support::feed::{self, numbers, store_dated, unbroken};
use stagger_test_support::media::H264;
use stagger_test_support::{Site, wait_for, wait_until};

#[tokio::test(flavor = "multi_thread")]
async fn with_full_disks_and_an_empty_or_corrupt_catalog_nothing_is_deleted_and_one_command_rebuilds_it()
 {
    let site = Site::new();
    let serve = || site.node("serve", 7400, "--disk a:64MiB");
    let mut server = serve();
    store_dated(&site.client(), "first", 7200, "none", 0..3000, 10_000).await;
    site.run("hold add first --from +10s --to +20s --reason case-7");
    let mut options = feed::kept_as("none");
    options.start = Some(stagger_rpc::now() - Duration::from_secs(3600));
    options.may_delete = true;
    feed::store_with(
        &site.client(),
        Source::Clip("second".into()),
        options,
        0..4000,
        10_000,
    )
    .await;
    site.run("set second --rename gate --keep 30d");
    site.run("hold add gate --to +1s");
    let describe = async || {
        (
            site.json("hold ls"),
            site.json("ls gate")["keep_seconds"].clone(),
            numbers(&site.client(), "first").await,
            numbers(&site.client(), "gate").await,
        )
    };
    let before = describe().await;
    assert!(before.2.len() < 3000 && before.3.len() == 4000);

    let catalog = site.path("node-7400/catalog.redb");
    let damages: [fn(Vec<u8>) -> Vec<u8>; 4] = [
        |_| Vec::new(),
        |bytes| vec![0x55; bytes.len()],
        |bytes| bytes[..5000].into(),
        |bytes| [&bytes[..4096], &vec![0; bytes.len() - 4096]].concat(),
    ];
    for damage in damages {
        server.stop();
        // Without its key, the catalog cannot come back from its copy on the disk.
        fs::remove_file(site.path("node-7400/catalog.key")).unwrap();
        fs::write(&catalog, damage(fs::read(&catalog).unwrap())).unwrap();
        let disk = fs::read(site.path("a/stagger.disk")).unwrap();
        server = serve();
        site.wait_for_problem("stagger catalog rebuild");
        assert!(fs::read(site.path("a/stagger.disk")).unwrap() == disk);
        site.run("catalog rebuild");
        assert!(describe().await == before);
        site.wait_for_health("ok");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_brings_back_cameras_and_keys_and_its_old_rules_delete_nothing() {
    let site = Site::new();
    site.make_video("clip.mp4", 240, &format!("{H264} -an"));
    let server = site.serve();
    let (_camera, address) = site.camera("clip.mp4", "--login admin:s3cret");
    site.run(&format!(
        "camera add door rtsp://admin:s3cret@{address} --rate 1Mbps --keep 1h"
    ));
    let key = site.json("status")["evidence_key"].clone();
    site.run("catalog backup backup.json");
    site.fails("catalog backup backup.json", 1, "exists");
    site.run("set door --keep 30d");
    store_dated(&site.client(), "later", 3600, "mirror", 0..100, 5000).await;
    wait_until("footage", || {
        site.json("ls door")["stored_bytes"].as_u64() > Some(0)
    });
    let oldest = wait_for("a span", || {
        site.json("ls door")["spans"][0].get("from").cloned()
    });
    site.run("hold add door");
    site.fails(
        "catalog restore backup.json --data node-7400 --force",
        1,
        "another Stagger is running",
    );
    server.stop();
    // A camera's first frames are dated a little before it is reached, and could cover a short outage.
    let outage_end = jiff::Timestamp::now() + Duration::from_secs(3);

    let backup = fs::read_to_string(site.path("backup.json")).unwrap();
    fs::write(site.path("damaged.json"), backup.replace("door", "dorr")).unwrap();
    site.fails(
        "catalog restore damaged.json --data node-7400 --force",
        1,
        "damaged",
    );
    site.fails(
        "catalog restore backup.json --data node-7400",
        1,
        "has a catalog",
    );
    site.run("catalog restore backup.json --data node-7400 --force");
    wait_until("an outage", || outage_end < jiff::Timestamp::now());
    let _server = site.serve();
    site.fails("rm door --yes", 1, "from a backup");
    site.run("catalog rebuild");
    let door = site.json("ls door");
    assert_eq!(
        (
            &door["keep_seconds"],
            door["holds"].as_array().unwrap().len()
        ),
        (&(30 * 86_400).into(), 1)
    );
    assert_eq!(feed::read(&site.client(), "later").await, unbroken(0..100));
    assert_eq!(site.json("status")["evidence_key"], key);
    let rebuilt = jiff::Timestamp::now();
    wait_until("the camera to record again", || {
        site.json("ls door")["durable_until"]
            .as_str()
            .is_some_and(|time| rebuilt < time.parse().unwrap())
    });
    let spans = site.json("ls door")["spans"].as_array().unwrap().clone();
    assert!(
        spans.len() > 1 && spans[0]["from"] == oldest,
        "{spans:?} after {oldest}"
    );
}

#[test]
fn disks_from_a_dead_site_are_checked_and_exported_from_and_never_written() {
    let site = Site::new();
    site.make_video("clip.mp4", 40, H264);
    let server = site.node(
        "serve",
        7400,
        "--disk a:64MiB --disk b:64MiB --disk c:64MiB",
    );
    site.run("import door clip.mp4 --redundancy 2+1");
    site.fails("disk check a", 1, "in use");
    drop(server);
    fs::remove_dir_all(site.path("node-7400")).unwrap();
    let images =
        || ["a", "b", "c"].map(|disk| fs::read(site.path(disk).join("stagger.disk")).unwrap());
    let before = images();

    assert_eq!(
        site.json("disk check a")["blocks"],
        site.json("disk check b")["blocks"]
    );
    assert_eq!(site.json("disk ls a c")["streams"][0]["name"], "door");
    site.fails("disk export door a absent c -o out.mp4", 0, "no disk here");
    assert_eq!(site.pictures("out.mp4"), site.pictures("clip.mp4"));
    site.fails("disk export door a -o none.mp4", 1, "offline");
    assert!(images() == before);

    let mut image = before[0].clone();
    let piece = memchr::memmem::find(&image, b"STAGGR\x01\x04").unwrap();
    image[piece + 2000] ^= 1;
    fs::write(site.path("a/stagger.disk"), image).unwrap();
    site.fails("disk check a", 1, "has damage");
    site.run("disk export door a b c -o again.mp4");
    assert_eq!(site.pictures("again.mp4"), site.pictures("clip.mp4"));
}
