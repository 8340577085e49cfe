"""The dashboard of `nzpc demo` and `nzpc run --dashboard`, in a child process."""

import asyncio
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from nzpc_daemon.system.child import HOST, child_server, listen, parent_gone

WEB_PORT = 8765
_BROKER_SECONDS = 30.0
_FAREWELL_SECONDS = 0.6  # in which an open page learns how the run ended


@contextmanager
def embedded_dashboard(
    port: int, broker_port: int, password_file: Path | None = None, record: Path | None = None
) -> Iterator[str]:
    """Yields the page's address. On a broker with a password, the page commands only with its key.

    Its charts begin with what the `record` holds.
    """
    with child_server(__name__, port, broker_port, password_file or "", record or "") as port:
        yield f"http://{HOST}:{port}/" + (f"?key={_key(password_file)}" if password_file else "")
        time.sleep(_FAREWELL_SECONDS)


def _key(password_file: Path) -> str:
    """Derived, so that the address, which is printed and kept by browsers, does not open the broker."""
    import hmac

    return hmac.new(password_file.read_bytes(), b"dashboard", "sha256").hexdigest()[:24]


async def _serve(port: str, broker_port: str, password_path: str, record_path: str) -> None:
    from nzpc_daemon.monitor.subscription import Subscription
    from nzpc_daemon.monitor.web import Dashboard
    from nzpc_daemon.mqtt.access import Access
    from nzpc_daemon.mqtt.connection import until_one_ends
    from nzpc_daemon.mqtt.embedded_broker import table_for

    listener = listen(int(port))
    password_file = Path(password_path) if password_path else None
    subscription = Subscription(Access(table_for(int(broker_port), password_file)))
    key, record = _key(password_file) if password_file else None, Path(record_path) if record_path else None
    dashboard = Dashboard(subscription, commands=True, key=key, record=record)

    async def serve() -> None:
        # The run begins once it has the port, so not even the first tick of a slow rig is missed.
        await asyncio.wait_for(subscription.settled.wait(), _BROKER_SECONDS)
        print(listener.getsockname()[1], flush=True)
        await dashboard.serve(listener)

    await until_one_ends(serve(), subscription.follow_for_good(), parent_gone())


if __name__ == "__main__":
    asyncio.run(_serve(*sys.argv[1:]))
