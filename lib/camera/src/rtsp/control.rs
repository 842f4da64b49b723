//! The TCP connection to a camera: requests, with their authentication and session, and what comes
//! back.
//!
//! The session owns its [`Control`]. Until there is a session id, a connection that the camera
//! closes is reopened once for a request; any other failure goes to the caller. Dropping it sends
//! TEARDOWN.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use stagger_open_files::{self, Permit, Purpose};
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::habits::Habits;
use super::message::{Framer, Message, Reply};
use super::read_buffer::ReadBuffer;
use crate::challenge::Request;
use crate::login::Login;
use crate::net::{REQUEST_TIMEOUT, connect};
use crate::{CameraError, CameraUrl};

/// A reply that has stopped for this long is shorter than it claims.
const PARTIAL_REPLY_TIMEOUT: Duration = Duration::from_secs(1);
/// Packets that overtake the reply to PLAY are kept, up to this many.
const MAX_EARLY_PACKETS: usize = 512;
const DEFAULT_PORT: u16 = 554;

/// The RTSP control connection to one camera. Over TCP it carries the media too.
pub struct Control {
    url: CameraUrl,
    reader: ReadBuffer,
    /// The `CSeq` of the last request.
    cseq: u32,
    pub login: Login,
    /// How long a reply may take. A source that starts on demand is slow to give one.
    pub reply_timeout: Duration,
    /// The session id, once SETUP has given one.
    pub session: Option<String>,
    /// The URL for requests about the whole session.
    pub session_url: String,
    /// Media packets that came while a reply was awaited, each with its channel.
    early: VecDeque<(u8, Bytes)>,
    /// Open-file permits for this socket, and for the sockets of tracks that come over UDP.
    pub files: Vec<Permit>,
}

async fn open_reader(url: &CameraUrl) -> Result<ReadBuffer, CameraError> {
    let port = url.location().port().unwrap_or(DEFAULT_PORT);
    Ok(ReadBuffer::new(connect(url, port).await?))
}

impl Control {
    pub async fn open(url: &CameraUrl, habits: &Habits) -> Result<Self, CameraError> {
        Ok(Self {
            files: vec![stagger_open_files::reserve(Purpose::Camera, 1)?],
            url: url.clone(),
            reader: open_reader(url).await?,
            cseq: 0,
            login: Login::new(url, habits.login.clone()),
            reply_timeout: REQUEST_TIMEOUT,
            session: None,
            session_url: String::new(),
            early: VecDeque::new(),
        })
    }

    /// The local address of the connection, and the camera's.
    pub fn addresses(&self) -> io::Result<(SocketAddr, SocketAddr)> {
        Ok((
            self.reader.socket.stream.local_addr()?,
            self.reader.socket.stream.peer_addr()?,
        ))
    }

    /// Makes a request, and authenticates if the camera asks.
    pub async fn request(
        &mut self,
        method: &str,
        url: &str,
        headers: &str,
    ) -> Result<Reply, CameraError> {
        loop {
            let reply = self.request_once(method, url, headers).await?;
            if reply.status < 400 && self.login.is_answering() {
                self.login.on_success();
            }
            if reply.status != 401 {
                return Ok(reply);
            }
            self.login.on_refusal(reply.challenges())?;
        }
    }

    /// Makes a request, and returns the reply even if it is a demand to authenticate.
    pub async fn request_once(
        &mut self,
        method: &str,
        url: &str,
        headers: &str,
    ) -> Result<Reply, CameraError> {
        match self.exchange(method, url, headers).await {
            // Some cameras hang up after each refusal.
            Err(CameraError::Closed) if self.cseq > 1 && self.session.is_none() => {
                self.reader = open_reader(&self.url).await?;
                self.exchange(method, url, headers).await
            }
            outcome => outcome,
        }
    }

