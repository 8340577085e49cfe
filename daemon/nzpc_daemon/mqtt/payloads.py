"""The JSON of each MQTT topic. docs/mqtt.md describes it; change SCHEMA when a reader would break."""

import math
from collections.abc import Sequence
from importlib.metadata import version
from typing import Any, NamedTuple, Self

import numpy as np
from pydantic_core import to_json

from nzpc import Episode
from nzpc.arrays import Array
from nzpc_daemon.config import Config
from nzpc_daemon.config.mqtt import MqttTable
from nzpc_daemon.core.program import Progress
from nzpc_daemon.core.tick import Event, Unconfirmed
from nzpc_daemon.mqtt.decimator import Sample, stride

SCHEMA = 1


class Names(NamedTuple):
    sensors: list[str]
    actuators: list[str]
    disturbances: list[str]

    @classmethod
    def of(cls, config: Config) -> Self:
        wiring = config.wiring
        return cls(list(wiring.sensors), list(wiring.actuators), list(wiring.disturbances))


def encode(payload: dict[str, Any]) -> bytes:
    return to_json(payload, inf_nan_mode="null")


def status(online: bool, mode: str | None, reason: str, unconfirmed: Unconfirmed | None = None) -> bytes:
    actuators = unconfirmed.as_data() if unconfirmed else {}
    return encode({"online": online, "mode": mode, "reason": reason, **actuators})


def event(record: Event) -> bytes:
    fields = record._asdict()
    return encode({"time": fields.pop("stamp"), **fields})


def meta(config: Config, table: MqttTable, episodes: Sequence[Episode] = ()) -> bytes:
    settings, channels = config.settings, config.channels
    return encode(
        {
            "schema": SCHEMA,
            "version": version("nzpc"),
            "name": config.name,
            "period": config.period,
            "method": settings.method,
            "horizon": settings.horizon,
            "commands": table.commands,
            "telemetry_interval": round(stride(config.period, table.telemetry_rate) * config.period, 9),
            "sensors": {
                o.name: {
                    "unit": channels[o.name].unit,
                    "min": o.min,
                    "max": o.max,
                    "setpoint": o.setpoint,
                    "trip_min": config.wiring.sensors[o.name].common.trip_min,
                    "trip_max": config.wiring.sensors[o.name].common.trip_max,
                    "seen": _seen(episodes, k),
                }
                for k, o in enumerate(settings.outputs)
            },
            "actuators": {
                i.name: {
                    "unit": channels[i.name].unit,
                    "min": i.min,
                    "max": i.max,
                    "safe": i.safe_value,
                    "max_step": i.max_step,
                    "levels": i.levels,
                }
                for i in settings.inputs
            },
            "disturbances": {name: {"unit": channels[name].unit} for name in config.wiring.disturbances},
            "programs": {name: {"steps": len(p.steps), "end": p.end} for name, p in config.programs.items()},
        }
    )


def telemetry(sample: Sample, names: Names) -> bytes:
    tick, result = sample.tick, sample.tick.result
    sensors, actuators, disturbances = names
    tube, plan, quality = (result.tube, result.plan, result.quality) if result else (None, None, None)
    stable = dict.fromkeys(sensors) | dict(zip(sensors, tick.stable, strict=False))
    seconds = {
        "lateness": tick.slot.lateness,
        "read": tick.read_s,
        "step": tick.step_s,
        "write": tick.write_s,
    }
    return encode(
        {
            "tick": tick.number,
            "time": tick.slot.stamp,
            "elapsed": round(tick.slot.time, 9),
            "mode": tick.mode,
            "y": dict(zip(sensors, tick.y, strict=True)),
            "u": dict(zip(actuators, tick.u, strict=True)),
            "d": dict(zip(disturbances, tick.d, strict=True)),
            "probes": dict(tick.probes),
            "setpoint": dict(zip(sensors, tick.targets.setpoint, strict=True)),
            "limits": {
                "min": dict(zip(sensors, tick.targets.y_min, strict=True)),
                "max": dict(zip(sensors, tick.targets.y_max, strict=True)),
            },
            "limited_by": dict(tick.limited_by),
            "stable": {name: each and each.stable for name, each in stable.items()},
            "stable_within": {name: each and each.within for name, each in stable.items()},
            "manual": {
                n: u for n, u in zip(actuators, tick.targets.pinned, strict=False) if not math.isnan(u)
            },
            "program": tick.program and _program(tick.program),
            "tube": tube and {"lower": _series(sensors, tube.lower), "upper": _series(sensors, tube.upper)},
            "plan": None if plan is None else _series(actuators, plan),
            "status": tick.status,
            "owed": tick.owed,
            "only_sent": tick.only_sent,
            "failure": result and result.failure,
            "inside": None if result is None or result.inside is None else bool(result.inside),
            "fault": tick.fault,
            "quality": quality,
            "skipped": tick.slot.skipped,
            "timing_us": {name: math.ceil(value * 1e6) for name, value in seconds.items()},
            "totals": sample.totals,
            "span": sample.span,
        }
    )


def _program(progress: Progress) -> dict[str, Any]:
    leg, table = progress.leg, progress.leg.program.table
    return {
        "name": progress.name,
        "state": progress.state,
        "reason": progress.reason,
        "step": leg.step,
        "steps": len(table.steps),
        "round": leg.round + 1,
        "rounds": table.repeat,
        "doing": leg.in_words(),
        "step_left": round(progress.step_left, 6),
        "left": round(progress.left, 6),
        "curve": progress.curve(),
    }


def _seen(episodes: Sequence[Episode], sensor: int) -> list[float] | None:
    readings = np.concatenate([[], *(episode.y[:, sensor] for episode in episodes)])
    readings = readings[np.isfinite(readings)]
    return [float(readings.min()), float(readings.max())] if readings.size else None


def _series(names: Sequence[str], rows: Array) -> dict[str, list[float]]:
    return dict(zip(names, rows.T.tolist(), strict=True))
