//! `stagger-blocks` decodes one field of a block's summary by itself. It must agree with
//! `stagger-media`, which defines the summary.

use stagger_media::block::Summary;

#[test]
fn both_decoders_of_a_summary_agree() {
    for first_sequence in [0, 1, 300, u64::MAX] {
        let summary = Summary {
            origin: -7,
            first_sequence,
            frames: 25,
            key: Some(-40),
            has_video: true,
            ..Summary::default()
        };
        let bytes = summary.to_bytes();
        assert_eq!(stagger_blocks::first_sequence(&bytes), Some(first_sequence));

        for length in 0..bytes.len() {
            let truncated = &bytes[..length];
            let decoded = Summary::from_bytes(truncated).ok();
            let expected = decoded.map(|summary| summary.first_sequence);
            assert_eq!(stagger_blocks::first_sequence(truncated), expected);
        }
    }
}
