//! A playback's reservation of disk time: made at its start, given up while it is paused, and made
//! again.
//!
//! A playback and the task behind it share one. It holds the lease, which ends when it is released
//! or the last clone is dropped. A request that is refused leaves the current lease in place.

use std::sync::{Arc, Mutex};

use bytes::Bytes;
use stagger_blocks::{Lease, LeaseState, StoredTake, StreamIndex};
use stagger_proto::v1;
use stagger_rpc::{call, lock};
use tokio::sync::watch;

use super::read_plan;
use super::read_plan::ReadPlan;
use crate::{Client, Error, Span};

/// The terms on which a playback asks to be admitted, and its lease once it is. Clones share the
/// lease.
#[derive(Clone, Debug)]
pub struct Reservation {
    client: Client,
    /// The footage that the playback's tickets cover.
    range: Span,
    /// The rate in blocks a second, or `None` for best effort.
    speed: Option<f64>,
    /// Whether to queue for admission rather than be refused.
    wait: bool,
    /// For a fast scan, the seconds of footage that go by in a second. Otherwise 0.
    pub scan_speed: f64,
    /// `None` before admission, and while the playback is paused.
    lease: Arc<Mutex<Option<Lease>>>,
}

/// The reads for which to reserve disk time.
#[derive(Clone, Debug)]
pub struct ReserveRequest<'a> {
    pub index: &'a StreamIndex,
    pub segments: &'a ReadPlan,
    /// Whether the stream is growing, and is to be followed past the end of `segments`.
    pub follows: bool,
    /// Set for a playback that is already reading.
    pub running: Option<Running>,
    /// The ticket whose reservation this one takes over, or empty.
    pub replaces: Bytes,
}

/// How far a running playback has got, in seconds.
#[derive(Clone, Copy, Debug)]
pub struct Running {
    /// The time since the start of the plan.
    pub elapsed: f64,
    /// How far beyond `elapsed` the plan has already been read.
    pub read_ahead: f64,
}

/// What admission has granted.
#[derive(Debug)]
pub struct Granted {
    pub lease_state: watch::Receiver<LeaseState>,
    /// When to reserve further, in seconds from the start of the plan, if the plan goes on beyond
    /// what is reserved.
    pub extend_at: Option<f64>,
}

impl Reservation {
    /// Creates a reservation that holds nothing yet.
    pub fn new(client: Client, range: Span, speed: Option<f64>, wait: bool) -> Self {
        Self {
            client,
            range,
            speed,
            wait,
            scan_speed: 0.0,
            lease: Arc::default(),
        }
    }

    /// The current ticket, or empty if nothing is reserved.
    pub fn ticket(&self) -> Bytes {
        lock(&self.lease)
            .as_ref()
            .map(|lease| lease.watch().borrow().ticket.clone())
            .unwrap_or_default()
    }

    /// Asks the scheduler to admit the reads of `request`, and holds the lease in place of any
    /// earlier one.
    pub async fn reserve(&self, request: ReserveRequest<'_>) -> Result<Granted, Error> {
        let ReserveRequest {
            index,
            segments,
            follows,
            running,
            replaces,
        } = request;
        let now = running.map_or(0.0, |running| running.elapsed);
        let earliest = running.map_or(f64::MIN, |running| running.read_ahead);
        let (reads, has_more) = match self.speed {
            Some(_) => read_plan::planned_reads(index, segments, now, earliest).await,
            None => (Vec::new(), false),
        };
        let reserved_seconds = reads
            .last()
            .map_or(0.0, |last| f64::from(last.due_millis) / 1e3);
        // Past the listed reads, the scheduler reserves an even share of one take's ring: the take
        // where the list ends, or else the newest.
        let cut_off = segments
            .iter()
            .rfind(|segment| segment.timetable.first <= now + reserved_seconds + 1.0)
            .filter(|_| has_more);
        let newest = index
            .valid_takes()
            .next_back()
            .filter(|_| follows || has_more);
        let beyond = cut_off.map(|segment| &segment.stored).or(newest);
        let data = |stored: &StoredTake| stored.take.layout.redundancy().data();
        let request = v1::StartPlaybackRequest {
            stream: index.stream.id,
            from: self.range.from.0,
            to: self.range.to.0,
            speed: self.speed.unwrap_or(0.0),
            visits: reads,
            data: segments
                .iter()
                .map(|segment| &segment.stored)
                .chain(beyond)
                .map(data)
                .max()
                .unwrap_or(1),
            beyond: beyond.map(|stored| (&stored.take.layout).into()),
            replaces,
            wait: self.wait && running.is_none(),
            purpose: self.client.purpose.into(),
        };
        let grant = call!(
            self.client.cluster.scheduler().waiting(request.wait),
            start_playback,
            request
        )
        .await?;
        let report = v1::Lease {
            scan_speed: self.scan_speed,
            ..Default::default()
        };
        let lease = self.client.leases.create(grant, report)?;
        let lease_state = lease.watch();
        *lock(&self.lease) = Some(lease);
        // A playback that is close behind a recorder lists few reads, and has nothing to extend.
        let extend_at =
            (beyond.is_some() && reserved_seconds > 60.0).then_some(now + reserved_seconds / 2.0);
        Ok(Granted {
            lease_state,
            extend_at,
        })
    }

    /// Tells the audit log, through the lease, that a viewer has been sent the footage of `span`.
    pub fn note_sent(&self, span: Span) {
        let is_viewing = match self.client.purpose {
            v1::Purpose::Unspecified => self.speed.is_some(),
            purpose => purpose == v1::Purpose::Viewing,
        };
        let Some(lease) = &*lock(&self.lease) else {
            return;
        };
        if is_viewing {
            lease.report(|report| {
                let period = v1::Period {
                    from: span.from.0,
                    to: span.to.0,
                };
                let viewed = report.viewed.get_or_insert(period);
                viewed.from = viewed.from.min(period.from);
                viewed.to = viewed.to.max(period.to);
            });
        }
    }

    /// Ends the lease, and returns once its disk time is free for others.
    pub async fn release(&self) {
        let released = lock(&self.lease).take().map(|lease| lease.release(true));
        if let Some(released) = released {
            let _ = released.await;
        }
    }
}
