//! `video.mp4`: a range as one file, of which any bytes can be asked for.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::State;
use axum::response::IntoResponse;
use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue, Method, StatusCode, header};
use stagger_media::container::movie::{self, Movie};
use stagger_media::container::{Caption, Labels};
use stagger_model::file_stem;
use stagger_presentation_client::{Captioner, Download, Error, ErrorKind, Position, Priority};
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use super::film::Film;
use super::{Player, Reply, Site, header_of, memory};
use crate::asked::{encode, exact};

/// A player that has read nothing for so long is paused, and gives up its reservation.
const PAUSED: Duration = Duration::from_secs(20);
/// A fragment is read whole before it is sent, so it ends at so many parts or bytes, key frame or not.
const LONGEST: (usize, u64) = (12, 16 << 20);

/// Fragments in memory at once: one that is being made, as frames and as bytes, and one being sent.
const FRAGMENTS_IN_HAND: u64 = 3;
/// How often a download that has paused, and finds no room to go on, tries again.
const RESUME_INTERVAL: Duration = Duration::from_secs(2);

/// How many parts of the range the file lacks.
const GAPS: HeaderName = HeaderName::from_static("stagger-gaps");

/// A film behind its header, with its name, its date, its gaps and a subtitle for each second.
struct File {
    film: Arc<Film>,
    movie: Movie,
    captioner: Captioner,
    header: Bytes,
    /// After a seek, ffmpeg passes over any fragment that the index leaves out.
    fragments: Vec<Fragment>,
}

struct Fragment {
    parts: Range<usize>,
    /// When it plays, in nanoseconds.
    span: Range<i64>,
    /// Where it is, after the header.
    bytes: Range<u64>,
}

fn captions(
    film: &Film,
    captioner: &Captioner,
    parts: &Range<usize>,
    span: &Range<i64>,
) -> Vec<Caption> {
    captioner.captions(span.clone(), film.time_at(parts.start, span.start))
}

impl File {
    fn new(film: Arc<Film>) -> Result<Self, Error> {
        film.check_unchanging()?;
        let captioner = film.captioner();
        let began = film.time_of(0);
        let movie = film.movie().labelled(Labels {
            title: film.name.clone(),
            recorded: began.0,
            chapters: captioner.chapters(began, film.length),
        });
        let is_apart = |first: usize, next: usize| {
            next - first >= LONGEST.0
                || film.parts[next].offset - film.parts[first].offset >= LONGEST.1
        };
        let mut fragments = Vec::new();
        let mut index = Vec::new();
        let mut offset = 0;
        // An index holds 65,535 groups.
        for (parts, span) in film.groups(film.length / 50_000, is_apart) {
            let text_bytes = movie::caption_bytes(&captions(&film, &captioner, &parts, &span));
            let bytes = film.bytes_of(parts.clone()) + u64::from(text_bytes);
            index.push((bytes, span.end, film.parts[parts.start].is_key));
            fragments.push(Fragment {
                parts,
                span,
                bytes: offset..offset + bytes,
            });
            offset += bytes;
        }
        let length = Duration::from_nanos(film.length.max(0) as u64);
        let header = [movie.header(Some(length))?, movie.index(&index)?]
            .concat()
            .into();
        Ok(Self {
            film,
            movie,
            captioner,
            header,
            fragments,
        })
    }

    fn bytes(&self) -> u64 {
        self.header.len() as u64 + self.fragments.last().map_or(0, |last| last.bytes.end)
    }

    /// The header has every fragment's size and time, and the first take says whose they are.
    fn tag(&self) -> String {
        format!(
            "\"{}-{:08x}\"",
            self.film.outline.entries[0].take,
            crc_fast::crc32_iscsi(&self.header)
        )
    }

    /// Those that have any of `bytes`.
    fn fragments(&self, bytes: &Range<u64>) -> &[Fragment] {
        let before = |at: u64| {
            self.fragments
                .partition_point(|fragment| self.offset(fragment) < at)
        };
        &self.fragments[before(bytes.start.saturating_add(1)).saturating_sub(1)..before(bytes.end)]
    }

    fn offset(&self, fragment: &Fragment) -> u64 {
        self.header.len() as u64 + fragment.bytes.start
    }

