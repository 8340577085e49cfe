"""Builds the controller and the devices that a config describes. Mistakes are raised as ConfigError."""

import sys
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import structlog

from nzpc import Controller, DataError, Episode, SettingsError, fit_progress
from nzpc_daemon.config import Config, ConfigError
from nzpc_daemon.config.translate import config_key
from nzpc_daemon.data import load_files, real_cause
from nzpc_drivers import Actuator, Device, DeviceSpec, Sensor, SpecError

log = structlog.get_logger()

_QUIET = 5.0  # seconds of CPU time for which a fit goes on without a word


def build_devices(
    config: Config, seed: int | None = None, drivers: Mapping[str, type[Device]] | None = None
) -> list[Device]:
    """The devices that have a channel, not yet opened. `drivers` are by device, in place of the config's."""
    wiring, devices = config.wiring, []
    for name, entry in wiring.devices.items():
        sensors = tuple(
            Sensor(channel, table.options, section, optional=channel in wiring.probes)
            for section, tables in (
                ("sensors", wiring.sensors | wiring.probes),
                ("disturbances", wiring.disturbances),
            )
            for channel, table in tables.items()
            if table.common.device == name
        )
        actuators = tuple(
            Actuator(i.name, wiring.actuators[i.name].options, i.min, i.max, i.safe_value, i.max_step)
            for i in config.settings.inputs
            if wiring.actuators[i.name].common.device == name
        )
        if sensors or actuators:
            spec = DeviceSpec(
                name, entry.options, sensors, actuators, config.period, config.path.parent, seed
            )
            try:
                devices.append((drivers or wiring.drivers)[name](spec))
            except SpecError as error:
                raise ConfigError(config.path, str(error)) from None
    return devices


def devices_with_actuators(config: Config) -> list[Device]:
    """All that the safe values need, so that they wait for no sensor."""
    return [device for device in build_devices(config) if device.spec.actuators]


def has_data(config: Config) -> bool:
    """Whether any has been recorded, or the method needs none."""
    recorded = any(path.exists() and path.stat().st_size for path in config.data)
    return recorded or config.settings.method == "rmpc-zono"


def load_episodes(config: Config) -> list[Episode]:
    config.require_period()
    try:
        return load_files(config.data, config.layout, config.period)
    except DataError as error:
        raise ConfigError(config.path, f"controller.data: {error}") from None


def build_controller(config: Config, devices: Sequence[Device]) -> Controller:
    dynamics = None
    if config.settings.method == "rmpc-zono":
        dynamics = getattr(devices[0], "dynamics", None) if len(devices) == 1 else None
        if dynamics is None:
            problem = '"rmpc-zono" needs the true model, which only a single "sim" device has'
            raise ConfigError(config.path, f"controller.method: {problem}")
    try:
        episodes = load_episodes(config)
        with fit_progress(_now_and_then()):
            return Controller(config.settings, episodes, dynamics=dynamics)
    except SettingsError as error:
        raise ConfigError(config.path, f"{config_key(error)}: {error.problem}") from None
    except DataError as error:
        cause = real_cause(error, config.data, config.layout, config.period)
        raise ConfigError(config.path, f"controller.data: {cause}") from None


def _now_and_then() -> Callable[[str], None]:
    """Tells the progress of a long fit, and never on stdout."""
    last = time.thread_time()

    def tell(stage: str) -> None:
        nonlocal last
        if time.thread_time() - last > _QUIET:
            last = time.thread_time()
            say = log.info if structlog.is_configured() else partial(print, file=sys.stderr)
            say(f"still fitting the model: {stage}")

    return tell
