//! The console's video: every tile's frames in one reply, as a browser opens only six at once.
//!
//! Each message is a tile's number, a [`Kind`], a length of four bytes, and that many bytes.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::response::IntoResponse;
use bytes::{BufMut, Bytes};
use futures::StreamExt;
use http::header;
use serde::Deserialize;
use serde_json::{Value, json};
use stagger_media::Frame;
use stagger_media::container::movie::{Movie, web_codec};
use stagger_media::sound::flac;
use stagger_model::WallTime;
use stagger_presentation_client::{Client, Error, Event, Position, Priority, ViewOptions, Viewing};
use stagger_rpc::invalid;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};
use tokio_stream::wrappers::ReceiverStream;

use super::api::read;
use super::{Caller, Reply, memory};
use crate::asked::for_players;

const MOST_TILES: usize = 100;
/// The messages that wait to be sent come to no more than this, or else there is only one.
const MAX_QUEUED_BYTES: usize = 512 << 10;
/// A reply holds its queue, the chunk that was made of that, and its connection's buffer.
const REPLY_BYTES: u64 = 3 * MAX_QUEUED_BYTES as u64;
const RETRY: Duration = Duration::from_secs(2);
/// After so much sound with no picture, the page is told not to wait for one.
const BLIND_NANOS: i64 = 300_000_000;
/// Room for frames that are decoded before the first is shown.
const SHIFT: i64 = 100_000_000_000;

#[derive(Clone, Copy)]
enum Kind {
    /// JSON, which `screen.js` describes.
    Note = 0,
    /// When it was filmed and when to show it, each as eight bytes of floating point, and then a
    /// byte that is 1 for a key frame, and MP4.
    Picture = 1,
    Sound = 2,
    /// What a browser needs before the pictures that follow. That of sound comes with its first frame.
    Header = 3,
}

/// Times are in milliseconds since 1970.
#[derive(Deserialize)]
struct Wanted {
    name: String,
    quality: String,
    from: Option<f64>,
    to: Option<f64>,
    speed: f64,
    sound: bool,
}

/// One track, as a browser's buffer takes it.
#[derive(Default)]
struct Lane {
    movie: Movie,
    /// With the label of its layer.
    track: Option<(String, u8)>,
    last_dts: Option<i64>,
}

struct Tile {
    number: u8,
    out: mpsc::Sender<(Vec<u8>, OwnedSemaphorePermit)>,
    /// The room in that queue, in bytes.
    room: Arc<Semaphore>,
}

fn millis(time: WallTime) -> f64 {
    time.0 as f64 / 1e6
}

impl Tile {
    async fn send(&self, kind: Kind, parts: &[&[u8]]) {
        let mut message = vec![self.number, kind as u8];
        message.put_u32(parts.iter().map(|part| part.len() as u32).sum());
        parts.iter().for_each(|part| message.put_slice(part));
        let bytes = message.len().min(MAX_QUEUED_BYTES) as u32;
        if let Ok(room) = self.room.clone().acquire_many_owned(bytes).await {
            let _ = self.out.send((message, room)).await;
        }
    }

    async fn note(&self, note: Value) {
        self.send(Kind::Note, &[note.to_string().as_bytes()]).await;
    }

