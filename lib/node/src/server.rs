//! The one listener of a node: its services behind the guard, probes that need no token, and a
//! node's pages, which check what they are shown themselves.

use axum::Router;
use axum::extract::Request;
use axum::middleware::{Next, from_fn, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::{StatusCode, header};
use stagger_proto::DESCRIPTORS;
use stagger_rpc::channel;
use stagger_rpc::channel::{ALIVE, READY};
use stagger_rpc::env::Listener;
use stagger_rpc::in_process::{InProcess, NodeService};
use stagger_rpc::tls::Acceptor;
use tokio::sync::watch;
use tonic::Status;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::server::{HealthReporter, health_reporter};
use tower::ServiceExt;

use crate::auth_layer::guard;
use crate::conn_limit;
use crate::conn_limit::{Guest, Limits};
use crate::keyring::Keyring;
use crate::request_log::{Traffic, observe};

/// What a TLS handshake offers on this port.
pub const PROTOCOLS: [&[u8]; 2] = [b"h2", b"http/1.1"];

/// Routes that check what they are shown themselves.
pub type Pages = Router;

/// What all that a node serves shares.
#[derive(Clone, Debug, Default)]
pub struct Entrance {
    pub keyring: Keyring,
    pub acceptor: Acceptor,
    pub is_ready: watch::Sender<bool>,
    /// The node's URL, and where to register it so that its own recorders need no socket.
    pub in_process: Option<(String, InProcess)>,
    pub(crate) traffic: Traffic,
}

impl Entrance {
    pub fn new(acceptor: Acceptor) -> Self {
        Self {
            acceptor,
            ..Self::default()
        }
    }

    /// `names` are those of the `services`, for reflection and health.
    pub async fn serve(
        self,
        listener: Listener,
        services: Routes,
        names: Vec<&str>,
        pages: Pages,
    ) -> Result<(), tonic::transport::Error> {
        self.serve_within(Limits::default(), listener, services, names, pages)
            .await
    }

    async fn serve_within(
        self,
        limits: Limits,
        listener: Listener,
        services: Routes,
        names: Vec<&str>,
        pages: Pages,
    ) -> Result<(), tonic::transport::Error> {
        let is_ready = self.is_ready.clone();
        let ready = async move || match *is_ready.borrow() {
            true => (StatusCode::OK, "ready\n"),
            false => (StatusCode::SERVICE_UNAVAILABLE, "starting or stopping\n"),
        };
        let (reporter, health) = health_reporter();
        // Only what is added after the layer is open.
        let guarded = with_reflection(services, &names)
            .into_axum_router()
            .layer(from_fn_with_state(self.keyring, guard));
        let router = guarded.merge(pages).layer(from_fn(insist_on_tls));
        let router = router
            .route(ALIVE, get("alive\n"))
            .route(READY, get(ready))
            .route_service("/grpc.health.v1.Health/{call}", health);
        let router = router.layer(from_fn_with_state(self.traffic, observe));
        let _registration = self
            .in_process
            .map(|(url, in_process)| in_process.register(url, in_process_service(router.clone())));
        let incoming = conn_limit::accept(listener, self.acceptor, limits);
        tokio::select! {
            biased;
            () = report_health(reporter, &names, &self.is_ready) => Ok(()),
            ended = channel::server().add_routes(Routes::from(router)).serve_with_incoming(incoming) => ended,
        }
    }
}

/// Wraps the routes for callers in this process, who have no connection.
fn in_process_service(router: Router) -> NodeService {
    let service = router
        .with_state(())
        .map_request(|mut request: http::Request<tonic::body::Body>| {
            request.extensions_mut().insert(Guest::of_this_process());
            request
        })
        .map_response(|reply: Response| reply.map(tonic::body::Body::new));
    NodeService::new(service)
}

fn with_reflection(services: Routes, names: &[&str]) -> Routes {
    let described = || {
        let builder = tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS);
        let builder =
            builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
        names.iter().fold(
            builder.with_service_name("grpc.health.v1.Health"),
            |builder, &name| builder.with_service_name(name),
        )
    };
    const SOUND: &str = "the descriptors were compiled with the code";
    services
        .add_service(described().build_v1().expect(SOUND))
        .add_service(described().build_v1alpha().expect(SOUND))
}

