//! Converts the nodes' reports of their hardware, and the scheduler's reports of its streams,
//! between wire messages and the model's types.

use std::time::Duration;

use stagger_model::admission::NodeLimits;
use stagger_model::bank::{Bank, CacheLayout};
use stagger_model::device::profile::{DeviceSpeed, Profile};
use stagger_model::footage::survival::{DiskLocation, Survives};
use stagger_model::{BytesPerSecond, DiskId};

use crate::v1;

impl From<(DiskId, DiskLocation)> for v1::DiskLocation {
    fn from((disk, location): (DiskId, DiskLocation)) -> Self {
        Self {
            disk: disk.0,
            domain: location.domain,
            host: location.host,
            drives: location.drives,
        }
    }
}

impl From<v1::DiskLocation> for (DiskId, DiskLocation) {
    fn from(wire: v1::DiskLocation) -> Self {
        let location = DiskLocation {
            domain: wire.domain,
            host: wire.host,
            drives: wire.drives,
        };
        (DiskId(wire.disk), location)
    }
}

impl From<Survives> for v1::Survives {
    fn from(survives: Survives) -> Self {
        match survives {
            Survives::Nothing => Self::Nothing,
            Survives::Disk => Self::Disk,
            Survives::Machine => Self::Machine,
        }
    }
}

impl From<v1::Survives> for Survives {
    fn from(wire: v1::Survives) -> Self {
        match wire {
            v1::Survives::Nothing => Self::Nothing,
            v1::Survives::Disk => Self::Disk,
            v1::Survives::Machine => Self::Machine,
        }
    }
}

impl From<v1::Limits> for NodeLimits {
    fn from(wire: v1::Limits) -> Self {
        Self {
            memory_bytes: wire.memory_bytes,
            network: BytesPerSecond(wire.network_bytes_per_second),
            bus: wire.bus_bytes_per_second.map(BytesPerSecond),
        }
    }
}

impl From<NodeLimits> for v1::Limits {
    fn from(limits: NodeLimits) -> Self {
        Self {
            memory_bytes: limits.memory_bytes,
            network_bytes_per_second: limits.network.0,
            bus_bytes_per_second: limits.bus.map(|bus| bus.0),
        }
    }
}

impl From<Bank> for v1::Bank {
    fn from(bank: Bank) -> Self {
        Self {
            group: bank.group,
            devices: bank.devices,
            bytes_per_second: bank.speed.rate,
            latency_seconds: bank.speed.latency,
            flush_seconds: bank.flush.as_secs_f64(),
            buffer_bytes: bank.buffer_bytes,
            is_replicated: bank.layout == CacheLayout::Replicated,
        }
    }
}

impl v1::Bank {
    /// Converts to the model's bank; `None` if it has no devices, or an impossible speed or flush
    /// time.
    pub fn into_model(self) -> Option<Bank> {
        let Self {
            group,
            devices,
            buffer_bytes,
            ..
        } = self;
        let speed = DeviceSpeed {
            rate: self.bytes_per_second,
            latency: self.latency_seconds,
        };
        let layout = if self.is_replicated {
            CacheLayout::Replicated
        } else {
            CacheLayout::Striped
        };
        let flush = Duration::try_from_secs_f64(self.flush_seconds).ok()?;
        (devices > 0 && speed.rate > 0.0 && speed.latency >= 0.0).then_some(Bank {
            group,
            devices,
            speed,
            flush,
            buffer_bytes,
            layout,
        })
    }
}

impl v1::Disk {
    /// The disk's measured profile; `None` if the disk has never been opened, or the profile is
    /// invalid.
    pub fn read_profile(&self) -> Option<Profile> {
        serde_json::from_str::<Profile>(&self.profile)
            .ok()?
            .checked()
            .ok()
    }
}

impl v1::DiskState {
    /// The state's name, as `stagger status` shows it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Opening => "opening",
            Self::Failed => "failed",
            Self::Missing => "missing",
            Self::Foreign => "foreign",
            Self::Offline => "offline",
            Self::Unspecified => "unknown",
        }
    }
}

impl v1::StreamKind {
    /// The kind's name, as listings show it.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Camera => "camera",
            Self::Feed => "feed",
            Self::Clip => "clip",
            Self::Unspecified => "unknown",
        }
    }
}

impl v1::StreamStatus {
    /// Whether the stream is being recorded, or is a camera that should be.
    pub fn is_live(&self) -> bool {
        self.kind() == v1::StreamKind::Camera
            || ["recording", "connecting", "offline"].contains(&&*self.state)
    }
}

impl v1::Lease {
    /// The part of the report that changes all the time, for the lease of `grant`.
    pub fn progress(&self, grant: u64) -> v1::renew_request::Progress {
        v1::renew_request::Progress {
            grant,
            durable_until: self.durable_until,
            mean_bytes_per_second: self.mean_bytes_per_second,
            peak_bytes_per_second: self.peak_bytes_per_second,
            viewed: self.viewed,
        }
    }

    /// Whether the two reports differ in nothing but their progress.
    pub fn is_same_but_for_progress(&self, other: &Self) -> bool {
        let with_same_progress = Self {
            durable_until: self.durable_until,
            mean_bytes_per_second: self.mean_bytes_per_second,
            peak_bytes_per_second: self.peak_bytes_per_second,
            viewed: self.viewed,
            ..other.clone()
        };
        *self == with_same_progress
    }
}
