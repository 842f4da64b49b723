//! Searches for tracks and events. SQL narrows the rows by their columns, and geometry decides the
//! rest.

use std::collections::HashMap;

use rusqlite::types::Value;
use rusqlite::{Connection, OptionalExtension, params_from_iter};
use stagger_model::WallTime;
use stagger_proto::v1;
use stagger_tracking::Track;
use stagger_tracking::geometry::{Point, Rect, cells, passes};
use stagger_tracking::scene::{Direction, Kind};
use stagger_tracking::trajectory::Shape;

use super::{Camera, Store, millis, time_of};
use crate::error::Error;

/// The hits in one reply, unless the request gives a limit.
const DEFAULT_LIMIT: usize = 100;
const MAX_LIMIT: usize = 5000;
const MAX_POINTS: usize = 256;

/// A checked search request, as the parts of an SQL query.
struct Search {
    /// The cameras that are searched, by their ids in the database.
    cameras: HashMap<i64, Camera>,
    /// The alias of the table whose rows are sought: `t` for tracks, or `e` for events.
    main_table: &'static str,
    /// The conditions of the `WHERE` clause.
    conditions: Vec<String>,
    /// The values of the conditions' parameters, in order.
    values: Vec<Value>,
    /// A polygon that each track must pass through; empty for none.
    region: Vec<Point>,
    /// A path that each track must be similar to.
    like: Option<Shape>,
    limit: usize,
}

/// A row whose path is similar to the one that is sought.
struct SimilarRow {
    distance: f64,
    began: i64,
    id: i64,
}

/// Checks a polygon or a path, which may be empty. `what` names it in the error.
fn checked_points(
    places: &[v1::Place],
    min_points: usize,
    what: &str,
) -> Result<Vec<Point>, Error> {
    let points: Vec<_> = places.iter().map(|place| [place.x, place.y]).collect();
    let is_within_frame = points
        .iter()
        .flatten()
        .all(|value| (0.0..=1.0).contains(value));
    let is_valid =
        points.is_empty() || ((min_points..=MAX_POINTS).contains(&points.len()) && is_within_frame);
    is_valid.then_some(points).ok_or_else(|| {
        Error::invalid(format!(
            "{what} is {min_points} to {MAX_POINTS} points, each two fractions of the picture"
        ))
    })
}

impl Search {
    fn new(cameras: Vec<Camera>, request: v1::SearchRequest) -> Result<Self, Error> {
        if request
            .from
            .zip(request.to)
            .is_some_and(|(from, to)| to < from)
        {
            return Err(Error::invalid(
                "the range ends before it begins; swap its times",
            ));
        }
        let main_table = if request.event.is_empty() { "t" } else { "e" };
        let mut region = checked_points(&request.region, 3, "a region")?;
        if request.event.is_empty() && !request.place.is_empty() {
            let zone = if let [only] = &cameras[..] {
                only.scene
                    .zone
                    .iter()
                    .find(|zone| zone.name == request.place)
            } else {
                None
            };
            let Some(zone) = zone else {
                return Err(Error::invalid(
                    "a place is a zone of one camera, or goes with an event; name that camera, \
                     and see `stagger scene show`",
                ));
            };
            region = zone.points.clone();
        }
        let like = Some(checked_points(&request.like, 2, "a path")?)
            .filter(|path| !path.is_empty())
            .map(|path| Shape::from_path(&path));
        let limit = if request.limit == 0 {
            DEFAULT_LIMIT
        } else {
            MAX_LIMIT.min(request.limit as usize)
        };
        let ids: Vec<_> = cameras
            .iter()
            .map(|camera| (camera.id.0 as i64).to_string())
            .collect();
        let cameras = cameras
            .into_iter()
            .map(|camera| (camera.id.0 as i64, camera))
            .collect();
        // A plus keeps SQLite from using the index by stream, after which it would have to sort all
        // the rows.
        let index_hint = if ids.len() == 1 && like.is_none() {
            ""
        } else {
            "+"
        };
        let conditions = vec![format!(
            "{index_hint}{main_table}.stream IN ({})",
            ids.join(", ")
        )];
        let mut search = Self {
            cameras,
            main_table,
            conditions,
            values: Vec::new(),
            region,
            like,
            limit,
        };
        search.add_filters(request).map(|()| search)
    }

