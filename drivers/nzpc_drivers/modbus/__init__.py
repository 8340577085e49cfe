"""Modbus TCP and Modbus RTU."""

from nzpc_drivers.modbus.device import ModbusRtu, ModbusTcp

__all__ = ["ModbusRtu", "ModbusTcp"]
