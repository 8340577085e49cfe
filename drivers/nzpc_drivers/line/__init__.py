"""Instruments that speak lines of text on a serial port, described by config alone."""

from nzpc_drivers.line.device import SerialDevice

__all__ = ["SerialDevice"]
