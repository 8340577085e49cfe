"""What an operator may ask of a running loop, and the queue by which it gets there."""

from collections import deque
from threading import Lock
from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

from nzpc_daemon.config.programs import LONGEST
from nzpc_daemon.core.modes import Mode

_STRICT = ConfigDict(extra="forbid", frozen=True, strict=True, allow_inf_nan=False)


class Limits(BaseModel):
    """A side that is left out stays as it is. One that is None goes back to what the config says."""

    model_config = _STRICT

    min: float | None = None
    max: float | None = None


class Command(BaseModel):
    """Applied between two ticks, wholly or not at all, and answered by an event of kind "command"."""

    model_config = _STRICT

    id: str = Field(min_length=1, max_length=128)
    setpoint: dict[str, float | None] | None = None  # by sensor; None leaves it with no set-point
    mode: Mode | None = Field(default=None, strict=False)
    manual: dict[str, float | None] | None = None  # by actuator; in `auto`, None hands it back
    limits: dict[str, Limits] | None = None  # by sensor, within the configured ones
    reset: bool = False  # clears a trip
    rate: float | None = Field(default=None, ge=1 / LONGEST)  # units a second, of a ramp to the set-points
    program: Literal["start", "pause", "resume", "stop"] | None = None
    name: str | None = None  # of the program to start


class Inbox:
    """A bounded queue from any thread to the loop."""

    def __init__(self, limit: int = 16) -> None:
        self._waiting: deque[Command] = deque()
        self._limit, self._lock = limit, Lock()

    def put(self, command: Command) -> bool:
        """False if the queue is full. The command is then dropped, and no event answers it."""
        with self._lock:
            room = len(self._waiting) < self._limit
            if room:
                self._waiting.append(command)
        return room

    def take(self) -> list[Command]:
        """The commands that are waiting now, oldest first. For the loop's thread only."""
        return [self._waiting.popleft() for _ in range(len(self._waiting))]
