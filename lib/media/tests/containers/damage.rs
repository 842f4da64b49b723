//! Input that is cut short, corrupt, or not media at all.

use crate::support::*;

const LAYOUTS: [&str; 5] = [
    "-c:a aac -f matroska",
    "-movflags faststart -f mp4",
    "-movflags frag_keyframe+empty_moov -f mp4",
    "-c:a pcm_mulaw -ar 8000 -movflags faststart -f mov",
    "-c:a aac -f mpegts",
];

#[test]
fn other_files_are_named_in_the_error() {
    let jpeg = Clip::generate("-an -frames:v 1 -f mjpeg").bytes();
    let avi = Clip::generate("-an -f avi").bytes();
    let unfinished = Clip::generate(&format!("{H264} -f mp4")).bytes()[..5000].to_vec();
    let text = b"The free text of a note.\n".repeat(100);
    for (bytes, expected) in [
        (Vec::new(), "empty"),
        (text, "not MP4"),
        (jpeg, "JPEG"),
        (avi, "AVI"),
        (unfinished, "cut short"),
    ] {
        let message = demux(&bytes).unwrap_err().to_string();
        assert!(message.contains(expected), "{message}");
    }
}

#[test]
fn a_file_that_is_cut_short_gives_what_it_has() {
    for layout in LAYOUTS {
        let clip = Clip::generate(&format!("{H264} {layout}"));
        let bytes = clip.bytes();
        let (frames, warnings) = demux(&bytes[..(bytes.len() * 2 / 3) | 1]).unwrap();
        assert!(
            warnings.iter().any(|warning| warning.contains("cut short")),
            "{layout}"
        );
        let kept = video(&frames);
        let all = video(&clip.frames());
        assert!(
            (5..25).contains(&kept.len()),
            "{layout}: {} pictures",
            kept.len()
        );
        assert_eq!(kept[..kept.len() - 1], all[..kept.len() - 1], "{layout}");
    }
}

#[test]
fn nesting_without_end_is_refused() {
    let nested = |name: &[u8]| {
        let head = |depth: u32| {
            [
                &(8 * (100_000 - depth)).to_be_bytes()[..],
                if depth == 0 { b"moov" } else { name },
            ]
            .concat()
        };
        [
            &b"\0\0\0\x10ftypisom\0\0\0\0"[..],
            &(0..100_000).flat_map(head).collect::<Vec<_>>(),
        ]
        .concat()
    };
    let segments = [
        &b"\x1a\x45\xdf\xa3\x80"[..],
        &b"\x18\x53\x80\x67\xff".repeat(100_000),
    ]
    .concat();
    for bytes in [nested(b"moov"), nested(b"trak"), segments] {
        assert!(demux(&bytes).is_err());
    }
}
