"""The paper's two examples on the reactor. As a command, writes the offline data of the shipped examples."""

import sys
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nzpc import Assumptions, Episode, Input, Output, Settings, Zonotope, model_reachable_sets, reachable_sets
from nzpc.arrays import Array
from nzpc_sim.plant import Noise, Plant
from nzpc_sim.plants import cstr

START = np.array([-2.0, -20.5])
U_REFERENCE = np.array([0.0, 0.007])
Q, R = 5 * np.eye(2), 0.02 * np.eye(2)
INPUTS = Zonotope.box(U_REFERENCE, [5, 3])
TICKS = 150

PAPER = Settings(
    outputs=[Output("y1", -3, 0.25, 0.0), Output("y2", -22, 2.7, 0.0)],
    inputs=[Input("u1", -5, 5, 0.0, reference=0.0), Input("u2", -2.993, 3.007, 0.007, reference=0.007)],
    horizon=3,
    method="paper",
    Q=Q,
    R=R,
    assumptions=Assumptions(
        process_noise=Zonotope([0, 0], [[2e-4], [0.02]]),
        measurement_noise=Zonotope([0, 0], [[1e-3], [0.01]]),
        H=cstr.H,
        eta=22,
        epsilon=[0.08, 0.71],
    ),
)
BASELINE = replace(PAPER, method="rmpc-zono")
ADAPTIVE = replace(
    PAPER, method="adaptive", assumptions=None, inputs=[replace(i, reference=None) for i in PAPER.inputs]
)

# The open-loop example.
OPEN_MODEL = replace(cstr.MODEL, process_noise=[[2e-4], [2e-4]], measurement_noise=[[1e-3], [1e-3]])
OPEN_STATES = Zonotope.box(START, [0.01, 0.2])
OPEN_INPUTS = Zonotope.box([0, 0], [0.1, 3])
OPEN_ASSUMPTIONS = Assumptions(
    process_noise=Zonotope([0, 0], OPEN_MODEL.process_noise),
    measurement_noise=Zonotope([0, 0], OPEN_MODEL.measurement_noise),
    H=cstr.H,
    eta=22,
    epsilon=[0, 0],
)


def episode(plant: Plant, inputs: Array) -> Episode:
    outputs = [plant.measure()]
    for u in inputs:
        plant.advance(u)
        outputs.append(plant.measure())
    return Episode(outputs, inputs)


def offline_data(rng: np.random.Generator) -> list[Episode]:
    """50 episodes of 10 steps from around the initial state, for the closed-loop example."""
    starts = Zonotope.box(START, [0.01, 1]).sample(rng, 50)
    return [episode(Plant(cstr.MODEL, rng, initial_state=x), INPUTS.sample(rng, 10)) for x in starts]


def open_loop_runs(
    rng: np.random.Generator, count: int, steps: int, noise: Noise = "uniform"
) -> list[Episode]:
    """Runs of the open-loop example. With "extreme" noise, the starts and the inputs are extreme too."""
    extreme = noise == "extreme"
    return [
        episode(
            Plant(OPEN_MODEL, rng, noise=noise, initial_state=x),
            OPEN_INPUTS.sample(rng, steps, extreme=extreme),
        )
        for x in OPEN_STATES.sample(rng, count, extreme=extreme)
    ]


def open_loop_sets(rng: np.random.Generator, steps: int) -> tuple[Sequence[Zonotope], Sequence[Zonotope]]:
    """The data-driven and the model-based output sets of the open-loop example."""
    known, inputs = OPEN_ASSUMPTIONS, [OPEN_INPUTS] * steps
    initial = cstr.H @ OPEN_STATES + known.measurement_noise
    return (
        reachable_sets(open_loop_runs(rng, 50, 10), initial, inputs, known).sets,
        model_reachable_sets(cstr.dynamics, OPEN_STATES, inputs, known),
    )


def cost(y: Array, u: Array) -> float:
    """Σ ‖y(t + 1)‖²_Q + ‖u(t) − u_r‖²_R, for one more row of y than of u."""
    effort = u - U_REFERENCE
    return float(np.sum(y[1:] @ Q * y[1:]) + np.sum(effort @ R * effort))


def main() -> None:
    sys.stdout.write("episode,time,y1,y2,u1,u2\n")
    for number, run in enumerate(offline_data(np.random.default_rng(0))):
        for k, y in enumerate(run.y):
            u = [f"{value:.6f}" for value in run.u[k]] if k < len(run) else ["", ""]
            print(number, f"{k * cstr.TAU:.3f}", *(f"{value:.6f}" for value in y), *u, sep=",")


if __name__ == "__main__":
    main()
