//! A playback's reservation: made at its start, given up while it is paused, and made again.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use stagger_blocks::{Lease, LeaseState, PlanSegment, StoredTake, StreamIndex};
use stagger_proto::v1;
use stagger_rpc::{ask, lock};
use tokio::sync::watch;

use super::read_plan;
use crate::{Client, Error, Span};

/// Shared by a playback and the task behind it.
#[derive(Clone, Debug)]
pub struct Reservation {
    client: Client,
    /// What its tickets cover.
    range: Span,
    /// In blocks a second. `None` is best effort.
    speed: Option<f64>,
    wait: bool,
    /// Set for a fast scan: the seconds of footage that go by in a second.
    pub scan_speed: f64,
    lease: Arc<Mutex<Option<Lease>>>,
}

/// What to book.
#[derive(Clone, Debug)]
pub struct ReserveRequest<'a> {
    pub index: &'a StreamIndex,
    pub segments: &'a VecDeque<PlanSegment>,
    /// The stream is growing, and is to be followed.
    pub follows: bool,
    /// For a playback that is running: how far it is into its route, and how much further it has
    /// already been read.
    pub running: Option<(f64, f64)>,
    pub replaces: Bytes,
}

#[derive(Debug)]
pub struct Granted {
    pub lease_state: watch::Receiver<LeaseState>,
    /// When in the route to book further, if it goes on beyond what is booked.
    pub extend_at: Option<f64>,
}

impl Reservation {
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

    pub fn ticket(&self) -> Bytes {
        lock(&self.lease)
            .as_ref()
            .map(|lease| lease.watch().borrow().ticket.clone())
            .unwrap_or_default()
    }

    pub async fn reserve(
        &self,
        ReserveRequest {
            index,
            segments,
            follows,
            running,
            replaces,
        }: ReserveRequest<'_>,
    ) -> Result<Granted, Error> {
        let (now, earliest) = running.unwrap_or((0.0, f64::MIN));
        let (visits, has_more) = match self.speed {
            Some(_) => read_plan::visits(index, segments, now, earliest).await,
            None => Default::default(),
        };
        let booked = visits
            .last()
            .map_or(0.0, |last| f64::from(last.due_millis) / 1e3);
        let beyond = segments
            .iter()
            .rfind(|segment| segment.timetable.first <= now + booked + 1.0)
            .filter(|_| has_more);
        let beyond = beyond.map(|segment| &segment.stored).or(index
            .valid_takes()
            .next_back()
            .filter(|_| follows || has_more));
        let data = |stored: &StoredTake| stored.take.layout.redundancy().data();
        let request = v1::StartPlaybackRequest {
            stream: index.stream.id,
            from: self.range.from.0,
            to: self.range.to.0,
            speed: self.speed.unwrap_or(0.0),
            visits,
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
        let grant = ask!(
            self.client.cluster.scheduler().waiting(request.wait),
            start_playback,
            request
        )
        .await?;
        let lease = self.client.leases.create(
            grant,
            v1::Lease {
                scan_speed: self.scan_speed,
                ..Default::default()
            },
        )?;
        let lease_state = lease.watch();
        *lock(&self.lease) = Some(lease);
        // Near a recorder the footage is in memory, and there is nothing to book.
        let extend_at = beyond.filter(|_| booked > 60.0).map(|_| now + booked / 2.0);
        Ok(Granted {
            lease_state,
            extend_at,
        })
    }

    /// Tells the audit log, through the lease, that a viewer has been sent this `index`.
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

    /// Returns once the reservation is free for others.
    pub async fn release(&self) {
        let released = lock(&self.lease).take().map(|lease| lease.release(true));
        if let Some(released) = released {
            drop(released.await);
        }
    }
}
