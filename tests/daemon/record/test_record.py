"""The record's file: what it holds, its bound, and what troubles with it cost."""

import json
import os
import resource
import shutil
import signal
import sqlite3
import threading
import time
from pathlib import Path

import numpy as np
import pytest

from nzpc_daemon.config import ConfigError, load_config
from nzpc_daemon.core.tick import Event
from nzpc_daemon.errors import UsageError
from nzpc_daemon.record import writer
from nzpc_daemon.record.recorder import Recorder
from nzpc_daemon.record.selection import select
from nzpc_daemon.system.realtime import Slack
from tests.daemon.record.support import SMALL, Recorded, recorded_ticks, replayed, sql
from tests.support import edited_example, mqtt_table, wait_until

VERSION_1 = Path(__file__).parents[2] / "releases" / "0.1.0" / "cstr-paper.sqlite"


@pytest.fixture
def eager(monkeypatch):
    """A commit at every tick, and little patience, so that short runs show what long ones would."""
    for name, value in (("COMMIT_SECONDS", 0), ("QUIET_SECONDS", 0), ("MOST_WAITING", 5000)):
        monkeypatch.setattr(writer, name, value)
    monkeypatch.setattr("nzpc_daemon.record.store._BUSY_SECONDS", 0)


def size_on_disk(path):
    return sum(file.stat().st_size for file in path.parent.glob(f"{path.name}*"))


def pour(bench, count, each=lambda number: None):
    """Record `count` ticks of noise as one more run, much faster than a controller could make them."""
    recorder, noise = Recorder(bench.path, bench.config, bench.controller), np.random.default_rng(0)
    for number, values in enumerate(noise.normal(size=(count, 4)).tolist()):
        recorder.put(bench.ticks[0]._replace(number=number, y=values[:2], u=values[2:]))
        each(number)
    recorder.close()
    return recorder


def test_every_tick_and_event_is_kept_to_the_bit_with_the_config(tmp_path):
    bench = Recorded(tmp_path)
    bench.command(20, setpoint={"y1": -0.3})
    bench.run(300)
    ticks = recorded_ticks(bench.path)
    np.testing.assert_array_equal(ticks["y"], [tick.y for tick in bench.ticks])
    assert ticks["given"].tolist() == [list(tick.given) for tick in bench.ticks]
    assert ticks["u"].tolist() == [list(tick.u) for tick in bench.ticks]
    assert sql(bench.path, "SELECT message FROM events") == [(event.message,) for event in bench.events]
    assert sql(bench.path, "SELECT config FROM runs") == [(bench.config.path.read_text(),)]
    assert bench.recorder.lost == 0
    assert [file.name for file in tmp_path.glob("rig.sqlite*")] == ["rig.sqlite"]


def test_a_record_of_version_1_is_read_and_continued(tmp_path):
    bench = Recorded(tmp_path, example="cstr-paper")
    shutil.copy(VERSION_1, bench.path)
    old = recorded_ticks(bench.path)
    assert old["number"].tolist() == list(range(20))
    assert old["y"][0] == pytest.approx([-2, -20.5], abs=0.1)
    assert old["time"][-1] == pytest.approx(19 * 0.015)
    verdict = replayed(bench.path)
    assert (verdict.compared, verdict.differences) == (20, 0)
    bench.run(5)
    assert len(recorded_ticks(bench.path)) == 25 and not bench.notices
    assert sql(bench.path, "PRAGMA user_version") == [(1,)]


def newer(path):
    sql(path, "PRAGMA user_version = 2")


def garbage(path):
    path.write_bytes(b"not a database " * 500)


def cut_short(path):
    os.truncate(path, 6000)


def foreign(path):
    sql(path, "PRAGMA application_id = 7")


@pytest.mark.parametrize("spoil", [newer, garbage, cut_short, foreign])
def test_a_record_that_cannot_be_used_is_set_aside_untouched(tmp_path, spoil):
    bench = Recorded(tmp_path)
    shutil.copy(VERSION_1, bench.path)
    spoil(bench.path)
    before = bench.path.read_bytes()
    with pytest.raises(UsageError, match=r"rig\.sqlite"):
        recorded_ticks(bench.path)
    assert bench.run(10)["ticks"] == len(recorded_ticks(bench.path)) == 10
    (aside,) = tmp_path.glob("rig.sqlite.aside-*")
    assert aside.read_bytes() == before
    assert str(aside) in bench.notices[0]


