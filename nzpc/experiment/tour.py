"""The set-points with which the controller tours the job's range: a slow climb in stages, with test moves."""

from dataclasses import dataclass, field

import numpy as np

from nzpc.arrays import INWARDS, Array, around
from nzpc.experiment import tuning
from nzpc.experiment.survey import Survey
from nzpc.result import Targets


@dataclass
class Leg:
    """One sensor's way to its lowest or its highest goal."""

    side: int  # 0 is down, and 1 is up
    setpoint: float  # the furthest on that side
    beyond: float  # some way on towards a limit, for as long as there is time
    needed: bool  # or else it gets only as long as all before it, since a kiln takes a day to cool
    progress: list[tuple[float, float]] = field(default_factory=list)  # the time, and the way still to go

    def is_over(self, time: float, to_go: float, under_way: bool) -> bool:
        """Whether it has stalled, or has had its time."""
        self.progress.append((time, to_go))
        times, ways = np.array(self.progress).T
        lately = np.interp((times[0] + 2 * time) / 3, times, ways) - to_go
        stalled = len(times) > tuning.LEAST_STAGES and lately <= tuning.STALLED * (ways.max() - to_go)
        return bool((stalled and not under_way) or (not self.needed and time > 2 * times[0]))


class Tour:
    """A stage goes only so far beyond the data behind the present model, in the sensors and the actuators.

    Every test move is a step of a set-point, so the tube and the QP keep the limits as they do in a run.
    """

    def __init__(self, survey: Survey, rng: np.random.Generator) -> None:
        self._rng, n_y = rng, len(survey.spans)
        self._legs = [_legs(survey, i) if survey.needed[i] else [] for i in range(n_y)]
        self._ways = [
            sum(abs(leg.beyond - y) for leg in legs) for legs, y in zip(self._legs, survey.y[0], strict=True)
        ]
        self._wary, self._most_evidence = np.zeros(n_y, dtype=bool), 0.0
        self._base = np.where(survey.needed, survey.y[-1], np.nan)  # the test moves go around it
        self.setpoint, self._aims = self._base.copy(), self._base.copy()
        self._left, self._onwards = np.zeros(n_y, dtype=int), np.zeros(n_y, dtype=bool)
        self._targets: Targets | None = None
        self._pinned: Array = np.empty(0)  # as in those targets
        self._lately = survey.y[[-1, -1]]  # the lowest and the highest readings in this stage
        self._turned = survey.y[-1].copy()  # the readings at the last move back

    @property
    def finished(self) -> bool:
        return not any(self._legs)

    def learn(self, survey: Survey, period: float, length: float, left: float) -> None:
        """A new model is in use. Of the `length` in seconds that is planned, some is `left`."""
        terms, seen = survey.terms, survey.seen
        self._survey, self._targets = survey, None
        self._rates = period * self._climbs(length)
        room = INWARDS * (seen - terms.limits)
        self._corridor = (seen - INWARDS * np.minimum(survey.stage, tuning.APPROACH * room)).clip(
            *terms.limits
        )
        # A sensor without a set-point is held near its data, and clear of its limits, by limits of its own.
        clear = room - tuning.CLEARANCE * survey.sizes
        drawn_in = np.where(
            room > 0, seen - INWARDS * np.minimum(tuning.APPROACH * clear, clear), terms.limits
        )
        self._limits = np.where(survey.needed, terms.limits, drawn_in)
        self._inputs = survey.reach

        # A slow loop beside a quick one gets longer moves. `_sizes` is what a full swing does in a short one.
        shares, known = np.ptp(self._inputs, axis=0) / terms.ranges, survey.responds
        late = np.where(known, survey.dead_times.min(axis=1), 0.0)
        slow = np.where(known, survey.times_to_move.min(axis=1), 0.0) - late
        hold = max(i.longest_hold for i in terms.at(period).inputs)  # a switch needs a few of those to answer
        self.least_pace = max(2 * hold / tuning.MOVE_TICKS[0], 1.0)
        slow = np.minimum(slow / period, tuning.MOST_TICKS_TO_MOVE)
        self._pace = np.maximum(slow / tuning.TICKS_TO_MOVE, self.least_pace)
        self._sizes, self._leads = (
            np.array([survey.step_after(t)[i] @ shares for i, t in enumerate(late + period * n * self._pace)])
            for n in (tuning.TICKS_TO_MOVE, tuning.MOVE_TICKS[1])
        )
        for i in np.flatnonzero(survey.needed).tolist():
            self._choose_aim(i, explores=left > tuning.REVIEW_GROWTH * length and not survey.unstable[i])
        self._lately = survey.y[[-1, -1]]

    def _climbs(self, length: float) -> Array:
        """Per second. Haste can ignite a reactor, so there are reasons to go more slowly than planned.

        The evidence for a linear rig's gains grows with its data. Where it collapses, the rig has changed.
        """
        survey, evidence = self._survey, self._survey.evidence.max()
        self._wary |= survey.unstable | (evidence < self._most_evidence / tuning.WARY)
        self._most_evidence = max(self._most_evidence, evidence)
        planned = np.maximum(survey.spans, self._ways) / (tuning.CLIMB * length)
        ramps = [survey.terms.ramps.get(o.name, np.inf) for o in survey.terms.settings.outputs]
        slowest = np.minimum(planned, survey.spans / (tuning.CLIMB * tuning.AMPLE_SECONDS))
        return np.maximum(np.minimum(planned / np.where(self._wary, tuning.WARY, 1.0), ramps), slowest)

    def targets(self, y: Array, pinned: Array) -> Targets:
        """For the next tick. Actuators are held where `pinned` is not NaN."""
        self._left -= 1
        self._lately = np.array(around(self._lately, y))
        for i in np.flatnonzero(self._survey.needed & (self._left <= 0)).tolist():
            self._move(i, y[i])
            self._targets = None
        if not (self._targets and np.array_equal(pinned, self._pinned, equal_nan=True)):
            low, high = np.where(np.isnan(pinned), self._inputs, pinned)
            self._targets = Targets(self.setpoint.copy(), self._limits[0], self._limits[1], low, high)
            self._pinned = pinned
        return self._targets

    def _move(self, i: int, y: float) -> None:
        """To the base and back from it, in turn. The base waits for a rig that cannot keep up."""
        survey, corridor, rng = self._survey, self._corridor[:, i], self._rng
        ticks = rng.uniform(*tuning.MOVE_TICKS) * self._pace[i]
        stride, lead = ticks * self._rates[i], self._leads[i] + tuning.CLEAR * survey.noise[i]
        base = self._base[i] + np.clip(self._aims[i] - self._base[i], -stride, stride)
        self._base[i] = wanted = np.clip(np.clip(base, y - lead, y + lead), *corridor)
        self._onwards[i] = not self._onwards[i]
        if not self._onwards[i]:
            size = min(self._sizes[i] + tuning.CLEAR * survey.noise[i], tuning.MOVE_SIZE * survey.spans[i])
            back = 1.0 if corridor[1] - wanted > wanted - corridor[0] else -1.0
            if min(abs(wanted - y), abs(self._aims[i] - y)) > size / 2:
                # A rig that is behind goes back only briefly, and only after it has gained ground.
                back = np.sign(y - wanted)
                if back * (self._turned[i] - y) > size / 2:
                    wanted, ticks, self._turned[i] = y, ticks / 2, y
                else:
                    back = 0.0
            else:
                self._turned[i] = y
            wanted += back * size * rng.uniform(tuning.LEAST_MOVE, 1) ** 2
        self.setpoint[i], self._left[i] = np.clip(wanted, *corridor), round(ticks)

    def _choose_aim(self, i: int, explores: bool) -> None:
        """The goal of the present leg. After the last, it goes to and fro between the set-points."""
        survey, legs = self._survey, self._legs[i]
        untried = ~survey.found & (np.ptp(survey.tried, axis=0) < np.ptp(survey.terms.allowed, axis=0))
        while legs:
            leg = legs[0]
            goal = leg.beyond if explores else leg.setpoint
            never, to_go = ((2 * leg.side - 1) * (goal - y[leg.side, i]) for y in (survey.seen, self._lately))
            if never > tuning.ARRIVED * survey.spans[i] and (
                not leg.is_over(
                    survey.elapsed, to_go - abs(goal - leg.setpoint), _under_way(survey, i, leg.side)
                )
                or untried.any()
            ):
                self._aims[i] = goal
                return
            self._aims[i] = self._base[i]
            legs.pop(0)
        ends = np.where(
            np.isnan(survey.terms.setpoints[:, i]), survey.seen[:, i], survey.terms.setpoints[:, i]
        )
        if abs(self._aims[i] - self._base[i]) <= tuning.ARRIVED * survey.spans[i]:
            self._aims[i] = ends[np.abs(ends - self._base[i]).argmax()]


