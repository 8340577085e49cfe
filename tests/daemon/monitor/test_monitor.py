"""What the monitor believes, whom its server obeys, and its terminal view."""

import http.client
import json
import os
import re
import signal
import subprocess
import sys

import numpy as np
import pytest

from nzpc_daemon.monitor.fleet import MAX_EVENTS, MAX_RIGS, MAY_BE_ON, Fleet
from tests.daemon.mqtt.support import ONLINE, Peer, meta, telemetry
from tests.support import HOST, PATIENCE, wait_until


def give(fleet, leaf, payload, now=0.0, name="rig1", retained=False):
    fleet.take(
        name, leaf, payload if isinstance(payload, bytes) else json.dumps(payload).encode(), retained, now
    )


@pytest.fixture
def fleet():
    fleet = Fleet()
    fleet.connected(0.0)
    give(fleet, "meta", meta())
    give(fleet, "status", ONLINE)
    return fleet


def test_the_mode_is_only_shown_while_it_is_known_to_hold(fleet):
    def seen(now):
        summary = fleet.summary("rig1", now)
        return summary["state"], summary["mode"]

    give(fleet, "telemetry", telemetry(0), retained=True)
    assert seen(0) == ("waiting", "auto")
    give(fleet, "telemetry", telemetry(0), now=1)
    assert seen(2) == ("live", "auto")
    give(fleet, "status", ONLINE, now=5)
    assert seen(5) == ("silent", None)
    fleet.problem = "no MQTT broker"
    assert seen(6) == ("unknown", None)
    fleet.connected(7)
    assert seen(7) == ("unknown", None)
    give(fleet, "status", {"online": False, "mode": "auto", "reason": "finished"}, now=8)
    assert seen(8) == ("offline", None)
    give(fleet, "status", b"")
    assert not fleet.rigs


WILL = {"online": False, "mode": None, "reason": "connection lost"}
GOODBYE = {"online": False, "mode": "auto", "reason": "finished; the safe values are written"}


@pytest.mark.parametrize(
    ("statuses", "warned"),
    [
        ([WILL], True),
        ([], True),  # silent
        ([b"", WILL], True),  # nothing is known of what it did
        ([{**ONLINE, "mode": "manual"}, WILL], True),
        ([{**GOODBYE, "reason": "finished; the safe values were NOT written: no reply"}], True),
        ([GOODBYE], False),
        ([{**ONLINE, "mode": "standby"}, WILL], False),
        ([{**ONLINE, "mode": "tripped"}, WILL], False),
    ],
)
def test_a_daemon_that_is_lost_while_driving_may_have_left_the_actuators_on(fleet, statuses, warned):
    for status in statuses:
        give(fleet, "status", status)
    assert fleet.summary("rig1", 10)["alarms"] == [MAY_BE_ON] * warned


@pytest.mark.parametrize(
    ("messages", "warned"),
    [
        ([("telemetry", telemetry(0, owed=["pump"]))], True),
        ([("telemetry", telemetry(0)), ("status", {**ONLINE, "owed": ["pump"]})], True),
        ([("status", {**ONLINE, "mode": "tripped", "owed": ["pump"]}), ("status", WILL)], True),
        ([("status", {**GOODBYE, "reason": "finished", "owed": ["pump"]})], True),
        ([("telemetry", telemetry(0, owed=["pump"])), ("telemetry", telemetry(1))], False),
        ([("telemetry", telemetry(0, owed=["pump"])), ("status", GOODBYE)], False),
    ],
)
def test_an_actuator_that_is_owed_its_safe_value_is_named_until_that_is_confirmed(fleet, messages, warned):
    for leaf, payload in messages:
        give(fleet, leaf, payload)
    summary = fleet.summary("rig1", 1)
    assert summary["alarms"] == ["pump may still be on: its safe value is not confirmed"] * warned


