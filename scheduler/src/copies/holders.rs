//! Chooses the disks that hold copies.

use std::cmp::Reverse;
use std::collections::HashMap;

use stagger_model::DiskId;

/// Maximum disks with a copy. More would cost disk time, and add almost no safety.
const MAX_HOLDERS: usize = 8;

/// A disk that could hold a copy.
#[derive(Clone, Debug)]
pub struct Candidate {
    pub disk: DiskId,
    pub domain: String,
    pub capacity_bytes: u64,
    /// Whether the disk is being decommissioned.
    pub is_leaving: bool,
}

/// Chooses holders across the failure domains, preferring large disks and then the `current`
/// holders.
pub fn choose(mut candidates: Vec<Candidate>, current: &[DiskId]) -> Vec<DiskId> {
    candidates.sort_by_key(|each| {
        (
            each.is_leaving,
            Reverse(each.capacity_bytes),
            !current.contains(&each.disk),
            each.disk,
        )
    });
    let mut seen = HashMap::<&str, usize>::new();
    let mut ranked = Vec::new();
    for candidate in &candidates {
        let rank_in_domain = seen.entry(&candidate.domain).or_default();
        ranked.push(((candidate.is_leaving, *rank_in_domain), candidate.disk));
        *rank_in_domain += 1;
    }
    ranked.sort_by_key(|(rank, _)| *rank);
    ranked
        .into_iter()
        .map(|(_, disk)| disk)
        .take(MAX_HOLDERS)
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_machine_gets_a_copy_before_any_gets_two_and_copies_stay_where_they_are() {
        let candidate = |disk: u64| Candidate {
            disk: DiskId(disk),
            domain: (disk / 100).to_string(),
            capacity_bytes: if disk < 100 { 30 } else { 1 },
            is_leaving: false,
        };
        let candidates = (0..60).chain([100, 200]).map(candidate).collect();
        let chosen = choose(candidates, &[DiskId(59)]);
        assert_eq!(chosen, [59, 100, 200, 0, 1, 2, 3, 4].map(DiskId));
    }
}
