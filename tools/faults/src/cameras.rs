//! The cameras, and the history of what each was told is durable.
//!
//! All cameras write to one [`History`], which lives outside the emulated machines and so survives
//! their crashes. The checker compares it with what can be read back.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_presentation_client::{
    BytesPerSecond, Codec, Frame, Progress, RecordOptions, Recorder, Redundancy, Source, Track,
};
use stagger_rpc::lock;
use tokio::time::{interval, sleep};

use crate::{cluster, env};

/// The streams that the cameras record.
pub const STREAMS: [&str; 2] = ["door", "yard"];
/// The `--keep` of every stream. No footage in a run is really that old.
pub const KEEP: Duration = Duration::from_secs(30 * 24 * 3600);
/// Duration of one frame.
pub const FRAME_TIME: Duration = Duration::from_millis(100);
/// Number of frames in a block.
pub const BLOCK_FRAMES: usize = 10;
/// Mean size of a camera's frame.
pub const SMALL_FRAME_BYTES: u64 = 1000;
/// Mean size of a frame at which some blocks are large enough to start on a sector, and some are not.
pub const LARGE_FRAME_BYTES: u64 = 13_500;
/// Mean size of a frame of the old footage that fills the disks.
pub const FILLER_FRAME_BYTES: u64 = 6000;

/// One recording, from its admission until it fails or its machine crashes.
#[derive(Clone, Debug)]
pub struct Recording {
    pub stream: String,
    /// When the recording was admitted, in true time since the start of the run.
    pub began: Duration,
    /// Whether the recording takes over from a lost gateway, whose later footage it replaces.
    pub is_takeover: bool,
    /// Number of frames given to the recorder.
    pub sent: u64,
    /// Number of frames that were acknowledged as durable.
    pub acknowledged: u64,
    /// When `acknowledged` last rose, in true time.
    pub acknowledged_at: Duration,
    /// The frames that were acknowledged with less than their full redundancy.
    pub exposed: Vec<Range<u64>>,
}

/// Every recording of a run, in order of admission.
#[derive(Debug, Default)]
pub struct History {
    pub recordings: Vec<Recording>,
    /// Set to tell the cameras to finish.
    pub is_closing: bool,
}

pub type SharedHistory = Arc<Mutex<History>>;

/// The frame `number` of a `recording`. Its payload starts with those two values, and the rest is
/// derived from them. It is an audio frame, since nothing parses those.
pub fn frame(recording: usize, number: u64, mean_bytes: u64) -> Frame {
    let mut track = Track::new(0, Codec::Alaw, 10);
    track.sample_rate = 8000;
    track.channels = 1;
    let mut random = fastrand::Rng::with_seed((recording as u64) << 32 | number);
    let mut data = [recording as u64, number].map(u64::to_le_bytes).concat();
    data.resize(
        random.u64(mean_bytes / 2..mean_bytes * 3 / 2) as usize,
        random.u8(..),
    );
    Frame {
        duration: 1,
        ..Frame::new(track.into(), number as i64, true, data.into())
    }
}

/// The recording and the number of a frame that was read back, or `None` if its payload has been
/// altered.
pub fn identify(found: &Frame) -> Option<(usize, u64)> {
    let [recording, number, ..] = found.data.as_chunks().0 else {
        return None;
    };
    let recording = u64::from_le_bytes(*recording) as usize;
    let number = u64::from_le_bytes(*number);
    [SMALL_FRAME_BYTES, LARGE_FRAME_BYTES, FILLER_FRAME_BYTES]
        .iter()
        .any(|&mean| frame(recording, number, mean).data == found.data)
        .then_some((recording, number))
}

/// The program of a camera's machine. It records `stream` whenever no other machine does, and tries
/// again after any failure.
pub async fn camera(
    machine: String,
    stream: String,
    redundancy: Redundancy,
    mean_bytes: u64,
    history: SharedHistory,
) -> turmoil::Result {
    env::boot(&machine);
    let client = cluster::client();
    let mut options = RecordOptions::default();
    options.rate = Some(BytesPerSecond(10 * mean_bytes));
    options.redundancy = Some(redundancy);
    options.keep = Some(KEEP);
    while !lock(&history).is_closing {
        let Ok(recorder) = client
            .record(Source::Feed(stream.clone()), options.clone())
            .await
        else {
            sleep(Duration::from_secs(1)).await;
            continue;
        };
        record(recorder, &stream, mean_bytes, &history, false, || false).await;
    }
    std::future::pending().await
}

/// Gives `recorder` frames until it fails, the run closes or it `must_stop`, and keeps its history.
pub async fn record(
    mut recorder: Recorder,
    stream: &str,
    mean_bytes: u64,
    history: &SharedHistory,
    is_takeover: bool,
    must_stop: impl Fn() -> bool,
) {
    let index = lock(history).recordings.len();
    let progress = recorder.progress();
    let mut ticks = interval(FRAME_TIME);
    lock(history).recordings.push(Recording {
        stream: stream.into(),
        is_takeover,
        began: env::elapsed(),
        sent: 0,
        acknowledged: 0,
        acknowledged_at: Duration::ZERO,
        exposed: Vec::new(),
    });
    let update_history = |sent: u64| {
        let recording = &mut lock(history).recordings[index];
        let Progress {
            sequence: acknowledged,
            exposed_below,
            ..
        } = *progress.borrow();
        if recording.acknowledged < exposed_below {
            recording
                .exposed
                .push(recording.acknowledged..exposed_below);
        }
        recording.sent = sent.max(recording.sent);
        if recording.acknowledged < acknowledged {
            recording.acknowledged_at = env::elapsed();
        }
        recording.acknowledged = acknowledged;
    };
    for number in 0.. {
        ticks.tick().await;
        if lock(history).is_closing
            || must_stop()
            || recorder.push(frame(index, number, mean_bytes)).is_err()
        {
            break;
        }
        update_history(number + 1);
    }
    if let Err(error) = recorder.finish().await {
        tracing::warn!("recording {index} has ended: {error}");
    }
    update_history(0);
}
