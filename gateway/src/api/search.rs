//! The results of a search of the analytics.

use serde::Serialize;
use stagger_proto::v1;
use utoipa::ToSchema;

use super::{Timestamp, non_empty};
use crate::params::percent_encode;

/// One page of search results, newest first.
#[derive(Debug, Serialize, ToSchema)]
pub struct Hits {
    pub hits: Vec<Hit>,
    /// The `page` that gets the next results. Null if there are no more.
    #[schema(required)]
    pub next: Option<String>,
}

impl From<&v1::SearchReply> for Hits {
    fn from(reply: &v1::SearchReply) -> Self {
        Self {
            hits: reply.hits.iter().map(Hit::from).collect(),
            next: non_empty(&reply.next),
        }
    }
}

/// A track or an event that matches a search.
#[derive(Debug, Serialize, ToSchema)]
pub struct Hit {
    pub stream: String,
    pub from: Timestamp,
    pub to: Timestamp,
    /// The label that a detector gave the object, such as person.
    #[schema(required)]
    pub label: Option<String>,
    pub clip: Clip,
    #[schema(required)]
    pub event: Option<Event>,
    #[schema(required)]
    pub track: Option<Track>,
}

impl From<&v1::Hit> for Hit {
    fn from(hit: &v1::Hit) -> Self {
        Self {
            stream: hit.stream.clone(),
            from: Timestamp::from_nanos(hit.from),
            to: Timestamp::from_nanos(hit.to),
            label: non_empty(&hit.label),
            clip: hit.into(),
            event: hit.event.as_ref().map(Event::from),
            track: hit.track.as_ref().map(Track::from),
        }
    }
}

/// The footage of a hit, with a few seconds before and after.
#[derive(Debug, Serialize, ToSchema)]
pub struct Clip {
    pub from: Timestamp,
    pub to: Timestamp,
    /// The path of the clip's MP4 file on a gateway.
    pub video: String,
}

impl From<&v1::Hit> for Clip {
    fn from(hit: &v1::Hit) -> Self {
        let from = Timestamp::from_nanos(hit.clip_from);
        let to = Timestamp::from_nanos(hit.clip_to);
        let stream = percent_encode(&hit.stream);
        let video = format!("/api/v1/streams/{stream}/video.mp4?from={from}&to={to}");
        Self { from, to, video }
    }
}

/// Something that a rule of the camera's scene has detected.
#[derive(Debug, Serialize, ToSchema)]
pub struct Event {
    pub id: u64,
    pub kind: String,
    /// The line or zone at which the event happened.
    #[schema(required)]
    pub place: Option<String>,
    #[schema(required)]
    pub detail: Option<String>,
}

impl From<&v1::hit::Event> for Event {
    fn from(event: &v1::hit::Event) -> Self {
        Self {
            id: event.id,
            kind: event.kind.clone(),
            place: non_empty(&event.place),
            detail: non_empty(&event.detail),
        }
    }
}

/// The movement of one object through one camera's view.
#[derive(Debug, Serialize, ToSchema)]
pub struct Track {
    pub id: u64,
    /// The object's id, which is the same in every camera that has seen it.
    pub object: u64,
    /// The direction of movement, in degrees clockwise from the top of the picture.
    #[schema(required)]
    pub heading: Option<f64>,
    /// The object's speed, in metres a second.
    #[schema(required)]
    pub speed: Option<f64>,
    /// The object's positions. It moves evenly from each to the next.
    pub path: Vec<Vertex>,
}

impl From<&v1::hit::Track> for Track {
    fn from(track: &v1::hit::Track) -> Self {
        Self {
            id: track.id,
            object: track.object,
            heading: track.heading,
            speed: track.speed,
            path: track.path.iter().map(Vertex::from).collect(),
        }
    }
}

/// Where an object was at one time.
#[derive(Debug, Serialize, ToSchema)]
pub struct Vertex {
    pub time: Timestamp,
    /// The object's left, top, width and height, in fractions of the picture.
    #[serde(rename = "box")]
    pub bounds: [f64; 4],
}

impl From<&v1::hit::Vertex> for Vertex {
    fn from(vertex: &v1::hit::Vertex) -> Self {
        let bounds = vertex.r#box.clone().unwrap_or_default();
        let sides = [bounds.left, bounds.top, bounds.width, bounds.height];
        Self {
            time: Timestamp::from_nanos(vertex.time),
            bounds: sides.map(|side| (f64::from(side) * 1e4).round() / 1e4),
        }
    }
}
