//! Adds what has been found, and deletes what has no footage.

use std::sync::atomic::Ordering;

use rusqlite::{Transaction, params};
use stagger_model::StreamId;
use stagger_rpc::now;
use stagger_tracking::geometry::cells;
use stagger_tracking::quiet::Span;
use stagger_tracking::trajectory::Shape;
use stagger_tracking::{Found, Track};
use tonic::Status;

use super::{Camera, Store, millis, scene_of};

fn add_track(writer: &Transaction, track: &Track) -> rusqlite::Result<()> {
    let (Some(first), Some(last)) = (track.path.first(), track.path.last()) else {
        return Ok(());
    };
    let (id, feet) = (track.id as i64, track.feet());
    let (shape, heading) = (
        Shape::of(&feet).0,
        track.heading().map(|degrees| degrees.round() as i64 % 360),
    );
    let row = params![
        millis(first.time),
        id,
        millis(last.time),
        track.camera.0 as i64,
        track.label,
        heading,
        track.speed,
        cells(&feet, false) as i64,
        track.object as i64,
        shape,
        shape[0]
    ];
    writer
        .prepare_cached("REPLACE INTO track VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)")?
        .execute(row)?;
    let mut insert = writer.prepare_cached("REPLACE INTO vertex VALUES (?, ?, ?, ?, ?, ?)")?;
    track.path.iter().try_for_each(|sample| {
        let [x, y, width, height] = sample.rect.values();
        insert
            .execute(params![id, millis(sample.time), x, y, width, height])
            .map(drop)
    })
}

/// It does not count if the scene has changed meanwhile.
fn add_analysed(writer: &Transaction, camera: &Camera, span: &Span) -> rusqlite::Result<()> {
    const EXTEND: &str = "UPDATE analysed SET ended = ?3 WHERE stream = ?1 AND ended = ?2 AND began = (SELECT max(began) FROM analysed WHERE stream = ?1 AND began <= ?2)";
    let span = [camera.id.0 as i64, millis(span.start), millis(span.end)];
    if scene_of(writer, camera.id)?.finds_the_same(&camera.scene)
        && writer.prepare_cached(EXTEND)?.execute(span)? == 0
    {
        writer
            .prepare_cached("REPLACE INTO analysed VALUES (?, ?, ?)")?
            .execute(span)?;
    }
    Ok(())
}

/// Takes a span out of what counts as analysed.
fn forget(writer: &Transaction, span: [i64; 3]) -> rusqlite::Result<()> {
    for change in [
        "REPLACE INTO analysed SELECT stream, ?3, max(ended) FROM analysed WHERE stream = ?1 AND began <= ?3 AND ?3 < ended AND ?2 < ?3 GROUP BY stream",
        "DELETE FROM analysed WHERE stream = ?1 AND ?2 <= began AND began < ?3",
        "UPDATE analysed SET ended = ?2 WHERE stream = ?1 AND began < ?2 AND ?2 < ended AND ?2 < ?3",
    ] {
        writer.prepare_cached(change)?.execute(span)?;
    }
    Ok(())
}

impl Store {
    pub async fn add(&self, found: Found, analysed: Vec<(Camera, Span)>) -> Result<(), Status> {
        if found.tracks.is_empty()
            && found.events.is_empty()
            && found.objects.is_empty()
            && analysed.is_empty()
        {
            return Ok(());
        }
        let last = self.last_id.load(Ordering::Relaxed) as i64;
        self.write(move |writer| {
            found
                .tracks
                .iter()
                .try_for_each(|track| add_track(writer, track))?;
            for (object, area, path) in &found.objects {
                let mut insert =
                    writer.prepare_cached("REPLACE INTO waypoint VALUES (?, ?, ?, ?, ?)")?;
                path.iter().try_for_each(|&(time, [x, y])| {
                    insert
                        .execute(params![*object as i64, millis(time), area, x, y])
                        .map(drop)
                })?;
            }
            for (stream, event, _) in &found.events {
                let (rule, track) = (&event.rule, event.track.map(|id| id as i64));
                let row = params![
                    millis(event.from),
                    event.id as i64,
                    millis(event.to),
                    stream.0 as i64,
                    rule.event.word(),
                    rule.place,
                    event.label,
                    event.detail,
                    track
                ];
                writer
                    .prepare_cached("REPLACE INTO event VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)")?
                    .execute(row)?;
            }
            analysed
                .iter()
                .try_for_each(|(camera, span)| add_analysed(writer, camera, span))?;
            writer
                .execute("UPDATE counter SET last = ?1 WHERE last < ?1", [last])
                .map(drop)
        })
        .await
    }

    /// Makes way for a new analysis. What came from outside could not be had again, so it stays,
    /// as does what reaches beyond the span.
    pub async fn clear(&self, id: StreamId, span: Span) -> Result<(), Status> {
        self.has_orphans.store(true, Ordering::Relaxed);
        self.write(move |writer| {
            let span = [id.0 as i64, millis(span.start) - 1, millis(span.end)];
            writer.execute("DELETE FROM track WHERE stream = ? AND began BETWEEN ?2 AND ?3 AND ended <= ?3 AND label = ''", span)?;
            writer.execute("DELETE FROM event WHERE stream = ? AND began BETWEEN ?2 AND ?3 AND ended <= ?3 AND label = '' AND kind != 'outside'", span)?;
            forget(writer, span)
        })
        .await
    }

    /// Deletes what is wholly within the times that have no footage.
    pub async fn expire(&self, id: StreamId, gone: Vec<Span>) -> Result<(), Status> {
        let deleted = self.write(move |writer| {
            let mut deleted = 0;
            for span in gone.iter().map(|span| [id.0 as i64, millis(span.start), millis(span.end)]) {
                for table in ["track", "event", "analysed"] {
                    deleted += writer.prepare_cached(&format!("DELETE FROM {table} WHERE stream = ?1 AND began > ?2 AND began < ?3 AND ended < ?3"))?.execute(span)?;
                }
            }
            Ok(deleted > 0)
        });
        deleted
            .await
            .map(|deleted| _ = self.has_orphans.fetch_or(deleted, Ordering::Relaxed))
    }

    /// Deletes the paths over the ground that no camera has a track of any more.
    pub async fn drop_orphans(&self) -> Result<(), Status> {
        const ORPHANS: &str = "DELETE FROM waypoint WHERE time < ? AND NOT EXISTS (SELECT 1 FROM track WHERE track.object = waypoint.object AND track.began <= waypoint.time + 300000)";
        if self.has_orphans.swap(false, Ordering::Relaxed) {
            self.write(|writer| writer.execute(ORPHANS, [millis(now() - Track::LONGEST)]))
                .await?;
            self.has_orphans
                .fetch_or(!self.empty_log().await?, Ordering::Relaxed);
        }
        Ok(())
    }
}
