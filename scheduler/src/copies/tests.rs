//! Copies and tombstones on disks that are maps in memory.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};

use futures::future::join_all;
use stagger_model::{ClusterId, DiskId, StreamId, TokenId};
use stagger_rpc::blobs::{BlobDisk, BlobListing, MAX_BLOB_BYTES, SharedBlobDisk};
use stagger_rpc::lock;
use tonic::Status;

use super::files::CopyLocations;
use super::key::CopyKey;
use super::manifest::{Contents, CopyHolder, Manifest, PIECE_BIT, Version};
use super::reader::{Choice, DiskReply, Strictness, choose, fill};
use super::tombstones::DiskTombstones;
use super::tracking::Tracked;
use super::writer::{Target, Writer, Written};
use crate::records::Tombstone;
use crate::records::{Cluster, Record};
use crate::store::{CatalogError, CatalogStore, END, Edit, Entry, EntryPage};

const CLUSTER: ClusterId = ClusterId(1);

/// A catalog in memory. It yields in every call, so that concurrent tasks interleave.
#[derive(Debug, Default)]
struct MemoryCatalog(Mutex<BTreeMap<String, Vec<u8>>>);

#[async_trait::async_trait]
impl CatalogStore for MemoryCatalog {
    async fn list(&self, prefix: &str) -> Result<Vec<Entry>, CatalogError> {
        Ok(self.page(prefix, &format!("{prefix}{END}")).await?.entries)
    }

    async fn page(&self, from: &str, to: &str) -> Result<EntryPage, CatalogError> {
        tokio::task::yield_now().await;
        let all = lock(&self.0);
        let entries = all.range(from.to_owned()..to.to_owned());
        let entries = entries
            .map(|(key, value)| (key.clone(), value.clone()))
            .collect();
        Ok(EntryPage {
            entries,
            next: None,
        })
    }

    async fn commit(&self, edits: Vec<Edit>) -> Result<(), CatalogError> {
        tokio::task::yield_now().await;
        let mut all = lock(&self.0);
        for edit in edits {
            match edit {
                Edit::Put(key, value) => _ = all.insert(key, value),
                Edit::DeletePrefix(prefix) => all.retain(|key, _| !key.starts_with(&prefix)),
            }
        }
        Ok(())
    }
}

struct MemoryDisk {
    id: DiskId,
    limit_bytes: u64,
    blobs: Mutex<BTreeMap<u64, Vec<u8>>>,
    /// The space that is really free, which on a full disk may be less than the limit.
    free_bytes: AtomicUsize,
    written_bytes: AtomicUsize,
    /// Every write fails once this has run out, as if the power were cut.
    writes_left: AtomicUsize,
}

fn disk(id: u64, limit_bytes: u64) -> Arc<MemoryDisk> {
    Arc::new(MemoryDisk {
        id: DiskId(id),
        limit_bytes,
        blobs: Mutex::default(),
        free_bytes: AtomicUsize::new(usize::MAX),
        written_bytes: AtomicUsize::new(0),
        writes_left: AtomicUsize::new(usize::MAX),
    })
}

#[async_trait::async_trait]
impl BlobDisk for MemoryDisk {
    fn id(&self) -> DiskId {
        self.id
    }

    async fn list(&self) -> Result<BlobListing, Status> {
        let blobs = lock(&self.blobs);
        let lengths = blobs
            .iter()
            .map(|(&key, content)| (key, content.len() as u64))
            .collect();
        Ok(BlobListing {
            lengths,
            limit_bytes: self.limit_bytes,
            page_bytes: 64 << 10,
        })
    }

    async fn read(&self, key: u64) -> Result<Vec<u8>, Status> {
        Ok(lock(&self.blobs).get(&key).cloned().unwrap_or_default())
    }

    async fn put(&self, key: u64, content: Vec<u8>) -> Result<(), Status> {
        tokio::task::yield_now().await;
        self.writes_left
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, |left| {
                left.checked_sub(1)
            })
            .map_err(|_| Status::unavailable("no power"))?;
        self.written_bytes
            .fetch_add(content.len(), Ordering::Relaxed);
        let mut blobs = lock(&self.blobs);
        let others = blobs.iter().filter(|(other, _)| **other != key);
        let used = others.map(|(_, content)| content.len()).sum::<usize>() + content.len();
        assert!(used as u64 <= self.limit_bytes && content.len() <= MAX_BLOB_BYTES);
        if used > self.free_bytes.load(Ordering::Relaxed) {
            return Err(Status::resource_exhausted("no room"));
        }
        blobs.insert(key, content);
        blobs.retain(|_, content| !content.is_empty());
        Ok(())
    }
}

