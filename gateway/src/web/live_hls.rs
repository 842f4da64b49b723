//! Live HLS: the last few segments of a stream, in memory for as long as anyone asks for them.

use std::collections::VecDeque;
use std::fmt::Write;
use std::sync::Arc;
use std::time::Duration;

use axum::extract::State;
use bytes::Bytes;
use stagger_media::Frame;
use stagger_media::container::movie::Movie;
use stagger_media::splice::Splicer;
use stagger_model::{GapReason, WallTime};
use stagger_presentation_client::{Client, Error, Event, Priority, Reservation, ViewOptions};
use stagger_proto::v1;
use stagger_rpc::{ask, now};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};
use tonic::Status;

use super::hls::{as_media, as_playlist, quality_of};
use super::hls_sound::{self, Converter, playable};
use super::recent::Recent;
use super::{Player, Reply, Site};
use crate::json;

/// A segment ends at the first key frame after the first of these. Without one, the first segment
/// ends at the second, and the others before they would outlast the list's target.
const SEGMENT_NANOS: (i64, i64) = (950_000_000, 20_000_000_000);
/// Segments that are listed, and that are kept for players whose list is older.
const KEPT: (usize, usize) = (6, 12);
const MOST_BYTES: usize = 128 << 20;
/// How long a first request waits for a first segment.
const PATIENCE: Duration = Duration::from_secs(25);
/// Room for frames that are decoded before the first is shown.
const SHIFT: i64 = 10_000_000_000;

/// By stream or layer.
pub type Lists = Recent<u64, watch::Receiver<List>, 1024, 30>;

#[derive(Default)]
pub struct List {
    segments: VecDeque<Segment>,
    /// In seconds. It is set by the first segment, and may never change.
    target: Option<i64>,
    /// A comment on the sound that is left out, or nothing.
    remark: String,
    has_ended: bool,
    failure: Option<Error>,
}

impl List {
    fn bytes(&self) -> usize {
        self.segments.iter().map(|segment| segment.data.len()).sum()
    }
}

#[derive(Clone)]
struct Segment {
    number: u64,
    /// The discontinuities up to its beginning.
    breaks: u64,
    /// With the number of the first segment that had it.
    header: (u64, Bytes),
    time: WallTime,
    seconds: f64,
    data: Bytes,
}

/// Cuts a viewing into segments.
struct Packager {
    list: watch::Sender<List>,
    splicer: Splicer,
    converter: Converter,
    movie: Movie,
    /// The one being gathered, so far without its length and its data.
    next: Segment,
    frames: Vec<Frame>,
    bytes: usize,
    /// For the frames and the list.
    memory: Reservation,
}

impl Packager {
    async fn run(mut self, client: Client, name: String) {
        loop {
            let viewed = self.view(&client, &name).await;
            self.interrupt().await;
            match viewed {
                Ok(true) => {}
                Ok(false) => {
                    self.list.send_modify(|list| list.has_ended = true);
                    // Its reservation must last for as long as the list does.
                    return std::future::pending().await;
                }
                Err(error) => self.list.send_modify(|list| list.failure = Some(error)),
            }
            sleep(Duration::from_secs(1)).await;
        }
    }

    /// Returns whether the stream was being recorded. If so, it may have gone to another gateway.
    async fn view(&mut self, client: &Client, name: &str) -> Result<bool, Error> {
        let mut viewing = client.view(name, ViewOptions::default()).await?;
        while viewing.is_live()
            && let Some(event) = viewing.next().await?
        {
            match event {
                Event::Frame(frame, stamp) => {
                    self.add(frame, stamp.time).await;
                    self.reserve()?;
                }
                Event::Gap(gap) if gap.reason == GapReason::PacketsLost => {}
                Event::Gap(_) => self.interrupt().await,
            }
        }
        Ok(viewing.is_live())
    }

