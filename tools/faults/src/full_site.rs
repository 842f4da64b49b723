//! The scenario of a site whose disks are full. It has held footage, a stream with a minimum, and
//! writers that compete for space. Every acknowledged block must be either readable, or deleted for
//! a permitted reason.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use stagger_model::lifecycle::deletion::DeletionReason;
use stagger_model::types::units::MIB;
use stagger_presentation_client::{BytesPerSecond, Client, ErrorKind, RecordOptions, Source};
use stagger_proto::v1;
use stagger_rpc::token::Token;
use stagger_rpc::{call, lock, now};
use tokio::time::{sleep, timeout};

use crate::cameras::{
    FILLER_FRAME_BYTES, FRAME_TIME, KEEP, LARGE_FRAME_BYTES, SMALL_FRAME_BYTES, STREAMS,
    SharedHistory, frame,
};
use crate::checker;
use crate::cluster::{self, DISK_BYTES};

const DAY: Duration = Duration::from_secs(24 * 3600);
/// The stream with the oldest footage on the disks, which a hold protects.
const EVIDENCE: &str = "evidence";
/// The stream whose footage is protected by its minimum.
const PROMISED: &str = "promised";
/// The stream that fills the rest of the disks, and that live recording may displace.
const FILLER: &str = "filler";
/// The feed that sends far more than its declared rate.
const FLOOD: &str = "flood";
/// Number of frames in each of the two protected streams.
const PROTECTED_FRAMES: u64 = 150;
/// Each disk deletes whole extents and refills its reserve, so it may delete this much more than is recorded.
const SLACK_BYTES: u64 = 3 * MIB;
/// Each take of a camera opens an extent of this size on each disk, however little it then records.
const OPEN_EXTENT_BYTES: u64 = MIB / 2;

/// The state of the filler stream before the cameras started.
#[derive(Clone, Debug)]
pub struct Baseline {
    /// Length of the footage that was left.
    length: Duration,
    /// What had already been deleted.
    deleted: BTreeMap<DeletionReason, Deletions>,
}

/// The total of what a stream has lost for one reason.
#[derive(Clone, Copy, Debug, Default)]
struct Deletions {
    bytes: u64,
    length: Duration,
}

/// Records so many `frames`, as fast as the cluster accepts them.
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

/// Stores the protected streams, and then filler until the `disks` have had to delete some of it.
pub async fn fill(disks: usize) -> Result<Baseline> {
    let client = cluster::client();
    let mut old = RecordOptions::default();
    old.start = Some(now() - DAY * 10);
    store(
        &client,
        Source::Clip(EVIDENCE.into()),
        old.clone(),
        PROTECTED_FRAMES,
        SMALL_FRAME_BYTES,
    )
    .await?;
    let hold = v1::AddHoldRequest {
        name: EVIDENCE.into(),
        from: (now() - DAY * 11).0,
        to: (now() - DAY * 9).0,
        expires: Some((now() + DAY * 5).0),
        ..Default::default()
    };
    client.place_hold(hold).await?;

    let mut promised = RecordOptions::default();
    promised.rate = Some(BytesPerSecond(10 * SMALL_FRAME_BYTES));
    promised.settings.minimum_seconds = Some(1800);
    store(
        &client,
        Source::Feed(PROMISED.into()),
        promised,
        PROTECTED_FRAMES,
        SMALL_FRAME_BYTES,
    )
    .await?;

    old.may_delete = true;
    let frames = DISK_BYTES * disks as u64 / 20 * 9 / FILLER_FRAME_BYTES;
    store(
        &client,
        Source::Clip(FILLER.into()),
        old,
        frames,
        FILLER_FRAME_BYTES,
    )
    .await?;
    checker::await_recovery(disks).await?;
    let baseline = Baseline {
        length: length_of(FILLER).await?,
        deleted: deleted(FILLER).await?,
    };
    ensure!(
        baseline.deleted.contains_key(&DeletionReason::Import),
        "the disks have not become full"
    );
    Ok(baseline)
}

/// Creates a token that is limited to the flooding stream. With an admin's token, the feed would
/// have its rate raised instead of being throttled.
pub async fn add_limited_token() -> Result<Token> {
    let limited_token = v1::TokenInfo {
        name: "guest".into(),
        role: "operator".into(),
        streams: vec![FLOOD.into()],
        ..Default::default()
    };
    Ok(call!(cluster::scheduler_client(), add_token, limited_token)
        .await?
        .token
        .parse()?)
}

