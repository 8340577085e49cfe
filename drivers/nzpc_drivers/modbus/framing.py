"""The two ways to put a Modbus request or reply on a serial line."""

import re
from abc import ABC, abstractmethod

from pymodbus.framer import FramerAscii, FramerBase, FramerRTU
from pymodbus.pdu import DecodePDU

DECODER = DecodePDU(is_server=False)


class Framing(ABC):
    _framer: FramerBase

    def encode(self, device_id: int, body: bytes) -> bytes:
        return self._framer.encode(body, device_id, 0)

    @abstractmethod
    def length(self, size: int) -> int:
        """Of the frame around a PDU of this size."""

    @abstractmethod
    def find(self, heard: bytes, start: bytes, size: int) -> bytes:
        """The first PDU of this size whose frame is whole and sound. `start` is its id and first bytes."""


class Rtu(Framing):
    _framer = FramerRTU(DECODER)

    def length(self, size: int) -> int:
        return size + 3

    def find(self, heard: bytes, start: bytes, size: int) -> bytes:
        at, length = -1, self.length(size)
        while 0 <= (at := heard.find(start, at + 1)) <= len(heard) - length:
            frame = heard[at : at + length]
            if FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:])):
                return frame[1:-2]
        return b""


class Ascii(Framing):
    _framer = FramerAscii(DECODER)

    def length(self, size: int) -> int:
        return 2 * size + 7

    def find(self, heard: bytes, start: bytes, size: int) -> bytes:
        for digits in re.findall(rb":([0-9A-Fa-f]{%d})\r\n" % (2 * size + 4), heard):
            frame = bytes.fromhex(digits.decode())
            if frame.startswith(start) and FramerAscii.check_LRC(frame[:-1], frame[-1]):
                return frame[1:-1]
        return b""
