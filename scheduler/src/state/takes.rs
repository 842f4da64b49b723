//! Registers and lists takes. They grow by the day, so they are read from the catalog on demand and
//! are not kept in memory.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use stagger_model::layout::substitution::{SubstitutionCause, relevant};
use stagger_model::lifecycle::allowance::SpaceGrant;
use stagger_model::types::access::Right;
use stagger_model::{DiskId, Layout, StreamId, Take, TakeId, TokenId, WallTime};
use stagger_node::keyring::Principal;
use stagger_node::manifest;
use stagger_node::manifest::SourceKind;
use stagger_proto::ticket::TicketClaims;
use stagger_proto::to_json;
use stagger_proto::v1::{self, Access};
use stagger_rpc::invalid;
use tokio::sync::Mutex;
use tonic::Status;

use super::State;
use super::grants::new_claims;
use super::leases::DEPOSED;
use crate::catalog::records::{Archived, Record, Ring, Source, load};
use crate::catalog::takes::{MAX_PAGE_TAKES, Page, StoredTake, Takes};
use crate::catalog::{Edit, MAX_EDITS};

impl State {
    /// Stores a take that a recorder has begun, with the kind of source that it came from.
    pub async fn register_take(
        &mut self,
        request: v1::RegisterTakeRequest,
        principal: &Principal,
    ) -> Result<(), Status> {
        let claims = TicketClaims::verify(&request.ticket, &self.trust.public_key)?;
        self.check_ticket(&claims, principal)?;
        let take = Take::try_from(request.take.unwrap_or_default()).map_err(invalid)?;
        if !claims.allows_writing() || claims.stream != take.stream {
            return Err(Status::permission_denied(
                "the ticket is not for recording this stream",
            ));
        }
        let stream = self.stream_by_id(take.stream)?;
        // A deposed feed would acknowledge frames that its successor may never be sent.
        let is_feed = claims.access == Access::Record && stream.source == Source::Feed;
        if is_feed && stream.recorder != Some(claims.grant) {
            return Err(Status::aborted(DEPOSED));
        }
        // A ticket from when the stream was a feed must not pass for its camera's.
        let is_gateway =
            principal.token_info.role.has(Right::Join) && !principal.token.acts_for_another();
        let kind = match stream.source {
            Source::Camera { .. } if is_gateway => SourceKind::Camera,
            Source::Clip { .. } => SourceKind::Import,
            _ => SourceKind::Feed,
        };
        let source = manifest::Source {
            kind,
            name: Some(stream.name.to_string()),
        };
        self.correct_take(&take, request.recorder_time.map(WallTime))
            .await?;
        self.put_take(
            &take,
            StoredTake::new(&take).with_source(source),
            Vec::new(),
        )
        .await?;
        self.note_take(take.stream, &take.layout);
        Ok(())
    }

    /// Commits `stored`, the stored form of `take`, together with further `edits`. Occasionally
    /// also compacts the stream's takes.
    pub(super) async fn put_take(
        &mut self,
        take: &Take,
        stored: StoredTake,
        mut edits: Vec<Edit>,
    ) -> Result<(), Status> {
        self.put_ring(take).await?;
        edits.push(stored.put());
        self.catalog.commit(edits).await?;
        if stored.ends_page() {
            self.catalog
                .commit(
                    Takes::read(&*self.catalog, take.stream)
                        .await?
                        .compaction_edits(),
                )
                .await?;
        }
        Ok(())
    }

    /// Stores the ring of `take`, unless the catalog has it already.
    async fn put_ring(&mut self, take: &Take) -> Result<(), Status> {
        let ring = Ring {
            disks: take.layout.ring().clone(),
        };
        if !self.rings.contains_key(&ring.id()) {
            self.catalog.commit(vec![ring.put()]).await?;
            self.rings.insert(ring.id(), ring.disks);
        }
        Ok(())
    }

    /// Adds those of one stream's `takes` that the catalog lacks, and returns how many it added.
    pub(super) async fn add_takes(
        &mut self,
        stream: StreamId,
        takes: &[Take],
    ) -> Result<usize, Status> {
        let known: HashSet<_> = Takes::read(&*self.catalog, stream)
            .await?
            .all()
            .iter()
            .map(|take| take.id)
            .collect();
        let mut new = Vec::new();
        for take in takes.iter().filter(|take| !known.contains(&take.id)) {
            self.put_ring(take).await?;
            let name = Some(take.stream_name.to_string());
            let source = manifest::Source {
                kind: self.unknown_source(stream),
                name,
            };
            new.push(StoredTake::new(take).with_source(source));
        }
        for some in new.chunks(MAX_PAGE_TAKES) {
            self.catalog.commit(vec![Page::new(some).put()]).await?;
        }
        Ok(new.len())
    }

    /// The most that is known of the source of a take that was registered without one.
    pub(super) fn unknown_source(&self, stream: StreamId) -> SourceKind {
        match self.streams.get(&stream).map(|stream| &stream.source) {
            Some(Source::Clip { .. }) => SourceKind::Import,
            _ => SourceKind::CameraOrFeed,
        }
    }

