//! Deletes expired footage from the archive, and checks that the rest is still there.
//!
//! The uploader owns the [`GarbageCollector`]. Footage is unlisted in the catalog before its
//! objects are deleted, so a failure can leave an object that nothing lists, but never a listing
//! without its object.

use std::collections::HashMap;
use std::time::Duration;

use object_store::path::Path;
use stagger_blocks::{BlockLocation, StreamBlocks};
use stagger_model::StreamId;
use stagger_model::lifecycle::archive::{ArchiveCandidate, blocks_of, remaining};
use stagger_model::lifecycle::deletion::DeletionPolicy;
use stagger_model::types::ranges::difference;
use stagger_model::types::units::format_duration;
use tokio::time::Instant;

use crate::{Archive, Error};

/// How often each stream's objects are checked against the catalog.
const AUDIT_INTERVAL: Duration = Duration::from_secs(24 * 3600);

/// What is remembered between passes about deletions and audits.
#[derive(Default)]
pub struct GarbageCollector {
    /// When each stream was last searched for expired footage.
    collected_at: HashMap<StreamId, Instant>,
    /// The last audit of each stream.
    audits: HashMap<StreamId, Audit>,
    /// Objects that are no longer listed, and that the archive has yet to delete.
    pub unlisted: Vec<Path>,
}

/// The outcome of checking one stream's objects against the catalog.
struct Audit {
    at: Instant,
    /// The revision of the stream's rules at the time.
    revision: u64,
    /// The length of the footage that neither the archive nor the disks have any longer.
    lost: Duration,
}

impl GarbageCollector {
    /// Unlists a stream's expired footage, and queues its objects for [`Self::delete_unlisted`].
    /// Returns whether `blocks` is now out of date.
    pub async fn unlist_expired(
        &mut self,
        archive: &Archive,
        id: u64,
        blocks: &StreamBlocks,
    ) -> Result<bool, Error> {
        let rules = blocks.rules();
        let Some(keep) = rules.retention.archive_keep_seconds else {
            return Ok(false);
        };
        let is_recent = |last: &Instant| last.elapsed().as_secs() < (keep / 20).min(3600);
        if !self.unlisted.is_empty() || self.collected_at.get(&rules.stream).is_some_and(is_recent)
        {
            return Ok(false);
        }
        let policy = DeletionPolicy::new(&rules.retention);
        let mut has_unlisted = false;
        for BlockLocation { take, archived, .. } in blocks.takes() {
            let subject = ArchiveCandidate {
                take,
                retention: &rules.retention,
                on_disks: &[],
                archived,
                growing: None,
                now: blocks.retention_time(),
            };
            if !subject.has_expired() {
                continue;
            }
            archive.store.put_rules(rules).await?;
            let objects = archive.store.objects(take.stream, take.id).await?;
            let (old, kept): (Vec<_>, Vec<_>) = objects
                .into_iter()
                .partition(|object| subject.can_delete(&policy, &object.blocks));
            let kept: Vec<_> = kept.into_iter().map(|object| object.blocks).collect();
            let mut gone = difference(&blocks_of(archived), &kept);
            gone.retain(|blocks| subject.can_delete(&policy, blocks));
            if gone.is_empty() && old.is_empty() {
                continue;
            }
            // The catalog first, which refuses if a hold has come meanwhile. A hold that comes
            // later finds no footage.
            let left = remaining(take, archived, &gone);
            if !archive
                .register(id, take, &left, Some(rules.revision))
                .await?
            {
                return Ok(true);
            }
            self.unlisted
                .extend(old.into_iter().map(|object| object.path));
            archive.store.put_listing(take, left).await?;
            has_unlisted = true;
        }
        self.collected_at.insert(rules.stream, Instant::now());
        Ok(has_unlisted)
    }

    /// Deletes the queued objects. After a failure, the rest stay queued.
    pub async fn delete_unlisted(&mut self, archive: &Archive) -> Result<(), Error> {
        while let Some(path) = self.unlisted.last() {
            archive.store.delete(path).await?;
            self.unlisted.pop();
        }
        Ok(())
    }

    /// Checks that the archive has the objects that the catalog lists: daily, and when new rules
    /// may let the disks drop their copies. It unlists missing footage that can be copied again,
    /// and returns whether there was any.
    pub async fn audit(
        &mut self,
        archive: &Archive,
        id: u64,
        blocks: &StreamBlocks,
    ) -> Result<bool, Error> {
        let rules = blocks.rules();
        let last = self
            .audits
            .get(&rules.stream)
            .filter(|last| last.at.elapsed() < AUDIT_INTERVAL);
        if last.is_some_and(|last| last.revision == rules.revision) {
            return Ok(false);
        }
        let mut has_unlisted = false;
        let mut audit = Audit {
            at: Instant::now(),
            revision: rules.revision,
            lost: Duration::ZERO,
        };
        for BlockLocation {
            take,
            archived,
            on_disks,
            ..
        } in blocks.takes()
        {
            if archived.is_empty() {
                continue;
            }
            let objects = archive.store.objects(take.stream, take.id).await?;
            let absent = difference(
                &blocks_of(archived),
                &Vec::from_iter(objects.into_iter().map(|object| object.blocks)),
            );
            if absent.is_empty() {
                continue;
            }
            archive.confirm(id).await?;
            let lost = difference(&absent, &blocks_of(on_disks));
            audit.lost += lost
                .iter()
                .map(|lost| take.time_of(lost.end).since(take.time_of(lost.start)))
                .sum::<Duration>();
            let recoverable = difference(&absent, &lost);
            if !recoverable.is_empty() {
                tracing::error!(
                    "the archive has lost objects of \"{}\"; copying them again",
                    rules.name
                );
                archive
                    .register(id, take, &remaining(take, archived, &recoverable), None)
                    .await?;
                has_unlisted = true;
            }
        }
        self.audits.insert(rules.stream, audit);
        Ok(has_unlisted)
    }

    /// Fails if the stream's last audit found footage that is lost for good.
    pub fn loss(&self, blocks: &StreamBlocks) -> Result<(), Error> {
        match self
            .audits
            .get(&blocks.rules().stream)
            .filter(|audit| !audit.lost.is_zero())
        {
            None => Ok(()),
            Some(audit) => Err(Error(format!(
                "objects with {} of \"{}\" have gone from it; restore them, and check its \
                 lifecycle rules",
                format_duration(audit.lost),
                blocks.rules().name
            ))),
        }
    }
}
