"""The device's side of each wire protocol. No I/O: bytes in, bytes out."""

import re
import struct
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np
from pymodbus.framer import FramerAscii, FramerBase, FramerRTU, FramerSocket
from pymodbus.pdu import DecodePDU

from nzpc_sim.emulator.faults import COMMON_FAULTS
from nzpc_sim.emulator.options import EmulatorOptions
from nzpc_sim.emulator.rig import Rig
from nzpc_sim.plant import Signal

PARAMETERS_AT = 1000  # input registers
WATCHDOG_AT = 1000  # a holding register
COIL_ON = 0xFF00
ILLEGAL_FUNCTION, ILLEGAL_ADDRESS, ILLEGAL_VALUE, DEVICE_FAILURE, NO_SUCH_DEVICE = 1, 2, 3, 4, 11

Garble = Callable[[bytes, np.random.Generator], bytes]


class Protocol(ABC):
    faults: tuple[str, ...]

    def __init__(self, rig: Rig, options: EmulatorOptions) -> None:
        self.rig = rig
        self.options = options
        self.units = range(options.device_id, options.device_id + options.units)

    def unit(self, request: bytes) -> int | None:
        """The id that a request is for."""
        return None

    @abstractmethod
    def split(self, heard: bytes) -> tuple[bytes, bytes]:
        """The first whole request, if there is one, and what to keep for later."""

    @abstractmethod
    def reads_sensor(self, request: bytes) -> bool: ...

    @abstractmethod
    def answer(self, request: bytes, fault: str) -> bytes:
        """Carry out a request, and return the reply."""

    @abstractmethod
    def garble(self, reply: bytes, rng: np.random.Generator) -> bytes:
        """Damage a reply in a way that a careful client can notice."""


class Refusal(Exception):
    """A Modbus exception code."""


