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
use stagger_rpc::random_id;

use super::{Camera, Store};
use crate::error::Error;

const MAX_ROWS: usize = 100_000;
const MAX_REPLY_BYTES: usize = 32 << 20;

/// The name and the query of each view. `{cameras}` stands for the ids of the cameras that may be
/// seen, and `{all}` for whether all may.
///
/// Each view uses a column of every one of its tables, whatever is selected. Otherwise SQLite would
/// not tell the authorizer which view reads that table.
const VIEWS: [(&str, &str); 4] = [
    (
        "tracks",
        "SELECT t.id, s.name AS camera, t.object, nullif(t.label, '') AS label, t.began / 1e3 AS \
         began, t.ended / 1e3 AS ended, t.heading, t.speed
         FROM track t CROSS JOIN stream s ON s.id = t.stream AND s.name IS NOT '' WHERE +t.stream \
         IN ({cameras})",
    ),
    (
        "segments",
        "SELECT t.id AS track, a.time / 1e3 AS began, b.time / 1e3 AS ended, a.x AS x0, a.y AS \
         y0, b.x AS x1, b.y AS y1, a.width, a.height
         FROM track t CROSS JOIN vertex a ON a.track = t.id
         CROSS JOIN vertex b ON b.track = t.id AND b.time = (SELECT min(time) FROM vertex WHERE \
         track = t.id AND time > a.time)
         WHERE +t.stream IN ({cameras})",
    ),
    (
        "events",
        "SELECT e.id, s.name AS camera, e.kind, nullif(e.place, '') AS place, nullif(e.label, '') \
         AS label, nullif(e.detail, '') AS detail,
           e.began / 1e3 AS began, e.ended / 1e3 AS ended, e.track
         FROM event e CROSS JOIN stream s ON s.id = e.stream AND s.name IS NOT '' WHERE +e.stream \
         IN ({cameras})",
    ),
    (
        "ground",
        "SELECT object, area, time / 1e3 AS time, x, y FROM waypoint WHERE length(area) * {all}",
    ),
];

/// Creates the views of `cameras` on a connection, and forbids it everything but selecting from
/// them.
fn restrict_to_views(
    reader: &mut Connection,
    cameras: &[Camera],
    sees_all: bool,
) -> rusqlite::Result<()> {
    let secret = format!("v{:x}{:x}_", random_id(), random_id());
    let ids = cameras
        .iter()
        .map(|camera| format!("{}, ", camera.id.0 as i64))
        .collect::<String>()
        + "NULL";
    for (name, select) in VIEWS {
        let select = select
            .replace("{cameras}", &ids)
            .replace("{all}", &sees_all.to_string());
        // A limit keeps SQLite from trying the user's conditions on other cameras' rows first,
        // where an error could reveal them.
        let select = if sees_all {
            select
        } else {
            select + " LIMIT -1 OFFSET 0"
        };
        reader.execute_batch(&format!(
            "CREATE TEMP VIEW {secret}{name} AS {select}; CREATE TEMP VIEW {name} AS SELECT * \
             FROM {secret}{name}"
        ))?;
    }
    reader.create_scalar_function("sqrt", 1, FunctionFlags::SQLITE_DETERMINISTIC, |call| {
        Ok(call.get::<Option<f64>>(0)?.map(f64::sqrt))
    })?;
    reader.set_limit(Limit::SQLITE_LIMIT_LENGTH, 1 << 20)?;
    reader.authorizer(Some(move |context: AuthContext<'_>| match context.action {
        AuthAction::Select | AuthAction::Recursive | AuthAction::Function { .. } => {
            Authorization::Allow
        }
        AuthAction::Read { .. }
            if context
                .accessor
                .is_some_and(|view| view.starts_with(&secret)) =>
        {
            Authorization::Allow
        }
        AuthAction::Read { table_name, .. } if !is_table(table_name) => Authorization::Allow,
        _ => Authorization::Deny,
    }))
}

/// Whether `name` is a real table, and not a view or a `WITH` of the query's own.
fn is_table(name: &str) -> bool {
    let name = name.to_ascii_lowercase();
    ["sqlite_", "pragma_", "dbstat"]
        .iter()
        .any(|start| name.starts_with(start))
        || include_str!("schema.sql").contains(&format!("CREATE TABLE {name} ("))
}

/// Runs a user's query. The inner error is a rule of ours that it breaks.
fn select(reader: &Connection, sql: &str) -> rusqlite::Result<Result<v1::SqlReply, Error>> {
    let mut select = reader.prepare(sql)?;
    if select.is_explain() != 0 || select.column_count() == 0 {
        return Ok(Err(Error::invalid("give one SELECT")));
    }
    let mut reply = v1::SqlReply {
        columns: select.column_names().map(Into::into).collect(),
        rows: Vec::new(),
    };
    let mut rows = select.query([])?;
    let mut bytes = 0;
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
        if reply.rows.len() > MAX_ROWS || bytes > MAX_REPLY_BYTES {
            return Ok(Err(Error::invalid(format!(
                "the answer has over {MAX_ROWS} rows or 32 MiB; add a LIMIT"
            ))));
        }
    }
    Ok(Ok(reply))
}

impl Store {
    /// Runs a user's `SELECT` over the views of `cameras`. Only a token that `sees_all` streams
    /// sees the paths on the ground.
    pub async fn select(
        &self,
        cameras: Vec<Camera>,
        sees_all: bool,
        sql: String,
    ) -> Result<v1::SqlReply, Error> {
        self.read(move |reader| {
            restrict_to_views(reader, &cameras, sees_all)?;
            reader.set_limit(Limit::SQLITE_LIMIT_COLUMN, 64)?;
            match select(reader, &sql) {
                Err(error)
                    if error.sqlite_error_code() != Some(ErrorCode::OperationInterrupted) =>
                {
                    Ok(Err(Error::invalid(format!(
                        "{error}; give one SELECT over tracks, segments, events and ground"
                    ))))
                }
                outcome => outcome,
            }
        })
        .await?
    }
}
