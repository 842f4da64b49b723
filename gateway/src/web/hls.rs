//! HLS (RFC 8216) of stored footage, in fragmented MP4.
//!
//! A playlist begins a *session*, which holds its viewer's reservation from segment to segment. Any
//! gateway can answer for any segment all the same, and then admits the viewer anew.

use std::collections::HashMap;
use std::fmt::Write;
use std::ops::Range;
use std::sync::Arc;

use axum::body::Body;
use axum::extract::State;
use axum::response::{IntoResponse, Response};
use futures::StreamExt;
use http::header;
use stagger_media::Frame;
use stagger_media::container::movie::{self, Movie};
use stagger_presentation_client::{Download, Error, Position, Priority, Quality, Reservation};
use stagger_proto::v1;
use stagger_rpc::random_id;
use tokio::sync::{Mutex, OwnedMutexGuard};
use tonic::Status;

use super::film::Film;
use super::hls_sound::{self, Converter, playable};
use super::recent::Recent;
use super::{Player, Reply, Site, memory};
use crate::asked::{Query, exact};
use crate::json;

/// A little under 4 s, or key frames that come exactly so often would be missed by their jitter.
const SEGMENT_NANOS: i64 = 3_800_000_000;

/// What a session keeps for each segment, with its mark.
const SEGMENT_BYTES: u64 = 160;
/// Parts in memory at once for one request: one that is being made, and two in its connection.
const PARTS_IN_HAND: u64 = 3;

/// By stream, range, viewer and the number in the playlist's URLs.
pub type Sessions = Recent<
    (
        u64,
        Range<stagger_model::WallTime>,
        stagger_model::TokenId,
        String,
    ),
    Arc<Session>,
    4096,
    30,
>;

pub struct Session {
    film: Arc<Film>,
    segments: Vec<Segment>,
    /// Where each is among them, by its mark.
    marks: HashMap<String, usize>,
    reader: Arc<Mutex<Reader>>,
    _memory: Reservation,
}

/// What goes on from one segment to the next.
struct Reader {
    download: Download,
    converter: Converter,
}

impl Reader {
    fn new(download: Download) -> Arc<Mutex<Self>> {
        Arc::new(Mutex::new(Self {
            download,
            converter: Converter::default(),
        }))
    }

    /// One part as a fragment. Unless its sound `is_changed`, it has the size that the index gives it.
    async fn fragment(
        &mut self,
        film: &Film,
        at: usize,
        movie: &Movie,
        is_changed: bool,
    ) -> Result<Vec<u8>, Error> {
        let frames = film.frames(at..at + 1, &mut self.download).await?;
        let frames = self.converter.convert(frames, film.parts[at].shift).await;
        let mut fragment = movie.fragment(at as u32 + 1, &frames, film.parts[at].shift);
        if !is_changed {
            movie::pad(&mut fragment, film.parts[at].bytes)?;
        }
        Ok(fragment)
    }
}

struct Segment {
    parts: Range<usize>,
    seconds: f64,
    /// Of its pictures and its sound.
    formats: [u32; 2],
}

pub fn as_playlist(text: String) -> Response {
    (
        [(header::CONTENT_TYPE, "application/vnd.apple.mpegurl")],
        text,
    )
        .into_response()
}

pub fn as_media(body: impl Into<Body>) -> Response {
    ([(header::CONTENT_TYPE, "video/mp4")], body.into()).into_response()
}

impl Session {
    fn new(film: Arc<Film>, player: &Player) -> Result<Self, Error> {
        let is_apart = |first: usize, next: usize| {
            film.parts[next].is_key && film.formats(first)[0] != film.formats(next)[0]
        };
        let mut sound = 0;
        let segment = |(parts, span): (Range<usize>, Range<i64>)| {
            // A block may happen to have no sound.
            sound = parts
                .clone()
                .map(|part| film.formats(part)[1])
                .find(|&format| format != 0)
                .unwrap_or(sound);
            Segment {
                formats: [film.formats(parts.start)[0], sound],
                parts,
                seconds: span.end.saturating_sub(span.start).max(1) as f64 / 1e9,
            }
        };
        let segments: Vec<_> = film
            .groups(SEGMENT_NANOS, is_apart)
            .into_iter()
            .map(segment)
            .collect();
        let budget = player.pass.client.budget();
        let memory = budget.reserve(Priority::Viewer, segments.len() as u64 * SEGMENT_BYTES)?;
        let reader = Reader::new(film.download(&player.pass.client, film.parts.len() - 1, false));
        let mut session = Self {
            film,
            segments,
            marks: HashMap::new(),
            reader,
            _memory: memory,
        };
        session.marks = session
            .segments
            .iter()
            .map(|segment| session.mark(segment))
            .zip(0..)
            .collect();
        Ok(session)
    }

