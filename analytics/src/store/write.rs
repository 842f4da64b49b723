//! Writes the results of analysis, and deletes those whose footage has gone.

use std::sync::atomic::Ordering;

use rusqlite::{Transaction, params};
use stagger_model::StreamId;
use stagger_rpc::now;
use stagger_tracking::geometry::cells;
use stagger_tracking::quiet::Span;
use stagger_tracking::trajectory::Shape;
use stagger_tracking::{EventUpdate, ObjectPath, Output, Track};

use super::{Camera, Store, millis, scene_of};
use crate::error::Error;

fn add_track(writer: &Transaction, track: &Track) -> rusqlite::Result<()> {
    let (Some(first), Some(last)) = (track.path.first(), track.path.last()) else {
        return Ok(());
    };
    let id = track.id as i64;
    let feet = track.feet();
    let shape = Shape::from_path(&feet).0;
    let heading = track.heading().map(|degrees| degrees.round() as i64 % 360);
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
    for sample in &track.path {
        let [x, y, width, height] = sample.rect.values();
        insert.execute(params![id, millis(sample.time), x, y, width, height])?;
    }
    Ok(())
}

fn add_object_path(writer: &Transaction, path: &ObjectPath) -> rusqlite::Result<()> {
    let mut insert = writer.prepare_cached("REPLACE INTO waypoint VALUES (?, ?, ?, ?, ?)")?;
    for waypoint in &path.waypoints {
        let [x, y] = waypoint.position;
        insert.execute(params![
            path.object as i64,
            millis(waypoint.time),
            path.area,
            x,
            y
        ])?;
    }
    Ok(())
}

fn add_event(writer: &Transaction, update: &EventUpdate) -> rusqlite::Result<()> {
    let event = &update.event;
    let track = event.track.map(|id| id as i64);
    let row = params![
        millis(event.from),
        event.id as i64,
        millis(event.to),
        update.camera.0 as i64,
        event.rule.event.name(),
        event.rule.place,
        event.label,
        event.detail,
        track
    ];
    writer
        .prepare_cached("REPLACE INTO event VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?)")?
        .execute(row)?;
    Ok(())
}

/// Counts `span` as analysed, unless the camera's rules have changed in the meantime.
fn add_analysed(writer: &Transaction, camera: &Camera, span: &Span) -> rusqlite::Result<()> {
    const EXTEND: &str = "UPDATE analysed SET ended = ?3 WHERE stream = ?1 AND ended = ?2 AND \
                          began = (SELECT max(began) FROM analysed WHERE stream = ?1 AND began <= \
                          ?2)";
    let span = [camera.id.0 as i64, millis(span.start), millis(span.end)];
    if scene_of(writer, camera.id)?.has_same_analysis(&camera.scene)
        && writer.prepare_cached(EXTEND)?.execute(span)? == 0
    {
        writer
            .prepare_cached("REPLACE INTO analysed VALUES (?, ?, ?)")?
            .execute(span)?;
    }
    Ok(())
}

/// Stops counting a span as analysed. `span` is the stream's id, and the start and the end in
/// milliseconds.
fn remove_analysed(writer: &Transaction, span: [i64; 3]) -> rusqlite::Result<()> {
    for change in [
        "REPLACE INTO analysed SELECT stream, ?3, max(ended) FROM analysed WHERE stream = ?1 AND \
         began <= ?3 AND ?3 < ended AND ?2 < ?3 GROUP BY stream",
        "DELETE FROM analysed WHERE stream = ?1 AND ?2 <= began AND began < ?3",
        "UPDATE analysed SET ended = ?2 WHERE stream = ?1 AND began < ?2 AND ?2 < ended AND ?2 < \
         ?3",
    ] {
        writer.prepare_cached(change)?.execute(span)?;
    }
    Ok(())
}

impl Store {
    /// Writes a batch of results, and the spans that they make analysed, in one transaction.
    pub async fn add(&self, output: Output, analysed: Vec<(Camera, Span)>) -> Result<(), Error> {
        if output.is_empty() && analysed.is_empty() {
            return Ok(());
        }
        let last_id = self.last_id.load(Ordering::Relaxed) as i64;
        self.write(move |writer| {
            for track in &output.tracks {
                add_track(writer, track)?;
            }
            for path in &output.objects {
                add_object_path(writer, path)?;
            }
            for update in &output.events {
                add_event(writer, update)?;
            }
            for (camera, span) in &analysed {
                add_analysed(writer, camera, span)?;
            }
            writer.execute("UPDATE counter SET last = ?1 WHERE last < ?1", [last_id])?;
            Ok(())
        })
        .await
    }

    /// Deletes the results within `span`, to make way for a new analysis. What came from outside
    /// detectors could not be found again, so it stays, as does what reaches beyond the span.
    pub async fn clear(&self, id: StreamId, span: Span) -> Result<(), Error> {
        self.has_orphans.store(true, Ordering::Relaxed);
        self.write(move |writer| {
            let span = [id.0 as i64, millis(span.start) - 1, millis(span.end)];
            writer.execute(
                "DELETE FROM track WHERE stream = ? AND began BETWEEN ?2 AND ?3 AND ended <= ?3 \
                 AND label = ''",
                span,
            )?;
            writer.execute(
                "DELETE FROM event WHERE stream = ? AND began BETWEEN ?2 AND ?3 AND ended <= ?3 \
                 AND label = '' AND kind != 'outside'",
                span,
            )?;
            remove_analysed(writer, span)
        })
        .await
    }

    /// Deletes the results that lie wholly within the spans whose footage has `gone`.
    pub async fn expire(&self, id: StreamId, gone: Vec<Span>) -> Result<(), Error> {
        let deleted = self.write(move |writer| {
            let mut deleted = 0;
            for span in gone
                .iter()
                .map(|span| [id.0 as i64, millis(span.start), millis(span.end)])
            {
                for table in ["track", "event", "analysed"] {
                    deleted += writer
                        .prepare_cached(&format!(
                            "DELETE FROM {table} WHERE stream = ?1 AND began > ?2 AND began < ?3 \
                             AND ended < ?3"
                        ))?
                        .execute(span)?;
                }
            }
            Ok(deleted > 0)
        });
        self.has_orphans.fetch_or(deleted.await?, Ordering::Relaxed);
        Ok(())
    }

    /// Deletes the paths on the ground whose objects have no tracks left, and purges deleted rows
    /// from the log.
    pub async fn delete_orphans(&self) -> Result<(), Error> {
        const ORPHANS: &str = "DELETE FROM waypoint WHERE time < ? AND NOT EXISTS (SELECT 1 FROM \
                               track WHERE track.object = waypoint.object AND track.began <= \
                               waypoint.time + 300000)";
        if self.has_orphans.swap(false, Ordering::Relaxed) {
            self.write(|writer| writer.execute(ORPHANS, [millis(now() - Track::MAX_DURATION)]))
                .await?;
            self.has_orphans
                .fetch_or(!self.truncate_wal().await?, Ordering::Relaxed);
        }
        Ok(())
    }
}