    /// The most memory that sending `fragments` takes at once.
    fn memory_bytes(&self, fragments: &[Fragment]) -> u64 {
        let largest = fragments
            .iter()
            .map(|each| each.bytes.end - each.bytes.start)
            .max();
        let layout = self.header.len() + size_of_val(&self.fragments[..]);
        layout as u64 + largest.unwrap_or(0) * FRAGMENTS_IN_HAND
    }

    /// Exactly the bytes that the index gives a fragment.
    async fn make(&self, fragment: &Fragment, download: &mut Download) -> Result<Vec<u8>, Status> {
        let Fragment { parts, span, bytes } = fragment;
        let frames = self.film.frames(parts.clone(), download).await?;
        let captions = captions(&self.film, &self.captioner, parts, span);
        let shift = self.film.parts[parts.start].shift;
        let mut made =
            self.movie
                .captioned_fragment(parts.start as u32 + 1, &frames, shift, &captions);
        movie::pad(&mut made, (bytes.end - bytes.start) as u32)
            .map_err(|error| Status::data_loss(error.to_string()))?;
        Ok(made)
    }

    /// The header that names the file. `curl -J` reads only the first form, and browsers the second.
    fn disposition(&self, is_export: bool) -> String {
        let began = self
            .film
            .time_of(0)
            .timestamp()
            .strftime("%Y-%m-%dT%H-%M-%SZ");
        let ending = if self.film.outline.is_incomplete {
            "partial.mp4"
        } else {
            "mp4"
        };
        let name = format!("{} {began}.{ending}", file_stem(&self.film.name));
        let kind = if is_export { "attachment" } else { "inline" };
        format!(
            "{kind}; filename=\"{name}\"; filename*=UTF-8''{}",
            encode(&name)
        )
    }

    async fn send(
        self,
        bytes: Range<u64>,
        mut download: Download,
        out: mpsc::Sender<Result<Bytes, Status>>,
    ) {
        let cut = |data: Bytes, offset: u64| {
            let [start, end] = [bytes.start, bytes.end]
                .map(|at| at.saturating_sub(offset).min(data.len() as u64) as usize);
            data.slice(start..end)
        };
        drop(out.send(Ok(cut(self.header.clone(), 0))).await);
        for fragment in self.fragments(&bytes) {
            if timeout(PAUSED, out.reserve()).await.is_err() {
                download.rest().await;
            }
            let Ok(place) = out.reserve().await else {
                break;
            };
            // Others may have taken its memory while it paused, and it has no deadline to keep.
            while download.is_export() && !out.is_closed() {
                match download
                    .block(self.film.parts[fragment.parts.start].entry)
                    .await
                {
                    Err(error) if error.kind() == ErrorKind::Refused => {
                        sleep(RESUME_INTERVAL).await
                    }
                    _ => break,
                }
            }
            match self.make(fragment, &mut download).await {
                Ok(made) => place.send(Ok(cut(made.into(), self.offset(fragment)))),
                // The reply ends short of its length, and the player's next request is told why.
                Err(status) => {
                    tracing::warn!(
                        "a download of \"{}\" is cut short: {}",
                        self.film.name,
                        status.message()
                    );
                    return place.send(Err(status));
                }
            }
        }
        download.rest().await;
    }
}

/// What a `Range` header asks of so many bytes. Several ranges, or one that makes no sense, are
/// answered with the whole file, as RFC 9110 allows.
fn byte_range(header: &str, bytes: u64) -> Option<Range<u64>> {
    let (first, last) = header.strip_prefix("bytes=")?.trim().split_once('-')?;
    Some(match (first, last) {
        ("", count) => bytes.saturating_sub(count.parse().ok()?)..bytes,
        (first, "") => first.parse().ok()?..bytes,
        (first, last) => {
            let (first, last): (u64, u64) = (first.parse().ok()?, last.parse().ok()?);
            (first <= last).then_some(first..last.saturating_add(1).min(bytes))?
        }
    })
}

