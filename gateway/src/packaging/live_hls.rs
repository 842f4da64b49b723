//! Live HLS: the last few segments of a stream, kept in memory for as long as anyone asks for them.
//!
//! All viewers of one stream or layer share a playlist. A packager task fills it, and ends when the
//! playlist expires from the HTTP server's cache. If viewing fails, the playlist reports the error
//! while the packager tries again, and the next segment follows a discontinuity.

use std::collections::VecDeque;
use std::fmt::Write;
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use stagger_media::Frame;
use stagger_media::container::movie::{Movie, web_codec};
use stagger_media::splice::Splicer;
use stagger_model::{GapReason, StreamId, WallTime};
use stagger_presentation_client::{Client, Event, MemoryReservation, Priority, ViewOptions};
use stagger_proto::v1;
use stagger_rpc::{call, now};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use super::hls_audio::{self, AudioConverter};
use super::ttl_cache::TtlCache;
use super::{VideoRequest, quality_of};
use crate::api::Timestamp;
use crate::error::Error;
use crate::params::Query;

/// A segment ends at the first key frame after this length.
const MIN_SEGMENT_NANOS: i64 = 950_000_000;
/// The first segment ends at this length even with no key frame.
const MAX_FIRST_SEGMENT_NANOS: i64 = 20_000_000_000;
/// A later segment ends when it exceeds the target duration by this much, even with no key frame.
const TARGET_SLACK_NANOS: i64 = 300_000_000;
/// The least that a playlist lists. RFC 8216 asks for three target durations.
const LISTED: Extent = Extent {
    segments: 6,
    targets: 3.0,
};
/// The least that is kept. RFC 8216 has a segment stay for as long again as the playlist that listed
/// it lasts.
const KEPT: Extent = Extent {
    segments: 13,
    targets: 9.0,
};
/// The codecs are taken from this much of the first frames, which is enough to have some audio.
const CODECS_SAMPLE_NANOS: i64 = 500_000_000;
/// How long a multivariant playlist waits to learn a variant's codecs.
const CODECS_TIMEOUT: Duration = Duration::from_secs(2);
/// Maximum total size of one playlist's segments.
const MAX_PLAYLIST_BYTES: usize = 128 << 20;
/// A segment ends once its frames take this much memory.
const MAX_SEGMENT_BYTES: usize = MAX_PLAYLIST_BYTES / 4;
/// How long a request waits for a playlist's first segment.
const FIRST_SEGMENT_TIMEOUT: Duration = Duration::from_secs(25);
/// Pause before a packager views its stream again.
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// Added to all timestamps, to keep positive those of frames that are decoded before the first is
/// shown.
const SHIFT_NANOS: i64 = 10_000_000_000;
const MAX_PLAYLISTS: usize = 1024;
/// How long a playlist and its packager last after the last request.
const PLAYLIST_TTL: Duration = Duration::from_secs(30);

/// An amount of a playlist's newest segments: a number of them, and a number of target durations.
#[derive(Clone, Copy)]
struct Extent {
    segments: usize,
    targets: f64,
}

/// The target duration in seconds. HLS does not let it change, or differ between the variants of a
/// stream, so the first segment of any of them sets it.
type TargetDuration = Arc<OnceLock<i64>>;

/// The playlists that are being watched.
pub struct LivePlaylists {
    /// By the id of their stream or layer.
    playlists: TtlCache<StreamId, watch::Receiver<Playlist>>,
    /// By the id of the stream that the player asked for.
    targets: TtlCache<StreamId, TargetDuration>,
}

impl LivePlaylists {
    pub fn new() -> Self {
        Self {
            playlists: TtlCache::new(MAX_PLAYLISTS, PLAYLIST_TTL),
            targets: TtlCache::new(MAX_PLAYLISTS, PLAYLIST_TTL),
        }
    }

    /// The codecs of a live `rendition` as a playlist names them; `None` if they are not known soon.
    pub async fn codecs(
        &self,
        request: &VideoRequest,
        rendition: &v1::StreamStatus,
    ) -> Option<String> {
        if rendition.state != "recording" {
            return None;
        }
        let mut receiver = self.subscribe_to(request, rendition).await.ok()?;
        let known = receiver.wait_for(|playlist| playlist.codecs.is_some());
        let codecs = timeout(CODECS_TIMEOUT, known)
            .await
            .ok()?
            .ok()?
            .codecs
            .clone();
        codecs.filter(|codecs| !codecs.is_empty())
    }

