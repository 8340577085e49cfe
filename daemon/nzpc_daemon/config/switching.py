"""Relays and stepped actuators: `min_hold` in ticks, and the levels that a device has by itself."""

import math
from contextlib import suppress
from dataclasses import replace

from nzpc import Input, Settings, SettingsError
from nzpc.settings import MAX_HOLD
from nzpc_daemon.config.schema import HoldTable
from nzpc_daemon.config.wiring import Wiring
from nzpc_drivers import Actuator, Device, DeviceSpec, SpecError


def with_switching(settings: Settings, wiring: Wiring, period: float) -> Settings:
    """Raises SettingsError."""
    inputs = []
    for limits in settings.inputs:
        key, own = f"inputs.{limits.name}", _own_levels(limits, wiring, period)
        table = wiring.actuators[limits.name].common
        on, off = (max(math.ceil(seconds / period * (1 - 1e-9)), 1) for seconds in table.holds)
        if max(on, off) > MAX_HOLD:
            problem = f"must be at most {MAX_HOLD} periods ({MAX_HOLD * period:g} s); lengthen the period"
            raise SettingsError(f"{key}.min_hold", problem)
        if own and limits.levels and tuple(limits.levels) != own:
            takes = " and ".join(f"{level:g}" for level in own)
            raise SettingsError(f"{key}.levels", f"its device takes only {takes}; leave this key out")
        if own and settings.method == "adaptive":
            with suppress(SettingsError):  # with other keys that deny the levels, the driver just rounds
                limits = replace(limits, levels=own, safe=limits.safe_value)
        apart = isinstance(table.min_hold, HoldTable)
        if apart and not limits.levels:
            raise SettingsError(
                f"{key}.min_hold", "`on` and `off` are for a relay; add `levels`, such as [0, 1]"
            )
        inputs.append(replace(limits, min_hold=on, min_off=off if apart else None))
    return replace(settings, inputs=inputs)


def _own_levels(limits: Input, wiring: Wiring, period: float) -> tuple[float, ...] | None:
    entry = wiring.actuators[limits.name]
    name = entry.common.device or ""
    driver, device = wiring.drivers.get(name), wiring.devices.get(name)
    if not (driver and device and device.options and entry.options) or driver.levels is Device.levels:
        return None
    actuator = Actuator(limits.name, entry.options, limits.min, limits.max, limits.safe_value)
    try:
        return driver(DeviceSpec(name, device.options, (), (actuator,), period)).levels(limits.name)
    except SpecError:  # it is reported when the whole device is built
        return None
