//! Takes: the only part of the catalog that is read on demand, as it grows by the day.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;

use stagger_model::layout::substitution::{Cause, relevant};
use stagger_model::lifecycle::allowance::RoomGrant;
use stagger_model::types::access::Right;
use stagger_model::{DiskId, Layout, StreamId, Take, TakeId, TokenId, WallTime};
use stagger_node::keyring::Bearer;
use stagger_node::manifest;
use stagger_node::manifest::SourceKind;
use stagger_proto::ticket::Terms;
use stagger_proto::to_json;
use stagger_proto::v1::{self, Access};
use stagger_rpc::invalid;
use tokio::sync::Mutex;
use tonic::Status;

use super::State;
use super::grants::terms;
use super::leases::DEPOSED;
use crate::catalog::records::{Archived, Record, Ring, Source, load};
use crate::catalog::takes::{LONGEST_PAGE, Page, StoredTake, Takes};
use crate::catalog::{Edit, MOST_EDITS};

impl State {
    pub async fn register_take(
        &mut self,
        request: v1::RegisterTakeRequest,
        bearer: &Bearer,
    ) -> Result<(), Status> {
        let terms = Terms::verify(&request.ticket, &self.trust.public_key)?;
        self.check_ticket(&terms, bearer)?;
        let take = Take::try_from(request.take.unwrap_or_default()).map_err(invalid)?;
        if !terms.writes() || terms.stream != take.stream {
            return Err(Status::permission_denied(
                "the ticket is not for recording this stream",
            ));
        }
        let stream = self.stream_by_id(take.stream)?;
        // It would acknowledge the take's frames, which its successor may never be sent.
        let is_feed = terms.access == Access::Record && stream.source == Source::Feed;
        if is_feed && stream.recorder != Some(terms.grant) {
            return Err(Status::aborted(DEPOSED));
        }
        // A ticket from when the stream was a feed must not pass for its camera's.
        let is_gateway = bearer.holder.role.has(Right::Join) && !bearer.token.acts_for_another();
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

    /// Commits `take`, as it is to be `stored`, together with further `edits`.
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
                .commit(Takes::read(&*self.catalog, take.stream).await?.gathering())
                .await?;
        }
        Ok(())
    }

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

    /// Adds those of one stream's `takes` that the catalog lacks, and returns how many that is.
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
        for some in new.chunks(LONGEST_PAGE) {
            self.catalog.commit(vec![Page::new(some).put()]).await?;
        }
        Ok(new.len())
    }

    /// All that can be said of the source of a take that was not registered with one.
    pub(super) fn unknown_source(&self, stream: StreamId) -> SourceKind {
        match self.streams.get(&stream).map(|stream| &stream.source) {
            Some(Source::Clip { .. }) => SourceKind::Import,
            _ => SourceKind::CameraOrFeed,
        }
    }

    /// Any that the archive has stay.
    pub async fn forget_takes(&mut self, request: v1::ForgetTakesRequest) -> Result<(), Status> {
        let stream = StreamId(request.stream);
        let archived = load::<Archived>(&*self.catalog, &stream.to_string()).await?;
        let mut spent: HashSet<_> = request.takes.into_iter().map(TakeId).collect();
        archived
            .iter()
            .for_each(|each| _ = spent.remove(&each.take));
        for edits in Takes::read(&*self.catalog, stream)
            .await?
            .forgetting(&spent)
            .chunks(MOST_EDITS / 4)
        {
            self.catalog.commit(edits.into()).await?;
        }
        if let Some(mut changed) = self
            .streams
            .get(&stream)
            .filter(|_| !self.is_restored)
            .cloned()
        {
            changed
                .retention
                .corrections
                .retain(|correction| !spent.contains(&correction.take));
            if changed.retention != self.streams[&stream].retention {
                self.save(changed).await?;
            }
        }
        Ok(())
    }

    /// All that does not come from the catalog, for a stream that has `takes` on these `disks`.
    /// Of successive takes with one ring and one redundancy, the first is enough.
    fn located(
        &self,
        terms: Terms,
        takes: &[&Take],
        mut disks: BTreeSet<DiskId>,
        is_archived: bool,
    ) -> Result<v1::Located, Status> {
        let stream = self.stream_by_id(terms.stream)?;
        let substitutions = relevant(&self.substitutions, takes, &mut disks)
            .into_iter()
            .filter(|stored| !stored.is_undone)
            .map(|stored| (&stored.substitution).into())
            .collect();
        // What is staged needs somewhere to go, even if the disks that recorded it are gone.
        if is_archived && disks.iter().any(|disk| !self.in_service.contains_key(disk)) {
            disks.extend(self.in_service.keys().take(Layout::MAX_RING));
        }
        // Viewers take their tokens there, so it must be a node, whatever a recorder says.
        let live_url = self
            .recording(stream)
            .map(|lease| &lease.report.live_url)
            .filter(|&url| self.nodes.values().any(|member| member.node.url == *url));
        let epoch = if terms.access == Access::Repair {
            self.epoch
        } else {
            0
        };
        let locations = if terms.access == Access::Repair {
            self.locations_of(&disks)
        } else {
            Vec::new()
        };
        let is_commanded = |cause| matches!(cause, Cause::Lost | Cause::Drained);
        let is_confirmed = terms.access == Access::Repair
            && (self.is_repair_confirmed() || self.in_force().any(|each| is_commanded(each.cause)));
        let confirmed = Terms {
            epoch,
            room: RoomGrant::Confirmed,
            ..terms.clone()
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
            archive_url: self.archivist_of(stream.id).unwrap_or_default().into(),
            rules: to_json(&stream.rules()),
            quiet: self.quiet(stream),
            expired: self.expired(stream).0,
            disks: self.addresses(disks),
            substitutions,
            ticket: self.signers()?.tickets.sign(&Terms { epoch, ..terms }),
            live_url: live_url.cloned().unwrap_or_default(),
            ..Default::default()
        })
    }
}

/// Years of takes are read and converted without the state, so that nobody waits for that.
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
    let archived = match has_archive {
        true => load::<Archived>(&*catalog, &stream.to_string()).await?,
        false => Vec::new(),
    };
    let stored = Takes::read(&*catalog, stream).await?.all();
    let mut rings: HashMap<_, Arc<[DiskId]>> = stored
        .iter()
        .map(|take| (take.ring(), Arc::default()))
        .collect();

    let state = shared.lock().await;
    rings
        .iter_mut()
        .for_each(|(&id, disks)| *disks = state.rings.get(id).cloned().unwrap_or_default());
    let name = state.name_of(stream.0)?;
    drop(state);

    let whole = |stored: &StoredTake| {
        stored
            .to_take(name.clone(), rings[stored.ring()].clone())
            .map_err(|why| {
                Status::internal(format!(
                    "the catalog's take {} is damaged ({why}); restore the catalog",
                    stored.id
                ))
            })
    };
    let takes = stored.iter().map(whole).collect::<Result<Vec<_>, _>>()?;
    let disks = rings
        .values()
        .flat_map(|ring| ring.iter().copied())
        .collect();
    let is_alike = |a: &Take, b: &Take| {
        a.layout.ring() == b.layout.ring() && a.layout.redundancy() == b.layout.redundancy()
    };
    let firsts: Vec<_> = takes.chunk_by(is_alike).map(|alike| &alike[0]).collect();
    let terms = terms(stream, access, holder);
    let located = shared
        .lock()
        .await
        .located(terms, &firsts, disks, !archived.is_empty())?;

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