    /// The text of `live.m3u8`. Waits for a first segment if there is none yet.
    pub async fn playlist(&self, request: &VideoRequest) -> Result<String, Error> {
        let (mut receiver, name) = self.subscribe(request).await?;
        // A camera that has never answered is not out of service: it has no video to be found yet.
        let is_new = request.stream.durable_until.is_none();
        let no_video = || {
            let problem = &request.stream.problem;
            let text = format!("\"{name}\" sends no video now; see `stagger status`. {problem}");
            if is_new {
                Error::NotFound(text)
            } else {
                Error::Unavailable(text)
            }
        };
        if is_new && request.stream.state == "offline" {
            return Err(no_video());
        }
        let is_ready =
            |playlist: &Playlist| !playlist.segments.is_empty() || playlist.failure.is_some();
        let _ = timeout(FIRST_SEGMENT_TIMEOUT, receiver.wait_for(is_ready)).await;

        let playlist = receiver.borrow();
        if let Some(failure) = &playlist.failure {
            return Err(failure.clone());
        }
        let query = request.query.clone().with("quality", quality_of(name));
        playlist.render(&query).ok_or_else(no_video)
    }

    /// The MP4 header that the `at` parameter names.
    pub async fn init_segment(&self, request: &VideoRequest) -> Result<Bytes, Error> {
        let segment = self.find(request, |segment| segment.init.id).await?;
        Ok(segment.init.data)
    }

    /// The media segment that the `at` parameter names.
    pub async fn segment(&self, request: &VideoRequest) -> Result<Bytes, Error> {
        Ok(self.find(request, |segment| segment.number).await?.data)
    }

    /// The first segment for which `id` equals the `at` parameter.
    async fn find(
        &self,
        request: &VideoRequest,
        id: fn(&Segment) -> u64,
    ) -> Result<Segment, Error> {
        let (receiver, _) = self.subscribe(request).await?;
        let wanted = request.query.get("at").and_then(|text| text.parse().ok());
        let playlist = receiver.borrow();
        let found = playlist
            .segments
            .iter()
            .find(|segment| Some(id(segment)) == wanted);
        found.cloned().ok_or_else(|| {
            Error::NotFound("that segment is not live any more; open the playlist again".into())
        })
    }

    /// The playlist of the requested resolution, which is started if need be, and that resolution's
    /// name.
    async fn subscribe<'a>(
        &self,
        request: &'a VideoRequest,
    ) -> Result<(watch::Receiver<Playlist>, &'a str), Error> {
        let rendition = request.renditions()?[0];
        Ok((
            self.subscribe_to(request, rendition).await?,
            &rendition.name,
        ))
    }

    async fn subscribe_to(
        &self,
        request: &VideoRequest,
        rendition: &v1::StreamStatus,
    ) -> Result<watch::Receiver<Playlist>, Error> {
        // A share link always has a range, so this also keeps links from live video.
        if request.params.from.is_some() || request.params.to.is_some() {
            return Err(Error::Denied(
                "a live segment is of no range; open index.m3u8".into(),
            ));
        }
        let stream = StreamId(rendition.id);
        let has_ended = |playlist: watch::Receiver<Playlist>| playlist.borrow().has_ended;
        if rendition.is_live() && self.playlists.get(&stream).is_some_and(has_ended) {
            self.playlists.remove(&stream);
        }
        // Viewers share one playlist, and each must still be in the audit log.
        let viewed = v1::StreamRequest {
            name: rendition.name.clone(),
        };
        call!(request.auth.scheduler, note_live, viewed).await?;
        let target = self
            .targets
            .get_or_insert_with(StreamId(request.stream.id), TargetDuration::default);
        let start = || Packager::spawn(request.shared_client(), rendition.name.clone(), target);
        Ok(self.playlists.get_or_insert_with(stream, start))
    }
}

