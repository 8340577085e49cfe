"""The default method's tick, line by line as docs/method.md numbers it, with no thought of speed.

It is for a model without curves, constant targets and continuous inputs. What is fixed at start-up, the sizes
of the errors and the bounds on the inputs are taken from the controller that it is held against.
"""

import daqp
import numpy as np

from nzpc import Zonotope
from nzpc.model import tuning
from nzpc.mpc.solver import FAR

SPARE = (1 + tuning.CLEARANCE) / 2


def advanced(model, x, v):
    """(1). x has the rows z(t), z(t − 1), …, the load and its slope. v has v(t), v(t − 1), …"""
    *z, load, slope = x
    following = sum(model.A[:, j] @ z[j] for j in range(model.order)) + load
    following += sum(model.B[:, j] @ v[j] for j in range(len(v)))
    return np.array([following, *z[:-1], load + slope, slope])


def course(model, x, v, plan, lasting):
    """z(t + 1), z(t + 2), … under the rows of `plan`. Each output's slope ends after `lasting` ticks."""
    x, v, rows = x.copy(), v.copy(), []
    for k, inputs in enumerate(plan):
        v[0], x[-1] = inputs, x[-1] * (k < lasting)
        x, v = advanced(model, x, v), np.vstack([v[0], v[:-1]])
        rows.append(x[0])
    return np.array(rows)


