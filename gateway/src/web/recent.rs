//! A bounded map that forgets what has not been used lately.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_rpc::lock;
use tokio::time::Instant;

type Entries<K, V> = HashMap<K, (V, Instant)>;

/// It holds `MOST` entries, each until `SECONDS` after its last use.
pub struct Recent<K, V, const MOST: usize, const SECONDS: u64>(Arc<Mutex<Entries<K, V>>>);

impl<K: Send + 'static, V: Send + 'static, const MOST: usize, const SECONDS: u64> Default
    for Recent<K, V, MOST, SECONDS>
{
    fn default() -> Self {
        let entries = Arc::<Mutex<Entries<K, V>>>::default();
        let weak = Arc::downgrade(&entries);
        // An entry may hold a reservation, so it goes even if nobody asks for another.
        tokio::spawn(async move {
            while let Some(entries) = weak.upgrade() {
                lock(&entries).retain(|_, (_, used)| used.elapsed().as_secs() < SECONDS);
                drop(entries);
                tokio::time::sleep(Duration::from_secs(2)).await;
            }
        });
        Self(entries)
    }
}

impl<K: Clone + Eq + Hash, V: Clone, const MOST: usize, const SECONDS: u64>
    Recent<K, V, MOST, SECONDS>
{
    pub fn get(&self, key: &K) -> Option<V> {
        let mut entries = lock(&self.0);
        let (value, used) = entries.get_mut(key)?;
        *used = Instant::now();
        Some(value.clone())
    }

    /// If it is full, the entry that was used longest ago makes way.
    pub fn get_or(&self, key: K, make: impl FnOnce() -> V) -> V {
        let mut entries = lock(&self.0);
        if entries.len() >= MOST && !entries.contains_key(&key) {
            remove_oldest(&mut entries);
        }
        let (value, used) = entries
            .entry(key)
            .or_insert_with(|| (make(), Instant::now()));
        *used = Instant::now();
        value.clone()
    }

    pub fn remove(&self, key: &K) {
        lock(&self.0).remove(key);
    }

    /// Forgets the entries that were used longest ago, for as long as `is_crowded`.
    pub fn make_room(&self, is_crowded: impl Fn() -> bool) {
        let mut entries = lock(&self.0);
        while !entries.is_empty() && is_crowded() {
            remove_oldest(&mut entries);
        }
    }
}

fn remove_oldest<K: Clone + Eq + Hash, V>(entries: &mut Entries<K, V>) {
    let oldest = entries
        .iter()
        .min_by_key(|(_, (_, used))| *used)
        .map(|(key, _)| key.clone());
    if let Some(key) = oldest {
        entries.remove(&key);
    }
}
