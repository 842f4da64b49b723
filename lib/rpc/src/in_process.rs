//! Lets a node's recorders reach its own device manager with no socket.
//!
//! The call is the same, and passes the same access control. But a block is handed over as it is,
//! where loopback would copy it twice and wake another thread.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};

use tonic::body::Body;
use tower::util::BoxCloneSyncService;

use crate::lock;

/// All that a node serves, as its server would call it.
pub type NodeService = BoxCloneSyncService<http::Request<Body>, http::Response<Body>, Infallible>;

/// The node that a pool of channels belongs to. Empty while that node is not serving.
#[derive(Clone, Debug, Default)]
pub struct InProcess(Arc<Mutex<Option<LocalNode>>>);

#[derive(Debug)]
struct LocalNode {
    url: String,
    service: NodeService,
}

/// Keeps a node reachable in process until it is dropped.
#[derive(Debug)]
pub struct Registration(InProcess);

impl InProcess {
    /// Routes calls for `url` to `service`, until the registration is dropped.
    pub fn register(&self, url: String, service: NodeService) -> Registration {
        *lock(&self.0) = Some(LocalNode { url, service });
        Registration(self.clone())
    }

    /// The service of the node at `url`, if that is the pool's own node.
    pub(crate) fn find(&self, url: &str) -> Option<NodeService> {
        let node = lock(&self.0);
        let node = node.as_ref()?;
        (node.url == url).then(|| node.service.clone())
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        *lock(&self.0.0) = None;
    }
}
