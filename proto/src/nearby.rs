//! Lets a node's recorders reach its own device manager with no socket.
//!
//! The call is the same, and passes the same guard. But a block is handed over as it is, where
//! loopback would copy it twice and wake another thread.

use std::sync::Mutex;

use axum::Router;
use tonic::Status;
use tonic::body::Body;
use tower::ServiceExt;

use crate::door::Guest;
use crate::lock;

/// The node that this process is, with its URL.
static NODE: Mutex<Option<(String, Router)>> = Mutex::new(None);

/// The node can be reached so until this is dropped.
pub struct Nearby;

impl Nearby {
    pub fn new(url: String, router: Router) -> Self {
        *lock(&NODE) = Some((url, router.with_state(())));
        Self
    }
}

impl Drop for Nearby {
    fn drop(&mut self) {
        *lock(&NODE) = None;
    }
}

/// The routes of the node at `url`, if that is this process.
pub fn find(url: &str) -> Option<Router> {
    lock(&NODE).as_ref().filter(|node| node.0 == url).map(|node| node.1.clone())
}

pub async fn call(
    router: Router,
    mut request: http::Request<Body>,
) -> Result<http::Response<Body>, Status> {
    request.extensions_mut().insert(Guest::of_this_process());
    let Ok(reply) = router.oneshot(request).await;
    Ok(reply.map(Body::new))
}
