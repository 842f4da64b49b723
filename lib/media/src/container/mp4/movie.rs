//! Fragmented MP4, which can be sent while it is made: a header, and then any number of fragments.
//!
//! H.264 and H.265 key frames carry their parameter sets, so one track outlasts a change of those.
//!
//! A [`Movie`] does not change once it is made, and does no IO. Frames that it has no track for are
//! left out.

use std::time::Duration;

use bytes::BufMut;

use super::moov::{self, Trak};
use super::{boxes, entry, text};
use crate::container::{Caption, Labels};
use crate::h26x::nal::{self, Framing, Kind};
use crate::h26x::reframe;
use crate::ticks::{NANOS_PER_SECOND, rescale};
use crate::{Codec, Error, Frame, Track, audio};

const FTYP: &[u8] = b"\0\0\0\x1cftypiso6\0\0\0\0iso6isommp41";
const VIDEO_TIMESCALE: u32 = 90_000;
// Bytes that a fragment takes beside its frames' data: once, for each track, and for each frame.
const FRAGMENT_OVERHEAD: usize = 32;
const TRACK_OVERHEAD: usize = 64;
const SAMPLE_OVERHEAD: usize = 16;

/// The tracks of one fragmented MP4 stream. It builds the header, and the fragments that go with
/// it.
#[derive(Clone, Debug, Default)]
pub struct Movie {
    tracks: Vec<TrackState>,
    /// The title, date and chapters. A movie that has them also has a subtitle track, after the
    /// others.
    labels: Option<Labels>,
}

/// One track of a movie.
#[derive(Clone, Debug)]
struct TrackState {
    /// The beginning of one of the track's frames, from which its sample entry is built.
    example: Frame,
    timescale: u32,
    /// Whether the track's parameters change, which its sample entry must then allow.
    parameters_change: bool,
}

impl TrackState {
    /// Whether frames of `track` can go in this track of the movie.
    fn accepts(&self, track: &Track) -> bool {
        let own = &self.example.track;
        (own.id, own.codec) == (track.id, track.codec)
            && (track.codec.is_video() || fingerprint(own) == fingerprint(track))
    }

    fn trak(&self) -> Trak {
        let mut track = Track::clone(&self.example.track);
        if track.codec.is_h26x() {
            track.config = reframe::config_with_long_prefixes(&track).into();
        }
        let example = Frame {
            track: track.into(),
            ..self.example.clone()
        };
        let mut entry = entry::build(&example);
        if let Some(name) = entry.get_mut(4..8).filter(|_| self.parameters_change) {
            match example.track.codec {
                Codec::H264 => name.copy_from_slice(b"avc3"),
                Codec::H265 => name.copy_from_slice(b"hev1"),
                _ => {}
            }
        }
        let first = Some(example.track);
        let timescale = self.timescale;
        Trak {
            first,
            raw: None,
            timescale,
            entries: vec![entry],
            samples: Vec::new(),
        }
    }
}

/// A hash of what an MP4 header says of a track, apart from parameter sets. Never 0. It is stored
/// in summaries, so the way it is computed must never change.
pub fn fingerprint(track: &Track) -> u32 {
    const CRC: crc::Crc<u32> = crc::Crc::<u32>::new(&crc::CRC_32_ISCSI);
    let Track {
        id,
        codec,
        width,
        height,
        rotation,
        sample_rate,
        channels,
        ..
    } = *track;
    let mut digest = CRC.digest();
    for field in [
        id.into(),
        codec.number(),
        width.into(),
        height.into(),
        rotation.into(),
        sample_rate,
        channels.into(),
    ] {
        digest.update(&u32::to_le_bytes(field));
    }
    digest.update(if codec.is_h26x() { &[] } else { &track.config });
    digest.finalize().max(1)
}

