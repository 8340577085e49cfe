"""DAQP with its default settings, on the very QPs that the default method solved. It learns nothing."""

from contextlib import ExitStack
from time import perf_counter, sleep
from unittest.mock import patch

import daqp
import numpy as np

from nzpc.arrays import Array
from nzpc.mpc.solver import SeededSolver


class Problems(ExitStack):
    """Records the QPs of one controller, whenever it is entered. The controller must be built within it."""

    def __init__(self) -> None:
        super().__init__()
        self._matrices: tuple[Array, ...] = ()
        self._recorded: list[tuple[tuple[Array, ...], Array, Array]] = []

    def __enter__(self) -> "Problems":
        load, solve = SeededSolver.load, SeededSolver.solve

        def loading(solver: SeededSolver, hessian: Array, matrix: Array) -> None:
            self._matrices = np.tril(hessian) + np.tril(hessian, -1).T, matrix.copy()
            load(solver, hessian, matrix)

        def solving(solver: SeededSolver, gradient: Array, bounds: Array, time_limit: float | None) -> Array:
            self._recorded.append((self._matrices, gradient.copy(), bounds.copy()))
            return solve(solver, gradient, bounds, time_limit)

        self.enter_context(patch.multiple(SeededSolver, load=loading, solve=solving))
        return self

    def solve(self, pause: float) -> list[list[float]]:
        """For each QP since the last call, the seconds from the last active set, and from none.

        Setting up new matrices is not timed.
        """
        seconds, loaded, models = [], None, []
        for matrices, of_plan, (lower, upper) in self._recorded:
            gradient = np.pad(of_plan, (0, len(matrices[0]) - len(of_plan)))
            if matrices is not loaded:
                loaded, models = matrices, [daqp.Model(), daqp.Model()]
                for model in models:
                    model.setup(matrices[0], gradient, matrices[1], upper, lower)
            seconds.append([])
            for model, active in zip(models, (None, np.zeros(len(upper), np.intc)), strict=True):
                sleep(pause)
                began = perf_counter()
                model.update(f=gradient, bupper=upper, blower=lower, sense=active)
                status = model.solve()[2]
                seconds[-1].append(perf_counter() - began)
                if status < 0:
                    raise RuntimeError(f"DAQP failed with the status {status}")
        self._recorded.clear()
        return seconds