    /// Removes takes that have no footage left on the disks, except those that are in the archive.
    pub async fn forget_takes(&mut self, request: v1::ForgetTakesRequest) -> Result<(), Status> {
        let stream = StreamId(request.stream);
        let archived = load::<Archived>(&*self.catalog, &stream.to_string()).await?;
        let mut obsolete: HashSet<_> = request.takes.into_iter().map(TakeId).collect();
        for each in &archived {
            obsolete.remove(&each.take);
        }
        let edits = Takes::read(&*self.catalog, stream)
            .await?
            .removal_edits(&obsolete);
        for chunk in edits.chunks(MAX_EDITS / 4) {
            self.catalog.commit(chunk.into()).await?;
        }
        if !self.is_restored
            && let Some(mut changed) = self.streams.get(&stream).cloned()
        {
            changed
                .retention
                .corrections
                .retain(|correction| !obsolete.contains(&correction.take));
            if changed.retention != self.streams[&stream].retention {
                self.save(changed).await?;
            }
        }
        Ok(())
    }

    /// Builds the part of a `Located` reply that comes from memory, for a stream with `takes` on
    /// `disks`. Of successive takes with the same ring and redundancy, only the first is needed.
    fn located(
        &self,
        claims: TicketClaims,
        takes: &[&Take],
        mut disks: BTreeSet<DiskId>,
        is_archived: bool,
    ) -> Result<v1::Located, Status> {
        let stream = self.stream_by_id(claims.stream)?;
        let substitutions = relevant(&self.substitutions, takes, &mut disks)
            .into_iter()
            .filter(|stored| !stored.is_undone)
            .map(|stored| (&stored.substitution).into())
            .collect();
        // Footage restored from the archive needs somewhere to go, even if its original disks are
        // gone.
        if is_archived && disks.iter().any(|disk| !self.in_service.contains_key(disk)) {
            disks.extend(self.in_service.keys().take(Layout::MAX_RING));
        }
        // Viewers send their tokens to this URL, so it must be a node's, whatever the recorder
        // claims.
        let live_url = self
            .recording(stream)
            .map(|lease| &lease.report.live_url)
            .filter(|&url| self.nodes.values().any(|member| member.node.url == *url));
        let epoch = if claims.access == Access::Repair {
            self.epoch
        } else {
            0
        };
        let locations = if claims.access == Access::Repair {
            self.locations_of(&disks)
        } else {
            Vec::new()
        };
        let is_commanded =
            |cause| matches!(cause, SubstitutionCause::Lost | SubstitutionCause::Drained);
        let is_confirmed = claims.access == Access::Repair
            && (self.is_repair_confirmed()
                || self
                    .active_substitutions()
                    .any(|each| is_commanded(each.cause)));
        let confirmed = TicketClaims {
            epoch,
            space: SpaceGrant::Confirmed,
            ..claims.clone()
        };
        Ok(v1::Located {
            retention_time: self.clock.time().0,
            confirmed_ticket: if is_confirmed {
                self.signers()?.tickets.sign(&confirmed)
            } else {
                Default::default()
            },
            is_repair_confirmed: self.is_repair_confirmed(),
            locations,
            stream: Some(self.describe(stream)),
            archive_url: self
                .archive_gateway_of(stream.id)
                .unwrap_or_default()
                .into(),
            rules: to_json(&stream.rules()),
            quiet: self.quiet_periods(stream),
            expired: self.expired(stream).0,
            disks: self.addresses(disks),
            substitutions,
            ticket: self
                .signers()?
                .tickets
                .sign(&TicketClaims { epoch, ..claims }),
            live_url: live_url.cloned().unwrap_or_default(),
            ..Default::default()
        })
    }
}

/// Returns a stream's takes, disks and a ticket for `access`. Years of takes may be read and
/// converted, so the state is not locked meanwhile.
pub async fn locate(
    shared: &Mutex<State>,
    stream: StreamId,
    access: Access,
    holder: TokenId,
) -> Result<v1::Located, Status> {
    let (catalog, has_archive) = {
        let state = shared.lock().await;
        (state.catalog.clone(), state.archive.id.is_some())
    };
    let archived = if has_archive {
        load::<Archived>(&*catalog, &stream.to_string()).await?
    } else {
        Vec::new()
    };
    let stored = Takes::read(&*catalog, stream).await?.all();
    let mut rings: HashMap<_, Arc<[DiskId]>> = stored
        .iter()
        .map(|take| (take.ring(), Arc::default()))
        .collect();

    let state = shared.lock().await;
    for (&id, disks) in &mut rings {
        *disks = state.rings.get(id).cloned().unwrap_or_default();
    }
    let name = state.name_of(stream.0)?;
    drop(state);

    let to_take = |stored: &StoredTake| {
        stored
            .to_take(name.clone(), rings[stored.ring()].clone())
            .map_err(|why| {
                Status::internal(format!(
                    "the catalog's entry for recording {} is damaged ({why}); restore the catalog",
                    stored.id
                ))
            })
    };
    let takes = stored.iter().map(to_take).collect::<Result<Vec<_>, _>>()?;
    let disks = rings
        .values()
        .flat_map(|ring| ring.iter().copied())
        .collect();
    let is_alike = |a: &Take, b: &Take| {
        a.layout.ring() == b.layout.ring() && a.layout.redundancy() == b.layout.redundancy()
    };
    let firsts: Vec<_> = takes.chunk_by(is_alike).map(|alike| &alike[0]).collect();
    let claims = new_claims(stream, access, holder);
    let located = shared
        .lock()
        .await
        .located(claims, &firsts, disks, !archived.is_empty())?;

    let archived: HashMap<_, _> = archived
        .iter()
        .map(|each| (each.take, &each.stretches))
        .collect();
    let of_take = |take: &Take| Some(v1::Archived::new(take, archived.get(&take.id)?));
    Ok(v1::Located {
        archived: takes.iter().filter_map(of_take).collect(),
        takes: takes.iter().map(Into::into).collect(),
        ..located
    })
}