def test_a_deleted_record_begins_again(tmp_path, eager):
    bench = Recorded(tmp_path)
    bench.at[10] = bench.path.unlink
    bench.run(30)
    assert recorded_ticks(bench.path)["number"].tolist() == list(range(10, 30))


@pytest.mark.parametrize("at", [10, 30])
def test_a_moved_record_keeps_what_was_in_its_log(tmp_path, eager, at):
    bench = Recorded(tmp_path)
    bench.at[at] = lambda: bench.path.rename(tmp_path / "moved.sqlite")
    bench.run(30)
    assert recorded_ticks(tmp_path / "moved.sqlite")["number"].tolist() == list(range(at))


def test_after_a_move_to_another_disk_the_log_becomes_a_record_of_its_own(tmp_path, eager):
    bench = Recorded(tmp_path)
    bench.at[10] = bench.path.unlink  # which ends such a move
    bench.run(30)
    (tail,) = tmp_path.glob("rig.sqlite.tail-*")
    assert recorded_ticks(tail)["number"].tolist() == list(range(10))


def test_a_longer_commit_interval_gathers_the_ticks_in_fewer_rows(tmp_path, eager):
    bench = Recorded(tmp_path, append="[record]\ncommit_every = 600\n")
    bench.run(30)
    assert sql(bench.path, "SELECT count FROM blocks") == [(30,)]


def lock(bench):
    db = sqlite3.connect(bench.path, isolation_level=None)
    db.execute("BEGIN IMMEDIATE")
    return db.close


def fill_disk(bench):
    """No file of this process can be written past its first byte."""
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1, limits[1]))
    return lambda: resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@pytest.mark.parametrize("trouble", [lock, fill_disk])
def test_a_trouble_costs_only_rows_which_are_counted_and_recording_resumes(tmp_path, eager, trouble):
    bench, ends = Recorded(tmp_path), []
    bench.at[20], bench.at[120] = lambda: ends.append(trouble(bench)), lambda: ends.pop()()
    try:
        assert bench.run(150)["ticks"] == 150
    finally:
        for end in ends:
            end()
    numbers = recorded_ticks(bench.path)["number"].tolist()
    assert numbers == [*range(20), *range(numbers[20], 150)] and 20 < numbers[20] < 120
    events = sql(bench.path, "SELECT count(*) FROM events WHERE kind != 'record'")[0][0]
    lost = 150 - len(numbers) + len(bench.events) - len(bench.notices) - events
    assert bench.recorder.lost == lost == sql(bench.path, "SELECT lost FROM tallies")[0][0]
    assert len(bench.notices) == 3 and "cannot be written" in bench.notices[0]
    assert bench.notices[-1] == f"the record works again; ticks and events lost: {lost}"
    verdict = replayed(bench.path)
    assert verdict.compared > 45 and verdict.differences == 0


def test_a_short_trouble_costs_nothing(tmp_path, eager):
    bench, ends = Recorded(tmp_path), []
    bench.at[20], bench.at[25] = lambda: ends.append(lock(bench)), lambda: ends.pop()()
    bench.run(40)
    assert len(recorded_ticks(bench.path)) == 40 and bench.recorder.lost == 0


def test_a_stalled_disk_holds_up_no_put_and_its_cost_is_counted(tmp_path, monkeypatch):
    bench, freed = Recorded(tmp_path), threading.Event()
    bench.run(1)
    write = writer.Store.write
    monkeypatch.setattr(writer.Store, "write", lambda *args: (freed.wait(), write(*args))[1])
    recorder = Recorder(bench.path, bench.config, None, Slack())
    for number in range(30_000):
        recorder.put(bench.ticks[0]._replace(number=number))
    freed.set()
    recorder.close()
    assert recorder.lost > 0 and recorder.lost + len(recorded_ticks(bench.path)) == 30_001


def test_events_come_from_any_thread(tmp_path):
    bench = Recorded(tmp_path, slack=Slack())
    event = Event(time.time(), "refused", "warning", "bad \udc80 bytes", bench.loop.modes.mode, {"id": None})
    other = threading.Thread(target=lambda: [bench.recorder.put(event) for _ in range(500)])
    bench.at[5], bench.at[99] = other.start, other.join
    bench.run(100)
    assert sql(bench.path, "SELECT count(*) FROM events WHERE kind = 'refused'") == [(500,)]
    assert len(recorded_ticks(bench.path)) == 100 and bench.recorder.lost == 0


