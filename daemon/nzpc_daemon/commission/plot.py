"""The experiment, and the response to expect, as a picture. Needs the `plot` extra."""

import math
from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.figure import Figure

from nzpc.experiment.survey import Survey
from nzpc.experiment.words import time_unit
from nzpc_daemon.commission.preview import Preview
from nzpc_daemon.config import Config


def draw(config: Config, survey: Survey, preview: Preview, path: Path) -> None:
    """A row for each sensor and actuator."""
    outputs, inputs = config.settings.outputs, config.settings.inputs
    starts = np.cumsum([0, *(trace.duration for trace in survey.traces)])
    time = np.concatenate(
        [t.time - t.time[0] + start for t, start in zip(survey.traces, starts, strict=False)]
    )
    drives = np.vstack([trace.drives[:, : len(inputs)] for trace in survey.traces])
    columns = (
        ("The experiment", time, np.hstack([survey.y, drives])),
        ("To expect under control, by the model", preview.time, np.hstack([preview.y, preview.u])),
    )
    with rc_context({"text.parse_math": False, "legend.fontsize": "small", "axes.titlesize": "medium"}):
        figure = Figure(figsize=(12, 1 + 2.2 * len(outputs) + 1.3 * len(inputs)), layout="constrained")
        figure.suptitle(f"{config.name}, at a period of {config.period:g} s")
        heights = [2.2] * len(outputs) + [1.3] * len(inputs)
        grid = figure.subplots(len(heights), 2, sharex="col", sharey="row", height_ratios=heights)
        for (title, seconds, values), column in zip(columns, grid.T, strict=True):
            size, unit = time_unit(seconds[-1])
            column[0].set_title(title)
            column[-1].set_xlabel(f"time ({unit})")
            for k, axes in enumerate(column):
                sensor = k < len(outputs)
                style = {"color": "C0"} if sensor else {"color": "C1", "drawstyle": "steps-post"}
                axes.plot(seconds / size, values[:, k], linewidth=1, **style)
                axes.grid(alpha=0.3)
            for output, setpoint, axes in zip(outputs, preview.setpoints, column, strict=False):
                if math.isfinite(setpoint):
                    axes.axhline(setpoint, color="black", linestyle=":", linewidth=1, label="set-point")
                for k, limit in enumerate(filter(math.isfinite, (output.min, output.max))):
                    axes.axhline(
                        limit, color="red", linestyle="--", linewidth=1, label=None if k else "limit"
                    )
        for (name, channel), (left, right) in zip(config.channels.items(), grid, strict=False):
            left.set_ylabel(f"{name} ({channel.unit})" if channel.unit else name)
            if right.get_legend_handles_labels()[0]:
                right.legend(loc="best")
        figure.savefig(path, dpi=110)
