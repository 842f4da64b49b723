//! Cuts what a camera sends over TCP into replies, requests and packets of media (RFC 2326).
//!
//! The read buffer owns the [`Framer`]. Garbage between messages is skipped. It is an error only at
//! the very start, or when there is too much of it.

use bytes::{Buf, Bytes, BytesMut};

use crate::CameraError;

const MAX_HEAD_BYTES: usize = 32 << 10;
const MAX_BODY_BYTES: usize = 256 << 10;
/// A camera that sends this many bytes that are neither RTSP nor media is not going to recover.
const MAX_GARBAGE_BYTES: usize = 1 << 20;
const VERSION: &[u8] = b"RTSP/";
/// Length of what precedes an interleaved packet: `$`, the channel and the length.
const INTERLEAVED_HEADER_BYTES: usize = 4;
const MAX_REQUEST_LINE_BYTES: usize = 2048;

/// One thing that a camera sends on its control connection.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    Reply(Reply),
    /// A request, with the `CSeq` to answer it with. Some servers ask whether their client is still
    /// there.
    Request(u32),
    /// An interleaved RTP or RTCP packet.
    Media {
        channel: u8,
        data: Bytes,
    },
}

/// A camera's response to an RTSP request.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Reply {
    /// The status code; 0 if it could not be read.
    pub status: u16,
    /// Names in lower case, and values without control characters.
    headers: Vec<(String, String)>,
    /// The `WWW-Authenticate` headers as they came, since a realm is hashed in its own encoding.
    challenges: Vec<Vec<u8>>,
    pub body: Bytes,
}

impl Reply {
    /// The values of all headers with this lower-case name.
    pub fn headers(&self, name: &str) -> impl Iterator<Item = &str> {
        self.headers
            .iter()
            .filter(move |(known, _)| known == name)
            .map(|(_, value)| value.as_str())
    }

    /// The value of the first header with this lower-case name.
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers(name).next()
    }

    pub fn challenges(&self) -> impl Iterator<Item = &[u8]> {
        self.challenges.iter().map(Vec::as_slice)
    }

    /// The session's id, and after how many seconds without a request the camera ends it.
    pub fn session(&self) -> Option<(&str, Option<u64>)> {
        let session = self.header("session")?;
        let id = session
            .split(';')
            .next()
            .map(str::trim)
            .filter(|id| !id.is_empty())?;
        Some((id, field(session, "timeout").and_then(number)))
    }

    /// The RTP timestamp at which the track at `url` begins, from `RTP-Info`. Cameras name the
    /// track in full, in part or wrongly.
    pub fn first_timestamp(&self, url: &str) -> Option<u32> {
        let name = |url: &str| {
            url.trim_end_matches('/')
                .rsplit('/')
                .next()
                .map(str::to_owned)
        };
        let mut entries = self.header("rtp-info")?.split("url=").skip(1);
        let entry = entries.find(|entry| entry.split(';').next().and_then(name) == name(url))?;
        field(entry.trim_end_matches([',', ' ']), "rtptime")?
            .parse::<i64>()
            .ok()
            .map(|time| time as u32)
    }
}

/// The value of `name=` in a header whose parts are separated by semicolons.
pub fn field<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    let mut fields = header.split(';').filter_map(|part| part.split_once('='));
    fields
        .find(|(known, _)| known.trim().eq_ignore_ascii_case(name))
        .map(|(_, value)| value.trim())
}

/// The number that `text` begins with.
pub fn number<T: std::str::FromStr>(text: &str) -> Option<T> {
    text.trim()
        .split(|c: char| !c.is_ascii_digit())
        .next()?
        .parse()
        .ok()
}

/// Finds the messages in the bytes of a control connection.
#[derive(Debug, Default)]
pub struct Framer {
    /// Whether any message has been found, which shows that the peer speaks RTSP.
    has_decoded: bool,
    /// Bytes skipped since the last message. A false reply counts as [`MAX_HEAD_BYTES`].
    garbage: usize,
}

/// What the start of the buffer holds.
enum Found {
    /// A message, and its length in bytes.
    Message(Message, usize),
    Incomplete,
    Garbage,
}

impl Framer {
    /// Takes the first message off `buffer`, if it is all there.
    pub fn decode(&mut self, buffer: &mut BytesMut) -> Result<Option<Message>, CameraError> {
        loop {
            match self.find(buffer) {
                Found::Incomplete => return Ok(None),
                Found::Message(mut message, length) => {
                    match &mut message {
                        Message::Media { data, .. } => {
                            buffer.advance(INTERLEAVED_HEADER_BYTES);
                            *data = buffer.split_to(length - INTERLEAVED_HEADER_BYTES).freeze();
                        }
                        _ => buffer.advance(length),
                    }
                    self.has_decoded = true;
                    self.garbage = 0;
                    return Ok(Some(message));
                }
                Found::Garbage if self.garbage > MAX_GARBAGE_BYTES => {
                    return Err(CameraError::BadAnswer);
                }
                Found::Garbage if !self.has_decoded && !b"\r\n\0 ".contains(&buffer[0]) => {
                    return Err(if buffer.starts_with(VERSION) {
                        CameraError::BadAnswer
                    } else {
                        CameraError::NotRtsp
                    });
                }
                Found::Garbage => {
                    // Looking at a false reply is far more work than looking at a byte.
                    self.garbage += if buffer.starts_with(VERSION) {
                        MAX_HEAD_BYTES
                    } else {
                        1
                    };
                    buffer.advance(1);
                }
            }
        }
    }

