//! HLS (RFC 8216) of stored footage, in fragmented MP4.
//!
//! A playlist begins a *session*, which holds its viewer's reservation from segment to segment. The
//! HTTP server owns the sessions, and drops one that has not been used for a while. Nothing depends
//! on a session's survival: any gateway can answer for any segment, and then admits the viewer
//! anew.

use std::collections::HashMap;
use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use futures::stream::BoxStream;
use stagger_media::Frame;
use stagger_media::container::movie::{self, Movie};
use stagger_model::{StreamId, TokenId, WallTime};
use stagger_presentation_client::{Client, Download, MemoryReservation, Priority, Quality};
use stagger_proto::v1;
use stagger_rpc::random_id;
use tokio::sync::{Mutex, OwnedMutexGuard};

use super::hls_audio::{self, AudioConverter};
use super::live_hls::LivePlaylists;
use super::mp4_layout::{Formats, Group, Mp4Layout, Mp4Layouts};
use super::ttl_cache::TtlCache;
use super::{VideoRequest, quality_of};
use crate::api::Timestamp;
use crate::error::Error;
use crate::params::Query;

/// Minimum length of a segment. It is a little under 4 s, or key frames that come exactly that
/// often would be missed through their jitter.
const MIN_SEGMENT_NANOS: i64 = 3_800_000_000;
/// Memory that a session takes for each of its segments, with the segment's id.
const BYTES_PER_SEGMENT: u64 = 160;
/// Parts in memory at once for one request: one that is being made, and two in its connection.
const PARTS_IN_MEMORY: u64 = 3;
const MAX_SESSIONS: usize = 4096;
/// How long a session lasts after its last request.
const SESSION_TTL: Duration = Duration::from_secs(30);
/// Characters of the `session` parameter that are used. A caller can send any text there.
const MAX_SESSION_ID_CHARS: usize = 20;

/// The running sessions.
pub struct HlsSessions(TtlCache<SessionKey, Arc<Session>>);

#[derive(Clone, PartialEq, Eq, Hash)]
struct SessionKey {
    stream: StreamId,
    range: Range<WallTime>,
    viewer: TokenId,
    /// The `session` parameter in the playlist's URLs.
    id: String,
}

impl SessionKey {
    fn new(layout: &Mp4Layout, request: &VideoRequest, id: &str) -> Self {
        Self {
            stream: layout.index.stream,
            range: layout.range.clone(),
            viewer: request.auth.holder,
            id: id.into(),
        }
    }
}

/// A media segment that is ready to be sent.
pub struct SegmentBody {
    /// The segment's size in bytes; `None` if its audio is converted, which changes that.
    pub size: Option<u64>,
    pub fragments: BoxStream<'static, Result<Vec<u8>, Error>>,
    /// Covers the fragments that are in memory, and must be kept until they have been sent.
    pub memory: MemoryReservation,
}

impl HlsSessions {
    pub fn new() -> Self {
        Self(TtlCache::new(MAX_SESSIONS, SESSION_TTL))
    }

    /// The text of `index.m3u8`. It is a multivariant playlist if the request is for live video or
    /// leaves the resolution to the player. Otherwise it lists segments, and begins a session.
    pub async fn playlist(
        &self,
        layouts: &Mp4Layouts,
        live: &LivePlaylists,
        request: &VideoRequest,
    ) -> Result<String, Error> {
        let mut renditions = request.renditions()?;
        let params = &request.params;
        let is_auto = params.quality == Quality::Auto;
        // The live playlist has its own URL, because this one plays the whole stream once that has
        // ended.
        if params.from.is_none() && params.to.is_none() && request.stream.is_live() {
            renditions.sort_by_key(|rendition| rendition.state != "recording");
            if !is_auto {
                renditions.truncate(1);
            }
            let codecs = renditions
                .iter()
                .map(|rendition| live.codecs(request, rendition));
            let codecs = futures::future::join_all(codecs).await;
            return Ok(multivariant_playlist(
                "live.m3u8",
                &request.query,
                &renditions,
                &codecs,
            ));
        }
        if is_auto && renditions.len() > 1 {
            return Ok(multivariant_playlist(
                "index.m3u8",
                &request.query,
                &renditions,
                &[],
            ));
        }

        let open = async |layout: Arc<Mp4Layout>| {
            let session = Session::new(layout, &request.client)?;
            // Reading the first block gets the viewer admitted, so that a refusal is reported now.
            let first = session.layout.parts[0].entry;
            session.reader.lock().await.download.block(first).await?;
            Ok(session)
        };
        let session = layouts.open_first(request, open).await?;
        let layout = &session.layout;
        let id = format!("{:x}", random_id());
        let query = request
            .query
            .clone()
            .with_range(&layout.range)
            .with("quality", quality_of(&layout.name))
            .with("session", &id);
        let key = SessionKey::new(layout, request, &id);
        let session = self.0.get_or_insert_with(key, || session.into());
        Ok(session.playlist(&query))
    }

