//! Times a disk. `stagger_model::device::diskbench` makes a profile of the timings.
//!
//! It reads only what has been written, as a file system answers for unwritten space by itself.

use std::io;
use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use stagger_model::BytesPerSecond;
use stagger_model::device::diskbench::{Timings, percentile};
use stagger_model::device::profile::{Detail, Place, Profile, Throughput};
use stagger_model::types::units::{KIB, MIB};
use tokio::time::Instant;

use crate::device::{Device, SECTOR, aligned, write_buffer};
use crate::format::superblock::Geometry;

const SMALL: u64 = SECTOR as u64;
const SIZES: [u64; 5] = [64 * KIB, 256 * KIB, MIB, 4 * MIB, 16 * MIB];
/// Writing is slowed by a file system's bookkeeping, so it may be this much below the true rate.
/// Reading any faster than that came from the drive's cache.
const READ_OVER_WRITE: f64 = 1.3;

/// How many times longer than at formatting to spend on each measurement.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    Quick = 1,
    Thorough = 5,
}

/// A stretch of the disk to measure at.
#[derive(Clone, Copy, Debug)]
pub struct ProbeRegion {
    pub offset: u64,
    pub bytes: u64,
    /// Otherwise it holds footage, and is only read.
    pub is_free: bool,
}

impl ProbeRegion {
    pub fn free(geometry: &Geometry, pages: &Range<u64>) -> Self {
        Self {
            offset: geometry.offset_of(pages.start),
            bytes: geometry.bytes_in(pages),
            is_free: true,
        }
    }
}

/// The pages at which the profile's zones end. They are the halves of the allocator's.
fn zone_ends(geometry: &Geometry) -> Vec<u64> {
    let starts = [0].into_iter().chain(geometry.zone_ends.iter().copied());
    starts
        .zip(&geometry.zone_ends)
        .flat_map(|(start, &end)| [start.midpoint(end), end])
        .collect()
}

/// The pages at the start of each of those, and at the end of the last.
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
    effort: u32,
    random: fastrand::Rng,
    /// Random, so that nothing can compress it.
    noise: Bytes,
    /// However slow the disk, nothing more is begun after this.
    deadline: Instant,
}

pub async fn measure(
    device: &impl Device,
    geometry: &Geometry,
    regions: &[ProbeRegion],
    effort: Effort,
) -> io::Result<Profile> {
    let mut random = fastrand::Rng::with_seed(stagger_rpc::random_id());
    let mut noise = vec![0; MIB as usize];
    random.fill(&mut noise);
    let (noise, deadline) = (
        write_buffer([&noise[..]].into_iter()),
        Instant::now() + Duration::from_secs(13) * effort as u32,
    );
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

    let (mut written, overhead) = (Vec::new(), percentile(timings.flushed_writes.clone(), 0.5));
    for &region in regions {
        written.push(profiler.fill(region, overhead).await?);
    }
    for &filled in &written {
        timings.rates.push((
            geometry.place_of(filled.0.offset),
            profiler.rate(filled).await?,
        ));
    }
    // One that is too low would cost admissions for as long as the disk serves.
    for at in timings.doubtful_rates().into_iter().take(3) {
        let again = profiler
            .rate(profiler.fill(written[at].0, overhead).await?)
            .await?;
        timings.rates[at].1 = timings.rates[at].1.max(again);
    }
    let regions: Vec<_> = written.into_iter().map(|(region, _)| region).collect();
    timings.accesses = profiler.reads(&regions, SMALL, 2500, 400).await?;
    for io_bytes in SIZES {
        let reads = profiler.reads(&regions, io_bytes, 200, 16).await?;
        let bytes_per_second = BytesPerSecond::of(
            io_bytes * reads.len() as u64,
            reads.iter().map(|read| read.1).sum(),
        );
        timings
            .by_size
            .extend((!reads.is_empty()).then_some(Throughput {
                io_bytes,
                bytes_per_second,
            }));
    }

    let end = |&page: &u64| geometry.place_of(geometry.offset_of(page));
    let mut ends: Vec<_> = zone_ends(geometry).iter().map(end).collect();
    ends.last_mut()
        .into_iter()
        .for_each(|last| *last = Place(1.0));
    let mut profile = timings.profile(&ends);
    if effort == Effort::Thorough {
        profile.detail = Some(profiler.detail(&regions, &free, &timings).await?);
    }
    Ok(profile)
}