class Modbus(Protocol):
    faults = (*COMMON_FAULTS, "exception")
    _watchdog = 0

    def _answer_pdu(self, pdu: bytes, fault: str) -> bytes:
        try:
            if fault == "exception":
                raise Refusal(DEVICE_FAILURE)
            return self._execute(pdu, fault)
        except Refusal as refusal:
            return bytes([pdu[0] | 0x80, refusal.args[0]])

    def _execute(self, pdu: bytes, fault: str) -> bytes:
        function = pdu[0]
        if function not in (1, 3, 4, 5, 6, 8, 15, 16) or (function == 8 and pdu[1:3] != b"\0\0"):
            raise Refusal(ILLEGAL_FUNCTION)
        if len(pdu) < 5:
            raise Refusal(ILLEGAL_VALUE)
        address, count = struct.unpack(">HH", pdu[1:5])
        if function == 1:
            bits = np.packbits(self._read_coils(address, count), bitorder="little").tobytes()
            return bytes([function, len(bits)]) + bits
        if function == 5:
            if count not in (0, COIL_ON):
                raise Refusal(ILLEGAL_VALUE)
            self._write_coils(address, [count == COIL_ON], fault)
        if function == 15:
            size = (count + 7) // 8
            if len(pdu) != 6 + size or pdu[5] != size:
                raise Refusal(ILLEGAL_VALUE)
            self._write_coils(address, [bool(pdu[6 + k // 8] >> k % 8 & 1) for k in range(count)], fault)
        if function in (3, 4):
            if not 1 <= count <= 125:
                raise Refusal(ILLEGAL_VALUE)
            return bytes([function, 2 * count]) + self._read(function, address, count, fault)
        if function == 6:
            self._write(address, pdu[3:5], fault)
        if function == 16:
            if not 1 <= count <= 123 or len(pdu) != 6 + 2 * count or pdu[5] != 2 * count:
                raise Refusal(ILLEGAL_VALUE)
            self._write(address, pdu[6:], fault)
        return pdu if function == 8 else pdu[:5]

    def _read(self, function: int, address: int, count: int, fault: str) -> bytes:
        rig = self.rig
        if (function, address, count) == (3, WATCHDOG_AT, 1):
            return self._watchdog.to_bytes(2)
        if function == 3:
            values = [rig.inputs[name] for name in _covered(rig.input_names, address, count)]
        elif address >= PARAMETERS_AT:
            parameters = rig.plant.parameters
            values = [parameters[name] for name in _covered(list(parameters), address - PARAMETERS_AT, count)]
        else:
            values = rig.read(_covered(rig.output_names, address, count), fault)
        with np.errstate(over="ignore"):
            return np.array(values).astype(">f4").tobytes()[2 * (address % 2) :][: 2 * count]

    def _write(self, address: int, data: bytes, fault: str) -> None:
        if (address, len(data)) == (WATCHDOG_AT, 2):
            self._watchdog = int.from_bytes(data)
            self.rig.feed(self._watchdog)
            return
        if address % 2 or len(data) % 4:  # half a float
            raise Refusal(ILLEGAL_ADDRESS)
        names = _covered(self.rig.input_names, address, len(data) // 2)
        if not self.rig.write(dict(zip(names, struct.unpack(f">{len(names)}f", data), strict=True)), fault):
            raise Refusal(ILLEGAL_VALUE)

    def _relays(self, address: int, count: int) -> Sequence[Signal]:
        """Coil n switches input n between the ends of its range."""
        inputs = self.rig.plant.model.inputs
        if count < 1:
            raise Refusal(ILLEGAL_VALUE)
        if address + count > len(inputs):
            raise Refusal(ILLEGAL_ADDRESS)
        return inputs[address : address + count]

    def _read_coils(self, address: int, count: int) -> list[bool]:
        return [self.rig.inputs[relay.name] >= relay.max for relay in self._relays(address, count)]

    def _write_coils(self, address: int, states: Sequence[bool], fault: str) -> None:
        relays = zip(self._relays(address, len(states)), states, strict=True)
        if not self.rig.write({relay.name: relay.max if on else relay.min for relay, on in relays}, fault):
            raise Refusal(ILLEGAL_VALUE)  # the input's range has no end


def _covered(names: Sequence[str], address: int, count: int) -> list[str]:
    """The floats that a range of registers touches."""
    if address + count > 2 * len(names):
        raise Refusal(ILLEGAL_ADDRESS)
    return list(names[address // 2 : (address + count + 1) // 2])


def _flip(reply: bytes, index: int, rng: np.random.Generator) -> bytes:
    damaged = bytearray(reply)
    damaged[index] ^= int(rng.integers(1, 256))
    return bytes(damaged)


def set_a_top_bit(reply: bytes, rng: np.random.Generator) -> bytes:
    """As line noise does. With no checksum, one digit turned into another could not be noticed."""
    damaged = bytearray(reply)
    damaged[rng.integers(len(reply))] |= 0x80
    return bytes(damaged)


class ModbusTcp(Modbus):
    _framer = FramerSocket(DecodePDU(is_server=True))

    def split(self, heard: bytes) -> tuple[bytes, bytes]:
        size = 6 + int.from_bytes(heard[4:6])
        if len(heard) >= 6 and (heard[2:4] != b"\0\0" or not 8 <= size <= 260):
            return b"", b""
        return (heard[:size], heard[size:]) if len(heard) >= size else (b"", heard)

    def unit(self, request: bytes) -> int:
        return request[6]

    def reads_sensor(self, request: bytes) -> bool:
        return request[7] == 4 and int.from_bytes(request[8:10]) < PARAMETERS_AT

    def answer(self, request: bytes, fault: str) -> bytes:
        _, device_id, transaction, pdu = self._framer.decode(request)
        ours = device_id in (*self.units, 0, 255)
        reply = self._answer_pdu(pdu, fault) if ours else bytes([pdu[0] | 0x80, NO_SUCH_DEVICE])
        return self._framer.encode(reply, device_id, transaction)

    def garble(self, reply: bytes, rng: np.random.Generator) -> bytes:
        # Modbus TCP leaves the data's integrity to TCP, so only damage to a header could be noticed.
        return _flip(reply, int(rng.integers(9)), rng)


class ModbusRtu(Modbus):
    _framer: FramerBase = FramerRTU(DecodePDU(is_server=True))

    def split(self, heard: bytes) -> tuple[bytes, bytes]:
        # A pty has no timing to mark where a frame starts, so go by the checksum.
        for start in range(len(heard) - 7):
            is_long = heard[start + 1] in (15, 16)
            end = start + (9 + heard[start + 6] if is_long else 8)
            frame = heard[start:end]
            if end <= len(heard) and FramerRTU.check_CRC(frame[:-2], int.from_bytes(frame[-2:])):
                return frame, heard[end:]
        return b"", heard[-256:]

    def unit(self, request: bytes) -> int:
        return request[0]

    def reads_sensor(self, request: bytes) -> bool:
        return request[1] == 4 and int.from_bytes(request[2:4]) < PARAMETERS_AT

    def answer(self, request: bytes, fault: str) -> bytes:
        if request[0] not in self.units:
            return b""
        return self._framer.encode(self._answer_pdu(request[1:-2], fault), request[0], 0)

    def garble(self, reply: bytes, rng: np.random.Generator) -> bytes:
        return _flip(reply, int(rng.integers(len(reply))), rng)


class ModbusAscii(ModbusRtu):
    """A request is taken as the same in RTU would be."""

    _framer = FramerAscii(DecodePDU(is_server=True))

    def split(self, heard: bytes) -> tuple[bytes, bytes]:
        used, device_id, _, pdu = self._framer.decode(heard)
        return bytes([device_id]) + pdu + bytes(2) if pdu else b"", heard[used:][-1024:]


class TcLab(Protocol):
    """TCLab firmware 2.0.1. For any plant, Tn is its nth output and Qn its nth input."""

    faults = (*COMMON_FAULTS, "empty")

    def split(self, heard: bytes) -> tuple[bytes, bytes]:
        match = re.match(rb"\s*([^\r\n]*\S)[ \t]*[\r\n]", heard[:256])
        return (match[1], heard[match.end() :]) if match else (b"", heard.lstrip()[-128:])

    def reads_sensor(self, request: bytes) -> bool:
        return re.fullmatch(rb"T\d+|SCAN", request.upper()) is not None

    def answer(self, request: bytes, fault: str) -> bytes:
        lines = self._execute(request.decode("ascii", "replace").upper(), fault)
        texts = [line if isinstance(line, str) else f"{line:.6f}".rstrip("0").rstrip(".") for line in lines]
        if fault == "empty" and texts:
            texts[0] = ""
        return "".join(f"{text}\r\n" for text in texts).encode("ascii", "replace")

    def garble(self, reply: bytes, rng: np.random.Generator) -> bytes:
        return set_a_top_bit(reply, rng)

    def _execute(self, line: str, fault: str) -> Sequence[str | float]:
        rig = self.rig
        command, _, argument = line.partition(" ")
        try:
            number = float(argument or 0)
        except ValueError:
            number = 0.0  # as the firmware's toFloat does
        letter, index = command[0], int(command[1:]) - 1 if command[1:].isdigit() else -1
        if letter == "T" and 0 <= index < len(rig.output_names):
            return rig.read([rig.output_names[index]], fault)
        if letter in "QR" and 0 <= index < len(rig.input_names):
            if letter == "Q":
                rig.write({rig.input_names[index]: number}, fault, clip=True)
                if self.options.mute:
                    return []
            return [rig.inputs[rig.input_names[index]]]
        if command == "SCAN":
            return [*rig.read(rig.output_names, fault), *rig.inputs.values()]
        if command == "VER":
            return ["TCLab Firmware 2.0.1 nzpc emulator"]
        if command in ("LED", "P1", "P2"):
            return [min(max(number, 0), 100 if command == "LED" else 255)]
        rig.reset("stop" if command == "X" else f"unknown command {command}")
        return ["Stop" if command == "X" else command]


PROTOCOLS: dict[str, type[Protocol]] = {
    "modbus-tcp": ModbusTcp,
    "modbus-rtu": ModbusRtu,
    "modbus-ascii": ModbusAscii,
    "tclab": TcLab,
}
