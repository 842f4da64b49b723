//! Takes a block apart. It may hold several frames, "laced" together.

use bytes::Buf;

use super::ebml::id;
use super::elements::{Parent, take_number};

pub(super) struct Block<'a> {
    pub track: u64,
    /// After its cluster's time, in the segment's ticks.
    pub time: i16,
    pub duration: Option<u64>,
    pub key: bool,
    pub hidden: bool,
    pub frames: Vec<&'a [u8]>,
}

impl<'a> Block<'a> {
    pub fn simple(mut body: &'a [u8]) -> Option<Self> {
        let (track, _) = take_number(&mut body)?;
        let (time, flags) = (body.try_get_i16().ok()?, body.try_get_u8().ok()?);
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

    pub fn group(group: Parent<'a>) -> Option<Self> {
        let (duration, key) = (
            group.uint(id::BLOCK_DURATION),
            group.bytes(id::REFERENCE_BLOCK).is_none(),
        );
        Some(Self {
            duration,
            key,
            ..Self::simple(group.bytes(id::BLOCK)?)?
        })
    }
}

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
            // After the first, each is a difference from the last, with half its range added.
            _ => {
                let (number, width) = take_number(&mut body)?;
                let bias = |&last| {
                    Some(
                        number
                            .checked_add(last as u64)?
                            .checked_sub((1 << (7 * width - 1)) - 1)?
                            as usize,
                    )
                };
                sizes.last().map_or(Some(number as usize), bias)?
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
