"""The default method's quadratic program, in scaled units and between the model's curves.

    min  Σₖ ‖z(k) − aim(k)‖²_Q  +  Σₖ ‖Δv(k)‖²_R  +  Σₖ price·s(k)²  +  opposition·v
    with z = free + gain·x,   z + s and its slope + s within their bounds,
         v within its limits, its step limits and the limits that it shares

x is the plan at the grid's knots, less the present input. By default R is a share of SᵀQS, where S is the
step response over the loop's response time: a move costs a share of the error that it would undo. The slack s
is dear, and only there so that the problem always has an answer.
"""

import numpy as np
from numpy.typing import NDArray

from nzpc.arrays import Array, largest
from nzpc.model import tuning
from nzpc.model.arx import ArxModel, forced_response
from nzpc.model.observer import free_response
from nzpc.model.scaling import Scaling
from nzpc.model.timing import Timing
from nzpc.mpc.grid import Grid
from nzpc.mpc.plan import INPUT_TOLERANCE
from nzpc.mpc.shared_limits import SharedLimits
from nzpc.mpc.solver import FAR, SeededSolver
from nzpc.result import Failure, NoPlanError
from nzpc.settings import Settings


class QuadraticProgram:
    """Its matrices change only with the model, or with which outputs have set-points."""

    def __init__(self, settings: Settings, scaling: Scaling, timing: Timing, model: ArxModel) -> None:
        self._settings, self._scaling = settings, scaling
        self._lasting = np.add(timing.delays, timing.responses)
        # A move's price grows with the stretch, which keeps the loop's speed in seconds at any period.
        self._early = (np.arange(timing.look_ahead)[:, None] < self._lasting) * timing.stretches
        self.grid = grid = Grid(timing, settings.horizon)
        n_y, n_u, n_knots = len(settings.outputs), len(settings.inputs), len(grid.knots)
        self._f, self.inputs_in_known = model.f, model.n_states + np.arange(n_u)
        self._n_x, n_rows = n_knots * n_u, len(grid.points) * n_y
        self.stepped = np.tile(
            [i.max_step is not None or k in model.slew.of for k, i in enumerate(settings.inputs)], n_knots - 1
        )
        differences = np.kron(np.diff(np.eye(n_knots), axis=0), np.eye(n_u))[self.stepped]
        shared = np.kron(np.eye(n_knots), SharedLimits(settings.shared_limits, settings.inputs).weights)
        # From z less its present value to the slope before each point, for outputs with a `max_rate`.
        self.rated = np.tile([o.max_rate is not None for o in settings.outputs], len(grid.points))
        spans = np.repeat(grid.spans, n_y)
        self.slopes = ((np.eye(n_rows) - np.eye(n_rows, k=-n_y)) / spans[:, None])[self.rated]
        # A slope that is too steep costs as much as the distance that it covers while the loop answers.
        self._slack_prices = tuning.VIOLATION_PRICE * np.r_[spans, spans[self.rated] * timing.response**2]

        # The hard rows, and then those with a slack.
        n_soft = len(self._slack_prices)
        blocks = np.eye(self._n_x), differences, shared, np.ones((n_soft, self._n_x))
        *ends, n_all = np.cumsum([len(block) for block in blocks])
        self._matrix = np.asfortranarray(np.hstack([np.vstack(blocks), np.eye(n_all)[:, -n_soft:]]))
        self._shared, self._soft = np.vsplit(self._matrix[:, : self._n_x], ends)[2:]
        self._bounds, self._hard_bounds = np.zeros((2, n_all)), np.zeros((2, ends[-1]))
        self.input_bounds, self.step_bounds, self.shared_bounds = np.hsplit(self._hard_bounds, ends[:-1])
        self._leading_bounds, self.output_bounds, self.rate_bounds = np.hsplit(
            self._bounds, [ends[-1], ends[-1] + n_rows]
        )
        self.shared_bounds[0] = -FAR
        self._lowest, self._highest = self.input_bounds
        coupled = np.eye(self._n_x + n_soft, dtype=bool)
        coupled[: self._n_x, : self._n_x] = True
        self.solver = SeededSolver(coupled, self._matrix != 0)
        tracked = np.array([output.setpoint is not None for output in settings.outputs])
        self.first_tracked = (tracked | ~tracked.any()).astype(float)
        self.load(model, np.tile(self.first_tracked, (len(grid.points), 1)))

    def load(self, model: ArxModel, tracked: Array) -> None:
        """`tracked` is (points, n_y), and 1 where there is a set-point."""
        settings, grid, n_u = self._settings, self.grid, len(self._settings.inputs)
        steps = _alike_where_nearly_so(model.step_response(grid.steps)[..., :n_u])
        free, gain = free_response(model, grid.steps, self._lasting), forced_response(steps, grid.moves)
        self.free, self.gain = (part[grid.points].reshape(tracked.size, -1) for part in (free, gain))
        Q, R = self._weights(steps, tracked.max(axis=0))
        # The cost counts every tick, and each has the aim of the next point.
        each = np.repeat(tracked, grid.spans, axis=0)
        weighted = (Q * each[:, :, None] * each[:, None]) @ gain
        self._of_known = np.tensordot(weighted, free, ([0, 1], [0, 1]))
        self._of_aim = (
            np.add.reduceat(weighted, grid.points + 1 - grid.spans).reshape(self.gain.shape).T.copy()
        )

        # An input with a reference pays for its distance from that, in place of its moves.
        held = np.array([i.reference is not None for i in settings.inputs])
        moving, holding = R * np.outer(~held, ~held), R * np.outer(held, held)
        faded = grid.shapes / (1 + np.arange(grid.steps)[:, None] / (settings.reference_life or np.inf)) ** 2
        effort = np.kron(grid.moves.T @ grid.moves, moving) + np.kron(faded.T @ grid.shapes, holding)
        of_inputs = np.kron(faded.sum(axis=0)[:, None], holding)
        opposition, rest = self._opposition(model, steps, tracked.max(axis=0) > 0)
        self._of_inputs, self._constant = of_inputs + opposition, -opposition @ rest
        self._of_reference = of_inputs
        self._priced = bool(self._of_inputs.any())

        # The share of a violation that is under way which may be left at each point. Undoing the rest takes
        # about the move that an error of that size would get.
        helpful = np.square(steps * (steps * steps[-1] > 0)).sum(axis=2)
        usual = tuning.MOVE_PRICE * (np.square(steps).sum(axis=2) * self._early).sum(axis=0)
        leverage = np.maximum.accumulate(helpful)[grid.points] / (usual + 1e-18)
        self.tolerated = np.maximum(1 - np.sqrt(leverage), 0.0).ravel()
        hessian = np.diag(np.r_[np.zeros(self._n_x), self._slack_prices])
        hessian[: self._n_x, : self._n_x] = np.tensordot(weighted, gain, ([0, 1], [0, 1])) + effort
        # The slopes are those that follow if the first move is held, so that no plan counts on taking a
        # kick back in time. Only an unstable rig cannot be left so.
        held_first = np.tile(np.eye(n_u, self._n_x), (len(grid.knots), 1))
        course = self.gain @ held_first if model.radius < tuning.UNSTABLE else self.gain
        self._soft[:] = np.vstack([self.gain, self.slopes @ course])
        self.solver.load(hessian, self._matrix)
        self._hessian = hessian

    def load_shared(self, rows: Array) -> None:
        """`rows` is (limits, n_u): what a move of each input adds to each shared limit."""
        self._shared[:] = np.kron(np.eye(len(self.grid.knots)), rows)
        self.solver.load(self._hessian, self._matrix)

    def feedback(self) -> Array:
        """(n_u, size of `known`): the first move, while no limit acts and the aim is zero."""
        of_plan = self._hessian[: self._n_x, : self._n_x]
        return -np.linalg.solve(of_plan, self._of_known)[: len(self._settings.inputs)]

    def gradient(self, known: Array, aim: Array, reference: Array) -> Array:
        """From what is `known`, and the inputs' `reference` before their curves."""
        gradient = self._of_known.dot(known) - self._of_aim.dot(aim)
        if self._priced:
            gradient += self._of_inputs.dot(known[self.inputs_in_known]) + self._constant
            gradient -= self._of_reference.dot(self._f.apply(reference))
        return gradient

    def solve(self, gradient: Array, time_limit: float | None, *, inputs_only: bool) -> Array:
        """x, held to the inputs' bounds whatever the solver returns. Set the bounds first."""
        if not inputs_only:
            self._leading_bounds[...] = self._hard_bounds
        found = self.solver.solve(gradient, self._hard_bounds if inputs_only else self._bounds, time_limit)
        x = np.minimum(np.maximum(found, self._lowest), self._highest)
        if not largest(np.abs(found - x)) <= INPUT_TOLERANCE:  # written so that a NaN fails
            self.solver.reset()
            raise NoPlanError(Failure.SOLVER)
        return x

    def _weights(self, steps: Array, tracked: Array) -> tuple[Array, Array]:
        """Q, with a largest entry of 1, and R."""
        settings, scaling = self._settings, self._scaling
        Q = np.diag([output.weight for output in settings.outputs])
        if settings.Q is not None:
            Q = np.asarray(settings.Q, dtype=float) * np.outer(scaling.y.size, scaling.y.size)
        untracked, of_all, at_the_end = tuning.LEAST_EFFECTS
        counted = (
            np.sqrt(Q.diagonal() / Q.max() * np.maximum(tracked, untracked) * self._early)[..., None] * steps
        )
        effect = np.einsum("kij,kil->jl", counted, counted)
        # An input that has not acted by then must not be free to move.
        alone = np.maximum(effect.diagonal(), of_all * np.trace(effect))
        alone += at_the_end * np.square(steps[-1]).sum(axis=0)
        own = tuning.OWN_MOVE_SHARE * alone + 1e-12
        if len(alone) > tracked.sum():  # moves that cancel each other in the model do not on the rig
            own += tuning.PLAN_GAIN_ERROR**2 * effect.diagonal()
        each = np.sqrt([i.weight for i in settings.inputs])
        R = tuning.MOVE_PRICE * (effect + np.diag(own)) * np.outer(each, each)
        if settings.R is not None:
            R = np.asarray(settings.R, dtype=float) * np.outer(scaling.u.size, scaling.u.size) / Q.max()
        return Q / Q.max(), R

    def _opposition(self, model: ArxModel, steps: Array, tracked: NDArray[np.bool_]) -> tuple[Array, Array]:
        """A price on a heater in proportion to how far the cooler is from rest, and the other way round.

        It is zero for whichever works alone, so it leaves no offset. Two inputs that the set-points both need
        are not opposed, however alike they act, and nor is one that has a reference.
        """
        rest = self._scaling.u.apply(np.array([i.safe_value for i in self._settings.inputs]))
        unreferenced = [i.reference is None for i in self._settings.inputs]
        away = -np.sign(rest) * (np.abs(rest) > 1 - 1e-9) * unreferenced
        gains = steps[-1, tracked] if tracked.any() else steps[-1]
        gains = gains / (np.linalg.norm(gains, axis=1, keepdims=True) + 1e-12)  # no output hides another
        directions = gains * away * (len(away) > tracked.sum()) / (np.linalg.norm(gains, axis=0) + 1e-12)
        opposed = (directions.T @ directions < tuning.ALIKE - 1) * np.outer(away, away)
        size = tuning.PLAN_GAIN_ERROR * np.sqrt(np.square(steps).sum(axis=1).mean(axis=0))
        prices = tuning.OPPOSITION_PRICE * opposed * np.outer(size, size)
        return np.kron(self.grid.shapes.sum(axis=0)[:, None], prices), model.f.apply(rest)


def _alike_where_nearly_so(steps: Array) -> Array:
    """The step responses, without the slight differences between surplus inputs.

    These are the fit's errors, and a plan under pressure would drive one input hard against another for them.
    """
    _, n_y, n_u = steps.shape
    if n_u <= n_y:
        return steps
    impulses = np.diff(steps, axis=0, prepend=0)
    impulses /= np.linalg.norm(impulses, axis=(0, 2))[:, None] + 1e-12
    sizes = np.linalg.norm(impulses, axis=(0, 1)) + 1e-12
    _, strengths, directions = np.linalg.svd((impulses / sizes).reshape(-1, n_u), full_matrices=False)
    slight = directions[n_y:][strengths[n_y:] < tuning.ALIKE]
    return steps - (steps / sizes) @ slight.T @ slight * sizes
