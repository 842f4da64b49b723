//! Recorders, and the account of what each was told is durable.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_presentation_client::{
    BytesPerSecond, Codec, Frame, Progress, RecordOptions, Redundancy, Source, Track,
};
use stagger_rpc::lock;
use tokio::time::{interval, sleep};

use crate::{cluster, env};

pub const STREAMS: [&str; 2] = ["door", "yard"];
/// Every stream has this `--keep`. No footage of a run is really that old.
pub const KEEP: Duration = Duration::from_secs(30 * 24 * 3600);
pub const FRAME_TIME: Duration = Duration::from_millis(100);
pub const BLOCK_FRAMES: usize = 10;
/// Of a frame. With the second, some blocks are large enough to start on a sector, and some are not.
/// The third is for old footage.
pub const MEAN_BYTES: [u64; 3] = [1000, 13_500, 6000];

/// One recording, from its admission until it fails or its machine does.
#[derive(Clone, Debug)]
pub struct Recording {
    pub stream: String,
    /// In true time.
    pub began: Duration,
    pub sent: u64,
    pub acknowledged: u64,
    /// When that last rose.
    pub acknowledged_at: Duration,
    /// The frames of which it was told that they had less than their redundancy.
    pub exposed: Vec<Range<u64>>,
}

#[derive(Debug, Default)]
pub struct History {
    pub recordings: Vec<Recording>,
    /// The recorders are to finish.
    pub is_closing: bool,
}

pub type SharedHistory = Arc<Mutex<History>>;

/// It begins with its recording and its number, and the rest follows from those. It is sound, as nothing looks inside that.
pub fn frame(recording: usize, number: u64, mean_bytes: u64) -> Frame {
    let (mut track, mut random) = (
        Track::new(0, Codec::Alaw, 10),
        fastrand::Rng::with_seed((recording as u64) << 32 | number),
    );
    (track.sample_rate, track.channels) = (8000, 1);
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

/// Its recording and its number, if it is just as it was sent.
pub fn identify(found: &Frame) -> Option<(usize, u64)> {
    let [recording, number, ..] = found.data.as_chunks().0 else {
        return None;
    };
    let (recording, number) = (
        u64::from_le_bytes(*recording) as usize,
        u64::from_le_bytes(*number),
    );
    MEAN_BYTES
        .iter()
        .any(|&mean| frame(recording, number, mean).data == found.data)
        .then_some((recording, number))
}

/// Records the stream whenever no other machine does.
pub async fn camera(
    machine: String,
    stream: String,
    redundancy: Redundancy,
    mean_bytes: u64,
    history: SharedHistory,
) -> turmoil::Result {
    env::boot(&machine);
    let (client, mut options) = (cluster::client(), RecordOptions::default());
    (options.rate, options.redundancy) = (Some(BytesPerSecond(10 * mean_bytes)), Some(redundancy));
    options.keep = Some(KEEP);
    while !lock(&history).is_closing {
        let Ok(mut recorder) = client
            .record(Source::Feed(stream.clone()), options.clone())
            .await
        else {
            sleep(Duration::from_secs(1)).await;
            continue;
        };
        let (own, progress, mut ticks) = (
            lock(&history).recordings.len(),
            recorder.progress(),
            interval(FRAME_TIME),
        );
        lock(&history).recordings.push(Recording {
            stream: stream.clone(),
            began: env::elapsed(),
            sent: 0,
            acknowledged: 0,
            acknowledged_at: Duration::ZERO,
            exposed: Vec::new(),
        });
        let note = |sent: u64| {
            let (
                recording,
                Progress {
                    sequence: acknowledged,
                    exposed_below,
                    ..
                },
            ) = (&mut lock(&history).recordings[own], *progress.borrow());
            recording.exposed.extend(
                Some(recording.acknowledged..exposed_below).filter(|frames| !frames.is_empty()),
            );
            recording.sent = sent.max(recording.sent);
            if std::mem::replace(&mut recording.acknowledged, acknowledged) < acknowledged {
                recording.acknowledged_at = env::elapsed();
            }
        };
        for number in 0.. {
            ticks.tick().await;
            if lock(&history).is_closing || recorder.push(frame(own, number, mean_bytes)).is_err() {
                break;
            }
            note(number + 1);
        }
        if let Err(error) = recorder.finish().await {
            tracing::warn!("recording {own} has ended: {error}");
        }
        note(0);
    }
    std::future::pending().await
}
