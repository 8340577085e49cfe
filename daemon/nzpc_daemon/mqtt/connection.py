"""One connection to a broker, for the daemon, `ctl` and the monitor alike."""

import asyncio
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from typing import Any

import aiomqtt

from nzpc_daemon.errors import RunError
from nzpc_daemon.mqtt.access import Access
from nzpc_drivers import DeviceError
from nzpc_drivers.mqtt import client
from nzpc_drivers.mqtt.client import MAX_QUEUED, Client

__all__ = ["MAX_QUEUED", "RETRY_SECONDS", "BrokerError", "Client", "connect", "until_one_ends"]

RETRY_SECONDS = 1.0


class BrokerError(RunError):
    """There is no connection. Trying again may help."""


@asynccontextmanager
async def connect(
    access: Access, identifier: str, max_bytes: int, will: aiomqtt.Will | None = None
) -> AsyncIterator[Client]:
    """Raises BrokerError."""
    try:
        async with client.connect(access, identifier, max_bytes, will) as connected:
            yield connected
    except DeviceError as error:
        raise BrokerError(str(error)) from None


async def until_one_ends(*jobs: Coroutine[Any, Any, object]) -> None:
    """Run the jobs together. When one returns or raises, cancel the rest."""
    tasks = [asyncio.create_task(job) for job in jobs]
    try:
        done, _ = await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
    finally:
        while not all(task.done() for task in tasks):  # Python 3.11's `wait_for` can swallow a cancellation
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks, timeout=0.1)
        await asyncio.gather(*tasks, return_exceptions=True)
    done.pop().result()
