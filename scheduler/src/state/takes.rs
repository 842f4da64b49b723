//! Takes: the only part of the catalog that is read on demand, as it grows by the day.

use std::collections::BTreeSet;

use stagger_model::{StreamId, StreamName, Take};
use stagger_proto::invalid;
use stagger_proto::ticket::Terms;
use stagger_proto::v1::{self, Access};
use tonic::Status;

use super::State;
use super::grants::terms;
use crate::catalog::records::{Record, Ring, StoredSubstitution, StoredTake, Stream, load};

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

    pub async fn register_take(&mut self, request: v1::RegisterTakeRequest) -> Result<(), Status> {
        let terms = Terms::verify(&request.ticket, &self.trust.public_key)?;
        let take = Take::try_from(request.take.unwrap_or_default()).map_err(invalid)?;
        if !terms.writes() || terms.stream != take.stream {
            return Err(Status::permission_denied("the ticket is not for recording this stream"));
        }
        self.stream_by_id(take.stream)?;
        let ring = Ring { disks: take.layout.ring().clone() };
        let mut edits = vec![StoredTake::new(&take).put()];
        edits.extend((!self.rings.contains_key(&ring.id())).then(|| ring.put()));
        self.catalog.commit(edits).await?;
        self.rings.insert(ring.id(), ring.disks);
        Ok(())
    }

    pub async fn locate(&self, name: &StreamName) -> Result<v1::Located, Status> {
        let stream = self.stream(name)?;
        self.located(stream, terms(stream.id, Access::List)).await
    }

    pub async fn start_repair(&self, stream: StreamId) -> Result<v1::Located, Status> {
        self.located(
            self.stream_by_id(stream)?,
            Terms { epoch: self.epoch, ..terms(stream, Access::Repair) },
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
        Ok(v1::Located {
            stream: Some(self.describe(stream)),
            disks: self.addresses(disks.into_iter().copied()),
            takes: takes.iter().map(Into::into).collect(),
            substitutions,
            ticket: self.signer.sign(&terms),
            live_url: self.recording(stream).map(|l| l.report.live_url.clone()).unwrap_or_default(),
        })
    }
}
