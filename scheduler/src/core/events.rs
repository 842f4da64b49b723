//! Passes what has happened in one part of the core on to the parts that it concerns.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use stagger_model::{DiskId, NodeId, StreamId};

use super::catalog::{CatalogEvent, MovedRing};
use super::context::Now;
use super::membership::{DiskEvent, Member, NodeRole};
use super::state::State;
use super::txn::Txn;
use crate::records::{Disk, Stream};

/// How far a node's clock may be ahead for its disks' backlog reports to be used.
const MAX_CLOCK_SKEW: Duration = Duration::from_millis(50);

/// Applies a committed transaction.
pub fn apply(state: &mut State, txn: &Txn, now: Now) {
    let had_many_rings = state.catalog.has_many_rings();
    let mut nodes_to_review = BTreeSet::new();
    for event in state.catalog.apply(txn) {
        match event {
            CatalogEvent::Stream { before, after } => on_stream(state, before, after, now),
            CatalogEvent::Node(node) => {
                state.membership.expect(node);
                state.groups.invalidate();
            }
            CatalogEvent::NodeForgotten(node) => state.membership.forget(node),
            CatalogEvent::Disk { id, before } => {
                nodes_to_review.extend(
                    before
                        .iter()
                        .chain(state.catalog.disk(id))
                        .map(|disk| disk.node),
                );
                on_disk_record(state, id, before, now);
            }
            CatalogEvent::Rearranged(rings) => on_rearranged(state, rings, now),
            CatalogEvent::Trust => state.cameras.notify_all(),
            CatalogEvent::TokenRemoved(token) => state.admission.end_all_of(token, now.mono),
            CatalogEvent::Archive => {
                // The disks are told the archive's id, so that a rebuild does not mistake an empty
                // mount point for the archive.
                state.retention.rules.mark_arrangement();
                if state.catalog.archive().is_none() {
                    state.archive.forget_progress();
                }
            }
        }
    }
    for node in nodes_to_review {
        review_node(state, node, now);
    }
    if had_many_rings && !state.catalog.has_many_rings() {
        state.retention.rules.mark_all();
    }
}

fn on_stream(state: &mut State, before: Option<Arc<Stream>>, after: Option<Arc<Stream>>, now: Now) {
    let before = before.as_deref();
    let after = after.as_deref();
    let Some(id) = before.or(after).map(|stream| stream.id) else {
        return;
    };
    let differs = |is_same: fn(&Stream, &Stream) -> bool| {
        before
            .zip(after)
            .is_none_or(|(before, after)| !is_same(before, after))
    };
    let has_new_rules = differs(|before, after| before.revision == after.revision);
    let has_other_rings = differs(|before, after| before.rings == after.rings);
    let has_other_name = differs(|before, after| before.name == after.name);
    if has_new_rules {
        state.retention.usage.on_rules_changed(id);
    }
    for stream in before.into_iter().chain(after) {
        if has_new_rules || has_other_rings && state.catalog.has_many_rings() {
            let retention = &mut state.retention;
            retention
                .rules
                .mark(stream, &state.catalog, &state.membership, &retention.usage);
        }
        // A stream that had no ring has no footage yet.
        let had_footage = before
            .is_some_and(|before| before.rings.as_ref().is_none_or(|rings| !rings.is_empty()));
        if has_other_rings && had_footage {
            state
                .repair
                .mark_stream(stream, &state.catalog, &state.membership, now.mono);
        }
    }
    for &ring in after
        .filter(|_| has_other_rings)
        .into_iter()
        .flat_map(|after| after.rings.iter().flatten())
    {
        state
            .repair
            .review_ring(ring, &state.catalog, &state.membership, now.mono);
    }
    if has_other_name {
        state.analytics.on_names_changed();
    }
    if let Some(grant) = before.and_then(|before| before.recorder)
        && after.is_none_or(|after| after.recorder != Some(grant))
    {
        // The last blocks of a recorder that is deposed may have reached only some of their disks.
        let has_written = state
            .admission
            .lease(grant)
            .is_some_and(|lease| lease.report.progress.durable_until.is_some());
        if has_written && after.is_some_and(|after| after.recorder.is_some()) {
            state.mark_for_repair(id, now);
        }
        state.admission.end(grant, now.mono);
    }
    if has_other_name || differs(|before, after| before.source == after.source) {
        for gateway in before.into_iter().chain(after).filter_map(Stream::gateway) {
            state.cameras.notify(gateway);
        }
        if state.cameras.moving().contains(&id) {
            state.cameras.notify_all();
        }
        review_recorder(state, id);
    }
    if after.is_none() {
        state.cameras.clear(id);
        state.admission.forget_stream(id);
        state.survival.remove_stream(id);
        state.archive.remove_stream(id);
        state.retention.deletions.forget(id);
        state.retention.clock.note_saved(id, usize::MAX);
    }
}

