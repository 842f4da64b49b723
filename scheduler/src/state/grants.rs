//! Starts recordings and playbacks: places them, has them admitted, and signs their tickets.

use std::time::Duration;

use stagger_model::admission::{Demand, MOST_VISITS, Playback, Visit};
use stagger_model::lifecycle::allowance::RoomGrant;
use stagger_model::lifecycle::forecast::USABLE;
use stagger_model::types::access::Right;
use stagger_model::types::units::show_size;
use stagger_model::{
    BytesPerSecond, GrantId, Layout, Redundancy, StreamId, StreamName, TokenId, WallTime,
};
use stagger_node::keyring::Bearer;
use stagger_proto::ticket::Terms;
use stagger_proto::v1::start_recording_request::Stream as Named;
use stagger_proto::v1::{self, Access};
use stagger_rpc::{invalid, moment, now, random_id};
use tonic::Status;

use super::admit::Entry;
use super::leases::{Lease, demand};
use super::{Settings, State};
use crate::catalog::records::{Source, Stream};

/// A ticket is replaced when half of this is left.
pub const TICKET_LIFE: Duration = Duration::from_secs(24 * 3600);

/// A ticket reaches this far past its range, for frames that are stored out of order.
const TICKET_MARGIN: Duration = Duration::from_secs(10);

