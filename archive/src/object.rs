//! The format of an object of footage: a header that describes it, and then whole blocks.

use bytes::{Buf, BufMut, Bytes};
use prost::Message;
use stagger_model::{BlockInfo, BlockNumber, GapReason, Take, WallTime};
use stagger_proto::to_json;

/// The first bytes of an object. The last of them is the format's version.
const MAGIC: &[u8; 5] = b"STAR\x01";
/// The size of the magic, and of the length and checksum of the rest of the header.
pub const PREAMBLE_BYTES: usize = 13;
/// A header that claims to be longer than this is damaged.
const MAX_HEADER_BYTES: usize = 8 << 20;

/// The part of the header after the preamble.
#[derive(Message)]
struct Header {
    /// The take, as JSON, so that an object alone says what it is.
    #[prost(string, tag = "1")]
    take: String,
    #[prost(message, repeated, tag = "2")]
    blocks: Vec<Entry>,
}

/// The stored form of a [`BlockInfo`]. The length and checksum are those of the whole block.
#[derive(Message)]
struct Entry {
    #[prost(uint64, tag = "1")]
    number: u64,
    #[prost(sfixed64, tag = "2")]
    from: i64,
    #[prost(sfixed64, tag = "3")]
    to: i64,
    #[prost(uint32, tag = "4")]
    gap: u32,
    #[prost(uint32, tag = "5")]
    length: u32,
    #[prost(fixed32, tag = "6")]
    checksum: u32,
    #[prost(bytes = "vec", tag = "7")]
    summary: Vec<u8>,
}

/// Encodes the object that holds `blocks`, as parts to be written one after the other.
pub fn encode(take: &Take, blocks: &[(BlockInfo, Bytes)]) -> Vec<Bytes> {
    let entry = |(info, whole): &(BlockInfo, Bytes)| Entry {
        number: info.number.0,
        from: info.from.0,
        to: info.to.0,
        gap: GapReason::code(info.gap),
        length: whole.len() as u32,
        checksum: crc_fast::crc32_iscsi(whole),
        summary: info.summary.clone(),
    };
    let header = Header {
        take: to_json(take),
        blocks: blocks.iter().map(entry).collect(),
    }
    .encode_to_vec();
    let mut preamble = MAGIC.to_vec();
    preamble.put_u32_le(header.len() as u32);
    preamble.put_u32_le(crc_fast::crc32_iscsi(&header));
    [preamble.into(), header.into()]
        .into_iter()
        .chain(blocks.iter().map(|(_, whole)| whole.clone()))
        .collect()
}

/// The length in bytes, with the preamble, of the header of the object that begins with `start`.
/// `None` if the preamble is not valid.
pub fn header_length(start: &[u8]) -> Option<usize> {
    let length = start.strip_prefix(MAGIC)?.try_get_u32_le().ok()? as usize;
    (length <= MAX_HEADER_BYTES).then_some(PREAMBLE_BYTES + length)
}

/// Decodes the header at the `start` of an object into each block's entry and byte offset. `None`
/// if the header is damaged or incomplete.
pub fn decode(start: &[u8]) -> Option<Vec<(BlockInfo, u64)>> {
    let length = header_length(start)?;
    let header = start.get(PREAMBLE_BYTES..length).filter(|header| {
        crc_fast::crc32_iscsi(header).to_le_bytes() == start[PREAMBLE_BYTES - 4..PREAMBLE_BYTES]
    })?;
    let mut offset = length as u64;
    let mut located = Vec::new();
    for entry in Header::decode(header).ok()?.blocks {
        if entry.length as usize > stagger_proto::MAX_MESSAGE_BYTES {
            return None;
        }
        let info = BlockInfo {
            number: BlockNumber(entry.number),
            from: WallTime(entry.from),
            to: WallTime(entry.to),
            gap: GapReason::from_code(entry.gap),
            length: entry.length,
            checksum: entry.checksum,
            summary: entry.summary,
        };
        located.push((info, offset));
        offset += u64::from(entry.length);
    }
    Some(located)
}

#[cfg(test)]
mod tests {
    use stagger_model::{DiskId, Layout, Redundancy, SessionId, StreamId, TakeId};

    use super::*;

    #[test]
    fn a_header_finds_each_block_and_any_change_to_it_is_noticed() {
        let take = Take {
            id: TakeId(1),
            stream: StreamId(1),
            stream_name: "door".parse().unwrap(),
            layout: Layout::new([DiskId(1)].into(), 0, 1, Redundancy::NONE, 8).unwrap(),
            start: WallTime(0),
            first_block: BlockNumber(0),
            period: Take::PERIOD,
            session: SessionId(1),
            first_sequence: 0,
            generation: 0,
        };
        let block = |(number, text): (u64, &'static str)| {
            let length = text.len() as u32;
            let checksum = crc_fast::crc32_iscsi(text.as_bytes());
            (
                BlockInfo {
                    number: BlockNumber(number),
                    from: WallTime(1),
                    to: WallTime(2),
                    gap: None,
                    length,
                    checksum,
                    summary: vec![7],
                },
                Bytes::from(text),
            )
        };
        let blocks = [(3, "one"), (5, "another")].map(block);
        let object = encode(&take, &blocks).concat();
        let read = |(info, at): (BlockInfo, u64)| {
            (
                info.clone(),
                Bytes::copy_from_slice(&object[at as usize..][..info.length as usize]),
            )
        };
        assert!(decode(&object).unwrap().into_iter().map(read).eq(blocks));
        for at in 0..header_length(&object).unwrap() {
            let mut changed = object.clone();
            changed[at] ^= 4;
            assert!(decode(&changed).is_none() && decode(&object[..at]).is_none());
        }
    }
}
