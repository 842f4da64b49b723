//! Signed exports. The site signs only a digest that a gateway has taken of a file that it made itself.
//!
//! A muxer writes a file's head last, and SHA-256 must read it first. The gateway keeps no copy of the
//! file, so the caller sends it back, and the gateway checks that against what it remembers.

use std::time::Duration;

use futures::StreamExt;
use ring::digest::{Context, SHA256};
use stagger_media::container::Format;
use stagger_model::WallTime;
use stagger_model::footage::export::Contents;
use stagger_node::keyring::Bearer;
use stagger_presentation_client::{Export, ExportOptions, Position, Priority};
use stagger_proto::v1::export_reply::{self, Item as Reply};
use stagger_proto::v1::export_request::{self, Item as Request};
use stagger_proto::{to_json, v1};
use stagger_rpc::token::Behalf;
use stagger_rpc::{ask, invalid};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::Replies;
use crate::Gateway;
use crate::sink::Sink;

/// A muxer goes back to no more than this much at the start of a file.
const HEAD_BYTES: usize = 16 << 10;
const MESSAGE_BYTES: usize = 256 << 10;
/// The memory for the frames that an export reads ahead, and for the messages on their way.
const BUFFER_BYTES: u64 = 24 << 20;
/// The memory that each frame takes in a file's index, until that is written.
const INDEX_BYTES_PER_FRAME: u64 = 96;
const FRAMES_PER_RESERVATION: u64 = 1024;

/// Enough of a file to know it again: its head, and the digest of the rest.
struct Memory {
    head: Vec<u8>,
    rest: Context,
    bytes: u64,
}

impl Memory {
    fn new() -> Self {
        Self {
            head: Vec::new(),
            rest: Context::new(&SHA256),
            bytes: 0,
        }
    }

    fn append(&mut self, data: &[u8]) {
        let (head, rest) = data.split_at(data.len().min(HEAD_BYTES - self.head.len()));
        self.head.extend_from_slice(head);
        self.rest.update(rest);
        self.bytes += data.len() as u64;
    }

    fn write(&mut self, offset: u64, data: &[u8]) -> Result<(), Status> {
        if offset == self.bytes {
            self.append(data);
            return Ok(());
        }
        let place = self
            .head
            .get_mut(offset as usize..offset as usize + data.len());
        place
            .ok_or_else(|| Status::internal("the file was changed past its head"))?
            .copy_from_slice(data);
        Ok(())
    }

    fn matches(self, other: Self) -> bool {
        (self.bytes, &self.head) == (other.bytes, &other.head)
            && self.rest.finish().as_ref() == other.rest.finish().as_ref()
    }
}

struct Call {
    gateway: Gateway,
    bearer: Bearer,
    requests: Streaming<v1::ExportRequest>,
    replies: mpsc::Sender<Result<v1::ExportReply, Status>>,
}

pub fn start(
    gateway: Gateway,
    bearer: Bearer,
    requests: Streaming<v1::ExportRequest>,
) -> Replies<v1::ExportReply> {
    let (replies, receiver) = mpsc::channel(4);
    let mut call = Call {
        gateway,
        bearer,
        requests,
        replies,
    };
    tokio::spawn(async move {
        if let Err(status) = call.run().await {
            let _ = call.replies.send(Err(status)).await;
        }
    });
    ReceiverStream::new(receiver).boxed()
}

fn position(wire: Option<export_request::Position>) -> Option<Position> {
    use export_request::position::Position::{At, NanosAfterStart};
    Some(match wire?.position? {
        At(time) => Position::At(WallTime(time)),
        NanosAfterStart(nanos) => Position::AfterStart(Duration::from_nanos(nanos)),
    })
}

