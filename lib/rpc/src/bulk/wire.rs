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

/// A flag for compression, and the message's length.
const PREFIX_BYTES: usize = 5;
/// Copying a payload of up to this size costs less than a frame of its own.
const SMALL: usize = 16 << 10;

pub trait Bulky: Message + Sized {
    /// Takes out its fragments, and returns them with the number of their field.
    fn take_fragments(&mut self) -> (u32, Vec<v1::Fragment>) {
        (0, Vec::new())
    }

    /// Its prefix and its fields, with the fragments last. Each large payload is a frame.
    fn into_frames(mut self) -> impl Iterator<Item = Result<Frame<Bytes>, Status>> {
        let (mut frames, mut head) = (Vec::new(), BytesMut::with_capacity(1024));
        head.put_u8(0);
        head.put_u32(self.encoded_len() as u32);
        let (field, fragments) = self.take_fragments();
        self.encode_raw(&mut head);
        for mut fragment in fragments {
            open_field(field, fragment.encoded_len(), &mut head);
            let payload =
                (fragment.payload.len() > SMALL).then(|| std::mem::take(&mut fragment.payload));
            fragment.encode_raw(&mut head);
            if let Some(payload) = payload {
                open_field(2, payload.len(), &mut head);
                frames.extend([head.split().freeze(), payload]);
            }
        }
        frames.extend((!head.is_empty()).then(|| head.freeze()));
        frames.into_iter().map(|data| Ok(Frame::data(data)))
    }
}

fn open_field(number: u32, length: usize, head: &mut BytesMut) {
    encode_key(number, WireType::LengthDelimited, head);
    encode_varint(length as u64, head);
}

impl Bulky for v1::PutReply {}
impl Bulky for v1::PushRequest {}

impl Bulky for v1::PutRequest {
    fn take_fragments(&mut self) -> (u32, Vec<v1::Fragment>) {
        (4, std::mem::take(&mut self.fragments))
    }
}

impl Bulky for v1::Pushed {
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

/// What has come, as it came. A field that lies within one frame is not copied.
#[derive(Default)]
struct Received {
    frames: VecDeque<Bytes>,
    bytes: usize,
}

impl Received {
    fn add(&mut self, mut data: Bytes) {
        self.bytes += data.len();
        // So that a peer that sends crumbs cannot make the list larger than the message.
        if let Some(crumb) = self
            .frames
            .pop_back_if(|last| last.len() + data.len() < 256)
        {
            data = [crumb, data].concat().into();
        }
        self.frames.extend((!data.is_empty()).then_some(data));
    }
}

impl Buf for Received {
    fn remaining(&self) -> usize {
        self.bytes
    }

    fn chunk(&self) -> &[u8] {
        self.frames.front().map_or(&[], |first| first)
    }

    fn advance(&mut self, mut count: usize) {
        self.bytes -= count;
        while let Some(spent) = self.frames.pop_front_if(|first| first.len() <= count) {
            count -= spent.len();
        }
        self.frames
            .front_mut()
            .into_iter()
            .for_each(|first| first.advance(count));
    }

    fn copy_to_bytes(&mut self, length: usize) -> Bytes {
        // A slice keeps all that it came with in memory, so what is small is copied.
        if let Some(first) = self
            .frames
            .front()
            .filter(|first| (SMALL..=first.len()).contains(&length))
        {
            let shared = first.slice(..length);
            self.advance(length);
            return shared;
        }
        let mut copy = if length > SMALL {
            super::aligned(length)
        } else {
            BytesMut::with_capacity(length)
        };
        copy.put(self.take(length));
        copy.freeze()
    }
}

struct Reader {
    body: Body,
    received: Received,
    /// A reply has not ended well until its trailers say so.
    awaits_status: bool,
}

impl Reader {
    async fn next<M: Message + Default>(&mut self) -> Result<Option<M>, Status> {
        let broken = || Status::unavailable("the call was broken off");
        if !self.receive(PREFIX_BYTES).await? {
            return if self.received.bytes > 0 || self.awaits_status {
                Err(broken())
            } else {
                Ok(None)
            };
        }
        let (is_compressed, length) = (
            self.received.get_u8() != 0,
            self.received.get_u32() as usize,
        );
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

    /// Returns false if the body ends first.
    async fn receive(&mut self, bytes: usize) -> Result<bool, Status> {
        while self.received.bytes < bytes {
            let Some(frame) = self.body.frame().await else {
                return Ok(false);
            };
            match frame?.into_data() {
                Ok(data) => self.received.add(data),
                Err(other) => match other.trailers_ref().and_then(Status::from_header_map) {
                    Some(status) if status.code() != Code::Ok => return Err(status),
                    status => self.awaits_status &= status.is_none(),
                },
            }
        }
        Ok(true)
    }
}

pub fn messages<M: Message + Default>(
    body: Body,
    awaits_status: bool,
) -> impl Stream<Item = Result<M, Status>> {
    let reader = Reader {
        body,
        received: Received::default(),
        awaits_status,
    };
    futures::stream::try_unfold(reader, async |mut reader| {
        Ok(reader.next().await?.map(|message| (message, reader)))
    })
}

/// The one message of a call that has no more, once the call has ended well.
pub async fn single<M: Message + Default>(body: Body, awaits_status: bool) -> Result<M, Status> {
    let mut messages = std::pin::pin!(messages(body, awaits_status));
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
        let fragments = [100_000, 0, 10, SMALL + 1].map(fragment).into();
        v1::PutRequest {
            disk: 7,
            is_surplus: true,
            fragments,
            ..Default::default()
        }
    }

    fn frames(message: impl Bulky) -> Vec<Bytes> {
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
        let cut =
            |bytes: &[u8], size| body(bytes.chunks(size).map(Bytes::copy_from_slice).collect());
        for size in [1, 3, 300, 16_384, 70_000] {
            assert_eq!(
                single::<v1::PutRequest>(cut(&whole, size), false)
                    .await
                    .unwrap(),
                request()
            );
        }
        let fault = async |bytes: &[u8], awaits_status| {
            single::<v1::PutRequest>(cut(bytes, 999), awaits_status)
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
