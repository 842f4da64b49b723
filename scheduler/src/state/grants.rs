//! Admission and placement: grants, and the leases that keep their reservations.
//!
//! Leases are only in memory. A ticket states its own reservation, so a scheduler that has just
//! started learns what is running from the tickets that clients renew.

use std::time::Duration;

use stagger_model::admission::{DISK_RATE, Demand};
use stagger_model::placement::{self, Candidate};
use stagger_model::units::show_size;
use stagger_model::{BytesPerSecond, DiskId, GrantId, Layout, Redundancy, StreamId, WallTime};
use stagger_proto::ticket::Terms;
use stagger_proto::v1::renew_reply::change::Change;
use stagger_proto::v1::start_recording_request::Stream as Named;
use stagger_proto::v1::{self, Access};
use stagger_proto::{invalid, now, random_id};
use tokio::time::Instant;
use tonic::Status;

use super::{Settings, State};
use crate::catalog::records::{Source, Stream};

const LEASE: Duration = Duration::from_secs(8);
/// A ticket is replaced when half of this is left.
const TICKET_LIFE: Duration = Duration::from_secs(24 * 3600);

#[derive(Debug)]
pub struct Lease {
    pub terms: Terms,
    /// What its holder said last.
    pub report: v1::Lease,
    renewed: Instant,
    /// Of the disks when its layout was last reviewed.
    topology: u64,
}

/// A new grant, with no reservation and no limit on its range.
pub fn terms(stream: StreamId, access: Access) -> Terms {
    Terms {
        grant: GrantId(random_id()),
        stream,
        access,
        from: WallTime::MIN,
        to: WallTime::MAX,
        rate: BytesPerSecond(0),
        layout: None,
        slot: 0,
        expires: now() + TICKET_LIFE,
    }
}

fn demand(terms: &Terms) -> Demand {
    match (&terms.layout, terms.access) {
        (Some(layout), Access::Record) => Demand::recording(layout, terms.rate),
        (Some(layout), Access::Play) => Demand::playback(layout, terms.rate),
        _ => Demand::default(),
    }
}

impl State {
    /// The lease of the stream's recorder, if that is running.
    pub(super) fn recording(&self, stream: &Stream) -> Option<&Lease> {
        self.leases.get(&stream.recorder?)
    }

    pub(super) fn check_unclaimed(
        &self,
        stream: &Stream,
        session: Option<u64>,
    ) -> Result<(), Status> {
        match self.recording(stream).is_some_and(|lease| Some(lease.report.session) != session) {
            true => Err(Status::already_exists(format!(
                "\"{}\" is being recorded by another source; stop that one, or choose another name",
                stream.name
            ))),
            false => Ok(()),
        }
    }

    pub async fn start_recording(
        &mut self,
        request: v1::StartRecordingRequest,
    ) -> Result<v1::Grant, Status> {
        let settings = Settings::try_from(request.settings)?;
        let (stream, access) = match request.stream.ok_or_else(|| invalid("name the stream"))? {
            Named::Camera(id) => match self.stream_by_id(StreamId(id))? {
                stream @ Stream { source: Source::Camera { .. }, .. } => {
                    (stream.clone(), Access::Record)
                }
                _ => return Err(Status::not_found("the camera has been removed")),
            },
            Named::Feed(name) => {
                let stream = self.feed(&name.parse().map_err(invalid)?, settings)?;
                self.check_unclaimed(&stream, Some(request.session))?;
                (stream, Access::Record)
            }
            Named::Clip(name) => {
                let name = name.parse().map_err(invalid)?;
                if self.names.contains_key(&name) {
                    return Err(Status::already_exists(format!(
                        "\"{name}\" is already a stream; choose another name, or `stagger rm` it"
                    )));
                }
                let source = Source::Clip { complete: false };
                let mut stream = Stream { source, ..self.feed(&name, settings)? };
                // A clip is written once, so it keeps what it gets now.
                stream.redundancy = Some(self.place(&stream, 0)?.redundancy());
                self.check_fits(&stream, request.expected_bytes)?;
                (stream, Access::Import)
            }
        };
        let (id, is_camera) = (stream.id, matches!(stream.source, Source::Camera { .. }));
        self.refusals.remove(&id);
        let terms = self.grant_recording(stream, access).await.inspect_err(|refusal| {
            self.refusals.extend(is_camera.then(|| (id, refusal.message().to_owned())));
        })?;
        if let Some(lease) = self.leases.get_mut(&terms.grant) {
            (lease.report.session, lease.report.live_url) = (request.session, request.live_url);
        }
        Ok(self.grant(&terms))
    }

