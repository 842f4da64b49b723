//! Reads the parameter sets and slice headers of H.264 and H.265 frames, to describe a track and to
//! find its key frames. Nothing here decodes a picture.

pub(crate) mod config;
pub(crate) mod nal;
pub(crate) mod reframe;
mod reorder;

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;

use self::config::Config;
use self::nal::{Framing, Kind};
pub use self::reorder::reorder_depth;
use crate::{Codec, Error, Track};

/// Checks the body of an `avcC` or `hvcC` box and describes its track.
///
/// Width and height stay 0 if there is no SPS that can be read that far. That is no error, as
/// decoders accept more than the standard does, and the sets may come with the frames.
pub fn track_from_config(
    id: u8,
    codec: Codec,
    timescale: u32,
    config: Bytes,
) -> Result<Track, Error> {
    if timescale == 0 {
        return Err(Error::BadConfig {
            codec,
            cause: "the clock rate is zero",
        });
    }
    let (width, height) = Config::parse(codec, &config)?
        .dimensions()
        .unwrap_or_default();
    Ok(Track {
        config,
        width,
        height,
        ..Track::new(id, codec, timescale)
    })
}

/// Whether decoding can start at this access unit. Some encoders never send an IDR picture, but a
/// recovery point, or their parameter sets and an intra picture.
pub fn is_key(track: &Track, data: &[u8]) -> bool {
    let codec = track.codec;
    let mut recovery_point = false;
    let mut has_sets = false;
    for unit in nal::leading_units(codec, Framing::of(track), data) {
        match nal::kind(codec, unit) {
            Kind::Sei => recovery_point |= nal::has_recovery_point(codec, unit),
            Kind::Sps => has_sets = true,
            Kind::Slice => {
                return recovery_point
                    || has_sets && slice_type(track, data) == Some(SliceType::Intra);
            }
            Kind::KeySlice => return true,
            _ => {}
        }
    }
    false
}

/// What an H.264 slice is predicted from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SliceType {
    /// An I or SI slice.
    Intra,
    /// A P or SP slice.
    Predicted,
    /// A B slice.
    Bidirectional,
}

/// The type of an H.264 access unit's first slice. `None` for H.265, whose slice headers cannot be
/// read without the parameter sets.
pub fn slice_type(track: &Track, data: &[u8]) -> Option<SliceType> {
    let last = nal::leading_units(track.codec, Framing::of(track), data).last()?;
    let is_h264_slice = track.codec == Codec::H264 && nal::kind(track.codec, last).is_slice();
    Some(match nal::slice_type(last).filter(|_| is_h264_slice)? % 5 {
        2 | 4 => SliceType::Intra,
        1 => SliceType::Bidirectional,
        _ => SliceType::Predicted,
    })
}

/// Maximum total size of a track's parameter sets: far more than any encoder writes, and small
/// enough for a track's config.
const MAX_SETS_BYTES: usize = 48 << 10;

/// Follows the parameter sets of an Annex B stream.
#[derive(Debug)]
pub(crate) struct AnnexBTrack {
    id: u8,
    codec: Codec,
    timescale: u32,
    /// The latest set of each kind and id, in the order that a decoder needs them.
    sets: BTreeMap<(Kind, u32), Vec<u8>>,
    current: Option<Arc<Track>>,
}

impl AnnexBTrack {
    pub fn new(id: u8, codec: Codec, timescale: u32) -> Self {
        Self {
            id,
            codec,
            timescale,
            sets: BTreeMap::new(),
            current: None,
        }
    }

    /// Takes note of an access unit's parameter sets, and returns the track that it belongs to:
    /// the same `Arc` until the sets change, and `None` until one of each kind has been seen.
    pub fn observe(&mut self, data: &[u8]) -> Result<Option<Arc<Track>>, Error> {
        let codec = self.codec;
        let mut changed = false;
        for unit in nal::leading_units(codec, Framing::AnnexB, data) {
            let kind = nal::kind(codec, unit);
            let Some(id) = nal::parameter_set_id(codec, unit) else {
                continue;
            };
            if unit.len() > config::MAX_SET_BYTES {
                return Err(Error::BadConfig {
                    codec,
                    cause: "a parameter set is too long",
                });
            }
            if self.sets.get(&(kind, id)).is_none_or(|known| known != unit) {
                if self.sets.values().map(Vec::len).sum::<usize>() + unit.len() > MAX_SETS_BYTES {
                    self.sets.clear();
                }
                self.sets.insert((kind, id), unit.to_vec());
                changed = true;
            }
        }
        if changed && self.is_complete() {
            let sets = self.sets.values().map(Vec::as_slice).collect();
            let config = Config {
                codec,
                length_size: 4,
                sets,
            }
            .build()?;
            let track = track_from_config(self.id, codec, self.timescale, config)?;
            self.current = Some(Arc::new(Track {
                annex_b: true,
                ..track
            }));
        }
        Ok(self.current.clone())
    }

    /// Whether a parameter set with exactly these bytes is in use.
    pub fn has(&self, set: &[u8]) -> bool {
        self.sets.values().any(|known| known == set)
    }

    /// Whether every kind of parameter set that the codec needs has been seen.
    fn is_complete(&self) -> bool {
        let has = |wanted| self.sets.keys().any(|&(kind, _)| kind == wanted);
        has(Kind::Sps) && has(Kind::Pps) && (self.codec == Codec::H264 || has(Kind::Vps))
    }
}
