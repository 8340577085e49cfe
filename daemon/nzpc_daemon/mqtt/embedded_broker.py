"""The demo's MQTT broker, in a child process."""

import asyncio
import logging
import sys
from contextlib import AbstractContextManager

from nzpc_daemon.system.child import HOST, child_server, listen, parent_gone


def embedded_broker(port: int = 0) -> AbstractContextManager[int]:
    """Yields the port that it listens on: `port`, or a free one if that is 0 or taken."""
    return child_server(__name__, port)


async def _serve(port: int) -> None:
    from amqtt.broker import Broker

    with listen(port) as probe:
        port = probe.getsockname()[1]
    broker = Broker(
        {
            "listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}},
            "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
        }
    )
    await broker.start()
    print(port, flush=True)
    await parent_gone()
    await broker.shutdown()


if __name__ == "__main__":
    logging.disable()
    asyncio.run(_serve(int(sys.argv[1])))
