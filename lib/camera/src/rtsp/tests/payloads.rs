//! The less usual ways to pack frames into RTP, through the parts that do no IO.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use stagger_media::Frame;
use stagger_media::rtp::Packet;

use super::super::assemble::Assembler;
use super::super::receiver::Receiver;
use super::super::sdp::Sdp;
use super::{KEY, PPS, SPS, unhex};

const INTERVAL: i64 = 40_000_000;

/// One track, whose packets come 25 times a second.
struct Track {
    receiver: Receiver,
    assembler: Assembler,
    sent: u16,
}

impl Track {
    /// `format` is what follows the payload type in `rtpmap`, and `parameters` in `fmtp`.
    fn new(format: &str, parameters: &str) -> Self {
        let sdp =
            format!("m=any 0 RTP/AVP 96\r\na=rtpmap:96 {format}\r\na=fmtp:96 {parameters}\r\n");
        let receiver = Receiver::new(&Sdp::parse(sdp.as_bytes()).media[0].formats[0]).unwrap();
        Self {
            assembler: Assembler::new(receiver.is_video()),
            receiver,
            sent: 0,
        }
    }

    /// `extension` and `payload` are hexadecimal, with any spaces.
    fn send_with(&mut self, timestamp: u32, marker: bool, extension: &str, payload: &str) {
        let flags = if extension.is_empty() { 0x80 } else { 0x90 };
        let head = format!(
            "{flags:x}{:02x}{:04x}{timestamp:08x}00000001",
            u8::from(marker) << 7 | 96,
            self.sent
        );
        let data = unhex(&[&head, extension, payload].concat().replace(' ', ""));
        let packet = Packet::parse(data.into(), i64::from(self.sent) * INTERVAL).unwrap();
        self.receiver.push(packet, &mut self.assembler);
        self.sent += 1;
    }

    fn send(&mut self, timestamp: u32, payload: &str) {
        self.send_with(timestamp, true, "", payload);
    }

    fn finish(mut self) -> Vec<Frame> {
        self.receiver.finish(&mut self.assembler);
        std::iter::from_fn(|| self.assembler.pop()).collect()
    }
}

fn contents(frames: &[Frame]) -> Vec<String> {
    frames
        .iter()
        .map(|frame| hex::encode(&frame.data))
        .collect()
}

#[test]
fn decoding_order_numbers_are_taken_out_of_single_aggregated_and_fragmented_units() {
    const SETS: &str = "sprop-vps=QAEMAf//AWAAAAMAkAAAAwAAAwAekoCQ;\
        sprop-sps=QgEBAWAAAAMAkAAAAwAAAwAeoCCBBZZKkkyvAWgIAAADAAgAAAMAyEA=;\
        sprop-pps=RAHBcrQiQA==";
    let mut track = Track::new("H265/90000", &format!("sprop-max-don-diff=2;{SETS}"));
    track.send(0, "2601 0007 af09");
    track.send(3600, "6001 0008 0003 4e0155 00 0004 0201d009");
    track.send_with(7200, false, "", "6201 81 000a d011");
    track.send(7200, "6201 41 22");
    assert_eq!(
        contents(&track.finish()),
        [
            "000000042601af09",
            "000000034e0155000000040201d009",
            "000000050201d01122"
        ]
    );
}

#[test]
fn video_that_gives_nothing_but_damage_is_found_undecodable() {
    let sets = [SPS, PPS].map(|set| STANDARD.encode(unhex(set))).join(",");
    let mut track = Track::new(
        "H264/90000",
        &format!("packetization-mode=2;sprop-parameter-sets={sets}"),
    );
    for number in 0..300 {
        assert_eq!(
            track.receiver.is_undecodable(i64::from(number) * INTERVAL),
            number > 251,
            "{number}"
        );
        track.send(number * 3600, &format!("19 0001 0003 {KEY}"));
    }
}

