//! The `esds` box (ISO/IEC 14496-1), which names the codec of an `mp4a` or `mp4v` entry.

use bytes::{Buf, BufMut};

use crate::{Codec, Track};

// Descriptor tags.
const ELEMENTARY_STREAM: u8 = 3;
const DECODER_CONFIG: u8 = 4;
const DECODER_SPECIFIC: u8 = 5;
const SYNC_LAYER: u8 = 6;

/// Values of `objectTypeIndication`. The first that is listed for a codec is the one that is
/// written.
const OBJECT_TYPES: [(u8, Codec); 20] = [
    (0x40, Codec::Aac),
    (0x66, Codec::Aac),
    (0x67, Codec::Aac),
    (0x68, Codec::Aac),
    (0x6b, Codec::Mp3),
    (0x69, Codec::Mp3),
    (0x6b, Codec::Mp2),
    (0xa5, Codec::Ac3),
    (0xa6, Codec::Eac3),
    (0xa9, Codec::Dts),
    (0xdd, Codec::Vorbis),
    (0x20, Codec::Mpeg4),
    (0x61, Codec::Mpeg2),
    (0x60, Codec::Mpeg2),
    (0x62, Codec::Mpeg2),
    (0x63, Codec::Mpeg2),
    (0x64, Codec::Mpeg2),
    (0x65, Codec::Mpeg2),
    (0x6a, Codec::Mpeg2),
    (0x6c, Codec::Mjpeg),
];

/// The codec that an `esds` body names, and its configuration.
pub(super) fn read(esds: &[u8]) -> Option<(Codec, &[u8])> {
    let stream = descriptor(esds.get(4..)?, ELEMENTARY_STREAM)?;
    let flags = *stream.get(2)?;
    // The flags announce a stream dependence, a URL and an OCR stream, which are skipped.
    let mut at = if flags & 0x80 == 0 { 3 } else { 5 };
    if flags & 0x40 != 0 {
        at += 1 + usize::from(*stream.get(at)?);
    }
    if flags & 0x20 != 0 {
        at += 2;
    }
    let decoder = descriptor(stream.get(at..)?, DECODER_CONFIG)?;
    let (_, codec) = OBJECT_TYPES
        .iter()
        .find(|(object_type, _)| Some(object_type) == decoder.first())?;
    Some((
        *codec,
        descriptor(decoder.get(13..)?, DECODER_SPECIFIC).unwrap_or_default(),
    ))
}

/// The body of the descriptor at the start of `data`, if it has this tag.
fn descriptor(data: &[u8], tag: u8) -> Option<&[u8]> {
    let mut rest = data.strip_prefix(&[tag])?;
    let mut length = 0;
    for _ in 0..4 {
        let byte = rest.try_get_u8().ok()?;
        length = length << 7 | usize::from(byte & 0x7f);
        if byte & 0x80 == 0 {
            break;
        }
    }
    Some(&rest[..length.min(rest.len())])
}

/// The body of the box, if it can name the track's codec.
pub(super) fn build(track: &Track) -> Option<Vec<u8>> {
    let (object_type, _) = OBJECT_TYPES
        .iter()
        .find(|&&(_, codec)| codec == track.codec)?;
    let mut decoder = vec![
        *object_type,
        if track.codec.is_video() { 0x11 } else { 0x15 },
    ];
    decoder.put_bytes(0, 11); // Buffer size and bit rates are unknown.
    if !track.config.is_empty() {
        put_descriptor(&mut decoder, DECODER_SPECIFIC, &track.config);
    }
    let mut stream = vec![0; 3];
    let mut body = vec![0; 4];
    put_descriptor(&mut stream, DECODER_CONFIG, &decoder);
    put_descriptor(&mut stream, SYNC_LAYER, &[2]);
    put_descriptor(&mut body, ELEMENTARY_STREAM, &stream);
    Some(body)
}

fn put_descriptor(out: &mut Vec<u8>, tag: u8, body: &[u8]) {
    out.put_u8(tag);
    out.extend([21, 14, 7].map(|shift| 0x80 | (body.len() >> shift) as u8));
    out.put_u8(body.len() as u8 & 0x7f);
    out.put_slice(body);
}
