//! The database's file: who may read it, and its encryption by SQLCipher.

use std::fs::{self, File, Permissions};
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use rusqlite::{Connection, OpenFlags, params};
use stagger_node::sealing::Key;
use stagger_node::state_file;

/// The first bytes of a database that is not encrypted.
const PLAINTEXT_HEADER: &[u8] = b"SQLite format 3\0";

/// A key in SQLCipher's raw form, which skips the slow key derivation.
fn raw_key(key: &Key) -> String {
    format!("x'{}'", hex::encode(key.0))
}

/// Opens a connection, with the key if there is one.
pub fn connect(path: &Path, flags: OpenFlags, key: Option<&Key>) -> rusqlite::Result<Connection> {
    let connection = Connection::open_with_flags(path, flags)?;
    if let Some(key) = key {
        connection.pragma_update(None, "key", raw_key(key))?;
    }
    Ok(connection)
}

/// Makes an existing database readable by its owner alone, and encrypts it if there is a `key` and
/// it is not encrypted yet.
pub fn protect(path: &Path, key: Option<&Key>) -> io::Result<()> {
    let mut header = Vec::new();
    match File::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(()),
        file => file?
            .take(PLAINTEXT_HEADER.len() as u64)
            .read_to_end(&mut header)?,
    };
    for suffix in ["", "-wal", "-shm"] {
        let mut name = path.as_os_str().to_owned();
        name.push(suffix);
        // The last two files exist only after a crash.
        let _ = fs::set_permissions(name, Permissions::from_mode(0o600));
    }
    match key {
        Some(key) if header == PLAINTEXT_HEADER => encrypt(path, key),
        _ => Ok(()),
    }
}

/// Replaces a database with an encrypted copy, and overwrites the original with zeros. A whole
/// database is at `path` at every moment.
fn encrypt(path: &Path, key: &Key) -> io::Result<()> {
    let temporary = path.with_added_extension("new");
    File::create(&temporary)?;
    let copy = || {
        let plaintext = Connection::open(path)?;
        let version: u32 = plaintext.pragma_query_value(None, "user_version", |row| row.get(0))?;
        plaintext.execute_batch("PRAGMA journal_mode = DELETE")?;
        plaintext.execute(
            "ATTACH ? AS encrypted KEY ?",
            params![temporary.to_string_lossy(), raw_key(key)],
        )?;
        plaintext.query_row("SELECT sqlcipher_export('encrypted')", [], |_| Ok(()))?;
        plaintext.pragma_update(Some("encrypted"), "user_version", version)?;
        plaintext.close().map_err(|(_, error)| error)
    };
    copy().map_err(io::Error::other)?;
    File::open(&temporary)?.sync_all()?;
    let mut plaintext = File::options().write(true).open(path)?;
    fs::rename(&temporary, path)?;
    state_file::sync_parent(path).map_err(io::Error::other)?;
    io::copy(
        &mut io::repeat(0).take(plaintext.metadata()?.len()),
        &mut plaintext,
    )?;
    plaintext.sync_all()
}
