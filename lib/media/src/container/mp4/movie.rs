//! Fragmented MP4, which can be sent while it is made: a header, and then any number of fragments.
//!
//! H.264 and H.265 key frames carry their parameter sets, so one track outlasts a change of those.

use std::time::Duration;

use bytes::BufMut;

use super::moov::{self, Trak};
use super::{boxes, entry, text};
use crate::container::{Caption, Labels};
use crate::h26x::nal::{self, Framing, Kind};
use crate::h26x::reframe;
use crate::ticks::{NANOS, rescale};
use crate::{Codec, Error, Frame, Track, audio};

const FTYP: &[u8] = b"\0\0\0\x1cftypiso6\0\0\0\0iso6isommp41";
const VIDEO_CLOCK: u32 = 90_000;
/// What a fragment takes beside its frames' data: once, for each track, and for each frame.
const OVERHEAD: (usize, usize, usize) = (32, 64, 16);

/// The tracks of one header.
#[derive(Clone, Debug, Default)]
pub struct Movie {
    lanes: Vec<Lane>,
    /// A movie that has these also has a subtitle track, after the others.
    labels: Option<Labels>,
}

#[derive(Clone, Debug)]
struct Lane {
    example: Frame,
    timescale: u32,
    /// Its parameters change, which its header must then allow.
    is_varied: bool,
}

impl Lane {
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
        if let Some(name) = entry.get_mut(4..8).filter(|_| self.is_varied) {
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

/// Changes with whatever a header says of a track, apart from parameter sets. It is stored, and so
/// never changes itself. Never 0.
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
    /// Has a track for each kind of frame among `examples`.
    pub fn new<'a>(examples: impl IntoIterator<Item = &'a Frame>) -> Self {
        let mut lanes = Vec::<Lane>::new();
        for frame in examples {
            let track = &frame.track;
            if let Some(lane) = lanes.iter_mut().find(|lane| lane.accepts(track)) {
                lane.is_varied |= lane.example.track != *track
                    && fingerprint(&lane.example.track) != fingerprint(track);
                continue;
            }
            let timescale = match track.sample_rate {
                _ if frame.is_video() => VIDEO_CLOCK,
                0 => track.timescale,
                rate => rate,
            };
            // Only its first bytes can say anything of its track.
            let data = frame.data[..frame.data.len().min(256)].to_vec().into();
            lanes.push(Lane {
                example: Frame {
                    data,
                    ..frame.clone()
                },
                timescale,
                is_varied: false,
            });
        }
        lanes.sort_by_key(|lane| !lane.example.is_video());
        Self {
            lanes,
            labels: None,
        }
    }

    /// With a title, a date, chapters and a subtitle track.
    pub fn labelled(self, labels: Labels) -> Self {
        Self {
            labels: Some(labels),
            ..self
        }
    }

    /// Whether `track` would go on as another track, which few players turn to by themselves.
    pub fn would_split(&self, track: &Track) -> bool {
        self.lanes
            .iter()
            .any(|lane| lane.example.track.id == track.id)
            && !self.lanes.iter().any(|lane| lane.accepts(track))
    }

    /// The clock of each track. Subtitles have that of the first, which ffmpeg seeks by.
    fn timescales(&self) -> Vec<u32> {
        let subtitles = self.lanes.first().filter(|_| self.labels.is_some());
        self.lanes
            .iter()
            .chain(subtitles)
            .map(|lane| lane.timescale)
            .collect()
    }

    /// Whether its header describes `track` as it is.
    pub fn describes(&self, track: &Track) -> bool {
        let is_same = |own: &Track| own == track || fingerprint(own) == fingerprint(track);
        self.lanes.iter().any(|lane| is_same(&lane.example.track))
    }

    /// The beginning of a frame of each track.
    pub fn examples(&self) -> impl Iterator<Item = &Frame> {
        self.lanes.iter().map(|lane| &lane.example)
    }

    /// Without a `duration`, players take it to be live.
    pub fn header(&self, duration: Option<Duration>) -> Result<Vec<u8>, Error> {
        let subtitles = self
            .timescales()
            .get(self.lanes.len())
            .copied()
            .map(Trak::subtitles);
        let traks: Vec<_> = self.lanes.iter().map(Lane::trak).chain(subtitles).collect();
        Ok([
            FTYP,
            &moov::for_fragments(&traks, duration, self.labels.as_ref())?,
        ]
        .concat())
    }

    /// Frames of other tracks, and those that `shift` nanoseconds leave before zero, are left out.
    pub fn fragment(&self, number: u32, frames: &[Frame], shift: i64) -> Vec<u8> {
        self.captioned_fragment(number, frames, shift, &[])
    }

