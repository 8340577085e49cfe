"""`nzpc_daemon.connect`: a running daemon, for a script or a notebook."""

import asyncio
import math
import os
import threading
from collections.abc import Coroutine, Mapping
from concurrent import futures
from contextlib import suppress
from typing import Any, Literal, Self, TypeVar

from nzpc_daemon.client.links import Link, link_to
from nzpc_daemon.client.session import Answer, Session
from nzpc_daemon.config.examples import locate
from nzpc_daemon.config.file import load_contact
from nzpc_daemon.errors import RunError, UsageError

Value = TypeVar("Value")


def connect(config: str | os.PathLike[str]) -> "Connection":
    """Reach the daemon of this config: through its socket on its own machine, and otherwise by `[mqtt]`."""
    path = locate(os.fspath(config))
    contact = load_contact(path)
    return Connection(link_to(path, contact), contact.name)


class Connection:
    """Use it in a `with`, or `close` it. The rig carries on as it was last told.

    A command that is refused or unanswered, a trip during a wait, and a daemon that is gone all raise
    `RunError`. A wait that runs out of time raises `WaitTimeoutError`, which is one too.
    """

    def __init__(self, link: Link, rig: str | None = None, sender: str = "python") -> None:
        self._session, self._events = Session(link, rig, sender), asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._events.run_forever, name="nzpc client", daemon=True)
        self._thread.start()
        self._following = asyncio.run_coroutine_threadsafe(self._session.follow(), self._events)
        try:
            self._call(self._session.names())
        except BaseException:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        if not self._events.is_closed():
            asyncio.run_coroutine_threadsafe(_cancel_the_rest(), self._events).result()
            self._events.call_soon_threadsafe(self._events.stop)
            self._thread.join()
            self._events.close()

    def read(self, timeout: float | None = None) -> dict[str, float]:
        """Each sensor, actuator and measured disturbance at the latest tick; NaN where there is no value."""
        tick = self._call(self._session.latest(timeout))
        return {name: math.nan if x is None else x for name, x in (tick.y | tick.u | tick.d).items()}

    def status(self, timeout: float | None = None) -> Answer:
        """The rig's `state`, `mode`, `reason`, `alarms`, `owed`, `only_sent` and `telemetry`."""
        answer: Answer = self._call(self._session.status(timeout))["rigs"][self._call(self._session.name())]
        return answer

    def set(
        self,
        setpoints: Mapping[str, float | None],
        rate: float | None = None,
        wait: bool = False,
        timeout: float | None = None,
    ) -> None:
        """`rate` ramps from the readings, in units a second. `wait` returns once these sensors are stable."""
        values = _numbers(setpoints)
        goals = {name: value for name, value in values.items() if value is not None}
        if wait and not goals:
            raise UsageError("there is no set-point to wait for")
        self._command(setpoint=values, **_numbers({} if rate is None else {"rate": rate}))
        if wait:
            self._call(self._session.wait_until_stable(goals, timeout, goals))

    def wait(self, *sensors: str, timeout: float | None = None) -> None:
        """Until these sensors are stable, or all that have set-points."""
        self._call(self._session.wait_until_stable(sensors, timeout))

    def mode(self, mode: Literal["standby", "manual", "excite", "auto", "tripped"]) -> None:
        self._command(mode=mode)

    def manual(self, values: Mapping[str, float | None]) -> None:
        """In `auto`, the other actuators stay under control, and None hands one back."""
        self._command(manual=_numbers(values))

    def limits(self, limits: Mapping[str, tuple[float | None, float | None]]) -> None:
        """For each sensor its min and its max, within the config's. None is as configured."""
        self._command(limits={n: _numbers({"min": low, "max": high}) for n, (low, high) in limits.items()})

    def reset(self) -> None:
        """Clear a trip, into `standby`."""
        self._command(reset=True)

    def program(
        self,
        action: Literal["start", "pause", "resume", "stop", "wait"],
        name: str | None = None,
        wait: bool = False,
        timeout: float | None = None,
    ) -> None:
        """`name` is for "start". `wait` returns once it has finished, and raises if it ends early."""
        if action != "wait":
            self._command(program=action, **({} if name is None else {"name": name}))
        if wait or action == "wait":
            self._call(self._session.wait_for_program(timeout))

    def _command(self, **fields: Any) -> None:
        if not (reply := self._call(self._session.send(fields))).ok:
            raise RunError(reply.error)

    def _call(self, job: Coroutine[Any, Any, Value]) -> Value:
        if self._events.is_closed():
            job.close()
            raise UsageError("this connection is closed")
        answer = asyncio.run_coroutine_threadsafe(job, self._events)
        try:
            both: list[futures.Future[Any]] = [answer, self._following]
            futures.wait(both, return_when=futures.FIRST_COMPLETED)
            return (answer if answer.done() else self._following).result()
        finally:
            answer.cancel()  # after a Ctrl-C


async def _cancel_the_rest() -> None:
    while rest := asyncio.all_tasks() - {asyncio.current_task()}:
        for task in rest:
            task.cancel()
        await asyncio.wait(rest, timeout=0.1)


def _numbers(values: Mapping[str, Any]) -> dict[str, float | None]:
    """As plain floats, since a sweep's are often numpy's."""
    numbers: dict[str, float | None] = {}
    for name, value in values.items():
        number = math.nan
        with suppress(TypeError, ValueError, OverflowError):
            number = math.nan if isinstance(value, str | bool) else float(value)
        if value is not None and not math.isfinite(number):
            raise UsageError(f"{name}: {value!r:.60} is not a finite number")
        numbers[name] = None if value is None else number
    return numbers
