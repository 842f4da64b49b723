//! From a playback to what moves in each of its pictures.

mod background;
mod blobs;
mod decoder;

use std::sync::Arc;
use std::time::Duration;

use stagger_media::Frame;
use stagger_model::WallTime;
use stagger_presentation_client::{Event, Playback};
use stagger_tracking::scene::Scene;
use stagger_tracking::{Detection, Seen};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tonic::Status;

use self::background::Background;
pub use self::decoder::check_ffmpeg;
use self::decoder::{Input, Output};

/// The background is first the median of so many pictures, taken over this time.
const LEARNING: (usize, Duration) = (15, Duration::from_secs(5));
/// A frame that is further than this from the last begins a new decoder.
const JUMP: Duration = Duration::from_secs(10);

pub enum Shot {
    Picture(WallTime, Seen),
    /// What follows does not go on from what came before.
    Break,
}

type Shots = mpsc::Sender<Result<Shot, Status>>;

/// It ends with the playback, or when the receiver is dropped.
pub fn of(playback: Playback, scene: Arc<Scene>) -> mpsc::Receiver<Result<Shot, Status>> {
    let (shots, receiver) = mpsc::channel(32);
    tokio::task::spawn_blocking(move || {
        let mut frames = Frames {
            playback,
            shots: &shots,
            runtime: Handle::current(),
            track: None,
        };
        if let Err(status) = frames.decode_all(&scene) {
            drop(shots.blocking_send(Err(status)));
        }
    });
    receiver
}

struct Frames<'a> {
    playback: Playback,
    shots: &'a Shots,
    runtime: Handle,
    /// The first that has video.
    track: Option<u8>,
}

impl Frames<'_> {
    fn next(&mut self) -> Result<Option<(Frame, WallTime)>, Status> {
        loop {
            let next = self.runtime.block_on(async { tokio::select! { next = self.playback.next() => next, () = self.shots.closed() => Ok(None) } });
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

    fn decode_all(&mut self, scene: &Scene) -> Result<(), Status> {
        let (mut next, mut has_video) = (self.next()?, false);
        while let Some((first, began)) = next.take() {
            if !first.key {
                next = self.next()?;
                continue;
            }
            let ((input, output), shots) =
                (decoder::start(&first.track, began, scene.rate)?, self.shots);
            next = std::thread::scope(|scope| {
                let looking = scope.spawn(|| look(output, scene, shots));
                let fed = self.feed(input, first, began);
                looking
                    .join()
                    .unwrap_or(Err(Status::internal("the analysis of a picture failed")))
                    .and(fed)
            })?;
            has_video = true;
            drop(self.shots.blocking_send(Ok(Shot::Break)));
        }
        match () {
            () if self.playback.is_incomplete() => Err(Status::unavailable(
                "disks are offline, and may hold more of this range; see `stagger status`",
            )),
            () if !has_video => Err(Status::failed_precondition(
                "it has no video; choose another stream",
            )),
            () => Ok(()),
        }
    }

    /// Returns the first frame that needs another decoder.
    fn feed(
        &mut self,
        mut input: Input,
        mut frame: Frame,
        mut time: WallTime,
    ) -> Result<Option<(Frame, WallTime)>, Status> {
        // If ffmpeg has ended, its own words say why.
        while input.write(&frame, time) {
            match self.next()? {
                Some((next, then))
                    if next.track == frame.track
                        && (time - JUMP / 5..time + JUMP).contains(&then) =>
                {
                    (frame, time) = (next, then)
                }
                other => return Ok(other),
            }
        }
        Ok(None)
    }
}

fn look(mut output: Output, scene: &Scene, shots: &Shots) -> Result<(), Status> {
    let mut first = Vec::<(WallTime, Vec<u8>)>::new();
    while first
        .last()
        .is_none_or(|last| last.0.since(first[0].0) < LEARNING.1)
        && let Some(time) = output.next()?
    {
        first.push((time, output.picture.clone()));
    }
    let some: Vec<_> = first
        .iter()
        .step_by(first.len().div_ceil(LEARNING.0).max(1))
        .map(|each| &each.1[..])
        .collect();
    let Some(mut background) = Background::learn(output.size, &some, scene) else {
        return Ok(());
    };
    let mut see = |time, picture: &[u8]| {
        let detections = background
            .see(time, picture)
            .into_iter()
            .map(|rect| Detection {
                rect,
                label: String::new(),
            })
            .collect();
        shots
            .blocking_send(Ok(Shot::Picture(
                time,
                Seen {
                    detections,
                    are_blobs: true,
                },
            )))
            .is_ok()
    };
    let mut is_wanted = first.into_iter().all(|(time, picture)| see(time, &picture));
    while is_wanted && let Some(time) = output.next()? {
        is_wanted = see(time, &output.picture);
    }
    Ok(())
}
