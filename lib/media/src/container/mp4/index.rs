//! Lists where each sample of a track is and when it plays, from the tables in its `trak` box.
//!
//! The reader owns one [`TrackIndex`] for each track. Indexing stops at the first sample that the
//! file does not hold, and fails if the tables exceed the [`Budget`].

use std::iter::repeat_n;
use std::sync::Arc;

use mp4_atom::{Co64, Ctts, Elst, Mdhd, Stco, Stsc, Stss, Stsz, StszSamples, Stts, Tkhd};

use super::{MAX_DESCRIPTIONS, Sample, boxes, entry};
use crate::audio::RawAudio;
use crate::container::{Warnings, pixel_aspect};
use crate::ticks::MAX_TICKS;
use crate::{Codec, Error, Track};

/// Bounds the index. A few bytes of table can claim billions of samples, but real samples do not
/// overlap, so together they fit in the file.
pub(super) struct Budget {
    file_len: u64,
    /// How many more bytes of the file samples may claim.
    bytes: u64,
    /// How many more samples may be indexed.
    samples: usize,
    /// How many more samples may be looked at to apply edits.
    searches: usize,
    /// Whether some samples were not in the file.
    pub overrun: bool,
}

impl Budget {
    pub fn new(file_len: u64) -> Self {
        // Enough samples for two days of video with audio.
        Self {
            file_len,
            bytes: file_len,
            samples: 1 << 24,
            searches: 1 << 28,
            overrun: false,
        }
    }

    /// Charges for adding `samples` to the index.
    pub fn count(&mut self, samples: usize) -> Result<(), Error> {
        self.samples = self
            .samples
            .checked_sub(samples)
            .ok_or(Error::DamagedMp4("it lists over 16 million frames"))?;
        Ok(())
    }

    /// Charges for looking through `samples` to apply an edit.
    pub fn search(&mut self, samples: usize) -> Result<(), Error> {
        self.searches = self
            .searches
            .checked_sub(samples)
            .ok_or(Error::DamagedMp4("it has thousands of edits"))?;
        Ok(())
    }

    /// Charges for a sample's bytes, and returns whether it can be real. Even an empty sample takes
    /// a few bytes of table.
    pub fn admit(&mut self, offset: u64, size: u32) -> bool {
        let cost = u64::from(if size == 0 { 4 } else { size });
        let fits = offset.saturating_add(size.into()) <= self.file_len && cost <= self.bytes;
        self.bytes -= if fits { cost } else { 0 };
        self.overrun |= !fits;
        fits
    }
}

/// The samples of one track, and how to decode them.
pub(super) struct TrackIndex {
    /// The track's id in the file.
    pub number: u32,
    pub timescale: u32,
    /// The track for each sample description; `None` for one that is not supported.
    pub descriptions: Vec<Option<Arc<Track>>>,
    pub samples: Vec<Sample>,
    /// Where the samples so far end, before any edit.
    pub next_dts: i64,
    pub edits: Elst,
    /// For each description, how to gather its samples into packets if it is raw audio.
    packings: Vec<Option<Packing>>,
}

/// How single samples of raw audio are gathered into packets of 40 ms.
#[derive(Clone, Copy)]
struct Packing {
    /// Bytes in one sample of all channels together.
    block_align: u32,
    /// Samples in a full packet.
    max_samples: u32,
}

