//! gRPC's framing, without copying payloads. tonic would copy each once to send it, and twice to
//! receive it.

use std::collections::VecDeque;

use bytes::{Buf, BufMut, Bytes, BytesMut};
use futures::{Stream, TryStreamExt};
use http_body::Frame;
use http_body_util::BodyExt;
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint};
use stagger_proto::{MAX_MESSAGE_BYTES, v1};
use tonic::body::Body;
use tonic::{Code, Status};

/// The size of the prefix of a gRPC message: a compression flag, and the message's length.
const PREFIX_BYTES: usize = 5;
/// Copying a payload of up to this size costs less than a frame of its own.
const COPY_THRESHOLD_BYTES: usize = 16 << 10;
/// Received frames that together are smaller than this are merged into one.
const MERGE_THRESHOLD_BYTES: usize = 256;
/// The number of the `payload` field of [`v1::Fragment`].
const PAYLOAD_FIELD: u32 = 2;

/// A message that can be encoded without copying its large payloads.
pub trait BulkMessage: Message + Sized {
    /// Removes the message's fragments. Returns their protobuf field number, and the fragments.
    fn take_fragments(&mut self) -> (u32, Vec<v1::Fragment>) {
        (0, Vec::new())
    }

    /// Encodes the prefix and the fields, with the fragments last. Each large payload is a frame of
    /// its own.
    fn into_frames(mut self) -> impl Iterator<Item = Result<Frame<Bytes>, Status>> {
        let mut frames = Vec::new();
        let mut head = BytesMut::with_capacity(1024);
        head.put_u8(0);
        head.put_u32(self.encoded_len() as u32);
        let (field, fragments) = self.take_fragments();
        self.encode_raw(&mut head);
        for mut fragment in fragments {
            put_field_header(field, fragment.encoded_len(), &mut head);
            let payload = (fragment.payload.len() > COPY_THRESHOLD_BYTES)
                .then(|| std::mem::take(&mut fragment.payload));
            fragment.encode_raw(&mut head);
            if let Some(payload) = payload {
                put_field_header(PAYLOAD_FIELD, payload.len(), &mut head);
                frames.extend([head.split().freeze(), payload]);
            }
        }
        frames.extend((!head.is_empty()).then(|| head.freeze()));
        frames.into_iter().map(|data| Ok(Frame::data(data)))
    }
}

/// Writes the key and the length of a length-delimited protobuf field.
fn put_field_header(number: u32, length: usize, head: &mut BytesMut) {
    encode_key(number, WireType::LengthDelimited, head);
    encode_varint(length as u64, head);
}

impl BulkMessage for v1::PutReply {}
impl BulkMessage for v1::PushRequest {}

impl BulkMessage for v1::PutRequest {
    fn take_fragments(&mut self) -> (u32, Vec<v1::Fragment>) {
        (4, std::mem::take(&mut self.fragments))
    }
}

impl BulkMessage for v1::Pushed {
    fn take_fragments(&mut self) -> (u32, Vec<v1::Fragment>) {
        match &mut self.outcome {
            Some(v1::pushed::Outcome::Fragment(fragment)) => {
                let fragment = std::mem::take(fragment);
                self.outcome = None;
                (2, vec![fragment])
            }
            _ => (0, Vec::new()),
        }
    }
}

/// The received frames that are not decoded yet. A large field that lies within one frame is not
/// copied.
#[derive(Default)]
struct ReceiveBuffer {
    frames: VecDeque<Bytes>,
    /// The total length of `frames`.
    bytes: usize,
}

impl ReceiveBuffer {
    fn add(&mut self, mut data: Bytes) {
        self.bytes += data.len();
        // Otherwise a peer that sends tiny frames could make the list larger than the message.
        if let Some(small) = self
            .frames
            .pop_back_if(|last| last.len() + data.len() < MERGE_THRESHOLD_BYTES)
        {
            data = [small, data].concat().into();
        }
        self.frames.extend((!data.is_empty()).then_some(data));
    }
}

impl Buf for ReceiveBuffer {
    fn remaining(&self) -> usize {
        self.bytes
    }

    fn chunk(&self) -> &[u8] {
        self.frames.front().map_or(&[], |first| first)
    }

    fn advance(&mut self, mut count: usize) {
        self.bytes -= count;
        while let Some(consumed) = self.frames.pop_front_if(|first| first.len() <= count) {
            count -= consumed.len();
        }
        if let Some(first) = self.frames.front_mut() {
            first.advance(count);
        }
    }

    fn copy_to_bytes(&mut self, length: usize) -> Bytes {
        // A slice keeps its whole frame in memory, so small fields are copied.
        if let Some(first) = self
            .frames
            .front()
            .filter(|first| (COPY_THRESHOLD_BYTES..=first.len()).contains(&length))
        {
            let shared = first.slice(..length);
            self.advance(length);
            return shared;
        }
        let mut copy = if length > COPY_THRESHOLD_BYTES {
            super::aligned_buffer(length)
        } else {
            BytesMut::with_capacity(length)
        };
        copy.put(self.take(length));
        copy.freeze()
    }
}

/// Decodes the messages of one body.
struct Reader {
    body: Body,
    received: ReceiveBuffer,
    /// Whether the body is a reply whose status has yet to come. Without one, it was cut short.
    expects_trailers: bool,
}

