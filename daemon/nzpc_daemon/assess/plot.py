"""The assessment as a picture. Needs the `plot` extra."""

from pathlib import Path

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nzpc_daemon.assess.evidence import Evidence


def draw(evidence: Evidence, path: Path) -> None:
    """One row for each sensor: the held-out run in its tube, the tube's growth, and the step responses."""
    with rc_context({"text.parse_math": False, "legend.fontsize": "small", "axes.titlesize": "medium"}):
        figure = Figure(figsize=(14, 0.5 + 3 * len(evidence.sensors)), layout="constrained")
        figure.suptitle(f"{evidence.config.name}: tested on {evidence.held_out}")
        rows = figure.subplots(len(evidence.sensors), 3, squeeze=False, width_ratios=(2.2, 1, 1))
        for sensor, (name, row) in enumerate(zip(evidence.sensors, rows, strict=True)):
            row[0].set_ylabel(f"{name} ({unit})" if (unit := evidence.unit(name)) else name)
            for axes, panel in zip(row, (_held_out, _growth, _responses), strict=True):
                panel(axes, evidence, sensor)
                axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=(1, 2, 5, 10)))
                axes.grid(alpha=0.3)
                axes.legend(loc="best")
        figure.savefig(path, dpi=110)


def _held_out(axes: Axes, evidence: Evidence, sensor: int) -> None:
    validation, output = evidence.validation, evidence.config.settings.outputs[sensor]
    measured, centre, width = (
        array[:, -1, sensor] for array in (validation.measured, validation.centre, validation.half_width)
    )
    ticks, missed = np.arange(len(measured)), np.abs(measured - centre) > width
    axes.fill_between(
        ticks, centre - width, centre + width, step="mid", alpha=0.35, linewidth=0, label="tube"
    )
    axes.plot(ticks, measured, ".", color="black", markersize=2, label="measured")
    if missed.any():
        axes.plot(ticks[missed], measured[missed], "x", color="red", label=f"{missed.sum()} outside")
    # A few very wide sets, or a far limit, would flatten the data.
    margin = 2 * np.nanmedian(width) + 0.1 * (np.nanmax(measured) - np.nanmin(measured))
    low, high = np.nanmin(measured) - margin, np.nanmax(measured) + margin
    if limits := [limit for limit in (output.min, output.max) if low < limit < high]:
        axes.hlines(limits, 0, len(ticks), colors="red", linestyles="dashed", linewidth=1, label="limit")
    if low < high:
        axes.set_ylim(low, high)
    axes.set(title=f"Predicted {len(validation.coverage)} ticks ahead", xlabel="held-out tick")


def _growth(axes: Axes, evidence: Evidence, sensor: int) -> None:
    validation = evidence.validation
    ahead = np.arange(1, len(validation.coverage) + 1)
    axes.plot(ahead, validation.mean_half_width[:, sensor], ".-", label="mean half-width")
    axes.plot(ahead, validation.largest_error[:, sensor], ".-", color="black", label="largest error")
    axes.set(title="Tube and error", xlabel="ticks ahead", ylim=(0, None))


def _responses(axes: Axes, evidence: Evidence, sensor: int) -> None:
    ranges = np.ptp(evidence.drive_values, axis=0)
    for name, size, response in zip(
        evidence.drives, ranges, evidence.model.step_response[:, sensor].T, strict=True
    ):
        label = f"{name} up by {evidence.amount(size, name, 3)}" if size else f"{name} never moved"
        axes.plot(np.r_[0, size * response], ".-" if size else ":", label=label)
    axes.set(title="Step response", xlabel="ticks after the step")
