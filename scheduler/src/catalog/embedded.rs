//! The catalog as one redb file, for a site with one scheduler.

use std::collections::BTreeMap;
use std::fs::OpenOptions;
use std::io::ErrorKind;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};
use serde::de::IgnoredAny;

use super::records::{Cluster, RESTORED, load};
use super::{Catalog, CatalogError, Edit};

const ENTRIES: TableDefinition<&str, &[u8]> = TableDefinition::new("entries");
/// The default is a gigabyte.
const CACHE_BYTES: usize = 8 << 20;

#[derive(Debug)]
pub struct Embedded {
    database: Arc<Database>,
    path: PathBuf,
}

impl Embedded {
    /// Opens the file, creating it if there is none.
    pub fn open(path: &Path) -> Result<Self, CatalogError> {
        let open = || -> Result<Database, redb::Error> {
            // Made here so that only its owner can read it: it holds the signing key.
            OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
            stagger_proto::state_file::sync_parent(path)?;
            let database = Database::builder().set_cache_size(CACHE_BYTES).create(path)?;
            apply(&database, Vec::new())?;
            Ok(database)
        };
        let database = open().map_err(|error| failed(path, &error))?;
        Ok(Self { database: Arc::new(database), path: path.into() })
    }

    /// Why the file at `path` is beyond use, if it is there and its content is the cause.
    pub fn damage(path: &Path) -> Option<String> {
        let check = || -> Result<Option<String>, redb::Error> {
            let mut database = Database::builder().set_cache_size(CACHE_BYTES).open(path)?;
            database.check_integrity()?;
            let entries = under(&database.begin_read()?.open_table(ENTRIES)?, "")?;
            let is_bad = |(_, value): &(_, Vec<u8>)| {
                !value.is_empty() && serde_json::from_slice::<IgnoredAny>(value).is_err()
            };
            Ok(entries
                .into_iter()
                .find(is_bad)
                .map(|(key, _)| format!("its entry {key} is not JSON")))
        };
        path.metadata().ok().filter(|file| file.len() > 0)?;
        // redb asserts on some damage. That is an answer here, and no failure to report.
        let hook = std::panic::take_hook();
        std::panic::set_hook(Box::new(|_| {}));
        let checked = std::panic::catch_unwind(check);
        std::panic::set_hook(hook);
        match checked {
            Err(_) => Some("its structure is broken".into()),
            Ok(Err(redb::Error::Corrupted(why))) => Some(why),
            Ok(Err(redb::Error::Io(error)))
                if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::UnexpectedEof) =>
            {
                Some(error.to_string())
            }
            Ok(other) => other.ok().flatten(),
        }
    }

    /// Fills an empty catalog from a backup. Nothing is then deleted or repaired until a rebuild.
    pub async fn restore(&self, entries: BTreeMap<String, String>) -> Result<(), CatalogError> {
        let puts = entries.into_iter().map(|(key, value)| Edit::Put(key, value.into()));
        self.commit(puts.chain([Edit::Put(RESTORED.into(), Vec::new())]).collect()).await?;
        let cluster = load::<Cluster>(self, "").await?.pop();
        cluster.map(drop).ok_or(CatalogError(
            "it has no cluster; give a file from `stagger catalog backup`".into(),
        ))
    }

    async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, redb::Error> + Send + 'static,
    ) -> Result<T, CatalogError> {
        let database = self.database.clone();
        let done = tokio::task::spawn_blocking(move || work(&database)).await;
        done.map_err(|error| failed(&self.path, &error))?
            .map_err(|error| failed(&self.path, &error))
    }
}

fn failed(path: &Path, error: &dyn std::fmt::Display) -> CatalogError {
    let path = path.display();
    CatalogError(format!("cannot use the catalog {path}: {error}; check its disk, or restore it"))
}

fn under(
    table: &impl ReadableTable<&'static str, &'static [u8]>,
    prefix: &str,
) -> Result<Vec<(String, Vec<u8>)>, redb::Error> {
    let mut entries = Vec::new();
    for entry in table.range(prefix..)? {
        let (key, value) = entry?;
        if !key.value().starts_with(prefix) {
            break;
        }
        entries.push((key.value().to_owned(), value.value().to_vec()));
    }
    Ok(entries)
}

fn apply(database: &Database, edits: Vec<Edit>) -> Result<(), redb::Error> {
    let transaction = database.begin_write()?;
    let mut table = transaction.open_table(ENTRIES)?;
    for edit in edits {
        match edit {
            Edit::Put(key, value) => drop(table.insert(&*key, &*value)?),
            Edit::DeletePrefix(prefix) => {
                for (key, _) in under(&table, &prefix)? {
                    table.remove(&*key)?;
                }
            }
        }
    }
    drop(table);
    Ok(transaction.commit()?)
}

#[async_trait::async_trait]
impl Catalog for Embedded {
    async fn list(&self, prefix: &str) -> Result<Vec<(String, Vec<u8>)>, CatalogError> {
        let prefix = prefix.to_owned();
        self.run(move |database| under(&database.begin_read()?.open_table(ENTRIES)?, &prefix)).await
    }

    async fn commit(&self, edits: Vec<Edit>) -> Result<(), CatalogError> {
        self.run(move |database| apply(database, edits)).await
    }
}
