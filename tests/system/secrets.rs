//! What a site's files, links and tokens give away under the default settings.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use stagger_presentation_client::Source;
use stagger_test_support::feed::{self, Camera};
use stagger_test_support::media::H264;
use stagger_test_support::{Site, wait_until};

fn files_under(directory: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(directory)
        .unwrap()
        .map(|entry| entry.unwrap().path());
    entries
        .flat_map(|path| {
            if path.is_dir() {
                files_under(&path)
            } else {
                vec![path]
            }
        })
        .collect()
}

/// The files of the site that have `words` in the clear.
fn showing(site: &Site, words: &str) -> Vec<PathBuf> {
    let has_words = |path: &PathBuf| {
        fs::read(path).is_ok_and(|bytes| memchr::memmem::find(&bytes, words.as_bytes()).is_some())
    };
    files_under(&site.path(""))
        .into_iter()
        .filter(has_words)
        .collect()
}

fn is_archived(site: &Site, stream: &str) -> bool {
    let listing = site.json(&format!("ls {stream}"));
    listing["spans"][0].is_object() && listing["archived"] == listing["spans"]
}

#[tokio::test(flavor = "multi_thread")]
async fn a_disk_key_encrypts_the_archive_and_the_analytics_and_every_file_is_private() {
    let site = Site::new();
    fs::create_dir(site.path("shelf")).unwrap();
    site.run("disk key a.key");
    site.run("disk key other.key");
    let server = site.node(
        "serve",
        7400,
        "--disk a:64MiB --archive shelf --disk-key a.key",
    );
    feed::store_dated(&site.client(), "door", 3600, "none", 0..300, 5000).await;
    site.run("set door --archive-after 1s");
    fs::write(
        site.path("scene.toml"),
        "[[line]]\nname = 'private-room'\npoints = [[0.5, 0], [0.5, 1]]",
    )
    .unwrap();
    site.run("scene set door scene.toml");
    fs::remove_file(site.path("scene.toml")).unwrap();
    wait_until("the archive", || is_archived(&site, "door"));
    site.run("set door --keep 1s --yes");
    wait_until("the disk to let go", || {
        site.json("ls door")["stored_bytes"] == 0
    });
    assert_eq!(
        feed::read(&site.client(), "door").await,
        feed::unbroken(0..300)
    );
    server.stop();

    assert_eq!(
        [showing(&site, "<frame 0"), showing(&site, "private-room")],
        [[], []] as [[PathBuf; 0]; 2]
    );
    assert!(
        !showing(&site, "door")
            .iter()
            .any(|path| path.starts_with(site.path("shelf")))
    );
    for path in files_under(&site.path("")) {
        assert_eq!(
            path.metadata().unwrap().permissions().mode() & 0o077,
            0,
            "{}",
            path.display()
        );
    }
    let _server = site.node(
        "serve",
        7400,
        "--disk a --archive shelf --disk-key other.key",
    );
    site.wait_for_problem("shelf is encrypted");
}

