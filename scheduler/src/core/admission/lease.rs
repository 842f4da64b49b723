//! A lease: what the scheduler knows of one running recording or playback.

use std::time::Duration;

use stagger_model::admission::{Demand, Playback, Rates, Recording};
use stagger_model::{MonoTime, WallTime};
use stagger_proto::ticket::{Access, TicketClaims};

use crate::records::audit::Period;

/// A recorder that has been silent for longer may have begun a take that it could not register.
const MAX_SILENCE: Duration = Duration::from_secs(2);

/// The part of a client's report that changes all the time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// End time of a recording's durable footage; `None` until the first block is durable.
    pub durable_until: Option<WallTime>,
    /// A recording's measured rates; `None` until the client has measured them.
    pub rates: Option<Rates>,
    /// The footage that a viewer has been sent.
    pub viewed: Option<Period>,
}

/// How a client says that it is using a grant.
#[derive(Clone, Debug, Default)]
pub struct LeaseReport {
    pub progress: Progress,
    /// The recorder's session, within which another recorder may take over.
    pub session: u64,
    /// The URL of the gateway that is recording; empty if the recorder is no gateway.
    pub live_url: String,
    /// Why no frames are coming; empty if they are.
    pub source_problem: String,
    /// Why blocks have fewer copies than they should; empty if they have all.
    pub disk_problem: String,
    /// The seconds of footage that go by in a second of fast scan; 0 in normal play.
    pub scan_speed: f64,
    /// The age of a live recording's oldest footage that is not yet durable, if it is behind.
    pub lag_seconds: u64,
    /// Whether the recorder is writing a take that it has not yet registered.
    pub has_unlisted_take: bool,
}

/// A running recording or playback.
#[derive(Debug)]
pub struct Lease {
    pub claims: TicketClaims,
    /// The client's latest report.
    pub report: LeaseReport,
    /// Whether the ticket that the client last showed has exactly these claims.
    pub is_up_to_date: bool,
    /// The membership's topology when the layout was last reviewed.
    pub topology: u64,
    /// When the lease was last renewed; `None` while its grant waits to be committed.
    pub renewed: Option<MonoTime>,
    /// The rates that the ledger has reserved for a recording.
    pub(super) reserved_rates: Rates,
}

impl Lease {
    pub fn new(
        claims: TicketClaims,
        report: LeaseReport,
        topology: u64,
        renewed: Option<MonoTime>,
    ) -> Self {
        Self {
            reserved_rates: Rates::of(claims.rate, report.progress.rates),
            claims,
            report,
            is_up_to_date: false,
            topology,
            renewed,
        }
    }

    /// Whether the recorder has a take to register, or has been silent long enough to have begun
    /// one.
    pub fn may_have_unlisted_take(&self, now: MonoTime) -> bool {
        self.report.has_unlisted_take || self.renewed.is_some_and(|at| at + MAX_SILENCE < now)
    }

    /// What the ledger has reserved for the lease, as far as its ticket tells.
    pub(super) fn reserved_demand(&self) -> Option<Demand> {
        demand(&self.claims, Some(self.reserved_rates))
    }
}

/// The demand that follows from a ticket alone, which assumes that a viewer may be anywhere on its
/// disks. Returns `None` for access that reserves nothing.
pub fn demand(claims: &TicketClaims, measured: Option<Rates>) -> Option<Demand> {
    let layout = claims.layout.clone()?;
    match claims.access {
        Access::Record => Some(Demand::Recording(Recording {
            layout,
            slot: claims.slot,
            rates: Rates::of(claims.rate, measured),
        })),
        Access::Play => {
            let open_ended =
                Playback::open_ended(Some(layout), claims.rate.times(1.0 / claims.speed));
            Some(Demand::Playback(Playback {
                speed: claims.speed,
                depth: claims.depth,
                width: claims.width.max(1),
                ..open_ended
            }))
        }
        _ => None,
    }
}
