"""Actuators that a `safe_command` halts. Their safe value says what that amounts to, such as a rate of 0."""

from dataclasses import dataclass
from typing import Any

from nzpc import Input, SettingsError
from nzpc_drivers import Options


@dataclass(frozen=True)
class HaltedInput(Input):
    """Its safe value lies outside its limits. Plans keep to them, and only a fall-back leaves them."""

    halted: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        gap = max(self.min - self.halted, self.halted - self.max)
        if self.max_step is not None and self.max_step < gap:
            problem = f"must be at least {gap:g}, the step from `safe` to the nearest limit"
            raise SettingsError(f"inputs.{self.name}.max_step", problem)

    @property
    def safe_value(self) -> float:
        return self.halted


def to_input(name: str, keys: dict[str, Any], options: Options | None) -> Input:
    """`options` are those of the actuator's driver. Raises SettingsError."""
    if not getattr(options, "safe_command", None):
        return Input(name, **keys)
    if (safe := keys["safe"]) is None:  # the nearest limit would be a working value, and would halt it
        problem = "is needed with `safe_command`; give the value that it amounts to, such as 0"
        raise SettingsError(f"inputs.{name}.safe", problem)
    if keys["min"] <= safe <= keys["max"]:
        return Input(name, **keys)
    return HaltedInput(name, **keys | {"safe": min(max(safe, keys["min"]), keys["max"])}, halted=safe)
