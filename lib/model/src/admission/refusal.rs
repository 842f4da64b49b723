//! Why a stream is not admitted.

use std::time::Duration;

use crate::{BytesPerSecond, DiskId, NodeId};

/// What is short, how much of it was asked for, and how much is free.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    /// As parts of the disk's time, in the busiest cycle ahead.
    DiskTime {
        disk: DiskId,
        asked: f64,
        free: f64,
    },
    /// The same, when what is free is in other rounds than those that the stream needs.
    Rounds {
        disk: DiskId,
        asked: f64,
        free: f64,
    },
    /// The time for viewers that are starting, in the coming second.
    Starts {
        disk: DiskId,
        asked: Duration,
        free: Duration,
    },
    Memory {
        node: NodeId,
        asked: u64,
        free: u64,
    },
    Network {
        node: NodeId,
        asked: BytesPerSecond,
        free: BytesPerSecond,
    },
    Bus {
        node: NodeId,
        asked: BytesPerSecond,
        free: BytesPerSecond,
    },
    /// As parts of the time of its devices.
    BankTime {
        node: NodeId,
        asked: f64,
        free: f64,
    },
    BankSpace {
        node: NodeId,
        asked: u64,
        free: u64,
    },
}

impl Refusal {
    pub fn cause(&self) -> &'static str {
        match self {
            Self::DiskTime { .. } => "not enough disk time",
            Self::Rounds { .. } => "not enough disk time in the rounds that it needs",
            Self::Starts { .. } => "not enough disk time for so many starts at once",
            Self::Memory { .. } => "not enough memory",
            Self::Network { .. } => "not enough network bandwidth",
            Self::Bus { .. } => "not enough bus bandwidth",
            Self::BankTime { .. } => "not enough bank time",
            Self::BankSpace { .. } => "not enough bank space",
        }
    }
}