/// A new grant, with no reservation and no limit on its range.
pub fn terms(stream: StreamId, access: Access, holder: TokenId) -> Terms {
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
        speed: 0.0,
        depth: 1,
        admitted: now(),
        width: 1,
        epoch: 0,
        levels: Vec::new(),
        holder,
        room: RoomGrant::Free,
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
        match self
            .recording(stream)
            .is_some_and(|lease| Some(lease.report.session) != session)
        {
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
        bearer: &Bearer,
        entry: Entry,
    ) -> Result<v1::Grant, Status> {
        let settings = Settings::try_from(request.settings.clone())?;
        self.signers()?;
        if !bearer.holder.role.has(Right::Join) && matches!(request.stream, Some(Named::Camera(_)))
        {
            return Err(Status::permission_denied(
                "a camera is recorded by its gateway; choose another name",
            ));
        }
        let (stream, access) = match request
            .stream
            .clone()
            .ok_or_else(|| invalid("name the stream"))?
        {
            Named::Camera(id) => match self.stream_by_id(StreamId(id))? {
                stream @ Stream {
                    source: Source::Camera { gateway, .. },
                    ..
                } => {
                    if self
                        .nodes
                        .get(gateway)
                        .is_none_or(|member| member.node.url != request.live_url)
                    {
                        return Err(Status::failed_precondition(
                            "the camera is another gateway's now",
                        ));
                    }
                    (stream.clone(), Access::Record)
                }
                _ => return Err(Status::not_found("the camera has been removed")),
            },
            Named::Level(level) => (self.level_layer(level)?, Access::Import),
            Named::Feed(name) => {
                let stream = self.feed(&StreamName::or_layer(&name).map_err(invalid)?, settings)?;
                self.check_unclaimed(&stream, Some(request.session))?;
                (
                    Stream {
                        last_fed: Some(now()),
                        ..stream
                    },
                    Access::Record,
                )
            }
            Named::Clip(name) => (
                self.clip(&name, settings, request.expected_bytes)?,
                Access::Import,
            ),
        };
        let room = match (access, &stream.source) {
            (Access::Record, _) => RoomGrant::AtRate(stream.rate),
            (_, Source::Clip { .. }) => self.room_for_import(&stream, &request, bearer)?,
            _ => self.room_for_level(&stream),
        };
        let (id, is_camera) = (stream.id, matches!(stream.source, Source::Camera { .. }));
        self.refusals.remove(&id);
        self.orphaned.remove(&id);
        // It was admitted before, and viewers must not keep it from going on.
        let asks_no_more = self.streams.get(&id).is_some_and(|known| {
            stream.retention.minimum_seconds <= known.retention.minimum_seconds
                && stream.redundancy == known.redundancy
        });
        let goes_on = asks_no_more
            && self
                .recording(&stream)
                .is_some_and(|lease| lease.terms.rate >= stream.rate);
        let entry = if is_camera || goes_on {
            Entry::ByRight
        } else {
            entry
        };
        let terms = self
            .grant_recording(stream, access, room, bearer.holder.id, entry)
            .await
            .inspect_err(|refusal| {
                self.refusals
                    .extend(is_camera.then(|| (id, refusal.message().to_owned())));
            })?;
        if let Some(lease) = self.leases.get_mut(&terms.grant) {
            (lease.report.session, lease.report.live_url) = (request.session, request.live_url);
        }
        self.grant(&terms)
    }

    /// The stream that a clip of `bytes` would be, if the disks could hold it at all.
    fn clip(&self, name: &str, settings: Settings, bytes: u64) -> Result<Stream, Status> {
        let name = StreamName::or_layer(name).map_err(invalid)?;
        if self.names.contains_key(&name) {
            return Err(Status::already_exists(format!(
                "\"{name}\" is already a stream; choose another name, or `stagger rm` it"
            )));
        }
        let source = Source::Clip { complete: false };
        let mut stream = Stream {
            source,
            ..self.configured(self.as_resolution(Stream::new(name))?, settings)?
        };
        // A clip is written once, so it keeps what it gets now.
        stream.redundancy = Some(self.place(&stream, 0)?.redundancy());
        self.check_fits(&stream, bytes).map(|()| stream)
    }

    /// What importing the clip `name` would delete, or why it would be refused.
    pub fn preview_import(
        &self,
        name: &str,
        mut request: v1::StartRecordingRequest,
        bearer: &Bearer,
    ) -> Result<v1::Plan, Status> {
        let stream = self.clip(
            name,
            request.settings.take().try_into()?,
            request.expected_bytes,
        )?;
        request.may_delete = true;
        self.room_for_import(&stream, &request, bearer)?;
        let cost = self.import_cost(&stream, request.expected_bytes)?;
        Ok(v1::Plan {
            steps: Vec::new(),
            warnings: Vec::from_iter(cost),
        })
    }

    /// Admits a recorder for `stream` in place of any other, and saves the stream.
    pub(super) async fn grant_recording(
        &mut self,
        mut stream: Stream,
        access: Access,
        room: RoomGrant,
        holder: TokenId,
        entry: Entry,
    ) -> Result<Terms, Status> {
        if entry != Entry::ByRight {
            self.check_camera_limit(&stream)?;
            self.check_minimum(&stream)?;
        }
        let terms = Terms {
            rate: stream.rate,
            room,
            epoch: self.last_evened(),
            levels: self.levels_of(&stream),
            ..terms(stream.id, access, holder)
        };
        let terms = match access {
            Access::Import => Terms {
                layout: Some(self.place(&stream, random_id() as u32)?),
                ..terms
            },
            _ => self.lay_out(&stream, &terms)?,
        };
        if let Some(demand) = demand(&terms, None) {
            self.admit(demand, stream.recorder, entry)?;
        }
        let durable_until = self
            .recording(&stream)
            .and_then(|lease| lease.report.durable_until);
        stream.durable_until = durable_until.map(WallTime).or(stream.durable_until);
        stream.recorder = Some(terms.grant);
        self.save(stream).await?;
        self.hold(terms.clone());
        Ok(terms)
    }

    /// New terms for the running recorder of a stream whose settings are to change.
    pub(super) fn readmit(&mut self, stream: &Stream) -> Result<Option<Terms>, Status> {
        let Some(lease) = self.recording(stream) else {
            return Ok(None);
        };
        let old = lease.terms.clone();
        let terms = self.lay_out(
            stream,
            &Terms {
                rate: stream.rate,
                ..old.clone()
            },
        )?;
        let is_less = terms.rate <= old.rate && terms.layout == old.layout;
        if let Some(demand) = demand(&terms, None).filter(|_| !is_less) {
            self.admit(demand, stream.recorder, Entry::Now)?;
        }
        Ok(Some(terms))
    }

    pub fn start_playback(
        &mut self,
        request: v1::StartPlaybackRequest,
        holder: TokenId,
        entry: Entry,
    ) -> Result<v1::Grant, Status> {
        if !(0.0..=1024.0).contains(&request.speed) {
            return Err(invalid("the speed must be from 0 to 1024"));
        }
        let stream = self.stream_by_id(StreamId(request.stream))?;
        let access = if request.speed == 0.0 {
            Access::Export
        } else {
            Access::Play
        };
        self.signers()?;
        let from = WallTime(request.from);
        let to = WallTime(request.to) + TICKET_MARGIN;
        let mut terms = Terms {
            from,
            to,
            ..terms(stream.id, access, holder)
        };
        if access == Access::Export {
            return self.grant(&terms);
        }
        if request.visits.len() > MOST_VISITS {
            return Err(invalid(format!("list at most {MOST_VISITS} visits")));
        }
        let beyond = request
            .beyond
            .map(Layout::try_from)
            .transpose()
            .map_err(invalid)?;
        let books_standby = self.ledger.policy().books_standby();
        let visits: Vec<_> = request
            .visits
            .into_iter()
            .filter(|visit| books_standby || !visit.is_standby)
            .collect();
        let has_standby = visits.iter().any(|visit| visit.is_standby)
            || books_standby
                && beyond
                    .as_ref()
                    .is_some_and(|layout| layout.redundancy().parity() > 0);
        let data = request.data.clamp(1, Redundancy::MOST_DATA);
        let width = data + u32::from(has_standby);
        let visits = visits
            .into_iter()
            .map(Visit::try_from)
            .collect::<Result<_, _>>()
            .map_err(invalid)?;
        let rate = stream.rate.times(f64::from(width) / f64::from(data));
        let asked = Playback {
            visits,
            speed: request.speed,
            width,
            ..Playback::open_ended(beyond, rate)
        };
        let former = Terms::verify(&request.replaces, &self.trust.public_key).ok();
        let former = former.filter(|former| {
            former.access == Access::Play
                && (former.stream, former.holder) == (terms.stream, holder)
        });
        let replacing = former.as_ref().map(|former| former.grant);

        let admitted = self.admit(Demand::Playback(asked), replacing, entry)?;
        if let Demand::Playback(playback) = &admitted {
            (terms.speed, terms.depth, terms.width) =
                (playback.speed, playback.depth, playback.width);
            (terms.rate, terms.layout) =
                (playback.peak_rate(self.ledger.policy()), playback.ring());
        }
        terms.admitted = former.map_or(terms.admitted, |former| former.admitted);
        replacing
            .into_iter()
            .for_each(|grant| self.end_lease(grant));
        self.hold(terms.clone());
        self.ledger.reserve(terms.grant, &admitted, moment());
        self.grant(&terms)
    }

    /// A clip that overfills a disk would push out its own beginning, after everything else.
    fn check_fits(&self, stream: &Stream, bytes: u64) -> Result<(), Status> {
        let layout = self.place(stream, 0)?;
        let holds = |disk| {
            self.disks.get(disk).map_or(0.0, |known| {
                known.capacity_bytes as f64 / layout.part_on(*disk)
            })
        };
        let (all, redundancy) = (
            layout.ring().iter().map(holds).fold(f64::MAX, f64::min),
            layout.redundancy(),
        );
        let unpromised =
            1.0 - (self.promised_bytes(None) as f64 / self.usable_bytes().max(1) as f64).min(1.0);
        let room = (all * USABLE * unpromised * f64::from(redundancy.data())
            / redundancy.width() as f64) as u64;
        if bytes > room {
            return Err(Status::resource_exhausted(format!(
                "not enough disk space: the file is {}, and the disks hold at most {} with \
                 redundancy {}, beside holds and minimums; add a disk, or import a shorter file",
                show_size(bytes),
                show_size(room),
                layout.redundancy()
            )));
        }
        Ok(())
    }

    pub(super) fn grant(&self, terms: &Terms) -> Result<v1::Grant, Status> {
        let ring = terms
            .layout
            .iter()
            .flat_map(|layout| layout.ring().iter().copied());
        let name = self
            .streams
            .get(&terms.stream)
            .map(|stream| stream.name.to_string());
        let ticket = self.signers()?.tickets.sign(terms);
        Ok(v1::Grant {
            ticket,
            disks: self.addresses(ring),
            stream_name: name.unwrap_or_default(),
        })
    }
}
