//! The bytes of an object of footage: a head that describes it, and then whole blocks.

use bytes::{Buf, BufMut, Bytes};
use prost::Message;
use stagger_model::{BlockInfo, BlockNumber, GapReason, Take, WallTime};
use stagger_proto::to_json;

/// With the version.
const MAGIC: &[u8; 5] = b"STAR\x01";
/// The magic, and the length and checksum of the rest of the head.
pub const PREAMBLE_BYTES: usize = 13;
const MAX_HEADER_BYTES: usize = 8 << 20;

#[derive(Message)]
struct Header {
    /// As JSON, so that an object alone says what it is.
    #[prost(string, tag = "1")]
    take: String,
    #[prost(message, repeated, tag = "2")]
    blocks: Vec<Entry>,
}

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

/// The parts of the object that holds `blocks`.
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

/// The length of the head that begins with `start`.
pub fn header_length(start: &[u8]) -> Option<usize> {
    let length = start.strip_prefix(MAGIC)?.try_get_u32_le().ok()? as usize;
    (length <= MAX_HEADER_BYTES).then_some(PREAMBLE_BYTES + length)
}

/// Each block's entry, and where it is in the object.
pub fn decode(start: &[u8]) -> Option<Vec<(BlockInfo, u64)>> {
    let length = header_length(start)?;
    let header = start.get(PREAMBLE_BYTES..length).filter(|header| {
        crc_fast::crc32_iscsi(header).to_le_bytes() == start[PREAMBLE_BYTES - 4..PREAMBLE_BYTES]
    })?;
    let mut offset = length as u64;
    let located = |Entry {
                       number,
                       from,
                       to,
                       gap,
                       length,
                       checksum,
                       summary,
                   }| {
        let (number, gap) = (BlockNumber(number), GapReason::from_code(gap));
        offset += u64::from(length);
        let info = BlockInfo {
            number,
            from: WallTime(from),
            to: WallTime(to),
            gap,
            length,
            checksum,
            summary,
        };
        (length as usize <= stagger_proto::MAX_MESSAGE_BYTES)
            .then_some((info, offset - u64::from(length)))
    };
    Header::decode(header)
        .ok()?
        .blocks
        .into_iter()
        .map(located)
        .collect()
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
            let (length, checksum) = (text.len() as u32, crc_fast::crc32_iscsi(text.as_bytes()));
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
