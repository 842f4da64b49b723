//! Makes clips with ffmpeg, moves them through the crate, and asks ffmpeg what it sees.

use std::fs::{self, File};
use std::io::Cursor;
use std::process::{Command, Stdio};

use stagger_media::container::{self, Demuxer, Format};
use stagger_media::{Error, Frame};
use tempfile::NamedTempFile;

pub const H264: &str = "-c:v libx264 -preset veryfast -g 10 -x264-params b-adapt=0:scenecut=0";
pub const H265: &str = "-c:v libx265 -preset ultrafast -g 10 -x265-params log-level=none";
pub const FORMATS: [Format; 3] = [Format::Mp4, Format::Matroska, Format::Ts];

/// A media file, which is deleted when dropped.
pub struct Clip(NamedTempFile);

fn run(program: &str, arguments: &str) -> Vec<u8> {
    let output = Command::new(program)
        .args(["-v", "error"])
        .args(arguments.split_whitespace())
        .stdin(Stdio::null())
        .output()
        .unwrap_or_else(|error| panic!("these tests need {program}: {error}"));
    let complaints = String::from_utf8_lossy(&output.stderr);
    assert!(
        output.status.success(),
        "{program} {arguments}: {complaints}"
    );
    output.stdout
}

impl Clip {
    fn empty() -> Self {
        Self(NamedTempFile::new().unwrap())
    }

    /// A second of test pattern at 25 frames a second, with a tone. `options` names the format.
    pub fn generate(options: &str) -> Self {
        let clip = Self::empty();
        let sources = "-f lavfi -i testsrc2=s=96x64:r=25:d=1 -f lavfi -i sine=r=16000:d=1";
        run("ffmpeg", &format!("-y {sources} {options} {}", clip.path()));
        clip
    }

    /// The same frames, repacked by ffmpeg.
    pub fn repack(&self, input_options: &str, options: &str) -> Self {
        let from = self.path();
        let clip = Self::empty();
        run(
            "ffmpeg",
            &format!(
                "-y {input_options} -i {from} -c copy {options} {}",
                clip.path()
            ),
        );
        clip
    }

    pub fn mux(format: Format, frames: &[Frame]) -> Self {
        Self::mux_with_warnings(format, frames).0
    }

    pub fn mux_with_warnings(format: Format, frames: &[Frame]) -> (Self, Vec<String>) {
        let clip = Self::empty();
        let mut muxer = container::create(format, File::create(&clip.0).unwrap());
        for frame in frames.iter() {
            muxer.write(frame).unwrap();
        }
        muxer.finish().unwrap();
        (clip, muxer.take_warnings())
    }

    fn path(&self) -> String {
        self.0.path().display().to_string()
    }

    pub fn bytes(&self) -> Vec<u8> {
        fs::read(&self.0).unwrap()
    }

    pub fn frames(&self) -> Vec<Frame> {
        demux(&self.bytes()).unwrap().0
    }

    /// A digest of each decoded video frame.
    pub fn video_frames(&self) -> Vec<String> {
        self.video_frames_with("")
    }

    pub fn video_frames_with(&self, input_options: &str) -> Vec<String> {
        let options = "-map 0:v:0 -fps_mode passthrough -autoscale 0 -f framemd5 -";
        let entry = run(
            "ffmpeg",
            &format!("{input_options} -i {} {options}", self.path()),
        );
        let entry = String::from_utf8(entry).unwrap();
        let lines = entry.lines().filter(|line| !line.starts_with('#'));
        let digests: Vec<_> = lines
            .map(|line| line.rsplit(' ').next().unwrap().into())
            .collect();
        assert!(!digests.is_empty(), "ffmpeg found no pictures");
        digests
    }

    /// As 16 bits of one channel, 8,000 times a second.
    pub fn audio(&self) -> Vec<u8> {
        run(
            "ffmpeg",
            &format!("-i {} -map 0:a:0 -ac 1 -ar 8000 -f s16le -", self.path()),
        )
    }

    pub fn audio_seconds(&self) -> f64 {
        self.audio().len() as f64 / 16000.0
    }

    /// The values that ffprobe prints for `options`.
    pub fn probe(&self, options: &str) -> Vec<String> {
        let values = run(
            "ffprobe",
            &format!("{options} -of default=nw=1:nk=1 {}", self.path()),
        );
        String::from_utf8(values)
            .unwrap()
            .lines()
            .map(String::from)
            .collect()
    }
}

pub fn drain(mut demuxer: Box<dyn Demuxer>) -> Result<(Vec<Frame>, Vec<String>), Error> {
    let frames = std::iter::from_fn(|| demuxer.next_frame().transpose());
    Ok((frames.collect::<Result<_, _>>()?, demuxer.take_warnings()))
}

pub fn demux(bytes: &[u8]) -> Result<(Vec<Frame>, Vec<String>), Error> {
    drain(container::open(Cursor::new(bytes.to_vec()))?)
}

pub fn video(frames: &[Frame]) -> Vec<Frame> {
    frames
        .iter()
        .filter(|frame| frame.is_video())
        .cloned()
        .collect()
}

pub fn delayed(frame: &Frame, millis: i64) -> Frame {
    let ticks = frame.track.ticks(millis * 1_000_000);
    Frame {
        dts: frame.dts + ticks,
        pts: frame.pts + ticks,
        ..frame.clone()
    }
}

#[track_caller]
pub fn assert_near(actual: f64, expected: f64, tolerance: f64) {
    assert!(
        (actual - expected).abs() <= tolerance,
        "{actual} is not near {expected}"
    );
}

/// Checks that a clip with audio plays the same after it is read and written in each format.
#[track_caller]
pub fn assert_round_trips(clip: &Clip, formats: &[Format]) {
    let (frames, warnings) = demux(&clip.bytes()).unwrap();
    assert_eq!(warnings, [""; 0]);
    assert!(frames.is_sorted_by_key(Frame::dts_nanos));
    let video_frames = clip.video_frames();
    let audio = clip.audio_seconds();
    for &format in formats {
        let copy = Clip::mux(format, &frames);
        assert_eq!(copy.video_frames(), video_frames, "{format:?}");
        // Only MP4 can hide the one AAC frame that primes the decoder.
        assert_near(
            copy.audio_seconds(),
            audio,
            if format == Format::Mp4 { 0.01 } else { 0.07 },
        );
    }
}
