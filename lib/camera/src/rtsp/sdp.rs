//! Reads a camera's description of its tracks (RFC 8866). A line that makes no sense is passed
//! over.

use stagger_media::rtp::Format;

use super::message::number;

const MAX_TRACKS: usize = 32;
const MAX_FORMATS: usize = 16;
const MAX_PARAMETERS: usize = 64;

/// The parts of a session description that a recorder needs.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Sdp {
    /// The `control` attribute of the whole session.
    pub control: Option<String>,
    pub media: Vec<Media>,
}

/// One media section of an SDP: a track that the camera offers.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Media {
    /// `video`, `audio` or anything else, in lower case.
    pub kind: String,
    /// The `control` attribute, which gives the track's URL.
    pub control: Option<String>,
    /// The track's formats, the likeliest first.
    pub formats: Vec<Format>,
    /// Whether the track is marked `sendonly`. It may then be the camera's loudspeaker, though some
    /// servers mark every track so.
    pub is_send_only: bool,
}

impl Sdp {
    pub fn parse(body: &[u8]) -> Self {
        let text = String::from_utf8_lossy(body);
        let lines: Vec<_> = text.split(['\r', '\n', '\0']).map(str::trim).collect();
        let mut sections = lines.chunk_by(|_, next| !next.starts_with("m=")).peekable();
        let session = sections
            .next_if(|lines| !lines[0].starts_with("m="))
            .unwrap_or_default();
        Self {
            control: control(session),
            media: sections.take(MAX_TRACKS).map(Media::parse).collect(),
        }
    }
}

/// The values of the `a=` lines that have this name.
fn attributes<'a>(lines: &[&'a str], name: &str) -> impl Iterator<Item = &'a str> {
    let all = lines
        .iter()
        .filter_map(|line| line.strip_prefix("a=")?.split_once(':'));
    all.filter(move |(known, _)| known.trim().eq_ignore_ascii_case(name))
        .map(|(_, value)| value.trim())
}

fn control(lines: &[&str]) -> Option<String> {
    attributes(lines, "control")
        .next()
        .filter(|&control| !control.is_empty() && control != "*")
        .map(Into::into)
}

/// The payload type that a value begins with, and the rest.
fn split_payload_type(value: &str) -> Option<(u8, &str)> {
    let (payload_type, rest) = value.split_once(char::is_whitespace)?;
    Some((number(payload_type)?, rest.trim()))
}

impl Media {
    fn parse(lines: &[&str]) -> Self {
        let heading = lines[0][2..].to_ascii_lowercase();
        let mut words = heading.split_whitespace();
        let kind = words.next().unwrap_or_default();
        let protocol = words.nth(1).unwrap_or_default();
        let listed: Vec<u8> = words.filter_map(number).take(MAX_FORMATS).collect();
        let mut formats: Vec<_> = attributes(lines, "rtpmap")
            .filter_map(parse_rtpmap)
            .take(MAX_FORMATS)
            .collect();
        let is_unmapped = |listed: &u8| formats.iter().all(|format| format.payload_type != *listed);
        formats.extend(
            listed
                .iter()
                .copied()
                .filter(is_unmapped)
                .filter_map(Format::fixed)
                .collect::<Vec<_>>(),
        );
        formats.sort_by_key(|format| {
            listed
                .iter()
                .position(|&listed| listed == format.payload_type)
                .unwrap_or(MAX_FORMATS)
        });
        if let ("video", [], &[payload_type, ..]) = (kind, &formats[..], &listed[..]) {
            // The stream itself will show if it is H.265.
            formats.push(Format {
                payload_type,
                encoding: "h264".into(),
                ..Format::default()
            });
        }
        let is_single = formats.len() == 1;
        for format in &mut formats {
            let payload_type = format.payload_type;
            let lists = attributes(lines, "fmtp")
                .filter_map(split_payload_type)
                .filter(|&(listed_type, _)| is_single || listed_type == payload_type);
            let pairs = lists
                .flat_map(|(_, list)| list.split([';', ' ']))
                .filter_map(|pair| pair.split_once('='));
            let sizes = attributes(lines, "x-dimensions").chain(
                attributes(lines, "framesize")
                    .filter_map(split_payload_type)
                    .map(|(_, size)| size),
            );
            let pairs = pairs
                .chain(sizes.map(|size| ("size", size)))
                .take(MAX_PARAMETERS);
            format.parameters = pairs
                .map(|(name, value)| (name.to_ascii_lowercase(), value.into()))
                .collect();
            if protocol.contains("savp") {
                format.encoding.insert_str(0, "encrypted ");
            }
        }
        Self {
            kind: kind.into(),
            control: control(lines),
            formats,
            is_send_only: lines.contains(&"a=sendonly"),
        }
    }
}

fn parse_rtpmap(rtpmap: &str) -> Option<Format> {
    let (payload_type, rest) = split_payload_type(rtpmap)?;
    let mut parts = rest.split('/');
    let encoding = parts.next()?.trim().to_ascii_lowercase();
    let clock_rate = parts
        .next()
        .and_then(number)
        .or(Format::fixed(payload_type).map(|fixed| fixed.clock_rate));
    let channels = parts.next().and_then(number).unwrap_or(1);
    Some(Format {
        payload_type,
        encoding,
        clock_rate: clock_rate.unwrap_or(0),
        channels,
        parameters: Vec::new(),
    })
}

/// The URL for a `control`, safe to put in a request. Cameras expect it to be added to the very
/// end of `base`, even after a query.
pub fn resolve(base: &str, control: Option<&str>) -> String {
    let is_absolute = |url: &str| {
        url.get(..4)
            .is_some_and(|scheme| scheme.eq_ignore_ascii_case("rtsp"))
            && url.contains("://")
    };
    let base = if is_absolute(base) {
        base.to_owned()
    } else {
        format!("rtsp://{base}")
    };
    let url = match control {
        None => base,
        Some(control) if is_absolute(control) => control.into(),
        Some(control) => {
            format!(
                "{}/{}",
                base.trim_end_matches('/'),
                control.trim_start_matches('/')
            )
        }
    };
    const UNSAFE: &percent_encoding::AsciiSet = &percent_encoding::CONTROLS.add(b' ').add(b'"');
    percent_encoding::utf8_percent_encode(&url, UNSAFE).to_string()
}