    /// The MP4 header that the requested segment needs.
    pub async fn init_segment(
        &self,
        layouts: &Mp4Layouts,
        request: &VideoRequest,
    ) -> Result<Vec<u8>, Error> {
        let session = self.session(layouts, request).await?;
        let segment = session.requested_segment(request)?;
        Ok(session.movie(segment).header(None)?)
    }

    /// Reads the first block of the requested segment, and returns a stream that makes the rest.
    pub async fn segment(
        &self,
        layouts: &Mp4Layouts,
        request: &VideoRequest,
    ) -> Result<SegmentBody, Error> {
        let session = self.session(layouts, request).await?;
        let segment = session.requested_segment(request)?;
        let layout = session.layout.clone();
        let parts = segment.parts.clone();
        let largest = layout.parts[parts.clone()]
            .iter()
            .map(|part| u64::from(part.bytes))
            .max();
        let memory = request
            .client
            .budget()
            .reserve(Priority::Viewer, largest.unwrap_or(0) * PARTS_IN_MEMORY)?;
        // A player that has stopped reading one segment must not hold up its next.
        let mut reader = match session.reader.clone().try_lock_owned() {
            Ok(reader) => reader,
            Err(_) => {
                Reader::new(layout.download(&request.client, parts.end - 1, false))
                    .lock_owned()
                    .await
            }
        };
        reader
            .download
            .block(layout.parts[parts.start].entry)
            .await?;

        let is_converted = hls_audio::needs_conversion(session.examples(segment));
        let size = (!is_converted).then(|| layout.bytes_of(parts.clone()));
        let muxer = SegmentMuxer {
            layout,
            movie: session.movie(segment),
            reader,
            parts,
            is_converted,
        };
        let fragments = futures::stream::unfold(muxer, |mut muxer| async move {
            Some((muxer.next_fragment().await?, muxer))
        });
        Ok(SegmentBody {
            size,
            fragments: fragments.boxed(),
            memory,
        })
    }

    /// The session that a segment's URL names. It is made anew if this gateway does not have it.
    async fn session(
        &self,
        layouts: &Mp4Layouts,
        request: &VideoRequest,
    ) -> Result<Arc<Session>, Error> {
        let id = request.query.get("session").unwrap_or_default();
        let id: String = id.chars().take(MAX_SESSION_ID_CHARS).collect();
        // A session outlasts its layout's place in the cache, and making that again reads the whole
        // index.
        if let Some(rendition) = request.renditions()?.first()
            && let Some(range) = request.params.wall_range()
        {
            let key = SessionKey {
                stream: StreamId(rendition.id),
                range,
                viewer: request.auth.holder,
                id: id.clone(),
            };
            if let Some(session) = self.0.get(&key) {
                return Ok(session);
            }
        }
        let open = async |layout: Arc<Mp4Layout>| {
            let key = SessionKey::new(&layout, request, &id);
            if let Some(session) = self.0.get(&key) {
                return Ok(session);
            }
            let session = Session::new(layout, &request.client)?;
            Ok(self.0.get_or_insert_with(key, || session.into()))
        };
        layouts.open_first(request, open).await
    }
}

/// One viewer's playback of one range.
struct Session {
    layout: Arc<Mp4Layout>,
    segments: Vec<Segment>,
    /// Each segment's position in `segments`, by its id.
    positions: HashMap<String, usize>,
    reader: Arc<Mutex<Reader>>,
    _memory: MemoryReservation,
}

struct Segment {
    parts: Range<usize>,
    seconds: f64,
    formats: Formats,
}

/// The state that carries over from one segment to the next: the reservation, and the audio
/// decoder.
struct Reader {
    download: Download,
    converter: AudioConverter,
}

impl Reader {
    fn new(download: Download) -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(Self {
            download,
            converter: AudioConverter::default(),
        }))
    }
}

/// Makes one segment, with a fragment for each of its parts.
struct SegmentMuxer {
    layout: Arc<Mp4Layout>,
    movie: Movie,
    reader: OwnedMutexGuard<Reader>,
    /// The parts that are still to be made.
    parts: Range<usize>,
    /// Whether the audio is converted. If not, each fragment is padded to its size in the index.
    is_converted: bool,
}

impl SegmentMuxer {
    async fn next_fragment(&mut self) -> Option<Result<Vec<u8>, Error>> {
        let part = self.parts.next()?;
        let fragment = self.mux(part).await;
        if part + 1 == self.layout.parts.len() {
            self.reader.download.release().await;
        }
        Some(fragment)
    }

    async fn mux(&mut self, part: usize) -> Result<Vec<u8>, Error> {
        let shift = self.layout.parts[part].shift;
        let frames = self
            .layout
            .frames(part..part + 1, &mut self.reader.download)
            .await?;
        let frames = self.reader.converter.convert(frames, shift).await;
        let mut fragment = self.movie.fragment(part as u32 + 1, &frames, shift);
        if !self.is_converted {
            movie::pad(&mut fragment, self.layout.parts[part].bytes)?;
        }
        Ok(fragment)
    }
}

