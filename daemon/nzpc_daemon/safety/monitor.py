"""The monitor of one sensor: does its reading do what the rig is being made to do?

A *witness*, the sensor's lag from the offline data, runs on the applied inputs and never sees a reading. Each
time that the reading does something, a *mark* notes where the witness stands. What the witness has moved
since then, in the direction that the controller wants, is *due* from the reading:

    mark, when the reading last    too much is due, and        symptom
    changed at all                 it is off, or being pushed  frozen
    moved by more than the slack   its actuator is at a limit  does not respond
    got better by the slack        it is past a limit, worse   runs away
    stepped away from the witness  a real upset would be over  is off scale

docs/safety.md gives the rules in full.
"""

import math
from dataclasses import dataclass

import numpy as np

from nzpc import Settings
from nzpc.arrays import Array
from nzpc.model.timing import update_interval
from nzpc_daemon.core.modes import AUTO, EXCITE
from nzpc_daemon.core.tick import Tick
from nzpc_daemon.safety.lag import Lag
from nzpc_daemon.safety.witness import Mark, Witness

# Shares of a sensor's size, or of an actuator's range.
_ROUNDING = 1e-6  # by which a solver misses a bound
_SLACK = 0.02  # no move at all
_CLEAR = 0.06  # a move, or an error, that is no accident
_FAR = 0.2  # more than a load is likely to cancel exactly

_OFF_SCALE = 1 / 3  # also of the reading itself, which a change of unit or decimal point alters by more
_STIR = 0.1  # of the data's span: patience is at least the time in which the actuators move it so far

# The least that counts, where noise, a poor fit or a coarse or slow sensor blurs a reading.
_NOISES = 4  # times the data's median second difference, which is 1.65 sigmas
_FIT_ERRORS = 3  # times the witness's error on the data
_HALF_WIDTHS = 3  # of the tube at rest
_STEPS, _UPDATES = 2, 2  # of the sensor
_DEAD_TIMES = 3

_LEAST_TICKS, _LEAST_SECONDS = 10, 2.0  # of patience
_DEAF_TO_EXCITATION = 7  # times the patience or the longest rest, since the test signal is gentle
_RECOVERY = 0.5  # of the lag's rate: the slowest at which a real upset dies away
_LEAP = 4  # times the largest change in the data
_LARGEST_LEAP = 3  # scales: a rig that integrates keeps a real leap, so only its size can betray a false one
_CONFIRMING_TICKS = 5  # for which a reading is off scale before it trips, besides its delays

_MEMORY = 32  # changes of the reading, by which its noise is known
_NOISY_STEPS = 30  # a noise of this many of the sensor's steps all but never repeats a value
_NOISY_REVERSALS = 0.4  # white noise turns round on two ticks in three, and a smooth signal on none

_SHOULD_HAVE_MOVED = "the model says that it should have moved"


@dataclass
class _Upset:
    """A step of the reading that the witness did not make. A first reading far from the witness is one."""

    before: float  # the reading
    mark: Mark
    left: float  # the most that would remain of it by now, if it were real
    leapt: bool  # faster than the actuators can move it, so that no load explains it
    off_scale_since: float = math.inf


