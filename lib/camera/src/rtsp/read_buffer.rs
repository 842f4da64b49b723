//! Reads a camera's messages, through a buffer that all the cameras of a thread use in turn. One
//! buffer stays in the processor's cache, where one for each camera would not.
//!
//! The control connection owns its [`ReadBuffer`]. The end of the stream, and any socket error, is
//! [`CameraError::Closed`].

use std::cell::Cell;
use std::task::{Context, Poll};

use bytes::{Bytes, BytesMut};
use tokio::net::TcpStream;

use super::coalesced_reader::CoalescedReader;
use super::message::{Framer, Message};
use crate::CameraError;

/// Space that is made free for each read.
const READ_BYTES: usize = 128 << 10;

thread_local! {
    /// The thread's read buffer, while no camera holds it.
    static SHARED: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// Turns the bytes from a camera's socket into messages.
pub struct ReadBuffer {
    pub socket: CoalescedReader,
    framer: Framer,
    /// Bytes that make no whole message yet.
    pub unread: BytesMut,
    /// Whether `unread` lies in the thread's shared buffer.
    holds_shared: bool,
}

impl ReadBuffer {
    pub fn new(socket: TcpStream) -> Self {
        Self {
            socket: CoalescedReader::new(socket),
            framer: Framer::default(),
            unread: BytesMut::new(),
            holds_shared: false,
        }
    }

    /// The next message. A media packet shares the read buffer, so copy it if it is kept.
    pub fn poll_message(&mut self, cx: &mut Context<'_>) -> Poll<Result<Message, CameraError>> {
        loop {
            if let Some(message) = self.framer.decode(&mut self.unread)? {
                return Poll::Ready(Ok(message));
            }
            let mut buffer = self.buffer();
            let read = self.socket.poll_read(cx, &mut buffer);
            self.holds_shared = matches!(read, Poll::Ready(Ok(1..)));
            if self.holds_shared {
                self.unread = Bytes::from(buffer).into();
                continue;
            }
            self.unread = buffer[..].into();
            buffer.clear();
            SHARED.set(buffer);
            return read.map(|ended| {
                ended?;
                Framer::salvage(&mut self.unread)
                    .map(Message::Reply)
                    .ok_or(CameraError::Closed)
            });
        }
    }

    /// Takes the unread bytes, in a buffer with room for more.
    fn buffer(&mut self) -> Vec<u8> {
        let unread = std::mem::take(&mut self.unread);
        let mut buffer = if self.holds_shared {
            unread.into()
        } else {
            let mut shared = SHARED.take();
            shared.extend_from_slice(&unread);
            shared
        };
        buffer.reserve(READ_BYTES);
        buffer
    }
}
