"""A record replays with the same decisions, and a changed decision is caught."""

import math
import signal
import zlib
from datetime import datetime

import numpy as np
import pytest

from nzpc import Failure
from nzpc.mpc.solver import Solver
from nzpc.result import NoPlanError
from nzpc_daemon.config import load_config
from nzpc_daemon.record.blocks import Layout
from nzpc_daemon.system.clock import VirtualClock
from nzpc_drivers import DeviceError
from tests.daemon.record.support import SMALL, Recorded, recorded_ticks, replayed, sql
from tests.support import edited_example, mqtt_table, wait_until


def test_commands_faults_a_roll_back_and_a_restart_replay_from_the_record_alone(tmp_path):
    first = Recorded(tmp_path, ("1800.0", "300.0"), example="tclab-sim")
    first.command(15, setpoint={"T2": 41.0}, limits={"T2": {"max": 43.0}})
    first.fail("read", range(25, 27), DeviceError("no reply"))
    first.fail("write", range(35, 36), DeviceError("no reply"))
    first.command(70, mode="manual", manual={"Q1": 30.0})
    first.command(80, mode="excite")
    first.command(90, mode="standby")
    first.command(95, mode="auto")
    first.falsify("T1", range(102, 165), lambda y: first.ticks[-1].y[0])
    first.command(170, reset=True, mode="auto")
    first.run(220, stateful=True)
    assert first.trip and any(tick.restored for tick in first.ticks[110:])
    assert sum(tick.fault is not None for tick in first.ticks) >= 3
    second = Recorded(tmp_path, ("1800.0", "300.0"), example="tclab-sim")
    second.run(60, stateful=True)
    assert second.ticks[0].restored and second.ticks[0].targets.setpoint[1] == 41

    for file in (*tmp_path.glob("*.csv"), first.config.path):
        file.unlink()
    verdict = replayed(first.path)
    assert verdict.compared == sum(tick.mode == "auto" for tick in first.ticks + second.ticks) > 200
    assert (verdict.runs, verdict.differences, verdict.largest) == ([1, 2], 0, None)


def test_ignored_readings_replay_to_the_bit_and_are_missing_from_the_recorded_outputs(tmp_path):
    bench = Recorded(tmp_path, example="tclab-sim")
    bench.falsify("T1", [30, 50, 51, *range(60, 66)], lambda _: 5.0)
    bench.run(80)
    verdict, ticks = replayed(bench.path), recorded_ticks(bench.path)
    assert (verdict.compared, verdict.differences, verdict.largest) == (80, 0, None)
    assert math.isnan(ticks["y"][30, 0]) and ticks["given"][30, 0] == 5


class Hurried(VirtualClock):
    """Tick 20 has no time to solve, 30 has its plan too late, and two slots are skipped before 40."""

    async def next_slot(self, idle):
        slot = await super().next_slot(idle)
        self.left = {20: [-1.0] * 3, 30: [1.0, -1.0, -1.0]}.get(self._index, [])
        return slot._replace(skipped=2, regular=False) if self._index == 40 else slot

    def remaining(self):
        return self.left.pop(0) if self.left else math.inf


@pytest.mark.parametrize("example", ["tclab-sim", "cstr-paper"])
def test_late_discarded_and_failed_solves_are_fed_from_the_record(tmp_path, monkeypatch, example):
    bench, solve = Recorded(tmp_path, example=example, clock=Hurried(1.0)), Solver.solve
    errors = {10: NoPlanError(Failure.LATE), 11: NoPlanError(Failure.LATE), 50: RuntimeError()}

    def failing(*arguments):
        if error := errors.get(len(bench.ticks)):
            raise error
        return solve(*arguments)

    monkeypatch.setattr(Solver, "solve", failing)
    bench.run(80)
    assert [tick.number for tick in bench.ticks if tick.result.failure] == [10, 11, 20, 30, 50]
    assert bench.ticks[30].discarded
    verdict = replayed(bench.path)
    assert (verdict.compared, verdict.fed, verdict.differences) == (80, 5, 0)


def test_the_baseline_replays_with_its_shipped_plant(tmp_path):
    bench = Recorded(tmp_path, ('method = "paper"', 'method = "rmpc-zono"'), example="cstr-paper")
    bench.run(20)
    verdict = replayed(bench.path)
    assert (verdict.compared, verdict.differences) == (20, 0)


