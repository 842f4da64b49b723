//! Parses a Matroska block. It may hold several frames, "laced" together.

use bytes::Buf;

use super::ebml::id;
use super::elements::{Master, take_vint};

/// A `SimpleBlock`, or the `Block` of a `BlockGroup`.
pub(super) struct Block<'a> {
    /// The track's number in the file.
    pub track: u64,
    /// Time after the cluster's timestamp, in the segment's ticks.
    pub time: i16,
    /// Duration of all frames together, in the segment's ticks, if it is stated.
    pub duration: Option<u64>,
    pub key: bool,
    pub hidden: bool,
    pub frames: Vec<&'a [u8]>,
}

impl<'a> Block<'a> {
    /// Parses the body of a `SimpleBlock`. `None` if it is malformed.
    pub fn simple(mut body: &'a [u8]) -> Option<Self> {
        let (track, _) = take_vint(&mut body)?;
        let time = body.try_get_i16().ok()?;
        let flags = body.try_get_u8().ok()?;
        let frames = unlace(flags >> 1 & 3, body)?;
        Some(Self {
            track,
            time,
            duration: None,
            key: flags & 0x80 != 0,
            hidden: flags & 8 != 0,
            frames,
        })
    }

    /// Parses a `BlockGroup`. `None` if it is malformed.
    pub fn group(group: Master<'a>) -> Option<Self> {
        let duration = group.uint(id::BLOCK_DURATION);
        let key = group.bytes(id::REFERENCE_BLOCK).is_none();
        Some(Self {
            duration,
            key,
            ..Self::simple(group.bytes(id::BLOCK)?)?
        })
    }
}

/// Splits a block's data into frames, by the two `lacing` bits of its flags.
fn unlace(lacing: u8, mut body: &[u8]) -> Option<Vec<&[u8]>> {
    const XIPH: u8 = 1;
    const FIXED: u8 = 2;
    let further = if lacing == 0 {
        0
    } else {
        usize::from(body.try_get_u8().ok()?)
    };
    let mut sizes = Vec::<usize>::new();
    for _ in 0..further {
        sizes.push(match lacing {
            XIPH => {
                let digits = body.split_off(..=body.iter().position(|&byte| byte != 0xff)?)?;
                digits.iter().map(|&byte| usize::from(byte)).sum()
            }
            FIXED => body.len() / (further + 1),
            // EBML lacing: after the first, each size is a difference from the last, with half its
            // range added.
            _ => {
                let (number, width) = take_vint(&mut body)?;
                match sizes.last() {
                    None => number as usize,
                    Some(&last) => {
                        let bias = (1 << (7 * width - 1)) - 1;
                        number.checked_add(last as u64)?.checked_sub(bias)? as usize
                    }
                }
            }
        });
    }
    let mut frames = sizes
        .into_iter()
        .map(|size| body.split_off(..size))
        .collect::<Option<Vec<_>>>()?;
    frames.push(body);
    Some(frames)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_lacing_gives_the_same_frames() {
        let frames: [&[u8]; 3] = [b"abc", b"d", b"ef"];
        assert_eq!(unlace(1, b"\x02\x03\x01abcdef").unwrap(), frames);
        assert_eq!(unlace(3, b"\x02\x83\xbdabcdef").unwrap(), frames);
        assert_eq!(unlace(2, b"\x01abcdef").unwrap(), [b"abc", b"def"]);
        assert_eq!(unlace(1, b"\x01\xff\x01abcdef"), None);
    }
}
