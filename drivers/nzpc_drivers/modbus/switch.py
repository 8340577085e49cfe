"""`start` and `stop`: the writes that put a controller in "manual" and "run", and take it out again."""

from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress
from time import monotonic

from nzpc_drivers import binary
from nzpc_drivers.base import DeviceError, SpecError
from nzpc_drivers.modbus.bus import RefusalError
from nzpc_drivers.modbus.options import ModbusOptions, Step
from nzpc_drivers.modbus.registers import Block, Point, batch

Write = Callable[[Block, list[int]], Awaitable[None]]
_RETRY_SECONDS = 10.0  # so that a device that refuses a value is not started and stopped at each tick


class Switch:
    def __init__(self, key: str, options: ModbusOptions, write: Write) -> None:
        self._write = write
        self._start, self._stop = (
            [_encode(f"{key}.{name}[{k}]", step, options.device_id) for k, step in enumerate(steps)]
            for name, steps in (("start", options.start), ("stop", options.stop))
        )
        self.points = [point for point, _ in (*self._start, *self._stop)]
        self.drove = False  # since the last `stop`
        self._started_at: int | None = None  # the connection's count of surprises then
        self._retry_at = 0.0  # after a start that did not make it take the values

    def doubt(self) -> None:
        """The device may have lost power, or switched itself off."""
        self._started_at = None

    def is_due(self, surprises: int) -> bool:
        return bool(self._start) and self._started_at != surprises

    async def start(
        self, surprises: int, set_values: Callable[[bool], Awaitable[None]], *, all_safe: bool
    ) -> None:
        """The values are set first, or it starts at those that someone left in it.

        Some controllers refuse them until they are in "manual", and some forget them then. So they are set
        again afterwards, which `set_values` is told.
        Safe values that the device takes as it is start nothing that `stop` would switch off.
        """
        try:
            await set_values(False)
        except RefusalError:
            if monotonic() < self._retry_at:
                raise
        else:
            if all_safe and self._stop:
                return
        await self._send(self._start)
        try:
            await set_values(True)
        except RefusalError:
            self._retry_at = monotonic() + _RETRY_SECONDS
            await self.stop()  # it must not run at a value that is not ours
            raise
        self._started_at = surprises

    async def stop(self) -> None:
        """Never raises."""
        self.drove, self._started_at = False, None
        for step in self._stop:
            with suppress(DeviceError):
                await self._send([step])

    async def _send(self, steps: Sequence[tuple[Point, list[int]]]) -> None:
        for point, words in steps:
            await self._write(batch([point], 1)[0], words)


def _encode(key: str, step: Step, device_id: int) -> tuple[Point, list[int]]:
    kind = step.type or (None if step.table == "coil" else "int16" if step.value < 0 else "uint16")
    point = Point(key, step, device_id, step.table, kind, step.order)
    low, high = point.span
    if not low <= step.value <= high or (point.kind not in binary.FLOATS and step.value % 1):
        raise SpecError(f"{key}.value", f"does not fit there. Give a raw value, from {low:g} to {high:g}")
    return point, point.encode(step.value if point.kind in binary.FLOATS else int(step.value))
