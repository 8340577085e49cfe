"""Serves a simulated plant over Modbus, the TCLab line protocol, MQTT or OPC UA, with injectable faults."""

from nzpc_sim.emulator.log import Entry
from nzpc_sim.emulator.options import EmulatorOptions
from nzpc_sim.emulator.server import Emulator

__all__ = ["Emulator", "EmulatorOptions", "Entry"]
