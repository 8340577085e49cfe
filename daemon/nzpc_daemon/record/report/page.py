"""What a report says, from top to bottom."""

import math
from collections import defaultdict, deque
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from nzpc_daemon.core.command_words import reworded
from nzpc_daemon.record.blocks import MODES
from nzpc_daemon.record.reader import Span
from nzpc_daemon.record.report.markup import Line, document, figures, findings, folded, image, table, tag
from nzpc_daemon.record.report.plots import Plots
from nzpc_daemon.record.report.reasons import reasons, still_off
from nzpc_daemon.record.report.survey import MOST_LISTED, Survey
from nzpc_daemon.record.report.verdict import verdict
from nzpc_daemon.record.selection import Selection, local

_MOST_CONFIGS = 10
_TIMINGS = ("learn and solve", "wake-up delay", "read", "write")


def render(
    selection: Selection, spans: Sequence[Span], progress: Callable[[int], None] = lambda ticks: None
) -> str:
    survey = Survey(spans)
    for span in spans:
        survey.begin(span)
        for chunk in selection.reader.chunks(span):
            survey.add(chunk)
            progress(len(chunk.ticks))
    found = verdict(survey, selection, spans, still_off(selection, spans[-1].run))
    opening = findings([(finding.sentence, finding.level) for finding in found])
    parts = _ticks(survey, selection, spans) if survey.ticks_of else ()
    return document(survey.setup.name, [opening, *parts, *_events(selection, spans), *_runs(survey, spans)])


def _ticks(survey: Survey, selection: Selection, spans: Sequence[Span]) -> Iterator[str]:
    plots, ticks = Plots(survey), survey.ticks_of.total()
    first, last = np.nanmin(survey.stamps.low), np.nanmax(survey.stamps.high)
    when = f"{local(first)} to {local(last, '%Y-%m-%d %H:%M:%S %Z')}"
    yield tag("p", f"{when}, a tick every {survey.setup.period:g} s.")
    yield figures(_headline(survey, spans))
    yield tag("h2", "Sensors")
    if ticks > survey.bins:
        each = (ticks + survey.missing) / survey.bins
        yield tag("p", f"Each point spans the least to the greatest value of about {each:,.0f} ticks.")
    yield image(plots.sensors(), "The sensors with their limits, set-points and tubes")
    yield from _tracking(survey)
    yield from reasons(selection, spans)
    yield tag("h2", "Actuators")
    yield image(plots.drives(), "The actuators with their limits, and any measured disturbances")
    yield tag("h2", "Modes and conditions")
    yield image(plots.modes(), "When each mode and each condition held")
    yield tag("p", "Ticks in " + ", ".join(f"{m}: {survey.total(m):,}" for m in MODES if survey.total(m)))
    yield from _margins(survey, plots)
    if predicted := survey.total("predicted"):
        yield tag("h2", "Containment")
        missed = survey.total("outside the tube")
        yield tag(
            "p", f"{missed:,} of {predicted:,} readings were outside the set predicted one tick before."
        )
        yield image(plots.containment(), "The share of readings inside the tube")
    yield tag("h2", "Timing")
    yield image(plots.timing(), "The longest time that each part of a tick took")
    micros = (durations.microseconds().values() for durations in survey.durations.values())
    lines = (
        Line([label, *("–" if value is None else f"{value:,.0f}" for value in values)])
        for label, values in zip(_TIMINGS, micros, strict=True)
    )
    yield table("timing", ("µs", "Median", "99th percentile", "Longest"), lines)
    if survey.gaps:
        yield tag("h2", "Gaps in the record")
        yield tag("p", "These ticks ran, but could not be written or read. Nothing above counts them.")
        lines = (
            Line([str(g.run), g.first, g.end - g.first, local(g.before)], "warning") for g in survey.gaps
        )
        yield table("gaps", ("Run", "From tick", "Ticks", "Until"), lines)


def _headline(survey: Survey, spans: Sequence[Span]) -> Iterator[Line]:
    yield Line(("ticks", survey.ticks_of.total()))
    if predicted := survey.total("predicted"):
        # Rounded down, so that 100% means no miss.
        share = 10_000 * (predicted - survey.total("outside the tube")) // predicted / 100
        yield Line(("containment", f"{share:.2f}%"))
    for label, count, level in (
        ("ticks in violation", survey.total("violation"), "error"),
        ("ticks tripped", survey.total("tripped"), "error"),
        ("faults", survey.total("fault"), "warning"),
        ("relaxed", survey.total("relaxed"), "warning"),
        ("no new plan", survey.total("no new plan"), "warning"),
        ("deadlines missed", survey.total("overran") + survey.skipped, "warning"),
        ("not recorded", max(survey.missing, sum(span.run.lost for span in spans)), "warning"),
    ):
        yield Line((label, count), level if count else "")


