//! Why a stream is not admitted.

use std::time::Duration;

use crate::{BytesPerSecond, DiskId, NodeId};

/// What is short, how much of it was asked for, and how much is free.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Refusal {
    /// A disk lacks time. The figures are fractions of its time in the busiest cycle ahead.
    DiskTime { disk: DiskId, asked: f64, free: f64 },
    /// A disk has enough free time in all, but not in the rounds that the stream needs. The figures
    /// are fractions of its time.
    Rounds { disk: DiskId, asked: f64, free: f64 },
    /// A disk lacks time for more start-up reads in the coming second.
    Starts {
        disk: DiskId,
        asked: Duration,
        free: Duration,
    },
    /// A node lacks memory. The figures are in bytes.
    Memory { node: NodeId, asked: u64, free: u64 },
    /// A node lacks network bandwidth.
    Network {
        node: NodeId,
        asked: BytesPerSecond,
        free: BytesPerSecond,
    },
    /// A node lacks bandwidth between its memory and its devices.
    Bus {
        node: NodeId,
        asked: BytesPerSecond,
        free: BytesPerSecond,
    },
    /// A bank lacks time. The figures are fractions of its devices' time.
    BankTime { node: NodeId, asked: f64, free: f64 },
    /// A bank lacks buffer space. The figures are in bytes.
    BankSpace { node: NodeId, asked: u64, free: u64 },
}

impl Refusal {
    /// A short message that names the resource that is lacking.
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