impl Reader {
    async fn next<M: Message + Default>(&mut self) -> Result<Option<M>, Status> {
        let broken = || Status::unavailable("the call was broken off");
        if !self.receive(PREFIX_BYTES).await? {
            return if self.received.bytes > 0 || self.expects_trailers {
                Err(broken())
            } else {
                Ok(None)
            };
        }
        let is_compressed = self.received.get_u8() != 0;
        let length = self.received.get_u32() as usize;
        if is_compressed {
            return Err(Status::unimplemented(
                "the message is compressed; send it as it is",
            ));
        } else if length > MAX_MESSAGE_BYTES {
            return Err(Status::out_of_range(format!(
                "the message is over {MAX_MESSAGE_BYTES} bytes; send less at once"
            )));
        } else if !self.receive(length).await? {
            return Err(broken());
        }
        M::decode((&mut self.received).take(length))
            .map(Some)
            .map_err(|error| Status::internal(error.to_string()))
    }

    /// Reads until `bytes` are buffered. Returns false if the body ends first.
    async fn receive(&mut self, bytes: usize) -> Result<bool, Status> {
        while self.received.bytes < bytes {
            let Some(frame) = self.body.frame().await else {
                return Ok(false);
            };
            match frame?.into_data() {
                Ok(data) => self.received.add(data),
                Err(other) => match other.trailers_ref().and_then(Status::from_header_map) {
                    Some(status) if status.code() != Code::Ok => return Err(status),
                    status => self.expects_trailers &= status.is_none(),
                },
            }
        }
        Ok(true)
    }
}

/// The messages of a gRPC body. Set `expects_trailers` for a reply, which must end with its status.
pub fn messages<M: Message + Default>(
    body: Body,
    expects_trailers: bool,
) -> impl Stream<Item = Result<M, Status>> {
    let reader = Reader {
        body,
        received: ReceiveBuffer::default(),
        expects_trailers,
    };
    futures::stream::try_unfold(reader, async |mut reader| {
        Ok(reader.next().await?.map(|message| (message, reader)))
    })
}

/// The only message of a body, once the body has ended successfully.
pub async fn single<M: Message + Default>(body: Body, expects_trailers: bool) -> Result<M, Status> {
    let mut messages = std::pin::pin!(messages(body, expects_trailers));
    match (messages.try_next().await?, messages.try_next().await?) {
        (Some(message), None) => Ok(message),
        _ => Err(Status::internal("the call must have one message")),
    }
}

#[cfg(test)]
mod tests {
    use http_body_util::StreamBody;

    use super::*;

    fn request() -> v1::PutRequest {
        let fragment = |length: usize| v1::Fragment {
            info: Some(v1::BlockInfo {
                length: length as u32,
                ..Default::default()
            }),
            payload: (0..length).map(|at| (at % 251) as u8).collect(),
        };
        let fragments = [100_000, 0, 10, COPY_THRESHOLD_BYTES + 1]
            .map(fragment)
            .into();
        v1::PutRequest {
            disk: 7,
            is_surplus: true,
            fragments,
            ..Default::default()
        }
    }

    fn frames(message: impl BulkMessage) -> Vec<Bytes> {
        message
            .into_frames()
            .map(|frame| frame.unwrap().into_data().unwrap())
            .collect()
    }

    fn body(frames: Vec<Bytes>) -> Body {
        Body::new(StreamBody::new(futures::stream::iter(
            frames
                .into_iter()
                .map(|data| Ok::<_, Status>(Frame::data(data))),
        )))
    }

    #[tokio::test]
    async fn a_message_is_plain_protobuf_and_its_large_payloads_are_never_copied() {
        let sent = request();
        assert_eq!(
            v1::PutRequest::decode(&frames(sent.clone()).concat()[PREFIX_BYTES..]).unwrap(),
            sent
        );
        let received: v1::PutRequest = single(body(frames(sent.clone())), false).await.unwrap();
        assert_eq!(received, sent);
        assert_eq!(
            received.fragments[0].payload.as_ptr(),
            sent.fragments[0].payload.as_ptr()
        );

        for outcome in [
            v1::pushed::Outcome::Fragment(sent.fragments[0].clone()),
            v1::pushed::Outcome::Absent(3),
        ] {
            let pushed = v1::Pushed {
                number: 5,
                outcome: Some(outcome),
            };
            assert_eq!(
                v1::Pushed::decode(&frames(pushed.clone()).concat()[PREFIX_BYTES..]).unwrap(),
                pushed
            );
        }
    }

    #[tokio::test]
    async fn it_may_be_cut_anywhere_but_not_cut_short() {
        let whole = frames(request()).concat();
        let chunked =
            |bytes: &[u8], size| body(bytes.chunks(size).map(Bytes::copy_from_slice).collect());
        for size in [1, 3, 300, 16_384, 70_000] {
            assert_eq!(
                single::<v1::PutRequest>(chunked(&whole, size), false)
                    .await
                    .unwrap(),
                request()
            );
        }
        let fault = async |bytes: &[u8], expects_trailers| {
            single::<v1::PutRequest>(chunked(bytes, 999), expects_trailers)
                .await
                .unwrap_err()
                .code()
        };
        assert_eq!(
            fault(&whole[..whole.len() - 1], false).await,
            Code::Unavailable
        );
        assert_eq!(fault(&whole, true).await, Code::Unavailable);
        assert_eq!(fault(&whole.repeat(2), false).await, Code::Internal);
        assert_eq!(
            fault(&[0, 255, 255, 255, 255], false).await,
            Code::OutOfRange
        );
        assert_eq!(
            fault(&[0, 0, 0, 0, 2, 0x22, 9], false).await,
            Code::Internal
        );
    }
}
