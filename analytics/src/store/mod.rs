//! The SQLite database of scenes, tracks and events. It has one writer, and a reader for each query.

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
use stagger_tracking::events::Usual;
use stagger_tracking::quiet::Span;
use stagger_tracking::scene::Scene;
use stagger_tracking::trajectory::Shape;
use tokio::sync::Semaphore;
use tonic::Status;

use crate::lock;

const VERSION: u32 = 1;
const READERS: usize = 8;
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Debug, PartialEq)]
pub struct Camera {
    pub id: StreamId,
    pub name: StreamName,
    pub scene: Arc<Scene>,
}

impl Camera {
    /// With the seconds before and after.
    pub fn clip(&self, span: Range<WallTime>) -> Range<WallTime> {
        let keep = self.scene.keep.unwrap_or_default();
        span.start - keep.before.0..span.end + keep.after.0
    }
}

pub struct Store {
    path: Arc<PathBuf>,
    key: Option<Key>,
    writer: Arc<Mutex<Connection>>,
    readers: Arc<Semaphore>,
    last_id: AtomicU64,
    /// Tracks have been deleted, whose objects' paths may be left.
    has_orphans: AtomicBool,
}

fn millis(time: WallTime) -> i64 {
    time.0.div_euclid(1_000_000)
}

fn time_of(millis: i64) -> WallTime {
    WallTime(millis.saturating_mul(1_000_000))
}

fn failed(path: &Path, error: impl std::fmt::Display) -> String {
    format!(
        "cannot use {} ({error}); check its disk, or move it aside and analyse again",
        path.display()
    )
}

fn scene_in(json: Option<String>) -> rusqlite::Result<Arc<Scene>> {
    let scene = json
        .map(|json| serde_json::from_str::<Scene>(&json))
        .transpose();
    scene
        .map(|scene| scene.unwrap_or_default().into())
        .map_err(|error| rusqlite::Error::ToSqlConversionFailure(error.into()))
}

fn scene_of(database: &Connection, id: StreamId) -> rusqlite::Result<Arc<Scene>> {
    let mut select = database.prepare_cached("SELECT scene FROM stream WHERE id = ?")?;
    scene_in(
        select
            .query_row([id.0 as i64], |row| row.get(0))
            .optional()?
            .flatten(),
    )
}

impl Store {
    pub fn open(path: &Path, key: Option<Key>) -> Result<Self, String> {
        file::protect(path, key.as_ref()).map_err(|error| failed(path, error))?;
        let open = || {
            let mut writer = file::connect(path, OpenFlags::default(), key.as_ref())?;
            let version: u32 = writer.pragma_query_value(None, "user_version", |row| row.get(0))?;
            if version > VERSION {
                return Ok(None);
            }
            writer.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL; PRAGMA recursive_triggers = ON; PRAGMA secure_delete = ON")?;
            if version == 0 {
                let creating = writer.transaction()?;
                creating.execute_batch(include_str!("schema.sql"))?;
                creating.commit()?;
            }
            Ok::<_, rusqlite::Error>(Some((
                writer.query_row("SELECT last FROM counter", [], |row| row.get::<_, i64>(0))?,
                writer,
            )))
        };
        let (last, writer) = open()
            .map_err(|error| match error.sqlite_error_code() {
                Some(rusqlite::ErrorCode::NotADatabase) => format!(
                    "{} is encrypted or damaged; give the --disk-key that it was written with, or move it aside and analyse again",
                    path.display()
                ),
                _ => failed(path, error),
            })?
            .ok_or(format!("{} is from a newer Stagger; upgrade this one", path.display()))?;
        Ok(Self {
            path: path.to_owned().into(),
            key,
            writer: Arc::new(writer.into()),
            readers: Semaphore::new(READERS).into(),
            last_id: (last as u64).into(),
            has_orphans: false.into(),
        })
    }

    pub fn next_id(&self) -> u64 {
        self.last_id.fetch_add(1, Ordering::Relaxed) + 1
    }

