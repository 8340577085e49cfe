"""The writing side of the file, and its bound. For one thread only."""

import hashlib
import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager, suppress
from functools import partial
from pathlib import Path

from nzpc_daemon.record import schema
from nzpc_daemon.record.schema import BlockRow, ForeignError, Row, pragma, size_of

_BUSY_SECONDS = 0.1
_LONGEST_LOG = 16_000_000
_MOST_DELETED = 2000  # rows for one commit, so that a lowered `max_size` is reached in steps
_MOST_FREED = 32  # pages likewise
_DAMAGE = (sqlite3.SQLITE_CORRUPT, sqlite3.SQLITE_NOTADB, sqlite3.SQLITE_ERROR, sqlite3.SQLITE_CONSTRAINT)


class Store:
    """Appends one run. The file and its write-ahead log together stay within `max_size`.

    `write` raises ForeignError for a file that will never do, and OSError or sqlite3.Error for a passing
    trouble. Either way it has written nothing, and may be called again.
    """

    def __init__(self, path: Path, max_size: int, setup: str, config: str, episodes: bytes | None) -> None:
        self.path, self._log = path, Path(f"{os.path.realpath(path)}-wal")
        self._log_room = min(2 * max_size // 5, _LONGEST_LOG)
        self._room = max_size - self._log_room
        self.batch = min(self._log_room // 8, 250_000)  # bytes that one `write` should bring
        self.largest = max_size // 8  # bytes of one block with its snapshot, or of the offline data
        self._episodes = episodes if episodes and len(episodes) <= self.largest else None
        self._digest = self._episodes and hashlib.sha256(self._episodes).hexdigest()
        self._description = time.time(), self._digest, setup, config
        self._db: sqlite3.Connection | None = None
        self._inode = 0
        self._anchor: int | None = None  # a descriptor that follows the file wherever it is moved
        self._in_log: list[Row] = []  # rows that the file itself may not hold yet
        self._beside = partial(Store, max_size=max_size, setup=setup, config=config, episodes=episodes)
        self._run: int | None = None

    def write(self, rows: Sequence[Row], lost: int) -> None:
        """Add `rows` in one commit, with the number of rows that this run has lost so far."""
        try:
            db = self._connection()
            self._bound_log(db)
            run = self._run or self._add_run(db)
            with _transaction(db):
                self._make_room(db, sum(map(size_of, rows)), run)
                for place, row in enumerate(rows, max(_ends(db, "max"), default=0) + 1):
                    table = "blocks" if isinstance(row, BlockRow) else "events"
                    db.execute(f"INSERT INTO {table} VALUES (?, ?, ?, ?, ?, ?, ?, ?)", (place, run, *row))
                db.execute("UPDATE tallies SET lost = ?1 WHERE run = ?2 AND lost != ?1", (lost, run))
            self._in_log += rows
            with suppress(sqlite3.Error, OSError):  # the rows are in, and the next commit tries again
                if self._log.stat().st_size > self._log_room // 8:
                    self._empty_log(db, "PASSIVE")
            if pragma(db, "page_count") * self._page > self._room:
                with suppress(sqlite3.Error):  # the rows are in, and the next commit tries again
                    db.executescript(f"PRAGMA incremental_vacuum({_MOST_FREED})")
        except sqlite3.Error as error:
            if getattr(error, "sqlite_errorcode", 0) & 0xFF in _DAMAGE:
                raise ForeignError(f"is damaged ({error})") from None
            raise

    def close(self) -> None:
        """Leaves one plain file, which can be copied, or read where nothing may be written."""
        self.notice_move()
        if self._db:
            with suppress(sqlite3.Error):
                self._db.execute("PRAGMA journal_mode = DELETE")
        self.disconnect()

    def disconnect(self) -> None:
        """The next `write` opens the file again, and begins a run in it."""
        if self._db:
            self._db.close()
        if self._anchor is not None:
            os.close(self._anchor)
        self._db = self._run = self._anchor = None
        self._in_log = []

    def notice_move(self) -> None:
        """The write-ahead log does not move with its file, and SQLite would discard it.

        So it is emptied into the moved file. A move to another disk is a copy and a deletion, and the copy
        cannot be reached. The log's rows then go to a small record of their own.
        """
        if self._db is None:
            return
        try:
            if self.path.stat().st_ino == self._inode:
                return
        except (FileNotFoundError, NotADirectoryError):
            pass
        except OSError:
            return
        if self._anchor is None or os.fstat(self._anchor).st_nlink:
            with suppress(sqlite3.Error):
                self._empty_log(self._db, "TRUNCATE")
        stranded = self._in_log
        self.disconnect()
        if stranded:
            tail = self._beside(
                self.path.with_name(f"{self.path.name}.tail-{time.strftime('%Y%m%d-%H%M%S')}")
            )
            with closing(tail), suppress(ForeignError, OSError, sqlite3.Error):
                tail.write(stranded, 0)

    def _empty_log(self, db: sqlite3.Connection, how: str) -> bool:
        busy, frames, copied = db.execute(f"PRAGMA wal_checkpoint({how})").fetchone()
        if emptied := not busy and frames == copied:
            self._in_log = []
        return emptied

    def _connection(self) -> sqlite3.Connection:
        self.notice_move()
        if self._db is None:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            db = sqlite3.connect(self.path, timeout=_BUSY_SECONDS, isolation_level=None)
            try:
                self._prepare(db)
            except Exception:
                db.close()
                raise
            self._db = db
            if hasattr(os, "O_PATH"):  # closing any other kind of descriptor would drop SQLite's locks
                self._anchor = os.open(self.path, os.O_PATH)
        return self._db

    def _prepare(self, db: sqlite3.Connection) -> None:
        if schema.is_blank(db):
            db.executescript(schema.CREATE)
        schema.require_record(db)
        self._page, self._inode = pragma(db, "page_size"), self.path.stat().st_ino
        db.executescript("""
            PRAGMA journal_mode = WAL;
            PRAGMA synchronous = NORMAL;
            PRAGMA secure_delete = OFF;
            PRAGMA cache_size = -500;
            PRAGMA wal_autocheckpoint = 0;
            PRAGMA journal_size_limit = 0;
        """)

    def _bound_log(self, db: sqlite3.Connection) -> None:
        """SQLite cannot reuse its log while a reader is inside a transaction. It would grow without end."""
        long = self._log.exists() and self._log.stat().st_size > self._log_room // 4
        if long and not self._empty_log(db, "TRUNCATE"):
            raise OSError("another program is holding a transaction open on it")

    def _add_run(self, db: sqlite3.Connection) -> int:
        with _transaction(db):
            run = db.execute("INSERT INTO runs VALUES (NULL, ?, ?, ?, ?)", self._description).lastrowid or 0
            db.execute("INSERT INTO tallies (run) VALUES (?)", (run,))
            known = db.execute("SELECT 1 FROM data WHERE digest = ?", (self._digest,)).fetchall()
            if self._episodes and not known:
                self._make_room(db, len(self._episodes), run)
                db.execute("INSERT INTO data VALUES (?, ?)", (self._digest, self._episodes))
        self._run = run
        return run

    def _make_room(self, db: sqlite3.Connection, needed: int, run: int) -> None:
        """Drop the oldest rows, and with a run's last row its config and its data."""
        for _ in range(_MOST_DELETED):
            used = (pragma(db, "page_count") - pragma(db, "freelist_count")) * self._page
            if used + 2 * needed + 8 * self._page <= self._room or not (ends := _ends(db, "min")):
                return
            oldest = (min(ends),)
            for block in db.execute("SELECT first + count, run FROM blocks WHERE id = ?", oldest).fetchall():
                db.execute("UPDATE tallies SET trimmed = ? WHERE run = ?", block)
            db.execute("DELETE FROM blocks WHERE id = ?", oldest)
            db.execute("DELETE FROM events WHERE id = ?", oldest)
            kept = (min([run, *_ends(db, "min", "run")]),)
            if db.execute("DELETE FROM runs WHERE id < ?", kept).rowcount:
                db.execute("DELETE FROM tallies WHERE run < ?", kept)
                db.execute("DELETE FROM data WHERE digest NOT IN (SELECT ifnull(data, '') FROM runs)")


def _ends(db: sqlite3.Connection, end: str, column: str = "id") -> list[int]:
    """The "min" or the "max" of a column, in each of blocks and events that is not empty."""
    query = f"SELECT (SELECT {end}({column}) FROM blocks), (SELECT {end}({column}) FROM events)"
    return [value for value in db.execute(query).fetchall()[0] if value is not None]


@contextmanager
def _transaction(db: sqlite3.Connection) -> Iterator[None]:
    db.execute("BEGIN IMMEDIATE")
    with db:
        yield