/// Tries an import that nobody has confirmed, and a feed far above its rate, and removes both
/// again. Neither may displace other footage.
pub async fn compete_for_space(limited_token: Token) -> Result<()> {
    let mut slow = RecordOptions::default();
    slow.rate = Some(BytesPerSecond(10 * SMALL_FRAME_BYTES));
    let writers = [
        (
            "import",
            cluster::client(),
            Source::Clip("import".into()),
            RecordOptions::default(),
        ),
        (
            FLOOD,
            cluster::client_with(limited_token),
            Source::Feed(FLOOD.into()),
            slow,
        ),
    ];
    for (name, client, source, options) in writers {
        // Each writer is refused or throttled, unless a fault ends it first.
        let frames = DISK_BYTES / 3 / LARGE_FRAME_BYTES;
        let _ = timeout(
            Duration::from_secs(10),
            store(&client, source, options, frames, LARGE_FRAME_BYTES),
        )
        .await;
        loop {
            let removed = call!(
                cluster::scheduler_client(),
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

/// Total length of a stream's footage. Fails if any of its disks does not answer.
async fn length_of(stream: &str) -> Result<Duration> {
    let timeline = cluster::client().timeline(stream).await?;
    ensure!(!timeline.incomplete, "the disks of {stream} do not answer");
    Ok(timeline
        .spans
        .iter()
        .map(|span| span.to.since(span.from))
        .sum())
}

/// Number of takes in the cameras' streams.
async fn count_takes() -> Result<u64> {
    let mut takes = 0;
    for name in STREAMS {
        let located = call!(
            cluster::scheduler_client(),
            locate,
            v1::StreamRequest { name: name.into() }
        )
        .await?;
        takes += located.takes.len() as u64;
    }
    Ok(takes)
}

/// Sums a stream's deletion record by reason.
async fn deleted(stream: &str) -> Result<BTreeMap<DeletionReason, Deletions>> {
    let status = call!(
        cluster::scheduler_client(),
        describe,
        v1::StreamRequest {
            name: stream.into()
        }
    )
    .await?;
    let mut sums = BTreeMap::<_, Deletions>::new();
    for entry in &status.deleted {
        let entry = entry.to_model().context("a deletion has no known reason")?;
        let sum = sums.entry(entry.reason).or_default();
        sum.bytes += entry.bytes;
        sum.length += entry.length;
    }
    Ok(sums)
}

/// Checks that all held and guaranteed footage can be read, and that the hold still exists.
pub async fn check_protected() -> Result<()> {
    for stream in [EVIDENCE, PROMISED] {
        let found = checker::count_frames(stream).await?;
        ensure!(
            found == PROTECTED_FRAMES,
            "{stream} has {found} of its {PROTECTED_FRAMES} frames"
        );
    }
    let held = call!(
        cluster::scheduler_client(),
        describe,
        v1::StreamRequest {
            name: EVIDENCE.into()
        }
    )
    .await?;
    ensure!(held.holds.len() == 1, "the hold has ended early");
    Ok(())
}

/// Checks that filler was deleted only to make room for live recording, no more than that needed,
/// and that every deletion is on record.
pub async fn check_deletions(
    baseline: Baseline,
    history: SharedHistory,
    disks: usize,
) -> Result<()> {
    let lost = baseline.length.saturating_sub(length_of(FILLER).await?);
    let mut on_record = Duration::ZERO;
    let mut room_bytes = 0;
    for (reason, total) in deleted(FILLER).await? {
        let before = baseline.deleted.get(&reason).copied().unwrap_or_default();
        match (reason, total.bytes - before.bytes) {
            (_, 0) => {}
            (DeletionReason::Room, bytes) => room_bytes = bytes,
            (reason, bytes) => {
                bail!(
                    "{bytes} bytes of old footage were deleted {}",
                    reason.phrase()
                )
            }
        }
        on_record += total.length - before.length;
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
    // Two copies of each frame, and a quarter more for the space that is reserved.
    let recorded = frames * SMALL_FRAME_BYTES * 5 / 2;
    let allowed =
        recorded + (SLACK_BYTES + OPEN_EXTENT_BYTES * count_takes().await?) * disks as u64;
    println!("{room_bytes} bytes of old footage made room, and {allowed} might have");
    ensure!(
        room_bytes <= allowed,
        "{room_bytes} bytes were deleted for a recording that needed {allowed} at most"
    );
    Ok(())
}
