"""What a person reads: events, the live view, CSV cells, and the answers to ordinary slips."""

import json
import math
import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import replace

import pytest
from rich.console import Console

from nzpc_daemon.config import load_config
from nzpc_daemon.core.command_words import reworded
from nzpc_daemon.core.modes import Mode
from nzpc_daemon.core.targets import CurrentTargets
from nzpc_daemon.core.tick import OWED, Event, Slot, Tick
from nzpc_daemon.monitor.messages import Meta, Telemetry
from nzpc_daemon.monitor.terminal import readings
from nzpc_daemon.runtime.alarms import Alarms
from nzpc_daemon.sinks.csv_file import row
from nzpc_daemon.sinks.terminal import LiveView
from nzpc_daemon.system.realtime import Slack
from nzpc_daemon.text import duration_in_words
from tests.daemon.mqtt.support import meta, telemetry
from tests.support import PATIENCE, edited_example, wait_until


def tick(number, y2=0.0):
    targets = CurrentTargets((math.nan, -2.756284), (-3.0, -9.0), (0.25, 1.5), None)
    return Tick(
        number, Slot(number, 0), 0, Mode.STANDBY, (0.0, y2), (0, 0), targets, None, None, False, 0, 0, 0
    )


def test_the_end_of_a_trouble_says_what_it_was():
    watch = Alarms(period=1, sensors=["y1", "y2"])
    events = [event for k in range(10) for event in watch.events(tick(k, y2=2.0 * (k < 3)))]
    assert [event.level for event in events] == ["warning", "info"]
    assert events[1].message == "cleared, after 3 ticks with a sensor outside its limits"


def test_the_live_view_shows_the_targets_in_force_within_80_columns(monkeypatch, capsys):
    for name, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "80"}.items():
        monkeypatch.setenv(name, value)
    view = LiveView(load_config("cstr"), Slack())
    view.put(tick(0)._replace(limited_by={"y2": "[u1] is at its max of 5"}))
    view.close()
    shown = capsys.readouterr().out
    assert "-9 to 1.5" in shown and "-2.756 " in shown and "history" in shown and "nan" not in shown
    assert "y2 is off its set-point: [u1] is at its max of 5" in shown


def test_a_fast_rig_gets_a_line_in_place_of_a_table_that_would_cost_it_deadlines(monkeypatch, capsys):
    monkeypatch.setenv("FORCE_COLOR", "1")
    view = LiveView(replace(load_config("cstr"), period=0.002), Slack())
    view.put(tick(0)._replace(limited_by={"y2": "still on its way"}))
    view.close()
    (line,) = capsys.readouterr().out.splitlines()
    assert line.startswith("tick") and line.endswith("y2 is off its set-point: still on its way")


@pytest.mark.parametrize("period", [0.002, 60])  # a line, and a table
def test_the_live_view_names_an_actuator_that_may_be_on_before_the_next_tick(monkeypatch, capsys, period):
    monkeypatch.setenv("FORCE_COLOR", "1")
    view = LiveView(replace(load_config("cstr"), period=period), Slack())
    view.put(tick(0, y2=math.nan)._replace(mode=Mode.TRIPPED))
    view.put(Event(0, OWED, "error", "", Mode.TRIPPED, {"owed": ["u1"], "only_sent": ["u2"]}))
    view.close()
    shown = capsys.readouterr().out
    assert "u1 may still be on" in shown and "sent to u2, which cannot confirm" in shown
    assert "no reading of y2, so it is unknown whether the limits hold" in shown


