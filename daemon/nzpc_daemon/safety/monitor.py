"""The monitor of one sensor: does its reading do what the rig is being made to do?

A *witness*, the sensor's lag from the offline data, runs on the applied inputs and never sees a reading. Each
time that the reading does something, a *mark* notes where the witness stands. What the witness has moved
since then, in the direction that the controller wants, is *due* from the reading:

    mark, when the reading last    too much is due, and        symptom
    changed at all                 it is off, or being pushed  frozen
    moved by more than the slack   its actuator is at a limit  does not respond
    got better by the slack        it is past a limit, worse   runs away

docs/safety.md gives the rules in full.
"""

import math
from collections import deque

import numpy as np

from nzpc import Settings
from nzpc.arrays import Array
from nzpc_daemon.core.modes import AUTO, EXCITE
from nzpc_daemon.core.tick import Tick, Values
from nzpc_daemon.safety.lag import Lag

# Shares of a sensor's size, or of an actuator's range.
_SLACK = 0.02  # no move at all
_CLEAR = 0.06  # a move, or an error, that is no accident
_FAR = 0.2  # more than a load is likely to cancel exactly

_LEAST_TICKS, _LEAST_SECONDS = 10, 2.0  # of patience
_MEMORY = 32  # changes of the reading, by which its noise is known
_NOISY_STEPS = 30  # a noise of this many of the sensor's steps all but never repeats a value
_DEAF_TO_EXCITATION = 7  # times the patience or the longest rest, since the test signal is gentle

_SHOULD_HAVE_MOVED = "the model says that it should have moved"
_Mark = tuple[float, float]  # the witness, and how much of its move so far may come from its unknown start