impl TrackIndex {
    /// Reads a track's headers. The error names a format that is not supported.
    pub fn new(id: u8, trak: &[u8], warnings: &mut Warnings) -> Result<Self, String> {
        let headers = || {
            let tkhd: Tkhd = boxes::decode(trak)?;
            let mdhd: Mdhd = boxes::decode(boxes::find(trak, &[b"mdia"])?)?;
            let entries = boxes::find(sample_table(trak)?, &[b"stsd"])?.get(8..)?;
            let handler = *boxes::find(trak, &[b"mdia", b"hdlr"])?
                .get(8..)?
                .first_chunk()?;
            (mdhd.timescale > 0).then_some((tkhd, mdhd.timescale, handler, entries))
        };
        let damaged = || String::from("damaged media");
        let (tkhd, timescale, handler, entries) = headers().ok_or_else(damaged)?;
        let rotation = match (
            tkhd.matrix.a.signum(),
            tkhd.matrix.b.signum(),
            tkhd.matrix.d,
        ) {
            (0, 1, _) => 90,
            (-1, 0, ..0) => 180,
            (0, -1, _) => 270,
            _ => 0,
        };
        let [a, b, c, d] =
            [tkhd.matrix.a, tkhd.matrix.b, tkhd.matrix.c, tkhd.matrix.d].map(i128::from);
        // A negative determinant is a reflection.
        if a * d < b * c {
            warnings.add("the file says to show its pictures mirrored, which is not kept");
        }
        let described: Vec<_> = boxes::children(entries)
            .take(MAX_DESCRIPTIONS)
            .map(|(name, body)| entry::read(id, timescale, handler, name, body))
            .collect();
        if described.iter().all(Result::is_err) {
            return Err(described
                .into_iter()
                .find_map(Result::err)
                .unwrap_or_else(damaged));
        }
        let shown = (
            u32::from(tkhd.width.integer()),
            u32::from(tkhd.height.integer()),
        );
        let is_single = described.len() == 1;
        let finish_track = |mut track: Track| {
            if track.codec.is_video() {
                // Older files state a pixel's shape only through the size at which the track is
                // shown.
                let coded_width = u32::from(track.width);
                let coded_height = u32::from(track.height);
                let is_rotated = shown == (coded_height, coded_width);
                let implied = pixel_aspect((coded_width, coded_height), shown)
                    .filter(|&shape| is_single && !is_rotated && shape != (1, 1));
                track.rotation = rotation;
                track.pixel_aspect = track.pixel_aspect.or(implied);
            }
            Arc::new(track)
        };
        let descriptions: Vec<_> = described
            .into_iter()
            .map(|track| track.ok().map(finish_track))
            .collect();
        let packing = |track: &Option<Arc<Track>>| {
            let track = track.as_ref()?;
            Some(Packing {
                block_align: RawAudio::of(track)?.block_align,
                max_samples: (track.sample_rate / 25).clamp(1, 4096),
            })
        };
        Ok(Self {
            number: tkhd.track_id,
            timescale,
            packings: descriptions.iter().map(packing).collect(),
            descriptions,
            samples: Vec::new(),
            next_dts: 0,
            edits: boxes::find(trak, &[b"edts"])
                .and_then(boxes::decode)
                .unwrap_or_default(),
        })
    }

    /// The track for a sample description, if it is supported.
    pub fn track(&self, description: u16) -> Option<&Arc<Track>> {
        self.descriptions.get(usize::from(description))?.as_ref()
    }

    fn packing(&self, description: u16) -> Option<Packing> {
        *self.packings.get(usize::from(description))?
    }

    /// Adds a sample whose `dts` is `next_dts`.
    pub fn push(&mut self, sample: Sample, budget: &mut Budget) -> Result<(), Error> {
        self.next_dts = (sample.dts + i64::from(sample.duration)).min(MAX_TICKS);
        if let Some(packing) = self.packing(sample.description)
            && let Some(last) = self.samples.last_mut()
            && last.size.saturating_add(sample.size) <= packing.max_samples * packing.block_align
            && last.description == sample.description
            && last.offset + u64::from(last.size) == sample.offset
            && last.dts + i64::from(last.duration) == sample.dts
        {
            last.size += sample.size;
            last.duration = last.duration.saturating_add(sample.duration);
        } else if sample.size > 0 {
            budget.count(1)?;
            self.samples.push(sample);
        }
        Ok(())
    }

