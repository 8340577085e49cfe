"""When each sensor was held off its set-point, and why, pieced together from the events."""

import json
import math
from collections import deque
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from nzpc_daemon.core.modes import AUTO
from nzpc_daemon.core.tick import LIMITED
from nzpc_daemon.record.reader import Run, Span
from nzpc_daemon.record.report.markup import Line, table, tag
from nzpc_daemon.record.report.survey import MOST_LISTED
from nzpc_daemon.record.selection import Selection, local


class _Stretch(NamedTuple):
    began: float
    sensor: str
    why: str
    ended: float = math.inf
    lasted: bool = True  # for as long as control did


def reasons(selection: Selection, spans: Sequence[Span]) -> Iterator[str]:
    stretches = (stretch for span in spans for stretch in _stretches(selection, span.run))
    latest = deque((s for s in stretches if s.ended >= selection.since), MOST_LISTED)
    if latest:
        lines = (
            Line([s.sensor, local(s.began), local(s.ended) if s.ended < math.inf else "the end", s.why])
            for s in sorted(latest)
        )
        yield tag("h2", "Why a sensor was off its set-point")
        yield table("limited-by", ("Sensor", "From", "Until", "Reason"), lines)


def still_off(selection: Selection, run: Run) -> dict[str, str]:
    """Why each sensor was off its set-point when control ended, or the chosen time did."""
    found: dict[str, str] = {}
    for stretch in _stretches(selection, run):
        found.pop(stretch.sensor, None)
        if stretch.lasted and stretch.ended >= selection.since:
            found[stretch.sensor] = stretch.why
    return found


def _stretches(selection: Selection, run: Run) -> Iterator[_Stretch]:
    """From the start of the run, since a reason may have begun long before the chosen time."""
    held: dict[str, _Stretch] = {}
    for event in selection.reader.events(run, until=selection.until):
        if event.kind == "stop" or (event.kind == "mode" and event.mode != AUTO):
            yield from (held.pop(sensor)._replace(ended=event.stamp) for sensor in list(held))
        elif event.kind == LIMITED:
            try:
                data = json.loads(event.data or "")
                sensor, why, began = str(data["sensor"]), data["limited_by"], event.stamp - data["seconds"]
            except (ValueError, LookupError, TypeError):  # damaged; the list of events still has its message
                continue
            if sensor in held:
                yield held.pop(sensor)._replace(ended=began, lasted=False)
            if why:
                held[sensor] = _Stretch(began, sensor, str(why))
    yield from held.values()
