"""Algorithm 1 for a rig that nobody has modelled, over months. docs/method.md gives the reasons.

It keeps the observer, the refit and the sizes of the tube's generators. `nzpc.mpc.tightening` has the tube.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from nzpc.arrays import Array
from nzpc.episode import Episode
from nzpc.learners.adaptive.calibration import calibrate
from nzpc.learners.adaptive.hunting import Hunting
from nzpc.learners.adaptive.refit import Refit
from nzpc.learners.adaptive.residuals import Residuals
from nzpc.learners.base import Learner
from nzpc.model import tuning
from nzpc.model.arx import ArxModel, forced_response
from nzpc.model.curve_fit import Fit
from nzpc.model.gate import Gate
from nzpc.model.observer import Observer, free_response
from nzpc.model.scaling import Scaling
from nzpc.model.timing import Timing
from nzpc.settings import Settings
from nzpc.snapshot import checked_copy

_WAITING, _RESUMED = -1, -2  # ages before the first reading


class AdaptiveLearner(Learner):
    def __init__(
        self,
        settings: Settings,
        scaling: Scaling,
        episodes: Sequence[Episode],
        fit: Fit,
        timing: Timing,
        observer: Observer,
        u: Array,
    ) -> None:
        self._fit, self.timing, self.observer = fit, timing, observer
        base, self._horizon, self._n_u = fit.model, settings.horizon, len(u)
        episodes = [base.slew.as_felt(episode) for episode in episodes]
        self.order, self.delays, self.authority = base.order, base.delays, timing.authority
        self.response = max(base.delays) + tuning.RESPONSES * timing.response
        limits = scaling.y.apply(np.array([(o.min, o.max) for o in settings.outputs]).T)
        steps = max(settings.horizon, max(timing.firm_delays) + 2 * timing.response)
        self.calibration = found = calibrate(observer, episodes, limits, timing, steps)
        observer.load[:], observer.variances[:] = base.load, np.square(found.noise) + 1e-14
        self.refit = Refit(base, episodes, settings.window, timing.stretches.min())
        per_motion = np.maximum(found.per_motion, tuning.MOTION_ERROR * found.gain_error)
        sizes = np.column_stack([found.noise, found.least, per_motion]).tolist()
        self._errors = np.ascontiguousarray(np.resize(found.errors, (settings.window, base.n_y)).T)
        each = zip(sizes, timing.stretches.tolist(), timing.refresh, self._errors, strict=True)
        self.residuals = [Residuals(*row) for row in each]
        self._numbered = list(enumerate(self.residuals))
        self.widths = np.zeros(2 * base.n_y)  # as the residuals have them
        self.noise, self.recent = np.split(self.widths, 2)
        self._publish()
        self.hunting = Hunting(np.add(timing.firm_delays, timing.responses))
        self._free = 0
        tried = np.vstack([episode.u for episode in episodes])
        self.tried = np.array([tried.min(axis=0), tried.max(axis=0)])  # the inputs' span in the data
        self._gates = [Gate() for _ in range(base.n_y)]
        self._wildest = (tuning.WILDEST * found.errors.max(axis=0)).tolist()
        self._count = 0  # errors that have entered the window
        self._lags = base.order + base.B.shape[1]
        self._age = _WAITING  # ticks since the start
        self._safe = u.copy()
        self._count_ignored()
        self.u, self.y = u.copy(), np.zeros(base.n_y)
        self._raw = np.zeros(base.B.shape[2])  # the drives, before their curves
        self._felt = self._raw[: self._n_u]
        self._drives_before = self._raw.copy()
        self._position = u.copy()  # of the actuators, on the tick before
        self.apply(u)

    @property
    def model(self) -> ArxModel:
        return self.observer.model

    def apply(self, u: Array) -> None:
        model = self.observer.model
        self.u[...] = self._felt[...] = u
        if model.slew.of and self._age >= 0:
            self._felt[...] = model.slew.positions(u[None], self._position)
        self.observer.present_drives[...] = model.f.apply(self._raw) if model.f.of else self._raw

    def push(self, y: Array, d: Array | None, *, deliberate: bool, learn: bool = True) -> None:
        observer, hunting, g = self.observer, self.hunting, self.observer.model.g
        z = g.apply(y) if g.of else y
        if self._age < 0:
            self._begin(y, z, d)
            return
        self._age += 1
        drives, now = observer.all_drives.copy(), observer.present_drives
        started = self.calibration.speeds.dot(np.abs(now - self._drives_before))
        self._drives_before[...] = now
        observer.advance()
        if hunting.highest > 1.0:
            hunting.recover()
        expected = g.undo(observer.z) if g.of else observer.z
        unmeasured = self._judge(y.tolist(), expected.tolist(), started.tolist(), z)
        observer.correct(z, hunting.surcharge - 1 if hunting.highest > 1.0 else None, unmeasured)
        if deliberate:
            observer.settle()
        self.y = g.undo(observer.z) if g.of else observer.z.copy()

        if unmeasured:
            self.refit.interrupt()
        elif learn:
            self.refit.add(z, drives, deliberate)
            if self.refit.model is not observer.model:
                observer.adopt(self.refit.model)
        self._next_tick(d)

    def note_plan(self, free: int) -> None:
        """The loop is closed, and leaves so many inputs within their limits."""
        if free < self._free:
            self.hunting.note_saturation()
        self._free = free

    def _judge(self, y: list[float], expected: list[float], started: list[float], z: Array) -> list[int]:
        """Hold each reading against its prediction. Returns which to ignore."""
        observer, before, unmeasured = self.observer, self.y.tolist(), []
        # Just after a start, the prediction still rests on a guessed past.
        least = tuning.LEAST_WILD if self._age > self.order else tuning.WILD
        self._count += 1
        for i, residuals in self._numbered:
            error, motion = y[i] - expected[i], abs(expected[i] - before[i])
            if self.ignored[i] or abs(error) > least:
                tolerance = max(tuning.WILD * (residuals.noise + residuals.recent), self._wildest[i], least)
                if not self._believes(i, y[i], error, tolerance, z):
                    unmeasured.append(i)
                    continue
            if self._age == 1 and abs(error) > self._wildest[i]:
                observer.place(i, z[i])
            residuals.add(error, motion if motion > started[i] else started[i], self._count)
            if residuals.bias:
                self.hunting.add(i, residuals.bias, self._count, observer.costs)
        self._publish()
        return unmeasured

    def _believes(self, output: int, y: float, error: float, tolerance: float, z: Array) -> bool:
        """Of a reading that may be far off, or that follows an ignored one."""
        admitted = self._gates[output].admits(y, error, tolerance, max(2 * tolerance, tuning.LEAST_DEAD))
        self._count_ignored()
        # A real step, unless the loop's own swings made it.
        if admitted and abs(error) > tolerance and self.hunting.surcharge[output] == 1:
            self.observer.jump(output, z[output] - self.observer.z[output])
            self.refit.interrupt()
        return admitted

    def _count_ignored(self) -> None:
        self.ignored = tuple([gate.ignored for gate in self._gates])
        self.blind = self._age < 0 or max(self.ignored) > tuning.MOST_IGNORED

    def _publish(self) -> None:
        widening = 0.0
        for i, residuals in self._numbered:
            noise, recent = residuals.noise, residuals.recent
            self.noise[i], self.recent[i] = noise, recent
            if recent > widening * noise:
                widening = recent / noise
        self.widening = 1.0 + widening

    def _begin(self, y: Array, z: Array, d: Array | None) -> None:
        """The past is a guess, so the first step may be wrong by all that the model expects it to move."""
        each = zip(self._gates, y.tolist(), strict=True)
        admitted = [gate.admits(value, value, tuning.WILD_START, np.inf) for gate, value in each]
        self._count_ignored()
        if not all(admitted):
            return
        taken_over = self._age == _RESUMED and not np.allclose(self.u, self._safe)
        observer, model, self._age, self.blind, self.y = self.observer, self.model, 0, False, y.copy()
        self._felt[...] = self.u
        self._next_tick(d)
        if taken_over:  # whatever held these inputs has most likely brought the rig to rest
            observer.load[:] = z - model.A.sum(axis=1) @ z - model.B.sum(axis=1) @ observer.drives[0]
        observer.restart(z)
        self._drives_before = observer.drives[0].copy()
        self.refit.interrupt()
        moves = np.abs(model.g.undo(model.transition[: len(y)] @ observer.known[: -len(y)]) - y).tolist()
        for residuals, move, wildest in zip(self.residuals, moves, self._wildest, strict=True):
            residuals.miss, residuals.mean, residuals.last = max(move / 2, wildest), 0.0, 0.0
            residuals.bound()
        self._publish()

    def _next_tick(self, d: Array | None) -> None:
        """Its drives, unless other inputs are applied."""
        if d is not None:
            self._raw[self._n_u :] = self.observer.drives[0, self._n_u :] = d
        if self.observer.model.slew.of:
            self._position[...] = self._felt
            self.apply(self.u)

    def interrupt(self, missed: int = 0) -> None:
        self.refit.interrupt()
        if missed > self.response:
            self.restart()
            self._age = _WAITING
        elif missed and self._age >= 0:
            self.observer.coast(missed)
            self.y = self.model.g.undo(self.observer.z).copy()

    def restart(self) -> None:
        self._age, self._gates = _RESUMED, [Gate() for _ in self.y]
        self._count_ignored()

    @property
    def settled(self) -> bool:
        return self._age >= self._lags

    def predict(self, plan: Array) -> tuple[Array, Array]:
        model, found, (free, gain) = self._fit.model, self.calibration, self._open_loop
        rows = model.slew.positions(plan.reshape(self._horizon, -1), self._position)
        moves = model.f.apply(rows) - self.observer.drives[0, : self._n_u]
        centre = model.g.undo(free @ self.observer.known + gain @ moves.ravel())
        width = found.growth[: self._horizon] * (self.noise + self.recent)
        width *= 1 + tuning.RECENT_FADE**self._age  # just after a start, the load is still a guess
        beyond = (np.abs(centre) / 2).clip(1, tuning.FURTHEST_BEYOND)  # data lies within about ±2
        width += tuning.LEAST_GAIN_ERROR * beyond * np.abs(centre - self.y)
        return centre.ravel(), width.ravel()

    @cached_property
    def _open_loop(self) -> tuple[Array, Array]:
        model, steps = self._fit.model, self._horizon
        moves = np.eye(steps) - np.eye(steps, k=-1)
        response = model.step_response(steps)[..., : self._n_u]
        return free_response(model, steps, self.timing.response), forced_response(response, moves)

    def step_response(self, steps: int) -> Array:
        return self._fit.model.step_response(steps) * self._fit.chords()

    def steady_gain(self) -> Array:
        return self._fit.model.steady_gain() * self._fit.chords()

    @property
    def samples(self) -> int:
        return len(self._fit.equations[0].errors) + self.refit.samples

    @property
    def slew_rates(self) -> dict[int, float]:
        return self.model.slew.of

    def warning(self) -> str | None:
        if self.hunting.highest * self.hunting.highest > tuning.SURCHARGE:
            return "the loop was hunting, so it now answers loads slowly: record new data"
        return "the rig no longer behaves as it did: the model was refitted" if self.refit.changed() else None

    def excitation(self) -> Array:
        return self._fit.excitation

    def evidence(self) -> Array:
        return self._fit.evidence.max(axis=0)

    def learn_from(self, episodes: Sequence[Episode]) -> None:
        """Pass scaled episodes through the window."""
        for episode in episodes:
            self.refit.learn(self.model.slew.as_felt(episode))
        self.observer.adopt(self.refit.model)

    def take_up(self, old: Mapping[str, Array], *, same_model: bool) -> None:
        """The samples and errors of a snapshot of version 2, and its refit if that is of the same model."""
        own = self.state()
        names = ["window", "refit_gram", "refit_counts", "errors", "inputs"]
        names += ["refit_used", "refit_fitted", "refit_evidence", "refit_misfit"] * same_model
        own |= checked_copy(old, {name: own[name] for name in names})
        own["counts"][0] = checked_copy(old, {"counts": np.zeros(2)})["counts"][0]
        self.restore(own)
        self.refit.interrupt()
        self.restart()

    def state(self) -> dict[str, Array]:
        return {
            **self.refit.state(),
            "known": self.observer.known.copy(),
            "estimates": self.observer.estimates.copy(),
            "scores": np.array([self.observer.costs, self.observer.variances]),
            "errors": self._errors.copy(),
            "residuals": np.array([[getattr(r, name) for name in Residuals.STATE] for r in self.residuals]),
            "gates": np.array([(gate.ignored, gate.value, gate.error) for gate in self._gates], dtype=float),
            "inputs": np.array([self.u, self._position]),
            "hunting": self.hunting.state(),
            "drives": np.array([self._raw, self._drives_before]),
            "counts": np.array([self._count, self._age, self._free], dtype=float),
        }

    def restore(self, state: dict[str, Array]) -> None:
        self.refit.restore(state)
        observer = self.observer
        observer.adopt(self.refit.model)
        observer.known[:], observer.estimates[:] = state["known"], state["estimates"]
        observer.costs[:], observer.variances[:] = state["scores"]
        self._errors[:], (self._raw[:], self._drives_before[:]) = state["errors"], state["drives"]
        self.u[:], self._position[:] = state["inputs"]
        self._count, self._age, self._free = map(int, state["counts"])
        self.y = self.model.g.undo(observer.z).copy()
        for residuals, values in zip(self.residuals, state["residuals"].tolist(), strict=True):
            for name, value in zip(Residuals.STATE, values, strict=True):
                setattr(residuals, name, value)
            residuals.search()
        self._publish()
        self.hunting.restore(state["hunting"])
        for gate, (ignored, value, error) in zip(self._gates, state["gates"].tolist(), strict=True):
            gate.ignored, gate.value, gate.error = int(ignored), value, error
        self._count_ignored()
