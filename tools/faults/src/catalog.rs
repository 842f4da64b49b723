//! The catalog of the simulation, and its faults.
//!
//! It lives outside the emulated machines, and so survives their crashes, as etcd would.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_rpc::lock;
use stagger_scheduler::store::{CatalogError, CatalogStore, Edit};
use tokio::time::sleep;

/// How long a commit takes before it has effect, and again before it is answered, so that a crash
/// can fall on either side.
const COMMIT_TIME: Duration = Duration::from_millis(5);

/// How the catalog behaves at present.
#[derive(Clone, Copy, Debug, Default)]
pub struct Condition {
    /// How much longer every call takes.
    pub delay: Duration,
    /// Whether every commit is refused.
    pub is_failing: bool,
    /// Whether the standby scheduler leads, in place of the usual one.
    pub is_standby_leading: bool,
}

/// A catalog in memory. Clones share it.
#[derive(Clone, Debug, Default)]
pub struct MemoryCatalog {
    entries: Arc<Mutex<BTreeMap<String, Vec<u8>>>>,
    pub condition: Arc<Mutex<Condition>>,
}

impl MemoryCatalog {
    pub fn condition(&self) -> Condition {
        *lock(&self.condition)
    }
}

#[async_trait::async_trait]
impl CatalogStore for MemoryCatalog {
    async fn list(&self, prefix: &str) -> Result<Vec<(String, Vec<u8>)>, CatalogError> {
        let delay = self.condition().delay;
        if !delay.is_zero() {
            sleep(delay).await;
        }
        let entries = lock(&self.entries);
        let listed = entries.iter().filter(|(key, _)| key.starts_with(prefix));
        Ok(listed
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect())
    }

    async fn commit(&self, edits: Vec<Edit>) -> Result<(), CatalogError> {
        sleep(COMMIT_TIME + self.condition().delay / 2).await;
        if self.condition().is_failing {
            return Err(CatalogError("the catalog takes no changes".into()));
        }
        for edit in edits {
            let mut entries = lock(&self.entries);
            match edit {
                Edit::Put(key, value) => _ = entries.insert(key, value),
                Edit::DeletePrefix(prefix) => entries.retain(|key, _| !key.starts_with(&prefix)),
            }
        }
        sleep(COMMIT_TIME + self.condition().delay / 2).await;
        Ok(())
    }
}
