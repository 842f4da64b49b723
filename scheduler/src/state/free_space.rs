//! Decides what space a writer may take on full disks, and what granting more would delete.

use std::collections::BTreeSet;
use std::time::Duration;

use stagger_model::admission::Rates;
use stagger_model::lifecycle::allowance::SpaceGrant;
use stagger_model::types::units::format_size;
use stagger_model::{BytesPerSecond, DiskId, StreamId, WallTime};
use stagger_node::keyring::Principal;
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1::{self, Access, Plan};
use stagger_rpc::{monotonic_now, now};
use tonic::Status;

use super::State;
use super::leases::{demand, measured};
use crate::catalog::records::{Source, Stream};

/// An imported file takes up to this multiple of its size on the disks, with headers and indexes.
const IMPORT_OVERHEAD: f64 = 1.05;
/// A feed counts as live once it has run for this long, if it is dated no further ahead than this.
const LIVENESS_WINDOW: Duration = Duration::from_secs(6);
/// The admitted rate is set to this multiple of the measured peak, so that it need not be raised at
/// every report.
const RATE_MARGIN: f64 = 1.1;

/// Whether the caller is limited to some streams, or acts on behalf of a camera's token.
fn is_limited(principal: &Principal) -> bool {
    !principal.token_info.streams.is_empty() || principal.token.acts_for_another()
}

impl State {
    /// The bytes that `disk` can take without deleting footage; 0 if it has not reported.
    pub(super) fn spare_bytes(&self, disk: DiskId) -> u64 {
        self.disk_report(disk).map_or(0, |disk| disk.spare_bytes)
    }

    /// Describes how much a clip of `bytes` would delete. Returns `None` if it fits in the free
    /// space.
    pub(super) fn import_cost(
        &self,
        stream: &Stream,
        bytes: u64,
    ) -> Result<Option<String>, Status> {
        let layout = self.place(stream, 0)?;
        let redundancy = layout.redundancy();
        let stored = bytes as f64 * IMPORT_OVERHEAD * redundancy.width() as f64
            / f64::from(redundancy.data());
        let lacking_on = |&disk: &DiskId| {
            ((stored * layout.fraction_on(disk)) as u64).saturating_sub(self.spare_bytes(disk))
        };
        let lacking: u64 = BTreeSet::from_iter(layout.ring().iter())
            .into_iter()
            .map(lacking_on)
            .sum();
        Ok((lacking > 0).then(|| {
            format!(
                "the import takes {} with redundancy {redundancy}, which is {} more than is free",
                format_size(stored as u64),
                format_size(lacking)
            )
        }))
    }

    /// The space that an import may take. Fails if it would delete footage without the right or the
    /// confirmation to do so.
    pub(super) fn room_for_import(
        &self,
        stream: &Stream,
        request: &v1::StartRecordingRequest,
        principal: &Principal,
    ) -> Result<SpaceGrant, Status> {
        let cost = self.import_cost(stream, request.expected_bytes)?;
        match (cost, is_limited(principal)) {
            (None, true) => Ok(SpaceGrant::Borrowed),
            (Some(cost), true) => Err(Status::resource_exhausted(format!(
                "not enough disk space: {cost}, and a token that is limited to streams may not \
                 delete the footage of others; ask an admin to import it"
            ))),
            _ if request.may_delete => Ok(SpaceGrant::Confirmed),
            (None, false) => Ok(SpaceGrant::Free),
            (Some(cost), false) => Err(Status::resource_exhausted(format!(
                "not enough disk space: {cost}; `stagger import --yes` deletes as much of the \
                 oldest footage"
            ))),
        }
    }

    /// The space that a fast-scan `layer` may take, which follows from the grant of its parent's
    /// recorder.
    pub(super) fn room_for_level(&self, layer: &Stream) -> SpaceGrant {
        let speed = layer.level().map_or(1, |level| level.speed());
        match self
            .recording(self.head_of(layer))
            .map(|lease| lease.claims.space)
        {
            Some(SpaceGrant::AtRate(rate)) => {
                SpaceGrant::AtRate(layer.rate.max(rate).times(1.0 / f64::from(speed)))
            }
            Some(room) => room,
            None => SpaceGrant::Borrowed,
        }
    }

    /// The admitted rate that a recording should have according to `report`; `None` if its current
    /// one will do.
    pub(super) fn wanted_rate(
        &self,
        claims: &TicketClaims,
        report: &v1::Lease,
        principal: &Principal,
    ) -> Option<BytesPerSecond> {
        let stream = self
            .streams
            .get(&claims.stream)
            .filter(|_| claims.access == Access::Record)?;
        let is_live_feed = || {
            !is_limited(principal)
                && claims.admitted_at + LIVENESS_WINDOW <= now()
                && report
                    .durable_until
                    .is_some_and(|until| WallTime(until) <= now() + LIVENESS_WINDOW)
        };
        let may_follow = matches!(stream.source, Source::Camera { .. }) || is_live_feed();
        let peak = measured(report)
            .filter(|_| may_follow)
            .map(|Rates { peak, .. }| peak);
        let wanted = peak.filter(|&peak| peak > claims.rate);
        match (claims.space, wanted) {
            (SpaceGrant::AtRate(rate), Some(peak)) if (peak..peak.times(2.0)).contains(&rate) => {
                None
            }
            (SpaceGrant::AtRate(rate), None)
                if (claims.rate..=claims.rate.times(2.0)).contains(&rate) =>
            {
                None
            }
            (_, Some(peak)) => Some(peak.times(RATE_MARGIN)),
            (_, None) => Some(claims.rate),
        }
    }

