//! The SQLite database of scenes, tracks and events.
//!
//! It has one connection for writing, and opens one for each query. All run on blocking threads.
//! Each write is one transaction, so one that fails changes nothing. Only scenes are flushed at
//! once: a power cut may lose the latest tracks and events, which can be found again.

mod file;
mod search;
mod sql;
#[cfg(test)]
mod tests;
mod write;

use std::collections::{HashMap, HashSet};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rusqlite::{Connection, OpenFlags, OptionalExtension, Transaction, params};
use stagger_model::{ClusterId, StreamId, StreamName, WallTime};
use stagger_node::sealing::Key;
use stagger_proto::to_json;
use stagger_tracking::events::Baseline;
use stagger_tracking::quiet::Span;
use stagger_tracking::scene::Scene;
use stagger_tracking::trajectory::Shape;
use tokio::sync::Semaphore;

use crate::error::Error;
use crate::lock;

const SCHEMA_VERSION: u32 = 1;
/// The most queries that run at once. Further ones wait.
const MAX_READERS: usize = 8;
const QUERY_TIMEOUT: Duration = Duration::from_secs(10);

/// A stream, with its current name and its scene.
#[derive(Clone, Debug, PartialEq)]
pub struct Camera {
    pub id: StreamId,
    pub name: StreamName,
    pub scene: Arc<Scene>,
}

impl Camera {
    /// The footage that belongs to an event or a track: `span`, with the scene's margins before and
    /// after.
    pub fn clip(&self, span: Range<WallTime>) -> Range<WallTime> {
        let keep = self.scene.keep.unwrap_or_default();
        span.start - keep.before.0..span.end + keep.after.0
    }
}

/// What has been analysed of one camera, and when there were events. Both lists are in order of
/// time.
pub struct Analysed {
    pub spans: Vec<Span>,
    pub events: Vec<Span>,
}

/// The database.
pub struct Store {
    path: Arc<PathBuf>,
    key: Option<Key>,
    writer: Arc<Mutex<Connection>>,
    /// A permit for each query that may run.
    readers: Arc<Semaphore>,
    /// The last id that was given to a track, an object or an event.
    last_id: AtomicU64,
    /// Whether tracks have been deleted since [`Self::delete_orphans`] last finished.
    has_orphans: AtomicBool,
}

/// A time as the database has it: milliseconds since 1970.
fn millis(time: WallTime) -> i64 {
    time.0.div_euclid(1_000_000)
}

/// The inverse of [`millis`].
fn time_of(millis: i64) -> WallTime {
    WallTime(millis.saturating_mul(1_000_000))
}

fn describe_failure(path: &Path, error: impl std::fmt::Display) -> String {
    format!(
        "cannot use {} ({error}); check its disk, or move it aside and analyse again",
        path.display()
    )
}

/// Parses a stored scene. A stream with none has the default.
fn parse_scene(json: Option<String>) -> rusqlite::Result<Arc<Scene>> {
    let scene = json
        .map(|json| serde_json::from_str::<Scene>(&json))
        .transpose();
    scene
        .map(|scene| scene.unwrap_or_default().into())
        .map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))
}

fn scene_of(database: &Connection, id: StreamId) -> rusqlite::Result<Arc<Scene>> {
    let mut select = database.prepare_cached("SELECT scene FROM stream WHERE id = ?")?;
    parse_scene(
        select
            .query_row([id.0 as i64], |row| row.get(0))
            .optional()?
            .flatten(),
    )
}

/// Deletes a stream, with its scene and all its results.
fn erase_stream(writer: &Transaction, id: i64) -> rusqlite::Result<()> {
    for rows in [
        "track WHERE stream",
        "event WHERE stream",
        "analysed WHERE stream",
        "stream WHERE id",
    ] {
        writer.execute(&format!("DELETE FROM {rows} = ?"), [id])?;
    }
    Ok(())
}

impl Store {
    /// Opens or creates the database, encrypted if there is a `key`. The error is a message for the
    /// operator.
    pub fn open(path: &Path, key: Option<Key>) -> Result<Self, String> {
        file::protect(path, key.as_ref()).map_err(|error| describe_failure(path, error))?;
        let open = || {
            let mut writer = file::connect(path, OpenFlags::default(), key.as_ref())?;
            let version: u32 = writer.pragma_query_value(None, "user_version", |row| row.get(0))?;
            if version > SCHEMA_VERSION {
                return Ok(None);
            }
            writer.execute_batch(
                "PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA \
                 recursive_triggers = ON; PRAGMA secure_delete = ON",
            )?;
            if version == 0 {
                let transaction = writer.transaction()?;
                transaction.execute_batch(include_str!("schema.sql"))?;
                transaction.commit()?;
            }
            let last: i64 = writer.query_row("SELECT last FROM counter", [], |row| row.get(0))?;
            Ok::<_, rusqlite::Error>(Some((last, writer)))
        };
        let (last, writer) = open()
            .map_err(|error| match error.sqlite_error_code() {
                Some(rusqlite::ErrorCode::NotADatabase) => format!(
                    "{} is encrypted or damaged; give the --disk-key that it was written with, or \
                     move it aside and analyse again",
                    path.display()
                ),
                _ => describe_failure(path, error),
            })?
            .ok_or(format!(
                "{} is from a newer Stagger; upgrade this one",
                path.display()
            ))?;
        Ok(Self {
            path: path.to_owned().into(),
            key,
            writer: Arc::new(writer.into()),
            readers: Semaphore::new(MAX_READERS).into(),
            last_id: (last as u64).into(),
            has_orphans: false.into(),
        })
    }

