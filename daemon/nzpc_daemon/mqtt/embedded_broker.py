"""The MQTT broker of `nzpc demo` and `nzpc run --dashboard`, in a child process."""

import asyncio
import logging
import secrets
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from pathlib import Path
from tempfile import NamedTemporaryFile
from typing import TYPE_CHECKING

from nzpc_daemon.system.child import HOST, child_server, listen, parent_gone

if TYPE_CHECKING:
    from nzpc_daemon.config.mqtt import MqttTable


def embedded_broker(port: int = 0, password_file: Path | None = None) -> AbstractContextManager[int]:
    """Yields the port that it listens on: `port`, or a free one if that is 0 or taken."""
    return child_server(__name__, port, *filter(None, [password_file]))


@contextmanager
def new_password() -> Iterator[Path]:
    """A file that only this user can read. An argument would show the password to every user."""
    with NamedTemporaryFile("w", prefix="nzpc-", suffix=".password", delete=False) as file:
        try:
            file.write(secrets.token_hex(24))
            file.flush()
            yield Path(file.name)
        finally:
            Path(file.name).unlink(missing_ok=True)  # the system clears out old temporary files


def table_for(port: int, password_file: Path | None = None) -> "MqttTable":
    from nzpc_daemon.config.mqtt import MqttTable

    username, path = ("nzpc", str(password_file)) if password_file else (None, None)
    return MqttTable(host=HOST, port=port, commands=True, username=username, password_file=path)


async def _serve(port: int, password_file: Path | None) -> None:
    from amqtt.broker import Broker

    with listen(port) as probe:
        port = probe.getsockname()[1]
    login: dict[str, object] = {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}}
    if password_file:
        login = {"nzpc_daemon.mqtt.one_password.OnePassword": {"file": str(password_file)}}
    broker = Broker({"listeners": {"default": {"type": "tcp", "bind": f"{HOST}:{port}"}}, "plugins": login})
    await broker.start()
    print(port, flush=True)
    await parent_gone()
    await broker.shutdown()


if __name__ == "__main__":
    logging.disable()
    password = Path(sys.argv[2]) if sys.argv[2:] else None
    asyncio.run(_serve(int(sys.argv[1]), password))
    if password:  # which a parent that was killed has left behind
        password.unlink(missing_ok=True)