    /// Admits a recorder for `stream` in place of any other, and saves the stream.
    pub(super) async fn grant_recording(
        &mut self,
        mut stream: Stream,
        access: Access,
    ) -> Result<Terms, Status> {
        let start = if access == Access::Import { random_id() as u32 } else { 0 };
        let layout = self.place(&stream, start)?;
        let others = self.leases.values().map(|lease| &lease.terms);
        let others =
            others.filter(|terms| terms.access == Access::Record && terms.stream != stream.id);
        let slot = placement::quietest_slot(&layout, others.map(|terms| terms.slot));
        let terms =
            Terms { rate: stream.rate, layout: Some(layout), slot, ..terms(stream.id, access) };
        self.admit(&terms, stream.recorder)?;
        let durable_until = self.recording(&stream).and_then(|lease| lease.report.durable_until);
        stream.durable_until = durable_until.map(WallTime).or(stream.durable_until);
        stream.recorder = Some(terms.grant);
        self.save(stream).await?;
        self.hold(terms.clone());
        Ok(terms)
    }

    /// New terms for the running recorder of a stream whose settings are to change.
    pub(super) fn readmit(&self, stream: &Stream) -> Result<Option<Terms>, Status> {
        let Some(lease) = self.recording(stream) else { return Ok(None) };
        let terms = Terms {
            rate: stream.rate,
            layout: Some(self.place(stream, 0)?),
            ..lease.terms.clone()
        };
        self.admit(&terms, stream.recorder).map(|()| Some(terms))
    }

    pub async fn start_playback(
        &mut self,
        request: v1::StartPlaybackRequest,
    ) -> Result<v1::Grant, Status> {
        if !(0.0..=1024.0).contains(&request.speed) {
            return Err(invalid("the speed must be from 0 to 1024"));
        }
        let stream = self.stream_by_id(StreamId(request.stream))?;
        let access = if request.speed == 0.0 { Access::Export } else { Access::Play };
        let (from, to) = (WallTime(request.from), WallTime(request.to));
        let mut terms = Terms { from, to, ..terms(stream.id, access) };
        if access == Access::Play {
            let takes = self.takes(stream).await?;
            let first = takes.iter().rfind(|take| take.start <= from).or(takes.first());
            terms.layout = first.map(|take| take.layout.clone());
            terms.rate = stream.rate.times(request.speed);
            self.admit(&terms, None)?;
            self.hold(terms.clone());
        }
        Ok(self.grant(&terms))
    }

    fn place(&self, stream: &Stream, start: u32) -> Result<Layout, Status> {
        let candidate = |&disk: &DiskId| Candidate {
            disk,
            domain: self.domain_of(disk).unwrap_or_default(),
            load: self.ledger.reserved(disk).0 as f64 / DISK_RATE.0 as f64,
        };
        let candidates: Vec<_> = self.in_service.keys().map(candidate).collect();
        placement::place(&candidates, stream.redundancy.unwrap_or(Redundancy::MIRROR), start)
            .ok_or_else(|| Status::unavailable("no disk is in service; `stagger status` says why"))
    }

    fn admit(&self, terms: &Terms, replacing: Option<GrantId>) -> Result<(), Status> {
        self.ledger.check(&demand(terms), replacing).map_err(|refusal| {
            let path = self.disks.get(&refusal.disk).map_or("", |disk| &disk.path);
            Status::resource_exhausted(format!(
                "not enough disk bandwidth: a stream of {} needs {} of disk {path}, which has {} \
                 free; lower the rate, stop another stream, or add a disk",
                terms.rate, refusal.asked, refusal.free
            ))
        })
    }

    /// A clip that overfills a disk would push out its own beginning, after everything else.
    fn check_fits(&self, stream: &Stream, bytes: u64) -> Result<(), Status> {
        let layout = self.place(stream, 0)?;
        let disks = self.nodes.values().flat_map(|member| &member.disks);
        let in_ring = disks.filter(|disk| layout.ring().contains(&DiskId(disk.id)));
        let smallest = in_ring.map(|disk| disk.capacity_bytes).min().unwrap_or(0);
        // The journal, open extents and the free reserve take the rest.
        let room =
            smallest / 10 * 8 * layout.ring().len() as u64 / layout.redundancy().width() as u64;
        if bytes > room {
            return Err(Status::resource_exhausted(format!(
                "not enough disk space: the file is {}, and the disks hold at most {} with \
                 redundancy {}; add a disk, or import a shorter file",
                show_size(bytes),
                show_size(room),
                layout.redundancy()
            )));
        }
        Ok(())
    }

