//! Roles in separate processes, mirrors, damage, and full disks.

use std::os::unix::fs::FileExt;
use std::time::Duration;

use stagger_presentation_client::{
    Event, GapReason, PlayOptions, Position, RecordOptions, SessionId, Source, WallTime,
};
use stagger_proto::v1;
use stagger_rpc::call;
use stagger_rpc::scheduler_client::SchedulerChannel;
use stagger_test_support::{Site, feed, wait_until};

#[tokio::test(flavor = "multi_thread")]
async fn a_mirror_outlives_a_machine_and_a_recording_outlives_the_scheduler() {
    let site = Site::new();
    let scheduler = site.node("scheduler", 7400, "");
    let first = site.node("device-manager", 7410, "--disk a:64MiB --disk b:64MiB");
    let _second = site.node(
        "device-manager",
        7420,
        "--disk c:64MiB --disk d:64MiB --io threads",
    );
    let _gateway = site.node("gateway", 7430, "");
    let status = site.json(&format!("status --url {0}:1,{0}:7430", site.host));
    assert_eq!(
        (&status["health"], &status["leader"]),
        (&"ok".into(), &site.url().into())
    );

    let client = site.client();
    let source = Source::Feed("door".into());
    let mut recorder = client
        .record(source, RecordOptions::default())
        .await
        .unwrap();
    let progress = recorder.progress();
    let mut film = async |numbers: std::ops::Range<u64>| {
        for number in numbers.clone() {
            recorder.send(feed::frame(number, 5000)).await.unwrap();
        }
        assert_eq!(
            feed::acknowledged(progress.clone(), numbers.end).await,
            numbers.end
        );
    };
    film(0..100).await;
    assert_eq!(
        site.json("ls door")["survives"],
        "nothing",
        "all its disks are on one drive"
    );
    drop(scheduler);
    film(100..400).await;
    let _scheduler = site.node("scheduler", 7400, "");
    recorder.finish().await.unwrap();

    drop(first);
    assert_eq!(feed::read(&client, "door").await, feed::unbroken(0..400));
    site.wait_for_health("degraded");
    assert!(site.run("status").contains("does not answer"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_recorder_waits_for_its_only_disk_however_long_that_is_away() {
    let site = Site::new();
    let _scheduler = site.node("scheduler", 7400, "");
    let manager = site.node("device-manager", 7410, "--disk a:64MiB");
    let client = site.client();
    let source = Source::Feed("door".into());
    let mut recorder = client
        .record(source, RecordOptions::default())
        .await
        .unwrap();
    manager.stop();
    let mut camera = feed::frame_ticker();
    for number in 0..180 {
        camera.tick().await;
        recorder.push(feed::frame(number, 800)).unwrap();
    }
    let _manager = site.node("device-manager", 7410, "--disk a:64MiB");
    assert_eq!(feed::acknowledged(recorder.progress(), 180).await, 180);
    assert_eq!(feed::read(&client, "door").await, feed::unbroken(0..180));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_take_that_begins_with_no_scheduler_is_stored_and_is_acknowledged_once_it_is_listed() {
    let site = Site::new();
    let scheduler = site.node("scheduler", 7400, "");
    let _manager = site.node("device-manager", 7410, "--disk a:256MiB");
    let client = site.client();
    let source = Source::Feed("door".into());
    let mut recorder = client
        .record(source, RecordOptions::default())
        .await
        .unwrap();
    drop(scheduler);
    // More than its buffer holds, so this ends only if the disk takes it.
    for number in 0..500 {
        recorder.send(feed::frame(number, 100_000)).await.unwrap();
    }
    assert_eq!(recorder.progress().borrow().sequence, 0);
    let _scheduler = site.node("scheduler", 7400, "");
    assert_eq!(recorder.finish().await.unwrap().sequence, 500);
    assert_eq!(feed::read(&client, "door").await, feed::unbroken(0..500));
}

async fn ticket_for_session_7(scheduler: &SchedulerChannel) -> bytes::Bytes {
    let stream = Some(v1::start_recording_request::Stream::Feed("door".into()));
    let start = v1::StartRecordingRequest {
        stream,
        session: 7,
        ..Default::default()
    };
    call!(scheduler, start_recording, start)
        .await
        .unwrap()
        .ticket
}

#[tokio::test(flavor = "multi_thread")]
async fn a_take_of_a_deposed_recorder_hides_none_of_its_successors_frames() {
    let site = Site::new();
    let _server = site.serve();
    let scheduler = site.scheduler();
    let ticket = ticket_for_session_7(&scheduler).await;

    let (client, mut options) = (site.client(), RecordOptions::default());
    options.session = Some(SessionId(7));
    for frames in [0..30, 30..100] {
        feed::store_with(
            &client,
            Source::Feed("door".into()),
            options.clone(),
            frames,
            800,
        )
        .await;
    }

    // A further take of the first of those two, which begins after that of the second.
    let request = v1::StreamRequest {
        name: "door".into(),
    };
    let takes = call!(scheduler, locate, request).await.unwrap().takes;
    let (id, later) = (!takes[0].id, takes[1].start + 1_000_000_000);
    let take = Some(v1::Take {
        id,
        start: later,
        first_sequence: 40,
        ..takes[0].clone()
    });
    let request = v1::RegisterTakeRequest {
        ticket,
        take: take.clone(),
        recorder_time: None,
    };
    let refusal = call!(scheduler, register_take, request).await.unwrap_err();
    assert!(refusal.message().contains("another recorder"));

    // It is listed all the same, as a rebuild would.
    let ticket = ticket_for_session_7(&scheduler).await;
    call!(
        scheduler,
        register_take,
        v1::RegisterTakeRequest {
            ticket,
            take,
            recorder_time: None
        }
    )
    .await
    .unwrap();
    assert_eq!(feed::read(&client, "door").await, feed::unbroken(0..100));
    let resumed = client
        .record(Source::Feed("door".into()), options)
        .await
        .unwrap();
    assert_eq!(resumed.next_sequence(), 100);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_viewer_goes_on_with_a_successor_whose_take_begins_before_the_one_it_was_playing() {
    let site = Site::new();
    let _server = site.serve();
    let (client, mut options, door) = (site.client(), RecordOptions::default(), || {
        Source::Feed("door".into())
    });
    options.session = Some(SessionId(7));
    feed::store_with(&client, door(), options.clone(), 0..30, 800).await;
    let mut deposed = client.record(door(), options.clone()).await.unwrap();
    for number in 30..60 {
        deposed.send(feed::frame(number, 800)).await.unwrap();
    }
    feed::acknowledged(deposed.progress(), 40).await;

    let scheduler = site.scheduler();
    let request = v1::StreamRequest {
        name: "door".into(),
    };
    let takes = call!(scheduler, locate, request).await.unwrap().takes;
    let mut from_the_start = PlayOptions::default();
    from_the_start.from = Some(Position::At(WallTime(takes[0].start)));
    let mut viewer = client.play("door", from_the_start).await.unwrap();
    let mut expect = async |numbers: std::ops::Range<u64>| {
        for number in numbers {
            let event = tokio::time::timeout(Duration::from_secs(120), viewer.next()).await;
            let event = event.expect("the viewer is stuck").unwrap();
            assert!(
                matches!(&event, Some(Event::Frame(_, stamp)) if stamp.sequence == number),
                "{number}: {event:?}"
            );
        }
    };
    expect(0..40).await;

    // A recorder in between claims the frames from 20 on, and stores none.
    let ticket = ticket_for_session_7(&scheduler).await;
    let (id, start, generation) = (!takes[0].id, takes[0].start + 1, takes[1].generation + 1);
    let take = Some(v1::Take {
        id,
        start,
        generation,
        first_sequence: 20,
        ..takes[0].clone()
    });
    call!(
        scheduler,
        register_take,
        v1::RegisterTakeRequest {
            ticket,
            take,
            recorder_time: None
        }
    )
    .await
    .unwrap();

    let mut successor = client.record(door(), options).await.unwrap();
    assert_eq!(successor.next_sequence(), 20);
    for number in 20..90 {
        successor.send(feed::frame(number, 800)).await.unwrap();
        // A block at a time, as the viewer would tell of one that is stored after the next as a gap.
        feed::acknowledged(successor.progress(), number - 14).await;
    }
    expect(40..80).await;
    successor.finish().await.unwrap();
    assert_eq!(feed::read(&client, "door").await, feed::unbroken(0..90));
}

/// Flips a bit in every copy of a frame that `disk` has.
fn damage(site: &Site, disk: &str, frame: u64) {
    let path = site.path(disk).join("stagger.disk");
    let (content, mark) = (std::fs::read(&path).unwrap(), feed::mark(frame));
    let at = memchr::memmem::find(&content, &mark).unwrap();
    let file = std::fs::File::options().write(true).open(path).unwrap();
    file.write_all_at(&[content[at] ^ 1], at as u64).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_damaged_block_comes_from_its_mirror_or_is_reported() {
    let site = Site::new();
    let server = site.serve();
    feed::store(&site.client(), Source::Clip("clip".into()), 0..200, 800).await;
    server.stop();
    for (disk, frame) in [("a", 15), ("b", 35), ("a", 125), ("b", 125)] {
        damage(&site, disk, frame);
    }
    let _server = site.serve();
    let expected = [
        feed::unbroken(0..120),
        vec![Err(GapReason::Damaged)],
        feed::unbroken(130..200),
    ];
    assert_eq!(feed::read(&site.client(), "clip").await, expected.concat());
    site.fails("export clip -o out.mkv", 1, "every copy of it is damaged");
    wait_until("status to tell", || {
        site.run("status").contains("cannot be repaired")
    });
    // What is beyond repair stays a problem, but is not waited for.
    wait_until("repairs to end", || site.json("status")["repair"].is_null());
    let status = site.run("status");
    assert!(
        status.contains("found damage") && status.contains("cannot be repaired"),
        "{status}"
    );
    assert!(!status.contains("being made up"), "{status}");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_scrub_finds_rot_and_has_it_mended() {
    let site = Site::new();
    let server = site.serve();
    feed::store(&site.client(), Source::Clip("clip".into()), 0..200, 800).await;
    server.stop();
    [15, 125]
        .into_iter()
        .for_each(|frame| damage(&site, "a", frame));

    let server = site.serve();
    assert!(site.run("disk scrub").contains("Check the"));
    wait_until("the scrub", || {
        site.disk("/a")["scrub_seconds_left"].is_null()
    });
    site.wait_for_rest();
    assert!(
        site.run("status")
            .contains("2 damaged blocks have been mended")
    );
    server.stop();

    let _server = site.node("serve", 7400, "--disk a:128MiB");
    assert_eq!(
        feed::read(&site.client(), "clip").await,
        feed::unbroken(0..200)
    );
}

#[test]
fn a_stranger_a_wrong_token_and_a_copied_disk_are_refused_by_name() {
    let (site, other) = (Site::new(), Site::new());
    let (_scheduler, _elsewhere) = (
        site.node("scheduler", 7400, ""),
        other.node("scheduler", 7400, ""),
    );
    let _manager = site.manager(7410);
    let join = |port: u16, url: String| {
        format!(
            "device-manager --data node-{port} --listen {}:{port} --join {url} --disk \
             disk-{port}:64MiB",
            site.host
        )
    };
    let wrong = site.fails(
        &format!("{} --token wrong", join(7420, site.url())),
        1,
        "the token is not",
    );
    assert!(wrong.contains(":7420"), "{wrong}");

    std::fs::create_dir(site.path("disk-7420")).unwrap();
    std::fs::copy(
        site.path("disk-7410/stagger.disk"),
        site.path("disk-7420/stagger.disk"),
    )
    .unwrap();
    let twice = site.fails(&join(7420, site.url()), 1, "disk-7420: the same disk");
    assert!(
        twice.contains(":7410") && twice.contains(site.disk("disk-7410")["id"].as_str().unwrap()),
        "{twice}"
    );

    let stranger = site.fails(&join(7420, other.url()), 1, "belongs to cluster");
    assert!(
        stranger.contains(site.json("status")["cluster"].as_str().unwrap()),
        "{stranger}"
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_disk_gives_up_its_oldest_footage_and_recording_goes_on() {
    let site = Site::new();
    let _server = site.node("serve", 7400, "--disk a:64MiB");
    let client = site.client();
    feed::store(&client, Source::Feed("door".into()), 0..4000, 40_000).await;
    let mut kept = feed::read(&client, "door").await;
    // The last runs may still be pushing out the first that were listed.
    if kept[0] == Err(GapReason::Missing) {
        kept.drain(..1);
    }
    assert!(
        kept.len() * 40_000 > 24 << 20,
        "only {} frames are kept",
        kept.len()
    );
    let gaps: Vec<_> = kept
        .iter()
        .enumerate()
        .filter(|(_, found)| found.is_err())
        .collect();
    assert!(
        kept == feed::unbroken(4000 - kept.len() as u64..4000),
        "gaps: {gaps:?}"
    );
}
