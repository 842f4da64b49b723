//! The middleware that authenticates a request before its handler runs, and the extractors by which
//! the handler learns who is calling.

use std::sync::Arc;

use axum::extract::{FromRequestParts, Path, Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::MethodRouter;
use http::request::Parts;
use http::{HeaderName, HeaderValue, header};
use stagger_model::types::access::Right;
use stagger_node::auth_layer::{abort_on_failure, accept_request, may_be_node};
use stagger_open_files::Purpose;
use stagger_presentation_client::Priority;
use stagger_rpc::token::REQUEST_ID_HEADER;

use super::error::response_for_player;
use super::{AppState, Reply, header_of, memory};
use crate::auth::{AuthContext, Credentials};
use crate::error::Error;
use crate::packaging::VideoRequest;
use crate::params::Query;

/// Who may use a route.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    /// Anyone, with no token.
    Public,
    /// A token whose role has this right.
    Token(Right),
    /// Video for the console: a token that may view.
    ConsoleVideo,
    /// Video for players: a token that may view, which they can send as a password, or a share
    /// link.
    PlayerVideo,
}

impl Access {
    /// The right that a token's role must have; `None` if no token is needed.
    pub fn right(self) -> Option<Right> {
        match self {
            Self::Public => None,
            Self::Token(right) => Some(right),
            Self::ConsoleVideo | Self::PlayerVideo => Some(Right::View),
        }
    }

    /// Puts `handler` behind the checks that this access calls for.
    pub fn protect(
        self,
        handler: MethodRouter<Arc<AppState>>,
        state: &Arc<AppState>,
    ) -> MethodRouter<Arc<AppState>> {
        let Some(right) = self.right() else {
            return handler;
        };
        let guard = Guard {
            state: state.clone(),
            right,
            is_for_players: self == Self::PlayerVideo,
            is_video: matches!(self, Self::ConsoleVideo | Self::PlayerVideo),
        };
        handler.route_layer(from_fn_with_state(guard, run_guarded))
    }
}

/// The checks in front of one route.
#[derive(Clone)]
struct Guard {
    state: Arc<AppState>,
    right: Right,
    /// Whether the route accepts share links, and asks for a password.
    is_for_players: bool,
    /// Whether the route's replies may keep a connection busy for hours.
    is_video: bool,
}

async fn run_guarded(State(guard): State<Guard>, request: Request, next: Next) -> Response {
    let mut response = guard.run(request, next).await.into_response();
    if guard.is_for_players {
        // Lets an integrator's page play a link. A browser sends no password along under this.
        response.headers_mut().insert(
            header::ACCESS_CONTROL_ALLOW_ORIGIN,
            HeaderValue::from_static("*"),
        );
    }
    response
}

impl Guard {
    /// Authenticates and throttles `request`, runs its handler, and cuts the reply off if the
    /// caller's token or link ends while it is being sent.
    async fn run(&self, request: Request, next: Next) -> Reply {
        let (mut parts, body) = request.into_parts();
        let auth = match self.authenticate(&parts) {
            Err(error) if self.is_for_players => return Ok(response_for_player(error)),
            other => other?,
        };
        accept_request(&parts).await?;
        if self.is_video
            && let Err(shortage) = stagger_open_files::reserve(Purpose::Viewer, 0)
        {
            return Ok(([(header::CONNECTION, "close")], Error::from(shortage)).into_response());
        }
        parts.extensions.insert(auth.clone());
        let response = next.run(Request::from_parts(parts, body)).await;

        let priority = if self.is_video {
            Priority::Viewer
        } else {
            Priority::Response
        };
        let response =
            memory::reserve_for(self.state.config.clients.budget(), priority, response).await?;
        Ok(response.map(|body| abort_on_failure(body, move || Ok(auth.check()?))))
    }

    fn authenticate(&self, parts: &Parts) -> Result<AuthContext, Error> {
        let query = Query::parse(parts.uri.query());
        // A browser repeats a password unasked, even for another site's page, so a request that
        // changes anything must have a bearer token.
        let authorization = header_of(&parts.headers, header::AUTHORIZATION)
            .filter(|header| parts.method.is_safe() || is_bearer(header));
        let request_id = header_of(&parts.headers, HeaderName::from_static(REQUEST_ID_HEADER));
        let credentials = Credentials {
            authorization,
            link: query.get("link").filter(|_| self.is_for_players),
            is_download: parts.uri.path().ends_with("/video.mp4")
                && query.get("download").is_some(),
            request_id: request_id.unwrap_or_default(),
            may_be_node: may_be_node(parts),
        };
        self.state
            .config
            .authenticator
            .authenticate(credentials, self.right)
    }
}

fn is_bearer(authorization: &str) -> bool {
    authorization
        .get(..6)
        .is_some_and(|scheme| scheme.eq_ignore_ascii_case("bearer"))
}

/// Gives a handler the caller that its route's [`Guard`] has authenticated.
impl FromRequestParts<Arc<AppState>> for AuthContext {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &Arc<AppState>) -> Result<Self, Error> {
        let auth = parts.extensions.remove();
        auth.ok_or_else(|| Error::Internal("the request was not checked".into()))
    }
}

/// Gives a handler the video that the URL asks for, once the caller is known to be allowed it.
impl FromRequestParts<Arc<AppState>> for VideoRequest {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, state: &Arc<AppState>) -> Result<Self, Error> {
        let auth = AuthContext::from_request_parts(parts, state).await?;
        let Ok(Path(name)) = Path::<String>::from_request_parts(parts, state).await else {
            return Err(Error::invalid("the stream's name is not UTF-8"));
        };
        let query = Query::parse(parts.uri.query());
        Self::new(auth, state.config.clients.clone(), &name, query).await
    }
}
