//! A stream's settings, holds and footage.

use std::ops::Range;

use serde::Serialize;
use stagger_model::footage::scan::Level;
use stagger_model::{HoldId, WallTime};
use stagger_presentation_client::{self as client, Timeline};
use stagger_proto::v1;
use utoipa::ToSchema;

use super::{Timestamp, non_empty};

const SECONDS_PER_DAY: f64 = 86_400.0;

/// A stream's settings and state.
#[derive(Debug, Serialize, ToSchema)]
pub struct Stream {
    pub name: String,
    /// One of camera, feed and clip.
    pub kind: &'static str,
    /// One of recording, connecting, offline, importing, incomplete and stored.
    pub state: String,
    /// What is wrong, with the next step.
    #[schema(required)]
    pub problem: Option<String>,
    /// The camera's URL, without its password.
    #[schema(required)]
    pub url: Option<String>,
    pub bits_per_second: u64,
    /// The age at which footage is deleted. Null if there is no limit.
    #[schema(required)]
    pub keep_seconds: Option<u64>,
    /// The size beyond which the oldest footage is deleted. Null if there is no limit.
    #[schema(required)]
    pub keep_bytes: Option<u64>,
    /// The age up to which footage is guaranteed room on the disks.
    #[schema(required)]
    pub minimum_seconds: Option<u64>,
    /// The age at which footage is copied to the archive.
    #[schema(required)]
    pub archive_after_seconds: Option<u64>,
    /// Whether held footage is copied to the archive.
    pub archives_holds: bool,
    /// The age at which footage is deleted from the archive.
    #[schema(required)]
    pub archive_keep_seconds: Option<u64>,
    pub holds: Vec<Hold>,
    pub deleted: Vec<Deleted>,
    /// The bytes on the disks, with copies and parity.
    pub stored_bytes: u64,
    /// The part of `stored_bytes` that is held.
    pub held_bytes: u64,
    /// How many days of footage the disks will keep at the present rates.
    #[schema(required)]
    pub forecast_days: Option<f64>,
    /// The redundancy that was asked for.
    pub redundancy: String,
    /// Which key frames are stored again for fast scan.
    pub scan: String,
    pub layers: Vec<Layer>,
    /// The redundancy that the running recording has.
    #[schema(required)]
    pub recorded_as: Option<String>,
    /// What all the footage on the disks survives the loss of: a machine, a disk or nothing.
    #[schema(required)]
    pub survives: Option<String>,
    /// The end of the footage that is safely stored.
    #[schema(required)]
    pub durable_until: Option<Timestamp>,
}

impl From<&v1::StreamStatus> for Stream {
    fn from(stream: &v1::StreamStatus) -> Self {
        Self {
            name: stream.name.clone(),
            kind: stream.kind().as_str(),
            state: stream.state.clone(),
            problem: non_empty(&stream.problem),
            url: non_empty(&stream.url),
            bits_per_second: stream.bytes_per_second.saturating_mul(8),
            keep_seconds: limit(stream.keep_seconds),
            keep_bytes: limit(stream.keep_bytes),
            minimum_seconds: limit(stream.minimum_seconds),
            archive_after_seconds: limit(stream.archive_after_seconds),
            archives_holds: stream.archives_holds,
            archive_keep_seconds: limit(stream.archive_keep_seconds),
            holds: stream
                .holds
                .iter()
                .flat_map(|hold| Hold::per_range(&stream.name, hold))
                .collect(),
            deleted: stream.deleted.iter().map(Deleted::from).collect(),
            stored_bytes: stream.stored_bytes,
            held_bytes: stream.held_bytes,
            forecast_days: stream
                .forecast_seconds
                .map(|seconds| seconds as f64 / SECONDS_PER_DAY),
            redundancy: stream.redundancy.clone(),
            scan: stream.scan.clone(),
            layers: stream.layers.iter().map(Layer::from).collect(),
            recorded_as: non_empty(&stream.recorded_as),
            survives: non_empty(&stream.survives),
            durable_until: stream.durable_until.map(Timestamp::from_nanos),
        }
    }
}

/// Converts a protobuf limit, which is 0 when it is not set.
fn limit(value: u64) -> Option<u64> {
    (value > 0).then_some(value)
}

/// A lower resolution of a stream, or its key frames for fast scan.
#[derive(Debug, Serialize, ToSchema)]
pub struct Layer {
    pub label: String,
    /// The speed of fast scan that the layer serves. Null for a lower resolution.
    #[schema(required)]
    pub scan_speed: Option<u32>,
    pub state: String,
    /// What is wrong, with the next step.
    #[schema(required)]
    pub problem: Option<String>,
    /// The URL of the camera's sub-stream, without its password.
    #[schema(required)]
    pub url: Option<String>,
    pub bits_per_second: u64,
    pub stored_bytes: u64,
}

