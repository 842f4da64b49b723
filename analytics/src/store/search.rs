//! Searches. SQL narrows the rows by what they say of themselves, and geometry decides the rest.

use std::collections::HashMap;

use rusqlite::types::Value;
use rusqlite::{Connection, OptionalExtension, params_from_iter};
use stagger_model::WallTime;
use stagger_proto::v1;
use stagger_rpc::invalid;
use stagger_tracking::Track;
use stagger_tracking::geometry::{Point, Rect, cells, passes};
use stagger_tracking::scene::{Direction, Kind};
use stagger_tracking::trajectory::Shape;
use tonic::Status;

use super::{Camera, Store, millis, time_of};

const LIMIT: (usize, usize) = (100, 5000);
const MOST_POINTS: usize = 256;

struct Search {
    cameras: HashMap<i64, Camera>,
    /// `t` is the track, and `e` the event if events are sought. `main` is whichever is found.
    main: &'static str,
    conditions: Vec<String>,
    values: Vec<Value>,
    region: Vec<Point>,
    like: Option<Shape>,
    limit: usize,
}

fn points(places: &[v1::Place], least: usize, what: &str) -> Result<Vec<Point>, Status> {
    let points: Vec<_> = places.iter().map(|place| [place.x, place.y]).collect();
    let is_sound = points.is_empty()
        || (least..=MOST_POINTS).contains(&points.len())
            && points
                .iter()
                .flatten()
                .all(|value| (0.0..=1.0).contains(value));
    is_sound.then_some(points).ok_or_else(|| {
        invalid(format!(
            "{what} is {least} to {MOST_POINTS} points, each two fractions of the picture"
        ))
    })
}

impl Search {
    fn new(cameras: Vec<Camera>, asked: v1::SearchRequest) -> Result<Self, Status> {
        if asked.from.zip(asked.to).is_some_and(|(from, to)| to < from) {
            return Err(invalid("the range ends before it begins; swap its times"));
        }
        let main = if asked.event.is_empty() { "t" } else { "e" };
        let mut region = points(&asked.region, 3, "a region")?;
        if asked.event.is_empty() && !asked.place.is_empty() {
            let zone = if let [only] = &cameras[..] {
                only.scene.zone.iter().find(|zone| zone.name == asked.place)
            } else {
                None
            };
            region = zone.ok_or_else(|| invalid("a place is a zone of one camera, or goes with an event; name that camera, and see `stagger scene show`"))?.points.clone();
        }
        let like = Some(points(&asked.like, 2, "a path")?)
            .filter(|path| !path.is_empty())
            .map(|path| Shape::of(&path));
        let limit = if asked.limit == 0 {
            LIMIT.0
        } else {
            LIMIT.1.min(asked.limit as usize)
        };
        let ids: Vec<_> = cameras
            .iter()
            .map(|camera| (camera.id.0 as i64).to_string())
            .collect();
        let cameras = cameras
            .into_iter()
            .map(|camera| (camera.id.0 as i64, camera))
            .collect();
        // The plus keeps SQLite from the index by stream, after which it would have to sort them all.
        let conditions = vec![format!(
            "{}{main}.stream IN ({})",
            if ids.len() == 1 && like.is_none() {
                ""
            } else {
                "+"
            },
            ids.join(", ")
        )];
        let mut search = Self {
            cameras,
            main,
            conditions,
            values: Vec::new(),
            region,
            like,
            limit,
        };
        search.narrow(asked).map(|()| search)
    }

    fn and<const N: usize>(&mut self, condition: &str, values: Option<[Value; N]>) {
        if let Some(values) = values {
            // Conditions come before that on streams, which is the dearest and the least likely to fail.
            self.conditions.insert(
                self.conditions.len() - 1,
                condition.replace("main.", &format!("{}.", self.main)),
            );
            self.values.extend(values);
        }
    }

