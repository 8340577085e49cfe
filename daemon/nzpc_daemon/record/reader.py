"""The reading side. Every query is short, so that a daemon can go on writing and reusing its log."""

import math
import sqlite3
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from nzpc import Episode
from nzpc.arrays import Array
from nzpc_daemon.errors import UsageError
from nzpc_daemon.record import schema
from nzpc_daemon.record.blocks import Layout, Ticks, unpack_episodes
from nzpc_daemon.record.schema import BlockRow, EventRow, ForeignError
from nzpc_daemon.record.setup import Setup

_PAGE = 64  # rows for one query
_CHUNK_BYTES = 1_000_000
_DAMAGED = (ValueError, TypeError, LookupError, AttributeError, zlib.error)


@dataclass(frozen=True)
class Run:
    id: int
    began: float
    setup: Setup
    config: str
    lost: int  # ticks and events that could not be written
    trimmed: int  # the ticks before this one have made room for newer ones


@dataclass(frozen=True)
class Span:
    """The ticks of a run from `first` up to `end`. Some may be missing."""

    run: Run
    first: int
    end: int


@dataclass(frozen=True)
class Chunk:
    """Consecutive ticks."""

    ticks: Ticks
    target_sets: Array  # (target sets, 3, 1 + N, n_y), indexed by ticks["targets"]
    state: bytes | None  # the controller just before the first tick, if it was asked for and is there


