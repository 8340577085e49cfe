"""Where a rig's socket is."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nzpc_daemon.config.file import Contact, state_folder

_LONGEST = 100  # bytes in a socket's address, on any system
_SERVICE_CONFIGS, _SERVICE_STATE = Path("/etc/nzpc"), Path("/var/lib/nzpc")  # as in the shipped unit


def socket_path(folder: Path, name: str) -> Path:
    return folder / f"{name}.sock"


def state_folders(config: Path, contact: Contact) -> list[Path]:
    """Where the daemon of this config may keep its state. A service's folder is not in our environment."""
    folders = [state_folder(config, contact.state_dir)]
    if not contact.state_dir and config.absolute().parent == _SERVICE_CONFIGS:
        folders.append(_SERVICE_STATE)
    return [folder.absolute() for folder in folders]


@contextmanager
def address(path: Path) -> Iterator[str]:
    """To bind or connect to. On Linux, a path that is too long for a socket is reached through its folder."""
    if len(os.fsencode(path)) <= _LONGEST or sys.platform != "linux":
        yield str(path)
        return
    folder = os.open(path.parent, os.O_PATH)
    try:
        yield f"/proc/self/fd/{folder}/{path.name}"
    finally:
        os.close(folder)
