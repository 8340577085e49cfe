"""The report's pictures. They share one axis: the survey's bins, labelled with the time of day."""

import io
import textwrap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from nzpc.arrays import Array
from nzpc_daemon.record.blocks import MODES
from nzpc_daemon.record.report.survey import Envelope, Survey
from nzpc_daemon.record.selection import local
from nzpc_daemon.text import is_relay

# The dashboard's, under the names that its style.css gives them.
COLOURS = {
    "y": "#1f6feb", "u": "#7a4ddb", "tube": "#0d9488", "setpoint": "#b26a00", "limit": "#d1242f",
    "good": "#1a7f37", "warn": "#9a6700", "bad": "#c21f2a", "text": "#1b222c", "muted": "#5d6877",
}  # fmt: skip
ALARM, _AMBER, _INK, _GREY = (COLOURS[name] for name in ("bad", "warn", "text", "muted"))
_LIMIT: dict[str, Any] = {"linestyle": ":", "color": COLOURS["limit"], "linewidth": 1.3}
_STRIPS = dict.fromkeys(MODES, _AMBER) | {"standby": _GREY, "auto": COLOURS["good"]}
_STRIPS |= {"tripped": ALARM, "violation": ALARM}
_STRIPS |= dict.fromkeys(("relaxed", "no new plan", "fault", "deadline missed"), _AMBER)
_STRIPS |= {"not recorded": _GREY}
_STYLE = {
    "text.parse_math": False,
    "font.size": 9,
    "legend.frameon": False,
    "axes.formatter.useoffset": False,
}
_LABELS = 7