impl Movie {
    /// Makes a movie with a track for each kind of frame among `examples`, video first.
    pub fn new<'a>(examples: impl IntoIterator<Item = &'a Frame>) -> Self {
        let mut tracks = Vec::<TrackState>::new();
        for frame in examples {
            let track = &frame.track;
            if let Some(state) = tracks.iter_mut().find(|state| state.accepts(track)) {
                state.parameters_change |= state.example.track != *track
                    && fingerprint(&state.example.track) != fingerprint(track);
                continue;
            }
            let timescale = match track.sample_rate {
                _ if frame.is_video() => VIDEO_TIMESCALE,
                0 => track.timescale,
                rate => rate,
            };
            // Only its first bytes can say anything of its track.
            let data = frame.data[..frame.data.len().min(256)].to_vec().into();
            tracks.push(TrackState {
                example: Frame {
                    data,
                    ..frame.clone()
                },
                timescale,
                parameters_change: false,
            });
        }
        tracks.sort_by_key(|state| !state.example.is_video());
        Self {
            tracks,
            labels: None,
        }
    }

    /// Adds a title, a date, chapters and a subtitle track.
    pub fn labelled(self, labels: Labels) -> Self {
        Self {
            labels: Some(labels),
            ..self
        }
    }

    /// Whether `track` would continue as a separate track of the file, which few players switch to
    /// by themselves.
    pub fn would_split(&self, track: &Track) -> bool {
        self.tracks
            .iter()
            .any(|state| state.example.track.id == track.id)
            && !self.tracks.iter().any(|state| state.accepts(track))
    }

    /// The timescale of each track. Subtitles share that of the first track, which ffmpeg seeks by.
    fn timescales(&self) -> Vec<u32> {
        let subtitles = self.tracks.first().filter(|_| self.labels.is_some());
        self.tracks
            .iter()
            .chain(subtitles)
            .map(|state| state.timescale)
            .collect()
    }

    /// Whether the movie's header describes `track` as it is.
    pub fn describes(&self, track: &Track) -> bool {
        let is_same = |own: &Track| own == track || fingerprint(own) == fingerprint(track);
        self.tracks
            .iter()
            .any(|state| is_same(&state.example.track))
    }

    /// The beginning of a frame of each track.
    pub fn examples(&self) -> impl Iterator<Item = &Frame> {
        self.tracks.iter().map(|state| &state.example)
    }

    /// Builds the `ftyp` and `moov` boxes. Without a `duration`, players take the stream to be
    /// live.
    pub fn header(&self, duration: Option<Duration>) -> Result<Vec<u8>, Error> {
        let subtitles = self
            .timescales()
            .get(self.tracks.len())
            .copied()
            .map(Trak::subtitles);
        let traks: Vec<_> = self
            .tracks
            .iter()
            .map(TrackState::trak)
            .chain(subtitles)
            .collect();
        Ok([
            FTYP,
            &moov::for_fragments(&traks, duration, self.labels.as_ref())?,
        ]
        .concat())
    }

    /// Builds the fragment with sequence `number`, with all times later by `shift` nanoseconds.
    /// Frames of unknown tracks, and frames that fall before zero, are left out. Empty if no frame
    /// is left.
    pub fn fragment(&self, number: u32, frames: &[Frame], shift: i64) -> Vec<u8> {
        self.captioned_fragment(number, frames, shift, &[])
    }

    /// Builds a fragment as [`Self::fragment`] does, with `captions` that follow each other without
    /// a pause.
    pub fn captioned_fragment(
        &self,
        number: u32,
        frames: &[Frame],
        shift: i64,
        captions: &[Caption],
    ) -> Vec<u8> {
        let mut out = Vec::new();
        let mut data = Vec::new();
        let mut offsets = Vec::new();
        data.reserve(frames.iter().map(|frame| frame.data.len()).sum());
        boxes::put(&mut out, b"moof", |out| {
            boxes::put(out, b"mfhd", |out| out.put_u64(number.into()));
            for (id, state) in (1..).zip(&self.tracks) {
                let ticks = |frame: &Frame, ticks| {
                    rescale(
                        frame.track.nanos(ticks).saturating_add(shift),
                        NANOS_PER_SECOND,
                        state.timescale,
                    )
                };
                let mut timed = Vec::new();
                for frame in frames {
                    if !state.accepts(&frame.track) || frame.data.is_empty() {
                        continue;
                    }
                    let dts = ticks(frame, frame.dts);
                    let pts = ticks(frame, frame.pts);
                    if dts >= 0 {
                        timed.push(TimedFrame { frame, dts, pts });
                    }
                }
                if !timed.is_empty() {
                    let data_start = data.len();
                    let field_at = put_track(out, id, state.timescale, &timed, &mut data);
                    offsets.push((data_start, field_at));
                }
            }
            if let Some(&timescale) = self.timescales().get(self.tracks.len())
                && !captions.is_empty()
            {
                let id = self.tracks.len() as u32 + 1;
                let data_start = data.len();
                let field_at = put_captions(out, id, timescale, captions, &mut data);
                offsets.push((data_start, field_at));
            }
        });
        if offsets.is_empty() {
            return Vec::new();
        }
        // Each data offset counts from the start of `moof`, whose size is only now known.
        for (data_start, field_at) in offsets {
            let offset = (out.len() + 8 + data_start) as u32;
            out[field_at..field_at + 4].copy_from_slice(&offset.to_be_bytes());
        }
        boxes::put(&mut out, b"mdat", |out| out.put_slice(&data));
        out
    }

    /// Builds the `sidx` boxes for the fragments that follow them. Each fragment is given as its
    /// size in bytes, its end time in nanoseconds, and whether it begins with a key frame.
    pub fn index(&self, fragments: &[(u64, i64, bool)]) -> Result<Vec<u8>, Error> {
        let count = u16::try_from(fragments.len())
            .ok()
            .filter(|_| fragments.iter().all(|&(bytes, ..)| bytes < 1 << 31));
        let count = count.ok_or(Error::OutputLimit("an index of this size"))?;
        let mut out = Vec::new();
        let sidx_bytes = 32 + 12 * u32::from(count);
        // One for each track, or ffmpeg loses its place when it seeks.
        let timescales = self.timescales();
        for (id, timescale) in (1..).zip(&timescales) {
            let mut start = 0;
            let later = timescales.len() as u32 - id;
            boxes::put(&mut out, b"sidx", |out| {
                for field in [0, id, *timescale, 0, later * sidx_bytes, count.into()] {
                    out.put_u32(field);
                }
                for &(bytes, end, is_key) in fragments {
                    const STARTS_WITH_SAP: u32 = 0x9000_0000;
                    let end = rescale(end, NANOS_PER_SECOND, *timescale);
                    let duration =
                        (end - std::mem::replace(&mut start, end)).clamp(0, u32::MAX.into());
                    for field in [
                        bytes as u32,
                        duration as u32,
                        STARTS_WITH_SAP * u32::from(is_key),
                    ] {
                        out.put_u32(field);
                    }
                }
            });
        }
        Ok(out)
    }
}

