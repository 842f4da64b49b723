//! A user's own SQL, over views of just the cameras that the token reaches.
//!
//! The authorizer lets a table be read only from within a view whose name is a secret of this one
//! query. A known name would not do, as a `WITH` can take any name.

use rusqlite::functions::FunctionFlags;
use rusqlite::hooks::{AuthAction, AuthContext, Authorization};
use rusqlite::limits::Limit;
use rusqlite::types::ValueRef;
use rusqlite::{Connection, ErrorCode};
use serde_json::Value;
use stagger_proto::v1;
use stagger_rpc::{invalid, random_id};
use tonic::Status;

use super::{Camera, Store};

const MOST_ROWS: usize = 100_000;
const MOST_BYTES: usize = 32 << 20;

/// `{cameras}` stands for the ids of those that may be seen, and `{all}` for whether every one may.
/// Each uses a column of every table whatever is asked, or SQLite would not say which view reads that table.
const VIEWS: [(&str, &str); 4] = [
    (
        "tracks",
        "SELECT t.id, s.name AS camera, t.object, nullif(t.label, '') AS label, t.began / 1e3 AS began, t.ended / 1e3 AS ended, t.heading, t.speed
         FROM track t CROSS JOIN stream s ON s.id = t.stream AND s.name IS NOT '' WHERE +t.stream IN ({cameras})",
    ),
    (
        "segments",
        "SELECT t.id AS track, a.time / 1e3 AS began, b.time / 1e3 AS ended, a.x AS x0, a.y AS y0, b.x AS x1, b.y AS y1, a.width, a.height
         FROM track t CROSS JOIN vertex a ON a.track = t.id
         CROSS JOIN vertex b ON b.track = t.id AND b.time = (SELECT min(time) FROM vertex WHERE track = t.id AND time > a.time)
         WHERE +t.stream IN ({cameras})",
    ),
    (
        "events",
        "SELECT e.id, s.name AS camera, e.kind, nullif(e.place, '') AS place, nullif(e.label, '') AS label, nullif(e.detail, '') AS detail,
           e.began / 1e3 AS began, e.ended / 1e3 AS ended, e.track
         FROM event e CROSS JOIN stream s ON s.id = e.stream AND s.name IS NOT '' WHERE +e.stream IN ({cameras})",
    ),
    ("ground", "SELECT object, area, time / 1e3 AS time, x, y FROM waypoint WHERE length(area) * {all}"),
];

fn confine(reader: &mut Connection, cameras: &[Camera], sees_all: bool) -> rusqlite::Result<()> {
    let (secret, ids) = (
        format!("v{:x}{:x}_", random_id(), random_id()),
        cameras
            .iter()
            .map(|camera| format!("{}, ", camera.id.0 as i64))
            .collect::<String>()
            + "NULL",
    );
    for (name, select) in VIEWS {
        let select = select
            .replace("{cameras}", &ids)
            .replace("{all}", &sees_all.to_string());
        // Or the user's conditions might be tried on other cameras' rows first, and an error would show them.
        let select = if sees_all {
            select
        } else {
            select + " LIMIT -1 OFFSET 0"
        };
        reader.execute_batch(&format!("CREATE TEMP VIEW {secret}{name} AS {select}; CREATE TEMP VIEW {name} AS SELECT * FROM {secret}{name}"))?;
    }
    reader.create_scalar_function("sqrt", 1, FunctionFlags::SQLITE_DETERMINISTIC, |call| {
        Ok(call.get::<Option<f64>>(0)?.map(f64::sqrt))
    })?;
    reader.set_limit(Limit::SQLITE_LIMIT_LENGTH, 1 << 20)?;
    reader.authorizer(Some(move |asked: AuthContext<'_>| match asked.action {
        AuthAction::Select | AuthAction::Recursive | AuthAction::Function { .. } => {
            Authorization::Allow
        }
        AuthAction::Read { .. } if asked.accessor.is_some_and(|view| view.starts_with(&secret)) => {
            Authorization::Allow
        }
        AuthAction::Read { table_name, .. } if !is_table(table_name) => Authorization::Allow,
        _ => Authorization::Deny,
    }))
}

/// Anything else is a view, or a `WITH` of the query's own.
fn is_table(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    ["sqlite_", "pragma_", "dbstat"]
        .iter()
        .any(|start| name.starts_with(start))
        || include_str!("schema.sql").contains(&format!("CREATE TABLE {name} ("))
}

fn select(reader: &Connection, sql: &str) -> rusqlite::Result<Result<v1::SqlReply, Status>> {
    let mut select = reader.prepare(sql)?;
    if select.is_explain() != 0 || select.column_count() == 0 {
        return Ok(Err(invalid("give one SELECT")));
    }
    let mut reply = v1::SqlReply {
        columns: select.column_names().map(Into::into).collect(),
        rows: Vec::new(),
    };
    let (mut rows, mut bytes) = (select.query([])?, 0);
    while let Some(row) = rows.next()? {
        let cell = |at| {
            Ok(match row.get_ref(at)? {
                ValueRef::Null => Value::Null,
                ValueRef::Integer(number) => number.into(),
                ValueRef::Real(number) => number.into(),
                ValueRef::Text(text) | ValueRef::Blob(text) => String::from_utf8_lossy(text).into(),
            })
        };
        let row = (0..reply.columns.len())
            .map(cell)
            .collect::<rusqlite::Result<Value>>()?
            .to_string();
        bytes += row.len();
        reply.rows.push(row);
        if reply.rows.len() > MOST_ROWS || bytes > MOST_BYTES {
            return Ok(Err(invalid(format!(
                "the answer has over {MOST_ROWS} rows or 32 MiB; add a LIMIT"
            ))));
        }
    }
    Ok(Ok(reply))
}

impl Store {
    pub async fn select(
        &self,
        cameras: Vec<Camera>,
        sees_all: bool,
        sql: String,
    ) -> Result<v1::SqlReply, Status> {
        self.read(move |reader| {
            confine(reader, &cameras, sees_all)?;
            reader.set_limit(Limit::SQLITE_LIMIT_COLUMN, 64)?;
            match select(reader, &sql) {
                Err(error)
                    if error.sqlite_error_code() != Some(ErrorCode::OperationInterrupted) =>
                {
                    Ok(Err(invalid(format!(
                        "{error}; give one SELECT over tracks, segments, events and ground"
                    ))))
                }
                answer => answer,
            }
        })
        .await?
    }
}
