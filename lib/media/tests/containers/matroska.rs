//! Matroska as recorders and pipes leave it.

use std::fs::File;

use stagger_media::container;

use crate::support::*;

#[test]
fn video_and_audio_play_the_same_in_every_format() {
    for layout in [
        "",
        "-live 1",
        "-reserve_index_space 2000 -cluster_size_limit 1",
    ] {
        assert_round_trips(
            &Clip::generate(&format!("{H264} -c:a aac {layout} -f matroska")),
            &FORMATS[1..],
        );
    }
}

#[test]
fn what_is_written_to_a_pipe_reads_back() {
    let frames = Clip::generate(&format!("{H264} -f mp4")).frames();
    let pipe = tempfile::NamedTempFile::new().unwrap();
    let mut muxer = container::write_matroska(File::create(&pipe).unwrap());
    for frame in frames.iter() {
        muxer.write(frame).unwrap();
    }
    muxer.finish().unwrap();
    let (read, warnings) = demux(&std::fs::read(&pipe).unwrap()).unwrap();
    assert_eq!((read.len(), warnings.len()), (frames.len(), 0));
    assert!(
        video(&read)
            .iter()
            .map(|frame| &frame.data)
            .eq(video(&frames).iter().map(|frame| &frame.data))
    );
}

#[test]
fn damage_in_the_middle_costs_only_its_cluster() {
    let clip = Clip::generate(&format!("{H264} -an -cluster_size_limit 1 -f matroska"));
    let mut bytes = clip.bytes();
    let clusters: Vec<_> = (0..bytes.len())
        .filter(|&at| bytes[at..].starts_with(b"\x1f\x43\xb6\x75"))
        .collect();
    bytes[clusters[5]..][..30].fill(0);
    let (frames, warnings) = demux(&bytes).unwrap();
    assert_eq!((frames.len(), warnings.len()), (24, 1), "{warnings:?}");
}