    fn grant(&self, terms: &Terms) -> v1::Grant {
        let ring = terms.layout.iter().flat_map(|layout| layout.ring().iter().copied());
        let name = self.streams.get(&terms.stream).map(|stream| stream.name.to_string());
        let ticket = self.signer.sign(terms);
        v1::Grant { ticket, disks: self.addresses(ring), stream_name: name.unwrap_or_default() }
    }

    /// Reserves what `terms` need, in place of what their grant had.
    pub(super) fn hold(&mut self, terms: Terms) {
        self.ledger.reserve(terms.grant, demand(&terms));
        let report = self.leases.remove(&terms.grant).map(|lease| lease.report).unwrap_or_default();
        let lease = Lease { terms, report, renewed: Instant::now(), topology: self.topology };
        self.leases.insert(lease.terms.grant, lease);
    }

    pub(super) fn end_lease(&mut self, grant: GrantId) {
        self.leases.remove(&grant);
        self.ledger.release(grant);
    }

    pub(super) fn expire_leases(&mut self) {
        for (grant, _) in self.leases.extract_if(|_, lease| lease.renewed.elapsed() > LEASE) {
            self.ledger.release(grant);
        }
    }

    /// Extends a lease, and says what its holder must do differently, if anything.
    pub fn renew(&mut self, report: v1::Lease) -> Result<Option<v1::renew_reply::Change>, Status> {
        let held = Terms::read(&report.ticket)?;
        let change = |change| {
            Ok(Some(v1::renew_reply::Change { grant: held.grant.0, change: Some(change) }))
        };
        let known = self.leases.get(&held.grant);
        if known.is_none_or(|lease| lease.report.ticket != report.ticket)
            && let Err(forged) = Terms::verify(&report.ticket, &self.trust.public_key)
        {
            return change(Change::Revoked(forged.message().into()));
        }
        let stream = match self.stream_by_id(held.stream) {
            Ok(stream) if !held.writes() || stream.recorder == Some(held.grant) => stream,
            Ok(_) => {
                return change(Change::Revoked(
                    "another recorder has taken the stream over".into(),
                ));
            }
            Err(gone) => return change(Change::Revoked(gone.message().into())),
        };

        let (mut terms, mut reviewed) =
            known.map_or((held.clone(), 0), |l| (l.terms.clone(), l.topology));
        let moved = reviewed != self.topology && self.knows_disks();
        if moved {
            reviewed = self.topology;
            if let Some(layout) = self.better_layout(stream, &terms) {
                terms.layout = Some(layout);
            }
        }
        if terms.expires < now() + TICKET_LIFE / 2 {
            terms.expires = now() + TICKET_LIFE;
        }
        let replaced = (moved || terms != held).then(|| self.grant(&terms));
        self.hold(terms);
        if let Some(lease) = self.leases.get_mut(&held.grant) {
            (lease.report, lease.topology) = (report, reviewed);
        }
        replaced.map_or(Ok(None), |grant| change(Change::Replaced(grant)))
    }

    /// A recording moves when a disk of its ring is out of service, or when it can spread wider.
    fn better_layout(&self, stream: &Stream, terms: &Terms) -> Option<Layout> {
        let old = terms.layout.as_ref().filter(|_| terms.access == Access::Record)?;
        let new = self.place(stream, 0).ok()?;
        let broken = old.ring().iter().any(|disk| !self.in_service.contains_key(disk));
        let worth = |layout: &Layout| {
            let spans = placement::spans_domains(layout, |disk| self.domain_of(disk));
            (layout.redundancy().width(), spans, layout.ring().len())
        };
        (broken || worth(&new) > worth(old)).then_some(new)
    }

    pub async fn release(&mut self, request: v1::ReleaseRequest) -> Result<(), Status> {
        let report = request.lease.unwrap_or_default();
        let terms = Terms::verify(&report.ticket, &self.trust.public_key)?;
        self.end_lease(terms.grant);
        let stream =
            self.streams.get(&terms.stream).filter(|stream| stream.recorder == Some(terms.grant));
        let Some(mut stream) = stream.cloned() else { return Ok(()) };
        stream.recorder = None;
        stream.durable_until = report.durable_until.map(WallTime).or(stream.durable_until);
        if let Source::Clip { complete } = &mut stream.source {
            *complete = request.complete;
        }
        self.save(stream).await
    }
}
