"""A recorded run on the bench, and ways to look into its file."""

import sqlite3
from contextlib import closing

import numpy as np

from nzpc_daemon.record.recorder import Recorder
from nzpc_daemon.record.replay import Replay
from nzpc_daemon.record.selection import select
from tests.daemon.bench import Bench

SMALL = '\n[record]\nmax_size = "1 MB"\n'


class Recorded(Bench):
    """`at[n]` is called just after the n-th tick is recorded."""

    def __init__(self, folder, *replacements, example="cstr", slack=None, **options):
        super().__init__(folder, *replacements, example=example, **options)
        self.path, self.at = folder / "rig.sqlite", {}
        self.recorder = Recorder(self.path, self.config, self.controller, slack, [self])

    def put(self, item):
        self.recorder.put(item)
        super().put(item)
        self.at.pop(len(self.ticks), lambda: None)()

    def run(self, ticks, stateful=False):
        try:
            return super().run(ticks, stateful)
        finally:
            self.recorder.close()

    @property
    def notices(self):
        return [event.message for event in self.events if event.kind == "record"]


def recorded_ticks(path):
    with select(str(path)) as selection:
        return np.concatenate([c.ticks for span in selection.spans for c in selection.reader.chunks(span)])


def replayed(path, other=None, **choice):
    with select(str(path), **choice) as selection:
        replay = Replay(selection.reader, 1e-3, other)
        for span in selection.spans:
            replay.add(span)
    return replay.verdict


def sql(path, query, *values):
    with closing(sqlite3.connect(path, isolation_level=None)) as db:
        return db.execute(query, values).fetchall()
