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
use crate::cli::args::{Container, Play, Range, View};
use crate::cli::output::{describe_gap, note};
use crate::cli::{Usage, signals};
use crate::site::Cluster;

/// How long `play` may stay stuck on a reader that has stopped, after it is told to end.
const STUCK: Duration = Duration::from_secs(1);

fn options(range: &Range, pace: Pace) -> PlayOptions {
    let mut options = PlayOptions::default();
    (options.from, options.to, options.pace) = (range.from, range.to, pace);
    options
}

pub async fn play(cluster: &Cluster, args: Play) -> Result<()> {
    let pipe = crate::cli::output::unbuffered_stdout()?;
    if pipe.is_terminal() {
        return Err(Usage(
            "this writes video; pipe it to a player, as in `stagger play NAME | ffplay -`".into(),
        )
        .into());
    }
    let (name, View { pace, quality }) = (args.name.as_str(), args.view);
    let mut source = if pace.is_some() || quality.is_some() {
        let mut options = ViewOptions::default();
        (options.from, options.to, options.transport, options.wait) = (
            args.range.from,
            args.range.to,
            args.transport.into(),
            args.wait.wait,
        );
        (options.speed, options.quality) = (pace.unwrap_or(1.0), quality.unwrap_or_default());
        Source::View(cluster.client.view(name, options).await?.into())
    } else {
        let mut options = options(&args.range, Pace::Speed(args.speed));
        (options.transport, options.wait) = (args.transport.into(), args.wait.wait);
        Source::Frames(cluster.client.play(name, options).await?.into())
    };
    let stop = signals::stop_requested()?;
    signals::exit_after_stop(stop.clone(), STUCK);
    let mut muxer = match args.container {
        Container::Ts => container::write_ts(pipe),
        Container::Mkv => container::write_matroska(pipe),
    };
    let copied = stop
        .run_until_cancelled(copy(&mut source, &mut *muxer))
        .await;
    drop(source);
    cluster.client.released().await;
    match copied {
        Some(Err(error)) if !is_closed_pipe(&error) => Err(error),
        _ => Ok(()),
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(stagger_media::Error::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe)
}

enum Source {
    /// As they were recorded.
    Frames(Box<Playback>),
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
    let warn = |warning: String| note(format_args!("warning: {warning}"));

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
                muxer.take_warnings().into_iter().for_each(warn);
            }
        }
    }
    if !has_frames {
        bail!("no frame in that range could be read; see `stagger ls NAME` and `stagger status`");
    }
    muxer.finish()?;
    muxer.take_warnings().into_iter().for_each(warn);
    if is_partial {
        bail!("{}", unreadable("played"));
    }
    Ok(())
}
