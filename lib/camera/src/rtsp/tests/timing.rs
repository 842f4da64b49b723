//! Cameras whose clocks are wrong. Hours pass in virtual time, through the parts that do no IO.

use stagger_media::Frame;
use stagger_media::rtp::Packet;
use stagger_model::WallTime;
use stagger_model::footage::clock::MediaClock;

use super::super::assemble::Assembler;
use super::super::receiver::Receiver;
use super::super::sdp::Sdp;
use super::camera::{Camera, H264, ULAW};
use super::frames::{numbers, record};
use super::{KEY, OTHER, PPS, SPS, unhex};

const MILLISECOND: i64 = 1_000_000;
const INTERVAL: i64 = 40 * MILLISECOND;

/// Sends 40 ms of video and audio at a time, stamped by `timestamps` in the ticks of each, and
/// delayed by up to 30 ms. Returns the video frames and the audio.
fn receive(count: i64, timestamps: impl Fn(i64) -> [i64; 2]) -> (Vec<Frame>, Vec<Frame>) {
    let sdp = Sdp::parse([H264, ULAW].concat().as_bytes());
    let mut receivers: Vec<_> = sdp
        .media
        .iter()
        .flat_map(|media| Receiver::new(&media.formats[0]))
        .collect();
    let key = unhex(&format!("00000001{SPS}00000001{PPS}00000001{KEY}"));
    let mut assembler = Assembler::new(true);
    let mut frames = Vec::new();
    for number in 0..count {
        let video_frame = if number % 50 == 0 {
            key.clone()
        } else {
            unhex(OTHER)
        };
        for (track, (payload_type, payload)) in [(96, video_frame), (0, vec![0xff; 320])]
            .into_iter()
            .enumerate()
        {
            let packet = Packet {
                marker: true,
                payload_type,
                sequence: number as u16,
                timestamp: timestamps(number)[track] as u32,
                ssrc: 1,
                payload: payload.into(),
                arrival: arrival(number),
                extension: None,
                follows_loss: false,
            };
            receivers[track].push(packet, &mut assembler);
        }
        frames.extend(std::iter::from_fn(|| assembler.pop()));
    }
    for receiver in &mut receivers {
        receiver.finish(&mut assembler);
    }
    frames.extend(std::iter::from_fn(|| assembler.pop()));
    assert!(!assembler.take_loss());
    frames.into_iter().partition(Frame::is_video)
}

fn arrival(number: i64) -> i64 {
    number * INTERVAL + number * 7919 % 31 * MILLISECOND
}

/// Every frame is there, in order, with its audio within 50 ms and its wall time within 0.5 s.
#[track_caller]
fn assert_true_to_life(count: i64, timestamps: impl Fn(i64) -> [i64; 2]) {
    let (video_frames, audio) = receive(count, timestamps);
    assert_eq!(
        (video_frames.len(), audio.len()),
        (count as usize, count as usize)
    );
    assert!(video_frames.is_sorted_by(|a, b| a.dts < b.dts && a.pts < b.pts));
    let mut clock = MediaClock::new(WallTime(0));
    for (number, (video_frame, audio)) in (0..).zip(video_frames.iter().zip(&audio)) {
        let apart = video_frame.pts_nanos() - audio.pts_nanos();
        assert!(
            apart.abs() < 50 * MILLISECOND,
            "frame {number}: {apart} ns from its sound"
        );
        assert!(
            clock.observe(video_frame.dts_nanos(), WallTime(arrival(number))),
            "a cut at frame {number}"
        );
        let error = clock.origin().0 + video_frame.pts_nanos() - number * INTERVAL;
        assert!(
            error.abs() < 500 * MILLISECOND,
            "frame {number}: {error} ns from its wall time"
        );
    }
}

#[test]
fn a_jump_of_8500_seconds_either_way_loses_no_frame_and_no_time() {
    for (video, audio) in [(1, 0), (-1, 0), (1, 1), (0, -1)] {
        assert_true_to_life(1000, |number| {
            let jump = if number < 333 { 0 } else { 8500 * 25 };
            [
                (number + video * jump) * 3600,
                (number + audio * jump) * 320,
            ]
        });
    }
}

#[test]
fn timestamps_that_wrap_or_wobble_do_no_harm() {
    assert_true_to_life(1000, |number| [(number - 300) * 3600, (number - 600) * 320]);
    assert_true_to_life(1000, |number| {
        [
            number * 3600 + number * 613 % 2700,
            number * 320 + number * 37 % 200,
        ]
    });
}

#[test]
fn an_hour_on_a_clock_that_is_100_ppm_fast_keeps_audio_and_wall_time() {
    let fast = |ticks: i64| ticks + ticks / 10_000;
    assert_true_to_life(25 * 3600, |number| {
        [fast(number * 3600), fast(number * 320)]
    });
    assert_true_to_life(25 * 3600, |number| [fast(number * 3600), number * 320]);
}

#[tokio::test]
async fn a_report_whose_clock_steps_back_makes_no_cut() {
    let mut camera = Camera::new(&[H264, ULAW]);
    for number in 0..10 {
        for track in 0..2 {
            camera.report(track, 4_000_000_000 - u32::from(number > 4));
        }
        camera.video_frame(number, &[SPS, PPS, KEY]);
        camera.audio(number);
    }
    let (video_frames, audio): (Vec<_>, Vec<_>) = record(camera)
        .await
        .0
        .into_iter()
        .partition(Frame::is_video);
    assert_eq!(numbers(&video_frames), Vec::from_iter(0..10));
    assert!(
        audio.len() == 10 && audio.is_sorted_by(|a, b| a.pts + 300 < b.pts && b.pts < a.pts + 340)
    );
}
