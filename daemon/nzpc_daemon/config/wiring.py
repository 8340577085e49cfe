"""Devices and their channels: the common keys are checked here, and the rest by each driver's own models."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from nzpc_daemon.config.derived import Derived
from nzpc_daemon.config.problems import Problems, keys_of, suggest
from nzpc_daemon.config.schema import (
    ActuatorTable,
    ChannelTable,
    DeviceTable,
    Document,
    ReadingTable,
    SensorTable,
)
from nzpc_daemon.config.table import Table
from nzpc_drivers import Device, Options, registry

Common = TypeVar("Common", bound=Table)
Channel = TypeVar("Channel", bound=ChannelTable)

_NEED_A_READING = ("min", "max", "setpoint", "schedule", "max_rate", "weight", "stable_within", "stable_for")


@dataclass(frozen=True)
class Entry(Generic[Common]):
    """One table in two parts. `options` is None for a formula, or if the devices were left out."""

    common: Common
    options: Options | None


class Wiring:
    """With `needed` false, devices and addresses may be left out; what is there is still checked.

    The optional sensors are in `probes`, and not in `sensors`: the controller knows nothing of them.
    """

    def __init__(self, document: Document, problems: Problems, needed: bool) -> None:
        self._problems, self._needed = problems, needed
        self.drivers: dict[str, type[Device]] = {}
        self.devices: dict[str, Entry[DeviceTable]] = {}
        if needed and not document.devices:
            problems.add(
                "devices", 'is missing; add a table such as [devices.plc] with driver = "modbus-tcp"'
            )
        for name, table in document.devices.items():
            self._add_device(name, table)
        problems.raise_any()  # the keys of a channel cannot be judged without its driver
        sensors = self._channels("sensors", document.sensors, SensorTable)
        self.sensors = {name: entry for name, entry in sensors.items() if not entry.common.optional}
        self.probes = {name: entry for name, entry in sensors.items() if entry.common.optional}
        self.actuators = self._channels("actuators", document.actuators, ActuatorTable)
        self.disturbances = self._channels("disturbances", document.disturbances, ReadingTable)
        problems.raise_any()
        formulas = {name: entry.common.formula for name, entry in sensors.items()}
        self.derived = Derived(dict.fromkeys(self.disturbances) | formulas, problems)
        self._check_probes()
        problems.raise_any()

    def _check_probes(self) -> None:
        for name, entry in self.probes.items():
            if name in self.actuators or name in self.disturbances:
                self._problems.add(f"sensors.{name}", "this name is used for two channels")
            for key in (key for key in _NEED_A_READING if key in entry.common.model_fields_set):
                advice = f'give it to a sensor with a formula such as "first({name}, spare)"'
                self._problems.add(f"sensors.{name}.{key}", f"an optional probe may be missing, so {advice}")

    def _add_device(self, name: str, table: Mapping[str, Any]) -> None:
        place, driver = f"devices.{name}", table.get("driver")
        if not isinstance(driver, str) or driver not in registry.names():
            problem = "is missing" if driver is None else f"there is no driver {driver!r}"
            self._problems.add(
                f"{place}.driver", f"{problem}; {suggest(str(driver or ''), registry.names())}"
            )
            return
        try:
            self.drivers[name] = registry.load(driver)
        except registry.DriverError as error:
            self._problems.add(f"{place}.driver", str(error))
            return
        if entry := self._split(place, table, DeviceTable, self.drivers[name].device_options):
            self.devices[name] = entry

    def _channels(
        self, section: str, tables: Mapping[str, Mapping[str, Any]], common: type[Channel]
    ) -> dict[str, Entry[Channel]]:
        entries = {}
        only_device = {"device": next(iter(self.drivers))} if len(self.drivers) == 1 else {}
        for name, written in tables.items():
            place, table = f"{section}.{name}", {**only_device, **written}
            if common is SensorTable and "formula" in written:
                if "device" in written:
                    self._problems.add(f"{place}.device", "a sensor with a formula has no device")
                if ours := self._problems.validate(common, written, place):
                    entries[name] = Entry(ours, None)
                continue
            device = table.get("device")
            if isinstance(device, str) and (driver := self.drivers.get(device)):
                options = driver.actuator_options if common is ActuatorTable else driver.sensor_options
            elif self._needed or (device is not None and self.drivers):
                problem = "is missing" if device is None else f"there is no [devices.{device}]"
                self._problems.add(
                    f"{place}.device", f"{problem}; {suggest(str(device or ''), self.drivers)}"
                )
                continue
            else:
                options = Options
            if entry := self._split(place, table, common, options):
                entries[name] = entry
        return entries

    def _split(
        self, place: str, table: Mapping[str, Any], common: type[Common], options: type[Options]
    ) -> Entry[Common] | None:
        keys = keys_of(common)
        ours = self._problems.validate(common, {k: v for k, v in table.items() if k in keys}, place)
        rest = {k: v for k, v in table.items() if k not in keys}
        theirs = self._problems.validate(options, rest, place, other_keys=keys, partial=not self._needed)
        return None if ours is None else Entry(ours, theirs)
