"""Requests that only optional sensors need."""

from collections.abc import Hashable, Iterator
from contextlib import contextmanager
from time import monotonic

from nzpc_drivers.base import DeviceError

_PAUSE = 20  # times what a failure cost, so that a silent probe takes a small share of the line


class OptionalRequests:
    """One that fails costs its own sensors their readings, and no others."""

    def __init__(self) -> None:
        self.failures: dict[Hashable, str] = {}
        self._next: dict[Hashable, float] = {}

    def is_due(self, request: Hashable) -> bool:
        return monotonic() >= self._next.get(request, 0)

    @contextmanager
    def attempt(self, request: Hashable) -> Iterator[None]:
        began = monotonic()
        self.failures.pop(request, None)
        try:
            yield
        except DeviceError as error:
            self.failures[request] = str(error)
            self._next[request] = monotonic() + _PAUSE * (monotonic() - began)
