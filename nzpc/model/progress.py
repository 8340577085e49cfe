"""Lets a caller follow a long fit."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_listener: ContextVar[Callable[[str], object] | None] = ContextVar("listener", default=None)


@contextmanager
def fit_progress(listener: Callable[[str], object]) -> Iterator[None]:
    """Within it, each fit in this thread tells `listener` in a few words what it starts to look for."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(stage: str) -> None:
    if listener := _listener.get():
        listener(stage)
