//! Containers, and the block payload.

use std::io::Cursor;

use bytes::Bytes;
use stagger_media::Frame;
use stagger_media::block::{Block, Summary};
use stagger_media::container::movie::{Movie, web_codec};
use stagger_media::container::{self, Format};
use stagger_media::rtp::Sender;
use stagger_media::splice::Splicer;

use crate::ffmpeg::{self, H264, H265};

/// Maximum frames read from one input. A small file may list one sample millions of times.
const MAX_FRAMES: usize = 300;

fn read(input: &[u8]) -> Vec<Frame> {
    let Ok(mut demuxer) = container::open(Cursor::new(input.to_vec())) else {
        return Vec::new();
    };
    demuxer.duration();
    std::iter::from_fn(|| demuxer.next_frame().ok()?)
        .take(MAX_FRAMES)
        .collect()
}

/// Takes a file in any container format.
pub fn container(input: &[u8]) -> bool {
    store_and_export(read(input))
}

/// Checks that `frames` come back from a block unchanged, and are safe to write. Returns whether
/// there were any.
pub fn store_and_export(frames: Vec<Frame>) -> bool {
    let block = Block {
        frames,
        ..Block::default()
    };
    assert!(Block::decode(block.encode()).as_ref() == Ok(&block));
    export(&block)
}

/// Takes a block's payload or summary.
pub fn block(input: &[u8]) -> bool {
    let _ = Summary::from_bytes(input);
    Block::decode(Bytes::copy_from_slice(input)).is_ok_and(|block| export(&block))
}

/// Writes a block in every output format, and returns whether it has any frames.
fn export(block: &Block) -> bool {
    let Summary {
        head_frames,
        head_bytes,
        rest_bytes,
        ..
    } = block.summary();
    let (movie, (head, rest)) = (
        Movie::new(&block.frames),
        block.frames.split_at(head_frames as usize),
    );
    let _ = movie.header(None);
    for (frames, max_bytes) in [(head, head_bytes), (rest, rest_bytes)] {
        assert!(movie.fragment(1, frames, 1 << 40).len() <= max_bytes as usize);
    }
    for frame in &block.frames {
        let _ = web_codec(&frame.track);
        let _ = Sender::new(&frame.track, 1)
            .map(|mut sender| (sender.describe(), sender.packets(frame, frame.pts_nanos())));
    }
    let mut splicer = Splicer::keeping_zero();
    let frames: Vec<_> = block
        .frames
        .iter()
        .map(|frame| splicer.splice(frame.clone()))
        .collect();
    for format in [Format::Mp4, Format::Matroska, Format::Ts] {
        // A fixed size, because a damaged timestamp can ask for hours of silence.
        let mut muxer = container::create(format, Cursor::new(vec![0; 1 << 16].into_boxed_slice()));
        let _ = frames
            .iter()
            .try_for_each(|frame| muxer.write(frame))
            .and_then(|()| muxer.finish());
    }
    !frames.is_empty()
}

fn files(common: &str, each: &[&str]) -> Vec<Vec<u8>> {
    each.iter()
        .map(|options| ffmpeg::file(&format!("{common} {options}")))
        .collect()
}

pub fn mp4_seeds() -> Vec<Vec<u8>> {
    files(
        "-f mp4",
        &[
            H264,
            &format!("{H265} -c:a libopus -movflags frag_keyframe+empty_moov"),
            &format!("{H264} -c:a flac -movflags frag_keyframe+negative_cts_offsets"),
            "-c:v mpeg4 -c:a eac3 -b:a 32k -movflags faststart",
            "-c:v libvpx-vp9 -c:a alac -ar 8000",
            "-c:v mjpeg -c:a pcm_s24le -ar 8000 -f mov",
            "-c:v mpeg2video -c:a pcm_mulaw -ar 8000 -f mov",
        ],
    )
}

pub fn matroska_seeds() -> Vec<Vec<u8>> {
    files(
        "-f matroska",
        &[
            &format!("{H264} -c:a aac"),
            &format!("{H265} -c:a libopus -live 1"),
            "-c:v libvpx -c:a libvorbis -ar 8000",
            "-c:v libaom-av1 -cpu-used 8 -c:a flac -ar 8000",
            "-c:v mjpeg -c:a pcm_alaw -ar 8000",
            "-c:v mpeg2video -c:a libmp3lame -b:a 32k",
        ],
    )
}

pub fn ts_seeds() -> Vec<Vec<u8>> {
    files(
        "-f mpegts -b:a 32k",
        &[
            &format!("{H264} -c:a aac"),
            &format!("{H265} -c:a libopus"),
            "-c:v mpeg2video -c:a mp2 -mpegts_m2ts_mode 1",
            "-c:v mpeg4 -c:a ac3",
            "-vn -c:a aac -mpegts_flags latm",
        ],
    )
}

pub fn block_seeds() -> Vec<Vec<u8>> {
    let files = [mp4_seeds(), matroska_seeds(), ts_seeds()].concat();
    files
        .iter()
        .map(|file| {
            Block {
                frames: read(file),
                ..Block::default()
            }
            .encode()
            .into()
        })
        .collect()
}
