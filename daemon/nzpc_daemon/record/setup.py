"""What a record keeps of a run's config: enough to read and replay it when the config is gone."""

import json
from dataclasses import asdict, dataclass, fields
from typing import Any

import numpy as np

from nzpc import Assumptions, Input, Output, Settings, SharedLimit, Zonotope
from nzpc_daemon.config import Config
from nzpc_daemon.config.halting import HaltedInput
from nzpc_daemon.errors import UsageError

VERSION = 3
_ADAPTIVE_SINCE = 3  # raise both when a release changes what `adaptive` decides


@dataclass(frozen=True)
class Setup:
    name: str
    software: str  # the version of nzpc
    virtual: bool  # whether it ran on the virtual clock
    period: float
    columns: list[str]  # the CSV columns of the sensors, the actuators, and then the disturbances
    units: list[str]  # in the same order
    settings: Settings
    version: int = 1  # of the run: 2 brought `given`; 3, `pinned`, `found` and today's `adaptive`

    @classmethod
    def of(cls, config: Config, software: str, virtual: bool) -> "Setup":
        units = [channel.unit for channel in config.channels.values()]
        settings = config.settings
        return cls(config.name, software, virtual, config.period, config.columns, units, settings, VERSION)

    @property
    def earlier_method(self) -> bool:
        """Whether its decisions came from a method that this nzpc no longer has."""
        return self.settings.method == "adaptive" and self.version < _ADAPTIVE_SINCE

    @property
    def names(self) -> list[str]:
        return self.settings.channel_names

    def same_rig(self, other: "Setup") -> bool:
        """Whether the ticks of the two can share a table or a plot."""
        return self._rig() == other._rig()

    def to_json(self) -> str:
        return json.dumps(self, default=_plain)

    @classmethod
    def from_json(cls, text: str) -> "Setup":
        setup = json.loads(text)
        if (version := setup.get("version", 1)) > VERSION:
            raise UsageError(
                f"a run has format version {version}, and this nzpc knows {VERSION}; upgrade nzpc"
            )
        settings = setup["settings"]
        settings["outputs"] = [Output(**output) for output in settings["outputs"]]
        settings["inputs"] = [
            (HaltedInput if "halted" in limits else Input)(**limits) for limits in settings["inputs"]
        ]
        settings["shared_limits"] = [SharedLimit(**limit) for limit in settings.get("shared_limits", ())]
        if assumed := settings["assumptions"]:
            noise = {key: Zonotope(*assumed[key]) for key in ("process_noise", "measurement_noise")}
            settings["assumptions"] = Assumptions(**assumed | noise)
        return cls(**setup | {"settings": Settings(**settings)})

    def _rig(self) -> tuple[object, ...]:
        return self.period, self.columns, self.units, len(self.settings.outputs), len(self.settings.inputs)


def _plain(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        return value.tolist()
    if isinstance(value, Zonotope):
        return [value.centre, value.generators]
    if isinstance(value, Input | Output):
        return asdict(value)
    return {field.name: getattr(value, field.name) for field in fields(value)}