class Monitor:
    """`symptom` is what is wrong now. `judge` gives it as a cause to trip once it has lasted.

    `data` holds the sensor's offline readings. A `frozen_after` of 0 leaves only a runaway and a leap.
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
        changes = np.abs(np.diff(data))
        self._step = float(changes[changes > 0].min(initial=math.inf))  # the least change seen
        self._quickest = float(changes.max(initial=0.0))
        self._lowest, self._highest = math.inf, -math.inf
        self._value = math.nan
        self._change = self._typical_change = self._reversals = 0.0
        self._longest = 0.0  # seconds for which it has repeated a value, and then moved on
        self._surprise = math.inf  # known from the first tube
        noise = float(np.median(np.abs(np.diff(data, 2)))) if len(data) > 2 else 0.0
        self._slack = max(_SLACK * self._size, min(_NOISES * noise, _FAR / 2 * self._size))
        self._far = max(_FAR * self._size, _FIT_ERRORS * lag.error if lag else 0.0)

        self._patient_ticks = float(max(settings.horizon, _LEAST_TICKS))
        self._strongest = 0
        if lag:
            effects = lag.effects(settings)
            self._strongest = max(range(len(effects)), key=lambda k: abs(effects[k]))
            actuator, self._reach = self._inputs[self._strongest], sum(map(abs, effects))
            slew = (actuator.max - actuator.min) / (actuator.max_step or math.inf) + actuator.longest_hold
            self._update = update_interval(np.arange(float(len(data))), data)  # in ticks
            stir = _STIR * span / max(self._reach, span) / lag.rate if span else 0.0
            self._patient_ticks = max(self._patient_ticks, stir, _UPDATES * self._update)
            self._confirming = _CONFIRMING_TICKS + lag.delay + self._update
            # A correction takes this many ticks to turn the reading round.
            self._turn = _LEAST_TICKS + _DEAD_TIMES * lag.delay + slew + _UPDATES * self._update
        self._witness = Witness(lag, tuple([i.safe_value for i in self._inputs]))
        self._period, self._frozen_after = period, frozen_after
        self.restart()

    def retime(self, period: float) -> None:
        """Count ticks at this period from now on. A lag is not retimed, so this suits a rig without data."""
        if period > self._period and self._frozen_after is None:
            self._stirred = math.inf  # the rig is slower than was thought, so no answer was due yet
        self._period = period

    @property
    def _patience(self) -> float:
        usual = max(self._patient_ticks * self._period, _LEAST_SECONDS)
        return usual if self._frozen_after is None else self._frozen_after

    def restart(self) -> None:
        self.symptom: str | None = None
        self._since = 0.0  # when there was last no symptom
        self._first_repeat: Tick | None = None
        self._held_by = 0.0  # the strongest actuator's mean since then
        self._overdue = False  # too much was due since the reading last changed, whatever is wanted now
        self._stirred = math.inf  # when the test signal had moved far, since the reading last changed
        self._witness.restart()
        self._upset: _Upset | None = None
        self._last_read = (0.0, Mark())  # when, and the witness then
        self._changed = self._moved = self._improved = Mark()
        self._still_at = self._worst = math.nan
        self._worse = 0.0  # than when it last got better
        self._side, self._outside_since = 0, math.inf

    def judge(self, tick: Tick) -> str | None:
        value, time = tick.y[self._index], tick.slot.time
        witness, u = self._witness, tick.u[self._strongest]
        if starting := not witness.started:
            witness.start(value, tick.d)
            self._changed = witness.mark
        if witness.started:
            self._follow_upset(time, value, starting)
        witness.advance(tick.u, tick.d)
        if math.isnan(value):
            return None
        if value != self._value:
            self._note_change(time, value)
        elif self._first_repeat is None:
            self._first_repeat, self._held_by = tick, u
        else:
            self._held_by += (u - self._held_by) / max(tick.number - self._first_repeat.number, 1)
        if self._surprise == math.inf and (result := tick.result) and result.tube and result.quality:
            width = float(result.tube.half_width[0, self._index])
            ripple = width if any(i.switched for i in self._inputs) else 0.0  # the tube's centre has none
            clear = _CLEAR * self._size if self._size < math.inf else 0.0
            self._surprise = max(clear, _HALF_WIDTHS * width / result.quality.widening) + ripple

        symptom, error = None, 0.0
        if tick.mode is AUTO and witness.started:
            targets, k = tick.targets, self._index
            low, high, setpoint = targets.y_min[k], targets.y_max[k], targets.setpoint[k]
            aim = value if math.isnan(setpoint) else setpoint
            error = (low if aim < low else high if aim > high else aim) - value
            if abs(setpoint - value) < self._slack:
                self._upset = self._upset if self._upset and self._upset.leapt else None  # a load, at worst
                self._known = min(self._known[0], value), max(self._known[1], value)
            if self._runs_away(time, value, error, low - value if error > 0 else value - high):
                self.symptom = self._runaway(value)
                return self.symptom
            if self._does_not_respond(tick, value, error):
                actuator = self._inputs[self._strongest].name
                symptom = f"{self._name} does not respond, though {actuator} is at its limit"
        else:
            self._side, self._overdue = 0, False
        if self._first_repeat and (why := self._frozen(self._first_repeat, tick, error)):
            symptom = f"{self._name} is frozen at {value:g}: {why}"
        if self._upset and (off_scale := self._off_scale(self._upset, tick, error)):
            if self._outside_since < math.inf and not self._upset.leapt:
                symptom = self._runaway(value)
            self.symptom = symptom or off_scale  # another symptom says more of the cause
            return self.symptom
        if symptom is None or self.symptom is None:
            self._since = time
        self.symptom = symptom if self._patience else None
        return self.symptom if time - self._since >= self._patience else None

    def rest(self, tick: Tick) -> None:
        """In place of `judge`, while nothing drives. A rig that was hot is then still expected to cool."""
        self._witness.rest(tick.d)

    @property
    def suspect(self) -> bool:
        off_scale_since = self._upset.off_scale_since if self._upset else math.inf
        return self.symptom is not None or min(self._outside_since, off_scale_since) < math.inf

    def surprised(self, error: float) -> bool:
        """Whether a reading this far from its prediction is a miss, however wide the tube has grown."""
        return abs(error) > self._surprise

    def _follow_upset(self, time: float, value: float, starting: bool) -> None:
        """Mark a step away from the witness, and forget it once the two agree again."""
        assert self._lag
        witness, upset, rate = self._witness, self._upset, self._lag.rate
        if upset:
            upset.left *= 1 - _RECOVERY * rate
        if math.isnan(value):
            return
        then, mark = (time, witness.mark) if starting else self._last_read
        before = witness.value if starting else self._value
        self._last_read = time, witness.mark
        step = value - before - (witness.value - mark.value)
        clear = max(_CLEAR * self._size, self._slack, _STEPS * self._step)
        # The most that a load as strong as the actuators adds between two readings.
        by_load = self._reach * rate * max((time - then) / self._period, self._update, 1.0)
        if abs(step) > max(clear, 0.0 if starting else min(by_load, self._far)):
            leapt = self._lag.fits and not starting and abs(step) > max(by_load, _LEAP * self._quickest)
            if not upset or leapt > upset.leapt:
                self._upset = _Upset(before, mark, abs(step), leapt)
                return
            if leapt and step * (value - self._expected(upset)) > 0:
                upset.left += abs(step)
        if upset and max(abs(value - self._expected(upset)), upset.left) < clear + self._lag.error:
            self._upset = None

    def _expected(self, upset: _Upset) -> float:
        return upset.before + self._witness.value - upset.mark.value

    def _off_scale(self, upset: _Upset, tick: Tick, error: float) -> str | None:
        """|reading − expected| > what is left of a real upset + scale / 3, for long enough."""
        expected, value = self._expected(upset), self._value
        side = math.copysign(1, expected - value)
        # A step may also be a return to the truth, as when a probe comes unstuck.
        short = min(abs(expected - value), abs(self._witness.value - value))
        scale = max(self._size, abs(upset.before), abs(expected - upset.before))
        short -= min(upset.left, _LARGEST_LEAP * scale) if upset.leapt else upset.left
        spare = self._spare(tick.u[self._strongest], side)
        if upset.leapt:
            short -= self._witness.doubted_since(upset.mark)
        elif self._patience and error * side > self._slack and spare < _SLACK:
            short = min(short, self._within_reach(side) + self._far)
        else:
            short = 0.0  # it may be a load, and the controller is coping
        if short <= max(_OFF_SCALE * scale, self._far):
            upset.off_scale_since = math.inf
            return None
        upset.off_scale_since = min(upset.off_scale_since, tick.slot.time)
        if tick.slot.time - upset.off_scale_since < self._confirming * self._period:
            return None
        return (
            f"{self._name} is off scale: it reads {value:g} where about {expected:.3g} is due. "
            "Check its unit, its decimal point and its probe"
        )

    def _note_change(self, time: float, value: float) -> None:
        change, self._value = value - self._value, value
        self._changed, self._stirred, self._overdue = self._witness.mark, math.inf, False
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
        noisy = self._reversals > _NOISY_REVERSALS and self._typical_change > _NOISY_STEPS * self._step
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
            self._changed = self._witness.mark
            return None
        side = math.copysign(1, error)
        spare = self._spare(tick.u[self._strongest], side)
        if abs(error) <= self._step / 2 < math.inf:  # it rests for long there, and the way there was no push
            pushed = self._spare(self._held_by, side) - spare > _CLEAR / 2  # a ramp ends half above its mean
        else:
            pushed = self._spare(first.u[self._strongest], side) - spare > _CLEAR
        if not (pushed or abs(error) > _CLEAR * self._size or spare < _SLACK):
            self._changed = self._witness.mark
        due = self._witness.due(self._changed, side)
        enough = (
            _CLEAR * self._size + self._lag.error + _STEPS * (self._step if self._step < math.inf else 0.0)
        )
        settled = not pushed and abs(self._change) < (_STEPS + 0.5) * self._step and due < self._size
        if settled:  # a load may hold it there
            due = 0.0 if self._resting(tick) else min(due, self._within_reach(side))
        self._overdue = due > enough
        return _SHOULD_HAVE_MOVED if self._overdue else None

    def _does_not_respond(self, tick: Tick, value: float, error: float) -> bool:
        if abs(error) < _CLEAR * self._size or not abs(value - self._still_at) <= self._slack:
            self._still_at, self._moved = value, self._witness.mark
            return False
        side = math.copysign(1, error)
        due = self._witness.due(self._moved, side)
        if abs(error) < self._far:  # as it is under a load that the actuator all but cancels
            due /= 2
        return (
            min(due, self._within_reach(side)) > self._far
            and self._spare(tick.u[self._strongest], side) < _SLACK
            and not self._resting(tick)
        )

    def _resting(self, tick: Tick) -> bool:
        """On the safe values a reading that stands still does no harm, and a trip would change no input."""
        each = zip(tick.u, self._inputs, strict=True)
        return all(abs(u - i.safe_value) <= _ROUNDING * (i.max - i.min) for u, i in each)

    def _runs_away(self, time: float, value: float, error: float, excess: float) -> bool:
        side, slack = 1 if error > 0 else -1, self._slack
        gain = (value - self._worst) * side
        if side == self._side and slack <= min(gain, excess) and self._worse - gain > self._far:
            self._worst, self._worse, self._outside_since = value, self._worse - gain, time  # it only swings
            return False
        if side != self._side or not gain < slack or abs(error) < slack:
            self._side, self._worst, self._outside_since = side, value, math.inf
            self._improved, self._worse = self._witness.mark, 0.0
            return False
        if worsens := gain < -slack:
            self._worst, self._worse = value, self._worse - gain
        if (
            not (self._worse and excess > slack)
            or (self._witness.value - self._improved.value) * side < -slack
        ):
            self._outside_since = math.inf  # it is no worse, or the inputs themselves take it outwards
            return False
        self._outside_since = min(self._outside_since, time)
        unanswered = worsens or min(self._witness.due(self._improved, side), excess) > self._far
        return unanswered and time - self._outside_since >= self._turn * self._period

    def _runaway(self, value: float) -> str:
        return f"{self._name} runs away: at {value:g} it is past its limit, against the control"

    def _within_reach(self, side: float) -> float:
        """How much further it has been, in the data or at a set-point. Past that, the witness guesses."""
        return (self._known[side > 0] - self._value) * side

    def _spare(self, u: float, side: float) -> float:
        """The share of its range by which the strongest actuator could still push to that side."""
        assert self._lag
        k = self._strongest
        limits = self._inputs[k]
        low, high = (limits.levels[0], limits.levels[-1]) if limits.levels else (limits.min, limits.max)
        return abs(u - (high if self._lag.gains[k] * side > 0 else low)) / (high - low)
