//! HTTP: video for standard players, a little JSON, and the console.

mod api;
mod console;
mod film;
mod hls;
mod hls_sound;
mod live_hls;
mod memory;
mod mp4;
mod recent;
mod routes;
mod search;
mod watch;

use std::sync::Arc;

use axum::Router;
use axum::extract::{FromRequestParts, Path};
use axum::middleware::map_response;
use axum::response::{IntoResponse, Response};
use axum::routing::any;
use http::request::Parts;
use http::{HeaderValue, StatusCode, header};
use hyper::ext::ReasonPhrase;
use stagger_presentation_client::Error;
use stagger_proto::v1;
use tokio::sync::Semaphore;
use tonic::{Code, Status};

pub use self::console::Invitation;
use crate::Gateway;
use crate::asked::{Asked, Query};
use crate::pass::Pass;

/// Nothing runs or loads but the console's own files, whatever a name or a reason holds.
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; media-src 'self' blob:; \
    connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'";

const MAX_SURVEYS: usize = 16;

struct Site {
    gateway: Gateway,
    rtsp_port: Option<u16>,
    films: film::Films,
    sessions: hls::Sessions,
    live: live_hls::Lists,
    /// Turns at surveying footage, which holds a whole timeline in memory for a moment.
    surveys: Semaphore,
}

pub fn router(gateway: Gateway, rtsp_port: Option<u16>) -> Router {
    let (films, sessions, live) = Default::default();
    let surveys = Semaphore::new(MAX_SURVEYS);
    let site = Arc::new(Site {
        gateway,
        rtsp_port,
        films,
        sessions,
        live,
        surveys,
    });
    let missing = async || {
        Refusal::from(Status::not_found(
            "there is nothing at this address; /api/v1/openapi.json lists the routes",
        ))
    };
    let router = routes::described(&site)
        .route("/api/{*rest}", any(missing))
        .route("/{file}", any(missing));
    router.layer(map_response(guard)).with_state(site)
}

async fn guard(mut response: Response) -> Response {
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "no-referrer"),
        (header::CACHE_CONTROL, "no-store"),
    ] {
        response
            .headers_mut()
            .entry(name)
            .or_insert(HeaderValue::from_static(value));
    }
    response
}

/// A failure, in HTTP's own way.
#[derive(Debug)]
struct Refusal {
    status: Box<Status>,
    /// A player or a browser may ask its user for the token.
    invites_password: bool,
}

impl From<Status> for Refusal {
    fn from(status: Status) -> Self {
        Self {
            status: Status::from(Error::from(status)).into(),
            invites_password: false,
        }
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Status::from(error).into()
    }
}

impl From<stagger_media::Error> for Refusal {
    fn from(error: stagger_media::Error) -> Self {
        Status::failed_precondition(error.to_string()).into()
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let (code, message) = (
            self.status.code(),
            crate::asked::for_players(self.status.message()),
        );
        let status = match code {
            Code::InvalidArgument | Code::OutOfRange => StatusCode::BAD_REQUEST,
            Code::Unauthenticated => StatusCode::UNAUTHORIZED,
            Code::PermissionDenied => StatusCode::FORBIDDEN,
            Code::NotFound => StatusCode::NOT_FOUND,
            Code::AlreadyExists | Code::Aborted => StatusCode::CONFLICT,
            Code::FailedPrecondition => StatusCode::UNPROCESSABLE_ENTITY,
            Code::ResourceExhausted | Code::Unavailable | Code::DeadlineExceeded => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let mut response = (status, format!("{message}\n")).into_response();
        let extra = match status {
            StatusCode::UNAUTHORIZED if self.invites_password => {
                Some((header::WWW_AUTHENTICATE, "Basic realm=\"Stagger\""))
            }
            StatusCode::UNAUTHORIZED => {
                Some((header::WWW_AUTHENTICATE, "Bearer realm=\"Stagger\""))
            }
            StatusCode::SERVICE_UNAVAILABLE => Some((header::RETRY_AFTER, "5")),
            _ => None,
        };
        response
            .headers_mut()
            .extend(extra.map(|(name, value)| (name, HeaderValue::from_static(value))));
        // Players show the status line, and never the body.
        if let Ok(phrase) = ReasonPhrase::try_from(crate::asked::as_phrase(message)) {
            response.extensions_mut().insert(phrase);
        }
        response
    }
}

type Reply = Result<Response, Refusal>;

fn header_of(headers: &http::HeaderMap, name: header::HeaderName) -> Option<&str> {
    headers.get(name)?.to_str().ok()
}

/// Whoever the route's door has let in.
struct Caller(Pass);

impl FromRequestParts<Arc<Site>> for Caller {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, _: &Arc<Site>) -> Result<Self, Refusal> {
        Ok(Self(parts.extensions.remove().ok_or_else(|| {
            Status::internal("the request was not checked")
        })?))
    }
}

/// A request for a stream's video, with a token or a link.
struct Player {
    pass: Pass,
    query: Query,
    asked: Asked,
    stream: v1::StreamStatus,
}

impl FromRequestParts<Arc<Site>> for Player {
    type Rejection = Refusal;

    async fn from_request_parts(parts: &mut Parts, site: &Arc<Site>) -> Result<Self, Refusal> {
        let query = Query::parse(parts.uri.query());
        let Caller(mut pass) = Caller::from_request_parts(parts, site).await?;
        // A player that has run ahead reads as an export does, and is a viewer all the same.
        let purpose = match query.get("download") {
            Some(_) => v1::Purpose::Export,
            None => v1::Purpose::Viewing,
        };
        pass.client = pass.client.with_purpose(purpose);
        let name = Path::<String>::from_request_parts(parts, site).await;
        let mut asked = Asked::parse(
            &name
                .map_err(|_| stagger_rpc::invalid("the stream's name is not UTF-8"))?
                .0,
            &query,
        )?;
        let stream = pass.confine(&mut asked).await?;
        Ok(Self {
            pass,
            query,
            asked,
            stream,
        })
    }
}
