//! Decodes video with an ffmpeg child process: frames go in as Matroska, and small raw images come
//! out.
//!
//! One thread writes the [`DecoderInput`], while another reads the [`DecoderOutput`]. Dropping the
//! input ends ffmpeg's stream, and dropping the output kills it. If ffmpeg fails, the output gives
//! its last error message.

use std::io::{self, BufRead, BufReader, Read};
use std::process::{Child, ChildStderr, ChildStdout, Command, Stdio};
use std::time::Duration;

use stagger_media::container::{self, Muxer};
use stagger_media::{Frame, Track};
use stagger_model::WallTime;
use stagger_open_files::{self, Permit, Purpose};

use crate::error::Error;

/// Images are scaled down to about this many pixels.
const TARGET_PIXELS: f64 = 384.0 * 288.0;
/// The timestamp of the first frame. It leaves room for frames that are decoded or shown before it.
const TIMESTAMP_OFFSET: Duration = Duration::from_secs(10);
/// ffmpeg's arguments, up to its filters.
const FFMPEG_ARGS: &str = "-hide_banner -nostats -loglevel level+info -filter_threads 1 -threads \
                           1 -copyts -noautorotate -analyzeduration 500000 -f matroska -i pipe:0 \
                           -vsync passthrough -threads 1 -flush_packets 1 -f rawvideo -vf";

fn ffmpeg_missing(error: io::Error) -> Error {
    Error::Undecodable(format!(
        "analysis needs ffmpeg on the analytics' node, and it cannot be run ({error}); install \
         it, as with `apt-get install ffmpeg`"
    ))
}

/// Fails if ffmpeg cannot be run.
pub fn check_ffmpeg() -> Result<(), Error> {
    Command::new("ffmpeg")
        .arg("-version")
        .output()
        .map(drop)
        .map_err(ffmpeg_missing)
}

/// The end of a decoder that takes frames.
pub struct DecoderInput {
    muxer: Box<dyn Muxer>,
    /// The wall time of timestamp 0.
    origin: WallTime,
    last_dts: i64,
}

/// The end of a decoder that gives images.
pub struct DecoderOutput {
    child: Child,
    _pipes: Permit,
    images: ChildStdout,
    log: BufReader<ChildStderr>,
    /// The wall time of timestamp 0.
    origin: WallTime,
    /// The last error in ffmpeg's log.
    last_error: String,
    /// The width and height of each image, in pixels.
    pub size: [usize; 2],
    /// The last image that was read, as three planes of Y, U and V.
    pub image: Vec<u8>,
}

/// Starts a decoder for `track`, which gives at most about `rate` images a second.
pub fn start(
    track: &Track,
    first_time: WallTime,
    rate: f64,
) -> Result<(DecoderInput, DecoderOutput), Error> {
    let stored = [track.width, track.height].map(|side| f64::from(side.max(16)));
    let scale = (TARGET_PIXELS / (stored[0] * stored[1])).sqrt().min(1.0);
    let [width, height] = stored.map(|side| ((side * scale).round() as usize).max(8));
    let (rotation_filter, size) = match track.rotation {
        90 => (",transpose=clock", [height, width]),
        180 => (",hflip,vflip", [width, height]),
        270 => (",transpose=cclock", [height, width]),
        _ => ("", [width, height]),
    };
    // showinfo logs each image's time just before the image is written.
    let filters = format!(
        "settb=1/1000,select='isnan(prev_selected_t)+gte(t-prev_selected_t,{})',scale={width}:\
         {height}:flags=area,format=yuv444p{rotation_filter},showinfo=checksum=0",
        0.9 / rate
    );
    let pipes = stagger_open_files::reserve(Purpose::Viewer, 3)?;
    let mut command = Command::new("ffmpeg");
    command.args(FFMPEG_ARGS.split(' '));
    command
        .args([&filters, "pipe:1"])
        .env("AV_LOG_FORCE_NOCOLOR", "1");
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .map_err(ffmpeg_missing)?;
    let (Some(frames), Some(images), Some(log)) =
        (child.stdin.take(), child.stdout.take(), child.stderr.take())
    else {
        unreachable!("each is piped")
    };
    let origin = first_time - TIMESTAMP_OFFSET;
    let output = DecoderOutput {
        child,
        _pipes: pipes,
        images,
        log: BufReader::new(log),
        origin,
        last_error: String::new(),
        size,
        image: vec![0; 3 * width * height],
    };
    Ok((
        DecoderInput {
            muxer: container::write_matroska(frames),
            origin,
            last_dts: i64::MIN,
        },
        output,
    ))
}

impl DecoderInput {
    /// Writes a frame with timestamps that follow wall time, so that each image says when it was
    /// taken. Returns false once ffmpeg has ended.
    pub fn write(&mut self, frame: &Frame, time: WallTime) -> bool {
        let pts = frame.track.ticks(time.0.saturating_sub(self.origin.0));
        self.last_dts = pts
            .saturating_sub(frame.pts.saturating_sub(frame.dts))
            .max(self.last_dts);
        self.muxer
            .write(&Frame {
                pts,
                dts: self.last_dts,
                hidden: false,
                ..frame.clone()
            })
            .is_ok()
    }
}

impl Drop for DecoderInput {
    fn drop(&mut self) {
        let _ = self.muxer.finish();
    }
}

impl DecoderOutput {
    /// Reads the next image, and returns its time; `None` at the end of the stream.
    pub fn next(&mut self) -> Result<Option<WallTime>, Error> {
        let mut line = Vec::new();
        while self
            .log
            .read_until(b'\n', &mut line)
            .is_ok_and(|length| length > 0)
        {
            let text = String::from_utf8_lossy(&line);
            let millis = text
                .split_once(" pts:")
                .filter(|_| text.contains("showinfo"))
                .and_then(|(_, rest)| rest.split_whitespace().next()?.parse::<i64>().ok());
            if let Some(millis) = millis
                && self.images.read_exact(&mut self.image).is_ok()
            {
                return Ok(Some(self.origin.shifted(millis.saturating_mul(1_000_000))));
            }
            if let Some((_, message)) = text
                .split_once("[error]")
                .or(text.split_once("[fatal]"))
                .filter(|_| !text.contains("Conversion failed"))
            {
                self.last_error = message.trim().chars().take(200).collect();
            }
            line.clear();
        }
        if self.child.wait().is_ok_and(|status| status.success()) {
            Ok(None)
        } else {
            Err(Error::Undecodable(format!(
                "ffmpeg cannot decode it ({}); try an export in a player, or another ffmpeg",
                self.last_error
            )))
        }
    }
}

impl Drop for DecoderOutput {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
