//! Reads a camera's messages, through a buffer that all the cameras of a thread use in turn.
//!
//! That stays in the processor's cache, where one for each camera would not.

use std::cell::Cell;
use std::task::{Context, Poll};

use bytes::{Bytes, BytesMut};
use tokio::net::TcpStream;

use super::beat::Beating;
use super::message::{Framer, Message};
use crate::CameraError;

const ROOM: usize = 128 << 10;

thread_local! {
    static SPARE: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

pub struct Inbox {
    pub socket: Beating,
    framer: Framer,
    /// What makes no message yet.
    pub unread: BytesMut,
    has_spare: bool,
}

impl Inbox {
    pub fn new(socket: TcpStream) -> Self {
        let (framer, unread, has_spare) = Default::default();
        Self {
            socket: Beating::new(socket),
            framer,
            unread,
            has_spare,
        }
    }

    /// Media shares the buffer, and so should be copied if it is kept.
    pub fn poll_message(&mut self, cx: &mut Context<'_>) -> Poll<Result<Message, CameraError>> {
        loop {
            if let Some(message) = self.framer.decode(&mut self.unread)? {
                return Poll::Ready(Ok(message));
            }
            let mut buffer = self.buffer();
            let read = self.socket.poll_read(cx, &mut buffer);
            self.has_spare = matches!(read, Poll::Ready(Ok(1..)));
            if self.has_spare {
                self.unread = Bytes::from(buffer).into();
                continue;
            }
            self.unread = buffer[..].into();
            buffer.clear();
            SPARE.set(buffer);
            return read.map(|ended| {
                ended?;
                Framer::salvage(&mut self.unread)
                    .map(Message::Reply)
                    .ok_or(CameraError::Closed)
            });
        }
    }

    /// What is unread, with room for more.
    fn buffer(&mut self) -> Vec<u8> {
        let unread = std::mem::take(&mut self.unread);
        let mut buffer = match self.has_spare {
            true => unread.into(),
            false => {
                let mut spare = SPARE.take();
                spare.extend_from_slice(&unread);
                spare
            }
        };
        buffer.reserve(ROOM);
        buffer
    }
}
