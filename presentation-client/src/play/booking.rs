//! A playback's reservation: made at its start, given up while it is paused, and made again.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};

use bytes::Bytes;
use stagger_blocks::{Footage, Held, Lease, Leg, StoredTake};
use stagger_proto::v1;
use stagger_rpc::{ask, lock};
use tokio::sync::watch;

use super::route;
use crate::{Client, Error, Span};

/// Shared by a playback and the task behind it.
#[derive(Clone, Debug)]
pub struct Booking {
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
pub struct Request<'a> {
    pub footage: &'a Footage,
    pub legs: &'a VecDeque<Leg>,
    /// The stream is growing, and is to be followed.
    pub follows: bool,
    /// For a playback that is running: how far it is into its route, and how much further it has
    /// already been read.
    pub running: Option<(f64, f64)>,
    pub replaces: Bytes,
}

#[derive(Debug)]
pub struct Booked {
    pub held: watch::Receiver<Held>,
    /// When in the route to book further, if it goes on beyond what is booked.
    pub extend_at: Option<f64>,
}

impl Booking {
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

    pub async fn book(
        &self,
        Request {
            footage,
            legs,
            follows,
            running,
            replaces,
        }: Request<'_>,
    ) -> Result<Booked, Error> {
        let (now, earliest) = running.unwrap_or((0.0, f64::MIN));
        let (visits, has_more) = match self.speed {
            Some(_) => route::visits(footage, legs, now, earliest).await,
            None => Default::default(),
        };
        let booked = visits
            .last()
            .map_or(0.0, |last| f64::from(last.due_millis) / 1e3);
        let beyond = legs
            .iter()
            .rfind(|leg| leg.timetable.first <= now + booked + 1.0)
            .filter(|_| has_more);
        let beyond = beyond.map(|leg| &leg.stored).or(footage
            .valid_takes()
            .next_back()
            .filter(|_| follows || has_more));
        let data = |stored: &StoredTake| stored.take.layout.redundancy().data();
        let request = v1::StartPlaybackRequest {
            stream: footage.stream.id,
            from: self.range.from.0,
            to: self.range.to.0,
            speed: self.speed.unwrap_or(0.0),
            visits,
            data: legs
                .iter()
                .map(|leg| &leg.stored)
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
        let held = lease.watch();
        *lock(&self.lease) = Some(lease);
        // Near a recorder the footage is in memory, and there is nothing to book.
        let extend_at = beyond.filter(|_| booked > 60.0).map(|_| now + booked / 2.0);
        Ok(Booked { held, extend_at })
    }

    /// Tells the audit log, through the lease, that a viewer has been sent this `footage`.
    pub fn note_sent(&self, footage: Span) {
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
                    from: footage.from.0,
                    to: footage.to.0,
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
