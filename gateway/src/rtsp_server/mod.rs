//! Plays to RTSP clients (RFC 2326). A connection has one session, which ends with it.

mod range;
mod session;
mod transport;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, BytesMut};
use rtsp_types::{Message, Method, ParseError, Request, Response, StatusCode, Version, headers};
use stagger_model::types::access::Right;
use stagger_open_files::{self, Purpose};
use stagger_presentation_client::Error;
use stagger_rpc::failure_log::Outage;
use stagger_rpc::tls::{Acceptor, Security, Socket};
use stagger_rpc::token::request_id;
use tokio::io::AsyncReadExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep_until, timeout};
use tonic::{Code, Status};
use tracing::Instrument;

use self::session::Session;
use self::transport::Wire;
use crate::Gateway;
use crate::asked::{Asked, Query, as_phrase, decode, for_players};
use crate::pass::{Pass, Shown};

const MOST_CONNECTIONS: usize = 4096;
/// Above the largest packet that a client can interleave.
const MOST_REQUEST_BYTES: usize = 80 << 10;
/// Clients are told to be heard from so often, and are given twice that.
const TIMEOUT: Duration = Duration::from_secs(60);
/// For a connection to begin a session. It may be asking its user for the token.
const WELCOME: Duration = Duration::from_secs(30);
const METHODS: &str = "OPTIONS, DESCRIBE, SETUP, PLAY, PAUSE, TEARDOWN, GET_PARAMETER";

/// Why a request fails, in RTSP's own way.
struct Refusal(StatusCode, String);

impl From<Status> for Refusal {
    fn from(status: Status) -> Self {
        let status = Status::from(Error::from(status));
        let code = match status.code() {
            Code::InvalidArgument => StatusCode::BadRequest,
            Code::Unauthenticated => StatusCode::Unauthorized,
            Code::PermissionDenied => StatusCode::Forbidden,
            Code::NotFound => StatusCode::NotFound,
            Code::ResourceExhausted => StatusCode::NotEnoughBandwidth,
            Code::Unavailable => StatusCode::ServiceUnavailable,
            _ => StatusCode::InternalServerError,
        };
        Self(code, for_players(status.message()).into())
    }
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Status::from(error).into()
    }
}

type Fields = Vec<(headers::HeaderName, String)>;

pub async fn serve(gateway: Gateway, listener: TcpListener, acceptor: Acceptor) {
    const WHAT: &str = "letting RTSP players in";
    let places = Arc::new(Semaphore::new(MOST_CONNECTIONS));
    let mut outage = Outage::default();
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        let Ok(place) = places.clone().try_acquire_owned() else {
            continue;
        };
        let file = match stagger_open_files::reserve(Purpose::Viewer, 1) {
            Ok(file) => file,
            Err(shortage) => {
                outage.failed(WHAT, &shortage.to_string());
                continue;
            }
        };
        outage.ended(WHAT);
        let (gateway, acceptor) = (gateway.clone(), acceptor.clone());
        tokio::spawn(async move {
            let (stopping, id) = (gateway.stopping.clone(), request_id(None));
            let span = tracing::error_span!("request", id);
            stopping
                .run_until_cancelled(converse(gateway, socket, acceptor, id).instrument(span))
                .await;
            drop((place, file));
        });
    }
}

async fn converse(
    gateway: Gateway,
    socket: TcpStream,
    acceptor: Acceptor,
    id: String,
) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let ends = (socket.local_addr()?, socket.peer_addr()?);
    let (socket, security) = timeout(WELCOME, acceptor.accept(socket.into())).await??;
    let is_encrypted = matches!(socket, Socket::Right(_));
    let (mut reader, writer) = tokio::io::split(socket);
    let mut connection = Connection {
        gateway,
        wire: Wire::new(writer, ends, is_encrypted),
        session: None,
        security,
        id,
    };
    let (mut buffer, mut silent_at) = (BytesMut::new(), Instant::now() + WELCOME);
    loop {
        match Message::<Vec<u8>>::parse(&buffer) {
            Ok((message, length)) => {
                buffer.advance(length);
                if let Message::Request(request) = message {
                    connection.answer(&request).await?;
                }
                silent_at = if connection.session.is_some() {
                    Instant::now() + TIMEOUT * 2
                } else {
                    silent_at
                };
                continue;
            }
            Err(ParseError::Incomplete(_)) if buffer.len() < MOST_REQUEST_BYTES => {}
            Err(_) => {
                return connection
                    .wire
                    .write(b"RTSP/1.0 400 That is not RTSP, or is too long\r\n\r\n")
                    .await;
            }
        }
        let playing = connection
            .session
            .as_mut()
            .filter(|session| session.is_playing());
        tokio::select! {
            read = reader.read_buf(&mut buffer) => if read? == 0 { return Ok(()) },
            Some(next) = futures::future::OptionFuture::from(playing.map(Session::next)) => {
                if let Some(session) = &mut connection.session {
                    session.send(next, &mut connection.wire).await?;
                }
            }
            () = sleep_until(silent_at) => match connection.session.as_ref().is_some_and(Session::has_heard) { true => silent_at = Instant::now() + TIMEOUT * 2, false => return Ok(()) },
        }
    }
}

struct Connection {
    gateway: Gateway,
    wire: Wire,
    session: Option<Session>,
    security: Security,
    /// Of all its requests, in the logs.
    id: String,
}

