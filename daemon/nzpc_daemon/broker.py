"""An MQTT broker on loopback, in a child process so that its work cannot delay a tick."""

import asyncio
import logging
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from nzpc_daemon.errors import RunError

HOST = "127.0.0.1"


@contextmanager
def embedded_broker(port: int = 0) -> Iterator[int]:
    """Yields the port that it listens on: `port`, or a free one if that is 0 or taken."""
    command = [sys.executable, "-P", "-m", __name__, str(port)]
    # In a session of its own it outlives a Ctrl-C, and so still takes the daemon's last messages.
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, start_new_session=True
    ) as child:
        try:
            assert child.stdout is not None
            answer = child.stdout.readline().strip()
            if not answer.isdigit():
                raise RunError("the embedded MQTT broker did not start")
            yield int(answer)
        finally:
            child.kill()


def _available(port: int) -> int:
    with suppress(OSError), socket.create_server((HOST, port)) as probe:
        return probe.getsockname()[1]
    with socket.create_server((HOST, 0)) as probe:
        return probe.getsockname()[1]


async def _serve(port: int) -> None:
    """Serve until stdin closes, which it does however the parent ends."""
    from amqtt.broker import Broker

    port = _available(port)
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    await broker.start()
    print(port, flush=True)
    await asyncio.to_thread(sys.stdin.read)
    await broker.shutdown()


if __name__ == "__main__":
    logging.disable()
    asyncio.run(_serve(int(sys.argv[1])))
