//! MPEG-TS in files and on live pipes.

use std::io::{self, Cursor, Read, Write};
use std::sync::mpsc;

use stagger_media::container::{self, Format};
use stagger_media::{Error, Frame};

use crate::support::*;

fn generate(options: &str) -> Clip {
    Clip::generate(&format!("{options} -c:a aac -f mpegts"))
}

/// A pipe that gives a few bytes at a time, and fails where a real one would block.
struct Trickle(Cursor<Vec<u8>>);

impl Read for Trickle {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        match (&mut self.0).take(100).read(buffer)? {
            0 => Err(io::ErrorKind::WouldBlock.into()),
            count => Ok(count),
        }
    }
}

/// Passes on what has been written at each flush.
struct Flushes(Vec<u8>, mpsc::SyncSender<Vec<u8>>);

impl Write for Flushes {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        self.0.write(data)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.1
            .try_send(std::mem::take(&mut self.0))
            .map_err(io::Error::other)
    }
}

#[test]
fn both_codecs_play_the_same_in_every_format() {
    for codec in [H264, H265] {
        assert_round_trips(&generate(codec), &FORMATS);
    }
}

#[test]
fn frames_are_kept_bit_for_bit_and_start_at_zero() {
    let clip = generate(&format!("{H264} -an"));
    let frames = clip.frames();
    let data: Vec<u8> = frames
        .iter()
        .flat_map(|frame| frame.data.to_vec())
        .collect();
    assert_eq!(data, clip.repack("", "-f h264").bytes());
    assert_eq!(
        (frames[0].pts, frames[0].key, frames[0].track.annex_b),
        (0, true, true)
    );
    assert_eq!(Clip::mux(Format::Ts, &frames).frames(), frames);
}

#[test]
fn a_wrapping_clock_and_longer_packets_change_nothing() {
    let clip = generate(&format!("{H264} -an"));
    for options in ["-output_ts_offset 95442", "-mpegts_m2ts_mode 1"] {
        assert_eq!(
            clip.repack("", &format!("{options} -f mpegts")).frames(),
            clip.frames()
        );
    }
}

#[test]
fn joined_recordings_follow_one_another() {
    let parts = [generate(H264), generate(&format!("{H264} -s 128x96"))];
    let (frames, warnings) = demux(&[parts[0].bytes(), parts[1].bytes()].concat()).unwrap();
    assert!(warnings.iter().any(|warning| warning.contains("jump")));
    assert!(frames.is_sorted_by_key(Frame::dts_nanos));
    assert_near(frames.last().unwrap().pts_nanos() as f64 / 1e9, 2.1, 0.2);
    let video_frames = [parts[0].video_frames(), parts[1].video_frames()].concat();
    assert_eq!(Clip::mux(Format::Mp4, &frames).video_frames(), video_frames);
}

#[test]
fn garbage_between_packets_loses_nothing() {
    let clip = generate(H264);
    let mut bytes = clip.bytes();
    bytes.splice(188 * 40..188 * 40, *b"\0\0Garbage, with a sync byte: G123");
    bytes.splice(..0, [7; 1000]);
    let (frames, warnings) = drain(container::read_ts(Cursor::new(bytes))).unwrap();
    assert_eq!(frames, clip.frames());
    assert_eq!(warnings.len(), 1);
}

#[test]
fn a_live_frame_is_written_and_read_without_waiting_for_the_next() {
    let frames = generate(&format!("{H264} -an")).frames();
    let (sender, flushed) = mpsc::sync_channel(1);
    let mut muxer = container::write_ts(Flushes(Vec::new(), sender));
    let mut sent = Vec::new();
    for frame in &frames {
        muxer.write(frame).unwrap();
        let packets = flushed.try_recv().unwrap();
        assert_eq!(
            packets[1..3] == [0x40, 0],
            frame.key,
            "tables come with key frames"
        );
        sent.extend(packets);
    }
    let mut demuxer = container::read_ts(Trickle(Cursor::new(sent)));
    for frame in frames {
        assert_eq!(demuxer.next_frame().unwrap(), Some(frame));
    }
}

#[test]
fn g711_is_left_out_with_one_warning() {
    let frames = Clip::generate(&format!("{H264} -c:a pcm_alaw -f mov")).frames();
    let (clip, warnings) = Clip::mux_with_warnings(Format::Ts, &frames);
    assert_eq!(clip.frames().len(), 25);
    assert!(
        matches!(&warnings[..], [only] if only.contains(".mp4 or .mkv")),
        "{warnings:?}"
    );
}

#[test]
fn an_endless_pipe_of_something_else_is_refused() {
    for byte in [0, b'G'] {
        let error = container::read_ts(io::repeat(byte))
            .next_frame()
            .unwrap_err();
        assert!(matches!(error, Error::NotTs), "{error}");
    }
}
