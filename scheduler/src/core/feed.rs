//! What has changed since the version that a node last confirmed.

use std::collections::BTreeMap;

/// A node that has missed more changes than this is sent everything.
const MAX_MARKS: usize = 4096;

/// What a node must be sent to be up to date.
#[derive(Debug, PartialEq, Eq)]
pub enum Update<M> {
    Unchanged,
    /// The node needs what these marks name. There may be none, if only something that goes with
    /// every update has changed.
    Changes(Vec<M>),
    All,
}

/// The changes that concern one node, each named by a mark of type `M`.
#[derive(Debug)]
pub struct Feed<M> {
    version: u64,
    /// The earliest version that `marks` can bring up to date.
    floor: u64,
    /// Each mark, with the version that it last caused.
    marks: BTreeMap<M, u64>,
}

impl<M: Copy + Ord> Feed<M> {
    /// Begins at a version that follows from the random `seed`, so that no version which a node has
    /// from another leader is taken for one of this feed's.
    pub fn new(seed: u64) -> Self {
        let version = (seed >> 1).max(1);
        Self {
            version,
            floor: version,
            marks: BTreeMap::new(),
        }
    }

    pub fn version(&self) -> u64 {
        self.version
    }

    /// Begins a new version that names nothing in particular.
    pub fn advance(&mut self) {
        self.version += 1;
    }

    pub fn mark(&mut self, mark: M) {
        self.advance();
        self.marks.insert(mark, self.version);
        if self.marks.len() > MAX_MARKS {
            self.mark_all();
        }
    }

    pub fn mark_all(&mut self) {
        self.advance();
        self.floor = self.version;
        self.marks.clear();
    }

    /// What a node with the version `confirmed` lacks. The marks up to that version are forgotten.
    pub fn update_from(&mut self, confirmed: u64) -> Update<M> {
        if !(self.floor..=self.version).contains(&confirmed) {
            return Update::All;
        }
        self.floor = confirmed;
        self.marks.retain(|_, version| *version > confirmed);
        if confirmed == self.version {
            Update::Unchanged
        } else {
            Update::Changes(self.marks.keys().copied().collect())
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_is_repeated_until_its_version_is_confirmed() {
        let mut feed = Feed::new(1000);
        assert_eq!(feed.update_from(0), Update::All);
        let first = feed.version();
        feed.mark(1);
        let second = feed.version();
        feed.mark(2);
        assert_eq!(feed.update_from(first), Update::Changes(vec![1, 2]));
        assert_eq!(feed.update_from(first), Update::Changes(vec![1, 2]));
        assert_eq!(feed.update_from(second), Update::Changes(vec![2]));
        assert_eq!(feed.update_from(feed.version()), Update::Unchanged);
        assert_eq!(feed.update_from(first), Update::All);
    }

    #[test]
    fn a_node_that_has_missed_too_much_is_sent_everything() {
        let mut feed = Feed::new(1000);
        let first = feed.version();
        for mark in 0..=MAX_MARKS {
            feed.mark(mark);
        }
        assert_eq!(feed.update_from(first), Update::All);
        assert_eq!(feed.update_from(feed.version()), Update::Unchanged);
    }
}