async fn report_health(reporter: HealthReporter, names: &[&str], is_ready: &watch::Sender<bool>) {
    let mut is_ready = is_ready.subscribe();
    loop {
        let status = if *is_ready.borrow_and_update() {
            ServingStatus::Serving
        } else {
            ServingStatus::NotServing
        };
        for name in names.iter().chain([&""]) {
            reporter.set_service_status(name, status).await;
        }
        drop(is_ready.changed().await);
    }
}

async fn insist_on_tls(request: Request, next: Next) -> Response {
    const WHY: &str = "this node uses TLS; write its address with https://, and give its authority's certificate with --tls-ca";
    if !request
        .extensions()
        .get::<Guest>()
        .is_some_and(Guest::lacks_tls)
    {
        return next.run(request).await;
    }
    let field = |name| {
        request
            .headers()
            .get(name)
            .and_then(|value| value.to_str().ok())
    };
    match (field(header::CONTENT_TYPE), field(header::HOST)) {
        (Some(kind), _) if kind.starts_with("application/grpc") => {
            Status::failed_precondition(WHY).into_http()
        }
        // Only for the console. A program that followed would go on sending its token in the clear.
        (_, Some(host)) if request.uri() == "/" => (
            StatusCode::TEMPORARY_REDIRECT,
            [(header::LOCATION, format!("https://{host}/"))],
        )
            .into_response(),
        _ => (StatusCode::BAD_REQUEST, format!("{WHY}\n")).into_response(),
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use stagger_model::types::access::Holder;
    use stagger_model::{ClusterId, TokenId};
    use stagger_rpc::token::Token;
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::{TcpListener, TcpStream};

    use super::*;
    use crate::keyring::Trust;

    const UNIMPLEMENTED: &str = "grpc-status: 12";

    async fn node(limits: Limits) -> SocketAddr {
        let (listener, entrance) = (
            TcpListener::bind("127.0.0.1:0").await.unwrap(),
            Entrance::default(),
        );
        let tokens = vec![(
            "good".parse::<Token>().unwrap().digest(),
            Holder::founder(TokenId(1)),
        )];
        entrance.keyring.set(Trust {
            cluster: ClusterId(1),
            version: 1,
            public_key: Vec::new(),
            tokens,
            adopted: Vec::new(),
        });
        let address = listener.local_addr().unwrap();
        tokio::spawn(entrance.serve_within(
            limits,
            Listener::Tcp(listener),
            Routes::default(),
            Vec::new(),
            Router::new(),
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
        while reader
            .read_line(&mut head)
            .await
            .is_ok_and(|length| length > 2)
        {}
        head
    }

    #[tokio::test]
    async fn strangers_make_way_and_a_full_node_refuses_at_once() {
        let address = node(Limits {
            connections: 3,
            strangers: 2,
            ..Limits::default()
        })
        .await;
        let mut sockets = Vec::new();
        for token in ["good", "bad", "bad", "bad", "good", "good"] {
            let mut socket = TcpStream::connect(address).await.unwrap();
            assert!(
                call(&mut socket, "Status", token)
                    .await
                    .contains("grpc-status")
            );
            sockets.push(socket);
        }
        for (socket, is_open) in sockets
            .iter_mut()
            .zip([true, false, false, false, true, true])
        {
            assert_eq!(
                call(socket, "Status", "good").await.contains(UNIMPLEMENTED),
                is_open
            );
        }
        assert_eq!(
            call(
                &mut TcpStream::connect(address).await.unwrap(),
                "Status",
                "good"
            )
            .await,
            ""
        );
        sockets.pop();
        while call(
            &mut TcpStream::connect(address).await.unwrap(),
            "Status",
            "good",
        )
        .await
        .is_empty()
        {}
    }

    #[tokio::test]
    async fn a_flood_is_refused_and_holds_up_neither_streams_nor_other_clients() {
        let address = node(Limits {
            requests_per_second: 1,
            burst: 5,
            ..Limits::default()
        })
        .await;
        let (mut flood, mut served) = (TcpStream::connect(address).await.unwrap(), 0);
        while call(&mut flood, "Status", "good")
            .await
            .contains(UNIMPLEMENTED)
        {
            served += 1;
            assert!(served < 1000);
        }
        assert!(served >= 5);
        assert!(
            call(&mut flood, "Renew", "good")
                .await
                .contains(UNIMPLEMENTED)
        );
        let mut other = TcpStream::connect(address).await.unwrap();
        assert!(
            call(&mut other, "Status", "good")
                .await
                .contains(UNIMPLEMENTED)
        );
    }
}
