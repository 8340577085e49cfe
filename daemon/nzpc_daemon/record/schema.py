"""The tables of a record. docs/record.md describes them; change VERSION with them."""

import sqlite3
from typing import NamedTuple

VERSION = 1
APPLICATION_ID = int.from_bytes(b"nzpc")
MAGIC = b"SQLite format 3\0"

# Blocks and events draw their ids from one sequence, so that retention can drop whichever is oldest.
CREATE = f"""
PRAGMA auto_vacuum = INCREMENTAL;
BEGIN IMMEDIATE;
PRAGMA application_id = {APPLICATION_ID};
PRAGMA user_version = {VERSION};
CREATE TABLE data (digest TEXT PRIMARY KEY, episodes BLOB NOT NULL);
CREATE TABLE runs (
    id INTEGER PRIMARY KEY AUTOINCREMENT, began REAL NOT NULL, data TEXT, setup TEXT NOT NULL,
    config TEXT NOT NULL
);
CREATE TABLE tallies (
    run INTEGER PRIMARY KEY, lost INTEGER NOT NULL DEFAULT 0, trimmed INTEGER NOT NULL DEFAULT 0
);
CREATE TABLE blocks (
    id INTEGER PRIMARY KEY, run INTEGER NOT NULL, first INTEGER NOT NULL, count INTEGER NOT NULL,
    began REAL NOT NULL, ended REAL NOT NULL, ticks BLOB NOT NULL, state BLOB
);
CREATE INDEX blocks_by_tick ON blocks (run, first);
CREATE TABLE events (
    id INTEGER PRIMARY KEY, run INTEGER NOT NULL, stamp REAL NOT NULL, kind TEXT NOT NULL,
    level TEXT NOT NULL, message TEXT NOT NULL, mode TEXT NOT NULL, data TEXT
);
CREATE INDEX events_by_run ON events (run);
COMMIT;
"""


class BlockRow(NamedTuple):
    """Consecutive ticks. A block needs no other to be read."""

    first: int
    length: int
    began: float  # the earliest and the latest of its stamps
    ended: float
    ticks: bytes
    state: bytes | None  # a snapshot of the controller just before the first tick


class EventRow(NamedTuple):
    stamp: float
    kind: str
    level: str
    message: str
    mode: str
    data: str | None


Row = BlockRow | EventRow


class ForeignError(Exception):
    """The file is not a record that this version can use. The message follows the file's name."""


def size_of(row: Row) -> int:
    """About the bytes that it takes, in memory or in the file."""
    if isinstance(row, BlockRow):
        return 200 + len(row.ticks) + len(row.state or b"")
    return 200 + len(row.message) + len(row.data or "")


def is_blank(db: sqlite3.Connection) -> bool:
    return not db.execute("SELECT count(*) FROM sqlite_master").fetchall()[0][0]


def require_record(db: sqlite3.Connection) -> None:
    if pragma(db, "application_id") != APPLICATION_ID:
        raise ForeignError("is an SQLite database, but not an nzpc record")
    if (version := pragma(db, "user_version")) != VERSION:
        raise ForeignError(f"has format version {version}, and this nzpc knows {VERSION}; upgrade nzpc")


def pragma(db: sqlite3.Connection, name: str) -> int:
    return db.execute(f"PRAGMA {name}").fetchall()[0][0]
