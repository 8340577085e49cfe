"""direct-data-driven-mpc on the reactor: MPC that predicts from Hankel matrices of its data.

This is its robust LTI controller, with the paper's Q, R and input limits, no terminal constraint, no bound on
the slack, and its own choice of solver (Clarabel). It cannot limit the outputs, predicts no set, and does not
learn while it runs. Three things are done in its favour:

- It has no notion of episodes: on the paper's 50, joined end to end, its best cost was over 15,000. So it
  gets 500 samples of one unbroken run, which also reaches the set-point. The inputs span half their range,
  because at the full range about half of such runs end in thermal runaway.
- It decides u(t) from samples before t. Each input is paired with the output after it, so that it sees y(t).
- Its set-point is made a constant. As a parameter, it makes CVXPY 1.9 compile the problem again at each step.

The search ran on other seeds than the benchmark's, over 69 settings: both kinds of data, order 1 to 3,
horizon 3 to 6, λ_α from 0.001 to 100, λ_σ from 1e3 to 1e7. The best cost was 10,827, and the values below are
the smallest problem within 0.02% of it. They are sensitive: with λ_α = 1 the cost is 14,450. The package's
nonlinear controller was tried more briefly, with seven settings (horizon 3 and 10, each kind of
regularisation), and its best cost was 15,389.
"""

import numpy as np
from cvxpy import Constant, SolverError
from direct_data_driven_mpc.lti_data_driven_mpc_controller import (
    LTIDataDrivenMPCController,
    LTIDataDrivenMPCType,
    SlackVarConstraintType,
)

from benchmarks import reactor
from nzpc import Episode, Failure, Result, Status, Targets
from nzpc.arrays import Array
from nzpc_sim.plant import Plant
from nzpc_sim.plants import cstr

ORDER, HORIZON, LAMBDA_ALPHA, LAMBDA_SIGMA = 2, 4, 30.0, 1e5


def unbroken_run(rng: np.random.Generator) -> Episode:
    return reactor.episode(Plant(cstr.MODEL, rng), 0.5 * reactor.INPUTS.sample(rng, reactor.PAPER.window))


class _CompiledOnce(LTIDataDrivenMPCController):  # type: ignore[misc]
    def _define_optimization_parameters(self) -> None:
        super()._define_optimization_parameters()
        self._u_s_param, self._y_s_param = Constant(self.u_s), Constant(self.y_s)


class HankelMpc:
    def __init__(self, data: Episode) -> None:
        self._mpc = _CompiledOnce(
            n=ORDER,
            m=2,
            p=2,
            u_d=data.u,
            y_d=data.y[1:],
            L=HORIZON,
            Q=np.kron(np.eye(HORIZON), reactor.Q),
            R=np.kron(np.eye(HORIZON), reactor.R),
            u_s=reactor.U_REFERENCE[:, None],
            y_s=np.zeros((2, 1)),
            U=np.column_stack(reactor.INPUTS.interval()),
            eps_max=1.0,  # with no bound on the slack, this only multiplies λ_α, and c is unused
            c=1.0,
            lamb_alpha=LAMBDA_ALPHA,
            lamb_sigma=LAMBDA_SIGMA,
            slack_var_constraint_type=SlackVarConstraintType.NONE,
            controller_type=LTIDataDrivenMPCType.ROBUST,
            use_terminal_constraints=False,
        )
        self._u, self._started = reactor.U_REFERENCE, False

    def step(self, y: Array, *, targets: Targets | None = None) -> Result:
        for _ in range(1 if self._started else ORDER):  # the first reading stands in for those before it
            self._mpc.store_input_output_measurement(self._u[:, None], y[:, None])
        self._started = True
        try:
            self._mpc.update_and_solve_data_driven_mpc()
        except (SolverError, ValueError):
            self._u = reactor.U_REFERENCE
            return Result(self._u, Status.SAFE, Failure.SOLVER)
        self._u = self._mpc.get_optimal_control_input_at_step()
        return Result(self._u, Status.OPTIMAL)
