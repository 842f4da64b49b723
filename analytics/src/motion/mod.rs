//! The motion detector: from a playback to the boxes of what moves in each frame.
//!
//! One blocking thread feeds frames to ffmpeg, and another subtracts the background from its
//! images. A change of format or a jump in time starts a new decoder, with a new background. An
//! error is the last item of the output.

mod background;
mod blobs;
mod decoder;

use std::sync::Arc;
use std::time::Duration;

use stagger_media::Frame;
use stagger_model::WallTime;
use stagger_presentation_client::{Event, Playback};
use stagger_tracking::scene::Scene;
use stagger_tracking::{Detection, FrameDetections};
use tokio::runtime::Handle;
use tokio::sync::mpsc;

use self::background::Background;
pub use self::decoder::check_ffmpeg;
use self::decoder::{DecoderInput, DecoderOutput};
use crate::error::Error;

/// The background begins as the median of at most this many images.
const INITIAL_IMAGES: usize = 15;
/// The time over which the images of the first background are spread.
const INITIAL_PERIOD: Duration = Duration::from_secs(5);
/// A frame that is this much later than the last, or a fifth of this earlier, starts a new decoder.
const MAX_TIME_JUMP: Duration = Duration::from_secs(10);

/// What the motion detector gives.
pub enum DetectorOutput {
    /// The boxes of the frame that was taken at this time.
    Frame(WallTime, FrameDetections),
    /// The frames that follow do not continue those before.
    Discontinuity,
}

type OutputSender = mpsc::Sender<Result<DetectorOutput, Error>>;

/// Detects motion in a playback, until that ends or the receiver is dropped.
pub fn detect(
    playback: Playback,
    scene: Arc<Scene>,
) -> mpsc::Receiver<Result<DetectorOutput, Error>> {
    let (outputs, receiver) = mpsc::channel(32);
    tokio::task::spawn_blocking(move || {
        let mut feeder = Feeder {
            playback,
            outputs: &outputs,
            runtime: Handle::current(),
            track: None,
        };
        if let Err(error) = feeder.decode_all(&scene) {
            let _ = outputs.blocking_send(Err(error));
        }
    });
    receiver
}

/// Reads a playback's video, and feeds it to one decoder after another.
struct Feeder<'a> {
    playback: Playback,
    outputs: &'a OutputSender,
    runtime: Handle,
    /// The id of the video track that is analysed: the first to appear since the last gap.
    track: Option<u8>,
}

impl Feeder<'_> {
    /// The next video frame and its time; `None` once the playback has ended, or nobody wants the
    /// output.
    fn next(&mut self) -> Result<Option<(Frame, WallTime)>, Error> {
        loop {
            let next = self.runtime.block_on(async {
                tokio::select! {
                    next = self.playback.next() => next,
                    () = self.outputs.closed() => Ok(None),
                }
            });
            match next? {
                Some(Event::Frame(frame, stamp))
                    if frame.is_video()
                        && *self.track.get_or_insert(frame.track.id) == frame.track.id =>
                {
                    return Ok(Some((frame, stamp.time)));
                }
                Some(Event::Frame(..)) => {}
                Some(Event::Gap(_)) => self.track = None,
                None => return Ok(None),
            }
        }
    }

    /// Decodes the whole playback. Each decoder begins at a key frame.
    fn decode_all(&mut self, scene: &Scene) -> Result<(), Error> {
        let mut next = self.next()?;
        let mut has_video = false;
        while let Some((first, first_time)) = next.take() {
            if !first.key {
                next = self.next()?;
                continue;
            }
            let (input, decoded) = decoder::start(&first.track, first_time, scene.rate)?;
            let outputs = self.outputs;
            next = std::thread::scope(|scope| {
                let detector = scope.spawn(|| detect_in_images(decoded, scene, outputs));
                let fed = self.feed(input, first, first_time);
                detector
                    .join()
                    .unwrap_or(Err(Error::Internal(
                        "the analysis of a picture failed".into(),
                    )))
                    .and(fed)
            })?;
            has_video = true;
            let _ = self
                .outputs
                .blocking_send(Ok(DetectorOutput::Discontinuity));
        }
        if self.playback.is_incomplete() {
            return Err(Error::Unavailable(
                "disks are offline, and may hold more of this range; see `stagger status`".into(),
            ));
        }
        if !has_video {
            return Err(Error::Undecodable(
                "it has no video; choose another stream".into(),
            ));
        }
        Ok(())
    }

    /// Feeds one decoder, beginning with `frame`. Returns the first frame that needs another
    /// decoder.
    fn feed(
        &mut self,
        mut input: DecoderInput,
        mut frame: Frame,
        mut time: WallTime,
    ) -> Result<Option<(Frame, WallTime)>, Error> {
        // If ffmpeg has ended, the thread that reads its output reports why.
        while input.write(&frame, time) {
            match self.next()? {
                Some((next, next_time))
                    if next.track == frame.track
                        && (time - MAX_TIME_JUMP / 5..time + MAX_TIME_JUMP)
                            .contains(&next_time) =>
                {
                    frame = next;
                    time = next_time;
                }
                other => return Ok(other),
            }
        }
        Ok(None)
    }
}

/// Learns a background from a decoder's first images, and then sends the boxes of every image,
/// those included.
fn detect_in_images(
    mut decoded: DecoderOutput,
    scene: &Scene,
    outputs: &OutputSender,
) -> Result<(), Error> {
    let mut first = Vec::<(WallTime, Vec<u8>)>::new();
    while let Some(time) = decoded.next()? {
        first.push((time, decoded.image.clone()));
        let (start, _) = first[0];
        if time.since(start) >= INITIAL_PERIOD {
            break;
        }
    }
    let step = first.len().div_ceil(INITIAL_IMAGES).max(1);
    let sampled: Vec<_> = first
        .iter()
        .step_by(step)
        .map(|(_, image)| &image[..])
        .collect();
    let Some(mut background) = Background::learn(decoded.size, &sampled, scene) else {
        return Ok(());
    };
    let mut send_detections = |time, image: &[u8]| {
        let detections = background
            .detect(time, image)
            .into_iter()
            .map(|rect| Detection {
                rect,
                label: String::new(),
            })
            .collect();
        outputs
            .blocking_send(Ok(DetectorOutput::Frame(
                time,
                FrameDetections {
                    detections,
                    are_blobs: true,
                },
            )))
            .is_ok()
    };
    let mut is_wanted = first
        .into_iter()
        .all(|(time, image)| send_detections(time, &image));
    while is_wanted && let Some(time) = decoded.next()? {
        is_wanted = send_detections(time, &decoded.image);
    }
    Ok(())
}
