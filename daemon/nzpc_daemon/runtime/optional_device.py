"""A device that has nothing but optional probes. The rig goes on without it."""

import asyncio
import math

from nzpc_daemon.runtime.rig_device import RigDevice
from nzpc_drivers import DeviceError

RETRY_SECONDS = 5.0  # seldom, since each attempt may hold up a bus that it shares


class OptionalDevice(RigDevice):
    """Once it has failed, no tick waits for it until it has answered a read in the background."""

    failure: str | None = None
    _ticks_left = 0

    async def open(self) -> None:
        await super().open()
        self._note_outcome()

    async def read(self, into: dict[str, float]) -> None:
        if self._opening and self._opening.done():
            trial, self._opening = self._opening, None
            trial.result()  # a driver's bug is raised here
        if self.failure is None:
            async with self:
                into.update(await self.device.read())
            self._note_outcome()
        elif self._opening is None:
            self._ticks_left -= 1
            if self._ticks_left <= 0:
                self._opening = asyncio.create_task(self._try_again())
        await asyncio.sleep(0)  # on a virtual clock, nothing else would let it run

    async def feed(self) -> None:
        if self.failure is None:
            await super().feed()
            self._note_outcome()

    async def _try_again(self) -> None:
        try:
            async with self._turn:
                if not self.device.connected:
                    await self.device.open()
                await self.device.read()
        except DeviceError as error:
            self._fail(error)
        self._note_outcome()

    def _note_outcome(self) -> None:
        self.failure, self.problem = self.problem, None
        self._ticks_left = math.ceil(RETRY_SECONDS / self.device.spec.period)
