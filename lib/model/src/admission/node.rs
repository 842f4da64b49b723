//! What a node's disks share: memory, network, bus and banks.

use super::refusal::Refusal;
use crate::bank::{Bank, NodeUsage};
use crate::{BytesPerSecond, NodeId};

/// The resources that a node has for streams.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct NodeLimits {
    pub memory_bytes: u64,
    /// Network bandwidth in each direction.
    pub network: BytesPerSecond,
    /// Bandwidth between memory and all the node's disks and banks together, if it is limited.
    pub bus: Option<BytesPerSecond>,
}

/// A node's usage, divided by bank. The entry without a bank has what goes through none.
#[derive(Clone, Debug, Default)]
pub struct NodeLoad(Vec<(Option<Bank>, NodeUsage)>);

impl FromIterator<(Option<Bank>, NodeUsage)> for NodeLoad {
    fn from_iter<I: IntoIterator<Item = (Option<Bank>, NodeUsage)>>(disks: I) -> Self {
        let group = |bank: Option<Bank>| bank.map(|bank| bank.group);
        let mut loads = Vec::<(Option<Bank>, NodeUsage)>::new();
        for (bank, usage) in disks {
            let (through, bypassing) = usage.split_at_bank();
            for (bank, usage) in [(bank, through), (None, bypassing)] {
                match loads
                    .iter_mut()
                    .find(|(other, _)| group(*other) == group(bank))
                {
                    Some((_, sum)) => *sum = *sum + usage,
                    None => loads.push((bank, usage)),
                }
            }
        }
        Self(loads)
    }
}

impl NodeLoad {
    fn sum(&self, of: impl Fn(Option<Bank>, NodeUsage) -> u64) -> u64 {
        self.0
            .iter()
            .map(|&(bank, usage)| of(bank, usage))
            .fold(0, u64::saturating_add)
    }

    /// Bytes of memory that the node's streams need.
    pub fn memory_bytes(&self) -> u64 {
        self.sum(|bank, usage| {
            if bank.is_some() {
                Bank::memory(usage)
            } else {
                usage.memory_bytes
            }
        })
    }

    /// The incoming and the outgoing rate, in bytes a second.
    fn directions(&self) -> [u64; 2] {
        [
            self.sum(|_, usage| usage.incoming.0),
            self.sum(|_, usage| usage.outgoing.0),
        ]
    }

    /// The network traffic in the busier direction.
    pub fn network(&self) -> BytesPerSecond {
        BytesPerSecond(self.directions().into_iter().fold(0, Ord::max))
    }

    /// The traffic on the node's bus. Buffered data crosses it three times: on to the bank, off it,
    /// and to or from the disk.
    pub fn bus(&self) -> BytesPerSecond {
        BytesPerSecond(self.sum(|bank, usage| {
            match bank {
                Some(_) => usage
                    .buffered()
                    .0
                    .saturating_mul(3)
                    .saturating_add(usage.cached.0),
                None => usage
                    .incoming
                    .0
                    .saturating_mul(2)
                    .saturating_add(usage.outgoing.0),
            }
        }))
    }

    /// The reserved fractions of bank `group`, as `(time, buffer space)`.
    pub fn of_bank(&self, group: u32) -> (f64, f64) {
        self.bank(group).map_or((0.0, 0.0), |(bank, usage)| {
            (
                bank.time(usage),
                Bank::space(usage) as f64 / bank.buffer_bytes.max(1) as f64,
            )
        })
    }

    fn banks(&self) -> impl Iterator<Item = (Bank, NodeUsage)> {
        self.0
            .iter()
            .filter_map(|&(bank, usage)| Some((bank?, usage)))
    }

    fn bank(&self, group: u32) -> Option<(Bank, NodeUsage)> {
        self.banks().find(|(bank, _)| bank.group == group)
    }

    /// Whether [`Self::check`] would pass if nothing went through a bank.
    pub fn fits_without_banks(&self, before: &Self, node: NodeId, limits: NodeLimits) -> bool {
        let bare = |loads: &Self| Self::from_iter(loads.0.iter().map(|&(_, usage)| (None, usage)));
        bare(self).check(&bare(before), node, limits).is_ok()
    }

    /// Refuses if any resource is over its limit and has grown since `before`.
    pub fn check(&self, before: &Self, node: NodeId, limits: NodeLimits) -> Result<(), Refusal> {
        let short = |limit: u64, before: u64, now: u64| {
            (now > limit && now > before).then(|| (now - before, limit.saturating_sub(before)))
        };
        if let Some((asked, free)) = short(
            limits.memory_bytes,
            before.memory_bytes(),
            self.memory_bytes(),
        ) {
            return Err(Refusal::Memory { node, asked, free });
        }
        let mut directions = before.directions().into_iter().zip(self.directions());
        if let Some((asked, free)) =
            directions.find_map(|(before, now)| short(limits.network.0, before, now))
        {
            return Err(Refusal::Network {
                node,
                asked: BytesPerSecond(asked),
                free: BytesPerSecond(free),
            });
        }
        if let Some((asked, free)) = limits
            .bus
            .and_then(|bus| short(bus.0, before.bus().0, self.bus().0))
        {
            return Err(Refusal::Bus {
                node,
                asked: BytesPerSecond(asked),
                free: BytesPerSecond(free),
            });
        }
        for (bank, usage) in self.banks() {
            let earlier = before
                .bank(bank.group)
                .map(|(_, usage)| usage)
                .unwrap_or_default();
            if let Some((asked, free)) =
                short(bank.buffer_bytes, Bank::space(earlier), Bank::space(usage))
            {
                return Err(Refusal::BankSpace { node, asked, free });
            }
            let then = bank.time(earlier);
            let now = bank.time(usage);
            if now > 1.0 && usage != earlier {
                return Err(Refusal::BankTime {
                    node,
                    asked: (now - then).max(0.0),
                    free: (1.0 - then).max(0.0),
                });
            }
        }
        Ok(())
    }
}