    /// As [`Self::fragment`], with `captions` that follow each other without a pause.
    pub fn captioned_fragment(
        &self,
        number: u32,
        frames: &[Frame],
        shift: i64,
        captions: &[Caption],
    ) -> Vec<u8> {
        let (mut out, mut data, mut offsets) = (Vec::new(), Vec::new(), Vec::new());
        data.reserve(frames.iter().map(|frame| frame.data.len()).sum());
        boxes::put(&mut out, b"moof", |out| {
            boxes::put(out, b"mfhd", |out| out.put_u64(number.into()));
            for (id, lane) in (1..).zip(&self.lanes) {
                let ticks = |frame: &Frame, ticks| {
                    rescale(
                        frame.track.nanos(ticks).saturating_add(shift),
                        NANOS,
                        lane.timescale,
                    )
                };
                let own = frames
                    .iter()
                    .filter(|frame| lane.accepts(&frame.track) && !frame.data.is_empty());
                let timed =
                    own.map(|frame| (frame, ticks(frame, frame.dts), ticks(frame, frame.pts)));
                let timed: Vec<_> = timed.filter(|&(_, dts, _)| dts >= 0).collect();
                if !timed.is_empty() {
                    offsets.push((
                        data.len(),
                        put_track(out, id, lane.timescale, &timed, &mut data),
                    ));
                }
            }
            if let Some(&timescale) = self.timescales().get(self.lanes.len())
                && !captions.is_empty()
            {
                let id = self.lanes.len() as u32 + 1;
                offsets.push((
                    data.len(),
                    put_captions(out, id, timescale, captions, &mut data),
                ));
            }
        });
        if offsets.is_empty() {
            return Vec::new();
        }
        for (offset, at) in offsets {
            let offset = (out.len() + 8 + offset) as u32;
            out[at..at + 4].copy_from_slice(&offset.to_be_bytes());
        }
        boxes::put(&mut out, b"mdat", |out| out.put_slice(&data));
        out
    }

    /// An index of the fragments that follow it: the size of each, when it ends in nanoseconds, and
    /// whether it begins with a key frame.
    pub fn index(&self, fragments: &[(u64, i64, bool)]) -> Result<Vec<u8>, Error> {
        let count = u16::try_from(fragments.len())
            .ok()
            .filter(|_| fragments.iter().all(|each| each.0 < 1 << 31));
        let count = count.ok_or(Error::OutputLimit("an index of this size"))?;
        let (mut out, each) = (Vec::new(), 32 + 12 * u32::from(count));
        // One for each track, or ffmpeg loses its place when it seeks.
        let timescales = self.timescales();
        for (id, timescale) in (1..).zip(&timescales) {
            let mut start = 0;
            let later = timescales.len() as u32 - id;
            boxes::put(&mut out, b"sidx", |out| {
                [0, id, *timescale, 0, later * each, count.into()]
                    .into_iter()
                    .for_each(|field| out.put_u32(field));
                for &(bytes, end, is_key) in fragments {
                    const STARTS_AT_KEY: u32 = 0x9000_0000;
                    let end = rescale(end, NANOS, *timescale);
                    let lasts =
                        (end - std::mem::replace(&mut start, end)).clamp(0, u32::MAX.into());
                    [
                        bytes as u32,
                        lasts as u32,
                        STARTS_AT_KEY * u32::from(is_key),
                    ]
                    .into_iter()
                    .for_each(|field| out.put_u32(field));
                }
            });
        }
        Ok(out)
    }
}

/// One sample of a fragment, with its times in its track's ticks.
struct Described {
    lasts: i64,
    size: usize,
    is_key: bool,
    /// From when it is decoded to when it is shown.
    delay: i64,
}

/// Writes a `traf` that begins at `start`, and returns where in `out` the offset of its data goes.
fn put_samples(out: &mut Vec<u8>, id: u32, start: i64, samples: &[Described]) -> usize {
    const FROM_THE_MOOF: u32 = 0x02_0000;
    /// Version 1, with an offset, and for each frame its duration, size, flags and delay.
    const EVERY_FIELD: u32 = 0x0100_0f01;
    const FLAGS: [u32; 2] = [0x0101_0000, 0x0200_0000];
    boxes::put(out, b"traf", |out| {
        boxes::put(out, b"tfhd", |out| {
            out.put_u64(u64::from(FROM_THE_MOOF) << 32 | u64::from(id))
        });
        boxes::put(out, b"tfdt", |out| {
            out.put_u32(1 << 24);
            out.put_i64(start);
        });
        boxes::put(out, b"trun", |out| {
            out.put_u32(EVERY_FIELD);
            out.put_u32(samples.len() as u32);
            let offset_at = out.len();
            out.put_u32(0);
            for sample in samples {
                out.put_u32(sample.lasts.clamp(1, i32::MAX.into()) as u32);
                out.put_u32(sample.size as u32);
                out.put_u32(FLAGS[usize::from(sample.is_key)]);
                out.put_i32(sample.delay.clamp(i32::MIN.into(), i32::MAX.into()) as i32);
            }
            offset_at
        })
    })
}

