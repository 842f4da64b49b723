//! Reading MP4 in its several layouts, and what only MP4 can say.

use std::fs::File;
use std::io::{self, Cursor, Seek, SeekFrom, Write};
use std::sync::Arc;

use stagger_media::container::{self, Format};
use stagger_media::{Error, Frame, MAX_FRAME_BYTES, h26x};

use crate::support::*;

#[test]
fn h264_with_audio_plays_the_same_in_every_format() {
    assert_round_trips(&Clip::generate(&format!("{H264} -f mp4")), &FORMATS);
}

#[test]
fn h265_plays_the_same_in_every_format_and_is_tagged_for_apple() {
    let clip = Clip::generate(&format!("{H265} -movflags faststart -f mp4"));
    assert_round_trips(&clip, &FORMATS);
    let copy = Clip::mux(Format::Mp4, &clip.frames());
    assert_eq!(
        copy.probe("-select_streams v -show_entries stream=codec_tag_string"),
        ["hvc1"]
    );
}

#[test]
fn fragments_and_negative_offsets_are_read() {
    for flags in [
        "frag_keyframe+empty_moov",
        "frag_keyframe",
        "negative_cts_offsets",
    ] {
        let clip = Clip::generate(&format!("{H264} -movflags {flags} -f mp4"));
        assert_round_trips(&clip, &[Format::Mp4]);
        assert!(clip.frames().iter().all(|frame| frame.dts <= frame.pts));
    }
}

#[test]
fn samples_and_their_times_survive_bit_for_bit() {
    let frames = video(&Clip::generate(&format!("{H264} -f mov")).frames());
    assert_eq!(frames.iter().filter(|frame| frame.key).count(), 3);
    assert_eq!(Clip::mux(Format::Mp4, &frames).frames(), frames);
}

#[test]
fn g711_comes_in_packets_and_plays_the_same() {
    for codec in ["pcm_alaw -ac 2", "pcm_mulaw"] {
        let clip = Clip::generate(&format!("{H264} -ar 8000 -c:a {codec} -f mov"));
        assert!(clip.frames().len() < 100);
        assert_round_trips(&clip, &[Format::Mp4, Format::Matroska]);
    }
}

#[test]
fn lead_in_stays_hidden() {
    let cut = Clip::generate(&format!("{H264} -f mp4")).repack("-ss 0.2", "-f mp4");
    assert_eq!(
        video(&cut.frames())
            .iter()
            .filter(|frame| frame.pts < 0)
            .count(),
        5
    );
    assert_round_trips(&cut, &[Format::Mp4]);
}

#[test]
fn an_empty_edit_delays_its_track() {
    let frames = Clip::generate(&format!("{H264} -f mp4")).frames();
    let late = |frame: &Frame| delayed(frame, if frame.is_video() { 500 } else { 0 });
    let clip = Clip::mux(Format::Mp4, &frames.iter().map(late).collect::<Vec<_>>());
    assert_eq!(
        clip.probe("-select_streams v -show_entries stream=start_time"),
        ["0.500000"]
    );
    assert_eq!(video(&clip.frames())[0].pts_nanos(), 500_000_000);
    let duration = container::open(Cursor::new(clip.bytes()))
        .unwrap()
        .duration()
        .unwrap();
    assert_near(duration.as_secs_f64(), 1.5, 0.001);
}

#[test]
fn rotation_and_pixel_shape_are_kept() {
    let plain = Clip::generate(&format!("{H264} -vf setsar=4/3 -an -f mp4"));
    // ffmpeg counts anticlockwise.
    let turned = plain.repack("", "-metadata:s:v rotate=90 -f mp4");
    let frames = turned.frames();
    assert_eq!(
        (frames[0].track.rotation, frames[0].track.pixel_aspect),
        (270, Some((4, 3)))
    );
    let copy = Clip::mux(Format::Mp4, &frames);
    assert_eq!(copy.video_frames(), turned.video_frames());
    assert_eq!(copy.frames()[0].track, frames[0].track);
}