class PlainTick:
    """Make it just before a step of the controller, and call `observe` and `plan` just after."""

    def __init__(self, controller):
        self.learner, self.planner = controller._learner, controller._planner
        observer, self.model, self.timing = self.learner.observer, self.learner.model, self.learner.timing
        *self.xs, self.baseline, self.x = observer.estimates.copy()
        self.v, self.costs, self.variances = (
            observer.drives.copy(),
            observer.costs.copy(),
            observer.variances.copy(),
        )
        self.last_plan, self.deliberate = self.planner._planned, controller._deliberate > 0

    def observe(self, z):
        model, stretch, observer = self.model, self.timing.stretches, self.learner.observer
        gains, prices = observer.gains.reshape(len(self.xs), *self.x.shape, -1), observer.prices
        surcharge = self.learner.hunting.surcharge - 1
        *xs, baseline, x = (advanced(model, x, self.v) for x in (*self.xs, self.baseline, self.x))
        self.v = np.vstack([self.v[0], self.v[:-1]])

        # (2)
        errors = np.array([z - x[0] for x in xs])
        xs = np.array([x + L @ e for x, L, e in zip(xs, gains, errors, strict=True)])
        # (3)
        costs = (1 - 1 / (tuning.COST_MEMORY * stretch)) * self.costs + surcharge * prices
        costs += (errors**2 + prices * self.variances) / self.variances.min(axis=0)
        costs = np.array(
            [np.minimum(c, costs[: m + 1].min(axis=0) + tuning.SWITCH_COST) for m, c in enumerate(costs)]
        )
        weights = np.exp(-(costs - costs.min(axis=0)) / 2)
        weights /= weights.sum(axis=0)
        # (4)
        x = x + sum(L * w for L, w in zip(gains, weights, strict=True)) @ (z - x[0])
        self.x = x + (sum(w * x for w, x in zip(weights, xs, strict=True)) - x) / (tuning.FOLLOWING * stretch)
        # (5)
        fading = 1 / (tuning.LOAD_LIFE * stretch.min()) + 1 - 1 / max(model.radius, 1)
        self.recent_load = (self.x - baseline) * (1 - fading) * (1 - tuning.SETTLING * self.deliberate)

    def ending(self, k):
        """(6), for each output at its own step k."""
        still, plan = 0 * self.v, np.zeros((k.max() + 1, self.v.shape[1]))
        stopped = np.array([*[self.recent_load[0]] * self.model.order, *0 * self.recent_load[-2:]])
        after, before = (course(self.model, x, still, plan, 0) for x in (stopped, self.recent_load))
        return (after - before)[k, range(len(k))]

    def generators(self, k):
        """(7), as noise, recent errors and the ending load, at step k."""
        timing, growth, outputs = self.timing, self.learner.calibration.growth, range(self.model.n_y)
        noise, recent = np.array([(r.noise, r.recent) for r in self.learner.residuals]).T
        soon = np.minimum(k, timing.firm_delays + np.rint(timing.stretches).astype(int))
        later = np.minimum(k, np.add(timing.firm_delays, timing.responses))
        ending = self.ending(np.rint(tuning.ENDING_SPEED * later).astype(int))
        grown = recent * np.minimum(growth[later, outputs], tuning.RECENT_GROWTH)
        return (
            noise * np.minimum(growth[soon, outputs], np.sqrt(soon + 1)),
            np.minimum(grown, np.maximum(recent, tuning.MOST_RECENT)),
            np.sign(ending) * np.maximum(np.abs(ending) - noise * growth[later, outputs], 0),
        )

    def tube(self, k, predicted):
        """(8)."""
        (noise, recent, ending), gamma = self.generators(k), self.learner.calibration.gain_error
        blocks = noise, recent, gamma * (predicted - self.x[0]), ending / 2
        return Zonotope(predicted + ending / 2, np.hstack([np.diag(block) for block in blocks]))

    def room(self, k, side, limits, free):
        """(9): how far the prediction at step k may lie from y, towards the limits on one `side`."""
        (noise, recent, ending), y, gamma = self.generators(k), self.x[0], self.learner.calibration.gain_error
        firm = Zonotope.box(y, SPARE * noise) + Zonotope(ending / 2, np.diag(ending / 2))
        whole = firm + Zonotope.box(0 * y, recent)
        for i, (direction, limit) in enumerate(zip(side * np.eye(len(y)), side * limits, strict=True)):
            delay = self.timing.delays[i]
            coming = side * (free[delay - 1, i] - y[i]) if delay else 0.0
            approach = (limit - whole.support(direction)) / (1 + SPARE * gamma[i])
            lead = max(side * self.learner.residuals[i].lead, 0.0)
            yield min(limit - firm.support(direction) - lead, max(approach, coming - lead, -lead))

    def plan(self, references):
        """(10). Returns the first inputs, and the tube at each step of the horizon."""
        qp, model, (n_y, n_u) = self.planner._qp, self.model, (self.model.n_y, self.v.shape[1])
        grid, y, lasting = qp.grid, self.x[0], np.add(self.timing.delays, self.timing.responses)
        limits, setpoint = references.y_limits[:, :n_y], references.setpoint[:n_y]

        def inputs(x):
            return self.v[0] + grid.shapes @ x.reshape(-1, n_u)

        units = np.eye(len(grid.knots) * n_u)
        free = course(model, self.x, self.v, inputs(0 * units[0]), lasting)
        gain = np.stack([course(model, self.x, self.v, inputs(x), lasting) - free for x in units], axis=2)
        moves = np.stack([np.diff(inputs(x), axis=0, prepend=self.v[:1]) for x in units], axis=2)
        clearance = tuning.CLEARANCE * self.generators(grid.points[-1])[0]
        aim = setpoint.clip(limits[0] + clearance, limits[1] - clearance)
        Q, R = qp._weights(model.step_response(grid.steps), np.ones(n_y))
        hessian = sum(G.T @ Q @ G + D.T @ R @ D for G, D in zip(gain, moves, strict=True))
        gradient = sum(G.T @ Q @ (z - aim) for G, z in zip(gain, free, strict=True))

        rows, bounds = gain[grid.points].reshape(-1, len(units)), []
        last = 0 * units[0] if self.last_plan is None else np.ravel(self.last_plan - self.v[0])
        for side, ends in zip((-1, 1), limits, strict=True):
            spare = np.ravel([[*self.room(k, side, ends, free)] - side * (free[k] - y) for k in grid.points])
            under_way = np.maximum(np.minimum(side * rows @ last, 0) - spare, 0)
            bounds.append(side * np.minimum(spare + qp.tolerated * under_way, FAR))

        prices = tuning.VIOLATION_PRICE * np.repeat(grid.spans, n_y)
        whole = np.diag(np.r_[np.zeros(len(units)), prices])
        whole[: len(units), : len(units)] = hessian
        matrix = np.block([[units, 0 * rows.T], [rows, np.eye(len(rows))]])
        lower, upper = np.hstack([qp.input_bounds, bounds])
        found, _, status, _ = daqp.solve(whole, np.r_[gradient, 0 * prices], matrix, upper, lower)
        assert status > 0
        x = found[: len(units)]
        return inputs(x)[0], [self.tube(k, free[k] + gain[k] @ x) for k in range(grid.horizon)]
