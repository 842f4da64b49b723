//! Tracks which keys of the catalog have changed since they were last copied.
//!
//! The [`Tracker`] lasts for one leader's term, in memory only. A new leader reads the whole
//! catalog again.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use stagger_rpc::lock;
use tokio::sync::{RwLock, RwLockWriteGuard, watch};

use crate::records::{Record, StoredToken, Stream};
use crate::store::{CatalogError, CatalogStore, Edit, Entry, EntryPage};

/// Maximum changed keys that are tracked. Beyond it, the whole catalog counts as changed.
const MAX_CHANGES: usize = 100_000;
/// The key prefixes that are copied urgently, since people and recorders would miss those changes
/// at once.
const URGENT: [&str; 2] = [Stream::PREFIX, StoredToken::PREFIX];

/// How soon the next copy should be made.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Urgency {
    #[default]
    Unchanged,
    Routine,
    Urgent,
}

#[derive(Debug, Default)]
struct Changes {
    prefixes: BTreeSet<String>,
    urgency: Urgency,
}

/// The changes since the last copy. Shared by the leader's catalog, the copier, and the calls that
/// wait for a copy.
#[derive(Debug, Default)]
pub struct Tracker {
    changes: Mutex<Changes>,
    /// Each commit holds this lock for reading, so holding it for writing pauses commits.
    commits: RwLock<()>,
    /// How many flushes have been requested.
    pub flushes_requested: watch::Sender<u64>,
    /// How many of the requested flushes the copier has served.
    pub flushes_done: watch::Sender<u64>,
}

impl Tracker {
    fn mark_changed(&self, edits: &[Edit]) {
        let mut changes = lock(&self.changes);
        for Edit::Put(prefix, _) | Edit::DeletePrefix(prefix) in edits {
            let is_urgent = URGENT.iter().any(|urgent| prefix.starts_with(urgent));
            let urgency = if is_urgent {
                Urgency::Urgent
            } else {
                Urgency::Routine
            };
            changes.urgency = changes.urgency.max(urgency);
            changes.prefixes.insert(prefix.clone());
        }
        if changes.prefixes.len() > MAX_CHANGES {
            changes.prefixes = BTreeSet::from([String::new()]);
        }
    }

    pub fn urgency(&self) -> Urgency {
        lock(&self.changes).urgency
    }

    /// Waits for the commits in progress, and returns the prefixes of all changed keys. No commit
    /// begins until the guard is dropped.
    pub async fn take_changes(&self) -> (BTreeSet<String>, RwLockWriteGuard<'_, ()>) {
        let pause = self.commits.write().await;
        (std::mem::take(&mut *lock(&self.changes)).prefixes, pause)
    }

    /// Returns once the copier has tried to copy all that has been committed so far.
    pub async fn flush(&self) {
        let mut number = 0;
        self.flushes_requested.send_modify(|asked| {
            *asked += 1;
            number = *asked;
        });
        let _ = self
            .flushes_done
            .subscribe()
            .wait_for(|&done| done >= number)
            .await;
    }
}

/// A catalog that reports its commits to a [`Tracker`].
#[derive(Debug)]
pub struct Tracked {
    pub catalog: Box<dyn CatalogStore>,
    pub tracker: Arc<Tracker>,
}

#[async_trait::async_trait]
impl CatalogStore for Tracked {
    async fn list(&self, prefix: &str) -> Result<Vec<Entry>, CatalogError> {
        self.catalog.list(prefix).await
    }

    async fn page(&self, from: &str, to: &str) -> Result<EntryPage, CatalogError> {
        self.catalog.page(from, to).await
    }

    async fn commit(&self, edits: Vec<Edit>) -> Result<(), CatalogError> {
        let _committing = self.tracker.commits.read().await;
        self.tracker.mark_changed(&edits);
        self.catalog.commit(edits).await
    }

    async fn commit_durably(&self, edits: Vec<Edit>) -> Result<(), CatalogError> {
        let _committing = self.tracker.commits.read().await;
        self.tracker.mark_changed(&edits);
        self.catalog.commit_durably(edits).await
    }

    fn write_problem(&self) -> Option<String> {
        self.catalog.write_problem()
    }
}
