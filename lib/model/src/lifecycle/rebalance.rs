//! Plans how to balance footage over disks, and cameras over gateways.

use crate::DiskId;

/// How full a disk is.
#[derive(Clone, Copy, Debug)]
pub struct Fill {
    pub disk: DiskId,
    pub used_bytes: u64,
    pub capacity_bytes: u64,
}

/// What one disk gives to others, each with its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Transfer {
    pub from: DiskId,
    pub thousandths: u32,
    pub to: Vec<(DiskId, u64)>,
}

/// What would make all disks equally full. One within a twentieth of the mean is left alone.
pub fn evening_out(disks: &[Fill]) -> Vec<Transfer> {
    let sum = |of: fn(&Fill) -> u64| disks.iter().map(|disk| of(disk) as f64).sum::<f64>();
    let mean = sum(|disk| disk.used_bytes) / sum(|disk| disk.capacity_bytes).max(1.0);
    let excess = |disk: &Fill| disk.used_bytes as f64 - disk.capacity_bytes as f64 * mean;
    let is_off = |disk: &&Fill| excess(disk).abs() > disk.capacity_bytes as f64 * mean / 20.0;
    let short: Vec<_> = disks
        .iter()
        .filter(is_off)
        .filter(|disk| excess(disk) < 0.0)
        .collect();
    let wanted: f64 = short.iter().map(|disk| -excess(disk)).sum();
    let over = || disks.iter().filter(|disk| excess(disk) > 0.0);
    let part = (wanted / over().map(excess).sum::<f64>()).min(1.0);
    let transfer = |from: &Fill| {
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

/// Which gateway should give a camera to which, so that their `counts` differ by one at most.
pub fn sharing_out(mut counts: Vec<usize>) -> Vec<(usize, usize)> {
    std::iter::from_fn(|| {
        let from = (0..counts.len()).max_by_key(|&at| counts[at])?;
        let to = (0..counts.len()).min_by_key(|&at| counts[at])?;
        (counts[from] > counts[to] + 1).then(|| {
            (counts[from], counts[to]) = (counts[from] - 1, counts[to] + 1);
            (from, to)
        })
    })
    .collect()
}
