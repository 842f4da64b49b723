//! The catalog as one redb file, for a site with one scheduler.
//!
//! redb refuses all further use after one failed write, so the file is opened again after any
//! failure. If it cannot be written, as on a full file system, it is opened under an [`Overlay`],
//! and commits wait in memory until a later attempt stores them all. A process that ends before
//! that leaves a mark, which tells the next one to catch up from the disks.
//!
//! If the file turns out to be damaged, every call fails, and the scheduler replaces it.

use std::collections::BTreeMap;
use std::fs::{self, File, OpenOptions};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError, RwLock};
use std::time::{Duration, Instant};

use redb::{Builder, Database, ReadableDatabase, ReadableTable, TableDefinition};
use serde::de::IgnoredAny;
use stagger_rpc::lock;

use super::deferred::Deferred;
use super::loading::{load, load_tombstones};
use super::overlay::Overlay;
use super::{CatalogError, CatalogStore, END, Edit, Entry, EntryPage};
use crate::records::{Cluster, RESTORED, Record, Tombstone};

const ENTRIES: TableDefinition<&str, &[u8]> = TableDefinition::new("entries");
/// The size of redb's cache, whose default is 1 GiB.
const CACHE_BYTES: usize = 8 << 20;
/// Commits fail once this much waits in memory. It is enough for months of a large site's takes.
const MAX_DEFERRED_BYTES: usize = 64 << 20;
/// Free space, beyond the deferred edits, that is required before the file is tried again.
const SPARE_BYTES: usize = 1 << 20;
const RETRY_DELAY: Duration = Duration::from_secs(1);
/// The error number of a sector that cannot be read, for which `ErrorKind` has no name.
const EIO: i32 = 5;

/// Extension of an empty marker file beside the catalog, while the catalog file is up to date.
const CURRENT_MARK: &str = "current";
/// Extension of the marker file while commits wait in memory. The marker is renamed rather than
/// created, since a rename needs no free space.
const BEHIND_MARK: &str = "behind";

/// A catalog in a local redb file. Clones share the same database.
#[derive(Clone, Debug)]
pub struct Embedded(Arc<Shared>);

#[derive(Debug)]
struct Shared {
    path: PathBuf,
    /// The open database; `None` after a failure that reopening did not fix.
    database: RwLock<Option<Database>>,
    /// The deferred commits, while the database is under an overlay. This lock is held for every
    /// commit and every reopening.
    backlog: Mutex<Option<Backlog>>,
    /// Why the file cannot be written, if it cannot.
    write_problem: Mutex<Option<String>>,
    is_damaged: AtomicBool,
}

#[derive(Debug)]
struct Backlog {
    edits: Deferred,
    /// The earliest time at which to try writing the file again.
    retry_at: Instant,
}

/// The value that each changed key had before a commit; `None` if the key was absent.
type Undo = Vec<(String, Option<Vec<u8>>)>;

impl Embedded {
    /// Opens the file, creating it if there is none. It fails if the file cannot be written.
    pub fn open(path: &Path) -> Result<Self, CatalogError> {
        let database = open_file(path, &[]).map_err(|error| failed(path, &error))?;
        Ok(Self::new(path, Some(database)))
    }

    /// Opens the file for a scheduler, which must also run on a full file system. Also returns
    /// whether the previous scheduler stopped with commits that were not stored.
    pub(crate) fn open_to_serve(path: &Path) -> Result<(Self, bool), CatalogError> {
        let was_behind = path.with_extension(BEHIND_MARK).exists();
        match open_file(path, &[]) {
            Ok(database) => {
                if !was_behind {
                    let _ = File::create(path.with_extension(CURRENT_MARK));
                }
                Ok((Self::new(path, Some(database)), was_behind))
            }
            Err(error) if is_transient_write_error(&error) => {
                let catalog = Self::new(path, None);
                catalog
                    .0
                    .defer(&mut lock(&catalog.0.backlog), &error, Undo::new())?;
                Ok((catalog, was_behind))
            }
            Err(error) => Err(failed(path, &error)),
        }
    }