/// Divides `layout` into segments. A change of video format always begins a new one.
fn segments_of(layout: &Mp4Layout) -> Vec<Segment> {
    let must_split = |first: usize, next: usize| {
        layout.parts[next].is_key && layout.formats(first).video != layout.formats(next).video
    };
    let mut segments = Vec::new();
    let mut audio = 0;
    for Group { parts, span } in layout.groups(MIN_SEGMENT_NANOS, must_split) {
        // A segment that happens to have no audio keeps the format of the one before.
        audio = parts
            .clone()
            .map(|part| layout.formats(part).audio)
            .find(|&format| format != 0)
            .unwrap_or(audio);
        let video = layout.formats(parts.start).video;
        let seconds = span.end.saturating_sub(span.start).max(1) as f64 / 1e9;
        segments.push(Segment {
            parts,
            seconds,
            formats: Formats { video, audio },
        });
    }
    segments.shrink_to_fit();
    segments
}

/// The `at` parameter that names a segment. It is the segment's first block, so that it stays the
/// same when earlier footage is deleted.
fn segment_id(layout: &Mp4Layout, segment: &Segment) -> String {
    let entry = layout.entry(segment.parts.start);
    format!("{}-{}", entry.take, entry.number)
}

impl Session {
    fn new(layout: Arc<Mp4Layout>, client: &Client) -> Result<Self, Error> {
        let segments = segments_of(&layout);
        let memory = client
            .budget()
            .reserve(Priority::Viewer, segments.len() as u64 * BYTES_PER_SEGMENT)?;
        let reader = Reader::new(layout.download(client, layout.parts.len() - 1, false));
        let ids = segments.iter().map(|segment| segment_id(&layout, segment));
        let positions = ids.zip(0..).collect();
        Ok(Self {
            layout,
            segments,
            positions,
            reader,
            _memory: memory,
        })
    }

    /// The segment that the `at` parameter of `request` names.
    fn requested_segment(&self, request: &VideoRequest) -> Result<&Segment, Error> {
        match request
            .query
            .get("at")
            .and_then(|id| self.positions.get(id))
        {
            Some(&position) => Ok(&self.segments[position]),
            None => Err(Error::NotFound(
                "that segment's footage has been deleted; open the playlist again".into(),
            )),
        }
    }

    /// A frame of each of the tracks that `segment` has as it is stored.
    fn examples(&self, segment: &Segment) -> impl Iterator<Item = &Frame> {
        segment
            .formats
            .both()
            .into_iter()
            .flat_map(|format| self.layout.examples(format))
    }

    /// The MP4 tracks that a player gets for `segment`.
    fn movie(&self, segment: &Segment) -> Movie {
        hls_audio::output_movie(self.examples(segment))
    }

    /// The media playlist. Each of its URLs has `query`.
    fn playlist(&self, query: &Query) -> String {
        let longest = self
            .segments
            .iter()
            .map(|segment| segment.seconds.round())
            .fold(1.0, f64::max);
        let mut text = format!(
            "#EXTM3U\n#EXT-X-VERSION:6\n#EXT-X-TARGETDURATION:{longest}\n#EXT-X-PLAYLIST-TYPE:VOD\n"
        );
        let mut previous_formats = None;
        for segment in &self.segments {
            let first_part = segment.parts.start;
            let id = segment_id(&self.layout, segment);
            let has_new_formats = previous_formats != Some(segment.formats);
            let follows_gap = self.layout.parts[first_part].follows_gap;
            if previous_formats.is_some() && (has_new_formats || follows_gap) {
                text += "#EXT-X-DISCONTINUITY\n";
            }
            previous_formats = Some(segment.formats);
            if has_new_formats {
                text += &hls_audio::playlist_comment(self.examples(segment));
                let _ = writeln!(text, "#EXT-X-MAP:URI=\"init.mp4?{query}&at={id}\"");
            }
            let time = Timestamp(self.layout.time_of(first_part));
            let _ = writeln!(text, "#EXT-X-PROGRAM-DATE-TIME:{time}");
            let _ = writeln!(text, "#EXTINF:{:.3},", segment.seconds);
            let _ = writeln!(text, "segment.m4s?{query}&at={id}");
        }
        text + "#EXT-X-ENDLIST\n"
    }
}

/// A playlist that offers each of `renditions` at `path`, for the player to choose among.
/// `codecs` has those of each that are known.
fn multivariant_playlist(
    path: &str,
    query: &Query,
    renditions: &[&v1::StreamStatus],
    codecs: &[Option<String>],
) -> String {
    let mut text = String::from("#EXTM3U\n#EXT-X-VERSION:6\n");
    for (at, rendition) in renditions.iter().enumerate() {
        let codecs = codecs
            .get(at)
            .and_then(Option::as_ref)
            .map_or(String::new(), |codecs| format!(",CODECS=\"{codecs}\""));
        let mean = rendition.bytes_per_second * 8;
        let peak = mean + mean / 4;
        let query = query.clone().with("quality", quality_of(&rendition.name));
        let _ = writeln!(
            text,
            "#EXT-X-STREAM-INF:BANDWIDTH={peak},AVERAGE-BANDWIDTH={mean}{codecs}"
        );
        let _ = writeln!(text, "{path}?{query}");
    }
    text
}