/// Notes whether a camera is recorded by a gateway that it is not assigned to.
pub fn review_recorder(state: &mut State, id: StreamId) {
    let urls = state.catalog.streams().get(id).and_then(|stream| {
        let own = state.membership.member(stream.gateway()?)?;
        Some((
            &own.node.url,
            &state.admission.recording(stream)?.report.live_url,
        ))
    });
    let is_elsewhere = urls.is_some_and(|(own, recorder)| !recorder.is_empty() && own != recorder);
    state.cameras.set_moving(id, is_elsewhere);
}

fn on_disk_record(state: &mut State, disk: DiskId, before: Option<Disk>, now: Now) {
    state.membership.on_disk_changed(disk, &state.catalog);
    state.groups.invalidate();
    if before.is_some_and(|before| before.is_forgotten != state.catalog.is_forgotten(disk)) {
        state
            .repair
            .mark_disk(disk, &state.catalog, &state.membership, now.mono);
    }
}

fn on_rearranged(state: &mut State, rings: Vec<MovedRing>, now: Now) {
    state.repair.note_rearranged(now.mono);
    state.membership.note_rearranged();
    state.retention.rules.mark_arrangement();
    let mut disks = BTreeSet::new();
    for (ring, reach) in rings {
        state
            .repair
            .mark_ring(ring, reach.iter().copied(), &state.membership, now.mono);
        // A disk that stands in for another needs the rules of that one's streams.
        let own = state.catalog.arrangement().ring(ring);
        let stand_ins = reach
            .iter()
            .filter(|disk| own.is_none_or(|own| !own.contains(disk)));
        for service in stand_ins.filter_map(|&disk| state.membership.service(disk)) {
            if state.catalog.has_many_rings() {
                state.retention.rules.mark_all_for(service.node);
            }
        }
        disks.extend(reach);
    }
    // A recorder may be on a ring that has no take yet.
    let substitutions = state.catalog.arrangement().substitutions().iter();
    disks.extend(substitutions.map(|stored| stored.substitution.from));
    for disk in disks {
        state.membership.on_disk_changed(disk, &state.catalog);
    }
}

/// Acts on a change in the roles of `node`, in the disks that it offers, or in their records.
pub fn review_node(state: &mut State, node: NodeId, now: Now) {
    let member = state.membership.member(node);
    let serves_disks = member.is_some_and(|member| member.serves(NodeRole::DeviceManager));
    let was_serving = state.retention.rules.version(node) != 0;
    if serves_disks && !was_serving {
        state.retention.rules.add_node(node, state.ids.draw());
        state.repair.add_node(node, state.ids.draw(), now.mono);
        state.cameras.notify_all();
    } else if was_serving && !serves_disks {
        state.retention.rules.remove_node(node);
        state.repair.remove_node(node);
        state.survival.remove_node(node);
    }
    for event in state.membership.review(node, &state.catalog) {
        state.repair.note_disks_changed(node);
        let disk = match event {
            DiskEvent::Entered(disk) => {
                if state.catalog.has_many_rings() {
                    state.retention.rules.mark_all_for(node);
                }
                disk
            }
            DiskEvent::Left(disk) => {
                state.admission.set_disk(disk, None, now.mono);
                state.retention.usage.forget(disk);
                state.recovery.on_disk_left(disk);
                // The node may have no other disk on those rings, and must still forget them.
                state
                    .repair
                    .mark_own_disk(node, disk, &state.catalog, now.mono);
                disk
            }
            DiskEvent::Moved(disk) => {
                state.cameras.notify_all();
                disk
            }
        };
        state
            .repair
            .mark_disk(disk, &state.catalog, &state.membership, now.mono);
    }
    update_capacities(state, node, now);
}

/// Tells admission what the disks of `node` have last reported.
fn update_capacities(state: &mut State, node: NodeId, now: Now) {
    let disks = state
        .membership
        .member(node)
        .into_iter()
        .flat_map(|member: &Member| &member.disks);
    for disk in disks {
        if state
            .membership
            .service(disk.id)
            .is_some_and(|service| service.node == node)
        {
            state
                .admission
                .set_disk(disk.id, disk.capacity.clone(), now.mono);
            state.admission.set_domain(disk.id, &disk.location.domain);
            let (backlog, sampled_at) = &disk.backlog;
            // If the node's clock is too far ahead, its backlog is ignored.
            let latest = now.wall + MAX_CLOCK_SKEW;
            if *sampled_at <= latest {
                state
                    .admission
                    .set_backlog(disk.id, backlog, latest.since(*sampled_at));
            }
        }
    }
}