def test_the_terminal_views_say_what_is_not_known(nzpc, broker):
    with Peer(broker) as peer:
        peer.publish("rig1/meta", meta(), retain=True)
        peer.publish("rig1/status", {**ONLINE, "mode": "standby"}, retain=True)
        tick = telemetry(1, y={"level": None}, status="safe", owed=["pump"], only_sent=["fan"])
        monitor, status = nzpc("monitor", "--terminal", "--port", broker), nzpc("ctl", "--port", broker)
        wait_until(
            lambda: (
                peer.publish("rig1/telemetry", tick)
                or (status.process.poll() is not None and "deadline misses" in monitor.stdout)
            )
        )
    for shown in (monitor.stdout, status.finish(1).stdout):
        assert "pump may still be on" in shown and "sent to fan, which cannot confirm" in shown
        assert "unknown whether the limits hold" in shown and "input safe" not in shown


def test_one_unpublished_tick_beyond_a_limit_raises_an_alarm_for_long_enough_to_see(fleet):
    give(fleet, "telemetry", telemetry(0, span={"y_min": {"level": 9}, "y_max": {"level": 21}}))
    for now, alarms in ((2, ["level reached 21, above its max of 20"]), (4, [])):
        give(fleet, "telemetry", telemetry(now), now)
        assert fleet.summary("rig1", now)["alarms"] == alarms


def test_a_slow_rig_is_not_taken_for_a_silent_one(fleet):
    give(fleet, "meta", meta(telemetry_interval=60))
    give(fleet, "telemetry", telemetry(0))
    assert [fleet.summary("rig1", now)["state"] for now in (100, 130)] == ["live", "silent"]


def test_a_rig_whose_period_grows_is_neither_silent_nor_in_pieces(fleet):
    now = 0.0
    for tick, period in enumerate(2.0 ** np.arange(-5, 9)):
        give(fleet, "telemetry", telemetry(tick, elapsed=now), now)
        give(fleet, "meta", meta(period=period, telemetry_interval=period), now)
        now += period
        assert fleet.summary("rig1", now)["state"] == "live"
    assert [row[1] for row in fleet.rigs["rig1"].history.rows] == [10] * 14
    assert fleet.summary("rig1", now + 2 * period)["state"] == "silent"


def test_history_pairs_a_reading_with_its_prediction_and_marks_a_restart(fleet):
    span = {"y_min": {"level": 1}, "y_max": {"level": 25}}
    for now, tick in enumerate([telemetry(0), telemetry(1), telemetry(3, span=span), telemetry(0)]):
        give(fleet, "telemetry", tick, now)
    assert fleet.rigs["rig1"].history.rows[1:] == [
        [0.1, 10, 11, 0, 20, 9, 12, 10, 10, 3],
        [0.3, 10, 11, 0, 20, None, None, 1, 25, 3],
        [pytest.approx(0.8), *[None] * 9],
        [1.3, 10, 11, 0, 20, None, None, 10, 10, 3],
    ]


def test_memory_is_bounded(fleet):
    for k in range(6000):
        give(fleet, "telemetry", telemetry(k))
        give(fleet, "event", {"time": k, "kind": "mode", "level": "info", "message": "x" * 1000})
        give(fleet, "status", ONLINE, name=f"other{k}")
    rig = fleet.rigs["rig1"]
    assert (len(fleet.rigs), len(rig.events)) == (MAX_RIGS, MAX_EVENTS) and len(rig.history.rows) < 5000
    assert len(rig.events[0].message) == 500


@pytest.mark.parametrize("leaf", ["status", "meta", "telemetry", "event"])
def test_an_unreadable_message_is_counted_and_changes_nothing(fleet, leaf):
    give(fleet, "telemetry", telemetry(0))
    rubbish = [b"\xff", b"[" * 100_000, b"null", {"online": "yes"}, meta(schema=2), meta(period=0)]
    rubbish += [telemetry(1, y={"level": value}) for value in (float("nan"), 1e308, "1", [1])]
    for payload in rubbish:
        give(fleet, leaf, payload)
        give(fleet, leaf, payload, name="stranger")
    (rig,) = fleet.rigs.values()
    assert (rig.ignored, rig.tick.tick, fleet.summary("rig1", 0)["state"]) == (len(rubbish), 0, "live")