def _tracking(survey: Survey) -> Iterator[str]:
    tracking, setup, lines = survey.tracking, survey.setup, []
    for k in np.flatnonzero(tracking.ticks).tolist():
        ticks = tracking.ticks[k]
        sizes = tracking.absolute[k] / ticks, math.sqrt(tracking.squared[k] / ticks), tracking.largest[k]
        cells = [*(f"{size:.3g}" for size in sizes), f"{tracking.last[k]:+.3g}"]
        lines.append(Line([setup.names[k], *(f"{cell} {setup.units[k]}" for cell in cells), int(ticks)]))
    if lines:
        yield tag("h2", "Tracking error")
        yield tag("p", "The reading less its set-point, over the ticks in auto.")
        yield table("tracking", ("Sensor", "Mean absolute", "RMS", "Largest", "At the end", "Ticks"), lines)


def _margins(survey: Survey, plots: Plots) -> Iterator[str]:
    if (picture := plots.margins()) is None:
        return
    names, units = survey.setup.names, survey.setup.units
    yield tag("h2", "Margins to the limits")
    yield tag(
        "p", "The distance from each reading to the nearer limit in force. Below zero it is a violation."
    )
    yield image(picture, "The least margin of each sensor")
    lines = (
        Line(
            [names[k], f"{least:.5g} {units[k]}", local(stamp), int(survey.outside[k])], "error" * (least < 0)
        )
        for k, (least, stamp) in enumerate(survey.closest)
        if least < math.inf
    )
    yield table("margins", ("Sensor", "Least margin", "At", "Ticks outside"), lines)
    if listed := sorted((e for kept in survey.excursions for e in kept), key=lambda e: (e.run, e.first)):
        yield tag("h2", "Violations")
        if len(listed) < survey.excursion_count:
            yield tag(
                "p", f"The deepest {len(listed):,} of {survey.excursion_count:,}. Narrow the time for more."
            )
        lines = (
            Line([
                local(e.stamp), str(e.run), e.first, e.end - e.first, names[e.sensor],
                f"{e.value:.7g}", f"{e.limit:.7g}", f"{e.depth:.3g} {units[e.sensor]}",
            ])
            for e in listed
        )  # fmt: skip
        yield table("violations", ("Began", "Run", "Tick", "Ticks", "Sensor", "Worst", "Limit", "By"), lines)


def _events(selection: Selection, spans: Sequence[Span]) -> Iterator[str]:
    """The latest of each kind and level, so that a flood of one hides no other."""
    latest = defaultdict[tuple[str, str], deque[tuple[int, Line]]](lambda: deque(maxlen=MOST_LISTED))
    count = 0
    for span in spans:
        for event in selection.reader.events(span.run, selection.since, selection.until):
            cells = [local(event.stamp), str(span.run.id), event.mode, event.kind, reworded(event.message)]
            latest[event.kind, event.level].append((count, Line(cells, event.level)))
            count += 1
    listed = [line for _, line in sorted(entry for entries in latest.values() for entry in entries)]
    yield tag("h2", "Events")
    if len(listed) < count:
        yield tag("p", f"{len(listed):,} of {count:,}: the latest of each kind. Narrow the time for more.")
    yield table("events", ("Time", "Run", "Mode", "Kind", "Message"), listed) if listed else tag("p", "None.")


def _runs(survey: Survey, spans: Sequence[Span]) -> Iterator[str]:
    runs = [span.run for span in spans]
    yield tag("h2", "Runs")
    lines = (
        Line([
            str(run.id), local(run.began), "virtual" if run.setup.virtual else "wall",
            run.setup.settings.method, survey.ticks_of[run.id], run.trimmed, run.lost, run.setup.software,
        ])
        for run in runs[-MOST_LISTED:]
    )  # fmt: skip
    headings = ("Run", "Began", "Clock", "Method", "Ticks shown", "Dropped as old", "Lost", "nzpc")
    yield table("runs", headings, lines)
    changed = [run for k, run in enumerate(runs) if not k or run.config != runs[k - 1].config]
    for run in changed[-_MOST_CONFIGS:]:
        yield folded(f"The config from run {run.id} on", run.config)
