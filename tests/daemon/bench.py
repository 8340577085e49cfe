"""The loop on a virtual clock, with the real controller and a simulated plant, and faults put in between."""

import asyncio

from nzpc_daemon.assemble import build_controller, build_devices
from nzpc_daemon.config import load_config
from nzpc_daemon.core.commands import Command
from nzpc_daemon.core.tick import Event, Tick
from nzpc_daemon.persist import StateFiles, StateWriter
from nzpc_daemon.runtime.loop import Loop
from nzpc_daemon.runtime.rig import Rig
from nzpc_daemon.sinks import Sink
from nzpc_daemon.system.clock import VirtualClock
from nzpc_daemon.system.realtime import Slack
from tests.support import edited_example


class Bench(Sink):
    """Keeps every record, and every write and feed as the first device saw it."""

    def __init__(self, folder, *replacements, example="cstr-paper", append="", clock=None):
        state = ("period =", 'state_dir = "state"\nperiod =')
        self.config = config = load_config(
            edited_example(folder, example, state, *replacements, append=append)
        )
        self.devices = build_devices(config)
        self.ticks, self.events, self.writes, self.fed, self._commands = [], [], [], [], {}
        self.controller = build_controller(config, self.devices)
        rig = Rig.of(config, self.devices)
        self.loop = Loop(config, self.controller, rig, clock or VirtualClock(config.period), [self], seed=0)
        device, write, feed = self.devices[0], self.devices[0].write, self.devices[0].feed
        device.write = lambda values: (self.writes.append(dict(values)), write(values))[1]
        device.feed = lambda: (self.fed.append(len(self.ticks)), feed())[1]

    def put(self, item):
        {Tick: self.ticks, Event: self.events}[type(item)].append(item)
        if isinstance(item, Tick):
            for command in self._commands.get(len(self.ticks), ()):
                assert self.loop.inbox.put(command)

    def command(self, before_tick, **fields):
        self._commands.setdefault(before_tick, []).append(Command(id=str(before_tick), **fields))

    def fail(self, method, ticks, error, device=0):
        original = getattr(self.devices[device], method)

        async def failing(*arguments):
            if len(self.ticks) in ticks:
                raise error
            return await original(*arguments)

        setattr(self.devices[device], method, failing)

    def falsify(self, sensor, ticks, reading):
        """On these ticks the sensor reads `reading(its true value)`."""
        original = self.devices[0].read

        async def read():
            values = await original()
            return values | {sensor: reading(values[sensor])} if len(self.ticks) in ticks else values

        self.devices[0].read = read

    def freeze(self, sensor, since):
        held = []
        self.falsify(sensor, range(since, 10**9), lambda y: (held.append(y), held[0])[1])

    def run(self, ticks, stateful=False):
        writer = StateWriter(StateFiles(self.config), Slack()) if stateful else None
        asyncio.run(self.loop.run(ticks, writer))
        assert not (writer and writer.close())
        return self.loop.summary.as_dict()

    @property
    def replies(self):
        return [event.data for event in self.events if event.kind == "command"]

    @property
    def trip(self):
        """The cause of the first trip."""
        return next((e.message for e in self.events if e.kind == "mode" and e.mode == "tripped"), None)

    @property
    def tripped_at(self):
        return next(tick.number for tick in self.ticks if tick.mode == "tripped")


def tclab(folder, *replacements, **options):
    return Bench(folder, *replacements, example="tclab-sim", **options)