fn field<'a>(request: &'a Request<Vec<u8>>, name: &headers::HeaderName) -> Option<&'a str> {
    request.header(name).map(|value| value.as_str().trim())
}

impl Connection {
    async fn answer(&mut self, request: &Request<Vec<u8>>) -> io::Result<()> {
        let outcome = self.handle(request).await;
        let mut reply = Response::builder(
            Version::V1_0,
            outcome
                .as_ref()
                .map_or_else(|refusal| refusal.0, |_| StatusCode::Ok),
        );
        let (mut fields, body) = match outcome {
            Ok(answer) => answer,
            Err(Refusal(code, why)) => {
                // Players show the status line, and never the body.
                reply = reply.reason_phrase(as_phrase(&why));
                let challenge = (code == StatusCode::Unauthorized)
                    .then(|| (headers::WWW_AUTHENTICATE, "Basic realm=\"Stagger\"".into()));
                let unsupported = field(request, &headers::REQUIRE)
                    .map(|options| (headers::UNSUPPORTED, as_phrase(options)));
                (
                    Vec::from_iter(challenge.into_iter().chain(unsupported)),
                    String::new(),
                )
            }
        };
        let sequence = field(request, &headers::CSEQ).and_then(|number| number.parse::<u32>().ok());
        fields.extend([
            (headers::CSEQ, sequence.unwrap_or(0).to_string()),
            (headers::SERVER, "Stagger".into()),
        ]);
        let mut bytes = Vec::new();
        let reply = fields
            .into_iter()
            .fold(reply, |reply, (name, value)| reply.header(name, value))
            .build(body);
        reply.write(&mut bytes).map_err(io::Error::other)?;
        self.wire.write(&bytes).await
    }

    async fn handle(&mut self, request: &Request<Vec<u8>>) -> Result<(Fields, String), Refusal> {
        if self.security == Security::Lacking {
            return Err(Refusal(
                StatusCode::Forbidden,
                "this gateway uses TLS; use rtsps://, or start it with --rtsp-plaintext".into(),
            ));
        }
        if request.version() != Version::V1_0 {
            return Err(Refusal(
                StatusCode::RTSPVersionNotSupported,
                "only RTSP 1.0 is spoken here".into(),
            ));
        }
        if field(request, &headers::REQUIRE).is_some() {
            return Err(Refusal(
                StatusCode::OptionNotSupported,
                "no extension is supported; leave out Require".into(),
            ));
        }
        let named =
            field(request, &headers::SESSION).filter(|_| *request.method() != Method::Describe);
        if named
            .zip(self.session.as_ref())
            .is_some_and(|(named, session)| !session.is_named(named))
        {
            return Err(Refusal(
                StatusCode::SessionNotFound,
                "that is not this connection's session".into(),
            ));
        }
        let fields = match request.method() {
            Method::Options => vec![(headers::PUBLIC, METHODS.into())],
            Method::GetParameter | Method::SetParameter => Vec::new(),
            Method::Describe => {
                self.session = None;
                let session = self.open(request).await?;
                return Ok((
                    vec![(headers::CONTENT_TYPE, "application/sdp".into())],
                    session.describe(),
                ));
            }
            Method::Setup => {
                if self.session.is_none() {
                    self.open(request).await?;
                }
                let track = request
                    .request_uri()
                    .and_then(|uri| uri.as_str().rsplit_once("track=")?.1.parse().ok());
                let transport = self
                    .wire
                    .set_up(field(request, &headers::TRANSPORT).unwrap_or_default())
                    .await?;
                self.session()?.set_up(track.unwrap_or(0), transport)?
            }
            Method::Play => {
                self.session()?
                    .play(
                        field(request, &headers::RANGE),
                        field(request, &headers::SCALE),
                    )
                    .await?
            }
            Method::Pause => self.session()?.pause(),
            Method::Teardown => {
                self.session = None;
                Vec::new()
            }
            _ => {
                return Err(Refusal(
                    StatusCode::NotImplemented,
                    format!("this server only plays; use {METHODS}"),
                ));
            }
        };
        Ok((fields, String::new()))
    }

    fn session(&mut self) -> Result<&mut Session, Refusal> {
        self.session.as_mut().ok_or_else(|| {
            Refusal(
                StatusCode::SessionNotFound,
                "this connection has no session; begin with DESCRIBE".into(),
            )
        })
    }

    async fn open(&mut self, request: &Request<Vec<u8>>) -> Result<&Session, Refusal> {
        let mut url = request
            .request_uri()
            .cloned()
            .ok_or_else(|| stagger_rpc::invalid("name a stream, as in rtsp://HOST:PORT/NAME"))?;
        let query = Query::parse(url.query());
        let shown = Shown {
            authorization: field(request, &headers::AUTHORIZATION),
            link: query.get("link"),
            request: &self.id,
            may_be_node: false,
            is_download: false,
        };
        let pass = Pass::new(&self.gateway, shown, Right::View)?;
        query.allow(&["speed", "track"])?;
        let mut asked = Asked::parse(&decode(url.path().trim_matches('/')), &query)?;
        pass.confine(&mut asked).await?;
        url.set_query(None);
        _ = (url.set_username(""), url.set_password(None));
        Ok(self
            .session
            .insert(Session::open(pass, asked, url.into(), query).await?))
    }
}