/// What a packager publishes to its viewers.
#[derive(Default)]
struct Playlist {
    segments: VecDeque<Segment>,
    target: TargetDuration,
    /// The codecs as a playlist names them; `None` before the first frames, and empty if one has no name.
    codecs: Option<String>,
    /// A comment line on the audio that is left out; empty if none is.
    comment: String,
    /// Whether the stream has stopped being recorded.
    has_ended: bool,
    /// Why viewing failed, until the next segment is made.
    failure: Option<Error>,
}

impl Playlist {
    fn bytes(&self) -> usize {
        self.segments.iter().map(|segment| segment.data.len()).sum()
    }

    fn target_seconds(&self) -> i64 {
        self.target.get().copied().unwrap_or(2)
    }

    /// The position of the first of the newest segments that together reach `extent`.
    fn start_of(&self, extent: Extent) -> usize {
        let mut start = self.segments.len();
        let mut seconds = 0.0;
        while start > 0
            && (self.segments.len() - start < extent.segments
                || seconds < extent.targets * self.target_seconds() as f64)
        {
            start -= 1;
            seconds += self.segments[start].seconds;
        }
        start
    }

    /// Adds a segment, and drops those that are no longer needed or do not fit.
    fn push(&mut self, segment: Segment) {
        let rounded = segment.seconds.round() as i64;
        let target = *self.target.get_or_init(|| rounded.clamp(2, 3600));
        // Another variant may have set a shorter target while this first segment was gathered. A
        // player cannot then begin before the next key frame.
        if self.segments.is_empty() && (rounded > target || !segment.has_key_frame) {
            return;
        }
        self.segments.push_back(segment);
        self.segments.drain(..self.start_of(KEPT));
        while self.bytes() > MAX_PLAYLIST_BYTES {
            self.segments.pop_front();
        }
    }

    /// The playlist's text, with `query` in each URL; `None` if it has no segment.
    fn render(&self, query: &Query) -> Option<String> {
        let listed = self.segments.range(self.start_of(LISTED)..);
        let first = listed.clone().next()?;
        let mut discontinuities = first.discontinuities;
        let mut text = String::from("#EXTM3U\n#EXT-X-VERSION:6\n");
        let _ = writeln!(text, "#EXT-X-TARGETDURATION:{}", self.target_seconds());
        let _ = writeln!(text, "#EXT-X-MEDIA-SEQUENCE:{}", first.number);
        let _ = writeln!(text, "#EXT-X-DISCONTINUITY-SEQUENCE:{discontinuities}");
        text += &self.comment;
        let mut previous_init = None;
        for segment in listed {
            for _ in discontinuities..segment.discontinuities {
                text += "#EXT-X-DISCONTINUITY\n";
            }
            discontinuities = segment.discontinuities;
            let init = segment.init.id;
            if previous_init.replace(init) != Some(init) {
                let _ = writeln!(text, "#EXT-X-MAP:URI=\"live.mp4?{query}&at={init}\"");
            }
            let _ = writeln!(text, "#EXT-X-PROGRAM-DATE-TIME:{}", Timestamp(segment.time));
            let _ = writeln!(text, "#EXTINF:{:.3},", segment.seconds);
            let _ = writeln!(text, "live.m4s?{query}&at={}", segment.number);
        }
        if self.has_ended {
            text += "#EXT-X-ENDLIST\n";
        }
        Some(text)
    }
}

#[derive(Clone)]
struct Segment {
    /// The media sequence number.
    number: u64,
    /// Number of discontinuities before this segment, since the packager started.
    discontinuities: u64,
    init: InitSegment,
    /// Wall time of the segment's first frame.
    time: WallTime,
    seconds: f64,
    /// Whether a player can begin in this segment.
    has_key_frame: bool,
    data: Bytes,
}

/// The MP4 header that a segment needs.
#[derive(Clone, Default)]
struct InitSegment {
    /// The number of the first segment that had this header.
    id: u64,
    data: Bytes,
}

/// The value of `CODECS` for `movie`; empty if one of its tracks has no name there.
fn codecs_of(movie: &Movie) -> String {
    let names: Option<Vec<_>> = movie
        .examples()
        .map(|frame| web_codec(&frame.track))
        .collect();
    names.unwrap_or_default().join(",")
}