    fn new(path: &Path, database: Option<Database>) -> Self {
        Self(Arc::new(Shared {
            path: path.into(),
            database: RwLock::new(database),
            backlog: Mutex::default(),
            write_problem: Mutex::default(),
            is_damaged: AtomicBool::new(false),
        }))
    }

    /// Clears the previous scheduler's marker. Call it once the catalog itself records that it must
    /// catch up.
    pub(crate) fn clear_mark(&self) {
        if lock(&self.0.backlog).is_none() {
            self.0.mark(BEHIND_MARK, CURRENT_MARK);
        }
    }

    /// Describes the damage to the file at `path`. Returns `None` if the file is intact, absent, or
    /// unreadable for a reason other than its content.
    pub(crate) fn find_damage(path: &Path) -> Option<String> {
        path.metadata().ok().filter(|file| file.len() > 0)?;
        let checked = catch_panic(|| {
            first_invalid_key(&builder().create_with_backend(Overlay::open(path)?)?)
        });
        match checked {
            Ok(key) => key.map(|key| format!("its entry {key} is not JSON")),
            Err(error) => is_damage(&error).then(|| error.to_string()),
        }
    }

    /// Whether damage has been found since the file was opened. A damaged file is closed.
    pub(crate) fn is_damaged(&self) -> bool {
        self.0.is_damaged.load(Ordering::Relaxed)
    }

    /// Stores any commits that wait in memory, if the file can be written now.
    pub(crate) async fn store_deferred(&self) -> Result<(), CatalogError> {
        if self.write_problem().is_none() {
            return Ok(());
        }
        self.run(|shared| shared.store_backlog(&mut lock(&shared.backlog)))
            .await
    }

    /// Renames the catalog at `path`, so that another can take its place. Returns its new path.
    pub fn move_aside(path: &Path) -> io::Result<PathBuf> {
        let time = stagger_node::manifest::format_time(stagger_rpc::now()).replace([':', '-'], "");
        let new_path = path.with_extension(format!("{time}.aside"));
        fs::rename(path, &new_path)?;
        Ok(new_path)
    }

    /// Fills an empty catalog from a backup. Nothing is then deleted or repaired until a rebuild.
    pub async fn restore(&self, entries: BTreeMap<String, String>) -> Result<(), CatalogError> {
        let puts = entries
            .into_iter()
            .map(|(key, value)| Edit::Put(key, value.into()));
        let marker = Edit::Put(RESTORED.into(), Vec::new());
        self.commit(puts.chain([marker]).collect()).await?;
        let cluster = load::<Cluster>(self, "").await?.pop().ok_or(CatalogError(
            "it has no cluster; give a file from `stagger catalog backup`".into(),
        ))?;
        // The tokens may have changed while the backup was read, so make every node fetch them
        // again.
        let cluster = Cluster {
            trust_version: stagger_rpc::random_id(),
            ..cluster
        };
        self.commit(vec![cluster.put()]).await
    }

    /// Copies the tombstones of `old` into this catalog, so that erasures and revocations persist.
    pub async fn keep_tombstones_of(&self, old: &Self) -> Result<(), CatalogError> {
        let tombstones = load_tombstones(old).await?;
        self.commit(tombstones.into_iter().map(Tombstone::put).collect())
            .await
    }

    /// Runs `work` on a blocking thread.
    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Shared) -> Result<T, CatalogError> + Send + 'static,
    ) -> Result<T, CatalogError> {
        let shared = self.0.clone();
        let done = tokio::task::spawn_blocking(move || work(&shared)).await;
        done.map_err(|error| failed(&self.0.path, &error))?
    }
}

