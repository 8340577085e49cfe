"""The public interface of the installed nzpc as JSON. Run at a release, it writes that release's list:

python -m tests.releases.interface > tests/releases/VERSION/interface.json
"""

import dataclasses
import enum
import importlib
import inspect
import json
import typing
from importlib.metadata import entry_points

import typer
from pydantic import BaseModel

from nzpc_daemon.cli.app import app
from nzpc_daemon.config import schema

# The packages that export names, and the other import paths that the manual shows.
EXPORTING = ["nzpc", "nzpc_drivers", "nzpc_sim.emulator", "nzpc_sim.plants"]
SHOWN = ["nzpc_sim.plant:Plant", "nzpc_sim.plant:Model", "nzpc_drivers.rounding:Rounder"]
INTERNAL = ["assess", "config", "data", "persist", "sinks"]  # of the daemon: the names alone are held


def interface():
    """Each entry is a list, which a later release may only lengthen."""
    found = {}
    places = [f"{m}:{name}" for m in EXPORTING for name in getattr(importlib.import_module(m), "__all__", ())]
    for place in [*places, *SHOWN, "nzpc_sim.plants:MODELS"]:
        module, name = place.split(":")
        found |= _members(place, getattr(importlib.import_module(module), name))
    for package in INTERNAL:
        found |= {
            f"nzpc_daemon.{package}:{n}": []
            for n in importlib.import_module(f"nzpc_daemon.{package}").__all__
        }
    found |= _flags("nzpc", typer.main.get_command(app))
    tables = {"": schema.Document, "sensors.": schema.SensorTable, "actuators.": schema.ActuatorTable}
    tables["disturbances."] = schema.ReadingTable
    for point in entry_points(group="nzpc.drivers"):
        driver = point.load()
        found[f"driver {point.name} = {point.value}"] = []
        for part in ("device", "sensor", "actuator"):
            tables[f"{point.name}.{part}."] = getattr(driver, f"{part}_options")
    return found | {f"config {key}": [] for prefix, table in tables.items() for key in _keys(prefix, table)}


def _members(place, thing):
    found = {place: _parameters(thing)}
    if isinstance(thing, dict):
        found |= {f"{place}[{key}]": [] for key in thing}
    elif inspect.isclass(thing):
        fields = (
            [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        own = [name for kind in thing.__mro__ if kind.__module__.startswith("nzpc") for name in vars(kind)]
        for name in {*fields, *own}:
            if not name.startswith(("_", "model_")):
                member = getattr(thing, name, None)
                found[f"{place}.{name}"] = (
                    [member.value] if isinstance(member, enum.Enum) else _parameters(member)
                )
    return found


def _parameters(thing):
    function = thing.__init__ if inspect.isclass(thing) else thing
    if not inspect.isfunction(function) or not function.__module__.startswith(("nzpc", "dataclasses")):
        return []
    marks = {inspect.Parameter.KEYWORD_ONLY: "*"}
    return [
        marks.get(p.kind, "") + p.name + ("" if p.default is p.empty else "=")
        for p in inspect.signature(function).parameters.values()
    ]


def _flags(words, command):
    found = {words: [p.name for p in command.params if p.param_type_name == "argument"]}
    for option in (p for p in command.params if p.param_type_name == "option"):
        found |= {f"{words} {flag}": [] for flag in (*option.opts, *option.secondary_opts)}
    for name, below in getattr(command, "commands", {}).items():
        found |= _flags(f"{words} {name}", below)
    return found


def _keys(prefix, annotation):
    if inspect.isclass(annotation) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            yield prefix + (field.alias or name)
            yield from _keys(f"{prefix}{field.alias or name}.", field.annotation)
    for part in typing.get_args(annotation):
        yield from _keys(prefix, part)


if __name__ == "__main__":
    entries = [f"{json.dumps(key)}: {json.dumps(value)}" for key, value in sorted(interface().items())]
    print("{\n" + ",\n".join(entries) + "\n}")
