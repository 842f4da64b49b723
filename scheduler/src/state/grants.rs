//! Starts recordings and playbacks: places them, admits them, and signs their tickets.

use std::time::Duration;

use stagger_model::admission::{Demand, MAX_PLANNED_READS, PlannedRead, Playback};
use stagger_model::lifecycle::allowance::SpaceGrant;
use stagger_model::lifecycle::forecast::USABLE_FRACTION;
use stagger_model::types::access::Right;
use stagger_model::types::units::format_size;
use stagger_model::{
    BytesPerSecond, GrantId, Layout, Redundancy, StreamId, StreamName, TokenId, WallTime,
};
use stagger_node::keyring::Principal;
use stagger_proto::ticket::TicketClaims;
use stagger_proto::v1::start_recording_request::Stream as StreamSelector;
use stagger_proto::v1::{self, Access};
use stagger_rpc::{invalid, monotonic_now, now, random_id};
use tonic::Status;

use super::admission::AdmissionMode;
use super::leases::{Lease, demand};
use super::{Settings, State};
use crate::catalog::records::{Source, Stream};

/// Lifetime of a ticket. A renewal replaces the ticket once half of this is left.
pub const TICKET_LIFETIME: Duration = Duration::from_secs(24 * 3600);

/// How far a playback ticket reaches past its range, for frames that are stored out of order.
const TICKET_MARGIN: Duration = Duration::from_secs(10);

/// The claims of a new grant, with no reservation and no limit on its range.
pub fn new_claims(stream: StreamId, access: Access, holder: TokenId) -> TicketClaims {
    TicketClaims {
        grant: GrantId(random_id()),
        stream,
        access,
        from: WallTime::MIN,
        to: WallTime::MAX,
        rate: BytesPerSecond(0),
        layout: None,
        slot: 0,
        expires: now() + TICKET_LIFETIME,
        speed: 0.0,
        depth: 1,
        admitted_at: now(),
        width: 1,
        epoch: 0,
        levels: Vec::new(),
        token_id: holder,
        space: SpaceGrant::Free,
    }
}

impl State {
    /// The lease of the stream's recorder, if one is running.
    pub(super) fn recording(&self, stream: &Stream) -> Option<&Lease> {
        self.leases.get(&stream.recorder?)
    }

    /// Fails if a recorder other than `session` is recording `stream`.
    pub(super) fn check_unclaimed(
        &self,
        stream: &Stream,
        session: Option<u64>,
    ) -> Result<(), Status> {
        let is_claimed = self
            .recording(stream)
            .is_some_and(|lease| Some(lease.report.session) != session);
        if is_claimed {
            return Err(Status::already_exists(format!(
                "\"{}\" is being recorded by another source; stop that one, or choose another name",
                stream.name
            )));
        }
        Ok(())
    }

    /// Grants a camera, feed, import or fast-scan layer the right to record.
    pub async fn start_recording(
        &mut self,
        request: v1::StartRecordingRequest,
        principal: &Principal,
        mode: AdmissionMode,
    ) -> Result<v1::Grant, Status> {
        let settings = Settings::try_from(request.settings.clone())?;
        self.signers()?;
        if !principal.token_info.role.has(Right::Join)
            && matches!(request.stream, Some(StreamSelector::Camera(_)))
        {
            return Err(Status::permission_denied(
                "a camera is recorded by its gateway; choose another name",
            ));
        }
        let selector = request
            .stream
            .clone()
            .ok_or_else(|| invalid("name the stream"))?;
        let (stream, access) = match selector {
            StreamSelector::Camera(id) => match self.stream_by_id(StreamId(id))? {
                stream @ Stream {
                    source: Source::Camera { gateway, .. },
                    ..
                } => {
                    let assigned = self.nodes.get(gateway);
                    if assigned.is_none_or(|member| member.node.url != request.live_url) {
                        return Err(Status::failed_precondition(
                            "the camera is another gateway's now",
                        ));
                    }
                    (stream.clone(), Access::Record)
                }
                _ => return Err(Status::not_found("the camera has been removed")),
            },
            StreamSelector::Level(level) => (self.level_layer(level)?, Access::Import),
            StreamSelector::Feed(name) => {
                let stream = self.feed(
                    &StreamName::parse_with_layer(&name).map_err(invalid)?,
                    settings,
                )?;
                self.check_unclaimed(&stream, Some(request.session))?;
                let stream = Stream {
                    last_fed: Some(now()),
                    ..stream
                };
                (stream, Access::Record)
            }
            StreamSelector::Clip(name) => (
                self.clip(&name, settings, request.expected_bytes)?,
                Access::Import,
            ),
        };
        let room = match (access, &stream.source) {
            (Access::Record, _) => SpaceGrant::AtRate(stream.rate),
            (_, Source::Clip { .. }) => self.room_for_import(&stream, &request, principal)?,
            _ => self.room_for_level(&stream),
        };
        let id = stream.id;
        let is_camera = matches!(stream.source, Source::Camera { .. });
        self.refusals.remove(&id);
        self.unassigned_since.remove(&id);
        // A recording that was admitted before must not be kept from continuing by viewers.
        let asks_no_more = self.streams.get(&id).is_some_and(|known| {
            stream.retention.minimum_seconds <= known.retention.minimum_seconds
                && stream.redundancy == known.redundancy
        });
        let is_continuation = asks_no_more
            && self
                .recording(&stream)
                .is_some_and(|lease| lease.claims.rate >= stream.rate);
        let mode = if is_camera || is_continuation {
            AdmissionMode::Forced
        } else {
            mode
        };
        let claims = self
            .grant_recording(stream, access, room, principal.token_info.id, mode)
            .await
            .inspect_err(|refusal| {
                if is_camera {
                    self.refusals.insert(id, refusal.message().to_owned());
                }
            })?;
        if let Some(lease) = self.leases.get_mut(&claims.grant) {
            lease.report.session = request.session;
            lease.report.live_url = request.live_url;
        }
        self.grant(&claims)
    }