    /// Adds the samples that `moov` lists, up to the first that the file does not hold.
    pub fn read_tables(&mut self, trak: &[u8], budget: &mut Budget) -> Result<(), Error> {
        let tables = sample_table(trak).and_then(Tables::read);
        let tables = tables.ok_or(Error::DamagedMp4("a track's sample tables cannot be read"))?;
        let Tables {
            stts,
            ctts,
            stsc,
            sizes,
            chunks,
            keys,
        } = tables;
        let mut durations = stts
            .entries
            .iter()
            .flat_map(|entry| repeat_n(entry.sample_delta, entry.sample_count as usize));
        // Many muxers put negative offsets in the unsigned version of the box.
        let mut composition_offsets = (ctts.entries.iter())
            .flat_map(|entry| repeat_n(entry.sample_offset as i32, entry.sample_count as usize));
        let is_tick_per_sample = stts.entries.iter().all(|entry| entry.sample_delta == 1);
        let count = match &sizes {
            StszSamples::Identical { count, .. } => *count,
            StszSamples::Different { sizes } => sizes.len() as u32,
        };
        let mut runs = stsc.entries.iter().peekable();
        let mut run = None;
        let mut done = 0;
        let mut duration = 0;
        for (chunk, mut offset) in (1..).zip(chunks) {
            while let Some(next) = runs.next_if(|next| next.first_chunk <= chunk) {
                run = Some(next);
            }
            let Some(run) = run else { continue };
            let description = description_index(run.sample_description_index);
            // QuickTime's tables count single audio samples, and may misstate their size.
            let packing = self.packing(description).filter(|_| is_tick_per_sample);
            if is_tick_per_sample
                && count > 1
                && self
                    .track(description)
                    .is_some_and(|track| track.codec == Codec::OtherSound)
            {
                // Only its decoder knows where its packets end.
                self.descriptions[usize::from(description)] = None;
            }
            let chunk_end = count.min(run.samples_per_chunk.saturating_add(done));
            while done < chunk_end {
                let step;
                let size;
                if self.track(description).is_none() && is_tick_per_sample {
                    step = chunk_end - done;
                    size = 1;
                    duration = chunk_end - done;
                } else if let Some(Packing {
                    block_align,
                    max_samples,
                }) = packing
                {
                    step = max_samples.min(chunk_end - done);
                    size = step * block_align;
                    duration = step;
                } else {
                    step = 1;
                    size = match &sizes {
                        StszSamples::Identical { size, .. } => *size,
                        StszSamples::Different { sizes } => sizes[done as usize],
                    };
                    duration = durations.next().map_or(duration, forward_duration);
                }
                if !budget.admit(offset, size) {
                    return Ok(());
                }
                let dts = self.next_dts;
                let pts = dts + i64::from(composition_offsets.next().unwrap_or(0));
                let key = keys
                    .as_ref()
                    .is_none_or(|keys| keys.binary_search(&(done + 1)).is_ok());
                self.push(
                    Sample {
                        offset,
                        dts,
                        pts,
                        size,
                        duration,
                        description,
                        key,
                        hidden: false,
                    },
                    budget,
                )?;
                offset += u64::from(size);
                done += step;
            }
        }
        Ok(())
    }

    /// Moves every sample later by `ticks`.
    pub fn shift(&mut self, ticks: i64) {
        for sample in &mut self.samples {
            sample.dts += ticks;
            sample.pts += ticks;
        }
    }
}

/// Converts a sample description's number in the file, which counts from 1, to an index.
pub(super) fn description_index(number: u32) -> u16 {
    u16::try_from(number.saturating_sub(1)).unwrap_or(u16::MAX)
}

/// A sample's duration, or one tick where a recorder has stored a step back in time as a duration
/// that wrapped round.
pub(super) fn forward_duration(duration: u32) -> u32 {
    if duration > i32::MAX as u32 {
        1
    } else {
        duration
    }
}

fn sample_table(trak: &[u8]) -> Option<&[u8]> {
    boxes::find(trak, &[b"mdia", b"minf", b"stbl"])
}

/// The tables of an `stbl` box.
struct Tables {
    stts: Stts,
    ctts: Ctts,
    stsc: Stsc,
    sizes: StszSamples,
    /// Offset of each chunk in the file.
    chunks: Vec<u64>,
    /// The numbers of the key frames, or `None` if all are.
    keys: Option<Vec<u32>>,
}

impl Tables {
    fn read(stbl: &[u8]) -> Option<Self> {
        let chunks = match boxes::decode::<Stco>(stbl) {
            Some(stco) => stco.entries.into_iter().map(u64::from).collect(),
            None => boxes::decode::<Co64>(stbl)?.entries,
        };
        Some(Self {
            stts: boxes::decode(stbl)?,
            ctts: boxes::decode(stbl).unwrap_or_default(),
            stsc: boxes::decode(stbl)?,
            sizes: boxes::decode::<Stsz>(stbl)?.samples,
            chunks,
            keys: boxes::decode::<Stss>(stbl).map(|stss| stss.entries),
        })
    }
}
