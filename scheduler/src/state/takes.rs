//! Takes: the only part of the catalog that is read on demand, as it grows by the day.

use std::collections::{BTreeSet, HashMap};

use stagger_model::{Layout, StreamId, StreamName, Take, TakeId, TokenId};
use stagger_proto::keyring::Bearer;
use stagger_proto::ticket::Terms;
use stagger_proto::v1::{self, Access};
use stagger_proto::{invalid, to_json};
use tonic::Status;

use super::State;
use super::grants::terms;
use crate::catalog::records::{
    Archived, Record, Ring, StoredSubstitution, StoredTake, Stream, load,
};
use crate::catalog::{Edit, MOST_EDITS};

impl State {
    /// In order of their start.
    pub(super) async fn takes(&self, stream: &Stream) -> Result<Vec<Take>, Status> {
        let whole = |stored: StoredTake| {
            let id = stored.id;
            let ring = self.rings.get(&stored.ring).cloned().unwrap_or_default();
            stored.into_take(stream.name.clone(), ring).map_err(|why| {
                Status::internal(format!(
                    "the catalog's take {id} is damaged ({why}); restore the catalog"
                ))
            })
        };
        let stored = load::<StoredTake>(&*self.catalog, &stream.id.to_string()).await?;
        let mut takes = stored.into_iter().map(whole).collect::<Result<Vec<_>, _>>()?;
        takes.sort_by_key(|take| (take.start, take.first_sequence));
        Ok(takes)
    }

    pub async fn register_take(
        &mut self,
        request: v1::RegisterTakeRequest,
        bearer: &Bearer,
    ) -> Result<(), Status> {
        let terms = Terms::verify(&request.ticket, &self.trust.public_key)?;
        self.check_ticket(&terms, bearer)?;
        let take = Take::try_from(request.take.unwrap_or_default()).map_err(invalid)?;
        if !terms.writes() || terms.stream != take.stream {
            return Err(Status::permission_denied("the ticket is not for recording this stream"));
        }
        self.stream_by_id(take.stream)?;
        self.put_takes(&[take], Vec::new()).await
    }

    /// Commits a few takes, together with further `edits`.
    pub(super) async fn put_takes(
        &mut self,
        takes: &[Take],
        mut edits: Vec<Edit>,
    ) -> Result<(), Status> {
        let rings = takes.iter().map(|take| Ring { disks: take.layout.ring().clone() });
        let rings: HashMap<_, _> = rings
            .map(|ring| (ring.id(), ring))
            .filter(|(id, _)| !self.rings.contains_key(id))
            .collect();
        edits.extend(
            takes
                .iter()
                .map(|take| StoredTake::new(take).put())
                .chain(rings.values().map(Record::put)),
        );
        self.catalog.commit(edits).await?;
        self.rings.extend(rings.into_iter().map(|(id, ring)| (id, ring.disks)));
        Ok(())
    }

    /// Any that the archive has stay.
    pub async fn forget_takes(&mut self, request: v1::ForgetTakesRequest) -> Result<(), Status> {
        let stream = StreamId(request.stream);
        let archived = load::<Archived>(&*self.catalog, &stream.to_string()).await?;
        let takes: BTreeSet<_> = request.takes.into_iter().map(TakeId).collect();
        let empty = takes.into_iter().filter(|&take| archived.iter().all(|each| each.take != take));
        let edits =
            empty.take(MOST_EDITS).map(|take| StoredTake::delete(format!("{stream}/{take}")));
        Ok(self.catalog.commit(edits.collect()).await?)
    }

    pub async fn locate(&self, name: &StreamName, holder: TokenId) -> Result<v1::Located, Status> {
        let stream = self.stream(name)?;
        self.located(stream, terms(stream.id, Access::List, holder)).await
    }

    pub async fn start_repair(
        &self,
        stream: StreamId,
        holder: TokenId,
    ) -> Result<v1::Located, Status> {
        self.located(
            self.stream_by_id(stream)?,
            Terms { epoch: self.epoch, ..terms(stream, Access::Repair, holder) },
        )
        .await
    }

    async fn located(&self, stream: &Stream, terms: Terms) -> Result<v1::Located, Status> {
        let takes = self.takes(stream).await?;
        let mut disks: BTreeSet<_> =
            takes.iter().flat_map(|take| take.layout.ring().iter()).collect();
        let mut substitutions = Vec::new();
        for StoredSubstitution { substitution, is_undone } in &self.substitutions {
            if disks.contains(&substitution.from) {
                disks.extend(&substitution.to);
                substitutions.extend((!is_undone).then(|| substitution.into()));
            }
        }
        let archived = load::<Archived>(&*self.catalog, &stream.id.to_string()).await?;
        // What is staged needs somewhere to go, even if the disks that recorded it are gone.
        if !archived.is_empty() && disks.iter().any(|disk| !self.in_service.contains_key(disk)) {
            disks.extend(self.in_service.keys().take(Layout::MAX_RING));
        }
        let of_take = |each: &Archived| {
            Some(v1::Archived::new(
                takes.iter().find(|take| take.id == each.take)?,
                &each.stretches,
            ))
        };
        // Viewers take their tokens there, so it must be a node, whatever a recorder says.
        let live_url = self
            .recording(stream)
            .map(|lease| &lease.report.live_url)
            .filter(|&url| self.nodes.values().any(|member| member.node.url == *url));
        Ok(v1::Located {
            stream: Some(self.describe(stream)),
            archived: archived.iter().filter_map(of_take).collect(),
            archive_url: self.archivist_of(stream.id).unwrap_or_default().into(),
            rules: to_json(&stream.rules()),
            quiet: self.quiet(stream),
            expired: self.expired(stream).0,
            disks: self.addresses(disks.into_iter().copied()),
            takes: takes.iter().map(Into::into).collect(),
            substitutions,
            ticket: self.signer.sign(&terms),
            live_url: live_url.cloned().unwrap_or_default(),
        })
    }
}
