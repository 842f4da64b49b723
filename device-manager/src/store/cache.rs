//! A cache of what was read from the disk last, bounded by the weight of its values.

use std::collections::{HashMap, VecDeque};
use std::hash::Hash;

/// A first-in, first-out cache. The value of a key never changes.
#[derive(Debug)]
pub struct WeightedCache<K, V> {
    values: HashMap<K, V>,
    /// The keys from the oldest on, each with the weight of its value.
    order: VecDeque<(K, usize)>,
    weight: usize,
    max_weight: usize,
}

impl<K: Copy + Eq + Hash, V> WeightedCache<K, V> {
    pub fn new(max_weight: usize) -> Self {
        Self {
            values: HashMap::new(),
            order: VecDeque::new(),
            weight: 0,
            max_weight,
        }
    }

    pub fn get(&self, key: K) -> Option<&V> {
        self.values.get(&key)
    }

    /// Pushes out the oldest values to make room, but keeps this one however heavy it is.
    pub fn insert(&mut self, key: K, value: V, weight: usize) {
        if self.values.insert(key, value).is_some() {
            return;
        }
        self.weight += weight + 1;
        while self.weight > self.max_weight
            && let Some((oldest, weight)) = self.order.pop_front()
        {
            self.values.remove(&oldest);
            self.weight -= weight;
        }
        self.order.push_back((key, weight + 1));
    }
}
