"""The examples of docs/experiment.md run as written."""

import json
import shlex
import signal
import tomllib

import pytest

from tests.daemon.bench import tclab
from tests.daemon.experiment.oven import write_oven
from tests.support import edited_example
from tests.test_manual import blocks

(SWEEP,), (STEER, FIRE), (PROGRAM, ZONE, NOTIFY) = (
    blocks("experiment.md", kind) for kind in ("python", "sh", "toml")
)
SPEED = 400
FAST_BOARD = f"""
from dataclasses import replace
from nzpc_sim.plants.tclab import MODEL as REAL
MODEL = replace(REAL, step=lambda x, u, p, s: REAL.step(x, u, p, {SPEED} * s), period=10 / {SPEED})
"""


def shell(nzpc, block):
    lines = [shlex.split(line, comments=True) for line in block.splitlines()]
    assert {words[0] for words in lines} == {"nzpc"}
    return "".join(nzpc(*words[1:]).finish().stdout for words in lines)


def test_the_sweep_and_the_shell_commands_and_the_notice(nzpc, tmp_path, monkeypatch, capsys):
    edits = [("period = 10.0", f"period = {10 / SPEED}"), ('plant = "tclab"', 'plant = "fast.py:MODEL"')]
    edited_example(tmp_path, "tclab-sim", *edits, ('start = "auto"', ""), append=NOTIFY)
    (tmp_path / "fast.py").write_text(FAST_BOARD)
    head, *rows = (data := tmp_path / "tclab-sim.csv").read_text().splitlines()
    data.write_text(
        "\n".join([head, *(f"{float(t) / SPEED},{rest}" for t, rest in (r.split(",", 1) for r in rows))])
    )
    daemon = nzpc("run", "rig.toml")
    daemon.wait_for('"started"')
    monkeypatch.chdir(tmp_path)
    exec(SWEEP, {})
    measured = [float(line.split()[1]) for line in capsys.readouterr().out.splitlines()]
    assert measured == pytest.approx([40, 45, 50], abs=1)
    assert "stable, at T1 = 4" in shell(nzpc, STEER)
    nzpc("ctl", "-c", "rig.toml", "mode", "tripped").finish()
    daemon.finish(1, signal.SIGTERM)
    assert json.loads((tmp_path / "events.jsonl").read_text())["kind"] == "trip"


def test_the_kiln(nzpc, tmp_path):
    config = write_oven(tmp_path, PROGRAM, period=60, gain=9).rename(tmp_path / "kiln.toml")
    config.write_text(config.read_text().replace("max = 500", "max = 900"))
    daemon = nzpc("run", config)
    daemon.wait_for('"started"')
    assert "the rig can follow it" in shell(nzpc, FIRE)
    daemon.finish(0, signal.SIGTERM)
    assert "Program anneal has finished" in shell(nzpc, "nzpc simulate kiln.toml --program anneal")


def test_the_zone(tmp_path):
    keys = tomllib.loads(ZONE)
    limits, power = (
        "\n".join(f"{k} = {v}" for k, v in table.items())
        for table in (keys["sensors"]["T1"], keys["actuators"]["Q1"])
    )
    edits = [("min = 15.0 ", f"{limits}\n# "), ("max = 60.0", "")]
    edits += [(table, f"{table}\n{power}") for table in ("[actuators.Q1]", "[actuators.Q2]")]
    edits += [(f"setpoint = {value}\n", "# ") for value in (45.0, 38.0)]  # and the schedule below it
    bench = tclab(tmp_path, *edits)
    bench.run(200)
    assert all(35 <= tick.y[0] < 38 for tick in bench.ticks[100:])