    async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Status> {
        let done = tokio::task::spawn_blocking(work)
            .await
            .map_err(|error| Status::internal(error.to_string()))?;
        done.map_err(|error| match error.sqlite_error_code() {
            Some(rusqlite::ErrorCode::OperationInterrupted) => Status::deadline_exceeded(
                "it took over 10 s; ask for a shorter time, or fewer cameras",
            ),
            _ => Status::internal(failed(&self.path, error)),
        })
    }

    async fn write<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Transaction) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Status> {
        let writer = self.writer.clone();
        self.blocking(move || {
            let mut writer = lock(&writer);
            let transaction = writer.transaction()?;
            let done = work(&transaction)?;
            transaction.commit().map(|()| done)
        })
        .await
    }

    async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Connection) -> rusqlite::Result<T> + Send + 'static,
    ) -> Result<T, Status> {
        let path = self.path.clone();
        let key = self.key.clone();
        let place = self.readers.clone().acquire_owned().await;
        self.blocking(move || {
            let _place = place;
            let flags = OpenFlags::SQLITE_OPEN_READ_ONLY | OpenFlags::SQLITE_OPEN_NO_MUTEX;
            let mut reader = file::connect(&path, flags, key.as_ref())?;
            let began = Instant::now();
            reader.progress_handler(10_000, Some(move || began.elapsed() > PATIENCE))?;
            reader.execute_batch("PRAGMA mmap_size = 2000000000; BEGIN")?;
            work(&mut reader)
        })
        .await
    }

    /// All that the catalog has, and that have been asked about.
    pub async fn cameras(&self) -> Result<Vec<Camera>, Status> {
        self.read(|reader| {
            let mut select =
                reader.prepare("SELECT id, name, scene FROM stream WHERE name IS NOT NULL")?;
            let camera = |row: &rusqlite::Row| {
                let (id, scene) = (
                    StreamId(row.get::<_, i64>(0)? as u64),
                    scene_in(row.get(2)?)?,
                );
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

    /// Notes that the stream has this name now.
    pub async fn camera(
        &self,
        id: StreamId,
        name: StreamName,
        cluster: ClusterId,
    ) -> Result<Camera, Status> {
        self.write(move |writer| {
            let (both, all) = (params![id.0 as i64, name.as_str()], params![id.0 as i64, name.as_str(), cluster.0 as i64]);
            writer.execute("UPDATE stream SET name = NULL WHERE name = ?2 AND id != ?1", both)?;
            writer.execute("INSERT INTO stream (id, name, cluster) VALUES (?1, ?2, ?3) ON CONFLICT DO UPDATE SET name = ?2 WHERE name IS NOT ?2", all)?;
            Ok(Camera { id, name, scene: scene_of(writer, id)? })
        })
        .await
    }

    pub async fn scene(&self, id: StreamId) -> Result<Arc<Scene>, Status> {
        self.read(move |reader| scene_of(reader, id)).await
    }

    pub async fn set_scene(&self, camera: Camera) -> Result<(), Status> {
        let set = move |writer: &Transaction| {
            // New rules have not looked at anything, so nothing is quiet by them.
            if !scene_of(writer, camera.id)?.finds_the_same(&camera.scene) {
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
        // Tracks can be found again, and a scene cannot, so it is flushed.
        let writer = self.writer.clone();
        self.blocking(move || lock(&writer).execute_batch("PRAGMA wal_checkpoint(FULL)"))
            .await
    }

    /// The ids of all its streams, with names or without.
    pub async fn streams(&self) -> Result<Vec<StreamId>, Status> {
        self.read(|reader| {
            reader
                .prepare("SELECT id FROM stream")?
                .query_map([], |row| Ok(StreamId(row.get::<_, i64>(0)? as u64)))?
                .collect()
        })
        .await
    }

    /// Takes the names of all streams. One that this very catalog had, and has no more, is erased, if
    /// it was here `before` they were asked for.
    pub async fn rename(
        &self,
        cluster: ClusterId,
        names: HashMap<u64, String>,
        before: Vec<StreamId>,
        is_restored: bool,
    ) -> Result<(), Status> {
        let erased = self.write(move |writer| {
            let mut select = writer.prepare("SELECT id, cluster FROM stream")?;
            let known: Vec<(i64, Option<i64>)> = select.query_map([], |row| row.try_into())?.collect::<Result<_, _>>()?;
            let (before, mut erased) = (HashSet::<_>::from_iter(before), false);
            for (id, listed_by) in known {
                match names.get(&(id as u64)) {
                    Some(name) => drop(writer.execute("UPDATE stream SET name = ?2, cluster = ?3 WHERE id = ?1 AND (name, cluster) IS NOT (?2, ?3)", params![id, name, cluster.0 as i64])?),
                    None if !before.contains(&StreamId(id as u64)) => {}
                    None if listed_by == Some(cluster.0 as i64) && !is_restored => {
                        for table in ["track WHERE stream", "event WHERE stream", "analysed WHERE stream", "stream WHERE id"] {
                            writer.execute(&format!("DELETE FROM {table} = ?"), [id])?;
                        }
                        erased = true;
                    }
                    None => drop(writer.execute("UPDATE stream SET name = NULL WHERE id = ?", [id])?),
                }
            }
            Ok(erased)
        });
        if erased.await? {
            self.has_orphans.store(true, Ordering::Relaxed);
            self.drop_orphans().await?;
        }
        Ok(())
    }

    /// Empties the write-ahead log, in which deleted rows are still readable. False if a reader needs it.
    async fn empty_log(&self) -> Result<bool, Status> {
        let writer = self.writer.clone();
        let is_busy = |row: &rusqlite::Row| row.get::<_, bool>(0);
        let checkpoint =
            move || lock(&writer).query_row("PRAGMA wal_checkpoint(TRUNCATE)", [], is_busy);
        Ok(!self.blocking(checkpoint).await?)
    }

    /// The paths that a camera has lately seen, oldest first.
    pub async fn usual(&self, id: StreamId) -> Result<Vec<Shape>, Status> {
        self.read(move |reader| {
            let mut select = reader.prepare("SELECT shape FROM (SELECT shape, began FROM track WHERE stream = ? ORDER BY began DESC LIMIT ?) ORDER BY began")?;
            select.query_map([id.0 as i64, Usual::MOST as i64], |row| row.get(0).map(Shape))?.collect()
        })
        .await
    }

    /// With the whole of each track and event that it cuts through.
    pub async fn widen(&self, id: StreamId, span: Span) -> Result<Span, Status> {
        const ENDS: &str = "SELECT min(began), max(ended) FROM (SELECT began, ended FROM track WHERE stream = ?1 UNION ALL SELECT began, ended FROM event WHERE stream = ?1) WHERE began BETWEEN ?2 - 600000 AND ?3 AND ended > ?2";
        self.read(move |reader| {
            let (first, last): (Option<i64>, Option<i64>) = reader.query_row(
                ENDS,
                [id.0 as i64, millis(span.start), millis(span.end)],
                |row| row.try_into(),
            )?;
            Ok(first.map_or(span.start, time_of).min(span.start)
                ..last
                    .map_or(span.end, |last| time_of(last + 1))
                    .max(span.end))
        })
        .await
    }

    pub async fn has_any(&self, id: StreamId) -> Result<bool, Status> {
        const ANY: &str = "SELECT EXISTS (SELECT 1 FROM analysed WHERE stream = ?1) OR EXISTS (SELECT 1 FROM track WHERE stream = ?1) OR EXISTS (SELECT 1 FROM event WHERE stream = ?1)";
        self.read(move |reader| reader.query_row(ANY, [id.0 as i64], |row| row.get(0)))
            .await
    }

    /// What has been analysed, and when there were events, as of one moment and in order.
    pub async fn analysed(&self, id: StreamId) -> Result<(Vec<Span>, Vec<Span>), Status> {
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
            Ok((spans("analysed")?, spans("event")?))
        })
        .await
    }
}
