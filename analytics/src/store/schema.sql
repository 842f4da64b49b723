-- Version 1. Times are milliseconds since 1970, and places are fractions of the picture.

CREATE TABLE stream (
  id INTEGER PRIMARY KEY,
  -- Null while the catalog has no such stream.
  name TEXT,
  -- The one whose catalog last listed it.
  cluster INTEGER,
  scene TEXT
);

-- In order of time and narrow, since a search that no index serves reads them all.
CREATE TABLE track (
  began INTEGER NOT NULL,
  id INTEGER NOT NULL,
  ended INTEGER NOT NULL,
  stream INTEGER NOT NULL,
  label TEXT NOT NULL,
  heading INTEGER,
  speed REAL,
  -- A bit for each of 8 by 8 cells that it passes through.
  cells INTEGER NOT NULL,
  object INTEGER NOT NULL,
  -- Eight points along it, a byte for each coordinate.
  shape BLOB NOT NULL,
  -- The x of the first of those.
  origin INTEGER NOT NULL,
  PRIMARY KEY (began, id)
) WITHOUT ROWID;
CREATE UNIQUE INDEX track_id ON track (id);
CREATE INDEX track_stream ON track (stream, began);
CREATE INDEX track_object ON track (object);
CREATE INDEX track_shape ON track (origin, shape, stream);

-- The ends of a track's segments. x and y are the middle of the box's lower edge.
CREATE TABLE vertex (
  track INTEGER NOT NULL,
  time INTEGER NOT NULL,
  x REAL NOT NULL,
  y REAL NOT NULL,
  width REAL NOT NULL,
  height REAL NOT NULL,
  PRIMARY KEY (track, time)
) WITHOUT ROWID;
CREATE TRIGGER track_gone AFTER DELETE ON track BEGIN
  DELETE FROM vertex WHERE track = old.id;
END;

-- The same for an object's fused path, in metres.
CREATE TABLE waypoint (
  object INTEGER NOT NULL,
  time INTEGER NOT NULL,
  area TEXT NOT NULL,
  x REAL NOT NULL,
  y REAL NOT NULL,
  PRIMARY KEY (object, time)
) WITHOUT ROWID;

CREATE TABLE event (
  began INTEGER NOT NULL,
  id INTEGER NOT NULL,
  ended INTEGER NOT NULL,
  stream INTEGER NOT NULL,
  kind TEXT NOT NULL,
  place TEXT NOT NULL,
  label TEXT NOT NULL,
  detail TEXT NOT NULL,
  track INTEGER,
  PRIMARY KEY (began, id)
) WITHOUT ROWID;
CREATE INDEX event_stream ON event (stream, began);
CREATE INDEX event_track ON event (track);

CREATE TABLE analysed (
  stream INTEGER NOT NULL,
  began INTEGER NOT NULL,
  ended INTEGER NOT NULL,
  PRIMARY KEY (stream, began)
) WITHOUT ROWID;

-- So that no id is given twice.
CREATE TABLE counter (last INTEGER NOT NULL);
INSERT INTO counter VALUES (0);

PRAGMA user_version = 1;