struct Site {
    key: CopyKey,
    catalog: Tracked,
}

fn put(key: impl ToString, value: impl ToString) -> Edit {
    Edit::Put(key.to_string(), value.to_string().into())
}

impl Site {
    /// Creates a catalog with the given number of 1 kB entries under each prefix.
    async fn new(counts: &[(&str, u32)]) -> Self {
        let catalog = Tracked {
            catalog: Box::<MemoryCatalog>::default(),
            tracker: Arc::default(),
        };
        let cluster = Cluster {
            id: CLUSTER,
            signing_key: crate::records::vault::SigningKey::Clear {
                signing_seed: [7; 32],
            },
            trust_version: 1,
            adopted: Vec::new(),
            recovery_digest: None,
        };
        let mut edits = vec![cluster.put()];
        for &(prefix, count) in counts {
            edits.extend((0..count).map(|n| put(format!("{prefix}{n:06}"), "secret".repeat(170))));
        }
        catalog.commit(edits).await.unwrap();
        Self {
            key: CopyKey::generate(),
            catalog,
        }
    }

    fn writer(&self, era: u64) -> Writer {
        let mut writer = Writer::new(self.key.clone(), CLUSTER);
        writer.version.era = era;
        writer
    }

    async fn copy(&self, writer: &mut Writer, disks: &[&Arc<MemoryDisk>]) -> Written {
        let inspect = |&disk: &&Arc<MemoryDisk>| {
            Target::inspect("http://node:1".into(), disk.clone(), &self.key, true)
        };
        let targets = join_all(disks.iter().map(inspect)).await;
        writer
            .write(&self.catalog, &self.catalog.tracker, targets)
            .await
            .unwrap()
    }

    /// The catalog that is recovered from the copy on the first of `disks`.
    async fn recovered(&self, disks: &[&Arc<MemoryDisk>]) -> Option<BTreeMap<String, Vec<u8>>> {
        let ask =
            |&disk: &&Arc<MemoryDisk>| DiskReply::ask(disk.clone() as SharedBlobDisk, &self.key);
        let answers: Vec<_> = join_all(disks.iter().map(ask))
            .await
            .into_iter()
            .flatten()
            .collect();
        let catalog = MemoryCatalog::default();
        let manifest = answers[0].manifest.as_ref()?;
        let is_filled = fill(&catalog, &self.key, manifest, &answers).await.unwrap();
        assert_eq!(
            catalog.list(Cluster::PREFIX).await.unwrap().len(),
            usize::from(is_filled)
        );
        Some(content(&catalog).await).filter(|_| is_filled)
    }
}

/// All entries, except those that a recovery itself writes.
async fn content(catalog: &dyn CatalogStore) -> BTreeMap<String, Vec<u8>> {
    let entries = catalog.list("").await.unwrap().into_iter();
    entries
        .filter(|(key, _)| key != Cluster::PREFIX && key != "catch-up")
        .collect()
}

#[tokio::test]
async fn a_change_to_a_large_catalog_rewrites_little_and_a_new_leader_rewrites_nothing() {
    let site = Site::new(&[("audit/", 8000), ("stream/", 2000), ("take/", 40_000)]).await;
    site.catalog
        .commit(vec![put("stream/huge", "x".repeat(5 << 20))])
        .await
        .unwrap();
    let disk = disk(1, 200 << 20);
    let written = || disk.written_bytes.swap(0, Ordering::Relaxed);
    let mut writer = site.writer(1);
    assert!(site.copy(&mut writer, &[&disk]).await.is_complete);
    assert!(written() > 55_000_000 && lock(&disk.blobs).len() < 250);
    site.copy(&mut writer, &[&disk]).await;
    assert_eq!(written(), 0);

    let edits = vec![
        put("take/005000", 1),
        Edit::DeletePrefix("audit/001".into()),
        put("zz", 2),
    ];
    site.catalog.commit(edits).await.unwrap();
    site.copy(&mut writer, &[&disk]).await;
    assert!((1..4_000_000).contains(&written()));
    site.copy(&mut site.writer(2), &[&disk]).await;
    assert!((1..100_000).contains(&written()));
    assert!(site.recovered(&[&disk]).await == Some(content(&site.catalog).await));
}

