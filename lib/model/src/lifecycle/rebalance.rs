//! Plans how to balance footage over disks, and cameras over gateways.

use crate::DiskId;

/// How full a disk is.
#[derive(Clone, Copy, Debug)]
pub struct DiskFill {
    pub disk: DiskId,
    pub used_bytes: u64,
    pub capacity_bytes: u64,
}

/// The footage that rebalancing moves off one disk.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transfer {
    pub from: DiskId,
    /// The share of the disk's footage to move, in thousandths.
    pub thousandths: u32,
    /// The receiving disks, each with the bytes that it should get.
    pub to: Vec<(DiskId, u64)>,
}

/// The transfers that would make all disks equally full. A disk that is within a twentieth of the
/// mean receives nothing.
pub fn plan_rebalance(disks: &[DiskFill]) -> Vec<Transfer> {
    let sum = |of: fn(&DiskFill) -> u64| disks.iter().map(|disk| of(disk) as f64).sum::<f64>();
    let mean = sum(|disk| disk.used_bytes) / sum(|disk| disk.capacity_bytes).max(1.0);
    let excess = |disk: &DiskFill| disk.used_bytes as f64 - disk.capacity_bytes as f64 * mean;
    let is_off = |disk: &&DiskFill| excess(disk).abs() > disk.capacity_bytes as f64 * mean / 20.0;
    let short: Vec<_> = disks
        .iter()
        .filter(is_off)
        .filter(|disk| excess(disk) < 0.0)
        .collect();
    let wanted: f64 = short.iter().map(|disk| -excess(disk)).sum();
    let over = || disks.iter().filter(|disk| excess(disk) > 0.0);
    let part = (wanted / over().map(excess).sum::<f64>()).min(1.0);
    let transfer = |from: &DiskFill| {
        let bytes = excess(from) * part;
        let to = short
            .iter()
            .map(|to| (to.disk, (bytes * -excess(to) / wanted) as u64));
        let thousandths = (bytes * 1000.0 / from.used_bytes as f64).round() as u32;
        Transfer {
            from: from.disk,
            thousandths,
            to: to.collect(),
        }
    };
    over()
        .map(transfer)
        .filter(|transfer| transfer.thousandths > 0)
        .collect()
}

/// Plans moves of one camera each, as `(from, to)` indexes into `counts`, until the gateways'
/// counts of cameras differ by at most one.
pub fn balance_cameras(mut counts: Vec<usize>) -> Vec<(usize, usize)> {
    let mut moves = Vec::new();
    while let Some(from) = (0..counts.len()).max_by_key(|&index| counts[index])
        && let Some(to) = (0..counts.len()).min_by_key(|&index| counts[index])
        && counts[from] > counts[to] + 1
    {
        counts[from] -= 1;
        counts[to] += 1;
        moves.push((from, to));
    }
    moves
}