    /// Takes all of `buffer` as a reply, for one that has stopped short of its stated length, or an
    /// SDP that states none.
    pub fn salvage(buffer: &mut BytesMut) -> Option<Reply> {
        let length = head_length(buffer)
            .filter(|&length| buffer.starts_with(VERSION) && length < buffer.len())?;
        let head = read_head(&buffer.split_to(length));
        Some(Reply {
            body: buffer.split().freeze(),
            ..head
        })
    }

    fn find(&self, data: &[u8]) -> Found {
        match *data {
            // After garbage, a packet must look like RTP to be believed.
            [b'$', channel, _, _, first, ..]
                if self.garbage > 0 && (channel > 15 || first >> 6 != 2) =>
            {
                Found::Garbage
            }
            [b'$', channel, high, low, _, ..] => {
                match INTERLEAVED_HEADER_BYTES + usize::from(u16::from_be_bytes([high, low])) {
                    length if length <= data.len() => Found::Message(
                        Message::Media {
                            channel,
                            data: Bytes::new(),
                        },
                        length,
                    ),
                    _ => Found::Incomplete,
                }
            }
            [] | [b'$', ..] => Found::Incomplete,
            _ => find_text(data),
        }
    }
}

/// Looks for a reply or a request at the start of `data`.
fn find_text(data: &[u8]) -> Found {
    let start = &data[..data.len().min(MAX_REQUEST_LINE_BYTES)];
    let is_reply = data.starts_with(VERSION);
    let method = start
        .iter()
        .take(16)
        .take_while(|&&byte| byte.is_ascii_uppercase() || byte == b'_')
        .count();
    let may_be_request = method >= 4 && start.get(method).is_none_or(|&byte| byte == b' ');
    if !is_reply && !may_be_request && method < data.len() {
        return Found::Garbage;
    }
    let line_end = start.iter().position(|byte| !(b' '..=b'~').contains(byte));
    match line_end.map(|end| start[..end].trim_ascii_end()) {
        _ if is_reply => {}
        Some(line) if line.ends_with(b" RTSP/1.0") => {}
        None if data.len() < MAX_REQUEST_LINE_BYTES => return Found::Incomplete,
        _ => return Found::Garbage,
    }
    let Some(head_bytes) = head_length(data) else {
        return if data.len() < MAX_HEAD_BYTES {
            Found::Incomplete
        } else {
            Found::Garbage
        };
    };
    let head = read_head(&data[..head_bytes]);
    let rest = &data[head_bytes..];
    let is_sdp = head.status == 200
        && (rest.starts_with(b"v=0") || head.header("content-type") == Some("application/sdp"));
    let mut length = head
        .header("content-length")
        .and_then(number)
        .unwrap_or(if is_sdp { rest.len() + 1 } else { 0 });
    // What follows an SDP at once, and is no message, is the rest of it.
    if is_sdp
        && rest
            .get(length..)
            .is_some_and(|more| !more.starts_with(b"$") && !more.starts_with(VERSION))
    {
        length = rest.len();
    }
    let message = match rest.get(..length) {
        _ if length > MAX_BODY_BYTES => return Found::Garbage,
        None => return Found::Incomplete,
        Some(body) if is_reply => Message::Reply(Reply {
            body: Bytes::copy_from_slice(body),
            ..head
        }),
        Some(_) => Message::Request(head.header("cseq").and_then(number).unwrap_or(0)),
    };
    Found::Message(message, head_bytes + length)
}

/// Length of a message's head, to the end of its empty line, whichever way lines end.
fn head_length(data: &[u8]) -> Option<usize> {
    let data = &data[..data.len().min(MAX_HEAD_BYTES)];
    (0..data.len()).find_map(|at| match data[at..] {
        [b'\n', b'\n', ..] => Some(at + 2),
        [b'\n', b'\r', b'\n', ..] => Some(at + 3),
        _ => None,
    })
}

/// Parses a status line and headers into a reply with no body.
fn read_head(head: &[u8]) -> Reply {
    let text = String::from_utf8_lossy(head);
    let mut lines = text.lines();
    let status = lines
        .next()
        .and_then(|line| number(line.split_whitespace().nth(1)?))
        .unwrap_or(0);
    let mut headers = Vec::<(String, String)>::new();
    for line in lines {
        let plain = |text: &str| text.trim().replace(char::is_control, " ");
        match (headers.last_mut(), line.split_once(':')) {
            (Some((_, value)), _) if line.starts_with([' ', '\t']) => {
                value.push_str(&format!(" {}", plain(line)))
            }
            (_, Some((name, value))) => {
                headers.push((name.trim().to_ascii_lowercase(), plain(value)))
            }
            _ => {}
        }
    }
    let lines: Vec<_> = head
        .split(|&byte| byte == b'\n')
        .map(<[u8]>::trim_ascii_end)
        .collect();
    let challenges = lines
        .chunk_by(|_, next| matches!(next.first(), Some(b' ' | b'\t')))
        .filter_map(|folded| {
            let (name, _) = folded[0].split_at(folded[0].iter().position(|&byte| byte == b':')?);
            let is_challenge = name.trim_ascii().eq_ignore_ascii_case(b"www-authenticate");
            is_challenge.then(|| folded.concat().split_off(name.len() + 1))
        });
    Reply {
        status,
        challenges: challenges.collect(),
        headers,
        body: Bytes::new(),
    }
}
