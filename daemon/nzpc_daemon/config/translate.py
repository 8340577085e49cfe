"""From config tables to the library's settings, and from its errors back to config keys."""

import math
from collections.abc import Mapping
from functools import partial

from nzpc import Assumptions, Output, Settings, SettingsError, Zonotope
from nzpc.arrays import Array
from nzpc_daemon.config.data_table import DataTable, column_name, column_position
from nzpc_daemon.config.halting import to_input
from nzpc_daemon.config.schema import (
    AssumptionsTable,
    ControllerTable,
    NoiseTable,
)
from nzpc_daemon.config.wiring import Wiring
from nzpc_daemon.data import Channel, Layout

_SECTIONS = {
    "outputs": "sensors",
    "inputs": "actuators",
    "disturbances": "disturbances",
    "shared_limits": "shared_limits",
}
_OF_OUTPUT = {"min", "max", "setpoint", "weight"}
_NOT_OF_INPUT = {"device", "unit", "column", "min_hold"}  # a hold is in seconds here


def to_settings(controller: ControllerTable, wiring: Wiring, period: float) -> Settings:
    """Raises SettingsError."""
    return Settings(
        outputs=[
            Output(
                name,
                **entry.common.model_dump(include=_OF_OUTPUT, exclude_none=True),
                max_rate=entry.common.max_rate and entry.common.max_rate * period,
            )
            for name, entry in wiring.sensors.items()
        ],
        inputs=[
            to_input(name, entry.common.model_dump(exclude=_NOT_OF_INPUT), entry.options)
            for name, entry in wiring.actuators.items()
        ],
        disturbances=list(wiring.disturbances),
        assumptions=_assumptions(controller.assumptions) if controller.assumptions else None,
        **controller.model_dump(exclude={"data", "assumptions"}),
    )


def config_key(error: SettingsError) -> str:
    """Where in a config the setting that `error` is about is written."""
    head, dot, rest = error.key.partition(".")
    if head in _SECTIONS:
        return _SECTIONS[head] + dot + rest
    if head in AssumptionsTable.model_fields:
        return f"controller.assumptions.{error.key}"
    return f"controller.{error.key}"


def _assumptions(table: AssumptionsTable) -> Assumptions:
    return Assumptions(
        process_noise=_zonotope("process_noise", table.process_noise),
        measurement_noise=_zonotope("measurement_noise", table.measurement_noise),
        **table.model_dump(exclude={"process_noise", "measurement_noise"}),
    )


def _zonotope(key: str, table: NoiseTable) -> Zonotope:
    centre = [0.0] * len(table.generators) if table.centre is None else table.centre
    try:
        return Zonotope(centre, table.generators)
    except ValueError as error:
        raise SettingsError(key, f"{error} (a row for each dimension, a column for each generator)") from None


def data_layout(table: DataTable, wiring: Wiring, settings: Settings) -> Layout:
    limits = {o.name: (o.min, o.max) for o in settings.outputs}
    limits |= {i.name: (i.min, i.max) for i in settings.inputs}
    sides = wiring.sensors, wiring.actuators, wiring.disturbances, wiring.probes
    tables = {name: entry.common for side in sides for name, entry in side.items()}
    columns = {name: column_name(common.column, name) for name, common in tables.items()}

    def computed(name: str, logged: Mapping[str, Array]) -> Array:
        return wiring.derived.complete({n: logged[columns[n]] for n in wiring.derived.sources[name]})[name]

    def channel(name: str) -> Channel:
        sources = wiring.derived.sources.get(name, ())
        return Channel(
            columns[name],
            tables[name].unit,
            *limits.get(name, (-math.inf, math.inf)),
            position=column_position(tables[name].column),
            formula=partial(computed, name) if sources else None,
            sources=tuple(map(channel, sources)),
            optional=name in wiring.probes,
        )

    sensors, actuators, disturbances = (list(map(channel, side)) for side in sides[:3])
    return Layout(sensors, actuators, disturbances, **table.model_dump())
