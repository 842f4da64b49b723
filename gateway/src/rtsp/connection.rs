//! One RTSP connection: reads requests, answers them, and sends its session's frames in between.

use std::io;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use futures::future::OptionFuture;
use rtsp_types::{Message, Method, ParseError, Response, StatusCode, Version, headers};
use stagger_model::types::access::Right;
use stagger_rpc::tls::{PeerSecurity, Socket};
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep_until, timeout};

use super::error::RtspError;
use super::session::Session;
use super::transport::Writer;
use super::{Headers, IDLE_TIMEOUT, Server};
use crate::auth::Credentials;
use crate::error::{Error, reason_phrase};
use crate::params::{Query, VideoParams, percent_decode};

/// Maximum size of a request. It is above the largest packet that a client can interleave.
const MAX_REQUEST_BYTES: usize = 80 << 10;
/// How long a connection may take to begin a session. The player may be asking its user for the
/// token.
const SETUP_TIMEOUT: Duration = Duration::from_secs(30);
/// The methods that `OPTIONS` lists.
const METHODS: &str = "OPTIONS, DESCRIBE, SETUP, PLAY, PAUSE, TEARDOWN, GET_PARAMETER";

type Request = rtsp_types::Request<Vec<u8>>;

/// Serves one connection until it closes, fails or times out.
pub async fn serve(server: Server, socket: TcpStream, request_id: String) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let local = socket.local_addr()?;
    let peer = socket.peer_addr()?;
    let (socket, security) =
        timeout(SETUP_TIMEOUT, server.acceptor.accept(socket.into())).await??;
    let is_encrypted = matches!(socket, Socket::Right(_));
    let (mut reader, write_half) = tokio::io::split(socket);
    let writer = Writer::new(write_half, local, peer, is_encrypted);
    let mut connection = Connection {
        server,
        writer,
        session: None,
        security,
        request_id,
    };
    let mut buffer = BytesMut::new();
    let mut deadline = Instant::now() + SETUP_TIMEOUT;
    loop {
        match Message::<Vec<u8>>::parse(&buffer) {
            Ok((message, length)) => {
                buffer.advance(length);
                if let Message::Request(request) = message {
                    connection.answer(&request).await?;
                }
                if connection.session.is_some() {
                    deadline = Instant::now() + IDLE_TIMEOUT;
                }
                continue;
            }
            Err(ParseError::Incomplete(_)) if buffer.len() < MAX_REQUEST_BYTES => {}
            Err(_) => {
                let reply = b"RTSP/1.0 400 That is not RTSP, or is too long\r\n\r\n";
                return connection.writer.write(reply).await;
            }
        }
        let playing = connection
            .session
            .as_mut()
            .filter(|session| session.is_playing());
        tokio::select! {
            read = reader.read_buf(&mut buffer) => {
                if read? == 0 {
                    return Ok(());
                }
            }
            Some(next) = OptionFuture::from(playing.map(Session::next)) => {
                if let Some(session) = &mut connection.session {
                    session.send(next, &mut connection.writer).await?;
                }
            }
            () = sleep_until(deadline) => {
                // Over UDP, a client may show that it is alive by RTCP alone.
                if !connection.session.as_ref().is_some_and(Session::take_reports) {
                    return Ok(());
                }
                deadline = Instant::now() + IDLE_TIMEOUT;
            }
        }
    }
}

struct Connection {
    server: Server,
    writer: Writer,
    session: Option<Session>,
    /// Whether the connection has the TLS that the gateway requires.
    security: PeerSecurity,
    /// The id that all the connection's requests have in the logs.
    request_id: String,
}

/// The headers and the body of a successful reply.
struct Reply {
    headers: Headers,
    body: String,
}

fn header<'a>(request: &'a Request, name: &headers::HeaderName) -> Option<&'a str> {
    request.header(name).map(|value| value.as_str().trim())
}