    /// Builds the stream for a new clip of `bytes`. Fails if the name is taken, or the disks could
    /// never hold the clip.
    fn clip(&self, name: &str, settings: Settings, bytes: u64) -> Result<Stream, Status> {
        let name = StreamName::parse_with_layer(name).map_err(invalid)?;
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
        // A clip is written once, so the redundancy that it gets now is final.
        stream.redundancy = Some(self.place(&stream, 0)?.redundancy());
        self.check_fits(&stream, bytes).map(|()| stream)
    }

    /// What importing the clip `name` would delete, or why it would be refused.
    pub fn preview_import(
        &self,
        name: &str,
        mut request: v1::StartRecordingRequest,
        principal: &Principal,
    ) -> Result<v1::Plan, Status> {
        let stream = self.clip(
            name,
            request.settings.take().try_into()?,
            request.expected_bytes,
        )?;
        request.may_delete = true;
        self.room_for_import(&stream, &request, principal)?;
        let cost = self.import_cost(&stream, request.expected_bytes)?;
        Ok(v1::Plan {
            steps: Vec::new(),
            warnings: Vec::from_iter(cost),
        })
    }

    /// Admits a recorder for `stream` in place of any previous one, and saves the stream.
    pub(super) async fn grant_recording(
        &mut self,
        mut stream: Stream,
        access: Access,
        room: SpaceGrant,
        holder: TokenId,
        mode: AdmissionMode,
    ) -> Result<TicketClaims, Status> {
        if mode != AdmissionMode::Forced {
            self.check_camera_limit(&stream)?;
            self.check_minimum(&stream)?;
        }
        let claims = TicketClaims {
            rate: stream.rate,
            space: room,
            epoch: self.last_rebalance_epoch(),
            levels: self.levels_of(&stream),
            ..new_claims(stream.id, access, holder)
        };
        let claims = match access {
            Access::Import => TicketClaims {
                layout: Some(self.place(&stream, random_id() as u32)?),
                ..claims
            },
            _ => self.lay_out(&stream, &claims)?,
        };
        if let Some(demand) = demand(&claims, None) {
            self.admit(demand, stream.recorder, mode)?;
        }
        let durable_until = self
            .recording(&stream)
            .and_then(|lease| lease.report.durable_until);
        stream.durable_until = durable_until.map(WallTime).or(stream.durable_until);
        stream.recorder = Some(claims.grant);
        self.save(stream).await?;
        self.create_lease(claims.clone());
        Ok(claims)
    }