    fn narrow(&mut self, asked: v1::SearchRequest) -> Result<(), Status> {
        let text = |text: String| (!text.is_empty()).then(|| [text.into()]);
        self.and(
            "main.began >= ? AND main.ended >= ?",
            asked.from.map(WallTime).map(|from| {
                [millis(from - Track::LONGEST - Track::LONGEST), millis(from)].map(Into::into)
            }),
        );
        self.and(
            "main.began < ?",
            asked.to.map(|to| [millis(WallTime(to)).into()]),
        );
        self.and(
            "t.object = ?",
            asked.object.map(|object| [(object as i64).into()]),
        );
        self.and("main.label = ?", text(asked.label));
        self.and("t.speed > ?", asked.faster_than.map(|speed| [speed.into()]));
        self.and("t.speed < ?", asked.slower_than.map(|speed| [speed.into()]));
        if !asked.direction.is_empty() {
            let heading = asked
                .direction
                .parse::<Direction>()
                .map_err(invalid)?
                .heading();
            match &*asked.event {
                "crossing" => self.and("e.detail = ?", text(asked.direction.to_lowercase())),
                _ => self.and(
                    "(t.heading + ?) % 360 <= 90",
                    Some([(405 - heading as i64).into()]),
                ),
            }
        }
        self.and(
            "t.cells & ?",
            (!self.region.is_empty()).then(|| [(cells(&self.region, true) as i64).into()]),
        );
        let reach = (Shape::ENDS * 255.0) as i64;
        self.and(
            "t.origin BETWEEN ? AND ?",
            self.like
                .map(|shape| [-reach, reach].map(|off| (i64::from(shape.0[0]) + off).into())),
        );
        if !asked.event.is_empty() {
            if asked.event != "any" {
                let kind = serde_json::from_value::<Kind>(asked.event.into()).map_err(|_| invalid("an event is any, motion, crossing, entering, loitering, circling, speeding, wrong-way, unusual or outside"))?;
                self.and("e.kind = ?", text(kind.word()));
            }
            self.and("e.place = ?", text(asked.place));
        }
        if !asked.page.is_empty() {
            let last = asked
                .page
                .split_once('.')
                .and_then(|(began, id)| began.parse::<i64>().ok().zip(id.parse::<i64>().ok()));
            let (began, id) =
                last.ok_or_else(|| invalid("that is no page; give `next` of the last reply"))?;
            self.and(
                "main.began <= ? AND (main.began < ? OR main.id < ?)",
                Some([began, began, id].map(Into::into)),
            );
        }
        Ok(())
    }

    fn run(&self, reader: &Connection) -> rusqlite::Result<v1::SearchReply> {
        let (main, mut reply) = (self.main, v1::SearchReply::default());
        let tables = if main == "t" {
            "track t"
        } else {
            "event e LEFT JOIN track t ON t.id = e.track"
        };
        let (shape, order) = if self.like.is_some() {
            ("t.shape", String::new())
        } else {
            (
                "NULL",
                format!("ORDER BY {main}.began DESC, {main}.id DESC"),
            )
        };
        let mut select = reader.prepare(&format!(
            "SELECT {main}.began, {main}.id, {shape} FROM {tables} WHERE {} {order}",
            self.conditions.join(" AND ")
        ))?;
        let mut rows = select.query(params_from_iter(&self.values))?;
        let mut alike = Vec::new();
        while reply.hits.len() < self.limit
            && let Some(row) = rows.next()?
        {
            match self.like {
                None => reply
                    .hits
                    .extend(self.hit(reader, row.get(0)?, row.get(1)?)?),
                Some(wanted) => {
                    if let Some(distance) = wanted.likeness(&Shape(row.get(2)?)) {
                        alike.push((distance, row.get(0)?, row.get(1)?));
                    }
                }
            }
        }
        alike.sort_unstable_by(|a: &(f64, i64, i64), b| a.0.total_cmp(&b.0).then(b.1.cmp(&a.1)));
        for (_, began, id) in alike {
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

    /// `None` if it does not pass through the region after all.
    fn hit(&self, reader: &Connection, began: i64, id: i64) -> rusqlite::Result<Option<v1::Hit>> {
        let columns = if self.main == "t" {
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
        let (camera, from, to) = (&self.cameras[&stream], time_of(began), time_of(ended));
        let (clip, event) = (
            camera.clip(from..to),
            kind.map(|kind| v1::hit::Event {
                id: id as u64,
                kind,
                place,
                detail,
            }),
        );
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
        let rect = Rect::of([row.get(1)?, row.get(2)?, row.get(3)?, row.get(4)?]);
        let ([left, top], [width, height]) = (
            rect.corners()[0].map(|at| at as f32),
            rect.size.map(|side| side as f32),
        );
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
    pub async fn search(
        &self,
        cameras: Vec<Camera>,
        asked: v1::SearchRequest,
    ) -> Result<v1::SearchReply, Status> {
        let search = Search::new(cameras, asked)?;
        self.read(move |reader| search.run(reader)).await
    }
}