class Page:
    def __init__(self, monitor):
        monitor.wait_for("Ctrl-C")
        self.port = int(re.search(r":(\d+)/", monitor.stdout)[1])
        self.origin = f"http://{HOST}:{self.port}"

    def ask(self, path, body=None, **headers):
        connection = http.client.HTTPConnection(HOST, self.port, timeout=PATIENCE)
        connection.request("GET" if body is None else "POST", path, body, headers)
        response = connection.getresponse()
        response.body = response.read()
        connection.close()
        return response

    def state(self):
        return json.loads(self.ask("/api/state").body)


def test_commands_are_only_taken_from_the_monitors_own_page(nzpc, broker):
    with Peer(broker) as peer:
        peer.publish("rig1/status", ONLINE, retain=True)
        monitor = nzpc("monitor", "--port", broker, "--web-port", 0, "--allow-host", "Lab.test")
        viewer = nzpc("monitor", "--port", broker, "--web-port", 0, "--read-only")
        page, read_only = Page(monitor), Page(viewer)
        wait_until(lambda: page.state()["rigs"])
        path, body, token = (
            "/api/rigs/rig1/command",
            '{"mode": "standby"}',
            {"X-Token": page.state()["token"]},
        )

        rebound = {"Host": f"other.test:{page.port}", "Origin": f"http://other.test:{page.port}"}
        assert page.ask("/api/state", **rebound).status == 403
        for headers in (
            token,
            {"Origin": page.origin},
            {"Origin": page.origin, "X-Token": "é"},
            {"Origin": "http://other.test", **token},
            {"Origin": read_only.origin, **token},
            {**rebound, **token},
        ):
            assert page.ask(path, body, **headers).status == 403
        assert read_only.state()["token"] is None
        assert b"read-only" in read_only.ask(path, body, Origin=read_only.origin, **token).body
        assert page.ask(path, "[", Origin=page.origin, **token).status == 400
        assert page.ask(path, " " * 5000, Origin=page.origin, **token).status == 413
        assert page.ask("/api/rigs/%23/command", body, Origin=page.origin, **token).status == 503
        assert not peer.received("command")

        assert "frame-ancestors 'none'" in page.ask("/", Host="lab.test").headers["Content-Security-Policy"]
        assert page.ask("/..%2Fweb.py").status == 404
        assert "--web-port" in nzpc("monitor", "--port", broker, "--web-port", page.port).finish(1).stderr
    assert monitor.finish(0, signal.SIGINT).stderr == ""


def test_the_terminal_view_shows_messages_as_text(nzpc, broker):
    with Peer(broker) as peer:
        peer.publish("rig1/meta", meta("[red]level"), retain=True)
        peer.publish("rig1/status", {**ONLINE, "mode": "tripped", "reason": "[/x]\x1b[2J hot"}, retain=True)
        monitor = nzpc("monitor", "--terminal", "--port", broker)
        tick = telemetry(1, "[red]level", limited_by={"[red]level": "pump is at its max of 20"})
        wait_until(lambda: peer.publish("rig1/telemetry", tick) or "8 to 13" in monitor.stdout)
        status = nzpc("ctl", "status", "--port", broker)
        wait_until(lambda: peer.publish("rig1/telemetry", tick) or status.process.poll() is not None)
        for view in (monitor, status):
            assert "[red]level is off its set-point: pump is at its max of 20" in view.stdout
        peer.publish("rig1/status", {"online": False, "reason": "connection lost"})
        monitor.wait_for("OFFLINE  connection lost")
    shown = monitor.finish(0, signal.SIGTERM).stdout
    assert "TRIPPED  [/x] [2J hot" in shown and "[red]level" in shown and "\x1b" not in shown


def test_without_the_extra_the_demo_runs_and_says_how_to_get_the_dashboard(tmp_path):
    script = "import sys; sys.modules['aiohttp'] = None; from nzpc_daemon.cli import main; main()"
    command = [sys.executable, "-c", script, "demo", "--ticks", "5", "--mqtt-port", "0"]
    environment = {**os.environ, "STATE_DIRECTORY": str(tmp_path / "state")}
    done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, env=environment)
    assert done.returncode == 0 and ".[monitor]" in done.stdout, done.stderr