impl<D: Device> Profiler<'_, D> {
    /// Says whether to go on with a measurement that gets `millis`, and at least one sample.
    fn budget(&self, millis: u64) -> impl Fn(usize) -> bool + use<D> {
        let end = self
            .deadline
            .min(Instant::now() + Duration::from_millis(millis) * self.effort);
        move |samples| samples == 0 || Instant::now() < end
    }

    fn anywhere(&mut self, regions: &[ProbeRegion], bytes: u64) -> Option<u64> {
        let region = self.random.choice(
            regions
                .iter()
                .filter(|region| region.bytes >= bytes)
                .collect::<Vec<_>>(),
        )?;
        Some(region.offset + self.random.u64(..=(region.bytes - bytes) / SMALL) * SMALL)
    }

    async fn read(&self, offset: u64, bytes: u64) -> io::Result<Duration> {
        let buffer = aligned(bytes as usize);
        let began = Instant::now();
        self.device
            .read(offset, bytes as usize, buffer)
            .await
            .map(|_| began.elapsed())
    }

    async fn small_writes(
        &mut self,
        free: &[ProbeRegion],
        flushed: bool,
    ) -> io::Result<Vec<Duration>> {
        let (more, mut times) = (self.budget(600), Vec::new());
        while let Some(offset) = self
            .anywhere(free, SMALL)
            .filter(|_| more(times.len()) && times.len() < 16)
        {
            let began = Instant::now();
            self.device
                .write(offset, self.noise.slice(..SECTOR))
                .await?;
            if flushed {
                self.device.flush().await?;
            }
            times.push(began.elapsed());
        }
        Ok(times)
    }

    /// Returns the part of `region` that now holds data, and how fast that was written.
    async fn fill(
        &self,
        region: ProbeRegion,
        overhead: Duration,
    ) -> io::Result<(ProbeRegion, BytesPerSecond)> {
        if !region.is_free {
            return Ok((region, BytesPerSecond(u64::MAX)));
        }
        let (more, began, mut bytes) = (self.budget(200), Instant::now(), 0);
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

    async fn rate(
        &self,
        (region, write_rate): (ProbeRegion, BytesPerSecond),
    ) -> io::Result<BytesPerSecond> {
        Ok(self
            .read_rate(region)
            .await?
            .min(write_rate.times(READ_OVER_WRITE)))
    }

    /// By the median chunk, as the first has a seek and any may have met a stall of the host.
    async fn read_rate(&self, region: ProbeRegion) -> io::Result<BytesPerSecond> {
        let chunk = (region.bytes / 5 / SMALL * SMALL).clamp(SMALL, 2 * MIB);
        let (more, mut times) = (self.budget(180), Vec::new());
        let mut buffer = aligned(chunk as usize);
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

    /// Reads at random places, each with the part of the disk that it crossed.
    async fn reads(
        &mut self,
        regions: &[ProbeRegion],
        bytes: u64,
        millis: u64,
        max_reads: usize,
    ) -> io::Result<Vec<(f64, Duration)>> {
        let (more, max_reads) = (self.budget(millis), max_reads * self.effort as usize);
        let (mut reads, mut head) = (Vec::new(), regions.last().map_or(0, |region| region.offset));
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

    async fn detail(
        &mut self,
        regions: &[ProbeRegion],
        free: &[ProbeRegion],
        timings: &Timings,
    ) -> io::Result<Detail> {
        let access = |share| percentile(timings.accesses.iter().map(|access| access.1), share);
        let is_cached =
            |times: Vec<Duration>| !times.is_empty() && percentile(times, 0.5) < access(0.5) / 4;
        let (mut again, mut after) = (Vec::new(), Vec::new());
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
        let (read_cache, read_ahead) = (is_cached(again), is_cached(after));
        Ok(Detail {
            read_cache,
            read_ahead,
            write_cache,
            access_p50_ms,
            access_p99_ms,
            access_max_ms,
        })
    }
}