    /// Makes a live source's admitted rate follow its measured rate, as far as admission allows.
    pub(super) fn follow_rate(
        &mut self,
        claims: &mut TicketClaims,
        report: &v1::Lease,
        principal: &Principal,
    ) {
        let Some(wanted) = self.wanted_rate(claims, report, principal) else {
            return;
        };
        let is_lower = wanted == claims.rate
            || matches!(claims.space, SpaceGrant::AtRate(rate) if wanted < rate);
        let fits = |demand| {
            self.ledger
                .check(&demand, Some(claims.grant), monotonic_now())
                .is_ok()
        };
        if is_lower || demand(claims, measured(report)).is_some_and(fits) {
            claims.space = SpaceGrant::AtRate(wanted);
        }
    }

    /// Describes each recording that a full disk is throttling.
    pub(super) fn refusal_problems(&self) -> BTreeSet<String> {
        let reports = self
            .in_service
            .keys()
            .filter_map(|&disk| self.disk_report(disk));
        let problem = |disk: &v1::Disk| {
            let stream = self.streams.get(&StreamId(disk.refused_stream))?;
            Some(format!(
                "\"{}\" is being held back: {}",
                stream.name, disk.refusal
            ))
        };
        reports
            .filter(|disk| !disk.refusal.is_empty())
            .filter_map(problem)
            .collect()
    }

    /// Describes what would be deleted to rebuild the footage of the disks `gone` on the others.
    /// Returns `None` if it fits.
    pub(super) fn rebuild_cost(&self, gone: &[DiskId]) -> Option<String> {
        let others = Vec::from_iter(
            self.open_disks()
                .iter()
                .map(|open| open.disk)
                .filter(|disk| !gone.contains(disk)),
        );
        let reports = || others.iter().filter_map(|&disk| self.disk_report(disk));
        let capacity: u64 = reports().map(|disk| disk.capacity_bytes).sum();
        let fullness =
            reports().map(|disk| disk.used_bytes).sum::<u64>() as f64 / capacity.max(1) as f64;
        // A disk that this leader has never heard from is assumed to be as full as the others.
        let held_by = |disk: &DiskId| match self
            .disk_report(*disk)
            .filter(|report| report.used_bytes > 0)
        {
            Some(report) => report.used_bytes,
            None => {
                (self.disks.get(disk).map_or(0, |disk| disk.capacity_bytes) as f64 * fullness)
                    as u64
            }
        };
        let lost = || {
            gone.iter()
                .filter(|&&disk| !self.in_service.contains_key(&disk) && self.can_rebuild(disk))
        };
        let mut lacking: u64 = lost().map(held_by).sum();
        if self.is_repair_scan_current()
            && lost().all(|&disk| self.decommission_cause(disk).is_some())
        {
            lacking = lacking.min(self.repair_progress().map_or(0, |repair| repair.left_bytes));
        }
        let free: u64 = reports().map(|disk| disk.spare_bytes).sum();
        // Free space on one disk does not help a repair that belongs on another.
        let is_away = gone.iter().any(|disk| !self.in_service.contains_key(disk));
        let stuck = if is_away {
            self.bytes_without_room()
        } else {
            0
        };
        let shortfall = lacking.saturating_sub(free).max(stuck);
        (shortfall > 0).then(|| {
            format!(
                "The other disks lack the room to restore redundancy, so about {} of the oldest \
                 footage is deleted. `stagger disk replace` deletes none.",
                format_size(shortfall)
            )
        })
    }

    /// The bytes still to be fetched by repairs that have run out of space.
    pub(super) fn bytes_without_room(&self) -> u64 {
        let stuck = self.repairing().filter(|disk| disk.lacks_room);
        stuck
            .filter_map(|disk| disk.repair)
            .map(|repair| repair.left_bytes)
            .sum()
    }

    /// Allows repairs that have run out of space to delete the oldest footage, until all repairs
    /// are done.
    pub fn confirm_repair(&mut self, preview: bool) -> Plan {
        let bytes = self.bytes_without_room();
        if bytes == 0 {
            return Plan::default();
        }
        let size = format_size(bytes);
        let mut warnings = vec![format!(
            "The disks are full, so up to {size} of the oldest footage is deleted."
        )];
        if !self.has_every_disk() {
            warnings.push(
                "Some disks are away. If they return, their copies need not be made at all.".into(),
            );
        }
        if !preview {
            self.confirmed_repair = Some(self.epoch);
            self.repairs_changed();
        }
        Plan {
            steps: vec![format!(
                "Make room for about {size} of lacking copies and parity."
            )],
            warnings,
        }
    }

    /// Whether an operator's confirmation covers the current repairs. It lapses when the
    /// substitutions change.
    pub(super) fn is_repair_confirmed(&self) -> bool {
        self.confirmed_repair == Some(self.epoch)
    }
}
