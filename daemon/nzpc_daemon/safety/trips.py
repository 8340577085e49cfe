"""The troubles that trip a rig only once they have lasted. No I/O and no clock."""

import math
from collections.abc import Sequence

from nzpc import Episode, Failure, Tube
from nzpc_daemon.config import Config
from nzpc_daemon.core.tick import Tick
from nzpc_daemon.safety.no_response import NoResponse, fit_lags
from nzpc_daemon.safety.residual_monitor import ResidualMonitor
from nzpc_daemon.safety.stuck_sensor import StuckSensor

_FORGIVEN_PER_HIT = 0.25  # of a miss, so misses add up only while they are over one tick in five


class Trips:
    """Give it each tick of a mode that drives, and `restart` it after a mode that does not."""

    def __init__(self, config: Config, episodes: Sequence[Episode]) -> None:
        self._max_outage, self._max_misses = config.max_outage, config.max_misses
        self._residuals = ResidualMonitor(config.settings)
        settings, lags = config.settings, fit_lags(episodes)
        self._sensors: dict[str, StuckSensor] = {}
        self._responses: dict[str, NoResponse] = {}
        for index, (name, entry) in enumerate(config.wiring.sensors.items()):
            if entry.common.frozen_after == 0:
                continue
            lag = lags.get(index)
            ticks = max(settings.horizon, 10, lag.ticks_to_stir(settings) if lag else 0)
            patience = entry.common.frozen_after or max(2.0, ticks * config.period)
            self._sensors[name] = StuckSensor(index, patience, settings, episodes)
            if lag:
                self._responses[name] = NoResponse(index, patience, lag, settings)
        self.restart()

    def restart(self) -> None:
        self._outage = self._misses = 0.0
        self._before: Tick | None = None
        self._was_out = False
        self._tube: Tube | None = None
        for sensor in self._sensors.values():
            sensor.restart()
        for response in self._responses.values():
            response.restart()

    @property
    def suspicious(self) -> bool:
        """Whether what the controller is learning now may be false."""
        frozen = any(sensor.suspicion for sensor in self._sensors.values())
        return frozen or any(response.suspect for response in self._responses.values())

    def judge(self, tick: Tick) -> str | None:
        """Why the rig must trip now, if it must."""
        trip = self._judge_outage(tick) or self._judge_sensors(tick) or self._judge_tube(tick)
        self._before, self._tube = tick, tick.result.tube if tick.result else None
        return trip

    def _judge_outage(self, tick: Tick) -> str | None:
        """Good ticks pay an outage back second for second, so a link that mostly fails trips too."""
        failure = tick.result.failure if tick.result else None
        out, was_out = tick.fault is not None or failure is not None, self._was_out
        self._was_out = out
        elapsed = tick.slot.time - self._before.slot.time if self._before else 0.0
        self._outage = self._outage + elapsed if was_out else max(self._outage - elapsed, 0.0)
        if not out or self._outage < self._max_outage * (1 - 1e-9):
            return None
        if tick.fault is None and failure is not Failure.MEASUREMENT:
            return f"no plan for {self._max_outage:g} s: {failure}"
        what = "failing writes" if math.isnan(sum(tick.u)) and not math.isnan(sum(tick.y)) else "outage"
        return f"{what} for {self._max_outage:g} s: {tick.fault or 'a reading is far from all the data'}"

    def _judge_sensors(self, tick: Tick) -> str | None:
        for name, sensor in self._sensors.items():
            if sensor.frozen(tick, self._tube):
                return f"{name} is frozen at {sensor.value:g}: {sensor.suspicion}"
        for name, response in self._responses.items():
            if response.deaf(tick):
                return f"{name} does not respond, though {response.actuator.name} is at its limit"
        return None

    def _judge_tube(self, tick: Tick) -> str | None:
        inside = tick.result.inside if tick.result else None
        if inside is not None and self._tube is not None:
            inside = self._residuals.holds(tick.y, self._tube) and inside
            self._misses = max(self._misses - _FORGIVEN_PER_HIT, 0.0) if inside else self._misses + 1
        if self._misses >= self._max_misses:
            return "the outputs keep leaving their predicted set: the rig does not behave as it did"
        return None