/// A frame, with its times in the ticks of its track in the movie.
struct TimedFrame<'a> {
    frame: &'a Frame,
    dts: i64,
    pts: i64,
}

/// One sample of a fragment, with its times in its track's ticks.
struct TrunSample {
    duration: i64,
    size: usize,
    is_key: bool,
    /// Presentation time less decode time.
    composition_offset: i64,
}

/// Writes a `traf` that begins at `start`, and returns where in `out` the offset of its data goes.
fn put_samples(out: &mut Vec<u8>, id: u32, start: i64, samples: &[TrunSample]) -> usize {
    const DEFAULT_BASE_IS_MOOF: u32 = 0x02_0000;
    /// Version 1, with an offset, and for each frame its duration, size, flags and delay.
    const TRUN_VERSION_AND_FLAGS: u32 = 0x0100_0f01;
    const NON_KEY_FLAGS: u32 = 0x0101_0000;
    const KEY_FLAGS: u32 = 0x0200_0000;
    boxes::put(out, b"traf", |out| {
        boxes::put(out, b"tfhd", |out| {
            out.put_u64(u64::from(DEFAULT_BASE_IS_MOOF) << 32 | u64::from(id))
        });
        boxes::put(out, b"tfdt", |out| {
            out.put_u32(1 << 24); // Version 1.
            out.put_i64(start);
        });
        boxes::put(out, b"trun", |out| {
            out.put_u32(TRUN_VERSION_AND_FLAGS);
            out.put_u32(samples.len() as u32);
            let offset_at = out.len();
            out.put_u32(0);
            for sample in samples {
                out.put_u32(sample.duration.clamp(1, i32::MAX.into()) as u32);
                out.put_u32(sample.size as u32);
                out.put_u32(if sample.is_key {
                    KEY_FLAGS
                } else {
                    NON_KEY_FLAGS
                });
                out.put_i32(
                    sample
                        .composition_offset
                        .clamp(i32::MIN.into(), i32::MAX.into()) as i32,
                );
            }
            offset_at
        })
    })
}

