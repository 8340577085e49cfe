"""DAQP with its default settings, on the very QPs that the default method solved. It learns nothing."""

from collections.abc import Iterator
from contextlib import ExitStack
from time import perf_counter, sleep
from unittest.mock import patch

import daqp
import numpy as np

from nzpc.arrays import Array
from nzpc.mpc.solver import SeededSolver
from nzpc.mpc.tightening import Tightening


class Problems(ExitStack):
    """Records the QPs of one controller, whenever it is entered. The controller must be built within it."""

    def __init__(self) -> None:
        super().__init__()
        self._matrices: tuple[Array, ...] = ()
        self._recorded: list[tuple[tuple[Array, ...], Array, Array]] = []

    def __enter__(self) -> "Problems":
        load, solve, tube = SeededSolver.load, SeededSolver.solve, Tightening.tube

        def loading(solver: SeededSolver, hessian: Array, matrix: Array) -> None:
            self._matrices = np.tril(hessian) + np.tril(hessian, -1).T, matrix.copy()
            load(solver, hessian, matrix)

        def solving(solver: SeededSolver, gradient: Array, bounds: Array, time_limit: float | None) -> Array:
            self._recorded.append((self._matrices, gradient.copy(), bounds.copy()))
            return solve(solver, gradient, bounds, time_limit)

        def never_clear(tightening: Tightening, *arguments: Array) -> tuple[Array, Array, bool]:
            """So that each QP is posed whole."""
            return *tube(tightening, *arguments)[:2], False

        self.enter_context(patch.object(Tightening, "tube", never_clear))
        self.enter_context(patch.multiple(SeededSolver, load=loading, solve=solving))
        return self

    def solve(self, pause: float) -> Iterator[list[float]]:
        """For each QP since the last call, the seconds from the last active set, and from none.

        Setting up new matrices is not timed.
        """
        recorded, self._recorded, loaded, models = self._recorded, [], None, []
        for matrices, of_plan, (lower, upper) in recorded:
            gradient = np.pad(of_plan, (0, len(matrices[0]) - len(of_plan)))
            if matrices is not loaded:
                loaded, models = matrices, [daqp.Model(), daqp.Model()]
                for model in models:
                    model.setup(matrices[0], gradient, matrices[1], upper, lower)
            seconds = []
            for model, active in zip(models, (None, np.zeros(len(upper), np.intc)), strict=True):
                sleep(pause)
                began = perf_counter()
                model.update(f=gradient, bupper=upper, blower=lower, sense=active)
                status = model.solve()[2]
                seconds.append(perf_counter() - began)
                if status < 0:
                    raise RuntimeError(f"DAQP failed with the status {status}")
            yield seconds