def _under_way(survey: Survey, i: int, side: int) -> bool:
    """Whether a sensor is at its furthest on that side, and still moving. Test moves can hide that."""
    trace, outwards, near = survey.traces[-1], 2 * side - 1, tuning.ARRIVED * survey.spans[i]
    earlier = np.interp(trace.time[-1] - tuning.LATELY * trace.duration, trace.time, trace.y[:, i])
    now = trace.y[-1, i]
    moved = outwards * (now - earlier) > max(near, tuning.CLEAR * survey.noise[i])
    return bool(moved and outwards * (survey.seen[side, i] - now) < near)


def _legs(survey: Survey, i: int) -> list[Leg]:
    """To the furthest set-point on either side, and some way on towards a limit behind it.

    The side to which the actuators can drive the rig comes first, since the other may take it long.
    """
    terms, span, start, inwards = survey.terms, survey.spans[i], survey.y[0, i], INWARDS[:, 0]
    ends = np.where(np.isnan(terms.setpoints[:, i]), start, terms.setpoints[:, i])
    outer = np.array([min(ends[0], start), max(ends[1], start)])
    room = inwards * (outer - terms.limits[:, i]) - tuning.CLEARANCE * span
    goals = np.where(room > 0, outer, ends) - inwards * np.where(
        room < np.inf, (tuning.APPROACH * room).clip(0, span), 0.0
    )
    ends = goals if np.isnan(terms.setpoints[0, i]) else ends
    effects = survey.steps[-1, i] * survey.paths[i] * (terms.allowed - terms.safe) / terms.ranges
    first = int(effects.max(axis=0).sum() >= -effects.min(axis=0).sum())
    far = inwards * (start - ends) > tuning.ARRIVED * span
    sides = sorted((first, 1 - first), key=lambda side: not far[side])
    driven = np.array([effects.min(), -effects.max()]) < -tuning.MOVED * span
    return [
        Leg(side, ends[side], goals[side], side == sides[0]) for side in sides if far[side] or driven[side]
    ]