/// Cuts a live viewing into segments.
struct Packager {
    playlist: watch::Sender<Playlist>,
    /// Keeps timestamps rising across gaps.
    splicer: Splicer,
    converter: AudioConverter,
    /// The tracks of the current header.
    movie: Movie,
    /// The segment that is being gathered, so far without its length and its data.
    next: Segment,
    /// The frames gathered for `next`.
    frames: Vec<Frame>,
    /// Memory that `frames` take.
    frame_bytes: usize,
    /// Covers `frames` and the playlist's segments.
    memory: MemoryReservation,
}

impl Packager {
    /// Starts packaging the stream or layer `name`, until every receiver of its playlist is
    /// dropped.
    fn spawn(client: Client, name: String, target: TargetDuration) -> watch::Receiver<Playlist> {
        let (playlist, receiver) = watch::channel(Playlist {
            target,
            ..Playlist::default()
        });
        let next = Segment {
            // Numbers come from the clock, so that they keep rising if the packager is restarted.
            number: (now().0 / MIN_SEGMENT_NANOS) as u64,
            discontinuities: 0,
            init: InitSegment::default(),
            time: now(),
            seconds: 0.0,
            has_key_frame: false,
            data: Bytes::new(),
        };
        let packager = Self {
            playlist: playlist.clone(),
            splicer: Splicer::default(),
            converter: AudioConverter::default(),
            movie: Movie::default(),
            next,
            frames: Vec::new(),
            frame_bytes: 0,
            memory: client.budget().empty(),
        };
        tokio::spawn(async move {
            tokio::select! {
                () = packager.run(client, name) => {}
                () = playlist.closed() => {}
            }
        });
        receiver
    }

    async fn run(mut self, client: Client, name: String) {
        loop {
            let was_live = self.view(&client, &name).await;
            self.interrupt().await;
            match was_live {
                // The recording may have moved to another gateway.
                Ok(true) => {}
                Ok(false) => {
                    self.playlist
                        .send_modify(|playlist| playlist.has_ended = true);
                    // The reservation must last for as long as the playlist does.
                    return std::future::pending().await;
                }
                Err(error) => self
                    .playlist
                    .send_modify(|playlist| playlist.failure = Some(error)),
            }
            sleep(RETRY_DELAY).await;
        }
    }

    /// Packages one viewing to its end, and returns whether the stream was being recorded.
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

    /// Resizes the reservation to what is held. If memory is short, the oldest segments are
    /// dropped. If that is not enough, the gathered frames are dropped too, and the call fails.
    fn reserve(&mut self) -> Result<(), Error> {
        loop {
            let bytes = self.playlist.borrow().bytes() + self.frame_bytes;
            let Err(refusal) = self.memory.resize(Priority::Viewer, bytes as u64) else {
                return Ok(());
            };
            let has_dropped = self
                .playlist
                .send_if_modified(|playlist| playlist.segments.pop_front().is_some());
            if !has_dropped {
                self.frames.clear();
                self.frame_bytes = 0;
                self.memory.shrink_to(0);
                self.next.discontinuities += 1;
                return Err(refusal.into());
            }
        }
    }

    /// Publishes the frames that have been gathered, and marks a discontinuity after them.
    async fn interrupt(&mut self) {
        if let Some(last) = self.frames.last().map(Frame::dts_nanos) {
            let length = last.saturating_sub(self.frames[0].dts_nanos());
            let frame_length = length / self.frames.len() as i64;
            self.finish_segment(last.saturating_add(frame_length)).await;
            self.next.discontinuities += 1;
        }
        self.splicer.cut();
    }

