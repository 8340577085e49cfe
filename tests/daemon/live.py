"""The loop on the wall clock, in `manual`, with real drivers and an emulated plant."""

import asyncio
import subprocess
import sys
import time
from contextlib import asynccontextmanager, contextmanager

from benchmarks.faults import rig
from nzpc_daemon.assemble import build_devices
from nzpc_daemon.config import load_config
from nzpc_daemon.core.commands import Command
from nzpc_daemon.core.tick import Tick
from nzpc_daemon.runtime.loop import Loop
from nzpc_daemon.runtime.rig import Rig
from nzpc_daemon.sinks import Sink
from nzpc_daemon.system.clock import WallClock
from nzpc_daemon.system.realtime import Slack
from tests.drivers.support import until

HOT = {"Q1": 60.0, "Q2": 60.0}
OFF = {"Q1": 0.0, "Q2": 0.0}


def emulated(layout, **options):
    return rig.emulator(rig.LAYOUTS[layout].transport, **rig.LAYOUTS[layout].options | options)


def watching_config(folder, plant, layout, period=0.05, timeout=0.3, **keys):
    keys = {"places": rig.LAYOUTS[layout].places, "device": f"timeout = {timeout}", **keys}
    rig.write_data(folder, period)
    path = rig.write_config(folder, plant, period, **keys)
    path.write_text(path.read_text().replace('"auto"', '"standby"'))
    return path


@contextmanager
def fitting_for_ever(config, **options):
    """`nzpc run` as a process, from the moment at which it begins a fit that never ends."""
    script = """
import time
from nzpc_daemon import cli, service
service.build_controller = lambda *_: print("fitting", flush=True) or time.sleep(600)
cli.main()
"""
    command = [sys.executable, "-c", script, "run", config]
    with subprocess.Popen(command, stdout=subprocess.PIPE, **options) as daemon:
        try:
            assert daemon.stdout.readline() == b"fitting\n"
            yield daemon
        finally:
            daemon.kill()


class Live(Sink):
    def __init__(self, path, devices=None):
        self.config, self.ticks = load_config(path), []
        self.devices = devices(build_devices(self.config)) if devices else build_devices(self.config)
        clock = WallClock(self.config.period, Slack())
        self.loop = Loop(self.config, None, Rig.of(self.config, self.devices), clock, [self])

    def put(self, item):
        if isinstance(item, Tick):
            self.ticks.append(item)

    def command(self, **fields):
        assert self.loop.inbox.put(Command(id="test", **fields))

    async def more_ticks(self, count):
        wanted = len(self.ticks) + count
        await until(lambda: len(self.ticks) >= wanted)

    @asynccontextmanager
    async def running(self, *arguments):
        run = asyncio.create_task(self.loop.run(None, *arguments))
        try:
            yield self
        finally:
            self.loop.stop("the test is over")
            await run

    @asynccontextmanager
    async def heating(self, plant, *arguments):
        self.command(mode="manual", manual=HOT)
        async with self.running(*arguments):
            await until(lambda: plant.rig.inputs == HOT and self.ticks)
            yield self


async def seconds_until_off(plant, name):
    """From now until the plant takes the safe value, by its own log."""
    since = time.monotonic()
    await until(lambda: plant.rig.inputs[name] == 0)
    return next(e.time for e in plant.log("write") if e.time > since and e.values.get(name) == 0) - since