/// Appends `frames` to `data`, and their `traf` to `out`. Returns where in `out` the offset of the
/// data goes.
fn put_track(
    out: &mut Vec<u8>,
    id: u32,
    timescale: u32,
    frames: &[TimedFrame],
    data: &mut Vec<u8>,
) -> usize {
    let mut samples = Vec::with_capacity(frames.len());
    let mut duration = i64::from(timescale / 25);
    for (at, &TimedFrame { frame, dts, pts }) in frames.iter().enumerate() {
        let stated = || {
            let stated = Some(rescale(frame.duration, frame.track.timescale, timescale))
                .filter(|&ticks| ticks > 0);
            audio::duration(&frame.track, &frame.data, timescale).or(stated)
        };
        duration = frames
            .get(at + 1)
            .map(|next| next.dts - dts)
            .or_else(stated)
            .unwrap_or(duration);
        let start = data.len();
        if frame.track.codec.is_h26x() {
            reframe::to_prefixed(frame, &missing_parameter_sets(frame), data)
        } else {
            data.put_slice(&frame.data)
        }
        let size = data.len() - start;
        samples.push(TrunSample {
            duration,
            size,
            is_key: frame.key,
            composition_offset: pts - dts,
        });
    }
    put_samples(out, id, frames[0].dts, &samples)
}

/// Appends `captions` to `data`, and their `traf` to `out`. Returns where in `out` the offset of
/// the data goes.
fn put_captions(
    out: &mut Vec<u8>,
    id: u32,
    timescale: u32,
    captions: &[Caption],
    data: &mut Vec<u8>,
) -> usize {
    let ticks = |nanos: i64| rescale(nanos.max(0), NANOS_PER_SECOND, timescale);
    let mut samples = Vec::with_capacity(captions.len());
    for caption in captions {
        let sample = text::sample(caption);
        let duration = ticks(caption.span.end) - ticks(caption.span.start);
        samples.push(TrunSample {
            duration,
            size: sample.len(),
            is_key: true,
            composition_offset: 0,
        });
        data.put_slice(&sample);
    }
    put_samples(out, id, ticks(captions[0].span.start), &samples)
}

/// The maximum number of bytes that `captions` add to a fragment.
pub fn caption_bytes(captions: &[Caption]) -> u32 {
    let each = captions
        .iter()
        .map(|caption| SAMPLE_OVERHEAD + size_of::<u16>() + caption.text.len());
    (TRACK_OVERHEAD + each.sum::<usize>()) as u32
}

/// The parameter sets to put before a key frame that has none.
pub(crate) fn missing_parameter_sets(frame: &Frame) -> Vec<&[u8]> {
    let track = &*frame.track;
    let codec = frame.track.codec;
    let has_sets = || {
        nal::leading_units(codec, Framing::of(track), &frame.data)
            .any(|unit| nal::kind(codec, unit) == Kind::Sps)
    };
    if frame.key && !has_sets() {
        reframe::parameter_sets(track)
    } else {
        Vec::new()
    }
}