    /// Adds `condition` if it has `values`. In it, `main.` stands for the table whose rows are
    /// sought.
    fn add_condition<const N: usize>(&mut self, condition: &str, values: Option<[Value; N]>) {
        if let Some(values) = values {
            // The condition on streams stays last, since it is the most costly and the least likely
            // to fail.
            self.conditions.insert(
                self.conditions.len() - 1,
                condition.replace("main.", &format!("{}.", self.main_table)),
            );
            self.values.extend(values);
        }
    }

    /// Adds a condition for each filter of the request.
    fn add_filters(&mut self, request: v1::SearchRequest) -> Result<(), Error> {
        let text = |text: String| (!text.is_empty()).then(|| [text.into()]);
        self.add_condition(
            "main.began >= ? AND main.ended >= ?",
            request.from.map(WallTime).map(|from| {
                [
                    millis(from - Track::MAX_DURATION - Track::MAX_DURATION),
                    millis(from),
                ]
                .map(Into::into)
            }),
        );
        self.add_condition(
            "main.began < ?",
            request.to.map(|to| [millis(WallTime(to)).into()]),
        );
        self.add_condition(
            "t.object = ?",
            request.object.map(|object| [(object as i64).into()]),
        );
        self.add_condition("main.label = ?", text(request.label));
        self.add_condition(
            "t.speed > ?",
            request.faster_than.map(|speed| [speed.into()]),
        );
        self.add_condition(
            "t.speed < ?",
            request.slower_than.map(|speed| [speed.into()]),
        );
        if !request.direction.is_empty() {
            let heading = request
                .direction
                .parse::<Direction>()
                .map_err(Error::invalid)?
                .heading();
            match &*request.event {
                "crossing" => {
                    self.add_condition("e.detail = ?", text(request.direction.to_lowercase()))
                }
                _ => self.add_condition(
                    "(t.heading + ?) % 360 <= 90",
                    Some([(405 - heading as i64).into()]),
                ),
            }
        }
        self.add_condition(
            "t.cells & ?",
            (!self.region.is_empty()).then(|| [(cells(&self.region, true) as i64).into()]),
        );
        let tolerance = (Shape::MAX_END_DISTANCE * 255.0) as i64;
        self.add_condition(
            "t.origin BETWEEN ? AND ?",
            self.like.map(|shape| {
                [-tolerance, tolerance].map(|off| (i64::from(shape.0[0]) + off).into())
            }),
        );
        if !request.event.is_empty() {
            if request.event != "any" {
                let kind = serde_json::from_value::<Kind>(request.event.into()).map_err(|_| {
                    Error::invalid(
                        "an event is any, motion, crossing, entering, loitering, circling, \
                         speeding, wrong-way, unusual or outside",
                    )
                })?;
                self.add_condition("e.kind = ?", text(kind.name()));
            }
            self.add_condition("e.place = ?", text(request.place));
        }
        if !request.page.is_empty() {
            let last = request
                .page
                .split_once('.')
                .and_then(|(began, id)| began.parse::<i64>().ok().zip(id.parse::<i64>().ok()));
            let (began, id) = last
                .ok_or_else(|| Error::invalid("that is no page; give `next` of the last reply"))?;
            self.add_condition(
                "main.began <= ? AND (main.began < ? OR main.id < ?)",
                Some([began, began, id].map(Into::into)),
            );
        }
        Ok(())
    }

    /// Finds one page of hits: the newest first, or the most similar if a path is sought.
    fn run(&self, reader: &Connection) -> rusqlite::Result<v1::SearchReply> {
        let main_table = self.main_table;
        let mut reply = v1::SearchReply::default();
        let tables = if main_table == "t" {
            "track t"
        } else {
            "event e LEFT JOIN track t ON t.id = e.track"
        };
        let (shape, order) = if self.like.is_some() {
            ("t.shape", String::new())
        } else {
            (
                "NULL",
                format!("ORDER BY {main_table}.began DESC, {main_table}.id DESC"),
            )
        };
        let mut select = reader.prepare(&format!(
            "SELECT {main_table}.began, {main_table}.id, {shape} FROM {tables} WHERE {} {order}",
            self.conditions.join(" AND ")
        ))?;
        let mut rows = select.query(params_from_iter(&self.values))?;
        let mut similar = Vec::new();
        while reply.hits.len() < self.limit
            && let Some(row) = rows.next()?
        {
            match self.like {
                None => reply
                    .hits
                    .extend(self.hit(reader, row.get(0)?, row.get(1)?)?),
                Some(wanted) => {
                    if let Some(distance) = wanted.distance_if_similar(&Shape(row.get(2)?)) {
                        similar.push(SimilarRow {
                            distance,
                            began: row.get(0)?,
                            id: row.get(1)?,
                        });
                    }
                }
            }
        }
        // The most similar first, and of equals the newest.
        similar.sort_unstable_by(|a, b| {
            a.distance
                .total_cmp(&b.distance)
                .then(b.began.cmp(&a.began))
        });
        for SimilarRow { began, id, .. } in similar {
            if reply.hits.len() < self.limit {
                reply.hits.extend(self.hit(reader, began, id)?);
            }
        }
        if let Some(last) = reply
            .hits
            .last()
            .filter(|_| reply.hits.len() == self.limit && self.like.is_none())
        {
            let id = last
                .event
                .as_ref()
                .map(|event| event.id)
                .or(last.track.as_ref().map(|track| track.id));
            reply.next = format!("{}.{}", millis(WallTime(last.from)), id.unwrap_or(0));
        }
        Ok(reply)
    }

