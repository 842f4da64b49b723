//! `play`.

use std::io::{self, IsTerminal};
use std::time::Duration;

use anyhow::{Result, bail};
use stagger_media::container::{self, Muxer};
use stagger_media::splice::Splicer;
use stagger_model::GapReason;
use stagger_presentation_client::{
    Error, Event, Pace, PlayOptions, Playback, ViewOptions, Viewing,
};

use super::describe::unreadable;
use crate::cli::args::{Container, Play, View};
use crate::cli::output::{describe_gap, warn};
use crate::cli::{Usage, signals};
use crate::site::Cluster;

/// How long after a stop signal `play` may stay blocked on a pipe that nobody reads.
const EXIT_TIMEOUT: Duration = Duration::from_secs(1);

/// Runs `play`. A player that closes the pipe ends it without an error.
pub async fn play(cluster: &Cluster, args: Play) -> Result<()> {
    let pipe = crate::cli::output::unbuffered_stdout()?;
    if pipe.is_terminal() {
        return Err(Usage(
            "this writes video; pipe it to a player, as in `stagger play NAME | ffplay -`".into(),
        )
        .into());
    }
    let name = args.name.as_str();
    let View { pace, quality } = args.view;
    let mut source = if pace.is_some() || quality.is_some() {
        let mut options = ViewOptions::default();
        options.from = args.range.from;
        options.to = args.range.to;
        options.transport = args.transport.into();
        options.wait = args.wait.wait;
        options.speed = pace.unwrap_or(1.0);
        options.quality = quality.unwrap_or_default();
        Source::View(cluster.client.view(name, options).await?.into())
    } else {
        let mut options = PlayOptions::default();
        options.from = args.range.from;
        options.to = args.range.to;
        options.transport = args.transport.into();
        options.wait = args.wait.wait;
        options.pace = Pace::Speed(args.speed);
        Source::Frames(cluster.client.play(name, options).await?.into())
    };
    let stop = signals::stop_requested()?;
    signals::exit_after_stop(stop.clone(), EXIT_TIMEOUT);
    let mut muxer = match args.container {
        Container::Ts => container::write_ts(pipe),
        Container::Mkv => container::write_matroska(pipe),
    };
    let copied = stop
        .run_until_cancelled(copy(&mut source, &mut *muxer))
        .await;
    drop(source);
    cluster.client.wait_until_released().await;
    match copied {
        Some(Err(error)) if !is_closed_pipe(&error) => Err(error),
        _ => Ok(()),
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    match error.downcast_ref() {
        Some(stagger_media::Error::Io(error)) => error.kind() == io::ErrorKind::BrokenPipe,
        _ => false,
    }
}

/// Where the frames come from.
enum Source {
    /// Every frame, as it was recorded.
    Frames(Box<Playback>),
    /// Frames that are retimed for `--pace`, or taken from the layer that `--quality` chooses.
    View(Box<Viewing>),
}

impl Source {
    async fn next(&mut self) -> Result<Option<Event>, Error> {
        match self {
            Self::Frames(playback) => playback.next().await,
            Self::View(viewing) => viewing.next().await,
        }
    }
}

/// Writes all of `source` to `muxer`, splicing across gaps. It fails at the end if any footage was
/// unreadable.
async fn copy(source: &mut Source, muxer: &mut dyn Muxer) -> Result<()> {
    let (starts_clip, mut is_partial) = match source {
        Source::Frames(playback) => (playback.starts_clip(), playback.is_incomplete()),
        Source::View(_) => (false, false),
    };
    let mut splicer = if starts_clip {
        Splicer::keeping_zero()
    } else {
        Splicer::default()
    };
    let mut has_frames = false;

    while let Some(event) = source.next().await? {
        match event {
            Event::Gap(gap) => {
                if gap.reason != GapReason::PacketsLost {
                    splicer.cut();
                }
                is_partial |= gap.reason.is_unreadable();
                warn(describe_gap(&gap));
            }
            Event::Frame(frame, _) => {
                has_frames = true;
                muxer.write(&splicer.splice(frame))?;
                for warning in muxer.take_warnings() {
                    warn(warning);
                }
            }
        }
    }
    if !has_frames {
        bail!("no frame in that range could be read; see `stagger ls NAME` and `stagger status`");
    }
    muxer.finish()?;
    for warning in muxer.take_warnings() {
        warn(warning);
    }
    if is_partial {
        bail!("{}", unreadable("played"));
    }
    Ok(())
}