    fn examples(&self, segment: &Segment) -> impl Iterator<Item = &Frame> {
        segment
            .formats
            .into_iter()
            .flat_map(|format| self.film.examples(format))
    }

    fn movie(&self, segment: &Segment) -> Movie {
        playable(self.examples(segment))
    }

    /// What names a segment, even once footage before it has been deleted.
    fn mark(&self, segment: &Segment) -> String {
        let entry = &self.film.outline.entries[self.film.parts[segment.parts.start].entry];
        format!("{}-{}", entry.take, entry.number)
    }

    fn playlist(&self, query: &Query) -> String {
        let longest = self
            .segments
            .iter()
            .map(|segment| segment.seconds.round())
            .fold(1.0, f64::max);
        let mut text = format!(
            "#EXTM3U\n#EXT-X-VERSION:6\n#EXT-X-TARGETDURATION:{longest}\n#EXT-X-PLAYLIST-TYPE:VOD\n"
        );
        let mut last = None;
        for segment in &self.segments {
            let (first, mark) = (segment.parts.start, self.mark(segment));
            let is_new = last != Some(segment.formats);
            if last.replace(segment.formats).is_some()
                && (is_new || self.film.parts[first].follows_gap)
            {
                text += "#EXT-X-DISCONTINUITY\n";
            }
            if is_new {
                text += &hls_sound::remark(self.examples(segment));
                _ = writeln!(text, "#EXT-X-MAP:URI=\"init.mp4?{query}&at={mark}\"");
            }
            let time = json::time(self.film.time_of(first));
            _ = writeln!(
                text,
                "#EXT-X-PROGRAM-DATE-TIME:{time}\n#EXTINF:{:.3},\nsegment.m4s?{query}&at={mark}",
                segment.seconds
            );
        }
        text + "#EXT-X-ENDLIST\n"
    }

    /// The session of a request for a header or a segment, and which segment that is.
    async fn of(site: &Site, player: &Player) -> Result<(Arc<Self>, usize), Error> {
        player.query.allow(&["session", "at"])?;
        let number = player
            .query
            .get("session")
            .unwrap_or_default()
            .chars()
            .take(20)
            .collect::<String>();
        let find = async |film: Arc<Film>| {
            let key = (
                film.outline.stream.0,
                film.range.clone(),
                player.pass.holder,
                number.clone(),
            );
            if let Some(session) = site.sessions.get(&key) {
                return Ok(session);
            }
            let session = Self::new(film, player)?;
            Ok(site.sessions.get_or(key, || session.into()))
        };
        // A session outlasts its film's place in the cache, and laying that out again reads the whole index.
        let running = match (
            player.asked.quality.among(&player.stream)?.first(),
            player.asked.from,
            player.asked.to,
        ) {
            (Some(rung), Some(Position::At(from)), Some(Position::At(to))) => {
                site.sessions
                    .get(&(rung.id, from..to, player.pass.holder, number.clone()))
            }
            _ => None,
        };
        let session = match running {
            Some(session) => session,
            None => Film::first(&site.films, player, find).await?,
        };
        let at = player
            .query
            .get("at")
            .and_then(|mark| session.marks.get(mark).copied());
        Ok((
            session,
            at.ok_or_else(|| {
                Status::not_found(
                    "that segment's footage has been deleted; open the playlist again",
                )
            })?,
        ))
    }
}

/// The `quality` that asks for exactly the stream or layer with this name.
pub fn quality_of(name: &str) -> &str {
    name.split_once('/').map_or("main", |(_, label)| label)
}