    /// A live tile tries again by itself, as a new request would start every tile anew.
    async fn run(&self, client: Client, wanted: Wanted) {
        loop {
            let failure = self
                .view(&client, &wanted)
                .await
                .err()
                .map(|error| for_players(&error.to_string()).to_owned());
            self.note(json!({"type": "end", "failure": failure})).await;
            if wanted.from.is_some() || wanted.to.is_some() {
                return;
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    async fn view(&self, client: &Client, wanted: &Wanted) -> Result<(), Error> {
        let mut options = ViewOptions::default();
        (options.from, options.to) = [wanted.from, wanted.to]
            .map(|time| time.map(|millis| Position::At(WallTime((millis * 1e6) as i64))))
            .into();
        (options.speed, options.quality, options.skips_lead_in) =
            (wanted.speed, wanted.quality.parse()?, true);
        let mut viewing = client.view(&wanted.name, options).await?;
        self.note(json!({"type": "start"})).await;
        let (mut pictures, mut sound) = (Lane::default(), Lane::default());
        let mut has_spoken = false;
        while let Some(event) = viewing.next().await? {
            let is_blind = matches!(&event, Event::Frame(frame, _) if frame.pts_nanos() > BLIND_NANOS && !frame.is_video());
            if is_blind && pictures.track.is_none() && !std::mem::replace(&mut has_spoken, true) {
                self.note(json!({"type": "blind"})).await;
            }
            match event {
                Event::Gap(gap) => {
                    self.note(json!({"type": "gap", "from": millis(gap.from), "to": millis(gap.to), "reason": gap.reason.to_string()})).await;
                }
                Event::Frame(frame, stamp) if frame.is_video() => {
                    self.frame(&mut pictures, frame, stamp.time, &viewing).await
                }
                Event::Frame(frame, stamp) if wanted.sound => {
                    self.frame(
                        &mut sound,
                        flac::from_g711(&frame, 0).unwrap_or(frame),
                        stamp.time,
                        &viewing,
                    )
                    .await
                }
                Event::Frame(..) => {}
            }
        }
        Ok(())
    }

    async fn frame(&self, lane: &mut Lane, mut frame: Frame, time: WallTime, viewing: &Viewing) {
        let track = frame.track.clone();
        // Of several tracks of one kind, the first is shown. Another resolution may number its own anew.
        let layer = viewing.layer().unwrap_or_default();
        if lane.track.take_if(|(known, _)| known != layer).is_some() {
            lane.movie = Movie::default();
        }
        if lane.track.get_or_insert_with(|| (layer.into(), track.id)).1 != track.id {
            return;
        }
        let (codec, mut header) = (web_codec(&track), Vec::new());
        if !lane.movie.describes(&track) {
            lane.movie = Movie::new([&frame]);
            header = lane.movie.header(None).unwrap_or_default();
            let kind = if frame.is_video() { "picture" } else { "sound" };
            self.note(json!({"type": kind, "codec": codec, "name": track.codec.to_string(), "format": track.to_string(), "layer": viewing.layer()})).await;
        }
        if codec.is_none() {
            return;
        }
        if frame.is_video() && !header.is_empty() {
            self.send(Kind::Header, &[&std::mem::take(&mut header)])
                .await;
        }
        let shown = frame.pts_nanos().saturating_add(SHIFT) as f64 / 1e9;
        if frame.is_video() {
            // A browser wants each picture decoded just as the last one ends, and how long one lasts is
            // known only from the next. So each takes its turn in the interval before it.
            let dts = frame.dts_nanos();
            let before = lane
                .last_dts
                .replace(dts)
                .unwrap_or(dts.saturating_sub(40_000_000))
                .min(dts.saturating_sub(100_000));
            (frame.dts, frame.duration) = (
                track.ticks(before),
                track
                    .ticks(dts.saturating_sub(before))
                    .try_into()
                    .unwrap_or(0),
            );
        }
        let facts = [
            &millis(time).to_be_bytes()[..],
            &shown.to_be_bytes(),
            &[frame.key.into()],
        ]
        .concat();
        let kind = if frame.is_video() {
            Kind::Picture
        } else {
            Kind::Sound
        };
        self.send(
            kind,
            &[&facts, &header, &lane.movie.fragment(1, &[frame], SHIFT)],
        )
        .await;
    }
}

pub async fn watch(Caller(pass): Caller, body: Bytes) -> Reply {
    let wanted: Vec<Wanted> = read(&body)?;
    if wanted.len() > MOST_TILES {
        return Err(invalid(format!("ask for at most {MOST_TILES} streams at once")).into());
    }
    let memory = pass
        .client
        .budget()
        .reserve(Priority::Viewer, REPLY_BYTES)?;
    let room = Arc::new(Semaphore::new(MAX_QUEUED_BYTES));
    let (out, messages) = mpsc::channel(16);
    for (number, wanted) in (0..).zip(wanted) {
        let (tile, client) = (
            Tile {
                number,
                out: out.clone(),
                room: room.clone(),
            },
            pass.client.clone(),
        );
        tokio::spawn(async move {
            tokio::select! { () = tile.run(client, wanted) => {} () = tile.out.closed() => {} }
        });
    }
    let body = ReceiverStream::new(messages)
        .ready_chunks(16)
        .map(|queued| Vec::from_iter(queued.into_iter().map(|(message, _room)| message)))
        .map(|messages| Ok::<_, Infallible>(messages.concat()));
    // The second asks a reverse proxy not to gather it up.
    let fields = [
        (header::CONTENT_TYPE, "application/octet-stream"),
        (header::HeaderName::from_static("x-accel-buffering"), "no"),
    ];
    Ok((fields, memory::holding(Body::from_stream(body), memory)).into_response())
}
