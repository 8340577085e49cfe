"""Decides which fault strikes a request: one that was asked for, or one drawn at its rate."""

from collections import Counter
from collections.abc import Mapping

import numpy as np

from nzpc_drivers import SpecError

READING_FAULTS = ("nan", "sentinel")  # these wait for a request that reads a sensor
TCP_FAULTS = ("half-open", "idle-close", "hang-up")
COMMON_FAULTS = ("lost", "late", "short", "garbled", *READING_FAULTS, "frozen", "unplug", "restart", "dead")
LASTING_FAULTS = ("frozen", "unplug", "restart", "dead", *TCP_FAULTS)


class Faults:
    def __init__(self, kinds: tuple[str, ...], rates: Mapping[str, float], seconds: float, seed: int) -> None:
        self.kinds = kinds
        self.seconds = seconds
        self.rng = np.random.default_rng([seed, 1])  # apart from the plant's, so faults leave its noise alone
        self.waiting: Counter[tuple[str, float]] = Counter()
        self.set_rates(rates)

    def set_rates(self, rates: Mapping[str, float]) -> None:
        for kind in rates:
            self.require_known(kind)
        if sum(rates.values()) > 1 + 1e-9:
            raise SpecError("faults", "the rates add up to more than 1")
        self._rates = dict(rates)

    def require_known(self, kind: str) -> None:
        if kind not in self.kinds:
            raise SpecError("faults", f'this transport has no fault "{kind}". Use {", ".join(self.kinds)}')

    def draw(self, reads_sensor: bool) -> tuple[str, float]:
        """The fault for this request, or "", and how long it lasts."""
        for fault in self.waiting:
            if reads_sensor or fault[0] not in READING_FAULTS:
                self.waiting -= Counter([fault])
                return fault
        chance = self.rng.random()
        for kind, rate in self._rates.items():
            if 0 <= chance < rate and (reads_sensor or kind not in READING_FAULTS):
                return kind, self.seconds
            chance -= rate
        return "", 0.0
