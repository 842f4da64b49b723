//! Group commit: the task that writes the core's transactions to the store, in order.
//!
//! One commit is in flight at a time, and the next takes all that have come meanwhile, so a slow
//! store costs each change a delay but does not limit how many there are. The transactions of one
//! commit succeed or fail together.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use tokio::sync::mpsc;

use super::interface::CatalogStore;
use crate::core::TxnId;
use crate::core::txn::Txn;
use crate::records::{CatalogError, Edit, MAX_COMMIT_BYTES, MAX_EDITS};

pub type Submitted = (TxnId, Arc<Txn>);
/// The transactions of one commit, and its outcome.
pub type Committed = (Vec<TxnId>, Result<(), CatalogError>);

/// The edits of one commit, with no key in them twice.
#[derive(Default)]
struct Group {
    puts: BTreeMap<String, Vec<u8>>,
    deleted_prefixes: BTreeSet<String>,
    bytes: usize,
}

impl Group {
    /// The edits of one transaction. Of several values for one key, the last counts.
    fn of(edits: Vec<Edit>) -> Self {
        let mut group = Self::default();
        for edit in edits {
            match edit {
                Edit::Put(key, value) => {
                    group.bytes += key.len() + value.len();
                    group.puts.insert(key, value);
                }
                Edit::DeletePrefix(prefix) => {
                    group.bytes += prefix.len() * 2;
                    group.deleted_prefixes.insert(prefix);
                }
            }
        }
        group
    }

    fn count_edits(&self) -> usize {
        self.puts.len() + self.deleted_prefixes.len()
    }

    fn deletes_any_put_of(&self, other: &Self) -> bool {
        self.deleted_prefixes.iter().any(|prefix| {
            let first = other.puts.range(prefix.clone()..).next();
            first.is_some_and(|(key, _)| key.starts_with(prefix))
        })
    }

    /// Whether one round trip to etcd can hold the `later` edits too. It would not keep a put and a
    /// deletion of one key in order.
    fn has_room_for(&self, later: &Self) -> bool {
        self.count_edits() + later.count_edits() < MAX_EDITS
            && self.bytes + later.bytes <= MAX_COMMIT_BYTES
            && !self.deletes_any_put_of(later)
            && !later.deletes_any_put_of(self)
    }

    fn add(&mut self, later: Self) {
        self.puts.extend(later.puts);
        self.deleted_prefixes.extend(later.deleted_prefixes);
        self.bytes += later.bytes;
    }

    fn into_edits(self) -> Vec<Edit> {
        let puts = self
            .puts
            .into_iter()
            .map(|(key, value)| Edit::Put(key, value));
        self.deleted_prefixes
            .into_iter()
            .map(Edit::DeletePrefix)
            .chain(puts)
            .collect()
    }
}

/// Commits the transactions from `txns`, until the core has gone.
pub async fn run(
    store: Arc<dyn CatalogStore>,
    mut txns: mpsc::Receiver<Submitted>,
    outcomes: mpsc::Sender<Committed>,
) {
    let prepare = |(id, txn): Submitted| (id, txn.must_be_durable, Group::of(txn.edits()));
    let mut left_over = None;
    loop {
        if left_over.is_none() {
            left_over = txns.recv().await.map(prepare);
        }
        let Some((first, must_be_durable, mut group)) = left_over.take() else {
            return;
        };
        let mut ids = vec![first];
        while let Ok((id, is_durable, later)) = txns.try_recv().map(prepare) {
            if is_durable != must_be_durable || !group.has_room_for(&later) {
                left_over = Some((id, is_durable, later));
                break;
            }
            ids.push(id);
            group.add(later);
        }
        let outcome = if must_be_durable {
            store.commit_durably(group.into_edits()).await
        } else {
            store.commit(group.into_edits()).await
        };
        if outcomes.send((ids, outcome)).await.is_err() {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn put(key: &str, value: u8) -> Edit {
        Edit::Put(key.into(), vec![value])
    }

    #[test]
    fn a_later_value_replaces_an_earlier_one_but_no_deletion_shares_a_commit_with_its_keys() {
        let mut group = Group::of(vec![put("stream/1", 1), put("take/1/a", 1)]);
        let deletion = Group::of(vec![Edit::DeletePrefix("take/1".into())]);
        assert!(!group.has_room_for(&deletion) && !deletion.has_room_for(&group));

        let later = Group::of(vec![
            put("stream/1", 2),
            Edit::DeletePrefix("take/2".into()),
        ]);
        assert!(group.has_room_for(&later));
        group.add(later);
        assert_eq!(
            group.into_edits(),
            [
                Edit::DeletePrefix("take/2".into()),
                put("stream/1", 2),
                put("take/1/a", 1)
            ]
        );
    }

    #[test]
    fn a_commit_stays_within_what_etcd_takes() {
        let many = Group::of(
            (0..MAX_EDITS - 1)
                .map(|key| put(&key.to_string(), 0))
                .collect(),
        );
        let large = Group::of(vec![Edit::Put(
            "large".into(),
            vec![0; MAX_COMMIT_BYTES - 5],
        )]);
        let small = Group::of(vec![put("small", 0)]);
        assert!(!many.has_room_for(&small) && !large.has_room_for(&small));
    }
}
