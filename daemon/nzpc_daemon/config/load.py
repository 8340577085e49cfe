"""Reads a config file. Nothing here opens a device or a data file."""

import math
import os
import tomllib
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from nzpc import Settings, SettingsError
from nzpc.settings import MAX_HOLD
from nzpc_daemon.config.data_table import column_name
from nzpc_daemon.config.examples import locate
from nzpc_daemon.config.excite import ExciteTable
from nzpc_daemon.config.file import default_name, read_toml, state_folder
from nzpc_daemon.config.mqtt import MqttTable
from nzpc_daemon.config.notify import NotifyTable
from nzpc_daemon.config.problems import ConfigError, Problems
from nzpc_daemon.config.programs import ProgramTable, program_problems
from nzpc_daemon.config.record import RecordTable
from nzpc_daemon.config.schema import ChannelTable, Document
from nzpc_daemon.config.switching import with_switching
from nzpc_daemon.config.translate import config_key, data_layout, to_settings
from nzpc_daemon.config.wiring import Wiring
from nzpc_daemon.data import RESERVED_COLUMNS, Layout

_WIRING_KEYS = ("period", "devices", "sensors", "actuators")
# Linux lets a program run for some milliseconds before the next, which only a short period notices.
_FAST_PERIOD, _FAST_PRIORITY = 0.01, 20
_STAND_IN_PERIOD = 1.0  # for reading the sensors and writing the safe values of a rig that has none yet


@dataclass(frozen=True)
class Config:
    """A checked config."""

    path: Path
    text: str  # the file as it was read
    name: str
    period: float
    has_period: bool  # whether the file gives it
    has_horizon: bool
    priority: int  # real-time, or 0 for none
    start: str
    max_outage: float  # seconds without a reading or a confirmed write before a trip
    max_misses: int  # readings outside the tube, less a quarter for each inside, before a trip
    state_dir: Path
    save_every: float
    excite: ExciteTable
    settings: Settings
    data: tuple[Path, ...]
    layout: Layout  # of those files
    mqtt: MqttTable | None
    record: RecordTable
    wiring: Wiring
    programs: Mapping[str, ProgramTable] = field(default_factory=dict)
    notify: NotifyTable | None = None

    def require_period(self) -> None:
        if not self.has_period:
            problem = "is missing; set the seconds between ticks, or let `nzpc commission` choose them"
            raise ConfigError(self.path, f"period: {problem}")

    def at_period(self, period: float) -> "Config":
        """The file as it was read, but with this period."""
        return _checked(self.path, self.text, tomllib.loads(self.text) | {"period": period}, devices=True)

    def setpoints_of(self, sensor: str) -> list[float]:
        """Each set-point that the sensor, its schedule or a program gives it, once, in that order."""
        output = next(output for output in self.settings.outputs if output.name == sensor)
        scheduled = self.wiring.sensors[sensor].common.schedule.schedule(output, "setpoint").values
        steps = [step for program in self.programs.values() for step in program.steps]
        values = [*scheduled, *(step.setpoint[sensor] for step in steps if sensor in step.setpoint)]
        return list(dict.fromkeys(value for value in values if not math.isnan(value)))

    @property
    def simulated(self) -> bool:
        return all(driver.simulated for driver in self.wiring.drivers.values())

    @property
    def channels(self) -> dict[str, ChannelTable]:
        """The sensors, the actuators, and then the measured disturbances."""
        sides = (self.wiring.sensors, self.wiring.actuators, self.wiring.disturbances)
        return {name: entry.common for side in sides for name, entry in side.items()}

    @property
    def columns(self) -> list[str]:
        """The CSV column of each of `channels`."""
        return [*self.sensor_columns, *self.actuator_columns, *self.disturbance_columns]

    @property
    def sensor_columns(self) -> list[str]:
        return [column_name(entry.common.column, name) for name, entry in self.wiring.sensors.items()]

    @property
    def actuator_columns(self) -> list[str]:
        return [column_name(entry.common.column, name) for name, entry in self.wiring.actuators.items()]

    @property
    def disturbance_columns(self) -> list[str]:
        return [column_name(entry.common.column, name) for name, entry in self.wiring.disturbances.items()]


def load_config(
    source: str | Path, *, devices: bool = True, only_wiring: bool = False, also: Collection[str] = ()
) -> Config:
    """Load a file or an example, or raise UsageError. Without `devices`, they may be left out.

    With `only_wiring`, all other keys but those in `also` are ignored, so that no mistake in them stands in
    the way of the safe values.
    """
    path = locate(source)
    text, written = read_toml(path)
    if only_wiring:
        written = {key: value for key, value in written.items() if key in _WIRING_KEYS or key in also}
    return _checked(path, text, written, devices)


def _checked(path: Path, text: str, written: dict[str, Any], devices: bool) -> Config:
    problems = Problems(path)
    document = problems.validate(Document, {"name": default_name(path), **written})
    if document is None:
        raise problems.error()
    wiring = Wiring(document, problems, needed=devices)
    sensors = {name: entry.common for name, entry in wiring.sensors.items()}
    holds = [max(entry.common.holds) / MAX_HOLD for entry in wiring.actuators.values()]
    period = document.period or max([_STAND_IN_PERIOD, *holds])
    try:
        settings = with_switching(to_settings(document.controller, wiring, period), wiring, period)
        shared = [table.limit(name, wiring.actuators) for name, table in document.shared_limits.items()]
        settings = replace(settings, shared_limits=tuple(shared))
    except SettingsError as error:
        raise ConfigError(path, f"{config_key(error)}: {error.problem}") from None
    for output in settings.outputs:
        for key, problem in sensors[output.name].schedule.problems(output):
            problems.add(f"sensors.{output.name}.schedule.{key}", problem)
    for key, problem in document.excite.problems(settings):
        problems.add(f"excite.{key}", problem)
    for key, problem in program_problems(document.programs, {o.name: o for o in settings.outputs}):
        problems.add(key, problem)
    problems.raise_any()
    usual_priority = _FAST_PRIORITY if period <= _FAST_PERIOD else 0
    config = Config(
        path=path,
        text=text,
        name=document.name,
        period=period,
        has_period=document.period is not None,
        has_horizon="horizon" in document.controller.model_fields_set,
        priority=usual_priority if document.priority is None else document.priority,
        start=document.start,
        max_outage=document.max_outage or max(10.0, 3 * period),
        max_misses=document.max_misses or max(20, 2 * settings.horizon),
        state_dir=state_folder(path, document.state_dir),
        save_every=document.save_every,
        excite=document.excite,
        settings=settings,
        data=tuple(path.parent / os.path.expanduser(file) for file in document.controller.data),
        layout=data_layout(document.data, wiring, settings),
        mqtt=document.mqtt,
        record=document.record,
        wiring=wiring,
        programs=document.programs,
        notify=document.notify,
    )
    _check_columns(config)
    return config


def _check_columns(config: Config) -> None:
    taken = set(RESERVED_COLUMNS)
    for name, table in config.channels.items():
        column = column_name(table.column, name).strip().casefold()
        if column in taken:
            section = next(
                s for s in ("sensors", "actuators", "disturbances") if name in getattr(config.wiring, s)
            )
            problem = f'the CSV column "{column}" is taken; rename the channel, or give it another `column`'
            raise ConfigError(config.path, f"{section}.{name}: {problem}")
        taken.add(column)
