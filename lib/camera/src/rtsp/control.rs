//! The TCP connection to a camera: requests, with their login and session, and what comes back.

use std::collections::VecDeque;
use std::future::poll_fn;
use std::io;
use std::net::SocketAddr;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use http_auth::{PasswordClient, PasswordParams};
use stagger_open_files::{self, Permit, Purpose};
use tokio::io::AsyncWriteExt;
use tokio::time::timeout;

use super::inbox::Inbox;
use super::message::{Framer, Message, Reply};
use crate::camera_url::Login;
use crate::net::{ANSWER_TIME, authenticator, connect};
use crate::{CameraError, CameraUrl};

/// A reply that has stopped for this long is shorter than it claims.
const PAUSE: Duration = Duration::from_secs(1);
/// Packets that overtake the reply to PLAY are kept, up to this many.
const MAX_EARLY: usize = 512;
const PORT: u16 = 554;

pub struct Control {
    url: CameraUrl,
    inbox: Inbox,
    sequence: u32,
    /// The reading of the login that is being tried, and another.
    logins: (Option<Login>, Option<Login>),
    authenticator: Option<PasswordClient>,
    pub session: Option<String>,
    /// What requests about the whole session name.
    pub session_url: String,
    early: VecDeque<(u8, Bytes)>,
    /// For its socket, and for those of its tracks that come over UDP.
    pub files: Vec<Permit>,
}

impl Control {
    pub async fn open(url: &CameraUrl) -> Result<Self, CameraError> {
        let (sequence, authenticator, session, session_url, early) = Default::default();
        Ok(Self {
            files: vec![stagger_open_files::reserve(Purpose::Camera, 1)?],
            url: url.clone(),
            inbox: Inbox::new(connect(url, PORT).await?),
            sequence,
            logins: url.logins(),
            authenticator,
            session,
            session_url,
            early,
        })
    }

    /// This end and the camera's.
    pub fn addresses(&self) -> io::Result<(SocketAddr, SocketAddr)> {
        Ok((
            self.inbox.socket.stream.local_addr()?,
            self.inbox.socket.stream.peer_addr()?,
        ))
    }

    /// Makes a request, and logs in if the camera asks. Cameras lock out after a few wrong
    /// passwords, so each reading is tried once.
    pub async fn ask(
        &mut self,
        method: &str,
        url: &str,
        headers: &str,
    ) -> Result<Reply, CameraError> {
        let mut is_fresh = false;
        loop {
            let reply = self.ask_once(method, url, headers).await?;
            if reply.status != 401 {
                return Ok(reply);
            }
            if self.logins.0.is_none() {
                return Err(CameraError::LoginNeeded);
            }
            if std::mem::replace(&mut is_fresh, true) {
                self.logins.0 = Some(self.logins.1.take().ok_or(CameraError::WrongPassword)?);
            }
            self.take_challenge(&reply);
            if self.authenticator.is_none() {
                return Err(CameraError::UnsupportedLogin);
            }
        }
    }

    pub async fn ask_once(
        &mut self,
        method: &str,
        url: &str,
        headers: &str,
    ) -> Result<Reply, CameraError> {
        match self.exchange(method, url, headers).await {
            // Some cameras hang up after each refusal.
            Err(CameraError::Closed) if self.sequence > 1 && self.session.is_none() => {
                self.inbox = Inbox::new(connect(&self.url, PORT).await?);
                self.exchange(method, url, headers).await
            }
            outcome => outcome,
        }
    }

    pub fn take_challenge(&mut self, reply: &Reply) {
        self.authenticator =
            authenticator(reply.headers("www-authenticate")).or(self.authenticator.take());
    }

    async fn exchange(
        &mut self,
        method: &str,
        url: &str,
        headers: &str,
    ) -> Result<Reply, CameraError> {
        let request = self.compose(method, url, headers);
        let exchanging = async {
            self.inbox
                .socket
                .stream
                .write_all(request.as_bytes())
                .await?;
            loop {
                let had = self.inbox.unread.len();
                match timeout(PAUSE, poll_fn(|cx| self.inbox.poll_message(cx))).await {
                    Ok(Ok(Message::Reply(reply))) if !(100..200).contains(&reply.status) => {
                        return Ok(reply);
                    }
                    Ok(Ok(Message::Media { channel, data })) if self.early.len() < MAX_EARLY => {
                        self.early
                            .push_back((channel, Bytes::copy_from_slice(&data)))
                    }
                    Ok(Ok(Message::Request(sequence))) => self.agree(sequence),
                    Ok(Err(error)) => return Err(error),
                    Err(_) if had == self.inbox.unread.len() => {
                        if let Some(reply) = Framer::salvage(&mut self.inbox.unread) {
                            return Ok(reply);
                        }
                    }
                    _ => {}
                }
            }
        };
        timeout(ANSWER_TIME, exchanging)
            .await
            .unwrap_or(Err(CameraError::NoAnswer(ANSWER_TIME)))
    }

    fn compose(&mut self, method: &str, url: &str, headers: &str) -> String {
        self.sequence += 1;
        let mut request = format!(
            "{method} {url} RTSP/1.0\r\nCSeq: {}\r\nUser-Agent: Stagger\r\n{headers}",
            self.sequence
        );
        if let Some(session) = &self.session {
            request += &format!("Session: {session}\r\n");
        }
        if let (Some(authenticator), Some(Login { username, password })) =
            (&mut self.authenticator, &self.logins.0)
            && let Ok(proof) = authenticator.respond(&PasswordParams {
                username,
                password,
                uri: url,
                method,
                body: Some(&[]),
            })
        {
            request += &format!("Authorization: {proof}\r\n");
        }
        request + "\r\n"
    }

    /// Makes a request whose reply will come among the media.
    pub fn tell(&mut self, method: &str) {
        let request = self.compose(method, &self.session_url.clone(), "");
        self.send(request.as_bytes());
    }

    /// Never waits. A camera that has stopped reading will soon be found silent.
    fn send(&self, data: &[u8]) {
        drop(self.inbox.socket.stream.try_write(data));
    }

    fn agree(&self, sequence: u32) {
        self.send(format!("RTSP/1.0 200 OK\r\nCSeq: {sequence}\r\n\r\n").as_bytes());
    }

    pub fn allow_delay(&mut self, is_allowed: bool) {
        self.inbox.socket.may_wait = is_allowed;
    }

    pub fn poll_message(&mut self, cx: &mut Context<'_>) -> Poll<Result<Message, CameraError>> {
        if let Some((channel, data)) = self.early.pop_front() {
            return Poll::Ready(Ok(Message::Media { channel, data }));
        }
        let message = ready!(self.inbox.poll_message(cx))?;
        if let Message::Request(sequence) = message {
            self.agree(sequence);
        }
        Poll::Ready(Ok(message))
    }
}

/// A camera that is not told goes on sending datagrams, and counts a viewer, for a minute.
impl Drop for Control {
    fn drop(&mut self) {
        if self.session.is_some() {
            self.tell("TEARDOWN");
        }
    }
}
