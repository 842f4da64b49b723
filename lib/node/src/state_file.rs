//! The small files in a data directory. Each is replaced whole or not at all.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Mutex;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// The version marker of every state file.
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    content: T,
}

/// Reads a JSON file that [`save`] wrote; `None` if it does not exist.
pub fn load<T: DeserializeOwned>(path: &Path) -> io::Result<Option<T>> {
    let bytes = match fs::read(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
        other => other.map_err(|error| with_context("read", path, &error))?,
    };
    let damaged = |error| {
        io::Error::other(format!(
            "{} is damaged ({error}); restore it or remove it",
            path.display()
        ))
    };
    let file: Versioned<serde_json::Value> = serde_json::from_slice(&bytes).map_err(damaged)?;
    if file.version != VERSION {
        let path = path.display();
        return Err(io::Error::other(format!(
            "{path} is from a newer Stagger; upgrade this one"
        )));
    }
    serde_json::from_value(file.content).map_err(damaged)
}

/// Writes a struct as JSON, with a version marker.
pub fn save<T: Serialize>(path: &Path, content: &T) -> io::Result<()> {
    replace(
        path,
        &serde_json::to_vec_pretty(&Versioned {
            version: VERSION,
            content,
        })?,
    )
}

/// Replaces a file durably, leaving it readable by its owner only.
pub fn replace(path: &Path, bytes: &[u8]) -> io::Result<()> {
    // The roles of one process share files, and so would share their temporary files.
    static WRITING: Mutex<()> = Mutex::new(());
    let _guard = WRITING.lock();
    let temporary = path.with_added_extension("new");
    let write = || {
        let mut options = OpenOptions::new();
        let mut file = options
            .write(true)
            .create(true)
            .truncate(true)
            .mode(0o600)
            .open(&temporary)?;
        file.write_all(bytes)?;
        file.sync_all()?;
        fs::rename(&temporary, path)?;
        sync_parent(path)
    };
    write().map_err(|error| with_context("write", path, &error))
}

/// Makes the creation or renaming of `path` durable.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path
        .parent()
        .filter(|parent| !parent.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}

/// Adds the path and the next step to an error of reading or writing.
fn with_context(verb: &str, path: &Path, error: &io::Error) -> io::Error {
    let path = path.display();
    io::Error::new(
        error.kind(),
        format!("cannot {verb} {path}: {error}; check its owner and space"),
    )
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn a_file_from_a_newer_version_or_a_damaged_one_is_refused_by_name() {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("state.json");
        let load = || load::<BTreeMap<String, u32>>(&path);
        assert_eq!(load().unwrap(), None);
        let content = BTreeMap::from([("disks".to_owned(), 3)]);
        save(&path, &content).unwrap();
        assert_eq!(load().unwrap(), Some(content));
        fs::write(&path, r#"{"version": 2}"#).unwrap();
        assert!(
            load()
                .unwrap_err()
                .to_string()
                .contains("state.json is from a newer Stagger")
        );
        fs::write(&path, "{").unwrap();
        assert!(
            load()
                .unwrap_err()
                .to_string()
                .contains("state.json is damaged")
        );
    }
}