#[tokio::test]
async fn a_copy_is_of_one_moment_however_fast_the_catalog_changes() {
    let site = Site::new(&[("stream/", 26_000)]).await;
    let disk = disk(1, 100 << 20);
    let keys = ["a", "stream/000100", "stream/011000", "take/z"];
    let changing = async {
        for count in 0.. {
            site.catalog
                .commit(keys.map(|key| put(key, count)).into())
                .await
                .unwrap();
        }
    };
    let copying = async {
        let mut writer = site.writer(1);
        for _ in 0..2 {
            site.copy(&mut writer, &[&disk]).await;
            let recovered = site.recovered(&[&disk]).await.unwrap();
            assert!(keys.iter().all(|&key| recovered[key] == recovered["a"]));
        }
    };
    tokio::select! {
        () = changing => {}
        () = copying => {}
    }
}

#[tokio::test]
async fn a_power_cut_at_any_write_leaves_the_old_copy_or_the_new() {
    for writes in 0.. {
        let site = Site::new(&[("stream/", 400), ("take/", 100)]).await;
        let disk = disk(1, 2 << 20);
        site.copy(&mut site.writer(1), &[&disk]).await;
        let old = content(&site.catalog).await;
        let edits = vec![
            Edit::DeletePrefix("stream/0001".into()),
            put("a", 1),
            put("take/z", 1),
        ];
        site.catalog.commit(edits).await.unwrap();
        let new = content(&site.catalog).await;

        disk.writes_left.store(writes, Ordering::Relaxed);
        let written = site.copy(&mut site.writer(2), &[&disk]).await;
        let recovered = site.recovered(&[&disk]).await.unwrap();
        if written.failures.is_empty() {
            assert!(recovered == new && writes > 3);
            return;
        }
        assert!(
            recovered == old || recovered == new,
            "after {writes} writes"
        );
    }
}

#[tokio::test]
async fn a_small_disk_keeps_the_essentials_and_then_the_newest_of_the_audit_log() {
    let site = Site::new(&[("audit/", 3000), ("stream/", 100), ("take/", 100)]).await;
    let small = disk(1, 3 << 20);
    let tiny = disk(2, 100 << 10);
    let full = disk(3, 100 << 20);
    full.free_bytes.store(2 << 20, Ordering::Relaxed);
    let written = site
        .copy(&mut site.writer(1), &[&small, &tiny, &full])
        .await;
    assert!(!written.is_complete && written.holders.len() == 2);
    assert!(written.failures[0].1.contains("too little room"));
    for disk in [small, full] {
        let recovered = site.recovered(&[&disk]).await.unwrap();
        let has = |key| recovered.contains_key(key);
        assert!(has("stream/000000") && has("stream/000099") && has("audit/002999"));
        assert!(!has("audit/000000") && !has("take/000000"));
    }
}

#[tokio::test]
async fn a_copy_shows_nothing_without_its_key_and_a_damaged_piece_is_taken_from_another_disk() {
    let site = Site::new(&[("stream/", 20)]).await;
    let first = disk(1, 1 << 20);
    let second = disk(2, 1 << 20);
    let mut writer = site.writer(1);
    site.copy(&mut writer, &[&first, &second]).await;
    let stored = lock(&first.blobs)
        .values()
        .flatten()
        .copied()
        .collect::<Vec<_>>();
    assert!(
        !stored
            .windows(6)
            .any(|window| [b"secret", b"stream"].iter().any(|w| window == *w))
    );
    assert!(
        Manifest::read(&*first, &CopyKey::generate())
            .await
            .unwrap()
            .is_none()
    );

    for (_, piece) in lock(&first.blobs).range_mut(PIECE_BIT..) {
        piece[20] ^= 1;
    }
    let whole = Some(content(&site.catalog).await);
    assert!(site.recovered(&[&first]).await.is_none());
    assert!(site.recovered(&[&first, &second]).await == whole);
    site.copy(&mut writer, &[&first, &second]).await;
    assert!(site.recovered(&[&first]).await == whole);
}