def test_replay_begins_at_a_snapshot_once_retention_has_dropped_the_start(tmp_path):
    # Without timed commits, the blocks and their sizes do not depend on the machine's speed.
    bench = Recorded(tmp_path, append=SMALL + "commit_every = 3600\n")
    bench.run(10_000)
    kept, verdict = recorded_ticks(bench.path), replayed(bench.path)
    assert kept["number"][0] > 0
    assert verdict.compared + verdict.not_replayed == len(kept)
    assert verdict.compared > len(kept) / 2 and verdict.differences == 0

    since = datetime.fromtimestamp(kept["stamp"][-100] - 0.005).isoformat()
    verdict = replayed(bench.path, since=since)
    assert (verdict.compared, verdict.not_replayed, verdict.differences) == (100, 0, 0)

    ((first, count),) = sql(bench.path, "SELECT first, count FROM blocks ORDER BY id LIMIT 1 OFFSET 3")
    sql(bench.path, "UPDATE blocks SET ticks = x'00' WHERE first = ?", first)
    verdict = replayed(bench.path)
    assert verdict.missing == count and verdict.compared and verdict.differences == 0


def test_one_changed_decision_is_caught(nzpc, tmp_path):
    bench = Recorded(tmp_path)
    bench.run(100)
    assert "All 100 decisions are the same" in nzpc("replay", bench.path).finish().stdout

    ((row, first, count, blob),) = sql(
        bench.path, "SELECT id, first, count, ticks FROM blocks WHERE first <= 60 AND first + count > 60"
    )
    raw = bytearray(zlib.decompress(blob))
    np.frombuffer(raw, Layout(bench.config.settings).dtype, count)["decided"][60 - first, 0] += 0.05
    sql(bench.path, "UPDATE blocks SET ticks = ? WHERE id = ?", zlib.compress(raw), row)
    verdict = nzpc("replay", bench.path, "--json").finish(1).json()
    assert (verdict["same"], verdict["differences"]) == (False, 1)
    assert (verdict["first"]["tick"], verdict["first"]["actuator"]) == (60, "u1")
    assert verdict["largest"]["share"] == pytest.approx(0.005)
    assert "tick 60" in nzpc("replay", bench.path, "--tolerance", 0.01).finish().stdout


def test_another_config_shows_what_it_would_have_decided(tmp_path):
    bench = Recorded(tmp_path)
    bench.run(60)
    assert replayed(bench.path, bench.config).differences == 0
    for change in (("Q = [[5.0", "Q = [[0.5"), ("R = [[0.02", "R = [[2.0")):
        verdict = replayed(bench.path, load_config(edited_example(tmp_path, "cstr", change)))
        assert verdict.compared == 60 and verdict.differences > 0
    longer = load_config(edited_example(tmp_path, "cstr", ("horizon = 3", "horizon = 6")))
    assert replayed(bench.path, longer).compared == 60
    verdict = replayed(bench.path, load_config("tclab-sim"))
    assert verdict.compared == 0 and "other channels" in verdict.notes[0]


def test_a_daemon_with_commands_a_lost_device_and_a_restart_replays(
    nzpc, tmp_path, broker, free_port, subscribe
):
    def emulate():
        emulator = nzpc("emulate", "cstr", "--port", free_port, "--lockstep")
        emulator.wait_for(str(free_port))
        return emulator

    def wait_for(condition):
        seen = len(subscriber.received("telemetry"))
        wait_until(lambda: any(map(condition, subscriber.received("telemetry")[seen:])))

    emulator, subscriber = emulate(), subscribe(broker)
    changes = ("port = 5020", f"port = {free_port}"), ("period =", "max_outage = 60.0\nperiod =")
    config = edited_example(
        tmp_path, "cstr-modbus", *changes, append=mqtt_table(broker) + "commands = true\n"
    )
    daemon = nzpc("run", config)
    wait_for(lambda tick: tick["tick"] > 30)
    nzpc("ctl", "setpoint", "y1=-0.3", "--port", broker).finish()
    wait_for(lambda tick: tick["setpoint"]["y1"] == -0.3)
    emulator.finish(-signal.SIGKILL, signal.SIGKILL)
    wait_for(lambda tick: tick["status"] == "safe")
    emulate()
    wait_for(lambda tick: tick["status"] == "optimal")
    daemon.finish(0, signal.SIGTERM)
    nzpc("run", config, "--ticks", 30).finish()

    verdict = nzpc("replay", config, "--json").finish().json()
    ticks = recorded_ticks(next((tmp_path / "state").glob("*.sqlite")))
    assert ticks["fault"].any() and ticks["restored"][-30]
    assert (verdict["runs"], verdict["compared"], verdict["differences"]) == ([1, 2], len(ticks), 0)