    /// Covers what it holds. If there is no room, the oldest segments go, and at last the new frames.
    fn reserve(&mut self) -> Result<(), Error> {
        loop {
            let bytes = self.list.borrow().bytes() + self.bytes;
            let Err(refusal) = self.memory.resize(Priority::Viewer, bytes as u64) else {
                return Ok(());
            };
            if !self
                .list
                .send_if_modified(|list| list.segments.pop_front().is_some())
            {
                self.frames.clear();
                self.bytes = 0;
                self.memory.shrink_to(0);
                self.next.breaks += 1;
                return Err(refusal);
            }
        }
    }

    async fn interrupt(&mut self) {
        if let Some(last) = self.frames.last() {
            let (first, last) = (self.frames[0].dts_nanos(), last.dts_nanos());
            self.finish(last.saturating_add(last.saturating_sub(first) / self.frames.len() as i64))
                .await;
            self.next.breaks += 1;
        }
        self.splicer.cut();
    }

    async fn add(&mut self, frame: Frame, time: WallTime) {
        let frame = self.splicer.splice(frame);
        let has_video = self
            .movie
            .examples()
            .chain(self.frames.first())
            .any(Frame::is_video);
        let is_key = frame.key && (frame.is_video() || !has_video);
        let lasted = self
            .frames
            .first()
            .map(|first| frame.dts_nanos().saturating_sub(first.dts_nanos()));
        let longest = self
            .list
            .borrow()
            .target
            .map_or(SEGMENT_NANOS.1, |seconds| {
                seconds * 1_000_000_000 + 300_000_000
            });
        let is_new = is_key
            && self
                .frames
                .first()
                .is_some_and(|first| first.track != frame.track)
            && frame.is_video();
        if is_new
            || lasted >= Some(if is_key { SEGMENT_NANOS.0 } else { longest })
            || self.bytes > MOST_BYTES / 4
        {
            self.finish(frame.dts_nanos()).await;
        }
        if self.frames.is_empty() {
            self.next.time = time;
        }
        self.bytes += frame.data.len() + size_of::<Frame>();
        self.frames.push(frame);
    }

    async fn finish(&mut self, end: i64) {
        let frames = std::mem::take(&mut self.frames);
        self.bytes = 0;
        let seconds = end.saturating_sub(frames[0].dts_nanos()).max(1_000_000) as f64 / 1e9;
        let remark = hls_sound::remark(&frames);
        let frames = self.converter.convert(frames, SHIFT).await;
        if frames
            .iter()
            .any(|frame| !self.movie.describes(&frame.track))
        {
            self.next.breaks += u64::from(!self.next.header.1.is_empty());
            self.movie = playable(&frames);
            self.next.header = (
                self.next.number,
                self.movie.header(None).unwrap_or_default().into(),
            );
        }
        let data = self
            .movie
            .fragment(self.next.number as u32, &frames, SHIFT)
            .into();
        let segment = Segment {
            seconds,
            data,
            ..self.next.clone()
        };
        self.next.number += 1;
        self.list.send_modify(|list| {
            list.target
                .get_or_insert((seconds.round() as i64).clamp(2, 3600));
            list.failure = None;
            list.remark = remark;
            list.segments.push_back(segment);
            while list.segments.len() > KEPT.1 || list.bytes() > MOST_BYTES {
                list.segments.pop_front();
            }
        });
    }
}

