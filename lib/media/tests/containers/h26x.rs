//! Parameter sets and key frames.

use std::sync::Arc;

use bytes::Bytes;
use stagger_media::video::InBand;
use stagger_media::{Codec, Track, aac, h26x};

use crate::support::*;

#[test]
fn key_frames_are_those_that_the_encoder_marked() {
    for codec in [&format!("{H264}:open-gop=1"), H265] {
        let clip = Clip::generate(&format!("{codec} -an -f mp4"));
        let marked: Vec<_> = clip.frames().iter().map(|frame| frame.key).collect();
        assert_eq!(marked.iter().filter(|&&key| key).count(), 3);
        for frames in [clip.frames(), clip.repack("", "-f mpegts").frames()] {
            let found = frames
                .iter()
                .map(|frame| h26x::is_key(&frame.track, &frame.data));
            assert_eq!(found.collect::<Vec<_>>(), marked);
        }
    }
}

#[test]
fn a_track_is_shared_until_its_sets_change() {
    let [small, large] = ["96x64", "130x74"]
        .map(|size| Clip::generate(&format!("{H264} -s {size} -an -f mpegts")).frames());
    let mut sets = InBand::new(Track::new(0, Codec::H264, 90_000));
    assert_eq!(sets.observe(&small[1].data).unwrap(), None);
    let first = sets.observe(&small[0].data).unwrap().unwrap();
    for frame in &small {
        assert!(Arc::ptr_eq(
            &sets.observe(&frame.data).unwrap().unwrap(),
            &first
        ));
    }
    let second = sets.observe(&large[0].data).unwrap().unwrap();
    assert_eq!((first.width, second.width, second.height), (96, 130, 74));
}

#[test]
fn an_odd_sps_is_accepted_but_a_short_record_is_not() {
    let record =
        Bytes::from_static(b"\x01\x42\0\x1e\xff\xe1\0\x04\x67\x42\0\x1e\x01\0\x02\x68\xce");
    let track = |config| h26x::track_from_config(0, Codec::H264, 90_000, config);
    assert_eq!(track(record.clone()).unwrap().config, record);
    assert!((0..record.len()).all(|length| track(record.slice(..length)).is_err()));
}

#[test]
fn aac_reports_what_the_decoder_will_give() {
    let audio = |config| {
        let track = aac::track_from_config(1, 90_000, Bytes::from_static(config)).ok()?;
        Some((track.sample_rate, track.channels))
    };
    assert_eq!(audio(&[0x14, 0x08]), Some((16_000, 1)));
    assert_eq!(
        audio(&[0xeb, 0x09, 0x88, 0x00]),
        Some((48_000, 2)),
        "HE-AAC v2"
    );
    assert_eq!(audio(&[0x14]), None);
}
