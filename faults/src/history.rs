//! An old site: full disks with a hold and a minimum on them, writers who want the room, and the rule
//! that every acknowledged block is either readable or gone for a reason that is allowed.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use stagger_model::deletion::Reason;
use stagger_model::units::MIB;
use stagger_presentation_client::{BytesPerSecond, ErrorKind, RecordOptions, Source};
use stagger_proto::{ask, lock, now, v1};
use tokio::time::{sleep, timeout};

use crate::cameras::{FRAME_TIME, MEAN_BYTES, Shared, frame};
use crate::cluster::{self, DISK_BYTES};
use crate::judge;

const DAY: Duration = Duration::from_secs(24 * 3600);
/// Every stream has this `--keep`. No footage of a run is really that old.
pub const KEEP: Duration = Duration::from_secs(30 * 24 * 3600);
/// The oldest footage on the disks, which a hold protects.
const EVIDENCE: &str = "evidence";
/// The next oldest, which is within its stream's minimum.
const PROMISED: &str = "promised";
/// All the rest, which live recording may displace.
const FILLER: &str = "filler";
const PROTECTED_FRAMES: u64 = 150;
/// Live recording takes whole extents, and keeps some open, so each disk may delete this much more.
const SLACK_BYTES: u64 = 5 * MIB;

/// What the filler had lost and had left, before the cameras began.
#[derive(Clone, Debug)]
pub struct Baseline {
    length: Duration,
    deleted: BTreeMap<Reason, (u64, Duration)>,
}

async fn store(
    source: Source,
    mut options: RecordOptions,
    frames: u64,
    mean_bytes: u64,
) -> Result<()> {
    options.keep = Some(KEEP);
    let mut recorder = cluster::client().record(source, options).await?;
    for number in 0..frames {
        recorder.send(frame(0, number, mean_bytes)).await?;
    }
    Ok(recorder.finish().await.map(drop)?)
}

/// Stores old footage on so many `disks`, until they must delete some to go on.
pub async fn fill(disks: usize) -> Result<Baseline> {
    let mut old = RecordOptions::default();
    old.start = Some(now() - DAY * 10);
    store(Source::Clip(EVIDENCE.into()), old.clone(), PROTECTED_FRAMES, MEAN_BYTES[0]).await?;
    let hold = v1::AddHoldRequest {
        name: EVIDENCE.into(),
        from: (now() - DAY * 11).0,
        to: (now() - DAY * 9).0,
        expires: Some((now() + DAY * 5).0),
        ..Default::default()
    };
    cluster::client().hold(hold).await?;

    let mut promised = RecordOptions::default();
    promised.rate = Some(BytesPerSecond(10 * MEAN_BYTES[0]));
    promised.settings.minimum_seconds = Some(1800);
    store(Source::Feed(PROMISED.into()), promised, PROTECTED_FRAMES, MEAN_BYTES[0]).await?;

    old.may_delete = true;
    let frames = DISK_BYTES * disks as u64 / 20 * 9 / MEAN_BYTES[2];
    store(Source::Clip(FILLER.into()), old, frames, MEAN_BYTES[2]).await?;
    judge::settle(disks).await?;
    let baseline = Baseline { length: length_of(FILLER).await?, deleted: deleted(FILLER).await? };
    ensure!(baseline.deleted.contains_key(&Reason::Import), "the disks have not become full");
    Ok(baseline)
}

/// Tries an import that nobody has confirmed, and a source far above its rate, and removes both again.
pub async fn crowd() -> Result<()> {
    let mut slow = RecordOptions::default();
    slow.rate = Some(BytesPerSecond(10 * MEAN_BYTES[0]));
    let writers = [
        ("import", Source::Clip("import".into()), RecordOptions::default()),
        ("flood", Source::Feed("flood".into()), slow),
    ];
    for (name, source, options) in writers {
        // Either is refused or held back, unless a fault ends it first.
        let frames = DISK_BYTES / 3 / MEAN_BYTES[1];
        let _ =
            timeout(Duration::from_secs(10), store(source, options, frames, MEAN_BYTES[1])).await;
        loop {
            let removed =
                ask!(cluster::link(), remove_stream, v1::StreamRequest { name: name.into() }).await;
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
    Ok(timeline.spans.iter().map(|span| span.to.since(span.from)).sum())
}

/// The bytes and the length that a stream's record has for each reason.
async fn deleted(stream: &str) -> Result<BTreeMap<Reason, (u64, Duration)>> {
    let status = ask!(cluster::link(), describe, v1::StreamRequest { name: stream.into() }).await?;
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
        let found = judge::count_frames(stream).await?;
        ensure!(found == PROTECTED_FRAMES, "{stream} has {found} of its {PROTECTED_FRAMES} frames");
    }
    let held = ask!(cluster::link(), describe, v1::StreamRequest { name: EVIDENCE.into() }).await?;
    ensure!(held.holds.len() == 1, "the hold has ended early");
    Ok(())
}

/// The rest went only to make room for live recording, no more than that took, and all of it is on record.
pub async fn rightly_deleted(baseline: Baseline, account: Shared, disks: usize) -> Result<()> {
    let lost = baseline.length.saturating_sub(length_of(FILLER).await?);
    let mut on_record = Duration::ZERO;
    let mut room_bytes = 0;
    for (reason, (bytes, length)) in deleted(FILLER).await? {
        let before = baseline.deleted.get(&reason).copied().unwrap_or_default();
        match (reason, bytes - before.0) {
            (_, 0) => {}
            (Reason::Room, bytes) => room_bytes = bytes,
            (reason, bytes) => {
                bail!("{bytes} bytes of old footage were deleted {}", reason.phrase())
            }
        }
        on_record += length - before.1;
    }
    ensure!(
        lost <= on_record + FRAME_TIME,
        "{lost:?} of old footage is gone, and {on_record:?} is on record"
    );
    let frames: u64 = lock(&account).recordings.iter().map(|recording| recording.sent).sum();
    // With two copies of each, and a quarter more for what is set aside.
    let allowed = frames * MEAN_BYTES[0] * 5 / 2 + SLACK_BYTES * disks as u64;
    ensure!(
        room_bytes <= allowed,
        "{room_bytes} bytes were deleted for a recording that needed {allowed} at most"
    );
    Ok(())
}
