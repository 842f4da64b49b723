//! The ways in which real cameras bend RTSP and SDP, each with answers of our own making.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;

use super::super::describe;
use super::camera::{Camera, H264, ULAW};
use super::frames::record;
use super::{KEY, PPS, SPS, unhex};

#[tokio::test]
async fn bent_answers_are_understood() {
    let bends: [fn(String) -> String; 11] = [
        |answer| answer.replace("Content-Type: application/sdp", "Server: terse"),
        |answer| {
            answer
                .replace("CSeq", "Cseq")
                .replace("Content-Length", "content-length")
        },
        |answer| answer.replace("CSeq:", "X-Was:"),
        |answer| answer.replace("Session: 1", "Session:     1; timeout=0"),
        |answer| answer.replace("interleaved=0-1", "interleaved=0-1;ssrc= 7f;mode=\"play\""),
        |answer| answer.replace("Transport:", "X-Was:"),
        |answer| {
            answer.replace(
                "Session: 1",
                "Session: 1\r\nContent-Base: camera.invalid:554/live/",
            )
        },
        |answer| {
            answer.replace(
                "Session: 1",
                "Session: 1\r\nRTP-Info: url=video;seq=9;rtptime=-5,",
            )
        },
        |answer| answer.replace("Content-Length", "X-Was"),
        |answer| {
            answer
                .split_once("\r\n\r\n")
                .map(|(head, body)| format!("{}\n\n{body}", head.replace('\r', "")))
                .unwrap()
        },
        |answer| format!("\r\n{answer}"),
    ];
    for (number, distort) in bends.into_iter().enumerate() {
        let mut camera = Camera::new(&[H264, ULAW]);
        camera.distort = distort;
        camera.video_frame(0, &[SPS, PPS, KEY]);
        let (frames, description) = record(camera).await;
        assert_eq!(
            (frames.len(), description.tracks.len()),
            (1, 2),
            "bend {number}"
        );
    }
}

#[tokio::test]
async fn a_request_that_is_refused_is_made_in_another_way() {
    let refusals: [fn(&str) -> Option<&'static str>; 2] = [
        |request| request.contains("Range:").then_some("457 Invalid Range"),
        |request| {
            (request.starts_with("PLAY") && !request.contains("/video "))
                .then_some("459 Not Allowed")
        },
    ];
    for refuse in refusals {
        let mut camera = Camera::new(&[H264]);
        camera.refuse = refuse;
        camera.video_frame(0, &[SPS, PPS, KEY]);
        assert_eq!(record(camera).await.0.len(), 1);
    }
}

#[tokio::test]
async fn the_microphone_is_recorded_beside_a_loudspeaker_and_on_the_channel_that_was_asked_for() {
    let mut camera = Camera::new(&[
        H264,
        "m=audio 0 RTP/AVP 8\r\na=control:talk\r\na=sendonly\r\n",
        ULAW,
    ]);
    camera.distort = |answer| answer.replace("interleaved=2-3", "interleaved=0-1");
    camera.video_frame(0, &[SPS, PPS, KEY]);
    camera.audio(0);
    assert_eq!(
        record(camera).await.0[1].track.codec,
        stagger_media::Codec::Ulaw
    );
}

#[tokio::test]
async fn bent_descriptions_give_their_tracks() {
    let padded = [SPS, PPS]
        .map(|set| STANDARD.encode(unhex(&format!("{set}00000001"))))
        .join(",");
    let sized = format!("a=fmtp:96 packetization-mode=1; sprop-parameter-sets={padded};\r\n");
    let aac = "m=audio 0 RTP/AVP 96\r\na=rtpmap:96 mpeg4-generic/48000/1\r\n\
               a=fmtp:96 mode=AAC-hbr; config=1188; SizeLength=13; IndexLength=3;\r\n";
    let opus = "m=audio 0 RTP/AVP 96\r\na=rtpmap:96 opus/48000/2\r\na=fmtp:96\r\n";
    let private = "m=application/MAKER 0 RTP/AVP smart/1/90000\r\na=rtpmap:95 MAKER/90000\r\n";
    for (media, tracks, skipped) in [
        (&[H264, &sized][..], &["H.264 64x48"][..], 0),
        (&[aac, opus, H264], &["H.264", "AAC"], 1),
        (
            &[H264, "a=framerate:0S\r\nnonsense\r\n", private],
            &["H.264"],
            1,
        ),
        (
            &["m=video 0 RTP/AVP 96\na=rtpmap:96 h265/90000 \n"],
            &["H.265"],
            0,
        ),
        (
            &["m=video 0 RTP/AVP 26\r\n", "m=audio 0 RTP/AVP 8\r\n"],
            &["MJPEG", "G.711"],
            0,
        ),
        (&[ULAW], &["G.711"], 0),
    ] {
        let found = describe(&Camera::new(media).start("").await).await.unwrap();
        assert_eq!(
            (found.tracks.len(), found.warnings.len()),
            (tracks.len(), skipped),
            "{found:?}"
        );
        assert!(
            found
                .tracks
                .iter()
                .zip(tracks)
                .all(|(track, name)| track.starts_with(name)),
            "{found:?}"
        );
    }
}
