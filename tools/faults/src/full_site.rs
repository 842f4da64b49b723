//! An old site: full disks with a hold and a minimum on them, writers who want the room, and the rule
//! that every acknowledged block is either readable or gone for a reason that is allowed.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use stagger_model::lifecycle::deletion::Reason;
use stagger_model::types::units::MIB;
use stagger_presentation_client::{BytesPerSecond, Client, ErrorKind, RecordOptions, Source};
use stagger_proto::v1;
use stagger_rpc::token::Token;
use stagger_rpc::{ask, lock, now};
use tokio::time::{sleep, timeout};

use crate::cameras::{FRAME_TIME, KEEP, MEAN_BYTES, STREAMS, SharedHistory, frame};
use crate::checker;
use crate::cluster::{self, DISK_BYTES};

const DAY: Duration = Duration::from_secs(24 * 3600);
/// The oldest footage on the disks, which a hold protects.
const EVIDENCE: &str = "evidence";
/// The next oldest, which is within its stream's minimum.
const PROMISED: &str = "promised";
/// All the rest, which live recording may displace.
const FILLER: &str = "filler";
const FLOOD: &str = "flood";
const PROTECTED_FRAMES: u64 = 150;
/// Each disk deletes whole extents and refills its reserve, so it may delete this much more than is recorded.
const SLACK_BYTES: u64 = 3 * MIB;
/// Each take of a camera opens an extent of this size on each disk, however little it then records.
const OPEN_EXTENT_BYTES: u64 = MIB / 2;

/// What the filler had lost and had left, before the cameras began.
#[derive(Clone, Debug)]
pub struct Baseline {
    length: Duration,
    deleted: BTreeMap<Reason, (u64, Duration)>,
}

async fn store(
    client: &Client,
    source: Source,
    mut options: RecordOptions,
    frames: u64,
    mean_bytes: u64,
) -> Result<()> {
    options.keep = Some(KEEP);
    let mut recorder = client.record(source, options).await?;
    for number in 0..frames {
        recorder.send(frame(0, number, mean_bytes)).await?;
    }
    Ok(recorder.finish().await.map(drop)?)
}

/// Stores old footage on so many `disks`, until they must delete some to go on.
pub async fn fill(disks: usize) -> Result<Baseline> {
    let client = cluster::client();
    let mut old = RecordOptions::default();
    old.start = Some(now() - DAY * 10);
    store(
        &client,
        Source::Clip(EVIDENCE.into()),
        old.clone(),
        PROTECTED_FRAMES,
        MEAN_BYTES[0],
    )
    .await?;
    let hold = v1::AddHoldRequest {
        name: EVIDENCE.into(),
        from: (now() - DAY * 11).0,
        to: (now() - DAY * 9).0,
        expires: Some((now() + DAY * 5).0),
        ..Default::default()
    };
    client.hold(hold).await?;

    let mut promised = RecordOptions::default();
    promised.rate = Some(BytesPerSecond(10 * MEAN_BYTES[0]));
    promised.settings.minimum_seconds = Some(1800);
    store(
        &client,
        Source::Feed(PROMISED.into()),
        promised,
        PROTECTED_FRAMES,
        MEAN_BYTES[0],
    )
    .await?;

    old.may_delete = true;
    let frames = DISK_BYTES * disks as u64 / 20 * 9 / MEAN_BYTES[2];
    store(
        &client,
        Source::Clip(FILLER.into()),
        old,
        frames,
        MEAN_BYTES[2],
    )
    .await?;
    checker::settle(disks).await?;
    let baseline = Baseline {
        length: length_of(FILLER).await?,
        deleted: deleted(FILLER).await?,
    };
    ensure!(
        baseline.deleted.contains_key(&Reason::Import),
        "the disks have not become full"
    );
    Ok(baseline)
}

/// A token that is limited to the stream that floods. An admin's feed would have its rate raised instead.
pub async fn add_guest() -> Result<Token> {
    let guest = v1::TokenInfo {
        name: "guest".into(),
        role: "operator".into(),
        streams: vec![FLOOD.into()],
        ..Default::default()
    };
    Ok(ask!(cluster::link(), add_token, guest)
        .await?
        .token
        .parse()?)
}

