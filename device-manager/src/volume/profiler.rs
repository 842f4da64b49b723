//! Times a disk. `stagger_model::device::diskbench` makes a profile of the timings.
//!
//! The profiler reads only what has been written, because a file system answers reads of unwritten
//! space without going to the drive.

use std::io;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use stagger_model::BytesPerSecond;
use stagger_model::device::diskbench::{Timings, percentile};
use stagger_model::device::profile::{DiskPosition, Profile, ProfileDetail, Throughput};
use stagger_model::types::units::{KIB, MIB};
use tokio::time::Instant;

use crate::device::{Device, SECTOR_BYTES, aligned_buffer, write_buffer};
use crate::format::superblock::Geometry;

/// The size of the small IOs that measure access time, in bytes.
const SMALL: u64 = SECTOR_BYTES as u64;
/// The read sizes at which throughput is measured, in bytes.
const SIZES: [u64; 5] = [64 * KIB, 256 * KIB, MIB, 4 * MIB, 16 * MIB];
/// The largest believable ratio of read rate to write rate. A file system's bookkeeping slows
/// writes by up to this much; reads that are faster still came from the drive's cache.
const READ_OVER_WRITE: f64 = 1.3;

/// How long to measure. The value multiplies the time spent on each measurement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    Quick = 1,
    Thorough = 5,
}

/// A range of bytes on the disk in which to measure.
#[derive(Clone, Copy, Debug)]
pub struct ProbeRegion {
    pub offset: u64,
    pub bytes: u64,
    /// Whether the region may be written. Otherwise it holds footage, and is only read.
    pub is_free: bool,
}

impl ProbeRegion {
    /// The writable region that covers the free `pages`.
    pub fn free(geometry: &Geometry, pages: &Range<u64>) -> Self {
        Self {
            offset: geometry.offset_of(pages.start),
            bytes: geometry.bytes_in(pages),
            is_free: true,
        }
    }
}

/// The pages at which the profile's zones end. Each is half of one of the allocator's zones.
fn zone_ends(geometry: &Geometry) -> Vec<u64> {
    let starts = [0].into_iter().chain(geometry.zone_ends.iter().copied());
    starts
        .zip(&geometry.zone_ends)
        .flat_map(|(start, &end)| [start.midpoint(end), end])
        .collect()
}

/// The pages in which to measure: some at the start of each profile zone, and some at the end of
/// the disk.
pub fn wanted_pages(geometry: &Geometry) -> Vec<Range<u64>> {
    let pages = ((geometry.capacity() / 64).min(64 * MIB) / geometry.page_bytes).max(1);
    let starts = [0].into_iter().chain(zone_ends(geometry));
    starts
        .map(|start| start.min(geometry.pages() - pages))
        .map(|start| start..start + pages)
        .collect()
}

struct Profiler<'a, D> {
    device: &'a D,
    /// The [`Effort`], as a multiplier.
    effort: u32,
    random: fastrand::Rng,
    /// The data to write. It is random, so that nothing can compress it.
    noise: Bytes,
    /// No further measurement begins after this time, however slow the disk is.
    deadline: Instant,
}