    /// Adds a frame that was recorded at `time`, first finishing the segment if that is due.
    async fn add(&mut self, frame: Frame, time: WallTime) {
        let frame = self.splicer.splice(frame);
        if self.starts_segment(&frame) {
            self.finish_segment(frame.dts_nanos()).await;
        }
        if self.frames.is_empty() {
            self.next.time = time;
        }
        self.frame_bytes += frame.data.len() + size_of::<Frame>();
        let length = frame
            .dts_nanos()
            .saturating_sub(self.frames.first().unwrap_or(&frame).dts_nanos());
        self.frames.push(frame);
        if length >= CODECS_SAMPLE_NANOS && self.playlist.borrow().codecs.is_none() {
            let codecs = codecs_of(&hls_audio::output_movie(&self.frames));
            self.playlist
                .send_modify(|playlist| playlist.codecs = Some(codecs));
        }
    }

    /// Whether the gathered frames must become a segment before `frame` is added.
    fn starts_segment(&self, frame: &Frame) -> bool {
        let Some(first) = self.frames.first() else {
            return false;
        };
        let has_video = first.is_video() || self.movie.examples().any(Frame::is_video);
        let is_key = frame.key && (frame.is_video() || !has_video);
        let has_new_track = is_key && frame.is_video() && first.track != frame.track;
        let limit = match self.playlist.borrow().target.get() {
            _ if is_key => MIN_SEGMENT_NANOS,
            Some(seconds) => seconds * 1_000_000_000 + TARGET_SLACK_NANOS,
            None => MAX_FIRST_SEGMENT_NANOS,
        };
        let length = frame.dts_nanos().saturating_sub(first.dts_nanos());
        has_new_track || length >= limit || self.frame_bytes > MAX_SEGMENT_BYTES
    }

    /// Muxes the gathered frames as a segment that ends at `end_nanos`, and publishes it.
    async fn finish_segment(&mut self, end_nanos: i64) {
        let frames = std::mem::take(&mut self.frames);
        self.frame_bytes = 0;
        let seconds = end_nanos
            .saturating_sub(frames[0].dts_nanos())
            .max(1_000_000) as f64
            / 1e9;
        let comment = hls_audio::playlist_comment(&frames);
        let frames = self.converter.convert(frames, SHIFT_NANOS).await;
        if frames
            .iter()
            .any(|frame| !self.movie.describes(&frame.track))
        {
            if !self.next.init.data.is_empty() {
                self.next.discontinuities += 1;
            }
            self.movie = hls_audio::output_movie(&frames);
            self.next.init = InitSegment {
                id: self.next.number,
                data: self.movie.header(None).unwrap_or_default().into(),
            };
        }
        let data = self
            .movie
            .fragment(self.next.number as u32, &frames, SHIFT_NANOS)
            .into();
        let has_video = self.movie.examples().any(Frame::is_video);
        let segment = Segment {
            has_key_frame: frames
                .iter()
                .any(|frame| frame.key && frame.is_video() == has_video),
            seconds,
            data,
            ..self.next.clone()
        };
        self.next.number += 1;
        self.playlist.send_modify(|playlist| {
            playlist.codecs = Some(codecs_of(&self.movie));
            playlist.failure = None;
            playlist.comment = comment;
            playlist.push(segment);
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn push(playlist: &mut Playlist, lengths: &[f64]) {
        for &seconds in lengths {
            playlist.push(Segment {
                number: playlist.segments.back().map_or(0, |last| last.number + 1),
                discontinuities: 0,
                init: InitSegment::default(),
                time: WallTime(0),
                seconds,
                has_key_frame: true,
                data: Bytes::new(),
            });
        }
    }

    #[test]
    fn three_target_durations_are_listed_when_key_frames_become_more_frequent() {
        let mut playlist = Playlist::default();
        push(&mut playlist, &[10.0]);
        push(&mut playlist, &[1.0; 200]);
        let text = playlist.render(&Query::parse(None)).unwrap();
        assert!(text.contains("TARGETDURATION:10\n"));
        assert_eq!(text.matches("#EXTINF").count(), 30);
        assert_eq!(playlist.segments.len(), 90);
    }

    #[test]
    fn variants_have_one_target_duration_and_no_segment_beyond_it() {
        let mut main = Playlist::default();
        let mut sub = Playlist {
            target: main.target.clone(),
            ..Playlist::default()
        };
        push(&mut main, &[2.0]);
        push(&mut sub, &[4.0, 2.3]);
        assert_eq!((sub.target_seconds(), sub.segments.len()), (2, 1));
    }
}