/// Adds frames, each with its `dts` and `pts`, to `data`, and describes them as [`put_samples`] does.
fn put_track(
    out: &mut Vec<u8>,
    id: u32,
    timescale: u32,
    frames: &[(&Frame, i64, i64)],
    data: &mut Vec<u8>,
) -> usize {
    let mut samples = Vec::with_capacity(frames.len());
    let mut lasts = i64::from(timescale / 25);
    for (at, &(frame, dts, pts)) in frames.iter().enumerate() {
        let stated = || {
            let stated = Some(rescale(frame.duration, frame.track.timescale, timescale))
                .filter(|&ticks| ticks > 0);
            audio::duration(&frame.track, &frame.data, timescale).or(stated)
        };
        lasts = frames
            .get(at + 1)
            .map(|next| next.1 - dts)
            .or_else(stated)
            .unwrap_or(lasts);
        let start = data.len();
        match frame.track.codec.is_h26x() {
            true => reframe::to_prefixed(frame, &lacking_sets(frame), data),
            false => data.put_slice(&frame.data),
        }
        let size = data.len() - start;
        samples.push(Described {
            lasts,
            size,
            is_key: frame.key,
            delay: pts - dts,
        });
    }
    put_samples(out, id, frames[0].1, &samples)
}

/// The same as [`put_track`], for captions.
fn put_captions(
    out: &mut Vec<u8>,
    id: u32,
    timescale: u32,
    captions: &[Caption],
    data: &mut Vec<u8>,
) -> usize {
    let ticks = |nanos: i64| rescale(nanos.max(0), NANOS, timescale);
    let mut samples = Vec::with_capacity(captions.len());
    for caption in captions {
        let sample = text::sample(caption);
        let lasts = ticks(caption.span.end) - ticks(caption.span.start);
        samples.push(Described {
            lasts,
            size: sample.len(),
            is_key: true,
            delay: 0,
        });
        data.put_slice(&sample);
    }
    put_samples(out, id, ticks(captions[0].span.start), &samples)
}

/// The most that `captions` add to a fragment.
pub fn caption_bytes(captions: &[Caption]) -> u32 {
    let each = captions
        .iter()
        .map(|caption| OVERHEAD.2 + size_of::<u16>() + caption.text.len());
    (OVERHEAD.1 + each.sum::<usize>()) as u32
}

/// The parameter sets to put before a key frame that has none.
pub(crate) fn lacking_sets(frame: &Frame) -> Vec<&[u8]> {
    let (track, codec) = (&*frame.track, frame.track.codec);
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

/// The most that a fragment of any of `frames` takes. Stored sizes come from this, so a fragment
/// must never grow.
pub fn fragment_bytes(frames: &[Frame]) -> u32 {
    let (mut tracks, mut bytes) = (Vec::new(), if frames.is_empty() { 0 } else { OVERHEAD.0 });
    for frame in frames {
        if !tracks.contains(&&frame.track) {
            tracks.push(&frame.track);
            bytes += OVERHEAD.1;
        }
        bytes += OVERHEAD.2;
        bytes += match frame.track.codec.is_h26x() {
            true => nal::units(Framing::of(&frame.track), &frame.data)
                .chain(lacking_sets(frame))
                .map(|unit| 4 + unit.len())
                .sum(),
            false => frame.data.len(),
        };
    }
    bytes.try_into().unwrap_or(u32::MAX)
}

/// Fills a fragment up to `bytes`, with what players pass over.
pub fn pad(fragment: &mut Vec<u8>, bytes: u32) -> Result<(), Error> {
    let word = |at: usize| {
        fragment
            .get(at..at + 4)
            .and_then(|word| word.try_into().ok())
            .map(u32::from_be_bytes)
    };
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
        (Codec::H264, [_, profile, limits, level, ..]) => {
            format!("avc1.{profile:02x}{limits:02x}{level:02x}")
        }
        (Codec::H265, &[_, profile, a, b, c, d, limits, _, _, _, _, _, level, ..]) => {
            let (kinds, tier) = (
                u32::from_be_bytes([a, b, c, d]).reverse_bits(),
                if profile & 32 == 0 { 'L' } else { 'H' },
            );
            format!("hvc1.{}.{kinds:X}.{tier}{level}.{limits:02X}", profile & 31)
        }
        (Codec::Vp9, [_, _, _, _, profile, level, depth, ..]) => {
            format!("vp09.{profile:02}.{:02}.{:02}", level.max(&10), depth >> 4)
        }
        (Codec::Vp9, _) => "vp09.00.41.08".into(),
        (Codec::Av1, [_, kind, flags, ..]) => {
            let (tier, depth) = (
                if flags & 0x80 == 0 { 'M' } else { 'H' },
                8 + (flags >> 5 & 2) + (flags >> 4 & 2),
            );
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
