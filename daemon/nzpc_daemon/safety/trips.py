"""The troubles that trip a rig only once they have lasted. No I/O and no clock."""

import math
from collections.abc import Sequence

import numpy as np

from nzpc import Episode, Failure, Tube
from nzpc_daemon.config import Config
from nzpc_daemon.core.tick import Tick
from nzpc_daemon.safety.lag import fit_lags
from nzpc_daemon.safety.monitor import Monitor

_FORGIVEN_PER_HIT = 0.25  # of a miss, so misses add up only while they are over one tick in five


class Trips:
    """It has to `judge` each tick of a mode that drives. When that ends, `restart` it, and let it `rest`."""

    def __init__(self, config: Config, episodes: Sequence[Episode]) -> None:
        self._max_outage, self._max_misses = config.max_outage, config.max_misses
        settings, self.lags = config.settings, fit_lags(episodes)
        data = np.concatenate([np.empty((0, len(settings.outputs))), *(e.y for e in episodes)])
        self._monitors = [
            Monitor(
                k, settings, config.period, entry.common.frozen_after, data[:, k],
                self.lags[k] if self.lags else None,
            )
            for k, entry in enumerate(config.wiring.sensors.values())
        ]  # fmt: skip
        self.restart()

    def retime(self, config: Config, pace: float) -> None:
        """Take the `max_outage` of a new period, and be as patient with a sensor as if that were `pace`."""
        self._max_outage = config.max_outage
        for monitor in self._monitors:
            monitor.retime(pace)

    def restart(self) -> None:
        self._outage = self._misses = 0.0
        self._time = math.nan
        self._was_out = False
        self._tube: Tube | None = None
        self._errors = [0.0] * len(self._monitors)  # of the last prediction
        for monitor in self._monitors:
            monitor.restart()

    def rest(self, tick: Tick) -> None:
        for monitor in self._monitors:
            monitor.rest(tick)

    @property
    def suspicious(self) -> bool:
        """Whether what the controller is learning now may be false."""
        return any(monitor.suspect for monitor in self._monitors)

    def judge(self, tick: Tick) -> str | None:
        """Why the rig must trip now, if it must."""
        trip = self._judge_outage(tick) or self._judge_sensors(tick) or self._judge_tube(tick)
        self._time, self._tube = tick.slot.time, tick.result.tube if tick.result else None
        return trip

    def _judge_outage(self, tick: Tick) -> str | None:
        """Good ticks pay an outage back second for second, so a link that mostly fails trips too."""
        failure = tick.result.failure if tick.result else None
        if failure is Failure.MEASUREMENT and tick.ignored and self.suspicious:
            failure = None  # a frozen sensor has its own patience
        out, was_out = tick.fault is not None or failure is not None, self._was_out
        self._was_out = out
        if was_out:
            self._outage += tick.slot.time - self._time
        elif self._outage:
            self._outage = max(self._outage - (tick.slot.time - self._time), 0.0)
        if not out or self._outage < self._max_outage * (1 - 1e-9):
            return None
        if tick.fault is None and failure is not Failure.MEASUREMENT:
            return f"no plan for {self._max_outage:g} s: {failure}"
        what = "failing writes" if math.isnan(sum(tick.u)) and not math.isnan(sum(tick.y)) else "outage"
        return f"{what} for {self._max_outage:g} s: {tick.fault or 'a reading is far from all the data'}"

    def _judge_sensors(self, tick: Tick) -> str | None:
        for monitor in self._monitors:
            if cause := monitor.judge(tick):
                return cause
        return None

    def _judge_tube(self, tick: Tick) -> str | None:
        """The tube widens after a miss until it holds anything, so a large error is a miss in any case.

        An error counts only as far as it is new, since a slow observer carries an old one for many ticks.
        """
        inside = tick.result.inside if tick.result else None
        if inside is not None and self._tube is not None:
            errors = [y - centre for y, centre in zip(tick.y, self._tube.centre[0].tolist(), strict=True)]
            for monitor, error, old in zip(self._monitors, errors, self._errors, strict=True):
                new = min(abs(error), abs(error - old))
                inside = inside and not (math.isnan(error) or monitor.surprised(new))
            self._errors = errors
            self._misses = max(self._misses - _FORGIVEN_PER_HIT, 0.0) if inside else self._misses + 1
        if self._misses >= self._max_misses:
            return "the outputs keep leaving their predicted set: the rig does not behave as it did"
        return None
