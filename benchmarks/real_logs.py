"""The tube on published logs of real TCLab boards, each at its own sample time."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.table import Figure
from nzpc import Episode, Input, Output, Settings
from nzpc.validation import validate

SETTINGS = Settings([Output("T1"), Output("T2")], [Input("Q1", 0, 100), Input("Q2", 0, 100)], horizon=10)


def figures(folder: Path) -> Iterator[Figure]:
    def read(name: str) -> np.ndarray:
        return np.loadtxt(folder / f"tclab_{name}.csv", delimiter=",", skiprows=1)

    def sine(name: str) -> Episode:
        return Episode(*np.hsplit(read(name)[:, 1:], 2))

    u, y = np.hsplit(read("mimo_random_3s")[:, 1:], 2)
    for name, data, held_out in (
        ("sin_5_50_run_2 → sin_5_50_run_3", sine("sin_5_50_run_2"), sine("sin_5_50_run_3")),
        ("sin_5_50_run_2 → sin_2_50_run_2", sine("sin_5_50_run_2"), sine("sin_2_50_run_2")),
        ("mimo_random, 140 rows → the rest", Episode(y[:140], u[:140]), Episode(y[140:], u[140:])),
    ):
        found = validate(SETTINGS, [data], [held_out])
        ratio = (found.mean_half_width / found.largest_error)[[0, 9]].max()
        yield Figure(f"{name}: inside at step 1", 100 * found.coverage[0], "≥", 99, "%")
        yield Figure(f"{name}: inside at step 10", 100 * found.coverage[9], "≥", 95, "%")
        yield Figure(f"{name}: mean half-width at either, in largest errors", ratio, "≤", 3, "×")
