"""What reaches the loop from the command topic, and what is left of the ticks at a lower rate."""

import asyncio
import json
import math
from dataclasses import replace

import pytest

from nzpc_daemon.config import load_config
from nzpc_daemon.core.commands import Inbox
from nzpc_daemon.core.tick import Tick
from nzpc_daemon.mqtt.command_gate import BUSY, MAX_BYTES, OFF, REMEMBERED_IDS, Allowance, CommandGate
from nzpc_daemon.mqtt.decimator import Decimator, stride
from nzpc_daemon.service import build_loop
from nzpc_daemon.system.clock import VirtualClock


@pytest.fixture
def inbox():
    return Inbox()


@pytest.fixture
def reports():
    return []


@pytest.fixture
def gate(inbox, reports):
    return CommandGate(inbox, lambda message, details: reports.append(message))


def command(name, value=1):
    return json.dumps({"id": name, "setpoint": {"y": value}}).encode()


@pytest.mark.parametrize(
    ("payload", "name", "cause"),
    [
        (b"auto", None, "not JSON"),
        (b'{"id": "a", "mode": "auto"', "a", "not JSON"),
        (b"\xff\xfe\x00", None, "not JSON"),
        (b'["auto"]', None, "JSON object"),
        (b'{"id": "a", "setpoint": {"y": NaN}}', "a", "finite"),
        (b'{"id": "a", "setpoint": {"y": 1e999}}', "a", "finite"),
        (b'{"id": "a", "setpoint": {"y": ' + b"9" * 400 + b"}}", "a", "setpoint.y"),
        (b'{"id": "a", "setpoint": {"y": "1"}}', "a", "setpoint.y"),
        (b'{"id": "a", "setpoint": {"y": true}}', "a", "setpoint.y"),
        (b'{"id": "a", "setpoint": {"y": 1, "y": 2}}', "a", "twice"),
        (b'{"id": "a", "set_point": {"y": 1}}', "a", 'did you mean "setpoint"'),
        (b'{"id": "a", "mode": "fast"}', "a", "standby"),
        (b'{"id": "a", "mode": ' + b"[" * 4000, "a", "the command is n"),
        (b'{"id": "a", "mode": "auto"}' + b" " * MAX_BYTES, "a", "over 4096 bytes"),
        (b'{"id": "\\ud800", "mode": "auto"}', None, "not printable"),
        (b'{"id": "a", "setpoint": {"\\u001b[2J": 1}}', "a", "not printable"),
        (b'{"id": 7, "mode": "auto"}', 7, "id: must be a valid string"),
        (b'{"mode": "auto"}', None, "id: is missing"),
    ],
    ids=lambda value: repr(value)[:50],
)
def test_a_malformed_command_is_answered_and_reported(gate, inbox, reports, payload, name, cause):
    gate.take(payload)
    (reply,) = gate.replies
    assert (reply["id"], reply["ok"]) == (name, False) and cause in reply["error"]
    assert cause in reports[0] and not inbox.take()


def test_with_commands_off_the_refusal_says_how_to_turn_them_on():
    gate = CommandGate(None, lambda *_: None)
    gate.take(command("a"))
    assert list(gate.replies) == [{"id": "a", "ok": False, "error": OFF}]


@pytest.mark.parametrize("error", [None, "out of range"])
def test_a_duplicate_gets_the_same_answer_and_is_not_applied(gate, inbox, error):
    gate.take(command("a"))
    gate.take(command("a"))
    gate.answer("a", error)
    gate.take(b'{"setpoint": {"y": 1.0}, "id": "a"}')
    gate.take(command("a", 2))
    first, again, other = gate.replies
    assert first == again and first["ok"] == (error is None) and "new id" in other["error"]
    assert len(inbox.take()) == 1


def test_only_the_latest_ids_are_remembered(gate, inbox, monkeypatch):
    monkeypatch.setattr(Allowance, "take", lambda _: True)
    for k in range(REMEMBERED_IDS + 1):
        gate.take(command(str(k)))
        inbox.take()
    gate.take(command("1"))
    gate.take(command("0"))
    assert [taken.id for taken in inbox.take()] == ["0"]


def test_a_flood_is_refused_and_counted_and_a_refused_command_can_be_sent_again(inbox, reports, monkeypatch):
    now = [0.0]
    monkeypatch.setattr("nzpc_daemon.mqtt.command_gate.time.monotonic", lambda: now[0])
    gate = CommandGate(inbox, lambda message, details: reports.append(message))
    for k in range(2016):
        gate.take(command(str(k)))
    assert len(inbox.take()) == 16 and len(gate.replies) == 1000 and gate.replies[-1]["error"] == BUSY
    now[0] += 1
    gate.report_the_rest()
    assert reports[30:] == ["1970 more commands were refused"]
    gate.take(command("2015"))
    assert len(inbox.take()) == 1


@pytest.mark.parametrize(("period", "every"), [(0.015, 1), (0.01, 1), (0.002, 5), (0.003, 4), (10, 1)])
def test_the_default_rate_is_never_exceeded(period, every):
    assert stride(period, 100) == every


def test_a_low_rate_hides_no_violation_and_no_miss():
    class Ticks(list):
        def put(self, item):
            self.extend([item] if isinstance(item, Tick) else [])

    ticks = Ticks()
    asyncio.run(build_loop(load_config("cstr-paper"), VirtualClock(0.015), [ticks]).run(100))
    ticks[42] = ticks[42]._replace(y=(math.nan, 9.0), overran=True, step_s=2.0)
    ticks[43] = ticks[43]._replace(result=replace(ticks[43].result, inside=False))
    decimator = Decimator(["y1", "y2"], 0.015, rate=2)
    samples = [*filter(None, map(decimator.add, ticks)), decimator.flush()]

    assert [sample.tick.number for sample in samples] == [0, 34, 68, 99]
    before, after = samples[1:3]
    for key in ("violations", "deadline_misses", "outside"):
        assert (before.totals[key], after.totals[key]) == (0, 1)
    assert (after.span["ticks"], after.span["y_max"]["y2"], after.span["step_us"]) == (34, 9.0, 2_000_000)
    assert math.isfinite(after.span["y_max"]["y1"]) and decimator.flush() is None
