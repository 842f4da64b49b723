//! `play` and `export`.

use std::fs::{File, Permissions};
use std::io::{self, IsTerminal, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::PermissionsExt;

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use indicatif::ProgressBar;
use stagger_media::container::{self, Format, Muxer};
use stagger_media::splice::Splicer;
use stagger_model::GapReason;
use stagger_model::units::{show_duration, show_size};
use stagger_presentation_client::{
    Error, Event, Gap, Pace, PlayOptions, Playback, Span, ViewOptions, Viewing,
};
use stagger_proto::v1;

use super::evidence::{attest, manifest_of};
use super::site::Cluster;
use crate::input::Usage;
use crate::input::args::{Container, Export, Play, Range, View};
use crate::output::{describe_gap, note, progress_bar, say};
use crate::signals;

/// How long `play` may stay stuck on a reader that has stopped, after it is told to end.
const STUCK: Duration = Duration::from_secs(1);

fn options(range: &Range, pace: Pace) -> PlayOptions {
    let mut options = PlayOptions::default();
    (options.from, options.to, options.pace) = (range.from, range.to, pace);
    options
}

pub async fn play(cluster: &Cluster, asked: Play) -> Result<()> {
    if io::stdout().is_terminal() {
        return Err(Usage(
            "this writes video; pipe it to a player, as in `stagger play NAME | ffplay -`".into(),
        )
        .into());
    }
    let (name, View { pace, quality }) = (asked.name.as_str(), asked.view);
    let mut source = if pace.is_some() || quality.is_some() {
        let mut options = ViewOptions::default();
        (options.from, options.to, options.transport, options.wait) =
            (asked.range.from, asked.range.to, asked.transport.into(), asked.wait.wait);
        (options.speed, options.quality) = (pace.unwrap_or(1.0), quality.unwrap_or_default());
        Source::View(cluster.client.view(name, options).await?.into())
    } else {
        let mut options = options(&asked.range, Pace::Speed(asked.speed));
        (options.transport, options.wait) = (asked.transport.into(), asked.wait.wait);
        Source::Frames(cluster.client.play(name, options).await?.into())
    };
    let stop = signals::stop_requested()?;
    let stuck = stop.clone();
    tokio::spawn(async move {
        stuck.cancelled().await;
        tokio::time::sleep(STUCK).await;
        std::process::exit(0);
    });
    // Not through `Stdout`, which would cut each frame at its last newline byte.
    let pipe = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    let mut muxer = match asked.container {
        Container::Ts => container::write_ts(pipe),
        Container::Mkv => container::write_matroska(pipe),
    };
    let copied =
        stop.run_until_cancelled(copy(&mut source, &mut *muxer, &ProgressBar::hidden())).await;
    drop(source);
    cluster.client.released().await;
    match copied {
        Some(Ok(copied)) => copied.whole("played"),
        Some(Err(error)) if !is_closed_pipe(&error) => Err(error),
        _ => Ok(()),
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    matches!(error.downcast_ref(), Some(stagger_media::Error::Io(error)) if error.kind() == io::ErrorKind::BrokenPipe)
}

/// The file gets its name only once it is complete, so a part is never taken for the whole.
pub async fn export(cluster: &Cluster, asked: Export, is_signed: bool) -> Result<()> {
    let Export { name, range, output, force } = &asked;
    let force = *force;
    let shown = output.display();
    let format = Format::from_extension(&output.extension().unwrap_or_default().to_string_lossy());
    let format = format.ok_or_else(|| Usage(format!("{shown} must end in .mp4, .mkv or .ts")))?;
    if output.exists() && !force {
        bail!("{shown} exists; choose another name, or replace it with --force");
    }
    let stop = signals::stop_requested()?;
    let cannot_write = |error| {
        anyhow!("cannot write {shown}: {error}; check its directory and the free space there")
    };
    let directory =
        std::path::absolute(output)?.parent().context("there is no such directory")?.to_owned();
    directory.read_dir().map_err(cannot_write)?;
    let mut draft = tempfile::Builder::new();
    let draft =
        draft.prefix(".export-").suffix(".partial").permissions(Permissions::from_mode(0o666));
    let draft = draft.tempfile_in(directory).map_err(cannot_write)?;

    let exported = async {
        let playback = cluster.client.play(name.as_str(), options(range, Pace::BestEffort)).await?;
        let bar = progress_bar(
            "exporting",
            playback.span().to.since(playback.span().from).as_millis() as u64,
        );
        copy(
            &mut Source::Frames(playback.into()),
            &mut *container::create(format, draft.reopen()?),
            &bar,
        )
        .await
    };
    let copied = stop
        .run_until_cancelled(exported)
        .await
        .context("interrupted, so nothing was exported")??;
    draft.as_file().sync_all().map_err(cannot_write)?;
    // Footage that exists is missing from it, which its name must show.
    let partial = output
        .with_extension(format!("partial.{}", output.extension().unwrap_or_default().display()));
    let output = if copied.is_partial { &partial } else { output };
    if output.exists() && !force {
        bail!("{} exists; choose another name, or replace it with --force", output.display());
    }
    if is_signed {
        let manifest = attest(cluster, draft.reopen()?, copied.claims(name.as_str()))
            .await
            .context("it could not be signed, so nothing was exported")?;
        let mut options = File::options();
        let mut file = options
            .write(true)
            .create(true)
            .truncate(true)
            .create_new(!force)
            .open(manifest_of(output));
        let written = file
            .as_mut()
            .map_err(|error| error.kind().into())
            .and_then(|file| file.write_all(manifest.as_bytes()).and_then(|()| file.sync_all()));
        written.map_err(|error| {
            anyhow!(
                "cannot write {}: {error}; remove it, or give --force",
                manifest_of(output).display()
            )
        })?;
    }
    let file = if force { draft.persist(output) } else { draft.persist_noclobber(output) };
    let size = show_size(file.map_err(|failure| cannot_write(failure.error))?.metadata()?.len());
    say(format_args!(
        "Exported {} of \"{name}\" to {}, {size}.",
        show_duration(copied.length),
        output.display()
    ));
    copied.whole("exported")
}

#[derive(Default)]
struct Copied {
    length: Duration,
    /// Footage that exists could not be read.
    is_partial: bool,
    /// Of the frames.
    span: Option<Span>,
    gaps: Vec<Gap>,
}

impl Copied {
    fn claims(&self, name: &str) -> v1::AttestRequest {
        let gap = |gap: &Gap| v1::attest_request::Gap {
            from: gap.from.0,
            to: gap.to.0,
            reason: gap.reason.to_string(),
        };
        let (from, to) = self.span.map_or((0, 0), |span| (span.from.0, span.to.0));
        let gaps = self.gaps.iter().map(gap).collect();
        v1::AttestRequest {
            name: name.into(),
            from,
            to,
            gaps,
            is_complete: !self.is_partial,
            ..Default::default()
        }
    }

    fn whole(&self, verb: &str) -> Result<()> {
        if self.is_partial {
            bail!(
                "some footage is damaged, or on disks or in an archive that are offline, and the rest was {verb}; see `stagger status`"
            );
        }
        Ok(())
    }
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

async fn copy(source: &mut Source, muxer: &mut dyn Muxer, bar: &ProgressBar) -> Result<Copied> {
    let (starts_clip, is_partial, span) = match source {
        Source::Frames(playback) => {
            (playback.starts_clip(), playback.is_incomplete(), playback.span())
        }
        Source::View(viewing) => (false, false, viewing.span()),
    };
    let mut splicer = if starts_clip { Splicer::keeping_zero() } else { Splicer::default() };
    let mut copied = Copied { is_partial, ..Copied::default() };
    let warn = |warning: String| bar.suspend(|| note(format_args!("warning: {warning}")));

    while let Some(event) = source.next().await? {
        match event {
            Event::Gap(gap) => {
                if gap.reason != GapReason::PacketsLost {
                    splicer.cut();
                }
                copied.is_partial |= gap.reason.is_unreadable();
                warn(describe_gap(&gap));
                copied.gaps.push(gap);
            }
            Event::Frame(frame, stamp) => {
                let frame = splicer.splice(frame);
                let end = frame.track.nanos(frame.pts.saturating_add(frame.duration.into()));
                copied.length = copied.length.max(Duration::from_nanos(end.max(0) as u64));
                let (from, to) =
                    (stamp.time, stamp.time.shifted(frame.track.nanos(frame.duration.into())));
                copied.span = Some(copied.span.map_or(Span { from, to }, |span| Span {
                    from: span.from.min(from),
                    to: span.to.max(to),
                }));
                muxer.write(&frame)?;
                muxer.take_warnings().into_iter().for_each(warn);
                bar.set_position(stamp.time.since(span.from).as_millis() as u64);
            }
        }
    }
    if copied.span.is_none() {
        bail!("no frame in that range could be read; see `stagger ls NAME` and `stagger status`");
    }
    muxer.finish()?;
    muxer.take_warnings().into_iter().for_each(warn);
    Ok(copied)
}
