//! An ffmpeg child: frames go in as Matroska, and small pictures come out.

use std::io::{self, BufRead, BufReader, Read};
use std::process::{Child, ChildStderr, ChildStdout, Command, Stdio};
use std::time::Duration;

use stagger_media::container::{self, Muxer};
use stagger_media::{Frame, Track};
use stagger_model::WallTime;
use stagger_open_files::{self, Permit, Purpose};
use tonic::Status;

/// Pictures are scaled down to about so many pixels.
const PIXELS: f64 = 384.0 * 288.0;
/// Room for frames that are decoded or shown before the first.
const SHIFT: Duration = Duration::from_secs(10);

fn missing(error: io::Error) -> Status {
    Status::failed_precondition(format!(
        "analysis needs ffmpeg on the analytics' node, and it cannot be run ({error}); install it, as with `apt-get install ffmpeg`"
    ))
}

pub fn check_ffmpeg() -> Result<(), Status> {
    Command::new("ffmpeg")
        .arg("-version")
        .output()
        .map(drop)
        .map_err(missing)
}

pub struct Input {
    muxer: Box<dyn Muxer>,
    origin: WallTime,
    last_dts: i64,
}

pub struct Output {
    child: Child,
    _pipes: Permit,
    pictures: ChildStdout,
    log: BufReader<ChildStderr>,
    origin: WallTime,
    complaint: String,
    pub size: [usize; 2],
    /// Three planes, of Y, U and V.
    pub picture: Vec<u8>,
}

/// Gives at most about `rate` pictures a second.
pub fn start(track: &Track, began: WallTime, rate: f64) -> Result<(Input, Output), Status> {
    let stored = [track.width, track.height].map(|side| f64::from(side.max(16)));
    let scale = (PIXELS / (stored[0] * stored[1])).sqrt().min(1.0);
    let [width, height] = stored.map(|side| ((side * scale).round() as usize).max(8));
    let (turn, size) = match track.rotation {
        90 => (",transpose=clock", [height, width]),
        180 => (",hflip,vflip", [width, height]),
        270 => (",transpose=cclock", [height, width]),
        _ => ("", [width, height]),
    };
    // showinfo logs each picture's time just before the picture is written.
    let filters = format!(
        "settb=1/1000,select='isnan(prev_selected_t)+gte(t-prev_selected_t,{})',scale={width}:{height}:flags=area,format=yuv444p{turn},showinfo=checksum=0",
        0.9 / rate
    );
    let pipes = stagger_open_files::reserve(Purpose::Viewer, 3)
        .map_err(|shortage| Status::resource_exhausted(shortage.to_string()))?;
    let mut command = Command::new("ffmpeg");
    command.args("-hide_banner -nostats -loglevel level+info -filter_threads 1 -threads 1 -copyts -noautorotate -analyzeduration 500000 -f matroska -i pipe:0 -vsync passthrough -threads 1 -flush_packets 1 -f rawvideo -vf".split(' '));
    command
        .args([&filters, "pipe:1"])
        .env("AV_LOG_FORCE_NOCOLOR", "1");
    let mut child = command
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .map_err(missing)?;
    let (Some(frames), Some(pictures), Some(log)) =
        (child.stdin.take(), child.stdout.take(), child.stderr.take())
    else {
        unreachable!("each is piped")
    };
    let origin = began - SHIFT;
    let output = Output {
        child,
        _pipes: pipes,
        pictures,
        log: BufReader::new(log),
        origin,
        complaint: String::new(),
        size,
        picture: vec![0; 3 * width * height],
    };
    Ok((
        Input {
            muxer: container::write_matroska(frames),
            origin,
            last_dts: i64::MIN,
        },
        output,
    ))
}

impl Input {
    /// Its timestamps become wall time, so that each picture says when it was taken. Returns false once ffmpeg has ended.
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

impl Drop for Input {
    fn drop(&mut self) {
        drop(self.muxer.finish());
    }
}

impl Output {
    /// Reads the next picture, and returns its time.
    pub fn next(&mut self) -> Result<Option<WallTime>, Status> {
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
                && self.pictures.read_exact(&mut self.picture).is_ok()
            {
                return Ok(Some(self.origin.shifted(millis.saturating_mul(1_000_000))));
            }
            if let Some((_, words)) = text
                .split_once("[error]")
                .or(text.split_once("[fatal]"))
                .filter(|_| !text.contains("Conversion failed"))
            {
                self.complaint = words.trim().chars().take(200).collect();
            }
            line.clear();
        }
        match self.child.wait().is_ok_and(|status| status.success()) {
            true => Ok(None),
            false => Err(Status::failed_precondition(format!(
                "ffmpeg cannot decode it ({}); try an export in a player, or another ffmpeg",
                self.complaint
            ))),
        }
    }
}

impl Drop for Output {
    fn drop(&mut self) {
        drop(self.child.kill());
        drop(self.child.wait());
    }
}