class Monitor:
    """`symptom` is what is wrong now. `judge` gives it as a cause to trip once it has lasted.

    `data` holds the sensor's offline readings. A `frozen_after` of 0 leaves only the check for a runaway.
    """

    def __init__(
        self,
        index: int,
        settings: Settings,
        period: float,
        frozen_after: float | None,
        data: Array,
        lag: Lag | None,
    ) -> None:
        output, self._index, self._inputs = settings.outputs[index], index, settings.inputs
        self._name, self._lag = output.name, lag
        self._known = (float(data.min()), float(data.max())) if len(data) else (math.inf, -math.inf)
        span, room = float(np.ptp(data)) if len(data) else 0.0, output.max - output.min
        self._size = max(span, min(room, 2 * span)) if span and room < math.inf else span or room
        changed = np.flatnonzero(changes := np.abs(np.diff(data)))
        self._step = float(changes[changed].min()) if len(changed) else math.inf  # the least change seen
        self._lowest, self._highest = math.inf, -math.inf
        self._value = math.nan
        self._change = self._typical_change = self._reversals = 0.0
        self._longest = 0.0  # seconds for which it has repeated a value, and then moved on
        self._surprise = math.inf  # known from the first tube
        noise = float(np.median(np.abs(np.diff(data, 2)))) if len(data) > 2 else 0.0  # 1.65 sigmas
        self._slack = max(_SLACK * self._size, min(4 * noise, _FAR / 2 * self._size))
        self._far = max(_FAR * self._size, 3 * lag.error if lag else 0.0)

        ticks = float(max(settings.horizon, _LEAST_TICKS))
        if lag:
            effects = lag.effects(settings)
            self._strongest = max(range(len(effects)), key=lambda k: abs(effects[k]))
            actuator, reach = self._inputs[self._strongest], sum(map(abs, effects))
            slew = (actuator.max - actuator.min) / (actuator.max_step or math.inf) + actuator.min_hold
            update = float(np.median(np.diff(changed))) if len(changed) > 1 else 0.0
            stir = span / 10 / max(reach, span) / lag.rate if span else 0.0
            ticks = max(ticks, stir, 2 * update)
            # A correction takes this long to turn the reading round.
            self._turn = (_LEAST_TICKS + 3 * lag.delay + slew + 2 * update) * period
        usual = max(ticks * period, _LEAST_SECONDS)
        self._patience = usual if frozen_after is None else frozen_after
        self._safe = tuple([i.safe_value for i in self._inputs])
        self._levels: deque[float] = deque()  # to which the witness will head, after its dead time
        self._witness = 0.0
        self.restart()

    def restart(self) -> None:
        self.symptom: str | None = None
        self._since = 0.0  # when there was last no symptom
        self._first_repeat: Tick | None = None
        self._held_by: Values = ()  # the mean inputs since then
        self._overdue = False  # too much was due since the reading last changed, whatever is wanted now
        self._stirred = math.inf  # when the test signal had moved far, since the reading last changed
        self._doubt, self._doubted = math.nan, 0.0  # until the first reading
        self._changed = self._moved = self._improved = (0.0, 0.0)
        self._still_at = self._worst = math.nan
        self._worse = 0.0  # than when it last got better
        self._side, self._outside_since = 0, math.inf

    def judge(self, tick: Tick) -> str | None:
        value, time = tick.y[self._index], tick.slot.time
        if self._lag and math.isnan(self._doubt):
            self._begin(tick, value)
        self._advance(tick.u, tick.d)
        if math.isnan(value):
            return None
        if value != self._value:
            self._note_change(time, value)
        elif self._first_repeat is None:
            self._first_repeat, self._held_by = tick, tick.u
        else:
            share = 1 / max(tick.number - self._first_repeat.number, 1)
            self._held_by = tuple(
                [mean + share * (u - mean) for mean, u in zip(self._held_by, tick.u, strict=True)]
            )
        if self._surprise == math.inf and (result := tick.result) and result.tube and result.quality:
            width = float(result.tube.half_width[0, self._index])
            ripple = width if any(i.switched for i in self._inputs) else 0.0  # the tube's centre has none
            clear = _CLEAR * self._size if self._size < math.inf else 0.0
            self._surprise = max(clear, 3 * width / result.quality.widening) + ripple

        symptom, error = None, 0.0
        if tick.mode is AUTO and not math.isnan(self._doubt):
            targets, k = tick.targets, self._index
            low, high, setpoint = targets.y_min[k], targets.y_max[k], targets.setpoint[k]
            aim = value if math.isnan(setpoint) else setpoint
            error = (low if aim < low else high if aim > high else aim) - value
            if abs(setpoint - value) < self._slack and not self._known[0] <= value <= self._known[1]:
                self._known = min(self._known[0], value), max(self._known[1], value)
            if self._runs_away(time, value, error, low - value if error > 0 else value - high):
                self.symptom = (
                    f"{self._name} runs away: at {value:g} it is past its limit, against the control"
                )
                return self.symptom
            if self._does_not_respond(tick, value, error):
                actuator = self._inputs[self._strongest].name
                symptom = f"{self._name} does not respond, though {actuator} is at its limit"
        else:
            self._side, self._overdue = 0, False
        if self._first_repeat and (why := self._frozen(self._first_repeat, tick, error)):
            symptom = f"{self._name} is frozen at {value:g}: {why}"
        if symptom is None or self.symptom is None:
            self._since = time
        self.symptom = symptom if self._patience else None
        return self.symptom if time - self._since >= self._patience else None

    def rest(self, tick: Tick) -> None:
        """In place of `judge`, while nothing drives. A rig that was hot is then still expected to cool."""
        self._advance(self._safe, tick.d)

    @property
    def suspect(self) -> bool:
        return self.symptom is not None or self._outside_since < math.inf

    def surprised(self, error: float) -> bool:
        """Whether a reading this far from its prediction is a miss, however wide the tube has grown."""
        return abs(error) > self._surprise

    def _begin(self, tick: Tick, value: float) -> None:
        """The witness first starts at rest under the safe values. How far off it is now is its doubt."""
        assert self._lag
        if math.isnan(value + sum(tick.d)):
            return
        if not self._levels:
            self._witness = self._lag.level(self._safe + tick.d)
            self._levels.extend([self._witness] * (self._lag.delay + 1))
        self._doubt, self._changed = abs(value - self._witness), (self._witness, 0.0)

    def _advance(self, u: Values, d: Values) -> None:
        if (lag := self._lag) and (levels := self._levels):
            level = lag.level(u + d)
            levels.append(levels[-1] if math.isnan(level) else level)
            self._witness += lag.rate * (levels.popleft() - self._witness)
            if not math.isnan(self._doubt):
                self._doubted += lag.rate * (self._doubt - self._doubted)

    def _due(self, mark: _Mark, side: float) -> float:
        return (self._witness - mark[0]) * side - (self._doubted - mark[1])

    def _note_change(self, time: float, value: float) -> None:
        change, self._value = value - self._value, value
        self._changed, self._stirred, self._overdue = (self._witness, self._doubted), math.inf, False
        if not self._lowest <= value <= self._highest:
            self._lowest, self._highest = min(self._lowest, value), max(self._highest, value)
        if math.isnan(change):
            return
        if self._first_repeat:  # it can repeat a value in health
            self._longest = max(self._longest, time - self._first_repeat.slot.time)
            self._first_repeat, self._reversals = None, self._reversals / 2
        if abs(change) < self._step:
            self._step = abs(change)
        self._typical_change += (abs(change) - self._typical_change) / _MEMORY
        self._reversals += ((change * self._change < 0) - self._reversals) / _MEMORY
        self._change = change

    def _frozen(self, first: Tick, tick: Tick, error: float) -> str | None:
        # White noise turns round on two ticks in three, and a smooth signal on none.
        noisy = self._reversals > 0.4 and self._typical_change > _NOISY_STEPS * self._step
        if noisy and self._lowest < self._value < self._highest:  # at an extreme it may just be clipped
            return "its noise has stopped"
        if self._overdue or (tick.ignored and tick.ignored[self._index]):
            return _SHOULD_HAVE_MOVED
        if tick.mode is EXCITE and not math.isnan(tick.targets.setpoint[self._index]):
            moves = zip(first.u, tick.u, self._inputs, strict=True)
            if any(abs(now - then) > _CLEAR * (i.max - i.min) for then, now, i in moves):
                self._stirred = min(self._stirred, tick.slot.time)
            if tick.slot.time - self._stirred >= _DEAF_TO_EXCITATION * max(self._patience, self._longest):
                return "the test signal does not move it"
        if not (error and self._lag):
            self._changed = self._witness, self._doubted
            return None
        side = math.copysign(1, error)
        spare = self._spare(tick.u, side)
        if abs(error) <= self._step / 2 < math.inf:  # it rests for long there, and the way there was no push
            pushed = self._spare(self._held_by, side) - spare > _CLEAR / 2  # a ramp ends half above its mean
        else:
            pushed = self._spare(first.u, side) - spare > _CLEAR
        if not (pushed or abs(error) > _CLEAR * self._size or spare < _SLACK):
            self._changed = self._witness, self._doubted
        due = self._due(self._changed, side)
        enough = _CLEAR * self._size + self._lag.error + 2 * (self._step if self._step < math.inf else 0.0)
        settled = not pushed and abs(self._change) < 2.5 * self._step and due < self._size
        self._overdue = (min(due, self._within_reach(side)) if settled else due) > enough
        return _SHOULD_HAVE_MOVED if self._overdue else None

    def _does_not_respond(self, tick: Tick, value: float, error: float) -> bool:
        if abs(error) < _CLEAR * self._size or not abs(value - self._still_at) <= self._slack:
            self._still_at, self._moved = value, (self._witness, self._doubted)
            return False
        side = math.copysign(1, error)
        due = self._due(self._moved, side)
        if abs(error) < self._far:  # as it is under a load that the actuator all but cancels
            due /= 2
        return min(due, self._within_reach(side)) > self._far and self._spare(tick.u, side) < _SLACK

    def _runs_away(self, time: float, value: float, error: float, excess: float) -> bool:
        side, slack = 1 if error > 0 else -1, self._slack
        gain = (value - self._worst) * side
        if side == self._side and slack <= min(gain, excess) and self._worse - gain > self._far:
            self._worst, self._worse, self._outside_since = value, self._worse - gain, time  # it only swings
            return False
        if side != self._side or not gain < slack or abs(error) < slack:
            self._side, self._worst, self._outside_since = side, value, math.inf
            self._improved, self._worse = (self._witness, self._doubted), 0.0
            return False
        if worsens := gain < -slack:
            self._worst, self._worse = value, self._worse - gain
        if not (self._worse and excess > slack) or (self._witness - self._improved[0]) * side < -slack:
            self._outside_since = math.inf  # it is no worse, or the inputs themselves take it outwards
            return False
        self._outside_since = min(self._outside_since, time)
        unanswered = worsens or min(self._due(self._improved, side), excess) > self._far
        return unanswered and time - self._outside_since >= self._turn

    def _within_reach(self, side: float) -> float:
        """How much further it has been, in the data or at a set-point. Past that, the witness guesses."""
        return (self._known[side > 0] - self._value) * side

    def _spare(self, u: Values, side: float) -> float:
        """The share of its range by which the strongest actuator could still push to that side."""
        assert self._lag
        k = self._strongest
        limits = self._inputs[k]
        low, high = (limits.levels[0], limits.levels[-1]) if limits.levels else (limits.min, limits.max)
        return abs(u[k] - (high if self._lag.gains[k] * side > 0 else low)) / (high - low)
