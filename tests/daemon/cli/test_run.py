"""`nzpc run` as a process, against `nzpc emulate` and a real broker."""

import contextlib
import json
import os
import signal

import pytest
from pymodbus.client import ModbusTcpClient

from nzpc_daemon.mqtt.embedded_broker import embedded_broker
from tests.support import HOST, edited_example, mqtt_table, wait_until

SAFE = pytest.approx([0.0, 0.007])


def emulate(nzpc, port):
    emulator = nzpc("emulate", "cstr", "--port", port, "--lockstep")
    emulator.wait_for(str(port))
    return emulator


def modbus_config(folder, port, *replacements, append=""):
    # The timeout is generous because the test machine may be busy.
    address = ("port = 5020", f"port = {port}\ntimeout = 2.0")
    return edited_example(folder, "cstr-modbus", address, *replacements, append=append)


def at_the_plant(port, table):
    with ModbusTcpClient(HOST, port=port) as client:
        registers = getattr(client, f"read_{table}_registers")(0, count=4).registers
        return client.convert_from_registers(registers, client.DATATYPE.FLOAT32)


def rows(path):
    return path.read_text().splitlines()[1:] if path.exists() else []


def test_the_reactor_reaches_its_set_point_over_modbus_with_telemetry(
    nzpc, tmp_path, free_port, broker, subscribe
):
    emulate(nzpc, free_port)
    subscriber = subscribe(broker)
    config = modbus_config(tmp_path, free_port, append=mqtt_table(broker))
    summary = nzpc("run", config, "--ticks", 150, "--json").finish().json()

    assert (summary["ticks"], summary["violations"], summary["infeasible"]) == (150, 0, 0)
    y1, y2 = at_the_plant(free_port, "input")
    assert abs(y1) < 0.1 and abs(y2) < 0.5  # from (−2, −20.5)
    assert at_the_plant(free_port, "holding") == SAFE

    assert "finished" in subscriber.wait_for("status", lambda status: not status["online"])["reason"]
    subscriber.wait_for("telemetry", lambda tick: tick["tick"] == 149)
    telemetry = subscriber.received("telemetry")
    assert [tick["tick"] for tick in telemetry] == list(range(150))
    planned = next(tick for tick in telemetry if tick["status"] == "optimal")
    assert len(planned["tube"]["upper"]["y2"]) == len(planned["plan"]["u1"]) == 3
    assert planned["setpoint"] == {"y1": 0, "y2": 0}
    assert subscribe(broker).wait_for("meta")["sensors"]["y2"]["max"] == 2.7


@pytest.mark.parametrize("name", ["SIGTERM", "SIGINT", "SIGHUP"])
def test_a_signal_leaves_the_safe_values_at_the_plant(nzpc, tmp_path, free_port, name):
    emulate(nzpc, free_port)
    config = modbus_config(tmp_path, free_port, ("safe = 0.0 ", "safe = -1.25 "))
    daemon = nzpc("run", config, preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL))
    wait_until(lambda: at_the_plant(free_port, "holding")[0] > 1)
    daemon.finish(0, getattr(signal, name))
    assert at_the_plant(free_port, "holding") == pytest.approx([-1.25, 0.007])
    assert name in json.loads(daemon.stderr.splitlines()[-1])["event"]


def test_a_signal_does_not_wait_for_a_long_period(nzpc, tmp_path):
    config = edited_example(tmp_path, "cstr-paper", ("period = 0.015", "period = 3600"))
    lines = (tmp_path / "cstr-paper.csv").read_text().splitlines()
    slow = [",".join([c[0], str(k * 3600), *c[2:]]) for k, c in enumerate(x.split(",") for x in lines[1:])]
    (tmp_path / "cstr-paper.csv").write_text("\n".join([lines[0], *slow]))
    daemon = nzpc("run", config, "--json", "--out", "run.csv")
    wait_until(lambda: rows(tmp_path / "run.csv") or daemon.process.poll())
    assert daemon.finish(0, signal.SIGTERM).json()["ticks"] == 1


def test_control_resumes_when_the_plant_comes_back(nzpc, tmp_path, free_port):
    emulator, out = emulate(nzpc, free_port), tmp_path / "run.csv"
    config = modbus_config(tmp_path, free_port, ("start =", "max_outage = 60\nstart ="))
    daemon = nzpc("run", config, "--out", out)
    wait_until(lambda: rows(out))
    emulator.process.kill()
    wait_until(lambda: rows(out)[-1].endswith("safe"))
    lost = len(rows(out))
    emulate(nzpc, free_port)
    wait_until(lambda: any(row.endswith(("relaxed", "optimal")) for row in rows(out)[lost:]))
    daemon.process.terminate()
    # The new plant begins at its initial state, and that jump may rightly trip the rig a little later.
    assert daemon.process.wait(60) == 0 or "is off scale" in daemon.stderr
    assert at_the_plant(free_port, "holding") == SAFE


def test_a_device_that_never_answers_is_named(nzpc, tmp_path, free_port):
    config = modbus_config(tmp_path, free_port, ("start =", "max_outage = 0.2\nstart ="))
    (tmp_path / "run.csv").write_text("an earlier run")
    daemon = nzpc("run", config, "--out", "run.csv").finish(1)
    assert "error: device reactor: " in daemon.stderr and "Traceback" not in daemon.stderr
    assert (tmp_path / "run.csv").read_text() == "an earlier run"


def test_control_goes_on_without_a_broker_and_publishes_whenever_there_is_one(
    nzpc, tmp_path, free_port, subscribe
):
    daemon = nzpc("run", edited_example(tmp_path, "cstr-paper", append=mqtt_table(free_port)))
    daemon.wait_for("no MQTT broker")
    with embedded_broker(free_port):
        first = subscribe(free_port).wait_for("telemetry")["tick"]
    with embedded_broker(free_port):
        subscriber = subscribe(free_port)
        assert 0 < first < subscriber.wait_for("telemetry")["tick"]
        assert subscriber.wait_for("status") == {"online": True, "mode": "auto", "reason": "started"}
        daemon.finish(-signal.SIGKILL, signal.SIGKILL)
        assert (
            subscriber.wait_for("status", lambda status: not status["online"])["reason"] == "connection lost"
        )


def test_a_stalled_log_pipe_stalls_neither_the_ticks_nor_the_exit(nzpc):
    reader, writer = os.pipe()
    os.set_blocking(writer, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(writer, bytes(4096))
    os.set_blocking(writer, True)
    assert nzpc("run", "cstr-paper", "--ticks", 20, "--json", stderr=writer).finish().json()["ticks"] == 20
    os.close(reader)
    os.close(writer)


def test_a_full_disk_is_reported_and_control_goes_on(nzpc):
    daemon = nzpc("run", "cstr-paper", "--ticks", 20, "--json", "--out", "/dev/full").finish(1)
    assert daemon.json()["ticks"] == 20
    assert "error: --out /dev/full is incomplete" in daemon.stderr


def test_the_demo_publishes_to_its_own_broker_even_if_the_port_is_taken(nzpc, broker, subscribe):
    demo = nzpc("demo", "--mqtt-port", broker)
    demo.wait_for("mosquitto_sub")
    port = int(demo.stdout.split(" -p ")[1].split()[0])
    assert port != broker
    subscriber = subscribe(port)
    assert subscriber.wait_for("meta")["period"] == 0.015
    subscriber.wait_for("telemetry", lambda tick: tick["status"] == "optimal")
    assert "containment" in demo.finish(0, signal.SIGINT).stdout