impl Shared {
    fn with_database<T>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, redb::Error>,
    ) -> Result<T, redb::Error> {
        let database = self.database.read().unwrap_or_else(PoisonError::into_inner);
        catch_panic(|| work(database.as_ref().ok_or(redb::Error::DatabaseClosed)?))
    }

    /// Closes the database, and replaces it with the result of `open`. Readers wait meanwhile.
    fn replace_database(
        &self,
        open: impl FnOnce() -> Result<Database, redb::Error>,
    ) -> Result<(), redb::Error> {
        let mut database = self
            .database
            .write()
            .unwrap_or_else(PoisonError::into_inner);
        let old = database.take();
        let _ = catch_panic(|| Ok(old.map(Database::close)));
        *database = Some(catch_panic(open)?);
        Ok(())
    }

    /// Runs a read. If it keeps failing, reopens the database under an overlay and tries once more.
    fn read<T>(
        &self,
        work: impl Fn(&Database) -> Result<T, redb::Error>,
    ) -> Result<T, CatalogError> {
        if let Ok(found) = self.with_database(&work) {
            return Ok(found);
        }
        // A concurrent commit may have failed, and reopened the database since.
        let mut backlog = lock(&self.backlog);
        let error = match self.with_database(&work) {
            Ok(found) => return Ok(found),
            Err(error) => error,
        };
        self.defer(&mut backlog, &error, Undo::new())?;
        self.with_database(work)
            .map_err(|error| failed(&self.path, &error))
    }

    /// Commits to the file, or else to the overlay and the backlog unless `must_be_durable`.
    fn commit(&self, edits: Vec<Edit>, must_be_durable: bool) -> Result<(), CatalogError> {
        let mut backlog = lock(&self.backlog);
        self.store_backlog(&mut backlog)?;
        if backlog.is_none() {
            let mut undo = Undo::new();
            match self.with_database(|database| apply(database, &edits, &mut undo)) {
                Ok(()) => return Ok(()),
                Err(error) => self.defer(&mut backlog, &error, undo)?,
            }
        }
        let has_space = |backlog: &&mut Backlog| backlog.edits.bytes() < MAX_DEFERRED_BYTES;
        let waiting = backlog
            .as_mut()
            .filter(has_space)
            .filter(|_| !must_be_durable);
        let Some(waiting) = waiting else {
            return Err(CatalogError(
                lock(&self.write_problem).clone().unwrap_or_default(),
            ));
        };
        if let Err(error) = self.with_database(|database| apply(database, &edits, &mut Vec::new()))
        {
            self.defer(&mut backlog, &error, Undo::new())?;
            return Err(failed(&self.path, &error));
        }
        for edit in edits {
            waiting.edits.add(edit);
        }
        Ok(())
    }

    /// Reopens the database under an overlay after `error`. A failed commit may still have taken
    /// effect, so `undo` is applied to revert it.
    fn defer(
        &self,
        backlog: &mut Option<Backlog>,
        error: &redb::Error,
        undo: Undo,
    ) -> Result<(), CatalogError> {
        if self.is_damaged.load(Ordering::Relaxed) {
            return Err(failed(&self.path, &"it is damaged"));
        }
        let problem = format!(
            "the catalog {} cannot be written ({error}), so recording goes on but nothing can be \
             changed; make room on its file system, or check its drive",
            self.path.display()
        );
        if lock(&self.write_problem).replace(problem.clone()).is_none() {
            tracing::error!("{problem}");
            self.mark(CURRENT_MARK, BEHIND_MARK);
        }
        let began = Instant::now();
        let waiting = backlog.get_or_insert_with(|| Backlog {
            edits: Deferred::default(),
            retry_at: began,
        });
        for (key, before) in undo.into_iter().rev() {
            // No key is a prefix of another, so this prefix deletes exactly one key.
            waiting.edits.add(match before {
                Some(value) => Edit::Put(key, value),
                None => Edit::DeletePrefix(key),
            });
        }
        let reopened = self.replace_database(|| {
            let database = builder().create_with_backend(Overlay::open(&self.path)?)?;
            apply(&database, &waiting.edits.edits(), &mut Vec::new())?;
            Ok(database)
        });
        // Reopening a large file is slow, so limit it to 5% of the time.
        waiting.retry_at = Instant::now() + RETRY_DELAY.max(began.elapsed() * 20);
        if reopened.as_ref().is_err_and(is_damage) {
            self.is_damaged.store(true, Ordering::Relaxed);
        }
        reopened.map_err(|error| failed(&self.path, &error))
    }

    /// Stores the backlog in the file, if a retry is due and the file can be written.
    fn store_backlog(&self, backlog: &mut Option<Backlog>) -> Result<(), CatalogError> {
        let Some(waiting) = backlog.as_mut() else {
            return Ok(());
        };
        if Instant::now() < waiting.retry_at || self.is_damaged.load(Ordering::Relaxed) {
            return Ok(());
        }
        if !self.has_space(waiting.edits.bytes() + SPARE_BYTES) {
            waiting.retry_at = Instant::now() + RETRY_DELAY;
            return Ok(());
        }
        let edits = waiting.edits.edits();
        if let Err(error) = self.replace_database(|| open_file(&self.path, &edits)) {
            return self.defer(backlog, &error, Undo::new());
        }
        *backlog = None;
        *lock(&self.write_problem) = None;
        self.mark(BEHIND_MARK, CURRENT_MARK);
        tracing::info!("the catalog can be written again");
        Ok(())
    }

    /// Tests for free space by writing a file, which also detects a quota or a read-only file
    /// system.
    fn has_space(&self, bytes: usize) -> bool {
        let path = self.path.with_extension("probe");
        let written = File::create(&path).and_then(|mut file| {
            file.write_all(&vec![0xff; bytes.min(4 * SPARE_BYTES)])?;
            file.sync_data()
        });
        let _ = fs::remove_file(&path);
        written.is_ok()
    }

    /// Renames the marker file from extension `old` to `new`, or creates it if it is missing.
    fn mark(&self, old: &str, new: &str) {
        let path = self.path.with_extension(new);
        let marked = fs::rename(self.path.with_extension(old), &path)
            .or_else(|_| File::create(&path).map(drop))
            .and_then(|()| stagger_node::state_file::sync_parent(&path));
        if let Err(error) = marked {
            tracing::warn!("cannot make {}: {error}", path.display());
        }
    }
}

