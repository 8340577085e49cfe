"""A server on loopback in a child process, so that its work cannot delay a tick. It ends with its parent."""

import asyncio
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from nzpc_daemon.errors import RunError

HOST = "127.0.0.1"
LINGER_SECONDS = 3.0  # after a parent is killed: time for its will to reach those who watch


@contextmanager
def child_server(module: str, port: int, *arguments: object) -> Iterator[int]:
    """Runs `module`, and yields the port that it prints: `port`, or a free one if that is 0 or taken."""
    command = [sys.executable, "-P", "-m", module, *map(str, (port, *arguments))]
    # In a session of its own it outlives a Ctrl-C, and so still takes the daemon's last messages.
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
    ) as child:
        try:
            assert child.stdout is not None
            answer = child.stdout.readline().strip()
            if not answer.isdigit():
                raise RunError(f"{module} did not start")
            yield int(answer)
        finally:
            child.kill()


def listen(port: int) -> socket.socket:
    with suppress(OSError):
        return socket.create_server((HOST, port))
    return socket.create_server((HOST, 0))


async def parent_gone() -> None:
    """Stdin closes however the parent ends."""
    reader = asyncio.StreamReader()
    await asyncio.get_running_loop().connect_read_pipe(
        lambda: asyncio.StreamReaderProtocol(reader), sys.stdin
    )
    await reader.read()
    await asyncio.sleep(LINGER_SECONDS)
