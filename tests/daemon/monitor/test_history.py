"""The charts' rows: thinned as they age, and begun from the record."""

import time

import numpy as np
import pytest

from nzpc_daemon.config.mqtt import MqttTable
from nzpc_daemon.monitor import recall
from nzpc_daemon.monitor.history import History
from nzpc_daemon.monitor.messages import Meta, Telemetry
from nzpc_daemon.mqtt import payloads
from tests.daemon.mqtt.support import meta, telemetry
from tests.daemon.record.support import Recorded, sql


def parsed(kind, fields):
    return kind.model_validate_json(payloads.encode(fields))


def test_a_week_fits_with_its_spikes_its_gaps_and_the_latest_ticks_whole():
    history = History(parsed(Meta, meta()))
    rows = np.full((60_000, 10), 10.0)
    rows[:, 0], rows[:, 9] = 1e9 + 10 * np.arange(len(rows)), np.arange(len(rows)) % 2
    rows[100, 8], rows[30_001, 7] = 99, -5
    rows[15_000, 1:] = rows[501, 1:] = np.nan
    rows = np.delete(rows, np.r_[10_000:15_000, 15_001:20_000], axis=0)
    history.begin_with(rows.tolist())
    kept = np.array(history.rows, float)
    assert len(kept) <= history.capacity / 2 and kept[0, 0] == 1e9 and (np.diff(kept[:, 0]) > 0).all()
    assert (np.nanmax(kept[:, 8]), np.nanmin(kept[:, 7])) == (99, -5)
    assert kept[np.isnan(kept[:, 1]), 0].tolist() == [1e9 + 150_000]
    assert kept[-200:].tolist() == rows[-200:].tolist()
    assert kept[:20, 9] == pytest.approx(0.5, abs=0.01)  # a relay's share of the time


def test_a_step_of_the_wall_clock_moves_the_labels_and_no_row():
    history = History(parsed(Meta, meta()))
    for tick, stamp in enumerate([5000.0, 5000.1, 1400.2]):
        history.add(parsed(Telemetry, telemetry(tick, time=stamp)), 0.1, tick / 10)
    assert [row[0] for row in history.rows] == [5000, 5000.1, 5000.2]
    assert history.clock == pytest.approx(-3600)


@pytest.fixture
def recorded(tmp_path):
    """A run, and the description that its daemon publishes."""
    bench = Recorded(tmp_path, example="cstr-paper")
    bench.command(10, setpoint={"y2": -3.0})
    bench.run(30)
    return bench, Meta.model_validate_json(payloads.meta(bench.config, MqttTable()))


def as_if_in_real_time(bench):
    sql(bench.path, "UPDATE runs SET setup = json_set(setup, '$.virtual', json('false'))")


@pytest.mark.parametrize("record_first", [True, False])
def test_the_record_comes_before_the_telemetry_whichever_arrives_first(recorded, record_first):
    bench, described = recorded
    history, name = History(described), bench.config.name
    assert not len(recall.recall(bench.path, name, history).rows)  # a simulation is not the rig's past
    as_if_in_real_time(bench)
    assert not len(recall.recall(bench.path, "another", history).rows)
    past, later = recall.recall(bench.path, name, history), time.time() + 60
    steps = [
        lambda: history.add(parsed(Telemetry, telemetry(0, "y2", time=later)), 0.1, 0),
        lambda: history.begin_with(past.rows.tolist()),
    ]
    for step in steps[:: -1 if record_first else 1]:
        step()
    rows = np.array(past.rows)
    expected = [(t.slot.stamp, *t.y, t.targets.setpoint[1], *t.u) for t in bench.ticks]
    assert rows[:, [0, 1, 9, 10, 17, 18]] == pytest.approx(np.array(expected), rel=1e-15)
    assert rows[5, 13] == pytest.approx(bench.ticks[4].result.tube.lower[0, 1])
    assert [event.kind for event in past.events] == [event.kind for event in bench.events]
    *before, gap, live = history.rows
    assert before[0][1] == bench.ticks[0].y[0] and set(gap[1:]) == {None}
    assert (live[0], live[9]) == (pytest.approx(later, abs=1e-3), 10)


def test_only_the_latest_ticks_of_channels_that_still_mean_the_same_are_read(recorded, monkeypatch):
    bench, described = recorded
    as_if_in_real_time(bench)
    monkeypatch.setattr(recall, "MOST_TICKS", 7)
    y1, y2 = described.sensors.values()
    sensors = {"y2": y2, "y1": y1.model_copy(update={"unit": "other"})}
    history = History(described.model_copy(update={"sensors": sensors}))
    rows = recall.recall(bench.path, bench.config.name, history).rows
    assert rows[:, 1].tolist() == [tick.y[1] for tick in bench.ticks[-7:]] and np.isnan(rows[:, 9]).all()
