//! Typical devices, with round figures and prices in US dollars. A measured profile is better.

use crate::BytesPerSecond;
use crate::device::profile::Profile;

/// Names of the presets for disks.
pub const DISKS: [&str; 4] = ["hdd-8tb", "hdd-16tb", "hdd-24tb", "ssd-8tb"];
/// Names of the presets for bank devices.
pub const BANKS: [&str; 4] = ["nvme-1tb", "nvme-3tb", "pmem-128gb", "g3"];

/// A model of disk or bank device.
#[derive(Clone, Debug)]
pub struct DriveSpec {
    pub profile: Profile,
    /// Capacity.
    pub bytes: u64,
    /// Price, in US dollars.
    pub price: f64,
    /// How many times the device may be filled on each day of its life; `None` if it does not wear.
    pub writes_a_day: Option<f64>,
}

/// The preset called `name`, in any case.
pub fn preset(name: &str) -> Option<DriveSpec> {
    let rate = |megabytes: u64| BytesPerSecond(megabytes * 1_000_000);
    let (profile, gigabytes, price, writes_a_day) = match &*name.to_ascii_lowercase() {
        "hdd-8tb" => (Profile::hard_disk(rate(240), rate(110)), 8_000, 200.0, None),
        "hdd-16tb" => (
            Profile::hard_disk(rate(260), rate(120)),
            16_000,
            330.0,
            None,
        ),
        "hdd-24tb" => (
            Profile::hard_disk(rate(285), rate(130)),
            24_000,
            500.0,
            None,
        ),
        "ssd-8tb" => (
            Profile::flash(rate(500), 0.15, 0.5),
            7_680,
            900.0,
            Some(1.0),
        ),
        "nvme-1tb" => (Profile::flash(rate(1500), 0.1, 0.2), 960, 180.0, Some(1.0)),
        "nvme-3tb" => (
            Profile::flash(rate(3000), 0.1, 0.2),
            3_200,
            600.0,
            Some(3.0),
        ),
        "pmem-128gb" => (
            Profile::flash(rate(2000), 0.01, 0.01),
            128,
            400.0,
            Some(1000.0),
        ),
        "g3" => (Profile::mems_g3(), 10, 10.0, None),
        _ => return None,
    };
    Some(DriveSpec {
        profile,
        bytes: gigabytes * 1_000_000_000,
        price,
        writes_a_day,
    })
}