/// The list of the resolution that `player` asks for, and the name of that.
async fn list(site: &Site, player: &Player) -> Result<(watch::Receiver<List>, String), Error> {
    let rungs = player.asked.quality.among(&player.stream)?;
    // A link always has a range, so it never comes here by its playlist.
    if player.asked.from.is_some() || player.asked.to.is_some() {
        return Err(
            Status::permission_denied("a live segment is of no range; open index.m3u8").into(),
        );
    }
    let start = || {
        let (list, receiver) = watch::channel(List::default());
        // By the clock, so that numbers go on rising if it is begun again.
        let number = (now().0 / SEGMENT_NANOS.0) as u64;
        let next = Segment {
            number,
            breaks: 0,
            header: Default::default(),
            time: now(),
            seconds: 0.0,
            data: Bytes::new(),
        };
        let packager = Packager {
            list: list.clone(),
            splicer: Splicer::default(),
            converter: Converter::default(),
            movie: Movie::default(),
            next,
            frames: Vec::new(),
            bytes: 0,
            memory: site.gateway.budget.empty(),
        };
        let running = packager.run(player.pass.lasting(&site.gateway), rungs[0].name.clone());
        tokio::spawn(async move {
            tokio::select! { () = running => {} () = list.closed() => {} }
        });
        receiver
    };
    if rungs[0].is_live()
        && site
            .live
            .get(&rungs[0].id)
            .is_some_and(|list| list.borrow().has_ended)
    {
        site.live.remove(&rungs[0].id);
    }
    // Its viewers share one list, and each must be in the audit log.
    ask!(
        player.pass.scheduler,
        note_live,
        v1::StreamRequest {
            name: rungs[0].name.clone()
        }
    )
    .await?;
    Ok((site.live.get_or(rungs[0].id, start), rungs[0].name.clone()))
}

pub async fn playlist(State(site): State<Arc<Site>>, player: Player) -> Reply {
    player.query.allow(&[])?;
    let (mut list, name) = list(&site, &player).await?;
    drop(
        timeout(
            PATIENCE,
            list.wait_for(|list| !list.segments.is_empty() || list.failure.is_some()),
        )
        .await,
    );
    let List {
        segments,
        target,
        remark,
        has_ended,
        failure,
    } = &*list.borrow();
    let listed = segments.range(segments.len().saturating_sub(KEPT.0)..);
    let Some(first) = listed.clone().next().filter(|_| failure.is_none()) else {
        let silent = Status::unavailable(format!(
            "\"{name}\" sends no video now; see `stagger status`. {}",
            player.stream.problem
        ));
        return Err(failure.clone().map_or(silent, Status::from).into());
    };
    let query = player.query.clone().with("quality", quality_of(&name));
    let mut text = format!(
        "#EXTM3U\n#EXT-X-VERSION:6\n#EXT-X-TARGETDURATION:{}\n#EXT-X-MEDIA-SEQUENCE:{}\n#EXT-X-DISCONTINUITY-SEQUENCE:{}\n",
        target.unwrap_or(2),
        first.number,
        first.breaks
    );
    text += remark;
    let (mut breaks, mut header) = (first.breaks, None);
    for segment in listed {
        text += &"#EXT-X-DISCONTINUITY\n"
            .repeat((segment.breaks - std::mem::replace(&mut breaks, segment.breaks)) as usize);
        if header.replace(segment.header.0) != Some(segment.header.0) {
            _ = writeln!(
                text,
                "#EXT-X-MAP:URI=\"live.mp4?{query}&at={}\"",
                segment.header.0
            );
        }
        let (time, seconds) = (json::time(segment.time), segment.seconds);
        _ = writeln!(
            text,
            "#EXT-X-PROGRAM-DATE-TIME:{time}\n#EXTINF:{seconds:.3},\nlive.m4s?{query}&at={}",
            segment.number
        );
    }
    Ok(as_playlist(
        text + if *has_ended { "#EXT-X-ENDLIST\n" } else { "" },
    ))
}

async fn find(site: &Site, player: &Player, pick: fn(&Segment) -> (u64, &Bytes)) -> Reply {
    player.query.allow(&["at"])?;
    let (list, at) = (
        list(site, player).await?.0,
        player.query.get("at").and_then(|at| at.parse().ok()),
    );
    let found = list
        .borrow()
        .segments
        .iter()
        .map(pick)
        .find(|found| Some(found.0) == at)
        .map(|found| found.1.clone());
    Ok(as_media(found.ok_or_else(|| {
        Status::not_found("that segment is not live any more; open the playlist again")
    })?))
}

pub async fn header(State(site): State<Arc<Site>>, player: Player) -> Reply {
    find(&site, &player, |segment| {
        (segment.header.0, &segment.header.1)
    })
    .await
}

pub async fn segment(State(site): State<Arc<Site>>, player: Player) -> Reply {
    find(&site, &player, |segment| (segment.number, &segment.data)).await
}
