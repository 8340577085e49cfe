"""`[shared_limits.NAME]`: a limit on a weighted sum of actuators."""

import math
from collections.abc import Collection

from nzpc import SettingsError, SharedLimit
from nzpc_daemon.config.formula import Formula, FormulaError
from nzpc_daemon.config.table import Table


class SharedLimitTable(Table):
    formula: str
    min: float | None = None
    max: float | None = None

    def limit(self, name: str, actuators: Collection[str]) -> SharedLimit:
        """Raises SettingsError."""
        try:
            weights, constant = Formula(self.formula, actuators, "actuator").linear()
        except FormulaError as error:
            raise SettingsError(f"shared_limits.{name}.formula", str(error)) from None
        low, high = -math.inf if self.min is None else self.min, math.inf if self.max is None else self.max
        return SharedLimit(name, weights, low - constant, high - constant)
