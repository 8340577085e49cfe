"""A process that runs the loop: its signals, logs, lock, state and sinks, each in the right order."""

import asyncio
import logging
import secrets
import signal
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import replace
from pathlib import Path

import structlog

from nzpc_daemon.assemble import build_controller, build_devices, devices_with_actuators, has_data
from nzpc_daemon.config import Config, ConfigError
from nzpc_daemon.config.mqtt import MqttTable
from nzpc_daemon.config.problems import suggest
from nzpc_daemon.core.modes import AUTO, STANDBY, TRIPPED
from nzpc_daemon.errors import UsageError
from nzpc_daemon.local.server import LocalServer
from nzpc_daemon.mqtt.publisher import MqttPublisher
from nzpc_daemon.persist import StateFiles, StateWriter
from nzpc_daemon.record.recorder import Recorder, record_path, resource
from nzpc_daemon.runtime.loop import Loop
from nzpc_daemon.runtime.rig import Rig
from nzpc_daemon.runtime.startup import starting_up
from nzpc_daemon.runtime.summary import Summary
from nzpc_daemon.sinks import Background, Sink
from nzpc_daemon.sinks.csv_file import CsvFile
from nzpc_daemon.sinks.logs import EventLog, logging_to_stderr
from nzpc_daemon.sinks.notifier import Notifier
from nzpc_daemon.system import lock
from nzpc_daemon.system.clock import Clock, VirtualClock, WallClock
from nzpc_daemon.system.priority import take_priority
from nzpc_daemon.system.realtime import Slack
from nzpc_daemon.system.sd_notify import SdNotifier
from nzpc_daemon.system.signals import TRIP_REASON, TRIP_SIGNAL, StopSignals

log = structlog.get_logger()


def build_loop(config: Config, clock: Clock, sinks: Sequence[Sink] = (), seed: int | None = None) -> Loop:
    """The loop alone, for use inside another program: `asyncio.run(loop.run(ticks))`, then `loop.summary`.

    One that starts in `excite`, or in `standby` with no data, has no controller.
    """
    devices = build_devices(config, seed)
    signal_seed = config.excite.seed if seed is None else seed
    if isinstance(clock, VirtualClock):
        for device in devices:
            if not device.simulated:
                problem = 'only simulated devices can be simulated; use driver = "sim", or `nzpc run`'
                raise ConfigError(config.path, f"devices.{device.spec.name}.driver: {problem}")
        signal_seed = signal_seed or 0
        if config.start == STANDBY:
            config = replace(config, start=AUTO)
    controls = config.start == AUTO or (config.start == STANDBY and has_data(config))
    controller = build_controller(config, devices) if controls else None
    return Loop(config, controller, Rig.of(config, devices), clock, sinks, seed=signal_seed)


def safe_values_first(config: Config, doing: str) -> AbstractContextManager[None]:
    """Around anything slow that comes before a run."""
    return starting_up(Rig(devices_with_actuators(config), config.settings), StateFiles(config), doing)