impl Connection {
    /// Handles `request`, and writes the reply. Fails only if the write does.
    async fn answer(&mut self, request: &Request) -> io::Result<()> {
        let outcome = self.handle(request).await;
        let status = outcome
            .as_ref()
            .map_or_else(|error| error.status, |_| StatusCode::Ok);
        let mut response = Response::builder(Version::V1_0, status);
        let mut body = String::new();
        match outcome {
            Ok(reply) => {
                for (name, value) in reply.headers {
                    response = response.header(name, value);
                }
                body = reply.body;
            }
            Err(error) => {
                // Players show the status line, and never the body.
                response = response.reason_phrase(reason_phrase(&error.reason));
                if status == StatusCode::Unauthorized {
                    response =
                        response.header(headers::WWW_AUTHENTICATE, "Basic realm=\"Stagger\"");
                }
                if let Some(options) = header(request, &headers::REQUIRE) {
                    response = response.header(headers::UNSUPPORTED, reason_phrase(options));
                }
            }
        }
        let sequence = header(request, &headers::CSEQ).and_then(|text| text.parse::<u32>().ok());
        let response = response
            .header(headers::CSEQ, sequence.unwrap_or(0).to_string())
            .header(headers::SERVER, "Stagger")
            .build(body);
        let mut bytes = Vec::new();
        response.write(&mut bytes).map_err(io::Error::other)?;
        self.writer.write(&bytes).await
    }

    async fn handle(&mut self, request: &Request) -> Result<Reply, RtspError> {
        self.check(request)?;
        let mut body = String::new();
        let headers = match request.method() {
            Method::Options => vec![(headers::PUBLIC, METHODS.into())],
            Method::GetParameter | Method::SetParameter => Vec::new(),
            Method::Describe => {
                self.session = None;
                body = self.open_session(request).await?.sdp();
                vec![(headers::CONTENT_TYPE, "application/sdp".into())]
            }
            Method::Setup => {
                if self.session.is_none() {
                    self.open_session(request).await?;
                }
                let track = request
                    .request_uri()
                    .and_then(|uri| uri.as_str().rsplit_once("track=")?.1.parse().ok());
                let offers = header(request, &headers::TRANSPORT).unwrap_or_default();
                let transport = self.writer.negotiate(offers).await?;
                self.session()?.set_up(track.unwrap_or(0), transport)?
            }
            Method::Play => {
                let range = header(request, &headers::RANGE);
                let scale = header(request, &headers::SCALE);
                self.session()?.play(range, scale).await?
            }
            Method::Pause => self.session()?.pause(),
            Method::Teardown => {
                self.session = None;
                Vec::new()
            }
            _ => {
                return Err(RtspError::new(
                    StatusCode::NotImplemented,
                    format!("this server only plays; use {METHODS}"),
                ));
            }
        };
        Ok(Reply { headers, body })
    }

    /// Checks what every request must have, whatever its method.
    fn check(&self, request: &Request) -> Result<(), RtspError> {
        if self.security == PeerSecurity::MissingTls {
            return Err(RtspError::new(
                StatusCode::Forbidden,
                "this gateway uses TLS; use rtsps://, or start it with --rtsp-plaintext",
            ));
        }
        if request.version() != Version::V1_0 {
            return Err(RtspError::new(
                StatusCode::RTSPVersionNotSupported,
                "only RTSP 1.0 is spoken here",
            ));
        }
        if header(request, &headers::REQUIRE).is_some() {
            return Err(RtspError::new(
                StatusCode::OptionNotSupported,
                "no extension is supported; leave out Require",
            ));
        }
        if *request.method() != Method::Describe
            && let Some(named) = header(request, &headers::SESSION)
            && let Some(session) = &self.session
            && !session.matches_header(named)
        {
            return Err(RtspError::new(
                StatusCode::SessionNotFound,
                "that is not this connection's session",
            ));
        }
        Ok(())
    }

    fn session(&mut self) -> Result<&mut Session, RtspError> {
        self.session.as_mut().ok_or_else(|| {
            RtspError::new(
                StatusCode::SessionNotFound,
                "this connection has no session; begin with DESCRIBE",
            )
        })
    }

    /// Authenticates `request`, and opens a session for the video that its URL asks for.
    async fn open_session(&mut self, request: &Request) -> Result<&Session, RtspError> {
        let Some(mut url) = request.request_uri().cloned() else {
            return Err(Error::invalid("name a stream, as in rtsp://HOST:PORT/NAME").into());
        };
        let query = Query::parse(url.query());
        let credentials = Credentials {
            authorization: header(request, &headers::AUTHORIZATION),
            link: query.get("link"),
            request_id: &self.request_id,
            may_be_node: false,
            is_download: false,
        };
        let auth = self
            .server
            .authenticator
            .authenticate(credentials, Right::View)?;
        query.allow(&["speed", "track"])?;
        let mut params = VideoParams::parse(&percent_decode(url.path().trim_matches('/')), &query)?;
        params.authorize(&auth).await?;

        url.set_query(None);
        let _ = url.set_username("");
        let _ = url.set_password(None);
        let client = self.server.clients.client(auth.scheduler.clone());
        let session = Session::open(auth, client, params, url.into(), query).await?;
        Ok(self.session.insert(session))
    }
}