/// Lets the player choose, and change its mind.
fn choices(path: &str, query: &Query, rungs: &[&v1::StreamStatus]) -> String {
    let choice = |rung: &&v1::StreamStatus| {
        let (mean, query) = (
            rung.bytes_per_second * 8,
            query.clone().with("quality", quality_of(&rung.name)),
        );
        format!(
            "#EXT-X-STREAM-INF:BANDWIDTH={},AVERAGE-BANDWIDTH={mean}\n{path}?{query}\n",
            mean + mean / 4
        )
    };
    format!(
        "#EXTM3U\n#EXT-X-VERSION:6\n{}",
        rungs.iter().map(choice).collect::<String>()
    )
}

pub async fn playlist(State(site): State<Arc<Site>>, player: Player) -> Reply {
    player.query.allow(&[])?;
    let mut rungs = player.asked.quality.among(&player.stream)?;
    let is_auto = player.asked.quality == Quality::Auto;
    // The live list has an address of its own, as this one plays the whole stream once that has ended.
    if player.asked.from.is_none() && player.asked.to.is_none() && player.stream.is_live() {
        rungs.sort_by_key(|rung| rung.state != "recording");
        return Ok(as_playlist(choices(
            "live.m3u8",
            &player.query,
            &rungs[..if is_auto { rungs.len() } else { 1 }],
        )));
    } else if is_auto && rungs.len() > 1 {
        return Ok(as_playlist(choices("index.m3u8", &player.query, &rungs)));
    }
    let open = async |film: Arc<Film>| {
        let session = Session::new(film, &player)?;
        session
            .reader
            .lock()
            .await
            .download
            .block(session.film.parts[0].entry)
            .await?;
        Ok(session)
    };
    let session = Film::first(&site.films, &player, open).await?;
    let (film, number) = (session.film.clone(), format!("{:x}", random_id()));
    let query = player
        .query
        .with("from", exact(film.range.start))
        .with("to", exact(film.range.end));
    let query = query
        .with("quality", quality_of(&film.name))
        .with("session", &number);
    let session = site.sessions.get_or(
        (
            film.outline.stream.0,
            film.range.clone(),
            player.pass.holder,
            number,
        ),
        || session.into(),
    );
    Ok(as_playlist(session.playlist(&query)))
}

pub async fn header(State(site): State<Arc<Site>>, player: Player) -> Reply {
    let (session, at) = Session::of(&site, &player).await?;
    Ok(as_media(session.movie(&session.segments[at]).header(None)?))
}

pub async fn segment(State(site): State<Arc<Site>>, player: Player) -> Reply {
    let (session, at) = Session::of(&site, &player).await?;
    let (film, segment) = (session.film.clone(), &session.segments[at]);
    let (movie, parts) = (session.movie(segment), segment.parts.clone());
    let largest = film.parts[parts.clone()]
        .iter()
        .map(|part| u64::from(part.bytes))
        .max();
    let memory = site
        .gateway
        .budget
        .reserve(Priority::Viewer, largest.unwrap_or(0) * PARTS_IN_HAND)?;
    // A player that has stopped reading one segment must not hold up its next.
    let mut reader = match session.reader.clone().try_lock_owned() {
        Ok(reader) => reader,
        Err(_) => {
            Reader::new(film.download(&player.pass.client, parts.end - 1, false))
                .lock_owned()
                .await
        }
    };
    reader.download.block(film.parts[parts.start].entry).await?;
    let is_changed = hls_sound::is_changed(session.examples(segment));
    let length = (!is_changed).then(|| {
        [(
            header::CONTENT_LENGTH,
            film.bytes_of(parts.clone()).to_string(),
        )]
    });
    type Sending = (Arc<Film>, Movie, OwnedMutexGuard<Reader>, Range<usize>);
    let next = move |(film, movie, mut reader, mut parts): Sending| async move {
        let at = parts.next()?;
        let fragment = reader.fragment(&film, at, &movie, is_changed).await;
        if at + 1 == film.parts.len() {
            reader.download.rest().await;
        }
        Some((fragment, (film, movie, reader, parts)))
    };
    let body =
        Body::from_stream(futures::stream::unfold((film, movie, reader, parts), next).boxed());
    Ok((length, as_media(memory::holding(body, memory))).into_response())
}