#[test]
fn a_jpeg_has_the_size_in_its_header_extension_also_if_that_spans_packets() {
    const FRAME_HEADER: [&str; 2] = ["ffffc000 110805a0", "0a000301 22000211 01031101"];
    let mut track = Track::new("JPEG/90000", "");
    let head = "00000000 01500000";
    track.send_with(
        0,
        true,
        &format!("ffd80005 {}", FRAME_HEADER.concat()),
        &format!("{head} 1234"),
    );
    track.send_with(3600, false, &format!("ffd80002 {}", FRAME_HEADER[0]), head);
    track.send_with(
        3600,
        true,
        &format!("ffff0003 {}", FRAME_HEADER[1]),
        &format!("{head} 1234"),
    );
    let frames = track.finish();
    assert_eq!(frames.len(), 2);
    assert_eq!(frames[0].track.to_string(), "MJPEG 2560x1440");
    assert_eq!(frames[0].data, frames[1].data);
}

#[test]
fn every_layout_of_aac_gives_its_frames_in_order() {
    for (parameters, packets) in [
        ("mode=AAC-hbr", &[(0, "0030 0008 0008 0008 a1a2a3")][..]),
        ("mode=AAC-lbr", &[(0, "0018 04 04 04 a1a2a3")]),
        ("mode=generic;constantSize=1", &[(0, "a1a2"), (2048, "a3")]),
        // The first header has no time, and the second has one.
        (
            "mode=generic;sizeLength=6;CTSDeltaLength=8;randomAccessIndication=1",
            &[(0, "0018 05 0601 a1a2"), (2048, "0008 05 a3")],
        ),
        (
            "mode=AAC-hbr;auxiliaryDataSizeLength=8",
            &[(0, "0030 0008 0008 0008 10ffff a1a2a3")],
        ),
        (
            "mode=AAC-hbr;maxDisplacement=1024",
            &[(0, "0020 0008 0009 a1a3"), (1024, "0010 0008 a2")],
        ),
    ] {
        let mut track = Track::new(
            "mpeg4-generic/48000/1",
            &format!("config=1188;{parameters}"),
        );
        for &(timestamp, payload) in packets {
            track.send(timestamp, payload);
        }
        let frames = track.finish();
        assert_eq!(contents(&frames), ["a1", "a2", "a3"], "{parameters}");
        assert_eq!(
            Vec::from_iter(frames.iter().map(|frame| frame.pts)),
            [0, 1024, 2048],
            "{parameters}"
        );
    }
}

#[test]
fn audio_has_its_true_pitch_from_its_first_packet_whichever_rate_its_timestamps_keep_to() {
    for ticks in [640, 320] {
        let mut track = Track::new("PCMA/8000", "");
        for number in 0..250 {
            track.send(number * ticks, &"d5".repeat(640));
        }
        let frames = track.finish();
        assert!(frames.iter().all(|frame| frame.track.sample_rate == 16_000));
        assert!(
            frames
                .iter()
                .map(Frame::pts_nanos)
                .eq((0..250).map(|number| number * INTERVAL))
        );
    }
}

#[test]
fn audio_of_which_half_is_not_sent_keeps_its_pitch() {
    let mut track = Track::new("PCMA/16000", "");
    for number in 0..250 {
        // A step of 320 is a packet that follows the last directly.
        track.send(number / 2 * 1280 + number % 2 * 320, &"d5".repeat(320));
    }
    assert!(
        track
            .finish()
            .iter()
            .all(|frame| frame.track.sample_rate == 16_000)
    );
}

#[test]
fn video_is_dated_truly_from_its_first_frame_whether_or_not_an_unusual_clock_rate_is_true() {
    for ticks in [3600, 1200] {
        let mut track = Track::new("H264/30000", "");
        for number in 0..250 {
            track.send(
                number * ticks,
                &format!("00000001{SPS}00000001{PPS}00000001{KEY}"),
            );
        }
        assert!(
            track
                .finish()
                .iter()
                .map(Frame::pts_nanos)
                .eq((0..250).map(|number| number * INTERVAL))
        );
    }
}

#[test]
fn audio_that_comes_fast_beside_video_that_does_too_keeps_its_pitch() {
    let mut video = Track::new("H264/90000", "");
    for number in 0..30 {
        video.send(
            number * 7200,
            &format!("00000001{SPS}00000001{PPS}00000001{KEY}"),
        );
    }
    let mut audio = Track {
        assembler: video.assembler,
        ..Track::new("PCMA/8000", "")
    };
    for number in 0..250 {
        audio.send(number * 640, &"d5".repeat(640));
    }
    let rates = audio
        .finish()
        .into_iter()
        .filter(|frame| !frame.is_video())
        .map(|frame| frame.track.sample_rate);
    assert_eq!(rates.max(), Some(8000));
}
