//! The one listener of a node: its services behind the token, two probes that need none, and a
//! node's pages, which check what they are shown themselves.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::Router;
use axum::extract::Request;
use axum::middleware::{Next, from_fn};
use axum::response::Response;
use axum::routing::get;
use http::StatusCode;
use tokio::net::TcpListener;
use tonic::Status;
use tonic::body::Body;
use tonic::service::Routes;

use tower::ServiceExt;

use crate::auth::Keyring;
use crate::door::{self, Guest, Limits};
use crate::link::{self, Links, cause};

/// Answers while the process runs.
pub const ALIVE: &str = "/healthz";
/// Answers with success once the node has joined its cluster and opened its disks, until it stops.
pub const READY: &str = "/readyz";

/// Calls that keep admitted streams going. Admission bounds them, and no flood may hold them up.
const NEVER_THROTTLED: [&str; 7] = [
    "/stagger.v1.DeviceManager/Put",
    "/stagger.v1.DeviceManager/Push",
    "/stagger.v1.Scheduler/RegisterTake",
    "/stagger.v1.Scheduler/Renew",
    "/stagger.v1.Scheduler/ReportDisks",
    "/stagger.v1.Scheduler/ReportRepair",
    "/stagger.v1.Scheduler/AwaitCameras",
];

/// Routes that check what they are shown themselves.
pub type Pages = Router;

#[derive(Clone, Debug, Default)]
pub struct Readiness(Arc<AtomicBool>);

impl Readiness {
    pub fn get(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    pub fn set(&self, is_ready: bool) {
        self.0.store(is_ready, Ordering::Relaxed);
    }
}

pub async fn serve(
    listener: TcpListener,
    services: Routes,
    pages: Pages,
    keyring: Keyring,
    readiness: Readiness,
) -> Result<(), tonic::transport::Error> {
    serve_within(Limits::default(), listener, services, pages, keyring, readiness).await
}

async fn serve_within(
    limits: Limits,
    listener: TcpListener,
    services: Routes,
    pages: Pages,
    keyring: Keyring,
    readiness: Readiness,
) -> Result<(), tonic::transport::Error> {
    let ready = async move || match readiness.get() {
        true => (StatusCode::OK, "ready\n"),
        false => (StatusCode::SERVICE_UNAVAILABLE, "starting or stopping\n"),
    };
    // Only what is added after the layer is open.
    let guarded = services.into_axum_router().layer(from_fn(throttle)).layer(keyring.layer());
    let router = guarded.merge(pages).route(ALIVE, get("alive\n")).route(READY, get(ready));
    let incoming = door::accept(listener, limits);
    link::server().add_routes(Routes::from(router)).serve_with_incoming(incoming).await
}

/// Counts a request for a page whose token or link is good, and waits if its connection sends too many.
pub async fn let_in(extensions: &http::Extensions) -> Result<(), Status> {
    let Some(guest) = extensions.get::<Guest>() else { return Ok(()) };
    guest.recognise();
    guest.await_turn().await
}

/// For requests whose token is good.
async fn throttle(request: Request, next: Next) -> Response {
    if let Some(guest) = request.extensions().get::<Guest>().cloned() {
        guest.recognise();
        if !NEVER_THROTTLED.contains(&request.uri().path())
            && let Err(refusal) = guest.await_turn().await
        {
            return refusal.into_http();
        }
    }
    next.run(request).await
}

impl Links {
    /// Whether the node at `url` answers [`ALIVE`] or [`READY`] with success, or why it does not answer.
    pub async fn probe(&self, url: &str, path: &'static str) -> Result<bool, String> {
        let mut request = http::Request::new(Body::empty());
        *request.uri_mut() = http::Uri::from_static(path);
        let reply = self.channel(url).map_err(|status| cause(&status))?.oneshot(request).await;
        Ok(reply.map_err(|error| cause(&Status::from_error(error.into())))?.status().is_success())
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use stagger_model::ClusterId;
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::TcpStream;

    use super::*;
    use crate::auth::{Token, Trust};

    const UNIMPLEMENTED: &str = "grpc-status: 12";

    async fn node(limits: Limits) -> SocketAddr {
        let (listener, keyring) =
            (TcpListener::bind("127.0.0.1:0").await.unwrap(), Keyring::default());
        let tokens = vec!["good".parse::<Token>().unwrap().digest()];
        keyring.set(Trust {
            cluster: ClusterId(1),
            public_key: Vec::new(),
            tokens,
            adopted: Vec::new(),
        });
        let address = listener.local_addr().unwrap();
        tokio::spawn(serve_within(
            limits,
            listener,
            Routes::default(),
            Router::new(),
            keyring,
            Readiness::default(),
        ));
        address
    }

    /// The head of the answer, which is empty if the node has closed the connection.
    async fn call(socket: &mut TcpStream, method: &str, token: &str) -> String {
        let request = format!(
            "POST /stagger.v1.Scheduler/{method} HTTP/1.1\r\nauthorization: Bearer {token}\r\n\r\n"
        );
        drop(socket.write_all(request.as_bytes()).await);
        let (mut reader, mut head) = (BufReader::new(socket), String::new());
        while reader.read_line(&mut head).await.is_ok_and(|length| length > 2) {}
        head
    }

    #[tokio::test]
    async fn strangers_make_way_and_a_full_node_refuses_at_once() {
        let address = node(Limits { connections: 3, strangers: 2, ..Limits::default() }).await;
        let mut sockets = Vec::new();
        for token in ["good", "bad", "bad", "bad", "good", "good"] {
            let mut socket = TcpStream::connect(address).await.unwrap();
            assert!(call(&mut socket, "Status", token).await.contains("grpc-status"));
            sockets.push(socket);
        }
        for (socket, is_open) in sockets.iter_mut().zip([true, false, false, false, true, true]) {
            assert_eq!(call(socket, "Status", "good").await.contains(UNIMPLEMENTED), is_open);
        }
        assert_eq!(
            call(&mut TcpStream::connect(address).await.unwrap(), "Status", "good").await,
            ""
        );
        sockets.pop();
        while call(&mut TcpStream::connect(address).await.unwrap(), "Status", "good")
            .await
            .is_empty()
        {}
    }

    #[tokio::test]
    async fn a_flood_is_refused_and_holds_up_neither_streams_nor_other_clients() {
        let address = node(Limits { requests_per_second: 1, burst: 5, ..Limits::default() }).await;
        let (mut flood, mut served) = (TcpStream::connect(address).await.unwrap(), 0);
        while call(&mut flood, "Status", "good").await.contains(UNIMPLEMENTED) {
            served += 1;
            assert!(served < 1000);
        }
        assert!(served >= 5);
        assert!(call(&mut flood, "Renew", "good").await.contains(UNIMPLEMENTED));
        let mut other = TcpStream::connect(address).await.unwrap();
        assert!(call(&mut other, "Status", "good").await.contains(UNIMPLEMENTED));
    }
}
