//! The catalog as one redb file, for a site with one scheduler.

use std::fs::OpenOptions;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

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
            // Made here so that only its owner can read it: it holds the cameras' passwords.
            OpenOptions::new().append(true).create(true).mode(0o600).open(path)?;
            stagger_proto::state_file::sync_parent(path)?;
            let database = Database::builder().set_cache_size(CACHE_BYTES).create(path)?;
            apply(&database, Vec::new())?;
            Ok(database)
        };
        let database = open().map_err(|error| failed(path, &error))?;
        Ok(Self { database: Arc::new(database), path: path.into() })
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
