"""Nonlinear MPC of the reactor with do-mpc, which is given the true equations and so has nothing to learn.

It has the paper's horizon, cost and limits. The model is written in the measured coordinates y = Hx, which
makes the output limits plain bounds and needs no estimator. IPOPT is silent, has exact derivatives, and is
warm-started from the last solution and its multipliers, with a barrier parameter small enough to keep them.
"""

import warnings

import casadi
import numpy as np

from benchmarks import reactor
from nzpc import Failure, Result, Settings, Status, Targets
from nzpc.arrays import Array
from nzpc_sim.plants.cstr import COOLING, HEAT_OF_REACTION, TAU, H

with warnings.catch_warnings(action="ignore"):  # it lists its own optional features on import
    import do_mpc

warnings.filterwarnings("ignore", category=FutureWarning, module="casadi")  # about how do-mpc calls it

_WARM_START = {
    "ipopt.warm_start_init_point": "yes",
    "ipopt.warm_start_bound_push": 1e-8,
    "ipopt.warm_start_mult_bound_push": 1e-8,
    "ipopt.mu_init": 1e-6,
    "ipopt.tol": 1e-6,
}


def _dynamics(x: casadi.SX, u: casadi.SX) -> casadi.SX:
    """`cstr.dynamics` on symbols."""
    concentration, temperature = x[0] + 0.5, x[1] + 350
    coolant = 300 - 3 * x[0] - 6.9 * x[1]
    reacted = TAU * 7.2e10 * casadi.exp(-8750 / temperature) * concentration
    loss = TAU * (1 + COOLING) / 2
    heat = TAU * (350 + COOLING * coolant) + HEAT_OF_REACTION * reacted
    return TAU * u + casadi.vertcat(
        ((1 - TAU / 2) * concentration - reacted + TAU) / (1 + TAU / 2) - 0.5,
        ((1 - loss) * temperature + heat) / (1 + loss) - 350,
    )


class TrueModelMpc:
    def __init__(self, settings: Settings) -> None:
        model = do_mpc.model.Model("discrete")
        y, u = model.set_variable("_x", "output", 2), model.set_variable("_u", "input", 2)
        model.set_rhs("output", casadi.DM(H) @ _dynamics(casadi.DM(np.linalg.inv(H)) @ y, u))
        model.setup()

        self._mpc = mpc = do_mpc.controller.MPC(model)
        mpc.settings.n_horizon, mpc.settings.t_step = settings.horizon, TAU
        mpc.settings.use_terminal_bounds = True
        mpc.settings.store_lagr_multiplier = False
        mpc.settings.supress_ipopt_output()
        mpc.settings.nlpsol_opts.update(_WARM_START)
        tracking = casadi.bilin(reactor.Q, model.x["output"])
        effort = casadi.bilin(reactor.R, model.u["input"] - reactor.U_REFERENCE)
        mpc.set_objective(mterm=tracking, lterm=tracking + effort)
        mpc.set_rterm(input=np.zeros(2))
        for kind, name, channels in (("_x", "output", settings.outputs), ("_u", "input", settings.inputs)):
            mpc.bounds["lower", kind, name] = [channel.min for channel in channels]
            mpc.bounds["upper", kind, name] = [channel.max for channel in channels]
        mpc.setup()
        mpc.x0 = H @ reactor.START
        mpc.set_initial_guess()

    def step(self, y: Array, *, targets: Targets | None = None) -> Result:
        u = self._mpc.make_step(y).ravel()
        if self._mpc.solver_stats["success"]:
            return Result(u, Status.OPTIMAL)
        return Result(reactor.U_REFERENCE, Status.SAFE, Failure.SOLVER)
