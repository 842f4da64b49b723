//! A bounded map whose entries expire some time after their last use.
//!
//! Each cache has a task that removes expired entries, because an entry may hold a reservation
//! that must be given up even if no more requests come. The task ends when the cache is dropped.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use stagger_rpc::lock;
use tokio::time::Instant;

/// How often expired entries are removed.
const SWEEP_INTERVAL: Duration = Duration::from_secs(2);

struct Entry<V> {
    value: V,
    last_used: Instant,
}

/// A cache with a time to live, which evicts the least recently used entry when it is full.
pub struct TtlCache<K, V> {
    entries: Arc<Mutex<HashMap<K, Entry<V>>>>,
    capacity: usize,
}

impl<K, V> TtlCache<K, V>
where
    K: Clone + Eq + Hash + Send + 'static,
    V: Clone + Send + 'static,
{
    /// A cache of up to `capacity` entries, each kept until `ttl` after its last use.
    pub fn new(capacity: usize, ttl: Duration) -> Self {
        let entries = Arc::<Mutex<HashMap<K, Entry<V>>>>::default();
        let weak = Arc::downgrade(&entries);
        tokio::spawn(async move {
            while let Some(entries) = weak.upgrade() {
                lock(&entries).retain(|_, entry| entry.last_used.elapsed() < ttl);
                drop(entries);
                tokio::time::sleep(SWEEP_INTERVAL).await;
            }
        });
        Self { entries, capacity }
    }

    /// The value for `key`. This counts as a use.
    pub fn get(&self, key: &K) -> Option<V> {
        let mut entries = lock(&self.entries);
        let entry = entries.get_mut(key)?;
        entry.last_used = Instant::now();
        Some(entry.value.clone())
    }

    /// The value for `key`, which `make` supplies if there is none. This counts as a use.
    pub fn get_or_insert_with(&self, key: K, make: impl FnOnce() -> V) -> V {
        let mut entries = lock(&self.entries);
        if entries.len() >= self.capacity && !entries.contains_key(&key) {
            evict_oldest(&mut entries);
        }
        let entry = entries.entry(key).or_insert_with(|| Entry {
            value: make(),
            last_used: Instant::now(),
        });
        entry.last_used = Instant::now();
        entry.value.clone()
    }

    pub fn remove(&self, key: &K) {
        lock(&self.entries).remove(key);
    }

    /// Evicts the least recently used entry for as long as `condition` holds.
    pub fn evict_while(&self, condition: impl Fn() -> bool) {
        let mut entries = lock(&self.entries);
        while !entries.is_empty() && condition() {
            evict_oldest(&mut entries);
        }
    }
}

fn evict_oldest<K: Clone + Eq + Hash, V>(entries: &mut HashMap<K, Entry<V>>) {
    let oldest = entries.iter().min_by_key(|(_, entry)| entry.last_used);
    if let Some(key) = oldest.map(|(key, _)| key.clone()) {
        entries.remove(&key);
    }
}