/// The maximum size in bytes of a fragment made of any of `frames`. Stored sizes come from this, so
/// the encoding of a fragment must never grow.
pub fn fragment_bytes(frames: &[Frame]) -> u32 {
    let mut tracks = Vec::new();
    let mut bytes = if frames.is_empty() {
        0
    } else {
        FRAGMENT_OVERHEAD
    };
    for frame in frames {
        if !tracks.contains(&&frame.track) {
            tracks.push(&frame.track);
            bytes += TRACK_OVERHEAD;
        }
        bytes += SAMPLE_OVERHEAD;
        bytes += if frame.track.codec.is_h26x() {
            nal::units(Framing::of(&frame.track), &frame.data)
                .chain(missing_parameter_sets(frame))
                .map(|unit| 4 + unit.len())
                .sum()
        } else {
            frame.data.len()
        };
    }
    bytes.try_into().unwrap_or(u32::MAX)
}

/// Pads a fragment to exactly `bytes` by growing its `mdat`. An empty fragment becomes a `free`
/// box. Fails if the fragment is already larger.
pub fn pad(fragment: &mut Vec<u8>, bytes: u32) -> Result<(), Error> {
    let word = |at: usize| {
        fragment
            .get(at..at + 4)
            .and_then(|word| word.try_into().ok())
            .map(u32::from_be_bytes)
    };
    // The first word is the size of `moof`, and so the offset of `mdat`.
    let last_box = word(0).unwrap_or(0);
    if fragment.is_empty() {
        fragment.put_slice(b"\0\0\0\0free");
    }
    if fragment.len() > bytes as usize {
        return Err(Error::OutputLimit(
            "a block that is larger than its index says",
        ));
    }
    fragment.resize(bytes as usize, 0);
    fragment[last_box as usize..][..4].copy_from_slice(&(bytes - last_box).to_be_bytes());
    Ok(())
}

/// A track's codec as browsers and playlists name it (RFC 6381), if they know it.
pub fn web_codec(track: &Track) -> Option<String> {
    let config = &track.config[..];
    Some(match (track.codec, config) {
        (Codec::H264, [_, profile, constraints, level, ..]) => {
            format!("avc1.{profile:02x}{constraints:02x}{level:02x}")
        }
        (
            Codec::H265,
            &[
                _,
                profile,
                a,
                b,
                c,
                d,
                constraints,
                _,
                _,
                _,
                _,
                _,
                level,
                ..,
            ],
        ) => {
            let compatibility = u32::from_be_bytes([a, b, c, d]).reverse_bits();
            let tier = if profile & 32 == 0 { 'L' } else { 'H' };
            format!(
                "hvc1.{}.{compatibility:X}.{tier}{level}.{constraints:02X}",
                profile & 31
            )
        }
        (Codec::Vp9, [_, _, _, _, profile, level, depth, ..]) => {
            format!("vp09.{profile:02}.{:02}.{:02}", level.max(&10), depth >> 4)
        }
        (Codec::Vp9, _) => "vp09.00.41.08".into(),
        (Codec::Av1, [_, kind, flags, ..]) => {
            let tier = if flags & 0x80 == 0 { 'M' } else { 'H' };
            let depth = 8 + (flags >> 5 & 2) + (flags >> 4 & 2);
            format!("av01.{}.{:02}{tier}.{depth:02}", kind >> 5, kind & 31)
        }
        (Codec::Aac, [kind, ..]) => format!("mp4a.40.{}", kind >> 3),
        (Codec::Mp3, _) => "mp4a.40.34".into(),
        (Codec::Ac3, _) => "ac-3".into(),
        (Codec::Eac3, _) => "ec-3".into(),
        (Codec::Opus, _) => "opus".into(),
        (Codec::Flac, _) => "flac".into(),
        _ => return None,
    })
}