#[test]
fn all_of_a_cameras_url_past_its_host_is_a_secret() {
    const KEY: &str = "Xk3Tq9ZpLm2Vw8Rb";
    let site = Site::new();
    fs::create_dir(site.path("shelf")).unwrap();
    let server = site.node("serve", 7400, "--disk a:64MiB --archive shelf --log debug");
    site.make_video("clip.mp4", 120, &format!("{H264} -an"));
    let (_camera, address) = site.camera("clip.mp4", &format!("--path /{KEY}"));
    let url = format!("rtsp://{}", address.replace("camera", KEY));
    let mut shown = vec![site.run(&format!(
        "camera add door {url} --rate 1Mbps --archive-after 1s"
    ))];
    shown.push(site.fails(
        &format!("camera add yard {url}x --rate 1Mbps"),
        1,
        "no such path",
    ));
    wait_until("footage", || site.json("ls door")["spans"][0].is_object());
    shown.extend(
        [
            "camera ls",
            "status --json",
            "audit",
            "catalog backup backup.json",
        ]
        .map(|command| site.run(command)),
    );
    site.run("camera rm door");
    wait_until("the archive", || is_archived(&site, "door"));
    shown.push(server.log());
    server.stop();
    assert!(!shown.iter().any(|text| text.contains(KEY)), "{shown:#?}");
    assert_eq!(showing(&site, KEY), [] as [PathBuf; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn erased_footage_is_overwritten_on_disks_and_banks_and_on_a_disk_that_returns() {
    let site = Site::new();
    let _scheduler = site.node("scheduler", 7400, "");
    let _first = site.node("device-manager", 7401, "--disk a:64MiB --bank bank:64MiB");
    let second = site.manager(7402);
    site.wait_for_health("ok");
    let camera = Camera::start(&site.client(), "door", "mirror").await;
    camera.records(3).await;
    camera.finish().await;
    feed::store(
        &site.client(),
        Source::Clip("kept".into()),
        1_000_000..1_000_100,
        5000,
    )
    .await;
    wait_until("every device to have some", || {
        showing(&site, "<frame 00000").len() == 3
    });
    second.stop();
    site.wait_for_health("degraded");
    site.fails("rm door --yes", 0, "is away and may have a copy");
    wait_until("the overwriting", || {
        showing(&site, "<frame 00000").len() == 1
    });
    let _second = site.manager(7402);
    wait_until("the disk that was away", || {
        showing(&site, "<frame 00000").is_empty()
    });
    assert_eq!(feed::read(&site.client(), "kept").await.len(), 100);
}

#[test]
fn a_first_token_that_can_be_guessed_is_refused_and_the_printed_link_signs_in_once() {
    let site = Site::new();
    for token in ["1", "aaaaaaaaaaaaaaaaaaaaaaaa"] {
        site.fails(
            &format!("scheduler --listen {}:7400 --token {token}", site.host),
            2,
            "guessed",
        );
    }
    let mut server = site.node("serve", 7400, "--disk a:64MiB");
    let code = server.wait_for_line(|line| Some(line.split_once("#invitation=")?.1.to_owned()));
    let sign_in = || {
        site.curl(
            &format!("{}/console/sign-in", site.url()),
            &["--data-raw", &code],
        )
        .status
    };
    assert_eq!([sign_in(), sign_in()], [200, 403]);
}

#[tokio::test(flavor = "multi_thread")]
async fn no_token_or_link_does_more_or_less_than_it_was_made_for() {
    let site = Site::new();
    let _server = site.serve();
    site.make_video("clip.mp4", 2, H264);
    for name in ["door", "bedroom"] {
        site.run(&format!("import {name} clip.mp4 --at -1h"));
    }
    let guard = site.token("guard --role operator --expires 1h");
    let desk = site.token("desk --role viewer --stream door");

    site.run("hold add bedroom");
    site.run(&format!("hold add bedroom --token {guard}"));
    let holds = site.json("hold ls")["holds"].as_array().unwrap().clone();
    let releases = holds.iter().map(|hold| {
        let command = format!(
            "hold rm {} --yes --token {guard}",
            hold["id"].as_str().unwrap()
        );
        site.command(&command).output().unwrap().status.success()
    });
    assert_eq!(Vec::from_iter(releases), [false, true]);

    let ahead = jiff::Timestamp::now() + jiff::SignedDuration::from_hours(2);
    site.fails(
        &format!("share door --to {ahead} --expires 1h --token {desk}"),
        1,
        "already recorded",
    );
    let links = site.json(&format!("share bedroom --expires 30d --token {guard}"));
    assert!(
        links["expires"]
            .as_str()
            .unwrap()
            .parse::<jiff::Timestamp>()
            .unwrap()
            < ahead
    );

    site.run("export bedroom -o out.mp4");
    site.run("rm door --yes");
    site.run("set bedroom --rename door");
    site.fails(
        &format!("export door -o other.mp4 --token {desk}"),
        1,
        "has been revoked",
    );
    assert_eq!(site.curl(links["mp4"].as_str().unwrap(), &[]).status, 200);
    site.run("set door --rename hall");
    assert!(site.run("audit hall").contains("exported"));
}

#[test]
fn a_new_authority_vouches_only_for_the_sites_names_and_their_neighbours() {
    let site = Site::new();
    let accepts = |host: &str| {
        site.run(&format!("tls issue {host} --authority authority --out tls"));
        let verify = site
            .program("/usr/bin/openssl", "verify -CAfile tls/ca.pem tls/cert.pem")
            .output();
        verify.unwrap().status.success()
    };
    assert!(accepts("nvr.example 10.1.2.3") && accepts("two.nvr.example 10.1.2.4"));
    assert!(!accepts("bank.example") && !accepts("10.9.2.4"));
}