#[tokio::test]
async fn a_tombstone_on_any_disk_outweighs_an_older_copy() {
    let site = Site::new(&[]).await;
    let token = format!("token/{}", TokenId(5));
    site.catalog.commit(vec![put(&token, 1)]).await.unwrap();
    let with_copy = disk(1, 1 << 20);
    site.copy(&mut site.writer(1), &[&with_copy]).await;

    let other = disk(2, 1 << 20);
    let mut wanted: BTreeSet<_> = (1..5000)
        .map(|id| Tombstone::ErasedStream(StreamId(id)))
        .collect();
    for more in [
        Tombstone::ErasedStream(StreamId(0)),
        Tombstone::RevokedToken(TokenId(5)),
    ] {
        wanted.insert(more);
        DiskTombstones::read(&*other)
            .await
            .unwrap()
            .add(&*other, &wanted)
            .await
            .unwrap();
    }
    assert!(DiskTombstones::read(&*other).await.unwrap().found == wanted);
    let recovered = site.recovered(&[&with_copy, &other]).await.unwrap();
    assert!(!recovered.contains_key(&token) && recovered.len() == wanted.len());
}

#[test]
fn only_the_newest_copy_of_the_known_disks_is_taken_unasked() {
    let holders = |disks: &[u64]| -> Vec<_> {
        disks
            .iter()
            .map(|&disk| CopyHolder {
                disk: DiskId(disk),
                url: String::new(),
            })
            .collect()
    };
    let copy = |era, disks| Manifest {
        cluster: CLUSTER,
        version: Version { era, count: 1 },
        holders: holders(disks),
        contents: Contents::default(),
    };
    // Disk 3 has been in a drawer since era 1.
    let old = copy(1, &[1, 2, 3]);
    let new = copy(2, &[1, 2]);
    let foreign = Manifest {
        cluster: ClusterId(9),
        ..copy(9, &[3])
    };
    let known = CopyLocations {
        cluster: CLUSTER,
        holders: holders(&[1, 2]),
        oldest_current: new.version,
    };
    let choice = |copies, answered: &[u64], known, strictness| {
        choose(
            copies,
            &answered.iter().copied().map(DiskId).collect(),
            known,
            strictness,
        )
    };
    let wait = |disks| Choice::Wait(holders(disks));
    let known = Some(&known);
    use Strictness::{Anything, CurrentCopy, EveryDisk};

    assert_eq!(
        choice(vec![&old, &new], &[1, 2, 3], known, EveryDisk),
        Choice::Copies(vec![&new])
    );
    assert_eq!(choice(vec![&new], &[1], known, EveryDisk), wait(&[2]));
    assert_eq!(
        choice(vec![&new], &[1], known, CurrentCopy),
        Choice::Copies(vec![&new])
    );
    assert_eq!(choice(vec![&old], &[3], known, CurrentCopy), wait(&[1, 2]));
    assert_eq!(
        choice(vec![&old], &[1, 2, 3], known, CurrentCopy),
        wait(&[])
    );
    assert_eq!(
        choice(vec![&foreign], &[3], known, CurrentCopy),
        wait(&[1, 2])
    );
    assert_eq!(
        choice(vec![&old], &[3], known, Anything),
        Choice::Copies(vec![&old])
    );
    assert_eq!(choice(vec![], &[1, 2], known, EveryDisk), Choice::NoCopy);

    assert_eq!(choice(vec![&old], &[3], None, CurrentCopy), wait(&[1, 2]));
    assert_eq!(
        choice(vec![&old, &new], &[1, 2, 3], None, EveryDisk),
        Choice::Copies(vec![&new])
    );
}

#[test]
fn a_key_survives_retyping_and_a_slip_is_caught() {
    let key = CopyKey::generate();
    let text = key.reveal();
    assert!(
        format!(" {}\r\n", text.to_uppercase())
            .parse::<CopyKey>()
            .unwrap()
            == key
    );
    assert!(text[..text.len() - 2].parse::<CopyKey>().is_err());
}