    /// A new id for a track, an object or an event.
    pub fn next_id(&self) -> u64 {
        self.last_id.fetch_add(1, Ordering::Relaxed) + 1
    }

    /// Runs `work` on a blocking thread.
    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let done = tokio::task::spawn_blocking(work)
            .await
            .map_err(|error| Error::Internal(error.to_string()))?;
        done.map_err(|error| match error.sqlite_error_code() {
            Some(rusqlite::ErrorCode::OperationInterrupted) => Error::QueryTimeout,
            _ => Error::Internal(describe_failure(&self.path, error)),
        })
    }

    /// Runs `work` in a transaction, which is committed if it succeeds.
    async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Transaction) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let writer = self.writer.clone();
        self.blocking(move || {
            let mut writer = lock(&writer);
            let transaction = writer.transaction()?;
            let done = work(&transaction)?;
            transaction.commit().map(|()| done)
        })
        .await
    }

    /// Runs `work` on a snapshot, with a connection of its own, for at most [`QUERY_TIMEOUT`].
    async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Error> {
        let path = self.path.clone();
        let key = self.key.clone();
        let permit = self.readers.clone().acquire_owned().await;
        self.blocking(move || {
            let _permit = permit;
            let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX;
            let mut reader = file::connect(&path, flags, key.as_ref())?;
            let started = Instant::now();
            reader.progress_handler(10_000, Some(move || started.elapsed() > QUERY_TIMEOUT))?;
            reader.execute_batch("PRAGMA mmap_size = 2000000000; BEGIN")?;
            work(&mut reader)
        })
        .await
    }

    /// All the streams that have a name, which are those that the catalog lists.
    pub async fn cameras(&self) -> Result<Vec<Camera>, Error> {
        self.read(|reader| {
            let mut select =
                reader.prepare("SELECT id, name, scene FROM stream WHERE name IS NOT NULL")?;
            let camera = |row: &rusqlite::Row| {
                let id = StreamId(row.get::<_, i64>(0)? as u64);
                let scene = parse_scene(row.get(2)?)?;
                Ok(row
                    .get::<_, String>(1)?
                    .parse()
                    .ok()
                    .map(|name| Camera { id, name, scene }))
            };
            select
                .query_map([], camera)?
                .filter_map(Result::transpose)
                .collect()
        })
        .await
    }

    /// Records that stream `id` has `name` now, and returns it with its scene.
    pub async fn camera(
        &self,
        id: StreamId,
        name: StreamName,
        cluster: ClusterId,
    ) -> Result<Camera, Error> {
        self.write(move |writer| {
            let id_and_name = params![id.0 as i64, name.as_str()];
            let with_cluster = params![id.0 as i64, name.as_str(), cluster.0 as i64];
            writer.execute(
                "UPDATE stream SET name = NULL WHERE name = ?2 AND id != ?1",
                id_and_name,
            )?;
            writer.execute(
                "INSERT INTO stream (id, name, cluster) VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE \
                 SET name = ?2 WHERE name IS NOT ?2",
                with_cluster,
            )?;
            Ok(Camera {
                id,
                name,
                scene: scene_of(writer, id)?,
            })
        })
        .await
    }

    /// A stream's scene, or the default one if it has none.
    pub async fn scene(&self, id: StreamId) -> Result<Arc<Scene>, Error> {
        self.read(move |reader| scene_of(reader, id)).await
    }

    /// Stores a camera's scene durably.
    pub async fn set_scene(&self, camera: Camera) -> Result<(), Error> {
        let set = move |writer: &Transaction| {
            // New rules have analysed nothing yet, so no footage is quiet by them.
            if !scene_of(writer, camera.id)?.has_same_analysis(&camera.scene) {
                writer.execute(
                    "DELETE FROM analysed WHERE stream = ?",
                    [camera.id.0 as i64],
                )?;
            }
            writer.execute(
                "UPDATE stream SET scene = ? WHERE id = ?",
                params![to_json(&*camera.scene), camera.id.0 as i64],
            )
        };
        self.write(set).await?;
        // A scene, unlike tracks, cannot be found again, so it is flushed.
        let writer = self.writer.clone();
        self.blocking(move || lock(&writer).execute_batch("PRAGMA wal_checkpoint(FULL)"))
            .await
    }

    /// The ids of all streams in the database, with names or without.
    pub async fn streams(&self) -> Result<Vec<StreamId>, Error> {
        self.read(|reader| {
            reader
                .prepare("SELECT id FROM stream")?
                .query_map([], |row| Ok(StreamId(row.get::<_, i64>(0)? as u64)))?
                .collect()
        })
        .await
    }

    /// Updates the streams' names to those of the catalog.
    ///
    /// A stream that this same catalog once listed, and lists no more, is erased, unless the
    /// catalog `is_restored`. Any other unlisted stream only loses its name. Streams that are not
    /// in `known_before` are newer than `names`, and are left alone.
    pub async fn sync_streams(
        &self,
        cluster: ClusterId,
        names: HashMap<u64, String>,
        known_before: Vec<StreamId>,
        is_restored: bool,
    ) -> Result<(), Error> {
        let erased = self.write(move |writer| {
            let cluster = cluster.0 as i64;
            let known_before: HashSet<_> = known_before.into_iter().collect();
            let mut select = writer.prepare("SELECT id, cluster FROM stream")?;
            let known: Vec<(i64, Option<i64>)> = select
                .query_map([], |row| row.try_into())?
                .collect::<Result<_, _>>()?;
            let mut erased = false;
            for (id, listed_by) in known {
                match names.get(&(id as u64)) {
                    Some(name) => {
                        writer.execute(
                            "UPDATE stream SET name = ?2, cluster = ?3 WHERE id = ?1 AND (name, \
                             cluster) IS NOT (?2, ?3)",
                            params![id, name, cluster],
                        )?;
                    }
                    None if !known_before.contains(&StreamId(id as u64)) => {}
                    None if listed_by == Some(cluster) && !is_restored => {
                        erase_stream(writer, id)?;
                        erased = true;
                    }
                    None => {
                        writer.execute("UPDATE stream SET name = NULL WHERE id = ?", [id])?;
                    }
                }
            }
            Ok(erased)
        });
        if erased.await? {
            self.has_orphans.store(true, Ordering::Relaxed);
            self.delete_orphans().await?;
        }
        Ok(())
    }

    /// Empties the write-ahead log, in which deleted rows are still readable. Returns false if a
    /// reader still needs it.
    async fn truncate_wal(&self) -> Result<bool, Error> {
        let writer = self.writer.clone();
        let is_busy = |row: &rusqlite::Row| row.get::<_, bool>(0);
        let checkpoint =
            move || lock(&writer).query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], is_busy);
        Ok(!self.blocking(checkpoint).await?)
    }

    /// The paths that a camera has lately seen, oldest first.
    pub async fn recent_paths(&self, id: StreamId) -> Result<Vec<Shape>, Error> {
        self.read(move |reader| {
            let mut select = reader.prepare(
                "SELECT shape FROM (SELECT shape, began FROM track WHERE stream = ? ORDER BY \
                 began DESC LIMIT ?) ORDER BY began",
            )?;
            select
                .query_map([id.0 as i64, Baseline::CAPACITY as i64], |row| {
                    row.get(0).map(Shape)
                })?
                .collect()
        })
        .await
    }

    /// Widens `span` to include the whole of each track and event that it cuts through.
    pub async fn widen(&self, id: StreamId, span: Span) -> Result<Span, Error> {
        const ENDS: &str = "SELECT min(began), max(ended) FROM (SELECT began, ended FROM track \
                            WHERE stream = ?1 UNION ALL SELECT began, ended FROM event WHERE \
                            stream = ?1) WHERE began BETWEEN ?2 - 600000 AND ?3 AND ended > ?2";
        self.read(move |reader| {
            let (first, last): (Option<i64>, Option<i64>) = reader.query_row(
                ENDS,
                [id.0 as i64, millis(span.start), millis(span.end)],
                |row| row.try_into(),
            )?;
            let start = first.map_or(span.start, time_of);
            let end = last.map_or(span.end, |last| time_of(last + 1));
            Ok(start.min(span.start)..end.max(span.end))
        })
        .await
    }

    /// Whether the database has any results of a stream.
    pub async fn has_any(&self, id: StreamId) -> Result<bool, Error> {
        const ANY: &str = "SELECT EXISTS (SELECT 1 FROM analysed WHERE stream = ?1) OR EXISTS \
                           (SELECT 1 FROM track WHERE stream = ?1) OR EXISTS (SELECT 1 FROM event \
                           WHERE stream = ?1)";
        self.read(move |reader| reader.query_row(ANY, [id.0 as i64], |row| row.get(0)))
            .await
    }

    /// Reads a stream's analysed spans and its events from one snapshot.
    pub async fn analysed(&self, id: StreamId) -> Result<Analysed, Error> {
        self.read(move |reader| {
            let spans = |table: &str| -> rusqlite::Result<Vec<Span>> {
                let mut select = reader.prepare(&format!(
                    "SELECT began, ended FROM {table} WHERE stream = ? ORDER BY began"
                ))?;
                select
                    .query_map([id.0 as i64], |row| {
                        Ok(time_of(row.get(0)?)..time_of(row.get(1)?))
                    })?
                    .collect()
            };
            Ok(Analysed {
                spans: spans("analysed")?,
                events: spans("event")?,
            })
        })
        .await
    }
}
