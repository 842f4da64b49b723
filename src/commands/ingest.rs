//! `import` and `record`.

use std::fs::File;
use std::io::{self, Cursor, IsTerminal, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use indicatif::ProgressBar;
use stagger_media::Frame;
use stagger_media::container::{self, Demuxer};
use stagger_model::types::units::{format_duration, format_size};
use stagger_model::{BytesPerSecond, StreamName, WallTime};
use stagger_presentation_client::{Error, ErrorKind, RecordOptions, Recorder, Source};
use stagger_proto::v1;
use stagger_rpc::{call, now};
use tokio_util::sync::CancellationToken;

use super::append;
use super::confirm::confirm;
use super::streams::settings_for;
use crate::cli::args::{Settings, Wait};
use crate::cli::output::{progress_bar, say, warn};
use crate::cli::{Usage, signals};
use crate::site::{Cluster, named};

/// How long input is still read after Ctrl-C, which also reaches the program that feeds the pipe
/// and lets it finish.
const INPUT_DRAIN_TIMEOUT: Duration = Duration::from_millis(500);
/// How far ahead of real time a live source may get by sending a burst.
const MAX_BURST: Duration = Duration::from_secs(3);
/// How many different tracks the summary names.
const MAX_LISTED_TRACKS: usize = 8;

fn record_options(settings: &Settings) -> RecordOptions {
    let mut options = RecordOptions::default();
    options.rate = settings.rate;
    options.keep = settings.retention.keep;
    options.redundancy = settings.redundancy;
    options.settings = settings.to_proto();
    options
}

/// Runs `import`. If any rendition fails, the whole stream is erased again.
pub async fn import(
    cluster: &Cluster,
    name: StreamName,
    file: PathBuf,
    renditions: Vec<(String, PathBuf)>,
    at: Option<WallTime>,
    settings: &Settings,
    yes: bool,
) -> Result<()> {
    if let (Some(at), Some(keep)) = (at, settings.retention.keep)
        && !keep.is_zero()
        && settings
            .retention
            .archive_after
            .is_none_or(|after| after.is_zero())
        && at + keep < now()
    {
        return Err(Usage(
            "this --keep would delete footage as old as --at at once; give a longer one".into(),
        )
        .into());
    }
    let stop = signals::stop_requested()?;
    let mut options = record_options(settings);
    // All renditions share one start time, so that their frames line up.
    options.start = Some(at.unwrap_or_else(now));
    options.may_delete = yes;
    import_file(cluster, &name, &file, options.clone(), &stop).await?;
    options.rate = None;
    options.settings = Default::default();
    for (label, file) in renditions {
        if let Err(error) =
            import_file(cluster, &name.layer(&label)?, &file, options.clone(), &stop).await
        {
            call!(cluster.scheduler, remove_stream, named(&name))
                .await
                .map_err(Error::from)?;
            return Err(error.context(format!(
                "rendition {label} failed, so \"{name}\" is erased again"
            )));
        }
    }
    Ok(())
}

/// Stores one file as the stream or layer `name`, and erases that again on failure.
async fn import_file(
    cluster: &Cluster,
    name: &StreamName,
    path: &Path,
    mut options: RecordOptions,
    stop: &CancellationToken,
) -> Result<()> {
    let unreadable = |error| anyhow!("cannot read {}: {error}; check the path", path.display());
    let file = File::open(path).map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    if !metadata.is_file() {
        bail!(
            "{} is not a file; give a video file, or pipe MPEG-TS to `stagger record`",
            path.display()
        );
    }
    let shown_path = || path.display().to_string();
    let mut source = FrameReader::new(
        container::open(file).with_context(shown_path)?,
        progress_bar("importing", metadata.len()),
    );
    let first = source.first().with_context(shown_path)?;

    options.expected_bytes = metadata.len();
    let length = source
        .demuxer
        .duration()
        .map(|length| length.max(Duration::from_secs(1)));
    options.rate = options
        .rate
        .or(length.map(|length| BytesPerSecond::of(metadata.len(), length)));
    options.may_delete = may_delete(cluster, name, &options).await?;
    let mut recorder = cluster
        .client
        .record(Source::Clip(name.to_string()), options)
        .await?;
    let imported = async {
        source
            .copy(first, &mut recorder)
            .await?
            .with_context(shown_path)?;
        anyhow::Ok(recorder.finish().await?)
    };
    let outcome = stop
        .run_until_cancelled(imported)
        .await
        .unwrap_or_else(|| Err(anyhow!("interrupted")));
    source.bar.finish_and_clear();
    match outcome {
        Ok(stored) => {
            let size = format_size(stored.bytes);
            let redundancy = cluster.stream(name).await?.redundancy;
            say(format_args!(
                "Imported \"{name}\": {}, {size}, redundancy {redundancy}.",
                source.summary()
            ));
        }
        Err(error) => {
            let removed = call!(cluster.scheduler, remove_stream, named(name)).await;
            return Err(match removed {
                Ok(_) => error.context("nothing was imported"),
                Err(_) => error.context(format!("\"{name}\" is incomplete, so `stagger rm` it")),
            });
        }
    }
    Ok(())
}

/// Whether the import may delete other footage to make room. If it would have to and `--yes` was
/// not given, the user is asked.
async fn may_delete(cluster: &Cluster, name: &StreamName, options: &RecordOptions) -> Result<bool> {
    let request = v1::StartRecordingRequest {
        stream: Some(v1::start_recording_request::Stream::Clip(name.to_string())),
        settings: Some(options.settings.clone()),
        expected_bytes: options.expected_bytes,
        ..Default::default()
    };
    let plan = call!(cluster.scheduler, preview_import, request)
        .await
        .map_err(Error::from)?;
    let Some(cost) = plan.warnings.first() else {
        return Ok(options.may_delete);
    };
    confirm(
        options.may_delete,
        &format!("This deletes the oldest footage of other streams: {cost}"),
    )?;
    Ok(true)
}

/// Runs `record`. What was read before an error in the input is still stored.
pub async fn record(
    cluster: &Cluster,
    name: StreamName,
    settings: &Settings,
    Wait { wait }: Wait,
) -> Result<()> {
    if io::stdin().is_terminal() {
        let example = "ffmpeg -i SOURCE -c copy -f mpegts - | stagger record NAME";
        return Err(Usage(format!("pipe MPEG-TS into this command, as in `{example}`")).into());
    }
    let settings = settings_for(cluster, &name, settings).await?;
    let existing = cluster.existing(&name).await;
    // A token that may not describe the stream may be a camera's, which can only append through a
    // gateway, with no setting but the rate. If it is not, the gateway says what is wrong with it.
    let is_denied = existing
        .as_ref()
        .is_err_and(|error| error.kind() == ErrorKind::Denied);
    let only_rate = v1::StreamSettings {
        bytes_per_second: settings.rate.map(|rate| rate.0),
        ..Default::default()
    };
    let may_only_append = is_denied && !wait && settings.to_proto() == only_rate;
    let end = if may_only_append {
        None
    } else {
        existing?.and_then(|stream| stream.durable_until)
    };
    if let Some(ahead) = end.map(WallTime).and_then(dated_ahead) {
        bail!(
            "the footage of \"{name}\" ends {ahead} from now, and this would overlap it; wait, \
             or choose another name"
        );
    }
    let stop = signals::stop_requested()?;
    let input = StoppableInput::new(stop.clone());
    let mut source = FrameReader::new(container::read_ts(input), ProgressBar::hidden());
    // The first frame is read before admission, so that input which is not video creates no stream.
    let first = source.first().context("standard input")?;
    if may_only_append {
        let mut first = Some(first);
        let mut read = Ok(());
        let next = || {
            first
                .take()
                .or_else(|| source.next().map_err(|error| read = Err(error)).ok()?)
        };
        append::send(cluster, &name, settings.rate, next).await?;
        say(format_args!("Recorded \"{name}\": {}.", source.summary()));
        return read.context("standard input");
    }
    let mut options = record_options(settings);
    options.wait = wait;
    let mut recorder = tokio::select! {
        started = cluster.client.record(Source::Feed(name.to_string()), options) => started?,
        () = stop.cancelled(), if wait => bail!("interrupted while waiting, so nothing was recorded"),
    };
    let read = source.copy(first, &mut recorder).await;
    let stored = recorder.finish().await?;
    say(format_args!(
        "Recorded \"{name}\": {}, {}.",
        source.summary(),
        format_size(stored.bytes)
    ));
    if let Some(ahead) = stored.until.and_then(dated_ahead) {
        warn(format_args!(
            "the input came faster than real time, so its footage ends {ahead} from now"
        ));
    }
    read?.context("standard input")
}

/// How far in the future `end` is, in words, if that is more than a burst from a live source
/// explains.
fn dated_ahead(end: WallTime) -> Option<String> {
    let ahead = end.since(now());
    (ahead >= MAX_BURST).then(|| format_duration(ahead))
}

/// Reads frames from a demuxer, prints its warnings, and keeps track of progress for the summary.
struct FrameReader {
    demuxer: Box<dyn Demuxer>,
    bar: ProgressBar,
    /// Descriptions of the tracks seen so far.
    tracks: Vec<String>,
    /// The presentation times seen so far, in nanoseconds.
    span: Option<Range<i64>>,
}

impl FrameReader {
    fn new(demuxer: Box<dyn Demuxer>, bar: ProgressBar) -> Self {
        Self {
            demuxer,
            bar,
            tracks: Vec::new(),
            span: None,
        }
    }

    /// Reads the first frame, and fails if there is none.
    fn first(&mut self) -> Result<Frame> {
        self.next()?
            .context("it has no frames; check that it is a whole video")
    }

    fn next(&mut self) -> Result<Option<Frame>> {
        let frame = self.demuxer.next_frame();
        for warning in self.demuxer.take_warnings() {
            self.bar.suspend(|| warn(warning));
        }
        let Some(frame) = frame? else { return Ok(None) };
        if frame.key
            && self.tracks.len() < MAX_LISTED_TRACKS
            && !self.tracks.contains(&frame.track.to_string())
        {
            self.tracks.push(frame.track.to_string());
        }
        let start = frame.pts_nanos().max(0);
        let end = frame
            .track
            .nanos(frame.pts.saturating_add(frame.duration.into()));
        let span = self.span.get_or_insert(start..end);
        span.start = span.start.min(start);
        span.end = span.end.max(end);
        self.bar.inc(frame.data.len() as u64);
        Ok(Some(frame))
    }

    /// Sends `frame` and all that follow it to `recorder`. The outer error is the recorder's, and
    /// the inner error is the input's.
    async fn copy(&mut self, mut frame: Frame, recorder: &mut Recorder) -> Result<Result<()>> {
        loop {
            recorder.send(frame).await?;
            // Lets a signal be seen, however fast the disks are.
            tokio::task::coop::consume_budget().await;
            match self.next() {
                Ok(Some(next)) => frame = next,
                ended => return Ok(ended.map(drop)),
            }
        }
    }

    /// The length and the tracks of what has been read, in words.
    fn summary(&self) -> String {
        let nanos = self
            .span
            .as_ref()
            .map_or(0, |span| span.end.saturating_sub(span.start).max(0));
        format!(
            "{} of {}",
            format_duration(Duration::from_nanos(nanos as u64)),
            self.tracks.join(" and ")
        )
    }
}

/// Standard input that ends after a stop signal as if the pipe had closed, so that the demuxer
/// gives up its last frames. A thread does the blocking reads.
struct StoppableInput {
    /// Chunks from the reading thread, of which an empty one marks the end. `None` after the end.
    chunks: Option<mpsc::Receiver<io::Result<Vec<u8>>>>,
    /// The chunk that is being consumed.
    chunk: Cursor<Vec<u8>>,
}

impl StoppableInput {
    fn new(stop: CancellationToken) -> Self {
        let (sender, chunks) = mpsc::sync_channel(16);
        let end_sender = sender.clone();
        std::thread::spawn(move || {
            let mut buffer = vec![0; 64 << 10];
            loop {
                let chunk = io::stdin()
                    .read(&mut buffer)
                    .map(|count| buffer[..count].to_vec());
                let is_last = !chunk.as_ref().is_ok_and(|chunk| !chunk.is_empty());
                if sender.send(chunk).is_err() || is_last {
                    return;
                }
            }
        });
        tokio::spawn(async move {
            stop.cancelled().await;
            tokio::time::sleep(INPUT_DRAIN_TIMEOUT).await;
            tokio::task::spawn_blocking(move || end_sender.send(Ok(Vec::new())));
        });
        Self {
            chunks: Some(chunks),
            chunk: Cursor::default(),
        }
    }
}

impl Read for StoppableInput {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if let Some(chunks) = &self.chunks
            && self.chunk.position() == self.chunk.get_ref().len() as u64
        {
            self.chunk = Cursor::new(chunks.recv().unwrap_or(Ok(Vec::new()))?);
            self.chunks.take_if(|_| self.chunk.get_ref().is_empty());
        }
        self.chunk.read(buffer)
    }
}
