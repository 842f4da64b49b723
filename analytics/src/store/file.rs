//! The database's file: who may read it, and its encryption by SQLCipher.

use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rusqlite::{Connection, OpenFlags, params};
use stagger_node::sealing::Key;
use stagger_node::state_file;

/// How a database begins that is not encrypted.
const CLEAR_HEADER: &[u8] = b"SQLite format 3\0";

/// In this form, SQLCipher takes the key as it is, and so opens at once.
fn raw(key: &Key) -> String {
    format!("x'{}'", hex::encode(key.0))
}

pub fn connect(path: &Path, flags: OpenFlags, key: Option<&Key>) -> rusqlite::Result<Connection> {
    let connection = Connection::open_with_flags(path, flags)?;
    if let Some(key) = key {
        connection.pragma_update(None, "key", raw(key))?;
    }
    Ok(connection)
}

/// Makes a database that is there private, and encrypts it if there is a `key` and it is in the clear.
pub fn protect(path: &Path, key: Option<&Key>) -> io::Result<()> {
    let mut header = Vec::new();
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        file => file?
            .take(CLEAR_HEADER.len() as u64)
            .read_to_end(&mut header)?,
    };
    for ending in ["", "-wal", "-shm"] {
        let mut name = path.as_os_str().to_owned();
        name.push(ending);
        // The last two are there only after a crash.
        let _ = fs::set_permissions(name, Permissions::from_mode(0o600));
    }
    match key {
        Some(key) if header == CLEAR_HEADER => encrypt(path, key),
        _ => Ok(()),
    }
}

/// The database is whole under its name at every moment.
fn encrypt(path: &Path, key: &Key) -> io::Result<()> {
    let draft = path.with_added_extension("new");
    File::create(&draft)?;
    let copy = || {
        let clear = Connection::open(path)?;
        let version: u32 = clear.pragma_query_value(None, "user_version", |row| row.get(0))?;
        clear.execute_batch("PRAGMA journal_mode = DELETE")?;
        clear.execute(
            "ATTACH ? AS encrypted KEY ?",
            params![draft.to_string_lossy(), raw(key)],
        )?;
        clear.query_row("SELECT sqlcipher_export('encrypted')", [], |_| Ok(()))?;
        clear.pragma_update(Some("encrypted"), "user_version", version)?;
        clear.close().map_err(|(_, error)| error)
    };
    copy().map_err(io::Error::other)?;
    File::open(&draft)?.sync_all()?;
    let mut clear = File::options().write(true).open(path)?;
    fs::rename(&draft, path)?;
    state_file::sync_parent(path).map_err(io::Error::other)?;
    io::copy(&mut io::repeat(0).take(clear.metadata()?.len()), &mut clear)?;
    clear.sync_all()
}