def serve(
    config: Config,
    *,
    virtual: bool = False,
    stateful: bool = False,
    ticks: int | None = None,
    seed: int | None = None,
    out: Path | None = None,
    record: Path | None = None,
    view: Callable[[Slack], Sink] | None = None,
    own_broker: MqttTable | None = None,
    build: Callable[[list[Sink], Slack], Loop] | None = None,
    program: str | None = None,
) -> Summary:
    """Run the loop as the job of this process, whose stop signals, logging and priority it takes over.

    Only if it is `stateful` does it read and write the state folder, where it also keeps its record.
    `own_broker` is published to as well as the config's. `build` takes the place of `build_loop`.
    With a `program`, the run ends when that does.
    """
    slack = Slack()
    sinks: list[Sink] = [EventLog()]
    clock = VirtualClock(config.period) if virtual else WallClock(config.period, slack)
    with safe_values_first(config, "reading and fitting the data") if stateful else nullcontext():
        if program is not None and program not in config.programs:
            problem = f"there is no [programs.{program}]; {suggest(program, config.programs)}"
            raise ConfigError(config.path, f"--program: {problem}")
        loop = build(sinks, slack) if build else build_loop(config, clock, sinks, seed)
    if program and not loop.controller:
        raise UsageError("--program: there is no data to control with; `nzpc commission` records it")
    loop.director.sole_program, loop.director.gives_up = program, virtual
    failures, files = loop.summary.failures, StateFiles(config) if stateful else None
    signals = StopSignals(real_time=not virtual)
    if stateful and config.record.enabled:
        record = record or record_path(config)
    if out and record and out.resolve() == record.resolve():
        raise UsageError(f"--out {out} would overwrite the record; choose another file")

    with ExitStack() as stack:
        if config.notify and not virtual:
            sinks.append(notifier := Notifier(config.notify, config.name, config.path.parent, slack))
            stack.callback(_finish_notifying, notifier)
        stack.enter_context(lock.claim([*loop.rig.resources, *([files.resource] if files else [])]))
        stack.enter_context(lock.claim([resource(record)] if record else []))
        if files:
            files.require_writable()
            stack.callback(_leave_state, files, loop.summary, signals)
        outputs: list[Sink] = [CsvFile(out, config)] if out else []
        if view:
            outputs.append(view(slack))
        stack.enter_context(logging_to_stderr(slack, logging.WARNING if virtual else logging.INFO))

        def add(sink: Sink) -> None:
            sinks.append(sink)
            stack.callback(sink.close)

        # A virtual clock can wait for a slow sink, so there none loses a record.
        for sink in outputs:
            add(sink if virtual else Background(sink, slack))
        episodes = loop.controller.episodes if loop.controller else ()
        if files and not virtual:
            try:
                add(LocalServer(config, slack, loop.inbox, sinks, episodes))
            except OSError as error:
                cause = error.strerror or str(error)
                log.warning(f"`nzpc ctl` will need MQTT, as no socket can be made in {files.folder}: {cause}")
        if config.mqtt and not virtual:
            add(MqttPublisher(config, config.mqtt, slack, loop.inbox, sinks, episodes=episodes))
        if own_broker:
            # amqtt ends the session of a client id before it checks the newcomer's password.
            client_id = f"nzpc-{secrets.token_hex(9)}"
            add(MqttPublisher(config, own_broker, slack, loop.inbox, sinks, client_id, episodes))
        recorder = record and Recorder(record, config, loop.controller, None if virtual else slack, sinks[:])
        if recorder:
            add(recorder)
        if config.start == STANDBY and not loop.controller:
            log.warning("there is no data, so `auto` is refused; `nzpc commission` records it")
        elif config.start == STANDBY and not (virtual or program or (files and files.progress.exists())):
            log.info('standby only reads the sensors; set start = "auto" in the config to control')
        if loop.rig.resources and not lock.SUPPORTED:
            log.warning("on this system nothing keeps a second daemon from driving the same rig")
        writer = StateWriter(files, slack) if files else None
        try:
            asyncio.run(_run_until_signal(loop, ticks, writer, signals, None if virtual else config.priority))
        except Exception as error:
            log.exception("internal error")
            failures[:] = failures or [f"internal error: {error!r}"]
        slack.end()
        if writer and (unsaved := writer.close()):
            failures.append(unsaved)

    loop.summary.unrecorded = recorder.lost if recorder else 0
    for sink in sinks:
        if sink.failure or sink.dropped:
            failures.append(sink.failure or f"output too slow: {sink.dropped} records were lost")
    if program and (ended := loop.summary.program) and ended["state"] == "failed" and not failures:
        failures.append(ended["message"])
    if files and loop.summary.mode is TRIPPED:
        failures.append(f"it stays tripped; once the cause is gone, run: nzpc reset {config.path}")
    return loop.summary


def _finish_notifying(notifier: Notifier) -> None:
    """After the rig is let go, so that no other daemon waits for a slow command."""
    with logging_to_stderr(Slack()):
        notifier.close()


def _leave_state(files: StateFiles, summary: Summary, signals: StopSignals) -> None:
    """The last thing before the rig is let go, since until then `nzpc safe` counts on its signal."""
    if signals.trip_asked and summary.mode is not TRIPPED:
        summary.mode = TRIPPED
        summary.failures.append(f"tripped: {TRIP_REASON}")
        try:
            files.save_trip(TRIP_REASON)
        except OSError:
            summary.failures.append(f"the trip latch could not be saved in {files.folder}")
    if not summary.failures:
        files.save_watching(False)


async def _run_until_signal(
    loop: Loop, ticks: int | None, writer: StateWriter | None, signals: StopSignals, priority: int | None
) -> None:
    events = asyncio.get_running_loop()

    def stop(received: signal.Signals) -> None:
        if received is TRIP_SIGNAL:
            loop.request(TRIPPED, TRIP_REASON)
        loop.stop(f"stopped by {received.name}")

    def pass_on(received: signal.Signals) -> None:
        with suppress(RuntimeError):  # the run has already ended
            events.call_soon_threadsafe(stop, received)

    signals.forward(pass_on)
    if priority is not None:
        loop.summary.priority = take_priority(priority)
    await loop.run(ticks, writer, SdNotifier.from_environment())
