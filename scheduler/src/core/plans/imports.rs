//! Decides what space an import may take on full disks, and what granting more would delete.

use std::collections::BTreeSet;

use stagger_model::lifecycle::allowance::SpaceGrant;
use stagger_model::lifecycle::forecast::USABLE_FRACTION;
use stagger_model::types::units::format_size;
use stagger_model::{DiskId, Layout};

use super::space::Space;
use crate::core::context::{Caller, Now};
use crate::core::error::Error;
use crate::core::state::State;
use crate::records::Stream;

/// An imported file takes up to this multiple of its size on the disks, with headers and indexes.
const IMPORT_OVERHEAD: f64 = 1.05;

/// Describes how much a clip of `bytes` would delete. Returns `None` if it fits in the free
/// space.
pub fn import_cost(state: &State, layout: &Layout, bytes: u64) -> Option<String> {
    let redundancy = layout.redundancy();
    let stored =
        bytes as f64 * IMPORT_OVERHEAD * redundancy.width() as f64 / f64::from(redundancy.data());
    let lacking_on = |&disk: &DiskId| {
        ((stored * layout.fraction_on(disk)) as u64).saturating_sub(state.spare_bytes(disk))
    };
    let lacking: u64 = BTreeSet::from_iter(layout.ring().iter())
        .into_iter()
        .map(lacking_on)
        .sum();
    (lacking > 0).then(|| {
        format!(
            "the import takes {} with redundancy {redundancy}, which is {} more than is free",
            format_size(stored as u64),
            format_size(lacking)
        )
    })
}

/// The space that an import may take. Fails if it would delete footage without the right or the
/// confirmation to do so.
pub fn room_for_import(
    cost: Option<String>,
    may_delete: bool,
    caller: &Caller,
) -> Result<SpaceGrant, Error> {
    match (cost, caller.is_limited()) {
        (None, true) => Ok(SpaceGrant::Borrowed),
        (Some(cost), true) => Err(Error::Refused(format!(
            "not enough disk space: {cost}, and a token that is limited to streams may not \
                 delete the footage of others; ask an admin to import it"
        ))),
        _ if may_delete => Ok(SpaceGrant::Confirmed),
        (None, false) => Ok(SpaceGrant::Free),
        (Some(cost), false) => Err(Error::Refused(format!(
            "not enough disk space: {cost}; `stagger import --yes` deletes as much of the \
                 oldest footage"
        ))),
    }
}

/// The space that a fast-scan `layer` may take, which follows from the grant of its parent's
/// recorder.
pub fn room_for_level(state: &State, layer: &Stream) -> SpaceGrant {
    let speed = layer.level().map_or(1, |level| level.speed());
    match state
        .admission
        .recording(state.catalog.streams().head_of(layer))
        .map(|lease| lease.claims.space)
    {
        Some(SpaceGrant::AtRate(rate)) => {
            SpaceGrant::AtRate(layer.rate.max(rate).times(1.0 / f64::from(speed)))
        }
        Some(room) => room,
        None => SpaceGrant::Borrowed,
    }
}

/// Refuses a clip that would overfill a disk. It would displace all other footage, and then its
/// own beginning.
pub fn check_fits(state: &State, layout: &Layout, bytes: u64, now: Now) -> Result<(), Error> {
    let space = Space::new(state, now);
    let holds = |disk: &DiskId| {
        state.catalog.disk(*disk).map_or(0.0, |known| {
            known.capacity_bytes as f64 / layout.fraction_on(*disk)
        })
    };
    let all = layout.ring().iter().map(holds).fold(f64::MAX, f64::min);
    let redundancy = layout.redundancy();
    let unpromised =
        1.0 - (space.promised_bytes(None) as f64 / space.usable_bytes().max(1) as f64).min(1.0);
    let room = (all * USABLE_FRACTION * unpromised * f64::from(redundancy.data())
        / redundancy.width() as f64) as u64;
    if bytes > room {
        return Err(Error::Refused(format!(
            "not enough disk space: the file is {}, and the disks hold at most {} with \
                 redundancy {}, beside holds and minimums; add a disk, or import a shorter file",
            format_size(bytes),
            format_size(room),
            layout.redundancy()
        )));
    }
    Ok(())
}