    /// Sends a request, and waits for its final reply.
    async fn exchange(
        &mut self,
        method: &str,
        url: &str,
        headers: &str,
    ) -> Result<Reply, CameraError> {
        let request = self.compose(method, url, headers);
        let limit = self.reply_timeout;
        let exchanging = async {
            self.reader.socket.stream.write_all(&request).await?;
            loop {
                let unread_before = self.reader.unread.len();
                match timeout(
                    PARTIAL_REPLY_TIMEOUT,
                    poll_fn(|cx| self.reader.poll_message(cx)),
                )
                .await
                {
                    Ok(Ok(Message::Reply(reply))) if !(100..200).contains(&reply.status) => {
                        return Ok(reply);
                    }
                    Ok(Ok(Message::Media { channel, data }))
                        if self.early.len() < MAX_EARLY_PACKETS =>
                    {
                        self.early
                            .push_back((channel, Bytes::copy_from_slice(&data)))
                    }
                    Ok(Ok(Message::Request(cseq))) => self.reply_ok(cseq),
                    Ok(Err(error)) => return Err(error),
                    Err(_) if unread_before == self.reader.unread.len() => {
                        if let Some(reply) = Framer::salvage(&mut self.reader.unread) {
                            return Ok(reply);
                        }
                    }
                    _ => {}
                }
            }
        };
        timeout(limit, exchanging)
            .await
            .unwrap_or(Err(CameraError::NoAnswer(limit)))
    }

    /// Builds the text of the next request.
    fn compose(&mut self, method: &str, url: &str, headers: &str) -> Vec<u8> {
        self.cseq += 1;
        let mut request = format!(
            "{method} {url} RTSP/1.0\r\nCSeq: {}\r\nUser-Agent: Stagger\r\n{headers}",
            self.cseq
        );
        if let Some(session) = &self.session {
            request += &format!("Session: {session}\r\n");
        }
        let mut request = request.into_bytes();
        if let Some(answer) = self.login.authorization(Request {
            method,
            uri: url,
            body: &[],
        }) {
            request.extend([b"Authorization: ", &answer[..], b"\r\n"].concat());
        }
        request.extend(b"\r\n");
        request
    }

    /// Sends a short packet on an interleaved channel.
    pub fn send_packet(&self, channel: u8, packet: &[u8]) {
        let length = (packet.len() as u16).to_be_bytes();
        self.send(&[&[b'$', channel], &length, packet].concat());
    }

    /// Sends a request about the session without waiting. Its reply will come among the media.
    pub fn send_request(&mut self, method: &str) {
        let request = self.compose(method, &self.session_url.clone(), "");
        self.send(&request);
    }

    /// Writes what the socket will take at once. A camera that has stopped reading will soon be
    /// found to have stalled.
    fn send(&self, data: &[u8]) {
        let _ = self.reader.socket.stream.try_write(data);
    }

    /// Answers a request from the camera.
    fn reply_ok(&self, cseq: u32) {
        self.send(format!("RTSP/1.0 200 OK\r\nCSeq: {cseq}\r\n\r\n").as_bytes());
    }

    /// Sets whether reads may be put off until the next shared tick.
    pub fn allow_delay(&mut self, is_allowed: bool) {
        self.reader.socket.may_wait = is_allowed;
    }

    /// The next message from the camera. Its requests are answered here.
    pub fn poll_message(&mut self, cx: &mut Context<'_>) -> Poll<Result<Message, CameraError>> {
        if let Some((channel, data)) = self.early.pop_front() {
            return Poll::Ready(Ok(Message::Media { channel, data }));
        }
        let message = ready!(self.reader.poll_message(cx))?;
        if let Message::Request(cseq) = message {
            self.reply_ok(cseq);
        }
        Poll::Ready(Ok(message))
    }
}

/// A camera that is not told goes on sending datagrams, and counts a viewer, for a minute.
impl Drop for Control {
    fn drop(&mut self) {
        if self.session.is_some() {
            self.send_request("TEARDOWN");
        }
    }
}
