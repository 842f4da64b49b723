//! A node's one TCP listener. It serves the gRPC services behind the authorization layer, the
//! probes, which need no token, and the HTTP routes, which check credentials themselves.

use axum::Router;
use axum::extract::Request;
use axum::middleware::{Next, from_fn, from_fn_with_state};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use http::{StatusCode, header};
use stagger_proto::DESCRIPTORS;
use stagger_rpc::channel;
use stagger_rpc::channel::{LIVENESS_PATH, READINESS_PATH};
use stagger_rpc::env::Listener;
use stagger_rpc::in_process::{InProcess, NodeService};
use stagger_rpc::tls::Acceptor;
use tokio::sync::watch;
use tonic::Status;
use tonic::service::Routes;
use tonic_health::ServingStatus;
use tonic_health::server::{HealthReporter, health_reporter};
use tower::ServiceExt;

use crate::auth_layer::authorize_call;
use crate::conn_limit;
use crate::conn_limit::{ConnInfo, Limits};
use crate::keyring::Keyring;
use crate::request_log::{RequestLog, observe};

/// The ALPN protocols that a node's listener offers.
pub const ALPN_PROTOCOLS: [&[u8]; 2] = [b"h2", b"http/1.1"];

/// HTTP routes that check credentials themselves.
pub type HttpRoutes = Router;

/// What all the services and routes of a node share.
#[derive(Clone, Debug, Default)]
pub struct ServerContext {
    pub keyring: Keyring,
    pub acceptor: Acceptor,
    /// Whether the node has joined its cluster and opened its disks. The readiness probe and gRPC
    /// health report it.
    pub is_ready: watch::Sender<bool>,
    /// The node's URL, and where to register it so that its own recorders need no socket.
    pub in_process: Option<(String, InProcess)>,
    pub(crate) request_log: RequestLog,
}

impl ServerContext {
    pub fn new(acceptor: Acceptor) -> Self {
        Self {
            acceptor,
            ..Self::default()
        }
    }

    /// Serves until the future is dropped. `names` are the names of the `services`, for reflection
    /// and health.
    pub async fn serve(
        self,
        listener: Listener,
        services: Routes,
        names: Vec<&str>,
        pages: HttpRoutes,
    ) -> Result<(), tonic::transport::Error> {
        self.serve_with_limits(Limits::default(), listener, services, names, pages)
            .await
    }

    async fn serve_with_limits(
        self,
        limits: Limits,
        listener: Listener,
        services: Routes,
        names: Vec<&str>,
        pages: HttpRoutes,
    ) -> Result<(), tonic::transport::Error> {
        let is_ready = self.is_ready.clone();
        let ready = async move || {
            if *is_ready.borrow() {
                (StatusCode::OK, "ready\n")
            } else {
                (StatusCode::SERVICE_UNAVAILABLE, "starting or stopping\n")
            }
        };
        let (reporter, health) = health_reporter();
        // A layer covers only the routes that were added before it.
        let authorized = with_reflection(services, &names)
            .into_axum_router()
            .layer(from_fn_with_state(self.keyring, authorize_call));
        let router = authorized.merge(pages).layer(from_fn(require_tls));
        let router = router
            .route(LIVENESS_PATH, get("alive\n"))
            .route(READINESS_PATH, get(ready))
            .route_service("/grpc.health.v1.Health/{call}", health);
        let router = router.layer(from_fn_with_state(self.request_log, observe));
        let _registration = self
            .in_process
            .map(|(url, in_process)| in_process.register(url, in_process_service(router.clone())));
        let incoming = conn_limit::accept(listener, self.acceptor, limits);
        let serving = channel::server()
            .add_routes(Routes::from(router))
            .serve_with_incoming(incoming);
        tokio::select! {
            biased;
            () = report_health(reporter, &names, &self.is_ready) => Ok(()),
            ended = serving => ended,
        }
    }
}