    /// Reads one hit; `None` if its track does not pass through the region after all.
    fn hit(&self, reader: &Connection, began: i64, id: i64) -> rusqlite::Result<Option<v1::Hit>> {
        let columns = if self.main_table == "t" {
            "id, NULL, '', '' FROM track"
        } else {
            "track, kind, place, detail FROM event"
        };
        let mut select = reader.prepare_cached(&format!(
            "SELECT stream, ended, label, {columns} WHERE began = ? AND id = ?"
        ))?;
        let (stream, ended, label, track, kind, place, detail): (
            i64,
            i64,
            String,
            Option<i64>,
            Option<String>,
            String,
            String,
        ) = select.query_row([began, id], |row| row.try_into())?;
        let (track, feet) = track
            .map(|id| read_track(reader, id))
            .transpose()?
            .flatten()
            .unzip();
        if !self.region.is_empty() && !passes(&feet.unwrap_or_default(), &self.region) {
            return Ok(None);
        }
        let camera = &self.cameras[&stream];
        let from = time_of(began);
        let to = time_of(ended);
        let clip = camera.clip(from..to);
        let event = kind.map(|kind| v1::hit::Event {
            id: id as u64,
            kind,
            place,
            detail,
        });
        Ok(Some(v1::Hit {
            stream: camera.name.to_string(),
            from: from.0,
            to: to.0,
            label,
            clip_from: clip.start.0,
            clip_to: clip.end.0,
            track,
            event,
        }))
    }
}

/// Reads a track, and the points of its path at which the object stands; `None` if it has been
/// deleted.
fn read_track(
    reader: &Connection,
    id: i64,
) -> rusqlite::Result<Option<(v1::hit::Track, Vec<Point>)>> {
    let found = reader
        .prepare_cached("SELECT object, heading, speed FROM track WHERE id = ?")?
        .query_row([id], |row| <(i64, Option<f64>, Option<f64>)>::try_from(row));
    let Some((object, heading, speed)) = found.optional()? else {
        return Ok(None);
    };
    let vertex = |row: &rusqlite::Row| {
        let rect = Rect::from_values([row.get(1)?, row.get(2)?, row.get(3)?, row.get(4)?]);
        let [left, top] = rect.corners()[0].map(|at| at as f32);
        let [width, height] = rect.size.map(|side| side as f32);
        Ok((
            v1::hit::Vertex {
                time: time_of(row.get(0)?).0,
                r#box: Some(v1::Box {
                    left,
                    top,
                    width,
                    height,
                    label: String::new(),
                }),
            },
            rect.foot,
        ))
    };
    let (path, feet) = reader
        .prepare_cached(
            "SELECT time, x, y, width, height FROM vertex WHERE track = ? ORDER BY time",
        )?
        .query_map([id], vertex)?
        .collect::<Result<_, _>>()?;
    Ok(Some((
        v1::hit::Track {
            id: id as u64,
            object: object as u64,
            path,
            heading,
            speed,
        },
        feet,
    )))
}

impl Store {
    /// Searches the tracks or events of `cameras`.
    pub async fn search(
        &self,
        cameras: Vec<Camera>,
        request: v1::SearchRequest,
    ) -> Result<v1::SearchReply, Error> {
        let search = Search::new(cameras, request)?;
        self.read(move |reader| search.run(reader)).await
    }
}
