//! Each usual codec, from each format that holds it, to each that can.

use stagger_media::container::Format;
use stagger_media::{Codec, Frame};

use crate::support::*;

fn outputs(inputs: &str) -> &'static [Format] {
    if inputs.contains("mpegts") {
        &FORMATS
    } else {
        &FORMATS[..2]
    }
}

#[test]
fn frames_of_every_codec_come_out_the_same() {
    for (codec, encoder, inputs) in [
        (Codec::H264, H264, "matroska mpegts"),
        (Codec::H265, H265, "matroska mpegts"),
        (Codec::Mjpeg, "-c:v mjpeg", "mov mp4 matroska"),
        (
            Codec::Mpeg2,
            "-c:v mpeg2video -bf 2",
            "mov mp4 matroska mpegts",
        ),
        (Codec::Mpeg4, "-c:v mpeg4 -bf 2", "mp4 matroska mpegts"),
        (Codec::Vp8, "-c:v libvpx", "webm"),
        (Codec::Vp9, "-c:v libvpx-vp9 -deadline realtime", "mp4 webm"),
        (
            Codec::Av1,
            "-c:v libaom-av1 -cpu-used 8 -usage realtime",
            "mp4 matroska",
        ),
        (Codec::OtherVideo, "-c:v prores", "mov"),
    ] {
        for input in inputs.split(' ') {
            let clip = Clip::generate(&format!("{encoder} -an -f {input}"));
            let frames = clip.frames();
            let video_frames = clip.video_frames();
            let track = &frames[0].track;
            assert_eq!(
                (track.codec, track.width, track.height),
                (codec, 96, 64),
                "{encoder} in {input}"
            );
            for &format in outputs(inputs) {
                assert_eq!(
                    Clip::mux(format, &frames).video_frames(),
                    video_frames,
                    "{encoder} from {input} to {format:?}"
                );
            }
        }
    }
}

#[test]
fn audio_of_every_codec_comes_out_the_same_with_no_video() {
    for (codec, encoder, inputs) in [
        (Codec::Aac, "aac", "mp4 matroska mpegts"),
        (Codec::Mp2, "mp2", "matroska mpegts"),
        (Codec::Mp3, "libmp3lame", "mp4 mov matroska mpegts"),
        (Codec::Ac3, "ac3", "mp4 matroska mpegts"),
        (Codec::Eac3, "eac3", "mp4 matroska mpegts"),
        (Codec::Opus, "libopus", "mp4 webm mpegts"),
        (Codec::Vorbis, "libvorbis", "webm"),
        (Codec::Flac, "flac -strict -2", "mp4 matroska"),
        (Codec::Alac, "alac", "mp4 matroska"),
        (Codec::Dts, "dca -strict -2", "matroska"),
        (Codec::Pcm, "pcm_s16le", "mov matroska"),
        (Codec::Pcm, "pcm_s24be", "mov matroska"),
        (Codec::Alaw, "pcm_alaw", "mov matroska"),
    ] {
        for input in inputs.split(' ') {
            let clip = Clip::generate(&format!("-vn -ar 48000 -ac 2 -c:a {encoder} -f {input}"));
            let frames = clip.frames();
            let seconds = clip.audio_seconds();
            let track = &frames[0].track;
            assert_eq!(
                (track.codec, track.sample_rate, track.channels),
                (codec, 48_000, 2),
                "{encoder} in {input}"
            );
            for &format in outputs(inputs) {
                let copy = Clip::mux(format, &frames);
                let what = format!("{encoder} from {input} to {format:?}");
                assert!(
                    (copy.audio_seconds() - seconds).abs() < 0.05,
                    "{what}: {} s",
                    copy.audio_seconds()
                );
                if [Codec::Flac, Codec::Alac, Codec::Pcm].contains(&codec) {
                    assert!(copy.audio() == clip.audio(), "{what}");
                }
            }
        }
    }
}

#[test]
fn rotation_and_the_shape_of_a_pixel_survive_every_format() {
    let plain = Clip::generate(&format!("{H264} -vf setsar=4/3 -an -f mp4"));
    let turned = plain.repack("", "-metadata:s:v rotate=90 -f mp4").frames();
    for format in FORMATS {
        let copy = Clip::mux(format, &turned);
        // MPEG-TS has no field for it, so there it is stated in the video frames.
        match format {
            Format::Ts => assert_eq!(
                copy.probe("-show_entries frame_side_data=rotation")[0],
                "90"
            ),
            _ => assert_eq!(copy.frames()[0].track.rotation, 270, "{format:?}"),
        }
        assert_eq!(
            copy.probe("-select_streams v -show_entries stream=sample_aspect_ratio")[0],
            "4:3",
            "{format:?}"
        );
    }
}

#[test]
fn uneven_frames_and_late_audio_keep_their_times_in_every_format() {
    let uneven = "-vf select=not(between(n\\,5\\,11)) -fps_mode vfr -af asetpts=PTS+0.3/TB";
    let frames = Clip::generate(&format!("{H264} {uneven} -c:a aac -f matroska")).frames();
    let times = |clip: &Clip, kind: &str| {
        let listed = clip.probe(&format!(
            "-select_streams {kind} -show_entries packet=pts_time"
        ));
        listed
            .iter()
            .filter_map(|time| time.parse().ok())
            .collect::<Vec<f64>>()
    };
    let seconds = |frame: &Frame| (frame.pts_nanos() - video(&frames)[0].pts_nanos()) as f64 / 1e9;
    let audio = frames.iter().find(|frame| !frame.is_video()).unwrap();
    assert!(seconds(audio) > 0.2 && video(&frames).len() == 18);
    for format in FORMATS {
        let copy = Clip::mux(format, &frames);
        let video_frames = times(&copy, "v");
        for (frame, time) in video(&frames).iter().zip(&video_frames) {
            assert_near(time - video_frames[0], seconds(frame), 0.002);
        }
        assert_near(
            times(&copy, "a")[0] - video_frames[0],
            seconds(audio),
            0.002,
        );
    }
}

#[test]
fn rare_frames_with_b_frames_keep_their_times_from_matroska_to_mpeg_ts() {
    let frames = Clip::generate(&format!(
        "{H264} -vf setpts=PTS*250 -r 1/10 -an -f matroska"
    ))
    .frames();
    assert!(frames.is_sorted_by(|a, b| a.dts < b.dts));
    let since_first = |frames: &[Frame]| {
        frames
            .iter()
            .map(|frame| frame.pts_nanos() - frames[0].pts_nanos())
            .collect::<Vec<_>>()
    };
    assert_eq!(
        since_first(&Clip::mux(Format::Ts, &frames).frames()),
        since_first(&frames)
    );
}