/// Measures `device` in `regions`, and returns its profile. Free regions are overwritten.
pub async fn measure(
    device: &impl Device,
    geometry: &Geometry,
    regions: &[ProbeRegion],
    effort: Effort,
) -> io::Result<Profile> {
    let mut random = fastrand::Rng::with_seed(stagger_rpc::random_id());
    let mut noise = vec![0; MIB as usize];
    random.fill(&mut noise);
    let noise = write_buffer([&noise[..]].into_iter());
    let deadline = Instant::now() + Duration::from_secs(13) * effort as u32;
    let mut profiler = Profiler {
        device,
        effort: effort as u32,
        random,
        noise,
        deadline,
    };
    let free: Vec<_> = regions
        .iter()
        .copied()
        .filter(|region| region.is_free)
        .collect();
    let mut timings = Timings {
        flushed_writes: profiler.small_writes(&free, true).await?,
        ..Timings::default()
    };

    let mut written = Vec::new();
    let overhead = percentile(timings.flushed_writes.clone(), 0.5);
    for &region in regions {
        written.push(profiler.fill(region, overhead).await?);
    }
    for &filled in &written {
        let (region, _) = filled;
        let rate = profiler.rate(filled).await?;
        timings.rates.push((geometry.place_of(region.offset), rate));
    }
    // Measure outliers again: a rate that is too low would cost admissions for as long as the disk
    // serves.
    for at in timings.suspect_rates().into_iter().take(3) {
        let (region, _) = written[at];
        let refilled = profiler.fill(region, overhead).await?;
        let again = profiler.rate(refilled).await?;
        let (_, rate) = &mut timings.rates[at];
        *rate = (*rate).max(again);
    }
    let regions: Vec<_> = written.into_iter().map(|(region, _)| region).collect();
    timings.accesses = profiler.reads(&regions, SMALL, 2500, 400).await?;
    for io_bytes in SIZES {
        let reads = profiler.reads(&regions, io_bytes, 200, 16).await?;
        let bytes_per_second = BytesPerSecond::of(
            io_bytes * reads.len() as u64,
            reads.iter().map(|(_, time)| *time).sum(),
        );
        if !reads.is_empty() {
            timings.by_size.push(Throughput {
                io_bytes,
                bytes_per_second,
            });
        }
    }

    let end = |&page: &u64| geometry.place_of(geometry.offset_of(page));
    let mut ends: Vec<_> = zone_ends(geometry).iter().map(end).collect();
    if let Some(last) = ends.last_mut() {
        *last = DiskPosition(1.0);
    }
    let mut profile = timings.profile(&ends);
    if effort == Effort::Thorough {
        profile.detail = Some(profiler.detail(&regions, &free, &timings).await?);
    }
    Ok(profile)
}