fn builder() -> Builder {
    let mut builder = Database::builder();
    builder
        .set_cache_size(CACHE_BYTES)
        .set_check_integrity_on_open(true);
    builder
}

/// Opens or creates the file, and commits `edits` to it.
fn open_file(path: &Path, edits: &[Edit]) -> Result<Database, redb::Error> {
    if path.metadata().is_ok_and(|file| file.len() > 0) {
        let database = builder().open(path)?;
        return apply(&database, edits, &mut Vec::new()).map(|()| database);
    }
    // Create the file here, readable only by its owner, since it holds the signing key.
    let file = OpenOptions::new()
        .append(true)
        .create(true)
        .mode(0o600)
        .open(path)?;
    stagger_node::state_file::sync_parent(path)?;
    // A file left half initialized by a lack of space would later be mistaken for a damaged one.
    let database = builder().create(path).inspect_err(|error| {
        if matches!(error, redb::DatabaseError::Storage(_)) {
            let _ = file.set_len(0);
        }
    })?;
    apply(&database, edits, &mut Vec::new()).map(|()| database)
}

/// Turns a panic into an error, since redb panics on some kinds of damage.
fn catch_panic<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, redb::Error> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(redb::Error::Corrupted("its structure is broken".into())))
}

fn is_damage(error: &redb::Error) -> bool {
    match error {
        redb::Error::Corrupted(_) => true,
        redb::Error::Io(error) => {
            matches!(
                error.kind(),
                ErrorKind::InvalidData | ErrorKind::UnexpectedEof
            ) || error.raw_os_error() == Some(EIO)
        }
        _ => false,
    }
}

