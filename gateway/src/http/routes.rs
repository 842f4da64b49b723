//! The table of routes, from which both the router and the OpenAPI description are made. So no
//! route can lack its description, or a statement of who may use it.

use std::sync::{Arc, LazyLock};

use axum::Router;
use axum::response::IntoResponse;
use http::header;
use stagger_model::types::access::Right;
use utoipa_axum::router::UtoipaMethodRouter;
use utoipa_axum::routes;

use super::access::Access;
use super::openapi::Description;
use super::{AppState, analytics, console, hls, json, mp4};

/// Each handler, with who may use it. Its path and method are in its `utoipa::path` attribute, and
/// its doc comment is published as its summary.
fn table() -> Vec<(Access, UtoipaMethodRouter<Arc<AppState>>)> {
    use Access::{ConsoleVideo, PlayerVideo, Public, Token};
    vec![
        (Token(Right::Status), routes!(json::status)),
        (Token(Right::Operate), routes!(json::add_camera)),
        (Token(Right::View), routes!(json::listing)),
        (Token(Right::Operate), routes!(json::add_hold)),
        (Token(Right::Operate), routes!(json::remove_hold)),
        (Token(Right::View), routes!(json::add_links)),
        (Token(Right::View), routes!(analytics::search)),
        (Token(Right::View), routes!(analytics::scene)),
        (Token(Right::Operate), routes!(analytics::set_scene)),
        (PlayerVideo, routes!(mp4::video)),
        (PlayerVideo, routes!(hls::playlist)),
        (PlayerVideo, routes!(hls::init_segment)),
        (PlayerVideo, routes!(hls::segment)),
        (PlayerVideo, routes!(hls::live_playlist)),
        (PlayerVideo, routes!(hls::live_init_segment)),
        (PlayerVideo, routes!(hls::live_segment)),
        (Token(Right::Describe), routes!(description)),
        (Public, routes!(console::page)),
        (Public, routes!(console::file)),
        (Public, routes!(console::sign_in)),
        (ConsoleVideo, routes!(console::watch)),
    ]
}

pub fn router(state: &Arc<AppState>) -> Router<Arc<AppState>> {
    let mut router = Router::new();
    for (access, (_schemas, paths, handler)) in table() {
        for path in paths.paths.keys() {
            router = router.route(path, access.protect(handler.clone(), state));
        }
    }
    router
}

/// The OpenAPI description, as JSON. `gateway/openapi.json` is a snapshot of it.
static DESCRIPTION: LazyLock<String> = LazyLock::new(|| {
    let mut description = Description::new();
    for (access, (schemas, paths, _handler)) in table() {
        description.add(access, paths, schemas);
    }
    description.add_node_routes();
    description.to_json()
});

/// This description
#[utoipa::path(
    get,
    path = "/api/v1/openapi.json",
    operation_id = "getDescription",
    tag = "API",
    responses((status = 200, description = "The OpenAPI description.", body = Object)),
)]
async fn description() -> impl IntoResponse {
    (
        [(header::CONTENT_TYPE, "application/json")],
        DESCRIPTION.as_str(),
    )
}

#[cfg(test)]
mod tests {
    use axum::body::Body;
    use http::{Request, StatusCode};
    use stagger_rpc::channel::ChannelPool;
    use stagger_rpc::scheduler_client::SchedulerChannel;
    use tower::ServiceExt;

    use super::*;
    use crate::Gateway;

    #[tokio::test]
    async fn a_gateway_that_cannot_check_tokens_yet_serves_only_its_public_routes() {
        let scheduler =
            SchedulerChannel::new("127.0.0.1:1", ChannelPool::anonymous(Default::default()))
                .unwrap();
        let router =
            Gateway::new(scheduler, Default::default(), String::new(), 1 << 20).http_router(None);
        for (access, (_, paths, _)) in table() {
            for (path, operations) in serde_json::to_value(paths).unwrap().as_object().unwrap() {
                for method in operations.as_object().unwrap().keys() {
                    let request = Request::builder()
                        .method(&*method.to_uppercase())
                        .uri(path.replace(['{', '}'], ""))
                        .body(Body::empty());
                    let response = router.clone().oneshot(request.unwrap()).await.unwrap();
                    let is_refused = response.status() == StatusCode::SERVICE_UNAVAILABLE;
                    assert_eq!(is_refused, access != Access::Public, "{method} {path}");
                }
            }
        }
    }

    #[test]
    fn the_snapshot_of_the_description_is_up_to_date() {
        let path = concat!(env!("CARGO_MANIFEST_DIR"), "/openapi.json");
        if std::env::var_os("UPDATE_OPENAPI").is_some() {
            std::fs::write(path, &*DESCRIPTION).unwrap();
        }
        assert!(
            std::fs::read_to_string(path).unwrap() == *DESCRIPTION,
            "gateway/openapi.json is out of date; run this test with UPDATE_OPENAPI=1, and read \
             the diff"
        );
    }
}
