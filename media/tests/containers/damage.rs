//! Input that is cut short, corrupt, or not media at all.

use std::io::Cursor;
use std::panic::catch_unwind;

use stagger_media::container;

use crate::support::*;

const LAYOUTS: [&str; 4] = [
    "-movflags faststart -f mp4",
    "-movflags frag_keyframe+empty_moov -f mp4",
    "-c:a pcm_mulaw -ar 8000 -movflags faststart -f mov",
    "-c:a aac -f mpegts",
];

#[test]
fn other_files_are_named_in_the_error() {
    let jpeg = Clip::generate("-an -frames:v 1 -f mjpeg").bytes();
    let matroska = Clip::generate(&format!("{H264} -an -f matroska")).bytes();
    let unfinished = Clip::generate(&format!("{H264} -f mp4")).bytes()[..5000].to_vec();
    let text = b"The free text of a note.\n".repeat(100);
    for (bytes, expected) in [
        (Vec::new(), "empty"),
        (text, "not MP4"),
        (jpeg, "JPEG"),
        (matroska, "Matroska"),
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
        assert!(warnings.iter().any(|warning| warning.contains("cut short")), "{layout}");
        let (kept, all) = (video(&frames), video(&clip.frames()));
        assert!((5..25).contains(&kept.len()), "{layout}: {} pictures", kept.len());
        assert_eq!(kept[..kept.len() - 1], all[..kept.len() - 1], "{layout}");
    }
}

fn corrupt(mut bytes: Vec<u8>, seed: u64) -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(seed);
    for _ in 0..random.usize(1..8) {
        // The index and the first headers are at the start, so most of the damage goes there.
        let reach = if random.u8(..4) == 0 { bytes.len() - 8 } else { 2200 };
        let at = random.usize(..reach);
        match random.u8(..4) {
            0 => bytes[at] ^= 1 << random.u8(..8),
            1 => bytes[at] = random.u8(..),
            2 => bytes[at..at + random.usize(1..8)].fill(0),
            _ => bytes[at..at + random.usize(1..8)].fill(0xff),
        }
    }
    bytes
}

/// Whether the file could be read. Whatever can be read must be safe to write, too.
fn convert(bytes: Vec<u8>) -> bool {
    let _ = drain(container::read_ts(Cursor::new(bytes.clone())));
    let Ok((frames, _)) = demux(&bytes) else { return false };
    for format in FORMATS {
        // A fixed size, because a corrupt timestamp can ask for hours of silence.
        let output = Cursor::new(vec![0; 1 << 18].into_boxed_slice());
        let mut muxer = container::create(format, output);
        let _ = frames.iter().try_for_each(|f| muxer.write(f)).and_then(|()| muxer.finish());
    }
    true
}

/// `MUTATIONS=100000` makes this a longer search.
#[test]
fn corrupt_files_never_panic() {
    let rounds = std::env::var("MUTATIONS").map_or(100, |rounds| rounds.parse().unwrap());
    for (codec, layout) in [H264, H265].iter().flat_map(|c| LAYOUTS.map(|layout| (c, layout))) {
        let bytes = Clip::generate(&format!("{codec} {layout}")).bytes();
        let survives = |&seed: &u64| {
            catch_unwind(|| convert(corrupt(bytes.clone(), seed)))
                .unwrap_or_else(|_| panic!("seed {seed} panics with {codec} {layout}"))
        };
        let readable = (0..rounds).filter(survives).count() as u64;
        assert!(readable > rounds / 4, "the damage is too heavy to reach the muxers");
    }
}