pub async fn video(
    State(site): State<Arc<Site>>,
    method: Method,
    headers: HeaderMap,
    player: Player,
) -> Reply {
    player.query.allow(&["download"])?;
    let is_export = player.query.get("download").is_some();
    let open = async |film: Arc<Film>| {
        let file = File::new(film)?;
        let is_same = header_of(&headers, header::IF_RANGE).is_none_or(|tag| tag == file.tag());
        let asked = header_of(&headers, header::RANGE)
            .filter(|_| is_same)
            .and_then(|range| byte_range(range, file.bytes()));
        let bytes = asked.clone().unwrap_or(0..file.bytes());
        let fragments = if bytes.is_empty() {
            &[]
        } else {
            file.fragments(&bytes)
        };
        let parts = fragments
            .first()
            .zip(fragments.last())
            .map_or(0..0, |(first, last)| first.parts.start..last.parts.end);
        let priority = if is_export {
            Priority::BestEffort
        } else {
            Priority::Viewer
        };
        let memory = site
            .gateway
            .budget
            .reserve(priority, file.memory_bytes(fragments))?;
        let mut download =
            file.film
                .download(&player.pass.client, parts.end.saturating_sub(1), is_export);
        let is_cut_short = file.film.outline.is_growing
            && player.asked.to != Some(Position::At(file.film.range.end));
        let is_moving = !player.asked.is_fixed || is_cut_short;
        // Before the status line, so that a refusal can be one.
        if !parts.is_empty() && method == Method::GET && !(is_moving && asked.is_some()) {
            download.block(file.film.parts[parts.start].entry).await?;
        }
        Ok::<_, Error>((file, asked, download, is_moving, memory))
    };
    let (file, asked, download, is_moving, memory) =
        Film::first(&site.films, &player, open).await?;
    let (film, total) = (&file.film, file.bytes());

    if is_moving && asked.is_some() {
        // Its next request would get other bytes, so it is sent to the range as it is now. ffmpeg
        // remembers that only if it may be cached, and `Vary` keeps browsers from doing so.
        let fixed = player
            .query
            .with("from", exact(film.range.start))
            .with("to", exact(film.range.end));
        let kept = [
            (header::CACHE_CONTROL, "private, max-age=86400"),
            (header::VARY, "*"),
        ];
        return Ok((
            StatusCode::TEMPORARY_REDIRECT,
            kept,
            [(header::LOCATION, format!("video.mp4?{fixed}"))],
        )
            .into_response());
    }
    let (status, range) = match &asked {
        None => (StatusCode::OK, None),
        Some(bytes) if bytes.is_empty() => {
            return Ok((
                StatusCode::RANGE_NOT_SATISFIABLE,
                [(header::CONTENT_RANGE, format!("bytes */{total}"))],
            )
                .into_response());
        }
        Some(bytes) => (
            StatusCode::PARTIAL_CONTENT,
            Some(format!("bytes {}-{}/{total}", bytes.start, bytes.end - 1)),
        ),
    };
    let bytes = asked.unwrap_or(0..total);
    let fields = [
        (header::CONTENT_TYPE, Some("video/mp4".into())),
        (
            header::CONTENT_LENGTH,
            Some((bytes.end - bytes.start).to_string()),
        ),
        (header::CONTENT_RANGE, range),
        (header::ACCEPT_RANGES, Some("bytes".into())),
        (header::ETAG, Some(file.tag())),
        (
            header::CONTENT_DISPOSITION,
            Some(file.disposition(is_export)),
        ),
        (GAPS, Some(file.captioner.count_absences().to_string())),
    ];
    let fields = fields
        .into_iter()
        .filter_map(|(name, value)| Some((name, HeaderValue::from_bytes(value?.as_bytes()).ok()?)));
    let (fields, (out, body)) = (HeaderMap::from_iter(fields), mpsc::channel(1));
    if method == Method::GET {
        tokio::spawn(file.send(bytes, download, out));
    }
    let body = memory::holding(Body::from_stream(ReceiverStream::new(body)), memory);
    Ok((status, fields, body).into_response())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn byte_ranges_are_read_as_the_standard_has_them() {
        for (header, expected) in [
            ("bytes=0-", Some(0..100)),
            ("bytes=10-19", Some(10..20)),
            ("bytes=90-18446744073709551615", Some(90..100)),
            ("bytes=-30", Some(70..100)),
            ("bytes=-500", Some(0..100)),
            ("bytes=100-", Some(100..100)),
            ("bytes=5-4", None),
            ("bytes=0-1,5-6", None),
            ("frames=0-1", None),
        ] {
            assert_eq!(byte_range(header, 100), expected, "{header}");
        }
    }
}