impl From<&v1::StreamStatus> for Layer {
    fn from(layer: &v1::StreamStatus) -> Self {
        let label = layer.name.rsplit('/').next().unwrap_or_default();
        Self {
            label: label.into(),
            scan_speed: Level::of_label(label).map(Level::speed),
            state: layer.state.clone(),
            problem: non_empty(&layer.problem),
            url: non_empty(&layer.url),
            bits_per_second: layer.bytes_per_second.saturating_mul(8),
            stored_bytes: layer.stored_bytes,
        }
    }
}

/// A range of footage that retention does not delete.
#[derive(Debug, Serialize, ToSchema)]
pub struct Hold {
    #[schema(value_type = String)]
    pub id: HoldId,
    pub stream: String,
    pub from: Timestamp,
    pub to: Timestamp,
    #[schema(required)]
    pub reason: Option<String>,
    pub placed: Timestamp,
    #[schema(required)]
    pub expires: Option<Timestamp>,
    /// How many separate ranges a rule's hold has, and 0 for a person's hold. The listing of one
    /// stream has each range under the hold's id.
    pub events: u32,
}

impl Hold {
    /// One entry for each range that `hold` is known to cover, all with its id.
    pub fn per_range(stream: &str, hold: &v1::Hold) -> Vec<Self> {
        let entry = |range: Range<WallTime>| Self {
            id: HoldId(hold.id),
            stream: stream.into(),
            from: Timestamp(range.start),
            to: Timestamp(range.end),
            reason: non_empty(&hold.reason),
            placed: Timestamp::from_nanos(hold.placed),
            expires: hold.expires.map(Timestamp::from_nanos),
            events: hold.events,
        };
        hold.periods().into_iter().map(entry).collect()
    }
}

/// The footage of a stream that was deleted for one reason, over some time.
#[derive(Debug, Serialize, ToSchema)]
pub struct Deleted {
    /// One of keep, keep-size, quiet, room, excess, minimum, import, repair and archive-keep.
    pub reason: String,
    /// The bytes deleted, with copies and parity.
    pub bytes: u64,
    /// The length of the deleted footage.
    pub seconds: f64,
    /// When the first deletion happened.
    pub first: Timestamp,
    /// When the last deletion happened.
    pub last: Timestamp,
    /// When the newest of the deleted footage was recorded.
    pub until: Timestamp,
}

impl From<&v1::Deleted> for Deleted {
    fn from(deleted: &v1::Deleted) -> Self {
        Self {
            reason: deleted.reason.clone(),
            bytes: deleted.bytes,
            seconds: deleted.length_millis as f64 / 1000.0,
            first: Timestamp::from_nanos(deleted.first),
            last: Timestamp::from_nanos(deleted.last),
            until: Timestamp::from_nanos(deleted.until),
        }
    }
}

/// A stream, with its footage and gaps.
#[derive(Debug, Serialize, ToSchema)]
pub struct Listing {
    #[serde(flatten)]
    pub stream: Stream,
    /// The unbroken ranges of footage, in order of time.
    pub spans: Vec<Span>,
    /// The parts of `spans` that are in the archive.
    pub archived: Vec<Span>,
    /// The parts of `spans` that are on the disks.
    pub on_disks: Vec<Span>,
    /// The ranges that were recorded twice, because the recorder's clock was set back.
    pub overlaps: Vec<Span>,
    pub gaps: Vec<Gap>,
    /// Whether disks that may hold more footage are offline.
    pub incomplete: bool,
    /// When the last footage before the range ends, if there is any.
    #[schema(required)]
    pub earlier: Option<Timestamp>,
    /// When the first footage after the range begins, if there is any.
    #[schema(required)]
    pub later: Option<Timestamp>,
}

impl Listing {
    pub fn new(stream: &v1::StreamStatus, timeline: &Timeline) -> Self {
        let spans = |spans: &[client::Span]| spans.iter().map(Span::from).collect();
        Self {
            stream: stream.into(),
            spans: spans(&timeline.spans),
            archived: spans(&timeline.archived),
            on_disks: spans(&timeline.on_disks),
            overlaps: spans(&timeline.overlaps),
            gaps: timeline.gaps.iter().map(Gap::from).collect(),
            incomplete: timeline.incomplete,
            earlier: timeline.earlier.map(Timestamp),
            later: timeline.later.map(Timestamp),
        }
    }
}

/// A range of time.
#[derive(Debug, Serialize, ToSchema)]
pub struct Span {
    pub from: Timestamp,
    pub to: Timestamp,
}

impl From<&client::Span> for Span {
    fn from(span: &client::Span) -> Self {
        Self {
            from: Timestamp(span.from),
            to: Timestamp(span.to),
        }
    }
}

/// A range of time that has no footage.
#[derive(Debug, Serialize, ToSchema)]
pub struct Gap {
    pub from: Timestamp,
    pub to: Timestamp,
    pub reason: String,
}

impl From<&client::Gap> for Gap {
    fn from(gap: &client::Gap) -> Self {
        Self {
            from: Timestamp(gap.from),
            to: Timestamp(gap.to),
            reason: gap.reason.to_string(),
        }
    }
}