/// Tries an import that nobody has confirmed, and a source far above its rate, and removes both again.
pub async fn crowd(guest: Token) -> Result<()> {
    let mut slow = RecordOptions::default();
    slow.rate = Some(BytesPerSecond(10 * MEAN_BYTES[0]));
    let writers = [
        (
            "import",
            cluster::client(),
            Source::Clip("import".into()),
            RecordOptions::default(),
        ),
        (
            FLOOD,
            cluster::client_with(guest),
            Source::Feed(FLOOD.into()),
            slow,
        ),
    ];
    for (name, client, source, options) in writers {
        // Either is refused or held back, unless a fault ends it first.
        let frames = DISK_BYTES / 3 / MEAN_BYTES[1];
        let _ = timeout(
            Duration::from_secs(10),
            store(&client, source, options, frames, MEAN_BYTES[1]),
        )
        .await;
        loop {
            let removed = ask!(
                cluster::link(),
                remove_stream,
                v1::StreamRequest { name: name.into() }
            )
            .await;
            match removed.map_err(|status| stagger_presentation_client::Error::from(status).kind())
            {
                Ok(_) | Err(ErrorKind::NotFound) => break,
                Err(_) => sleep(Duration::from_secs(1)).await,
            }
        }
    }
    Ok(())
}

async fn length_of(stream: &str) -> Result<Duration> {
    let timeline = cluster::client().timeline(stream).await?;
    ensure!(!timeline.incomplete, "the disks of {stream} do not answer");
    Ok(timeline
        .spans
        .iter()
        .map(|span| span.to.since(span.from))
        .sum())
}

async fn count_takes() -> Result<u64> {
    let mut takes = 0;
    for name in STREAMS {
        let located = ask!(
            cluster::link(),
            locate,
            v1::StreamRequest { name: name.into() }
        )
        .await?;
        takes += located.takes.len() as u64;
    }
    Ok(takes)
}

/// The bytes and the length that a stream's record has for each reason.
async fn deleted(stream: &str) -> Result<BTreeMap<Reason, (u64, Duration)>> {
    let status = ask!(
        cluster::link(),
        describe,
        v1::StreamRequest {
            name: stream.into()
        }
    )
    .await?;
    let mut sums = BTreeMap::<_, (u64, Duration)>::new();
    for entry in &status.deleted {
        let entry = entry.read().context("a deletion has no known reason")?;
        let sum = sums.entry(entry.reason).or_default();
        *sum = (sum.0 + entry.bytes, sum.1 + entry.length);
    }
    Ok(sums)
}

/// Held and promised footage is whole, and so is readable now.
pub async fn protected() -> Result<()> {
    for stream in [EVIDENCE, PROMISED] {
        let found = checker::count_frames(stream).await?;
        ensure!(
            found == PROTECTED_FRAMES,
            "{stream} has {found} of its {PROTECTED_FRAMES} frames"
        );
    }
    let held = ask!(
        cluster::link(),
        describe,
        v1::StreamRequest {
            name: EVIDENCE.into()
        }
    )
    .await?;
    ensure!(held.holds.len() == 1, "the hold has ended early");
    Ok(())
}

/// The rest went only to make room for live recording, no more than that took, and all of it is on record.
pub async fn rightly_deleted(
    baseline: Baseline,
    history: SharedHistory,
    disks: usize,
) -> Result<()> {
    let lost = baseline.length.saturating_sub(length_of(FILLER).await?);
    let mut on_record = Duration::ZERO;
    let mut room_bytes = 0;
    for (reason, (bytes, length)) in deleted(FILLER).await? {
        let before = baseline.deleted.get(&reason).copied().unwrap_or_default();
        match (reason, bytes - before.0) {
            (_, 0) => {}
            (Reason::Room, bytes) => room_bytes = bytes,
            (reason, bytes) => {
                bail!(
                    "{bytes} bytes of old footage were deleted {}",
                    reason.phrase()
                )
            }
        }
        on_record += length - before.1;
    }
    ensure!(
        lost <= on_record + FRAME_TIME,
        "{lost:?} of old footage is gone, and {on_record:?} is on record"
    );
    let frames: u64 = lock(&history)
        .recordings
        .iter()
        .map(|recording| recording.sent)
        .sum();
    // With two copies of each, and a quarter more for what is set aside.
    let recorded = frames * MEAN_BYTES[0] * 5 / 2;
    let allowed =
        recorded + (SLACK_BYTES + OPEN_EXTENT_BYTES * count_takes().await?) * disks as u64;
    println!("{room_bytes} bytes of old footage made room, and {allowed} might have");
    ensure!(
        room_bytes <= allowed,
        "{room_bytes} bytes were deleted for a recording that needed {allowed} at most"
    );
    Ok(())
}
