"""Rewrites the logs that are not plain tables as CSV, line for line."""

import re
from collections.abc import Iterator, Sequence

from nzpc import DataError
from nzpc_daemon.data.text import Text

_LABVIEW = "LabVIEW Measurement"
_MONITOR_STAMP = re.compile(r"(\d\d:\d\d:\d\d[.:]\d{3}) -?> ?|\[([\d:. -]{8,26})\] ?")
_VALUE = (
    r"""["']? *[:=] *["']?([^\s,;|"'}]+"""
    r"(?:,\d+(?![\w:=]))?"  # a decimal comma
    r"(?: \d\d:\d\d[\d:.]*)?"  # the time after a date
    r"(?: ?(?:°[CF]|%)| [CFK]\b(?! *[:=]))?)"
)
_LEADING_TIME = re.compile(r"\[?(\d(?:[\d:./ +TZ-]*\d)?Z?)(?=[\s,;|\]])")
_TIME_LABELS = r"time\w*|t|ts|millis|ms|elapsed\w*"


def as_table(text: Text, names: Sequence[str], time_column: str | None) -> Text:
    head = text.head()
    if head[0].startswith(_LABVIEW):
        return Text.of(_labview(text, "," if head[0].startswith(f"{_LABVIEW},") else "\t"))
    filled = [line for line in head if line.strip()]
    labels = [_labelled(re.escape(name)) for name in names]
    if 2 * sum(any(label.search(line) for label in labels) for line in filled) > len(filled):
        time = _labelled(re.escape(time_column) if time_column else _TIME_LABELS)
        return Text.of(_labelled_values(text, names, labels, time), first_line=0)
    if 2 * sum(bool(_MONITOR_STAMP.match(line)) for line in filled) > len(filled):
        return Text.of(_serial_monitor(text, next((d for d in "\t;," if d in filled[-1]), " ")))
    return text


def _labview(text: Text, delimiter: str) -> Iterator[str]:
    """Each segment has a header with the units, and with the time base where rows carry no time."""
    segment: dict[str, list[str]] = {}
    count = 0
    for line in text:
        key, *cells = line.rstrip("\n").split(delimiter)
        if key == "X_Value":
            units = segment.get("Y_Unit_Label", []) + [""] * len(cells)
            cells = [
                f"{name} ({unit})" if unit and name != key and f"({unit})" not in name else name
                for name, unit in zip(cells, units, strict=False)
            ]
            count = 0
            yield delimiter.join([key, *cells, *([] if "Comment" in cells else ["Comment"])]) + "\n"
        elif re.match(r"[A-Za-z*]", key):
            segment[key] = cells
            yield "\n"
        elif not key and any(cells) and segment.get("X_Columns", [""])[:1] == ["No"]:
            try:
                start, interval = (float(segment[name][0].replace(",", ".")) for name in ("X0", "Delta_X"))
            except (LookupError, ValueError):
                raise DataError(
                    "has no time column, and no X0 and Delta_X; save it with an X column"
                ) from None
            yield f"{start + count * interval:.9f}{line}"
            count += 1
        else:
            yield line


def _labelled(name: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![\w.])({name})(?: ?[(\[]([^)\]]{{1,12}})[)\]])?{_VALUE}", re.IGNORECASE)


def _labelled_values(
    text: Text, names: Sequence[str], labels: Sequence[re.Pattern[str]], time: re.Pattern[str]
) -> Iterator[str]:
    """Lines such as `T1:20.9,Q1:50`, as for Arduino's plotter, or of JSON."""
    own = next(filter(None, map(time.search, text.head())), None)
    if own and own[1].casefold() in (name.casefold() for name in names):
        own = None
    yield "\t".join([f"{own[1]} ({own[2]})" if own and own[2] else own[1] if own else "time", *names]) + "\n"
    timed = False
    for line in text:
        found = [label.search(line) for label in labels]
        if own:
            when = match[3] if (match := time.search(line)) else ""
        else:
            when = match[1].strip() if (match := _LEADING_TIME.match(line)) else ""
        timed = timed or bool(when and any(found))
        yield "\t".join([when, *(f"{match[3]} {match[2] or ''}" if match else "" for match in found)]) + "\n"
    if not timed:
        raise DataError("has no time on its lines; print one, or turn on the serial monitor's timestamps")


def _serial_monitor(text: Text, delimiter: str) -> Iterator[str]:
    """A terminal stamps every line that arrives, and so the header too."""
    for line in text:
        stamp = _MONITOR_STAMP.match(line)
        rest = line[stamp.end() :] if stamp else line
        if not re.match(r"\s*[+-]?\.?\d", rest):
            yield f"received{delimiter}{rest}"
        else:
            yield f'"{stamp[1] or stamp[2]}"{delimiter}{rest}' if stamp else f'""{delimiter}{rest}'