    /// Returns new claims for the running recorder of a stream whose settings are about to change;
    /// `None` if it has no recorder.
    pub(super) fn readmit(&mut self, stream: &Stream) -> Result<Option<TicketClaims>, Status> {
        let Some(lease) = self.recording(stream) else {
            return Ok(None);
        };
        let old = lease.claims.clone();
        let claims = self.lay_out(
            stream,
            &TicketClaims {
                rate: stream.rate,
                ..old.clone()
            },
        )?;
        let is_less = claims.rate <= old.rate && claims.layout == old.layout;
        if let Some(demand) = demand(&claims, None).filter(|_| !is_less) {
            self.admit(demand, stream.recorder, AdmissionMode::Immediate)?;
        }
        Ok(Some(claims))
    }

    /// Grants a playback or, if the speed is 0, an export. An export reserves nothing, and has no
    /// lease.
    pub fn start_playback(
        &mut self,
        request: v1::StartPlaybackRequest,
        holder: TokenId,
        mode: AdmissionMode,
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
        let mut claims = TicketClaims {
            from,
            to,
            ..new_claims(stream.id, access, holder)
        };
        if access == Access::Export {
            return self.grant(&claims);
        }
        if request.visits.len() > MAX_PLANNED_READS {
            return Err(invalid(format!("list at most {MAX_PLANNED_READS} visits")));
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
        let has_parity_beyond = beyond
            .as_ref()
            .is_some_and(|layout| layout.redundancy().parity() > 0);
        let has_standby =
            visits.iter().any(|visit| visit.is_standby) || (books_standby && has_parity_beyond);
        let data = request.data.clamp(1, Redundancy::MOST_DATA);
        let width = data + u32::from(has_standby);
        let visits = visits
            .into_iter()
            .map(PlannedRead::try_from)
            .collect::<Result<_, _>>()
            .map_err(invalid)?;
        let rate = stream.rate.times(f64::from(width) / f64::from(data));
        let asked = Playback {
            reads: visits,
            speed: request.speed,
            width,
            ..Playback::open_ended(beyond, rate)
        };
        let former = TicketClaims::verify(&request.replaces, &self.trust.public_key).ok();
        let former = former.filter(|former| {
            former.access == Access::Play
                && (former.stream, former.token_id) == (claims.stream, holder)
        });
        let replacing = former.as_ref().map(|former| former.grant);

        let admitted = self.admit(Demand::Playback(asked), replacing, mode)?;
        if let Demand::Playback(playback) = &admitted {
            claims.speed = playback.speed;
            claims.depth = playback.depth;
            claims.width = playback.width;
            claims.rate = playback.peak_rate(self.ledger.policy());
            claims.layout = playback.ring();
        }
        claims.admitted_at = former.map_or(claims.admitted_at, |former| former.admitted_at);
        if let Some(grant) = replacing {
            self.end_lease(grant);
        }
        self.create_lease(claims.clone());
        self.ledger
            .reserve(claims.grant, &admitted, monotonic_now());
        self.grant(&claims)
    }

    /// Refuses a clip that would overfill a disk. It would displace all other footage, and then its
    /// own beginning.
    fn check_fits(&self, stream: &Stream, bytes: u64) -> Result<(), Status> {
        let layout = self.place(stream, 0)?;
        let holds = |disk| {
            self.disks.get(disk).map_or(0.0, |known| {
                known.capacity_bytes as f64 / layout.fraction_on(*disk)
            })
        };
        let all = layout.ring().iter().map(holds).fold(f64::MAX, f64::min);
        let redundancy = layout.redundancy();
        let unpromised =
            1.0 - (self.promised_bytes(None) as f64 / self.usable_bytes().max(1) as f64).min(1.0);
        let room = (all * USABLE_FRACTION * unpromised * f64::from(redundancy.data())
            / redundancy.width() as f64) as u64;
        if bytes > room {
            return Err(Status::resource_exhausted(format!(
                "not enough disk space: the file is {}, and the disks hold at most {} with \
                 redundancy {}, beside holds and minimums; add a disk, or import a shorter file",
                format_size(bytes),
                format_size(room),
                layout.redundancy()
            )));
        }
        Ok(())
    }

    /// Signs `claims`, and adds the addresses of their disks.
    pub(super) fn grant(&self, claims: &TicketClaims) -> Result<v1::Grant, Status> {
        let ring = claims
            .layout
            .iter()
            .flat_map(|layout| layout.ring().iter().copied());
        let name = self
            .streams
            .get(&claims.stream)
            .map(|stream| stream.name.to_string());
        let ticket = self.signers()?.tickets.sign(claims);
        Ok(v1::Grant {
            ticket,
            disks: self.addresses(ring),
            stream_name: name.unwrap_or_default(),
        })
    }
}
