//! What every muxer must cope with: tracks that change, start late, or have holes.

use std::io::Cursor;

use stagger_media::container::{self, Format};
use stagger_media::{Error, Frame};

use crate::support::*;

fn joined(first: &Clip, second: &Clip) -> Vec<Frame> {
    let mut frames = first.frames();
    frames.extend(second.frames().iter().map(|frame| delayed(frame, 1000)));
    frames
}

#[test]
fn a_change_of_size_and_clock_rate_decodes_in_every_format() {
    for codec in [H264, H265] {
        let small = Clip::generate(&format!("{codec} -an -f mp4"));
        let large = Clip::generate(&format!(
            "{codec} -an -s 128x96 -video_track_timescale 600 -f mp4"
        ));
        let frames = joined(&small, &large);
        let video_frames = [small.video_frames(), large.video_frames()];
        for format in FORMATS {
            assert_eq!(
                Clip::mux(format, &frames).video_frames(),
                video_frames.concat(),
                "{format:?}"
            );
        }
        let again = Clip::mux(Format::Mp4, &frames).frames();
        assert_eq!([again[24].track.width, again[25].track.width], [96, 128]);
    }
}

#[test]
fn a_change_of_codec_becomes_another_track() {
    let [first, second] = [H264, H265].map(|codec| Clip::generate(&format!("{codec} -an -f mp4")));
    for format in FORMATS {
        let (clip, warnings) = Clip::mux_with_warnings(format, &joined(&first, &second));
        let codecs = clip.probe("-show_entries stream=codec_name");
        assert!(
            codecs.ends_with(&["h264".into(), "hevc".into()]),
            "{format:?}: {codecs:?}"
        );
        assert!(warnings[0].contains("H.265"));
    }
}

#[test]
fn late_audio_with_a_hole_stays_in_step() {
    for (codec, formats) in [("aac", &FORMATS[..]), ("pcm_mulaw", &FORMATS[..2])] {
        let mut frames = Clip::generate(&format!("{H264} -c:a {codec} -f mov")).frames();
        frames.retain(|frame| {
            frame.is_video() || matches!(frame.pts_nanos() / 100_000_000, 2..4 | 7..)
        });
        let last = frames.iter().rfind(|frame| !frame.is_video()).unwrap();
        let end = last.track.nanos(last.pts + i64::from(last.duration)) as f64 / 1e9;
        for &format in formats {
            let clip = Clip::mux(format, &frames);
            let number = |value: &String| value.parse::<f64>().unwrap();
            let start = number(&clip.probe("-show_entries format=start_time")[0]);
            let audio = clip.probe("-select_streams a -show_entries frame=pts_time,nb_samples");
            let [.., time, samples] = &audio[..] else {
                panic!("{format:?} has no sound")
            };
            // The source trims its last AAC frame, and a decoder does not.
            assert_near(number(time) + number(samples) / 16000.0 - start, end, 0.03);
        }
    }
}

#[test]
fn unknown_durations_and_repeated_times_lose_no_video() {
    let clip = Clip::generate(&format!("{H264} -bf 0 -an -f mp4"));
    let mut frames = clip.frames();
    for frame in frames.iter_mut() {
        frame.duration = 0;
    }
    frames[5] = delayed(&frames[5], -40);
    frames[15] = delayed(&frames[15], -45);
    let video_frames = clip.video_frames();
    for format in FORMATS {
        assert_eq!(
            Clip::mux(format, &frames).video_frames(),
            video_frames,
            "{format:?}"
        );
    }
}

#[test]
fn a_pause_of_days_keeps_its_length_in_mp4() {
    let frames = Clip::generate(&format!("{H264} -an -f mp4")).frames();
    let later = frames.iter().map(|frame| delayed(frame, 300_000_000));
    let all: Vec<_> = frames.iter().cloned().chain(later).collect();
    assert_near(
        Clip::mux(Format::Mp4, &all).frames()[25].pts_nanos() as f64 / 1e9,
        3e5,
        0.01,
    );
}

#[test]
fn matroska_states_its_length_and_seeks() {
    let source = Clip::generate(&format!("{H264} -an -f mp4"));
    let clip = Clip::mux(Format::Matroska, &source.frames());
    assert_eq!(clip.probe("-show_entries format=duration"), ["1.000000"]);
    assert_eq!(
        clip.video_frames_with("-ss 0.8"),
        source.video_frames()[20..]
    );
}

#[test]
fn a_file_with_no_frames_is_an_error() {
    for format in FORMATS {
        let finished = container::create(format, Cursor::new(Vec::new())).finish();
        assert!(matches!(finished, Err(Error::NoFrames)), "{format:?}");
    }
}
