//! Gateways share the cameras, hand them over, and take them from the dead.

use crate::support::media::H264;
use crate::support::{Site, wait_until};

fn record(site: &Site, seconds: f64) {
    let length = || site.spans("door").iter().sum::<f64>();
    let goal = length() + seconds;
    wait_until("more footage", || length() > goal);
}

#[test]
fn a_camera_is_handed_over_with_no_picture_lost_and_taken_over_with_a_reason() {
    let site = Site::new();
    site.film("clip.mp4", 240, &format!("{H264} -an"));
    let (_camera, address) = site.camera("clip.mp4", "--shared");
    let (_scheduler, _manager) = (site.node("scheduler", 7400, ""), site.manager(7410));
    let first = site.node("gateway", 7420, "");
    for name in ["door", "yard"] {
        site.run(&format!("camera add {name} rtsp://{address} --rate 1Mbps"));
    }
    record(&site, 2.0);

    let second = site.node("gateway", 7430, "");
    wait_until("a camera to share", || site.run("rebalance --preview").contains(":7430"));
    first.stop();
    record(&site, 3.0);
    assert_eq!(site.gaps("door"), [""; 0]);
    let (filmed, stored) = (site.pictures("clip.mp4"), site.exported("door"));
    assert!(
        filmed.windows(stored.len()).any(|part| part == stored),
        "pictures are lost or repeated"
    );

    let _first = site.node("gateway", 7420, "");
    drop(second);
    wait_until("the takeover", || !site.gaps("door").is_empty());
    assert_eq!(site.gaps("door"), ["its gateway stopped answering, and another took over"]);
    assert!(site.run("status").contains(":7430 does not answer"));
}