/// Wraps the routes for callers in this process, who have no connection.
fn in_process_service(router: Router) -> NodeService {
    let service = router
        .with_state(())
        .map_request(|mut request: http::Request<tonic::body::Body>| {
            request.extensions_mut().insert(ConnInfo::in_process());
            request
        })
        .map_response(|reply: Response| reply.map(tonic::body::Body::new));
    NodeService::new(service)
}

/// Adds both versions of gRPC reflection, which list `names` and the health service.
fn with_reflection(services: Routes, names: &[&str]) -> Routes {
    let builder_for_all = || {
        let builder = tonic_reflection::server::Builder::configure()
            .register_encoded_file_descriptor_set(DESCRIPTORS);
        let builder =
            builder.register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET);
        names.iter().fold(
            builder.with_service_name("grpc.health.v1.Health"),
            |builder, &name| builder.with_service_name(name),
        )
    };
    const COMPILED_IN: &str = "the descriptors were compiled with the code";
    services
        .add_service(builder_for_all().build_v1().expect(COMPILED_IN))
        .add_service(builder_for_all().build_v1alpha().expect(COMPILED_IN))
}

/// Keeps the gRPC health status of each service equal to `is_ready`. Never returns.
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
        let _ = is_ready.changed().await;
    }
}

/// The middleware that refuses a plain request to a node that requires TLS, in a form that its
/// client can show.
async fn require_tls(request: Request, next: Next) -> Response {
    const MESSAGE: &str = "this node uses TLS; write its address with https://, and give its \
                           authority's certificate with --tls-ca";
    if !request
        .extensions()
        .get::<ConnInfo>()
        .is_some_and(ConnInfo::lacks_tls)
    {
        return next.run(request).await;
    }
    let header_text = |name| {
        request
            .headers()
            .get(name)
            .and_then(|value| value.to_str().ok())
    };
    match (header_text(header::CONTENT_TYPE), header_text(header::HOST)) {
        (Some(kind), _) if kind.starts_with("application/grpc") => {
            Status::failed_precondition(MESSAGE).into_http()
        }
        // Only for the console. A program that followed would go on sending its token in the clear.
        (_, Some(host)) if request.uri() == "/" => (
            StatusCode::TEMPORARY_REDIRECT,
            [(header::LOCATION, format!("https://{host}/"))],
        )
            .into_response(),
        _ => (StatusCode::BAD_REQUEST, format!("{MESSAGE}\n")).into_response(),
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use stagger_model::types::access::TokenInfo;
    use stagger_model::{ClusterId, TokenId};
    use stagger_rpc::token::Token;
    use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
    use tokio::net::{TcpListener, TcpStream};

    use super::*;
    use crate::keyring::AuthConfig;

    const UNIMPLEMENTED: &str = "grpc-status: 12";

    async fn node(limits: Limits) -> SocketAddr {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let context = ServerContext::default();
        let tokens = vec![(
            "good".parse::<Token>().unwrap().digest(),
            TokenInfo::initial_admin(TokenId(1)),
        )];
        context.keyring.set(AuthConfig {
            cluster: ClusterId(1),
            version: 1,
            public_key: Vec::new(),
            tokens,
            adopted: Vec::new(),
        });
        let address = listener.local_addr().unwrap();
        tokio::spawn(context.serve_with_limits(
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
        let _ = socket.write_all(request.as_bytes()).await;
        let mut reader = BufReader::new(socket);
        let mut head = String::new();
        while reader
            .read_line(&mut head)
            .await
            .is_ok_and(|length| length > 2)
        {}
        head
    }

    #[tokio::test]
    async fn unauthenticated_connections_are_evicted_and_a_full_node_refuses_at_once() {
        let address = node(Limits {
            connections: 3,
            unauthenticated: 2,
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
        let mut flood = TcpStream::connect(address).await.unwrap();
        let mut served = 0;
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
