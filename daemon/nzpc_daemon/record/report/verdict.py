"""How it went, in a few sentences: what a report opens with."""

import json
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from nzpc_daemon.core.command_words import reworded
from nzpc_daemon.core.modes import TRIPPED
from nzpc_daemon.core.tick import OWED, PROGRAM
from nzpc_daemon.record.reader import Span
from nzpc_daemon.record.report.survey import Survey
from nzpc_daemon.record.schema import EventRow
from nzpc_daemon.record.selection import Selection, local
from nzpc_daemon.text import duration_in_words, owed_in_words

NOTABLE = 0.01  # the share of the ticks from which late ticks, or ticks with no new plan, are mentioned

_MOST_PROGRAMS = 5
_SHORT_HOLD = "a hold with a sensor off its set-point"
_LEVELS = ("error", "warning", "")


class Finding(NamedTuple):
    sentence: str
    level: str = ""  # one of _LEVELS
    headline: str = ""  # for the whole report, should this be its gravest finding


def verdict(
    survey: Survey, selection: Selection, spans: Sequence[Span], off: dict[str, str]
) -> list[Finding]:
    """The gravest first. `off` is why each sensor was still held off its set-point at the end."""
    found = [*_events(selection, spans, survey), *_limits(survey), *_tracking(survey, off), *_running(survey)]
    found.sort(key=lambda finding: _LEVELS.index(finding.level))
    headline = next((finding.headline for finding in found if finding.headline), None)
    grave = found[0].level if found else ""
    return [
        Finding(headline or ("It ran, with warnings." if grave else "Nothing went wrong."), grave),
        *found,
    ]


def _events(selection: Selection, spans: Sequence[Span], survey: Survey) -> Iterator[Finding]:
    latest, counts = dict[str, EventRow](), Counter[str]()
    programs = dict[str, EventRow]()  # the latest news of each
    for span in spans:
        latest.pop("stop", None)
        for event in selection.reader.events(span.run, selection.since, selection.until):
            if event.kind == PROGRAM:
                programs[str(_field(event, "program"))] = event
                if event.level == "warning" and _field(event, "state") == "running":
                    latest[_SHORT_HOLD] = event
            kinds = [TRIPPED.value] if (event.kind, event.mode) == ("mode", TRIPPED) else [event.kind]
            for kind in kinds + [OWED] * (event.kind == "stop"):  # a stop has the last word on what is owed
                latest[kind] = event
                counts[kind] += 1
    if (debt := latest.get(OWED)) and isinstance(owed := _field(debt, "owed"), list):
        yield Finding(
            f"At {local(debt.stamp)}, {owed_in_words(list(map(str, owed)))}.",
            "error",
            "An actuator may still be on.",
        )
    if trip := latest.get(TRIPPED):
        often = f" {counts[TRIPPED]} times, last" if counts[TRIPPED] > 1 else ""
        sentence = f"It tripped{often} at {local(trip.stamp)}: {reworded(trip.message)}."
        yield Finding(sentence, "error", "The rig tripped.")
    elif survey.total("tripped"):
        yield Finding("It had tripped before this time.", "error", "The rig was tripped.")
    for event in list(programs.values())[-_MOST_PROGRAMS:]:
        sentence = f"At {local(event.stamp)}, {reworded(event.message)}."
        failed = _field(event, "state") == "failed"
        yield Finding(sentence, "error", "A program ended early.") if failed else Finding(sentence)
    if hold := latest.get(_SHORT_HOLD):
        yield Finding(f"At {local(hold.stamp)}, {hold.message}.", "warning", "A hold was not kept.")
    if stop := latest.get("stop"):
        sentence = f"The run ended at {local(stop.stamp)}: {stop.message}."
        yield Finding(sentence, "error", "The run failed.") if stop.level == "error" else Finding(sentence)
    elif selection.until == math.inf:
        yield Finding("No end is recorded: the run is still going, or it was killed.")


def _field(event: EventRow, key: str) -> object:
    with suppress(ValueError, LookupError, TypeError):
        return json.loads(event.data or "")[key]
    return None


def _limits(survey: Survey) -> Iterator[Finding]:
    setup = survey.setup
    for k, (least, stamp) in enumerate(survey.closest):
        if least < 0:
            depth = f"{-least:.3g} {setup.units[k]}".strip()
            lasted = duration_in_words(survey.outside[k] * setup.period)
            sentence = (
                f"{setup.names[k]} was beyond a limit for {lasted}, by up to {depth}, at {local(stamp)}."
            )
            yield Finding(sentence, "error", "A limit was crossed.")
    if inside := [setup.names[k] for k, (least, _) in enumerate(survey.closest) if 0 <= least < math.inf]:
        yield Finding(f"Every reading of {', '.join(inside)} was inside its limits.")


def _tracking(survey: Survey, off: dict[str, str]) -> Iterator[Finding]:
    tracking, setup = survey.tracking, survey.setup
    if not survey.total("auto"):
        yield Finding("It was never in auto, so no set-point was followed.")
    for k in np.flatnonzero(tracking.ticks).tolist():
        name, last = setup.names[k], tracking.last[k]
        mean, end = (
            f"{size:.2g} {setup.units[k]}".strip()
            for size in (tracking.absolute[k] / tracking.ticks[k], abs(last))
        )
        side = "below" if last < 0 else "above"
        sentence = f"{name} was {mean} from its set-point on average, and ended {end} {side} it"
        if why := off.get(name):
            yield Finding(f"{sentence}: {why}.", "warning", "A set-point was not reached.")
        else:
            yield Finding(f"{sentence}.")


def _running(survey: Survey) -> Iterator[Finding]:
    ticks = survey.ticks_of.total()
    if not ticks:
        yield Finding("No ticks were recorded.", "warning", "There is nothing to judge.")
    for count, least, what in (
        (survey.total("fault"), 0, "A reading or a write was missing in {}."),
        (survey.total("no new plan"), NOTABLE * ticks, "The controller had no new plan in {}."),
        (survey.total("overran") + survey.skipped, NOTABLE * ticks, "The deadline was missed in {}."),
        (survey.missing, 0, "Nothing is known of {} that could not be recorded."),
    ):
        if count > least:
            yield Finding(what.format(f"{count:,} tick{'s' * (count > 1)}"), "warning")