#[test]
fn two_byte_lengths_play_in_every_format() {
    let clip = Clip::generate(&format!("{H264} -an -f mp4"));
    let mut frames = clip.frames();
    let old = frames[0].track.clone();
    let mut config = old.config.to_vec();
    config[4] = 0xfd;
    let track = h26x::track_from_config(old.id, old.codec, old.timescale, config.into());
    let track = Arc::new(track.unwrap());
    for frame in &mut frames {
        let mut rest = &frame.data[..];
        let mut short = Vec::new();
        while let Some(length) = rest.first_chunk().map(|bytes| u32::from_be_bytes(*bytes)) {
            short.extend(&rest.split_off(..4 + length as usize).unwrap()[2..]);
        }
        frame.track = track.clone();
        frame.data = short.into();
    }
    let frames = Clip::mux(Format::Mp4, &frames).frames();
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
fn an_unsupported_track_is_skipped_unless_it_is_the_only_one() {
    let subtitles = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&subtitles, "1\n00:00:00,000 --> 00:00:01,000\nwords\n").unwrap();
    let clip = Clip::generate(&format!(
        "-f srt -i {} {H264} -an -c:s mov_text -f mp4",
        subtitles.path().display()
    ));
    let (frames, warnings) = demux(&clip.bytes()).unwrap();
    assert_eq!(frames.len(), 25);
    assert!(
        matches!(&warnings[..], [only] if only.contains("subtitles")),
        "{warnings:?}"
    );
    let error = demux(&clip.repack("", "-vn -map 0:s -f mp4").bytes()).unwrap_err();
    assert!(matches!(error, Error::NoSupportedTrack(_)), "{error}");
}

/// Leaves a hole in place of each huge frame, so that gigabytes take no time or space.
struct Sparse(File);

impl Write for Sparse {
    fn write(&mut self, data: &[u8]) -> io::Result<usize> {
        if data.len() < MAX_FRAME_BYTES {
            return self.0.write(data);
        }
        self.0.seek_relative(data.len() as i64).map(|()| data.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.flush()
    }
}

impl Seek for Sparse {
    fn seek(&mut self, to: SeekFrom) -> io::Result<u64> {
        self.0.seek(to)
    }
}

#[test]
fn frames_beyond_four_gibibytes_are_found() {
    let frames = Clip::generate(&format!("{H264} -f mp4")).frames();
    let video_frames = video(&frames);
    let file = tempfile::tempfile().unwrap();
    let mut muxer = container::create(Format::Mp4, Sparse(file.try_clone().unwrap()));
    // The filler comes first in the file but last in time, so it need not be read back.
    let audio = frames.iter().find(|frame| !frame.is_video()).unwrap();
    let filler = Frame {
        data: vec![0; MAX_FRAME_BYTES].into(),
        ..audio.clone()
    };
    for n in 0..260 {
        muxer.write(&delayed(&filler, 2000 + 64 * n)).unwrap();
    }
    for frame in video_frames.iter() {
        muxer.write(frame).unwrap();
    }
    muxer.finish().unwrap();
    assert!(file.metadata().unwrap().len() > 1 << 32);
    let mut demuxer = container::open(file).unwrap();
    for video_frame in video_frames {
        assert_eq!(
            demuxer.next_frame().unwrap().unwrap().data,
            video_frame.data
        );
    }
}

#[test]
fn g711_as_flac_decodes_to_the_same_values() {
    for codec in ["pcm_alaw", "pcm_mulaw"] {
        let mut frames = Clip::generate(&format!("-vn -ar 8000 -c:a {codec} -f mov")).frames();
        frames[0].data = (0..=255).cycle().take(frames[0].data.len()).collect();
        let flac: Vec<_> = frames
            .iter()
            .map(|frame| stagger_media::audio::flac::from_g711(frame, 0).unwrap())
            .collect();
        assert!(
            Clip::mux(Format::Mp4, &flac).audio() == Clip::mux(Format::Mp4, &frames).audio(),
            "{codec}"
        );
    }
}
