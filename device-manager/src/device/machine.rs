//! Default limits on memory and network use, taken from the machine.

use std::fs;
use std::net::IpAddr;

use stagger_model::BytesPerSecond;

/// The number in a file of `/sys`, if it exists and holds one.
fn number(path: impl AsRef<std::path::Path>) -> Option<u64> {
    fs::read_to_string(path).ok()?.trim().parse().ok()
}

/// The default memory limit in bytes: half of the machine's memory, or of the container's if that
/// is less.
pub fn machine_memory() -> u64 {
    let info = rustix::system::sysinfo();
    let limits = [
        "/sys/fs/cgroup/memory.max",
        "/sys/fs/cgroup/memory/memory.limit_in_bytes",
    ];
    let total = (info.totalram as u64).saturating_mul(info.mem_unit.into());
    limits.into_iter().filter_map(number).fold(total, Ord::min) / 2
}

/// The default network limit for a node that listens on `address`: nine tenths of the fastest link.
/// Loopback, and links that state no speed, count as 10 Gbit/s.
pub fn machine_network(address: IpAddr) -> BytesPerSecond {
    let links = fs::read_dir("/sys/class/net")
        .into_iter()
        .flatten()
        .flatten()
        .map(|link| link.path());
    // Bridges and the like state a speed too, but have no device.
    let real = links.filter(|link| !address.is_loopback() && link.join("device").exists());
    let megabits = real
        .filter_map(|link| number(link.join("speed")))
        .filter(|&speed| speed > 0)
        .max();
    BytesPerSecond(
        megabits
            .unwrap_or(10_000)
            .saturating_mul(1_000_000 / 8 / 10 * 9),
    )
}
