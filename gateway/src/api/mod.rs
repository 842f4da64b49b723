//! The types of the JSON API. They make the HTTP bodies, the output of `--json`, and the schemas
//! of the OpenAPI description.
//!
//! Scripts rely on this JSON: fields are added, and never changed. Keys are written in the order of
//! the fields. A reply always has every key, so its optional fields are marked `required`, and are
//! null when absent. Doc comments on these types are published in the description.

mod link;
mod query;
mod request;
mod scene;
mod search;
mod status;
mod stream;

use std::fmt;

use serde::{Serialize, Serializer};
use stagger_model::WallTime;
use utoipa::ToSchema;

pub use self::link::{Links, Urls, urls};
pub use self::query::{
    DownloadQuery, PageQuery, QualityQuery, RangeQuery, SearchQuery, SegmentQuery, SessionQuery,
    StreamPath,
};
pub use self::request::{
    CameraAdded, HoldAdded, NewCamera, NewHold, NewLink, SignedIn, TileRequest, Tiles,
};
pub use self::scene::{Outline, Rule, Scene};
pub use self::search::{Clip, Event, Hit, Hits, Track, Vertex};
pub use self::status::{
    Archive, Bank, ClusterStatus, Disk, Limits, Node, Profile, Repair, Room, Status,
};
pub use self::stream::{Deleted, Gap, Hold, Layer, Listing, Span, Stream};

/// A time in RFC 3339, in UTC and to the millisecond.
#[derive(Clone, Copy, Debug, ToSchema)]
#[schema(value_type = String, format = DateTime)]
pub struct Timestamp(pub WallTime);

impl Timestamp {
    /// Converts a protobuf time, which is in nanoseconds since 1970.
    fn from_nanos(nanos: i64) -> Self {
        Self(WallTime(nanos))
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.3}", self.0.timestamp())
    }
}

impl Serialize for Timestamp {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

/// Converts a protobuf string, which is empty when it is absent.
fn non_empty(text: &str) -> Option<String> {
    (!text.is_empty()).then(|| text.to_owned())
}
