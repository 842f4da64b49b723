//! What a stolen disk, bank or catalog shows.

use stagger_presentation_client::Source;
use stagger_test_support::feed::{self, Camera};
use stagger_test_support::{Process, Site, TOKEN, wait_until};

fn holds(site: &Site, file: &str, words: &[u8]) -> bool {
    memchr::memmem::find(&std::fs::read(site.path(file)).unwrap(), words).is_some()
}

#[tokio::test(flavor = "multi_thread")]
async fn an_encrypted_disk_shows_nothing_and_opens_with_its_key_alone() {
    const NAME: &str = "the-vault-door";
    let site = Site::new();
    [
        "disk key a.key",
        "disk key other.key",
        "disk format plain:64MiB",
    ]
    .iter()
    .for_each(|command| drop(site.run(command)));
    site.fails("disk key a.key", 1, "exists");
    let flags = "--disk a:64MiB --disk plain --bank bank:64MiB";
    let server = site.node("serve", 7400, &format!("{flags} --disk-key a.key"));
    site.wait_for_problem("plain: it was made without --disk-key");
    assert_eq!(
        [
            &site.disk("a")["encrypted"],
            &site.json("status")["banks"][0]["encrypted"]
        ],
        [true, true]
    );
    feed::store(&site.client(), Source::Clip("clip".into()), 0..50, 800).await;
    let camera = Camera::start(&site.client(), NAME, "mirror").await;
    camera.records(2).await;
    let frames = camera.finish().await;
    drop(server);
    let server = site.node("serve", 7400, &format!("{flags} --disk-key a.key"));
    assert_eq!(
        feed::read(&site.client(), NAME).await,
        feed::unbroken(frames)
    );
    server.stop();

    for words in [NAME.as_bytes(), b"<frame 0"] {
        let found =
            ["plain", "a", "bank"].map(|disk| holds(&site, &format!("{disk}/stagger.disk"), words));
        assert_eq!(found, [true, false, false]);
    }
    site.fails("disk ls a", 1, "give its key with --disk-key");
    site.fails(
        "disk check a --disk-key other.key",
        1,
        "encrypted with another key",
    );
    assert!(site.run("disk ls a --disk-key a.key").contains(NAME));
    site.run("disk check a --disk-key a.key");
    site.run("disk export clip a -o clip.mkv --disk-key a.key");
    let _server = site.node("serve", 7400, &format!("{flags} --disk-key other.key"));
    site.wait_for_problem("encrypted with another key");
}

#[test]
fn a_cameras_password_is_in_no_file_and_no_output_and_needs_no_secret_of_the_schedulers() {
    const PASSWORD: &str = "wren-Harbour-7138";
    let site = Site::new();
    let _source = site.node(
        "serve",
        7420,
        &format!("--disk source:64MiB --demo --token {PASSWORD}"),
    );
    let scheduler = site.node("scheduler", 7400, "--log debug");
    let flags = format!("--log debug --token {}", site.token("nodes --role node"));
    let (_manager, gateway) = (site.manager(7401), site.node("gateway", 7402, &flags));
    let added = site.run(&format!(
        "camera add door rtsp://admin:{PASSWORD}@{}:8420/demo --rate 1Mbps",
        site.host
    ));
    site.run("catalog backup backup.json");
    let shown = [
        added,
        scheduler.log(),
        gateway.log(),
        site.run("audit"),
        site.run("status --json"),
        site.run("camera ls"),
    ];
    assert!(
        shown
            .iter()
            .all(|text| !text.contains(PASSWORD) && !text.contains(TOKEN)),
        "{shown:#?}"
    );
    drop((scheduler, gateway));
    for file in [
        "node-7400/catalog.redb",
        "backup.json",
        "disk-7401/stagger.disk",
        "node-7402/node.json",
    ] {
        assert!(
            [PASSWORD.into(), hex::encode(PASSWORD), TOKEN.into()]
                .iter()
                .all(|secret| !holds(&site, file, secret.as_bytes())),
            "{file}"
        );
    }

    let (mut command, stopped) = (
        site.command(&format!(
            "scheduler --data node-7400 --listen {}:7400",
            site.host
        )),
        jiff::Timestamp::now(),
    );
    command.env_remove("STAGGER_TOKEN");
    let (_scheduler, _gateway) = (
        Process::start(command, None),
        site.node("gateway", 7402, &flags),
    );
    wait_until("the scheduler", || {
        site.command("ready").output().unwrap().status.success()
    });
    wait_until("new footage", || {
        site.json("ls door")["durable_until"]
            .as_str()
            .is_some_and(|time| stopped < time.parse().unwrap())
    });
}