impl<D: Device> Profiler<'_, D> {
    /// A test of whether to take another sample, given how many there are, for a measurement that
    /// may last `millis` milliseconds. It always allows the first.
    fn budget(&self, millis: u64) -> impl Fn(usize) -> bool + use<D> {
        let end = self
            .deadline
            .min(Instant::now() + Duration::from_millis(millis) * self.effort);
        move |samples| samples == 0 || Instant::now() < end
    }

    /// A random, aligned offset at which `bytes` fit within one of the `regions`.
    fn anywhere(&mut self, regions: &[ProbeRegion], bytes: u64) -> Option<u64> {
        let region = self.random.choice(
            regions
                .iter()
                .filter(|region| region.bytes >= bytes)
                .collect::<Vec<_>>(),
        )?;
        Some(region.offset + self.random.u64(..=(region.bytes - bytes) / SMALL) * SMALL)
    }

    /// Times one read.
    async fn read(&self, offset: u64, bytes: u64) -> io::Result<Duration> {
        let buffer = aligned_buffer(bytes as usize);
        let began = Instant::now();
        self.device
            .read(offset, bytes as usize, buffer)
            .await
            .map(|_| began.elapsed())
    }

    /// Times up to 16 one-sector writes at random places, each with a flush if `flushed`.
    async fn small_writes(
        &mut self,
        free: &[ProbeRegion],
        flushed: bool,
    ) -> io::Result<Vec<Duration>> {
        let more = self.budget(600);
        let mut times = Vec::new();
        while let Some(offset) = self
            .anywhere(free, SMALL)
            .filter(|_| more(times.len()) && times.len() < 16)
        {
            let began = Instant::now();
            self.device
                .write(offset, self.noise.slice(..SECTOR_BYTES))
                .await?;
            if flushed {
                self.device.flush().await?;
            }
            times.push(began.elapsed());
        }
        Ok(times)
    }

    /// Writes to a free region. Returns the part of `region` that now holds data, and the write
    /// rate less the flush's `overhead`.
    async fn fill(
        &self,
        region: ProbeRegion,
        overhead: Duration,
    ) -> io::Result<(ProbeRegion, BytesPerSecond)> {
        if !region.is_free {
            return Ok((region, BytesPerSecond(u64::MAX)));
        }
        let more = self.budget(200);
        let began = Instant::now();
        let mut bytes = 0;
        while bytes < region.bytes && more(bytes as usize) {
            let chunk = self
                .noise
                .slice(..self.noise.len().min((region.bytes - bytes) as usize));
            self.device
                .write(region.offset + bytes, chunk.clone())
                .await?;
            bytes += chunk.len() as u64;
        }
        self.device.flush().await?;
        let took = began.elapsed();
        Ok((
            ProbeRegion { bytes, ..region },
            BytesPerSecond::of(bytes, took.saturating_sub(overhead).max(took / 4)),
        ))
    }

    /// The transfer rate of a filled region: its read rate, limited by what its write rate makes
    /// believable.
    async fn rate(
        &self,
        (region, write_rate): (ProbeRegion, BytesPerSecond),
    ) -> io::Result<BytesPerSecond> {
        Ok(self
            .read_rate(region)
            .await?
            .min(write_rate.times(READ_OVER_WRITE)))
    }

    /// The sequential read rate of the median chunk. The first chunk includes a seek, and any may
    /// have met a stall of the host.
    async fn read_rate(&self, region: ProbeRegion) -> io::Result<BytesPerSecond> {
        let chunk = (region.bytes / 5 / SMALL * SMALL).clamp(SMALL, 2 * MIB);
        let more = self.budget(180);
        let mut times = Vec::new();
        let mut buffer = aligned_buffer(chunk as usize);
        let mut last = Instant::now();
        while (times.len() as u64) < region.bytes / chunk && more(times.len().saturating_sub(1)) {
            buffer.clear();
            buffer = self
                .device
                .read(
                    region.offset + times.len() as u64 * chunk,
                    chunk as usize,
                    buffer,
                )
                .await?;
            times.push(std::mem::replace(&mut last, Instant::now()).elapsed());
        }
        Ok(BytesPerSecond::of(chunk, percentile(times, 0.5)))
    }

    /// Times reads of `bytes` at random places. Returns each one's seek distance, as a fraction of
    /// the disk, and its duration.
    async fn reads(
        &mut self,
        regions: &[ProbeRegion],
        bytes: u64,
        millis: u64,
        max_reads: usize,
    ) -> io::Result<Vec<(f64, Duration)>> {
        let more = self.budget(millis);
        let max_reads = max_reads * self.effort as usize;
        let mut reads = Vec::new();
        let mut head = regions.last().map_or(0, |region| region.offset);
        let is_worthwhile = bytes == SMALL || Instant::now() < self.deadline;
        while let Some(offset) = self
            .anywhere(regions, bytes)
            .filter(|_| is_worthwhile && more(reads.len()) && reads.len() < max_reads)
        {
            let distance = std::mem::replace(&mut head, offset).abs_diff(offset) as f64
                / self.device.size() as f64;
            reads.push((distance, self.read(offset, bytes).await?));
        }
        Ok(reads)
    }

    /// Probes the drive's caches and summarizes its access times, for a thorough profile.
    async fn detail(
        &mut self,
        regions: &[ProbeRegion],
        free: &[ProbeRegion],
        timings: &Timings,
    ) -> io::Result<ProfileDetail> {
        let access = |share| percentile(timings.accesses.iter().map(|access| access.1), share);
        let is_cached =
            |times: Vec<Duration>| !times.is_empty() && percentile(times, 0.5) < access(0.5) / 4;
        let mut again = Vec::new();
        let mut after = Vec::new();
        for _ in 0..15 {
            let Some(offset) = self.anywhere(regions, 2 * SMALL) else {
                break;
            };
            self.read(offset, SMALL).await?;
            again.push(self.read(offset, SMALL).await?);
            // Long enough for the next sector to have passed under the head.
            tokio::time::sleep(Duration::from_millis(13)).await;
            after.push(self.read(offset + SMALL, SMALL).await?);
        }
        let write_cache = is_cached(self.small_writes(free, false).await?);
        let [access_p50_ms, access_p99_ms, access_max_ms] =
            [0.5, 0.99, 1.0].map(|share| access(share).as_secs_f64() * 1e3);
        let read_cache = is_cached(again);
        let read_ahead = is_cached(after);
        Ok(ProfileDetail {
            read_cache,
            read_ahead,
            write_cache,
            access_p50_ms,
            access_p99_ms,
            access_max_ms,
        })
    }
}
