//! Alerts, as a receiver that follows Standard Webhooks meets them.

use stagger_test_support::feed::Camera;
use stagger_test_support::{Process, Site};

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
const SECRET: &str = "whsec_c2VjcmV0LW9mLXRoZS10ZXN0cy0xMjM0";

#[tokio::test(flavor = "multi_thread")]
async fn a_fault_and_its_end_are_sent_signed_and_again_until_they_are_taken() {
    let site = Site::new();
    let hook = format!(
        "--webhook http://{}:7490/hush --webhook-secret {SECRET} --alert-after 3s",
        site.host
    );
    let scheduler = site.node("scheduler", 7400, &hook);
    let (_first, second) = (site.manager(7401), site.manager(7402));
    let camera = Camera::start(&site.client(), "door", "mirror").await;
    camera.records(1).await;
    second.stop();
    site.wait_for_problem("the webhook at");

    let mut command = site.program(
        format!("{ROOT}/target/venv/bin/python"),
        &format!("{ROOT}/examples/python/webhook.py {}:7490", site.host),
    );
    command.env("STAGGER_WEBHOOK_SECRET", SECRET);
    let mut receiver = Process::start(command, None);
    let mut hears =
        |words: &str| receiver.wait_for_line(|line| line.starts_with(words).then_some(()));
    hears("alert.firing StaggerNodeDown: node");
    hears("alert.firing StaggerRedundancyLost: disk");
    let _second = site.manager(7402);
    hears("alert.resolved StaggerNodeDown");
    hears("alert.resolved StaggerRedundancyLost: disk");
    site.wait_for_health("ok");
    camera.finish().await;
    assert!(!scheduler.log().contains("hush"));
    assert_eq!(
        site.curl(&format!("http://{}:7490/", site.host), &["--data", "{}"])
            .status,
        401
    );
}

#[test]
fn what_waits_for_a_receiver_outlasts_a_restart() {
    let site = Site::new();
    let hook = format!(
        "--webhook http://{}:7490/ --webhook-secret {SECRET} --alert-after 1s",
        site.host
    );
    let scheduler = site.node("scheduler", 7400, &hook);
    site.manager(7401).stop();
    site.wait_for_problem("the webhook at");
    scheduler.stop();

    // With the usual delays, no alert is due for a long while.
    let _scheduler = site.node("scheduler", 7400, &hook.replace("after 1s", "after 1h"));
    let mut command = site.program(
        format!("{ROOT}/target/venv/bin/python"),
        &format!("{ROOT}/examples/python/webhook.py {}:7490", site.host),
    );
    command.env("STAGGER_WEBHOOK_SECRET", SECRET);
    Process::start(command, None)
        .wait_for_line(|line| line.starts_with("alert.firing").then_some(()));
}
