"""The demo's dashboard, in a child process."""

import asyncio
import sys

from nzpc_daemon.system.child import HOST, listen, parent_gone

WEB_PORT = 8765


async def _serve(port: int, broker_port: int) -> None:
    listener = listen(port)
    print(listener.getsockname()[1], flush=True)  # connections wait, so the imports need not delay the demo

    from nzpc_daemon.config.mqtt import MqttTable
    from nzpc_daemon.monitor.subscription import Subscription
    from nzpc_daemon.monitor.web import Dashboard
    from nzpc_daemon.mqtt.access import Access
    from nzpc_daemon.mqtt.connection import until_one_ends

    subscription = Subscription(Access(MqttTable(host=HOST, port=broker_port)))
    await until_one_ends(
        Dashboard(subscription, commands=True).serve(listener), subscription.follow_for_good(), parent_gone()
    )


if __name__ == "__main__":
    asyncio.run(_serve(*map(int, sys.argv[1:])))
