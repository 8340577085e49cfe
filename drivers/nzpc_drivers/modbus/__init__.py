"""Modbus TCP, RTU and ASCII."""

from nzpc_drivers.modbus.transports import ModbusAscii, ModbusRtu, ModbusTcp

__all__ = ["ModbusAscii", "ModbusRtu", "ModbusTcp"]
