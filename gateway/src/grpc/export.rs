//! The `Export` call, which makes signed files. The site signs only a digest that a gateway has
//! taken of a file that it made itself.
//!
//! A muxer writes a file's head last, and SHA-256 must read it first. The gateway keeps no copy of
//! the file, so the caller sends it back, and the gateway checks that against a fingerprint. Each
//! call is a task of its own, which ends at the first failure or when the caller goes.

use std::time::Duration;

use futures::StreamExt;
use ring::digest::{Context, SHA256};
use stagger_media::container::Format;
use stagger_model::WallTime;
use stagger_model::footage::export::ExportContents;
use stagger_node::keyring::Principal;
use stagger_presentation_client::{Client, Export, ExportOptions, Position, Priority};
use stagger_proto::v1::export_reply::{self, Item as Reply};
use stagger_proto::v1::export_request::{self, Item as Request};
use stagger_proto::{to_json, v1};
use stagger_rpc::call;
use stagger_rpc::scheduler_client::SchedulerChannel;
use stagger_rpc::token::OnBehalfOf;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Status, Streaming};

use super::Replies;
use crate::auth::Authenticator;
use crate::error::Error;
use crate::live::ClientFactory;
use crate::packaging::{LoggedWrite, WriteLog};

/// Size of a file's head, the only part that a muxer may go back and overwrite.
const HEAD_BYTES: usize = 16 << 10;
/// Maximum number of a file's bytes in one reply.
const MAX_MESSAGE_BYTES: usize = 256 << 10;
/// Memory for the frames that an export reads ahead, and for the replies in flight.
const BUFFER_BYTES: u64 = 24 << 20;
/// Memory that each frame takes in a file's index, until the index is written.
const INDEX_BYTES_PER_FRAME: u64 = 96;
/// Number of frames after which the reservation is grown to cover the index.
const FRAMES_PER_RESERVATION: u64 = 1024;

/// Enough of a file to recognise it: its head, its length, and the digest of the rest.
struct Fingerprint {
    head: Vec<u8>,
    rest: Context,
    bytes: u64,
}

impl Fingerprint {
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

    /// Applies one write of the muxer, which must be at the end or within the head.
    fn write(&mut self, offset: u64, data: &[u8]) -> Result<(), Error> {
        if offset == self.bytes {
            self.append(data);
            return Ok(());
        }
        let start = offset as usize;
        let Some(overwritten) = self.head.get_mut(start..start + data.len()) else {
            return Err(Error::Internal("the file was changed past its head".into()));
        };
        overwritten.copy_from_slice(data);
        Ok(())
    }

    fn matches(self, other: Self) -> bool {
        self.bytes == other.bytes
            && self.head == other.head
            && self.rest.finish().as_ref() == other.rest.finish().as_ref()
    }
}

/// The state of one `Export` call.
struct ExportCall {
    /// Reads the footage with the caller's token.
    client: Client,
    /// Asks for signatures with the gateway's token, as only a node may.
    signer: SchedulerChannel,
    requests: Streaming<v1::ExportRequest>,
    replies: mpsc::Sender<Result<v1::ExportReply, Status>>,
}

/// Spawns the task that answers one call.
pub fn start(
    authenticator: &Authenticator,
    clients: &ClientFactory,
    principal: Principal,
    requests: Streaming<v1::ExportRequest>,
) -> Replies<v1::ExportReply> {
    let (replies, receiver) = mpsc::channel(4);
    let signer = authenticator.on_behalf(
        OnBehalfOf::Token(principal.token_info.id),
        principal.token.request_id(),
    );
    let mut call = ExportCall {
        client: clients.client(authenticator.with_token(principal.token)),
        signer,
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

impl ExportCall {
    /// Sends each file, takes it back, and has it signed. A new file begins wherever the stream's
    /// format changes.
    async fn run(&mut self) -> Result<(), Status> {
        let Request::Start(start) = self.receive().await? else {
            return Err(Error::invalid("send `start` first").into());
        };
        let options = ExportOptions {
            from: position(start.from),
            to: position(start.to),
            format: Format::from_extension(&start.format)
                .ok_or_else(|| Error::invalid("there is no such format"))?,
            omits_audio: start.omits_sound,
        };
        let mut export = Export::start(&self.client, &start.stream, options).await?;
        loop {
            let (contents, sent) = self.send_file(&mut export).await?;
            self.send(Reply::Ended(to_json(&contents))).await?;
            let request = v1::AttestRequest {
                stream: export.stream().0,
                contents: to_json(&contents),
                bytes: sent.bytes,
                sha256: self.verify_returned(sent).await?.into(),
            };
            let manifest = call!(self.signer, attest, request).await?.manifest;
            self.send(Reply::Manifest(manifest)).await?;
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
        request.ok_or_else(|| Error::Cancelled("the caller has ended the export".into()).into())
    }

    async fn send(&self, item: Reply) -> Result<(), Status> {
        let sent = self
            .replies
            .send(Ok(v1::ExportReply { item: Some(item) }))
            .await;
        sent.map_err(|_| Error::Cancelled("the caller has gone".into()).into())
    }

    /// Muxes and sends the export's next file.
    async fn send_file(
        &mut self,
        export: &mut Export,
    ) -> Result<(ExportContents, Fingerprint), Status> {
        let mut reservation = self.client.budget().empty();
        let log = WriteLog::default();
        let mut sent = Fingerprint::new();
        let mut file = export.begin_file(log.clone())?;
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
            self.send_writes(&log, &mut sent, file.progress()).await?;
        }
        let progress = file.progress();
        let contents = file.finish()?;
        self.send_writes(&log, &mut sent, progress).await?;
        Ok((contents, sent))
    }

    /// Sends the writes that the muxer has made since the last call, and adds them to `sent`.
    async fn send_writes(
        &mut self,
        log: &WriteLog,
        sent: &mut Fingerprint,
        progress: f64,
    ) -> Result<(), Status> {
        for LoggedWrite {
            mut offset,
            mut bytes,
        } in log.take_writes()
        {
            sent.write(offset, &bytes)?;
            while !bytes.is_empty() {
                let data = bytes.split_to(bytes.len().min(MAX_MESSAGE_BYTES));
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

    /// Reads the file back from the caller, and returns its SHA-256 if it matches `sent`.
    async fn verify_returned(&mut self, sent: Fingerprint) -> Result<Vec<u8>, Status> {
        let mut returned = Fingerprint::new();
        let mut whole = Context::new(&SHA256);
        while returned.bytes < sent.bytes {
            let Request::Returned(data) = self.receive().await? else {
                return Err(Error::invalid("send the file back").into());
            };
            returned.append(&data);
            whole.update(&data);
        }
        if !returned.matches(sent) {
            let why = "the file is not what the gateway sent, so it is not signed; check the \
                       drive that it was written to";
            return Err(Error::DataLoss(why.into()).into());
        }
        Ok(whole.finish().as_ref().into())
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
        let is_recognised = |returned: &[u8]| {
            let mut sent = Fingerprint::new();
            sent.write(0, &unfinished).unwrap();
            sent.write(100, b"size").unwrap();
            let mut fingerprint = Fingerprint::new();
            for piece in returned.chunks(5000) {
                fingerprint.append(piece);
            }
            fingerprint.matches(sent)
        };
        assert!(is_recognised(&file) && !is_recognised(&unfinished));
        assert!(!is_recognised(&[&file[..], &[0]].concat()));
        file[2 * HEAD_BYTES] ^= 1;
        assert!(!is_recognised(&file));
    }
}