def test_on_a_terminal_run_shows_the_live_view(nzpc, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    ours, theirs = os.openpty()
    run, shown = nzpc("run", "cstr", "--ticks", 30, stdout=theirs), b""
    os.close(theirs)
    with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
        while chunk := terminal.read(4096):
            shown += chunk
    run.finish()
    assert b"history" in shown and b"deadline misses" in shown


def test_a_set_point_beyond_a_limit_is_warned_of(nzpc, tmp_path):
    config = edited_example(tmp_path, "cstr", ("setpoint = 0.0", "setpoint = 1.0"), ("-2.98", "-30"))
    for said in (nzpc("check", config).finish().stdout, nzpc("run", config, "--ticks", 1).finish().stderr):
        assert "the set-point of y1, 1, is above its max of 0.25" in said
        assert "the set-point of y2, -30 at 13 s, is below its min of -22" in said


def test_csv_cells_lose_their_rounding_noise_and_nothing_else():
    values = (3541 * 0.01, 100000.000012345, 1.25e-9, math.nan)
    cells = row(0.0, values, 0, "auto", None)[1:5]
    assert list(map(str, cells)) == ["35.41", "100000.000012345", "1.25e-09", ""]


def test_ctrl_c_while_starting_shows_no_traceback():
    script = """
import signal, sys
from nzpc_daemon.cli import main
signal.signal(signal.SIGINT, signal.default_int_handler)
sys.addaudithook(lambda event, on: event == "import" and on[0] == "typer" and signal.raise_signal(2))
main()
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, timeout=PATIENCE)
    assert (done.returncode, done.stderr) == (130, "")


def test_missing_data_names_the_command_that_records_it(nzpc, tmp_path):
    config = edited_example(tmp_path, "cstr", ('"cstr.csv"', '"absent.csv"'))
    assert "`nzpc excite`" in nzpc("simulate", config).finish(2).stderr


def test_the_demo_prints_a_command_that_works_off_the_path(nzpc, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    demo = nzpc("demo", "--mqtt-port", 0, "--web-port", 0)
    demo.wait_for("publishing to MQTT")
    line = demo.stdout.partition("Commands:")[2].splitlines()[0]
    wait_until(lambda: subprocess.run(line, shell=True, timeout=PATIENCE).returncode == 0, line)
    demo.finish(signal=signal.SIGINT)


@pytest.mark.parametrize("length", [2, 20, 45, 64])
def test_the_terminal_views_cut_no_name_and_show_a_relay_as_on_or_off(tmp_path, monkeypatch, capsys, length):
    for key, value in {"FORCE_COLOR": "1", "TERM": "xterm", "COLUMNS": "80"}.items():
        monkeypatch.setenv(key, value)
    name = "Z" * length
    renamed = [("[sensors.T1]", f"[sensors.{name}]"), ("[actuators.Q1]", "[actuators.Q1]\nlevels = [0, 100]")]
    config = load_config(edited_example(tmp_path, "tclab-sim", *renamed), devices=False)
    view = LiveView(config, Slack())
    view.put(tick(0)._replace(u=(100, 100)))
    view.close()
    described = meta(name, actuators={"Q1": {"levels": [0, 1]}})
    published = telemetry(0, name, u={"Q1": 1})
    Console().print(
        readings(
            Meta.model_validate_json(json.dumps(described)),
            Telemetry.model_validate_json(json.dumps(published)),
        )
    )
    shown = re.sub(r"\x1b\[[?\d;]*\w", "", capsys.readouterr().out)
    tables = shown.count("set-point")  # a live view draws its last frame twice
    assert "…" not in shown and shown.count("Z") == tables * length
    assert length > 45 or shown.count(name) == tables
    assert len(re.findall(r"Q1 +On\b", shown)) == tables and max(map(len, shown.splitlines())) <= 80


@pytest.mark.parametrize(
    ("stored", "shown"),
    [
        (
            'command ctl-3f: setpoint {"T1": 44.0, "T2": null}, rate 0.5, mode "auto"',
            "set-point of T1 to 44 at 0.5 a second; no set-point for T2; mode auto",
        ),
        ('command a: b: limits {"T": {"max": 6.0}}, reset true', "reset; max of T to 6"),
        ('command 1: manual {"Q1": 2.5, "Q2": null}', "Q1 to 2.5 in manual; Q2 back to auto"),
        ('command 1: program "start", name "cure"', "start program cure"),
        ('command 1: setpoint {"T1": "', 'setpoint {"T1": "'),
        ("command 7 refused: T: too high", "a command was refused: T: too high"),
        ("reset by command dashboard-01", "reset by a command"),
        ("T1 read 71, above its trip_max", "T1 read 71, above its trip_max"),
    ],
)
def test_an_event_is_shown_without_its_id_and_json(stored, shown):
    assert reworded(stored) == shown


def test_a_duration_is_given_in_two_units():
    seconds = [0.25, 59.6, 1800, 3599.7, 7500, 200_000]
    assert list(map(duration_in_words, seconds)) == [
        "0.25 s",
        "1 min",
        "30 min",
        "1 h",
        "2 h 5 min",
        "2 d 8 h",
    ]
