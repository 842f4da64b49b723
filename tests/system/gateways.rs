//! Gateways share the cameras, hand them over, and take them from the dead.

use stagger_test_support::media::H264;
use stagger_test_support::{Site, wait_until};

fn record(site: &Site, seconds: f64) {
    let length = || site.spans("door").iter().sum::<f64>();
    let goal = length() + seconds;
    wait_until("more footage", || length() > goal);
}

#[test]
fn a_camera_is_handed_over_with_no_picture_lost_and_taken_over_with_a_reason() {
    let site = Site::new();
    site.make_video("clip.mp4", 240, &format!("{H264} -an"));
    let (_camera, address) = site.camera("clip.mp4", "--shared");
    let (_scheduler, _manager) = (site.node("scheduler", 7400, ""), site.manager(7410));
    let first = site.node("gateway", 7420, "");
    for name in ["door", "yard"] {
        site.run(&format!("camera add {name} rtsp://{address} --rate 1Mbps"));
    }
    record(&site, 2.0);

    let second = site.node("gateway", 7430, "");
    wait_until("a camera to share", || {
        site.run("rebalance --preview").contains(":7430")
    });
    first.stop();
    record(&site, 3.0);
    assert_eq!(site.gaps("door"), [""; 0]);
    let (filmed, stored) = (site.pictures("clip.mp4"), site.exported("door"));
    // The newest block may end before the B-frames that go between its last pictures.
    let stored = &stored[..stored.len() - 2];
    assert!(
        filmed.windows(stored.len()).any(|part| part == stored),
        "pictures are lost or repeated"
    );

    let _first = site.node("gateway", 7420, "");
    drop(second);
    wait_until("the takeover", || !site.gaps("door").is_empty());
    assert_eq!(
        site.gaps("door"),
        ["its gateway stopped answering, and another took over"]
    );
    assert!(site.run("status").contains(":7430 does not answer"));
}

#[test]
fn what_two_gateways_both_recorded_is_played_once() {
    let site = Site::new();
    site.make_video("clip.mp4", 240, &format!("{H264} -an"));
    let (_camera, address) = site.camera("clip.mp4", "--shared");
    let scheduler = site.node("scheduler", 7400, "");
    let both = format!("--join {0}:7400,{0}:7402", site.host);
    let _manager = site.node("device-manager", 7410, &format!("{both} --disk a:64MiB"));
    let _cut_off = site.node("gateway", 7420, "");
    site.run(&format!("camera add door rtsp://{address} --rate 1Mbps"));
    record(&site, 2.0);
    let _successor = site.node("gateway", 7430, &both);

    // The scheduler comes back where the first gateway does not look, which goes on recording.
    drop(scheduler);
    let _scheduler = site.spawn(&format!(
        "scheduler --data node-7400 --listen {}:7402",
        site.host
    ));
    let url = format!("--url {}:7430", site.host);
    let exported = || {
        site.command(&format!("export door {url} -o out.mp4 --force"))
            .output()
            .unwrap()
    };
    wait_until("the takeover", || {
        String::from_utf8_lossy(&exported().stderr).contains("another took over")
    });
    let goal = site.pictures("out.mp4").len() + 75;
    wait_until("more footage", || {
        exported().status.success() && site.pictures("out.mp4").len() > goal
    });
    let stored = site.pictures("out.mp4");
    assert_eq!(
        stored
            .iter()
            .collect::<std::collections::HashSet<_>>()
            .len(),
        stored.len()
    );
}
