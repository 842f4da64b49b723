//! Adds a changed stream to a transaction, with all that must change along with it.

use std::collections::BTreeMap;
use std::sync::Arc;

use stagger_model::Layout;

use super::layers::inherit_from;
use crate::core::context::Now;
use crate::core::error::Error;
use crate::core::state::State;
use crate::core::txn::{Change, Txn};
use crate::records::{Ring, RingId, Stream};

/// Saves `stream` and the layers that follow it, with a new revision for each whose rules change.
/// The plan must have claimed the stream's family.
pub fn save(state: &State, txn: &mut Txn, stream: Stream, now: Now) -> Result<(), Error> {
    let mut changed = followers(state, txn, &stream);
    changed.push(stream);
    for mut stream in changed {
        let before = state.catalog.streams().get(stream.id);
        if before.is_none_or(|before| before.rules() != stream.rules()) {
            if before.is_some() {
                state.recovery.check_current()?;
            }
            // The revision is a timestamp, so that it exceeds any that a lost catalog gave out.
            stream.revision = (stream.revision + 1).max(now.wall.0.max(0) as u64);
        }
        txn.put_stream(Arc::new(stream));
    }
    Ok(())
}

/// The layers that must change with `head`, in their new form. Those that `txn` saves already are
/// taken from there.
fn followers(state: &State, txn: &Txn, head: &Stream) -> Vec<Stream> {
    let streams = state.catalog.streams();
    let Some(before) = streams.get(head.id) else {
        return Vec::new();
    };
    let planned = txn
        .streams()
        .filter(|stream| stream.name.label().is_some() && stream.name.family() == before.name);
    let layers = streams.layers_of(&before.name).chain(planned);
    let latest: BTreeMap<_, _> = layers.map(|layer| (layer.id, layer)).collect();
    let changed = |layer: &Arc<Stream>| {
        Some(inherit_from(Stream::clone(layer), head)).filter(|new| new.rules() != layer.rules())
    };
    latest.into_values().filter_map(changed).collect()
}

/// Lists the ring of `layout` among those of `stream`, and stores the ring if it is new. Returns
/// whether the stream has changed.
pub fn add_ring(state: &State, txn: &mut Txn, stream: &mut Stream, layout: &Layout) -> bool {
    let id = RingId::of(layout.ring());
    if state.catalog.arrangement().ring(id).is_none() {
        txn.push(Change::Ring(Ring {
            disks: layout.ring().clone(),
        }));
    }
    stream.add_ring(id)
}