def test_the_size_is_bounded_even_while_a_reader_holds_a_transaction(tmp_path, eager):
    bench, sizes = Recorded(tmp_path, append=SMALL), []
    bench.run(1)
    reader = sqlite3.connect(bench.path, isolation_level=None)

    def each(number):
        sizes.append(size_on_disk(bench.path))
        if number == 3000:
            reader.execute("BEGIN").execute("SELECT count(*) FROM blocks").fetchall()
        if number == 3500:
            reader.execute("COMMIT")

    recorder = pour(bench, 5000, each)
    reader.close()
    assert 600_000 < max(sizes) <= 1_000_000
    assert 0 < recorder.lost < 500
    assert recorded_ticks(bench.path)["number"][-1] == 4999
    ((run, trimmed),) = sql(bench.path, "SELECT run, trimmed FROM tallies")
    assert (run, trimmed) == (2, recorded_ticks(bench.path)["number"][0])


def test_lowering_max_size_shrinks_the_file(tmp_path, eager):
    large = Recorded(tmp_path)
    large.run(1)
    pour(large, 6000)
    assert size_on_disk(large.path) > 1_200_000
    Recorded(tmp_path, append=SMALL).run(50)
    assert size_on_disk(large.path) <= 1_000_000


def test_runs_share_their_offline_data(tmp_path):
    for _ in range(2):
        Recorded(tmp_path).run(3)
    assert sql(tmp_path / "rig.sqlite", "SELECT count(*), (SELECT count(*) FROM data) FROM runs") == [(2, 1)]


@pytest.mark.parametrize("size", ["500", '"lots"', "-1", "nan", "inf", "true"])
def test_a_bad_max_size_is_named(tmp_path, size):
    with pytest.raises(ConfigError, match=r"record\.max_size"):
        load_config(edited_example(tmp_path, "cstr", append=f"\n[record]\nmax_size = {size}\n"))


def test_after_sigkill_it_opens_and_lacks_at_most_two_seconds(nzpc, tmp_path, broker):
    (tmp_path / "secret").write_text("correct-horse")
    login = 'username = "rig"\npassword_file = "secret"\n'
    config = edited_example(tmp_path, "cstr", append=mqtt_table(broker) + login)
    daemon, record = nzpc("run", config), tmp_path / "state" / "cstr.record.sqlite"
    daemon.wait_for("started")
    wait_until(lambda: Path(f"{record}-wal").exists() and len(sql(record, "SELECT id FROM blocks")) > 5)
    assert nzpc("export", config).finish().stdout.count("\n") > 20
    killed = time.time()
    daemon.finish(-signal.SIGKILL, signal.SIGKILL)

    ticks = recorded_ticks(record)
    assert ticks["stamp"][-1] > killed - 2 and ticks["number"].tolist() == list(range(len(ticks)))
    assert not any(
        b"correct-horse" in file.read_bytes() for file in record.parent.iterdir() if file.is_file()
    )
    assert sql(record, "PRAGMA integrity_check") == [("ok",)]
    assert nzpc("run", config, "--ticks", 5, "--json").finish().json()["unrecorded"] == 0
    with select(str(config)) as selection:
        assert [span.end for span in selection.spans] == [len(ticks), 5]


def test_a_record_that_can_never_be_written_is_reported_and_stops_nothing(nzpc, tmp_path):
    (tmp_path / "state" / "cstr.record.sqlite").mkdir(parents=True)
    daemon = nzpc("run", "cstr", "--ticks", 20, "--json").finish()
    assert daemon.json()["ticks"] == 20 and daemon.json()["unrecorded"] >= 22
    notices = [e["event"] for e in map(json.loads, daemon.stderr.splitlines()) if e.get("kind") == "record"]
    assert "cannot be written" in notices[0] and "lacks" in notices[-1]


def test_nothing_is_recorded_when_it_is_off_or_simulated(nzpc, tmp_path):
    config = edited_example(tmp_path, "cstr", append="\n[record]\nenabled = false\n")
    nzpc("run", config, "--ticks", 3).finish()
    nzpc("simulate", "cstr", "--ticks", 3).finish()
    assert not list(tmp_path.rglob("*.sqlite"))
    assert "record.enabled" in nzpc("export", config).finish(2).stderr
    assert "not a record" in nzpc("simulate", "cstr", "--record", config).finish(2).stderr
    assert "overwrite" in nzpc("simulate", "cstr", "--record", "x", "--out", "x").finish(2).stderr


def test_a_start_that_is_held_up_loses_no_record(tmp_path, monkeypatch):
    start = threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda thread: (start(thread), time.sleep(0.4))[0])
    bench = Recorded(tmp_path, slack=Slack())
    bench.run(5)
    assert len(recorded_ticks(bench.path)) == 5