class Plots:
    """Each picture is a PNG."""

    def __init__(self, survey: Survey) -> None:
        self._survey, self._x = survey, np.arange(survey.bins)
        setup = survey.setup
        self._labels = [
            _wrapped(f"{n} ({u})" if u else n) for n, u in zip(setup.names, setup.units, strict=True)
        ]
        self._n_y, self._n_u = len(setup.settings.outputs), len(setup.settings.inputs)

    def sensors(self) -> bytes:
        survey, png = self._survey, io.BytesIO()
        with self._figure(png, self._n_y, 2.3) as rows:
            for k, axes in enumerate(rows):
                tube = survey.tube.low[:, k], survey.tube.high[:, k]
                axes.fill_between(self._x, *tube, color=COLOURS["tube"], alpha=0.3, lw=0, label="predicted")
                self._trace(axes, survey.y, k, "y", "measured")
                self._trace(axes, survey.setpoint, k, "setpoint", "set-point", "--")
                for limit in (survey.y_min.high, survey.y_max.low):
                    axes.plot(self._x, limit[:, k], label="limit", **_LIMIT)
                low, high = survey.y.low[:, k], survey.y.high[:, k]
                below = ~(high > survey.y_max.low[:, k])
                self._mark(axes, k, np.where(below, low, high))
                # One very wide prediction would flatten the rest.
                shown = np.r_[
                    low, high, survey.y_min.low[:, k], survey.y_max.high[:, k], survey.setpoint.low[:, k]
                ]
                if len(shown := shown[np.isfinite(shown)]) and (room := 0.07 * np.ptp(shown)):
                    axes.set_ylim(shown.min() - room, shown.max() + room)
                axes.set_ylabel(self._labels[k])
        return png.getvalue()

    def drives(self) -> bytes:
        survey, png = self._survey, io.BytesIO()
        with self._figure(png, len(self._labels) - self._n_y, 1.5) as rows:
            for k, (axes, label) in enumerate(zip(rows, self._labels[self._n_y :], strict=True)):
                if k < self._n_u:
                    limits = survey.setup.settings.inputs[k]
                    self._trace(axes, survey.u, k, "u", "applied")
                    if limits.levels and is_relay(limits.levels):
                        axes.set_yticks(limits.levels, ["On" if level else "Off" for level in limits.levels])
                        axes.set_ylabel(_wrapped(limits.name))
                        continue
                    for limit in (limits.min, limits.max):
                        axes.axhline(limit, label="limit", **_LIMIT)
                else:
                    self._trace(axes, survey.d, k - self._n_u, "y", "disturbance")
                axes.set_ylabel(label)
        return png.getvalue()

    def margins(self) -> bytes | None:
        least, png = self._survey.margin.low, io.BytesIO()
        if not len(limited := np.flatnonzero(np.isfinite(least).any(axis=0))):
            return None
        with self._figure(png, len(limited), 1.4) as rows:
            for k, axes in zip(limited.tolist(), rows, strict=True):
                axes.plot(self._x, least[:, k], color=COLOURS["y"], linewidth=1, label="least margin")
                axes.axhline(0, label="limit", **_LIMIT)
                self._mark(axes, k, least[:, k])
                axes.set_ylabel(self._labels[k])
        return png.getvalue()

    def containment(self) -> bytes:
        counts, png = self._survey.counts, io.BytesIO()
        predicted = np.where(counts["predicted"] > 0, counts["predicted"], np.nan)
        share = 100 * (1 - counts["outside the tube"] / predicted)
        with self._figure(png, 1, 1.5) as (axes,):
            axes.plot(self._x, share, color=COLOURS["tube"], linewidth=1, label="inside")
            if (missed := share < 100).any():
                axes.plot(self._x[missed], share[missed], ".", color=_AMBER, label="a miss")
            depth = 100 - np.nanmin(np.r_[share, 99])
            axes.set(ylabel="% of readings", ylim=(100 - 1.08 * depth, 100 + 0.08 * depth))
        return png.getvalue()

    def timing(self) -> bytes:
        survey, png = self._survey, io.BytesIO()
        with self._figure(png, 1, 2.2) as (axes,):
            lines = {
                "learn and solve": _INK,
                "wake-up delay": "#a5adb8",
                "read": "#bf3989",
                "write": "#7d9a1e",
            }
            for (label, colour), longest in zip(lines.items(), survey.timing.high.T, strict=True):
                if (longest > 0).any():
                    axes.plot(self._x, 1e3 * longest.clip(1e-6), color=colour, linewidth=0.8, label=label)
            axes.axhline(1e3 * survey.setup.period, label="period", **_LIMIT)
            axes.set(ylabel="longest (ms)", yscale="log")
            axes.yaxis.set_major_formatter("{x:g}")
        return png.getvalue()

    def modes(self) -> bytes:
        survey, png = self._survey, io.BytesIO()
        names = [name for name in _STRIPS if survey.total(name)]
        with self._figure(png, 1, 0.1 + 0.25 * len(names)) as (axes,):
            for row, name in enumerate(names):
                stretches = _stretches(survey.counts[name])
                axes.broken_barh(stretches, (row - 0.35, 0.7), color=_STRIPS[name], linewidth=1)
            axes.set_yticks(range(len(names)), names)
            axes.set_ylim(len(names) - 0.4, -0.6)
        return png.getvalue()

    def _trace(
        self, axes: Axes, envelope: Envelope, channel: int, role: str, label: str, line: str = "-"
    ) -> None:
        zigzag = np.column_stack([envelope.low[:, channel], envelope.high[:, channel]]).ravel()
        if np.isfinite(zigzag).any():
            line += "." if self._survey.bins < 30 else ""
            style = "steps-post" if role == "u" else "default"  # an input is held until the next
            x = self._x.repeat(2)
            axes.plot(x, zigzag, line, color=COLOURS[role], linewidth=1, label=label, drawstyle=style)

    def _mark(self, axes: Axes, sensor: int, heights: Array) -> None:
        if (outside := self._survey.margin.low[:, sensor] < 0).any():
            axes.plot(self._x[outside], heights[outside], "o", color=ALARM, markersize=5, label="violation")

    @contextmanager
    def _figure(self, png: io.BytesIO, rows: int, height: float) -> Iterator[list[Axes]]:
        with rc_context(_STYLE):  # type: ignore[arg-type,unused-ignore]
            total = rows * height + 0.55
            figure = Figure(figsize=(12, total))
            figure.subplots_adjust(0.09, 0.45 / total, 0.87, 1 - 0.1 / total, hspace=0.1)
            panels = list(figure.subplots(rows, 1, sharex=True, squeeze=False)[:, 0])
            yield panels
            for axes in panels:
                self._finish(axes)
            figure.savefig(png, format="png", dpi=120, metadata={"Software": None})

    def _finish(self, axes: Axes) -> None:
        survey = self._survey
        for start in survey.run_starts[-200:]:
            axes.axvline(start, color=_INK, linestyle="-.", linewidth=0.8, label="restart")
        if survey.missing:
            gaps, across = _stretches(survey.counts["not recorded"]), axes.get_xaxis_transform()
            limits = axes.get_ylim()
            axes.broken_barh(gaps, (0, 1), transform=across, color=_GREY, alpha=0.3, label="not recorded")
            axes.set_ylim(limits)
        stamps = survey.stamps.low[:, 0]
        known = np.flatnonzero(np.isfinite(stamps))
        wanted = np.linspace(0, survey.bins - 1, _LABELS).round()
        places = np.unique(known[np.searchsorted(known, wanted).clip(max=len(known) - 1)])
        places = places[np.diff(places, prepend=-np.inf) > survey.bins / 2 / _LABELS]
        axes.set_xticks(places, [local(stamp, "%H:%M:%S\n%Y-%m-%d") for stamp in stamps[places]])
        axes.set_xlim(-0.5 - 0.005 * survey.bins, 1.005 * survey.bins - 0.5)
        axes.grid(alpha=0.25)
        handles, labels = axes.get_legend_handles_labels()
        if unique := dict(zip(labels, handles, strict=True)):
            axes.legend(unique.values(), unique, loc="upper left", bbox_to_anchor=(1.0, 1.0))


def _wrapped(label: str) -> str:
    """To the height of the lowest panel."""
    return textwrap.fill(label, 18)


def _stretches(counts: Array) -> list[tuple[float, float]]:
    """The start and the width of each stretch of bins with a count."""
    edges = np.flatnonzero(np.diff(counts > 0, prepend=False, append=False)).reshape(-1, 2)
    return [(start - 0.5, stop - start) for start, stop in edges.tolist()]