/// Whether a write failed for a reason that may pass, such as a full file system. Wrong permissions
/// do not count.
fn is_transient_write_error(error: &redb::Error) -> bool {
    match error {
        redb::Error::Io(error) => error.kind() != ErrorKind::PermissionDenied,
        redb::Error::PreviousIo => true,
        _ => false,
    }
}

fn failed(path: &Path, error: &dyn std::fmt::Display) -> CatalogError {
    let path = path.display();
    CatalogError(format!(
        "cannot use the catalog {path}: {error}; check its disk, or restore it"
    ))
}

fn is_valid_value(value: &[u8]) -> bool {
    value.is_empty() || serde_json::from_slice::<IgnoredAny>(value).is_ok()
}

/// The first key whose value is not JSON.
fn first_invalid_key(database: &Database) -> Result<Option<String>, redb::Error> {
    let table = database.begin_read()?.open_table(ENTRIES)?;
    for entry in between(&table, "", END)? {
        let (key, value) = entry?;
        if !is_valid_value(&value) {
            return Ok(Some(key));
        }
    }
    Ok(None)
}

/// Iterates over the entries with keys in `from..to`.
fn between<'a>(
    table: &'a impl ReadableTable<&'static str, &'static [u8]>,
    from: &'a str,
    to: &'a str,
) -> Result<impl Iterator<Item = Result<Entry, redb::Error>>, redb::Error> {
    Ok(table.range(from..to)?.map(|entry| {
        let (key, value) = entry?;
        Ok((key.value().to_owned(), value.value().to_vec()))
    }))
}

/// Reads the entries whose keys start with `prefix`.
fn under(
    table: &impl ReadableTable<&'static str, &'static [u8]>,
    prefix: &str,
) -> Result<Vec<Entry>, redb::Error> {
    between(table, prefix, &format!("{prefix}{END}"))?.collect()
}

/// Commits `edits` in one transaction, and adds the previous values to `undo`.
fn apply(database: &Database, edits: &[Edit], undo: &mut Undo) -> Result<(), redb::Error> {
    let transaction = database.begin_write()?;
    let mut table = transaction.open_table(ENTRIES)?;
    for edit in edits {
        match edit {
            Edit::Put(key, value) => {
                let before = table.insert(key.as_str(), value.as_slice())?;
                undo.push((key.clone(), before.map(|value| value.value().to_vec())));
            }
            Edit::DeletePrefix(prefix) => {
                for (key, before) in under(&table, prefix)? {
                    table.remove(key.as_str())?;
                    undo.push((key, Some(before)));
                }
            }
        }
    }
    drop(table);
    Ok(transaction.commit()?)
}

#[async_trait::async_trait]
impl CatalogStore for Embedded {
    async fn list(&self, prefix: &str) -> Result<Vec<Entry>, CatalogError> {
        let prefix = prefix.to_owned();
        let list =
            move |database: &Database| under(&database.begin_read()?.open_table(ENTRIES)?, &prefix);
        self.run(move |shared| shared.read(list)).await
    }

    /// Pages go into copies and backups, and redb verifies no checksums on reads. So this checks
    /// that the values are JSON, and has the whole file checked if one is not.
    async fn page(&self, from: &str, to: &str) -> Result<EntryPage, CatalogError> {
        let range = from.to_owned()..to.to_owned();
        let page = move |database: &Database| {
            let table = database.begin_read()?.open_table(ENTRIES)?;
            let page = EntryPage::collect(between(&table, &range.start, &range.end)?)?;
            match page
                .entries
                .iter()
                .find(|(_, value)| !is_valid_value(value))
            {
                Some((key, _)) => Err(redb::Error::Corrupted(format!("{key} is not JSON"))),
                None => Ok(page),
            }
        };
        self.run(move |shared| shared.read(page)).await
    }

    async fn commit(&self, edits: Vec<Edit>) -> Result<(), CatalogError> {
        self.run(move |shared| shared.commit(edits, false)).await
    }

