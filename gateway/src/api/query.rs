//! The parameters of the HTTP routes, for the OpenAPI description. They are parsed by `params`,
//! because a `+` in a time is not a space.

use utoipa::IntoParams;

/// The stream in a route's path.
#[derive(IntoParams)]
#[into_params(parameter_in = Path)]
pub struct StreamPath {
    /// The stream's name.
    #[param(example = "demo")]
    pub name: String,
}

/// Which streams a status lists. With no parameter, it has all.
#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct PageQuery {
    /// The most streams to list. On a site with thousands, the status may then be some seconds old.
    pub page_size: Option<u32>,
    /// The `next_page` of the last reply.
    pub page: Option<String>,
    /// List only the streams whose names start with this.
    pub prefix: Option<String>,
    /// With true, list only the streams that have a problem.
    pub problems: Option<bool>,
    /// With false, leave out the nodes, the banks and the disks.
    pub hardware: Option<bool>,
}

/// A range of one stream.
#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct RangeQuery {
    /// The start of the range: RFC 3339, a time local to the gateway, a time ago (-10m), or an
    /// offset from the start (+90s).
    #[param(example = "-10s")]
    pub from: Option<String>,
    /// The end of the range, in any form that `from` takes.
    pub to: Option<String>,
}

/// The choice of resolution.
#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct QualityQuery {
    /// The resolution: main, auto, lowest, or a layer's label.
    pub quality: Option<String>,
}

/// The choice between playing and saving an MP4 file.
#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct DownloadQuery {
    /// If present, the request is an export, which has no reservation.
    pub download: Option<String>,
}

/// The HLS session that holds a viewer's reservation.
#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct SessionQuery {
    /// The HLS session, as the playlist gives it.
    pub session: Option<String>,
}

/// One segment of an HLS playlist.
#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct SegmentQuery {
    /// The segment, as the playlist gives it.
    pub at: String,
}

/// The filters of a search. The route accepts no other parameter.
#[derive(IntoParams)]
#[into_params(parameter_in = Query)]
pub struct SearchQuery {
    /// A stream to search; may be repeated. Without it, all that the token reaches are searched.
    #[param(example = json!(["demo"]))]
    pub stream: Option<Vec<String>>,
    /// The start of the range: RFC 3339, a local time, or a time ago.
    pub from: Option<String>,
    /// The end of the range, in any form that `from` takes.
    pub to: Option<String>,
    /// An object's id, as another hit gives it.
    pub object: Option<u64>,
    /// The label that a detector gave the object.
    pub label: Option<String>,
    /// A polygon, in fractions of the picture: 0,0;1,0;1,0.5.
    pub region: Option<String>,
    /// A zone of the one stream, or the line or zone of an event.
    pub place: Option<String>,
    /// The direction of movement: up, right, down or left.
    pub direction: Option<String>,
    /// The minimum speed, in metres a second.
    pub faster_than: Option<f64>,
    /// The maximum speed, in metres a second.
    pub slower_than: Option<f64>,
    /// Find events in place of tracks: those of this kind, or any.
    #[param(example = "any")]
    pub event: Option<String>,
    /// A path that tracks should resemble, written as a region is.
    pub like: Option<String>,
    /// The maximum number of hits: at most 5,000, and by default 100.
    pub limit: Option<u32>,
    /// The `next` of the previous reply.
    pub page: Option<String>,
}
