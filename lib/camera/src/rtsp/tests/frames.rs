//! What comes out of a connection, for the streams that cameras send.

use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use stagger_media::Frame;

use super::super::{Connection, Description};
use super::camera::{Camera, H264, ULAW};
use super::{B_FRAME_SPS, KEY, OTHER, PPS, SPS, unhex};
use crate::CameraError;

/// A PPS whose id is 1.
const SECOND_PPS: &str = "6852e0f2c8";

/// Reads on a task of its own, as the recorder does, until the camera hangs up.
pub async fn record(camera: Camera) -> (Vec<Frame>, Description) {
    let url = camera.start("").await;
    let task = tokio::spawn(async move {
        let mut connection = Connection::open(&url).await.unwrap();
        let mut frames = Vec::new();
        loop {
            match connection.next_frame().await {
                Ok(frame) => frames.push(frame),
                Err(error) => break assert_eq!(error, CameraError::Closed),
            }
        }
        (frames, connection.description())
    });
    task.await.unwrap()
}

pub fn numbers(frames: &[Frame]) -> Vec<i64> {
    frames.iter().map(|frame| frame.pts / 3600).collect()
}

fn has_set(frame: &Frame, set: &str) -> bool {
    let set = unhex(set);
    frame
        .track
        .config
        .windows(set.len())
        .any(|window| window == set)
}

#[tokio::test]
async fn recording_starts_at_a_key_frame_without_its_leading_frames() {
    let mut camera = Camera::new(&[H264]);
    camera.video_frame(1, &[OTHER]);
    camera.video_frame(2, &[B_FRAME_SPS, PPS, OTHER]);
    camera.video_frame(5, &[KEY]);
    for number in [3, 4, 9, 7, 6, 8] {
        camera.video_frame(number, &[OTHER]);
    }
    let (frames, _) = record(camera).await;
    assert!(frames[0].key);
    assert_eq!(numbers(&frames), [0, 4, 2, 1, 3]);
    assert_eq!(
        frames
            .iter()
            .map(|frame| frame.dts / 3600)
            .collect::<Vec<_>>(),
        [-2, -1, 0, 1, 2]
    );
}

#[tokio::test]
async fn only_a_change_of_parameters_makes_a_new_track() {
    let mut camera = Camera::new(&[H264]);
    for (number, sps) in (0..).zip([SPS, SPS, B_FRAME_SPS]) {
        camera.video_frame(number, &[sps, PPS, KEY]);
    }
    let (frames, description) = record(camera).await;
    assert!(Arc::ptr_eq(&frames[0].track, &frames[1].track));
    assert_eq!(frames[1].track.to_string(), "H.264 64x48");
    assert_eq!(frames[2].track.to_string(), "H.264 128x96");
    assert_eq!(frames[2].data, unhex("00000003658880"));
    assert!(!frames[2].track.annex_b);
    assert_eq!(description.tracks, ["H.264 128x96"]);
}

#[tokio::test]
async fn every_pps_in_the_sdp_is_kept() {
    let sets = [SPS, PPS, SECOND_PPS]
        .map(|set| STANDARD.encode(unhex(set)))
        .join(",");
    let mut camera = Camera::new(&[H264, &format!("a=fmtp:96 sprop-parameter-sets={sets}\r\n")]);
    for number in 0..3 {
        camera.video_frame(number, &[SPS, PPS, SECOND_PPS, KEY]);
    }
    let (frames, _) = record(camera).await;
    assert!(has_set(&frames[0], PPS) && has_set(&frames[0], SECOND_PPS));
    assert!(Arc::ptr_eq(&frames[0].track, &frames[2].track));
}

#[tokio::test]
async fn a_later_pps_joins_the_first() {
    let mut camera = Camera::new(&[H264]);
    camera.video_frame(0, &[SPS, PPS, KEY]);
    camera.video_frame(1, &[SECOND_PPS, OTHER]);
    let (frames, _) = record(camera).await;
    assert!(has_set(&frames[1], PPS) && has_set(&frames[1], SECOND_PPS));
}

#[tokio::test]
async fn the_sets_of_the_stream_overrule_wrong_ones_in_the_sdp() {
    let stale = [B_FRAME_SPS, PPS]
        .map(|set| STANDARD.encode(unhex(set)))
        .join(",");
    for sets in [&*stale, "", ",", "!!!,???", "Zw==,aA=="] {
        let mut camera =
            Camera::new(&[H264, &format!("a=fmtp:96 sprop-parameter-sets={sets}\r\n")]);
        camera.video_frame(0, &[SPS, PPS, KEY]);
        assert_eq!(
            record(camera).await.0[0].track.to_string(),
            "H.264 64x48",
            "{sets}"
        );
    }
}

#[tokio::test]
async fn frames_are_found_however_they_are_packed() {
    let aggregate = format!(
        "78{:04x}{SPS}{:04x}{PPS}0003{KEY}",
        SPS.len() / 2,
        PPS.len() / 2
    );
    let start_codes = format!("00000001{SPS}00000001{PPS}000001{KEY}");
    for (packets, marked) in [
        (&[&*aggregate][..], true),
        (&[&*start_codes], true),
        (&[SPS, PPS, "7c8588", "7c4580"], true),
        (&[SPS, PPS, KEY], false),
    ] {
        for mark_all in [false, marked] {
            let mut camera = Camera::new(&[H264]);
            for (number, (index, packet)) in
                (0..3).flat_map(|n| packets.iter().enumerate().map(move |p| (n, p)))
            {
                camera.rtp(
                    0,
                    number * 3600,
                    mark_all || marked && index + 1 == packets.len(),
                    &unhex(packet),
                );
            }
            let (frames, _) = record(camera).await;
            // Without marks, nothing shows that the last video frame is whole.
            assert_eq!(numbers(&frames[..2]), [0, 1], "{packets:?}");
            assert!(
                frames
                    .iter()
                    .all(|frame| frame.data == unhex("00000003658880")),
                "{packets:?}"
            );
        }
    }
}

#[tokio::test]
async fn audio_that_overtook_the_first_frame_is_drained_after_it() {
    let mut camera = Camera::new(&[H264, ULAW]);
    camera.audio(0);
    camera.video_frame(0, &[SPS, PPS, KEY]);
    let mut connection = Connection::open(&camera.start("").await).await.unwrap();
    assert!(connection.next_frame().await.unwrap().is_video());
    let drained: Vec<_> = connection
        .drain()
        .iter()
        .map(|f| (f.track.id, f.duration))
        .collect();
    assert_eq!(drained, [(1, 320)]);
}

#[tokio::test]
async fn tracks_that_cannot_be_had_do_not_cost_the_frame() {
    let metadata = "m=application 0 RTP/AVP 107\r\na=rtpmap:107 vnd.onvif.metadata/90000\r\n";
    let mut camera = Camera::new(&[metadata, H264, ULAW]);
    camera.refuse = |request| {
        request
            .contains("sound RTSP")
            .then_some("500 Internal Error")
    };
    camera.video_frame(0, &[SPS, PPS, KEY]);
    let (frames, description) = record(camera).await;
    assert_eq!(frames.len(), 1);
    assert_eq!(description.tracks, ["H.264 64x48"]);
    assert!(description.warnings[0].contains("vnd.onvif.metadata"));
    assert!(description.warnings[1].starts_with("skipping the sound"));
}