    async fn commit_durably(&self, edits: Vec<Edit>) -> Result<(), CatalogError> {
        self.run(move |shared| shared.commit(edits, true)).await
    }

    fn write_problem(&self) -> Option<String> {
        lock(&self.0.write_problem).clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn put(key: &str, value: u32) -> Edit {
        Edit::Put(key.into(), value.to_string().into())
    }

    async fn content(catalog: &Embedded) -> Vec<String> {
        let entries = catalog.list("").await.unwrap().into_iter();
        entries
            .map(|(key, value)| format!("{key}={}", String::from_utf8(value).unwrap()))
            .collect()
    }

    /// Acts as if a commit of `edits` had reached the file and then failed, with no room to retry.
    fn fail_commit(catalog: &Embedded, edits: &[Edit]) {
        let shared = &catalog.0;
        let mut undo = Undo::new();
        shared
            .with_database(|database| apply(database, edits, &mut undo))
            .unwrap();
        fs::create_dir(shared.path.with_extension("probe")).unwrap();
        let full = io::Error::from(ErrorKind::StorageFull).into();
        shared
            .defer(&mut lock(&shared.backlog), &full, undo)
            .unwrap();
    }

    #[tokio::test]
    async fn commits_wait_in_memory_while_the_file_takes_none_and_are_stored_afterwards() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("catalog.redb");
        let (catalog, _) = Embedded::open_to_serve(&path).unwrap();
        catalog
            .commit(vec![put("a", 1), put("b/1", 1), put("c", 1)])
            .await
            .unwrap();
        fail_commit(
            &catalog,
            &[put("a", 2), put("d", 2), Edit::DeletePrefix("c".into())],
        );
        assert_eq!(content(&catalog).await, ["a=1", "b/1=1", "c=1"]);

        let file = fs::read(&path).unwrap();
        catalog.commit(vec![put("b/2", 3)]).await.unwrap();
        catalog
            .commit(vec![Edit::DeletePrefix("b/".into())])
            .await
            .unwrap();
        catalog.commit(vec![put("b/3", 3)]).await.unwrap();
        let refusal = catalog.commit_durably(vec![put("e", 4)]).await.unwrap_err();
        assert!(refusal.0.contains("make room"), "{refusal}");
        assert_eq!(content(&catalog).await, ["a=1", "b/3=3", "c=1"]);
        assert!(fs::read(&path).unwrap() == file);

        fs::remove_dir(path.with_extension("probe")).unwrap();
        lock(&catalog.0.backlog).as_mut().unwrap().retry_at = Instant::now();
        catalog.commit_durably(vec![put("e", 5)]).await.unwrap();
        assert_eq!(catalog.write_problem(), None);
        drop(catalog);
        let (catalog, was_behind) = Embedded::open_to_serve(&path).unwrap();
        assert!(!was_behind);
        assert_eq!(content(&catalog).await, ["a=1", "b/3=3", "c=1", "e=5"]);

        fail_commit(&catalog, &[]);
        drop(catalog);
        assert!(Embedded::open_to_serve(&path).unwrap().1);
    }

    #[tokio::test]
    async fn damage_under_a_running_scheduler_is_noticed_and_not_passed_on() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("catalog.redb");
        Embedded::open(&path)
            .unwrap()
            .commit(vec![put("a", 1_234_567_890)])
            .await
            .unwrap();
        assert_eq!(Embedded::find_damage(&path), None);
        let mut bytes = fs::read(&path).unwrap();
        let at = bytes
            .windows(10)
            .position(|window| window == b"1234567890")
            .unwrap();
        bytes[at] = b'?';
        fs::write(&path, bytes).unwrap();
        assert!(Embedded::find_damage(&path).is_some());

        // Opening with no check simulates damage that happens after start-up.
        let catalog = Embedded::new(&path, Some(Database::open(&path).unwrap()));
        assert!(catalog.page("", END).await.is_err());
        assert!(catalog.is_damaged());
    }
}