impl Call {
    async fn run(&mut self) -> Result<(), Status> {
        let Request::Start(start) = self.receive().await? else {
            return Err(invalid("send `start` first"));
        };
        let options = ExportOptions {
            from: position(start.from),
            to: position(start.to),
            format: Format::from_extension(&start.format)
                .ok_or_else(|| invalid("there is no such format"))?,
            omits_sound: start.omits_sound,
        };
        let client = self
            .gateway
            .client(self.gateway.scheduler.with_token(self.bearer.token.clone()));
        let mut export = Export::start(&client, &start.stream, options).await?;
        loop {
            let (contents, sent) = self.send_file(&mut export).await?;
            self.send(Reply::Ended(to_json(&contents))).await?;
            let request = v1::AttestRequest {
                stream: export.stream().0,
                contents: to_json(&contents),
                bytes: sent.bytes,
                sha256: self.take_back(sent).await?.into(),
            };
            let behalf = Behalf::Holder(self.bearer.holder.id);
            let scheduler = self.gateway.on_behalf(behalf, self.bearer.token.request());
            self.send(Reply::Manifest(
                ask!(scheduler, attest, request).await?.manifest,
            ))
            .await?;
            if contents.change.is_none() {
                return Ok(());
            }
        }
    }

    async fn receive(&mut self) -> Result<Request, Status> {
        let request = self
            .requests
            .message()
            .await?
            .and_then(|request| request.item);
        request.ok_or_else(|| Status::cancelled("the caller has ended the export"))
    }

    async fn send(&self, item: Reply) -> Result<(), Status> {
        let sent = self
            .replies
            .send(Ok(v1::ExportReply { item: Some(item) }))
            .await;
        sent.map_err(|_| Status::cancelled("the caller has gone"))
    }

    async fn send_file(&mut self, export: &mut Export) -> Result<(Contents, Memory), Status> {
        let mut reservation = self.gateway.budget.empty();
        let sink = Sink::default();
        let mut sent = Memory::new();
        let mut file = export.begin_file(sink.clone())?;
        for frames in 0_u64.. {
            if frames.is_multiple_of(FRAMES_PER_RESERVATION) {
                reservation.resize(
                    Priority::BestEffort,
                    BUFFER_BYTES + frames * INDEX_BYTES_PER_FRAME,
                )?;
            }
            if !file.advance().await? {
                break;
            }
            self.send_writes(&sink, &mut sent, file.progress()).await?;
        }
        let progress = file.progress();
        let contents = file.finish()?;
        self.send_writes(&sink, &mut sent, progress).await?;
        Ok((contents, sent))
    }

    async fn send_writes(
        &mut self,
        sink: &Sink,
        sent: &mut Memory,
        progress: f64,
    ) -> Result<(), Status> {
        for (mut offset, mut bytes) in sink.take_writes() {
            sent.write(offset, &bytes)?;
            while !bytes.is_empty() {
                let data = bytes.split_to(bytes.len().min(MESSAGE_BYTES));
                let end = offset + data.len() as u64;
                self.send(Reply::Write(export_reply::Write {
                    offset,
                    data,
                    progress,
                }))
                .await?;
                offset = end;
            }
        }
        Ok(())
    }

    /// Reads the file back from the caller, and returns its SHA-256 if it is the one that was `sent`.
    async fn take_back(&mut self, sent: Memory) -> Result<Vec<u8>, Status> {
        let mut returned = Memory::new();
        let mut whole = Context::new(&SHA256);
        while returned.bytes < sent.bytes {
            let Request::Returned(data) = self.receive().await? else {
                return Err(invalid("send the file back"));
            };
            returned.append(&data);
            whole.update(&data);
        }
        match returned.matches(sent) {
            true => Ok(whole.finish().as_ref().into()),
            false => Err(Status::data_loss(
                "the file is not what the gateway sent, so it is not signed; check the drive that it was written to",
            )),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_file_with_its_finished_head_is_known_again() {
        let mut file: Vec<u8> = (0..3 * HEAD_BYTES).map(|at| at as u8).collect();
        let unfinished = file.clone();
        file[100..104].copy_from_slice(b"size");
        let is_known = |returned: &[u8]| {
            let mut sent = Memory::new();
            sent.write(0, &unfinished).unwrap();
            sent.write(100, b"size").unwrap();
            let mut memory = Memory::new();
            for piece in returned.chunks(5000) {
                memory.append(piece);
            }
            memory.matches(sent)
        };
        assert!(is_known(&file) && !is_known(&unfinished));
        assert!(!is_known(&[&file[..], &[0]].concat()));
        file[2 * HEAD_BYTES] ^= 1;
        assert!(!is_known(&file));
    }
}
