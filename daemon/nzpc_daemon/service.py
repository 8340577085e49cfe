"""A process that runs the loop: its signals, logs, clock and sinks, started and ended in the right order."""

import asyncio
import logging
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path

import structlog

from nzpc_daemon.assemble import build_controller, build_devices
from nzpc_daemon.clock import Clock, VirtualClock, WallClock
from nzpc_daemon.config import Config, ConfigError
from nzpc_daemon.logs import EventLog, logging_to_stderr
from nzpc_daemon.loop import Loop
from nzpc_daemon.realtime import Slack
from nzpc_daemon.rig import Rig
from nzpc_daemon.signals import StopSignals
from nzpc_daemon.sinks import Background, Sink
from nzpc_daemon.sinks.csv_file import CsvFile
from nzpc_daemon.summary import Summary

log = structlog.get_logger()


def build_loop(config: Config, clock: Clock, sinks: Sequence[Sink] = (), seed: int | None = None) -> Loop:
    """The loop alone, for use inside another program: `asyncio.run(loop.run(ticks))`, then `loop.summary`."""
    devices = build_devices(config, seed)
    if isinstance(clock, VirtualClock):
        for device in devices:
            if not device.simulated:
                problem = 'only simulated devices can be simulated; use driver = "sim", or `nzpc run`'
                raise ConfigError(config.path, f"devices.{device.spec.name}.driver: {problem}")
        config = replace(config, start="auto")
    return Loop(config, build_controller(config, devices), Rig(devices, config.settings), clock, sinks)


def serve(
    config: Config,
    *,
    virtual: bool = False,
    ticks: int | None = None,
    seed: int | None = None,
    out: Path | None = None,
    view: Callable[[Slack], Sink] | None = None,
) -> Summary:
    """Run the loop as the job of this process, whose stop signals and logging it takes over."""
    slack = Slack()
    sinks: list[Sink] = [EventLog()]
    clock = VirtualClock(config.period) if virtual else WallClock(config.period, slack)
    loop = build_loop(config, clock, sinks, seed)
    outputs: list[Sink] = [CsvFile(out, config)] if out else []
    if view:
        outputs.append(view(slack))
    signals = StopSignals()

    with ExitStack() as stack:
        stack.enter_context(logging_to_stderr(slack, logging.WARNING if virtual else logging.INFO))

        def add(sink: Sink) -> None:
            sinks.append(sink)
            stack.callback(sink.close)

        # A virtual clock can wait for a slow sink, so there none loses a record.
        for sink in outputs:
            add(sink if virtual else Background(sink, slack))
        if config.mqtt and not virtual:
            from nzpc_daemon.mqtt.publisher import MqttPublisher

            add(MqttPublisher(config, config.mqtt, slack, loop.inbox, sinks))
        if config.start == "standby" and not virtual:
            log.info('standby only reads the sensors; set start = "auto" in the config to control')
        try:
            asyncio.run(_run_until_signal(loop, ticks, signals))
        except Exception as error:
            log.exception("internal error")
            loop.summary.failures[:] = loop.summary.failures or [f"internal error: {error!r}"]
        slack.begin()

    for sink in sinks:
        if sink.failure or sink.dropped:
            loop.summary.failures.append(sink.failure or f"output too slow: {sink.dropped} records were lost")
    return loop.summary


async def _run_until_signal(loop: Loop, ticks: int | None, signals: StopSignals) -> None:
    events = asyncio.get_running_loop()

    def stop(name: str) -> None:
        with suppress(RuntimeError):  # the run has already ended
            events.call_soon_threadsafe(loop.stop, f"stopped by {name}")

    signals.forward(stop)
    await loop.run(ticks)
