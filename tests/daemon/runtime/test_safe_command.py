"""A syringe pump that refuses a rate of 0, and stops only by a command."""

import pytest

from nzpc_daemon.config import ConfigError, load_config
from nzpc_daemon.record.setup import Setup
from tests.daemon.live import Live
from tests.drivers.support import Peer, build, opened, synchronous, until

HALT = 'safe_command = { send = "stop", expect = ":" }\n'


class Pump:
    def __init__(self):
        self.rate, self.running, self.stuck = 1.0, False, False

    def __call__(self, command):
        if command == "T":
            return "21.5\n"
        if command.startswith("irate"):
            if float(command.split()[1]) < 0.5:
                return "Out of range\n"
            self.rate = float(command.split()[1])
        self.running = {"irun": True, "stop": self.stuck}.get(command, self.running)
        return ">\n" if self.running else ":\n"


def config(folder, port, keys):
    (folder / "rig.toml").write_text(
        f"period = 0.05\n[devices.d]\ndriver = 'serial'\nport = '{port}'\ntimeout = 0.2\n"
        "start = { send = 'irun', expect = '>' }\n"
        "[sensors.y]\nquery = 'T'\nmin = 0\nmax = 60\nsetpoint = 30\nfrozen_after = 0\n"
        f"[actuators.u]\ncommand = 'irate {{value}}'\nreply = '[:>]'\nmin = 0.5\nmax = 100\n{keys}"
    )
    return folder / "rig.toml"


@pytest.mark.parametrize("keys", ["", "write_on_change = true\nmax_step = 5"])
@synchronous
async def test_it_stands_still_while_tripped_and_runs_again_afterwards(tmp_path, keys):
    with Peer(pump := Pump()) as peer:
        live = Live(config(tmp_path, peer.port, f"safe = 0\n{HALT}{keys}"))
        live.command(mode="manual", manual={"u": 0.5})
        async with live.running():
            await until(lambda: pump.running and pump.rate == 0.5)  # its least rate is no stop
            live.command(mode="tripped")
            await until(lambda: not pump.running and not live.loop.rig.driven)
            peer.heard.clear()
            await live.more_ticks(3)
            assert set(peer.heard) <= {"T", "stop"} and live.ticks[-1].u == (0,)
            live.command(reset=True, mode="manual", manual={"u": 20})
            await until(lambda: pump.running and pump.rate == 20)
    assert not pump.running and not live.loop.rig.owed and not live.loop.rig.only_sent


@synchronous
async def test_a_pump_that_runs_on_is_owed_its_stop(tmp_path):
    with Peer(pump := Pump()) as peer:
        live = Live(config(tmp_path, peer.port, f"safe = 0\n{HALT}"))
        live.command(mode="manual", manual={"u": 5})
        async with live.running():
            await until(lambda: pump.running)
            pump.stuck = True
            live.command(mode="tripped")
            await until(lambda: peer.heard.count("stop") > 2)
            assert live.loop.rig.owed == ("u",)
            pump.stuck = False
            await until(lambda: not live.loop.rig.owed)


@synchronous
async def test_a_safe_value_within_the_limits_is_never_sent_as_a_number():
    actuator = {"command": "irate {value}", "reply": "[:>]", "safe_command": {"send": "stop", "expect": ":"}}
    with Peer(pump := Pump()) as peer:
        options = {"port": peer.port, "timeout": 0.2, "start": {"send": "irun", "expect": ">"}}
        async with opened(build("serial", options, {}, {"u": actuator})) as device:
            for value, running in [(0, False), (5, True), (0.001, False), (5, True)]:
                await device.write({"u": value})
                assert pump.running == running


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("safe = 0", "actuators.u.safe: must be between min and max"),
        (HALT, "actuators.u.safe: is needed with `safe_command`"),
        (f"{HALT}safe = 0\nmax_step = 0.1", "actuators.u.max_step: must be at least 0.5"),
    ],
)
def test_a_safe_value_that_cannot_work_is_refused(tmp_path, keys, message):
    with pytest.raises(ConfigError, match=message):
        load_config(config(tmp_path, "tty", keys))


def test_a_record_keeps_a_safe_value_outside_the_limits(tmp_path):
    setup = Setup.of(load_config(config(tmp_path, "tty", f"safe = 0\n{HALT}")), "0", virtual=False)
    (pump,) = Setup.from_json(setup.to_json()).settings.inputs
    assert (pump.min, pump.safe_value) == (0.5, 0)
