"""The examples for particular instruments, on mocks of their published protocols."""

import math

import pytest

from tests.drivers.support import Peer, example, opened, synchronous
from tests.drivers.test_panel_controllers import Panel


@synchronous
async def test_the_circulator():
    held = {"00": "07D0", "07": "0898", "14": "0000"}

    def huber(line):
        if line[4:] != "****":
            held[line[2:4]] = line[4:]
        return f"{{S{line[2:4]}{held[line[2:4]]}\r\n"

    with Peer(huber, b"\r\n") as peer:
        async with opened(example("circulator", "bath", port=peer.port)) as device:
            assert await device.read() == {"process": 22} and await device.read_back() == {
                "bath_setpoint": 20
            }
            assert not list(device.remarks({"process": 22})) and held["14"] == "0000"
            await device.write({"bath_setpoint": -10})
            assert (held["00"], held["14"]) == ("FC18", "0001")
            held["07"] = "C504"
            assert math.isnan((await device.read())["process"])
    assert held["14"] == "0000"


@synchronous
async def test_the_mass_flow_controller():
    replies = {":06800101213E80": ":0480000005\r\n", ":06800401210121": ":06800201213E80\r\n"}
    with Peer(replies.get, b"\r\n") as peer:
        async with opened(example("mass-flow", "mfc", port=peer.port)) as device:
            assert await device.write({"flow": 50}) == pytest.approx({"flow": 50})


@synchronous
async def test_the_panel_controller():
    panel = Panel({0x1000: 215, 0x1005: 0, 0x1012: 800, 0x0811: 1, 0x0814: 0})
    with Peer(panel) as peer:
        async with opened(example("panel-controller", "panel", port=peer.port)) as device:
            assert await device.read() == {"temperature": 21.5}
            await device.write({"output": 12.5})
            assert [panel.held[address] for address in (0x1005, 0x1012, 0x0814)] == [2, 125, 1]
    assert panel.held[0x0814] == 0


@synchronous
async def test_the_syringe_pump():
    def pump(line):
        switched = [command for command in peer.heard if command in ("irun", "stp")]
        return "\n>" if switched[-1:] == ["irun"] else "\n:"

    with Peer(pump, b"\r\n") as peer:
        async with opened(example("syringe-pump", "pump", port=peer.port)) as device:
            await device.write({"rate": 0.25})
            assert await device.write_safe(["rate"], again=False) == {"rate": 0}
            assert not device.unconfirmable("rate")
    assert peer.heard == ["irate 0.2500 m/m", "irun", "irate 0.2500 m/m", "stp"]