class Reader:
    """Raises UsageError for a file that cannot be read. A damaged block is counted, and left out."""

    def __init__(self, path: Path) -> None:
        self.path, self.damaged = path, set[tuple[int, int]]()
        if not is_database(path):
            raise UsageError(f"{path} is not a record")
        try:
            self._db = sqlite3.connect(f"{path.absolute().as_uri()}?mode=ro", uri=True, timeout=5)
            schema.require_record(self._db)
        except ForeignError as error:
            raise UsageError(f"{path} {error}") from None
        except sqlite3.Error as error:
            raise self._unreadable(error) from None
        self._db.text_factory = lambda raw: raw.decode(errors="replace")

    def close(self) -> None:
        self._db.close()

    def runs(self) -> list[Run]:
        query = (
            "SELECT id, began, setup, config, lost, trimmed FROM runs JOIN tallies ON run = id ORDER BY id"
        )
        try:
            return [
                Run(run, float(began), Setup.from_json(setup), str(config), int(lost), int(trimmed))
                for run, began, setup, config, lost, trimmed in self._query(query)
            ]
        except _DAMAGED as error:
            raise self._unreadable(error) from None

    def episodes(self, run: Run) -> list[Episode] | None:
        """The run's offline data, if the record has it."""
        found = self._query("SELECT episodes FROM runs JOIN data ON digest = runs.data WHERE id = ?", run.id)
        try:
            return unpack_episodes(found[0][0])
        except _DAMAGED:
            return None

    def span(self, run: Run, since: float = -math.inf, until: float = math.inf) -> Span:
        """From the first to the last tick within those Unix times. It is empty if there is none."""
        query = "SELECT first, count FROM blocks WHERE run = ? AND ended >= ? AND began <= ? ORDER BY first"
        ends = []
        for order, side in (("ASC", 0), ("DESC", -1)):
            for first, count in self._query(f"{query} {order} LIMIT 1", run.id, since, until):
                if not (isinstance(first, int) and isinstance(count, int)):
                    raise self._unreadable("a block has no place")
                ends.append((first, first + count)[side])
                for chunk in self.chunks(Span(run, first, first + count)):
                    stamps = chunk.ticks["stamp"]
                    if len(within := chunk.ticks["number"][(since <= stamps) & (stamps <= until)]):
                        ends[-1] = int(within[side]) - side
                    else:
                        return Span(run, 0, 0)
        if len(ends) < 2:
            return Span(run, 0, 0)
        # Ticks that were lost at the very start are a gap too.
        return Span(run, min(ends[0], run.trimmed) if since == -math.inf else ends[0], ends[1])

    def last_state(self, span: Span) -> int:
        """The latest tick, up to the span's first, that has a snapshot before it. Otherwise 0."""
        return self._last_block(span, "AND state IS NOT NULL")

    def chunks(self, span: Span, states: bool = False) -> Iterator[Chunk]:
        layout = Layout(span.run.setup.settings, span.run.setup.version)
        parts, size, following, state = list[tuple[bytes, bytes]](), 0, -1, None
        for block in self._blocks(span, states):
            try:
                ticks, target_sets = layout.split(block)
            except _DAMAGED:
                self.damaged.add((span.run.id, block.first))
                continue
            if parts and (block.first != following or block.state or size > _CHUNK_BYTES):
                yield from _join(layout, span, parts, state)
                parts, size = [], 0
            if not parts:
                state = block.state if block.first >= span.first else None
            parts.append((ticks, target_sets))
            size, following = size + len(ticks) + len(target_sets), block.first + block.length
        if parts:
            yield from _join(layout, span, parts, state)

    def events(self, run: Run, since: float = -math.inf, until: float = math.inf) -> Iterator[EventRow]:
        query = (
            "SELECT id, stamp, kind, level, message, mode, data FROM events "
            f"WHERE run = ? AND id > ? AND stamp BETWEEN ? AND ? ORDER BY id LIMIT {_PAGE}"
        )
        after = 0
        while rows := self._query(query, run.id, after, since, until):
            after = rows[-1][0]
            yield from (EventRow(*row[1:]) for row in rows)

    def _blocks(self, span: Span, states: bool) -> Iterator[BlockRow]:
        query = (
            f"SELECT first, count, began, ended, ticks, {'state' if states else 'NULL'} FROM blocks "
            f"WHERE run = ? AND first > ? AND first < ? ORDER BY first LIMIT {_PAGE}"
        )
        after = self._last_block(span) - 1
        while (rows := self._query(query, span.run.id, after, span.end)) and rows[-1][0] != after:
            after = rows[-1][0]
            yield from map(BlockRow._make, rows)

    def _last_block(self, span: Span, condition: str = "") -> int:
        query = (
            f"SELECT first FROM blocks WHERE run = ? AND first <= ? {condition} ORDER BY first DESC LIMIT 1"
        )
        return next((first for (first,) in self._query(query, span.run.id, span.first)), 0)

    def _query(self, query: str, *values: object) -> list[Any]:
        try:
            return self._db.execute(query, values).fetchall()
        except (sqlite3.Error, UnicodeDecodeError) as error:
            raise self._unreadable(error) from None

    def _unreadable(self, cause: object) -> UsageError:
        code = getattr(cause, "sqlite_errorcode", 0) & 0xFF
        if code == sqlite3.SQLITE_BUSY:
            return UsageError(f"{self.path} is locked by another program; close that, and try again")
        if code in (sqlite3.SQLITE_CANTOPEN, sqlite3.SQLITE_READONLY):
            advice = "run this as the daemon's user, or on a copy of it and its -wal file"
            return UsageError(f"{self.path} cannot be opened ({cause}); {advice}")
        advice = "the .recover command of sqlite3 may save part of it"
        return UsageError(f"{self.path} is damaged ({str(cause)[:200]}); {advice}")


def is_database(path: Path) -> bool:
    try:
        if not path.is_file():
            return False
        with path.open("rb") as file:
            return file.read(len(schema.MAGIC)) == schema.MAGIC
    except OSError as error:
        raise UsageError(f"{path} cannot be read: {error.strerror}") from None


def _join(
    layout: Layout, span: Span, parts: Sequence[tuple[bytes, bytes]], state: bytes | None
) -> Iterator[Chunk]:
    """The blocks as one chunk, cut to the span."""
    ticks = layout.unpack(bytearray().join(part[0] for part in parts))
    target_sets = np.frombuffer(b"".join(part[1] for part in parts), "<d").reshape(-1, *layout.targets_shape)
    tick_counts, set_counts = np.array([[len(a) // layout.tick.size, len(b)] for a, b in parts]).T
    set_counts //= layout.targets.size
    ticks["targets"] += np.repeat(np.cumsum(set_counts) - set_counts, tick_counts).astype(np.uint32)
    if len(ticks := ticks[(span.first <= ticks["number"]) & (ticks["number"] < span.end)]):
        yield Chunk(ticks, target_sets, state)
