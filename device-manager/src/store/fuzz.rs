//! Opens and uses a disk whose structures hold wrong values under good checksums.

use std::sync::LazyLock;

use futures::executor::block_on;
use prost::encoding::{WireType, decode_key, decode_varint, encode_key, encode_varint};

use super::fixtures::*;
use super::*;
use crate::device::emulated::Emulated;
use crate::device::{SECTOR_BYTES, write_buffer};
use crate::format::{MAGIC, checked, seal_body};

/// A disk with closed extents, open ones and a journal, and the offsets of its structures.
static USED: LazyLock<(Emulated, Vec<u64>)> = LazyLock::new(|| {
    let device = formatted(small_geometry());
    let mut store = open(&device);
    import(&mut store, &strand(1), 0..8, 3000);
    while block_on(store.close_idle_extent(Instant::now() + stagger_model::Take::MAX_DURATION))
        .unwrap()
    {}
    import(&mut store, &strand(2), 0..4, 3000);
    let batch = [4, 5].map(|number| (strand(2), fragment(&strand(2), number, 3000)));
    block_on(store.journal(&batch, Instant::now())).unwrap();
    let structures = device.find(MAGIC);
    (device, structures)
});

/// Each 12 bytes choose a structure, one of its numbers, and a new value for that. Returns whether
/// the disk could still be opened.
pub fn fuzz_disk(input: &[u8]) -> bool {
    let (original, structures) = &*USED;
    let device = original.copy();
    for &[structure, field, shift, flip, value @ ..] in input.as_chunks::<12>().0.iter().take(8) {
        let at = structures[usize::from(structure) % structures.len()];
        let sector = block_on(device.read_new(at, SECTOR_BYTES as u64)).unwrap();
        let Some((envelope, body)) = checked(&sector) else {
            continue;
        };
        let value = u64::from_le_bytes(value) >> (shift % 64);
        let body = rewrite(
            body,
            &mut usize::from(field % 128),
            if flip % 4 == 3 { !value } else { value },
        );
        let salt = u64::from_le_bytes(envelope[8..16].try_into().unwrap());
        let sealed = seal_body(envelope[7], &body.unwrap_or_default(), salt);
        let rest = sector.get(sealed.len()..).unwrap_or_default();
        block_on(device.write(at, write_buffer([&sealed, rest].into_iter()))).unwrap();
    }
    let Ok(mut store) = try_open(&device) else {
        return false;
    };
    let _ = block_on(exercise(&mut store));
    true
}

/// Lists, reads, writes and commits on `store`.
async fn exercise(store: &mut Store<Emulated>) -> Result<(), Error> {
    let now = Instant::now();
    let blocks = BlockNumber(0)..BlockNumber(12);
    for id in [1, 2] {
        let strand = strand(id);
        store.list_strand(strand.id).await;
        store.index(strand.id, blocks.clone()).await;
        let mut cursor = store.begin_read(strand.id, blocks.clone()).await;
        while !cursor.is_done() {
            store.continue_read(&mut cursor, 1 << 20).await;
        }
        store
            .journal(&[(strand.clone(), fragment(&strand, 9, 3000))], now)
            .await?;
    }
    store.drain(now).await?;
    while store
        .close_idle_extent(now + stagger_model::Take::MAX_DURATION)
        .await?
    {}
    store.commit().await
}

/// A protobuf message with `value` in place of the number that has `skipped` others before it.
fn rewrite(mut message: &[u8], skipped: &mut usize, value: u64) -> Option<Vec<u8>> {
    let mut changed = Vec::new();
    while !message.is_empty() {
        let (tag, kind) = decode_key(&mut message).ok()?;
        encode_key(tag, kind, &mut changed);
        if kind == WireType::LengthDelimited {
            let length = decode_varint(&mut message).ok()? as usize;
            let inner = message.split_off(..length)?;
            let inner = rewrite(inner, skipped, value).unwrap_or(inner.into());
            encode_varint(inner.len() as u64, &mut changed);
            changed.extend(inner);
            continue;
        }
        let new = (*skipped == 0).then_some(value);
        *skipped = skipped.wrapping_sub(1);
        if kind == WireType::Varint {
            encode_varint(
                new.unwrap_or(decode_varint(&mut message).ok()?),
                &mut changed,
            );
        } else {
            let old = message.split_off(..if kind == WireType::SixtyFourBit { 8 } else { 4 })?;
            changed.extend(if new.is_some() {
                value.to_le_bytes()[..old.len()].to_vec()
            } else {
                old.into()
            });
        }
    }
    Some(changed)
}

#[test]
fn no_wrong_value_in_a_structure_panics() {
    let opens = |&seed: &u64| {
        let mut input = [0; 48];
        fastrand::Rng::with_seed(seed).fill(&mut input);
        std::panic::catch_unwind(|| fuzz_disk(&input)).unwrap_or_else(|_| panic!("seed {seed}"))
    };
    let opened = (0..1000).filter(opens).count();
    assert!((100..1000).contains(&opened), "{opened}");
}
