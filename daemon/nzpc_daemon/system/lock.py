"""Keeps two processes on one machine from driving the same hardware.

Each claim is a socket in Linux's abstract namespace. It has no file, so it holds across users, state folders
and a private /tmp, and the kernel frees it however its process ends.
"""

import errno
import hashlib
import os
import socket
import struct
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from nzpc_daemon.errors import RunError

SUPPORTED = sys.platform == "linux"


@contextmanager
def claim(resources: Iterable[str]) -> Iterator[None]:
    """Raises RunError if another process has one of them."""
    with ExitStack() as held:
        for resource in sorted(set(resources)) if SUPPORTED else ():
            lock = held.enter_context(socket.socket(socket.AF_UNIX))
            try:
                lock.bind(_address(resource))
            except OSError as error:
                if error.errno != errno.EADDRINUSE:
                    raise RunError(f"cannot lock {resource}: {error.strerror}") from None
                who = describe(holder([resource]))
                raise RunError(f"{resource} is in use by {who}; stop that first") from None
            lock.listen(socket.SOMAXCONN)  # nothing is ever accepted: connecting only tells who listens
        yield


def holder(resources: Iterable[str]) -> int | None:
    """The id of a process that has claimed one of them, 0 if it cannot be told, or None if all are free."""
    for resource in resources if SUPPORTED else ():
        with socket.socket(socket.AF_UNIX) as probe:
            probe.setblocking(False)
            outcome = probe.connect_ex(_address(resource))
            if outcome == 0:
                return struct.unpack("3i", probe.getsockopt(socket.SOL_SOCKET, socket.SO_PEERCRED, 12))[0]
            if outcome == errno.EAGAIN:
                return 0
    return None


def state(folder: Path, rig: str) -> str:
    """The resource that stands for a rig's state files."""
    return f"the state {os.path.realpath(folder)}/{rig}.*"


def describe(process: int | None) -> str:
    return f"another nzpc (process {process})" if process else "another nzpc"


def _address(resource: str) -> str:
    return f"\0nzpc-{hashlib.sha256(resource.encode(errors='replace')).hexdigest()}"
