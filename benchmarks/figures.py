"""Redraws the manual's figures: `python -m benchmarks.figures FOLDER`."""

import sys
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks import loop, reactor
from benchmarks.gauntlet.__main__ import textbook_rows
from benchmarks.gauntlet.textbook import RIGS
from benchmarks.gauntlet.trial import pid_trace, trial
from nzpc import Controller, Settings, Zonotope
from nzpc_sim.plant import Plant
from nzpc_sim.plants import cstr

BLUE, ORANGE, GREY, RED = "#0072b2", "#e69f00", "#333333", "#d55e00"


def closed_loop(settings: Settings) -> loop.Run:
    rng = np.random.default_rng(0)
    controller = Controller(settings, reactor.offline_data(rng), cstr.dynamics)
    return loop.run(controller, Plant(cstr.MODEL, rng), reactor.TICKS)


def reachable_sets() -> Figure:
    rng = np.random.default_rng(0)
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    data_driven, model_based = reactor.open_loop_sets(rng, 5)
    initial = cstr.H @ reactor.OPEN_STATES + reactor.OPEN_ASSUMPTIONS.measurement_noise
    axes.fill(*initial.vertices().T, color=GREY, alpha=0.5, label="initial set")
    for k, (wide, narrow) in enumerate(zip(data_driven, model_based, strict=True)):
        axes.fill(*wide.vertices().T, fc=(BLUE, 0.1), ec=BLUE, label=None if k else "from data (Algorithm 1)")
        axes.fill(*narrow.vertices().T, fc=(ORANGE, 0.5), ec=ORANGE, label=None if k else "from the model")
    samples = np.vstack([run.y[1:] for run in reactor.open_loop_runs(rng, 100, 5)])
    axes.plot(*samples.T, ".", color=GREY, markersize=1.5, label="sampled outputs")
    axes.set(xlabel="$y_1$", ylabel="$y_2$", title="Reachable output sets over five steps")
    axes.legend(loc="lower right")
    return figure


def closed_loop_sets() -> Figure:
    run = closed_loop(reactor.PAPER)
    figure = Figure(figsize=(7, 4.5), layout="constrained")
    axes = figure.subplots()
    tubes = [result.tube for result in run.results if result.tube]
    for k, tube in enumerate(tubes):
        box = Zonotope.box(tube.centre[0], tube.half_width[0]).vertices()
        axes.fill(
            *box.T,
            fc=(BLUE, 0.04),
            ec=(BLUE, 0.5),
            lw=0.6,
            label=None if k else "set predicted a tick before",
        )
    limits = Zonotope.from_interval(*np.array([(o.min, o.max) for o in reactor.PAPER.outputs]).T)
    axes.fill(*limits.vertices().T, fill=False, ec=RED, ls="--", label="limits")
    axes.plot(*run.y.T, ".-", color=GREY, lw=0.8, markersize=3, label="measured output")
    axes.plot(0, 0, "*", color=ORANGE, markersize=12, label="set-point")
    axes.set(xlabel="$y_1$", ylabel="$y_2$", title="NZPC steers the reactor, knowing only its data")
    axes.legend(loc="upper left", bbox_to_anchor=(0.05, 0.94))
    return figure


def against_the_baseline() -> Figure:
    figure = Figure(figsize=(9, 5), layout="constrained")
    grid = figure.subplots(2, 2, sharex=True)
    for settings, name, colour in ((reactor.PAPER, "NZPC", BLUE), (reactor.BASELINE, "RMPC-zono", ORANGE)):
        run = closed_loop(settings)
        for i in range(2):
            grid[0, i].plot(
                run.y[:, i], color=colour, label=f"{name}, cost {reactor.cost(run.y, run.u):,.0f}"
            )
            grid[1, i].plot(run.u[:, i], color=colour, drawstyle="steps-post")
    for i, output in enumerate(reactor.PAPER.outputs):
        grid[0, i].axhline(output.max, color=RED, ls="--", lw=0.8, label="limit")
        grid[0, i].set(ylabel=f"$y_{i + 1}$")
        grid[1, i].set(ylabel=f"$u_{i + 1}$", xlabel="tick")
    grid[0, 0].legend(loc="lower right")
    figure.suptitle("NZPC against RMPC-zono, which knows the model")
    return figure


def against_a_pid() -> Figure:
    figure = Figure(figsize=(10, 4.8), layout="constrained")
    panels = figure.subplot_mosaic([["bars", "pipe"], ["bars", "oven"]], width_ratios=[2, 3])
    losses = sorted(((row["loss"], name) for name, row in textbook_rows(range(5)).items()), reverse=True)
    bars = panels["bars"]
    bars.bar_label(
        bars.barh([name for _, name in losses], [loss for loss, _ in losses], color=BLUE),
        fmt="%.2f",
        label_type="center",
        color="white",
    )
    bars.axvline(1, color=ORANGE, lw=2)
    bars.set(
        xlabel="loss against the PID's; lower is better",
        title="17 simulated rigs",
        ylim=(-0.6, len(losses) - 0.4),
    )
    for name, title in (
        ("pipe", "A pipe with 15 ticks of dead time"),
        ("oven", "An oven, where full power sets the pace for both"),
    ):
        axes, theirs = panels[name], pid_trace(name, 0)
        axes.plot(theirs.setpoint, color=GREY, ls=":", lw=1, label="set-point")
        axes.plot(theirs.y, color=ORANGE, label="PID, tuned on the true rig")
        axes.plot(trial(RIGS[name], 0)[1].y[: len(theirs.y)], color=BLUE, lw=1.2, label="nzpc, defaults")
        axes.axhline(RIGS[name].outputs[0][1], color=RED, ls="--", lw=0.8, label="limit")
        axes.set(title=title, ylabel="output")
    panels["oven"].set_xlabel("tick")
    panels["oven"].legend(loc="lower center", ncols=2)
    return figure


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for draw in (reachable_sets, closed_loop_sets, against_the_baseline, against_a_pid):
        path = folder / f"{draw.__name__.replace('_', '-')}.png"
        draw().savefig(path, dpi=110)
        print(path)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "docs/images"))
