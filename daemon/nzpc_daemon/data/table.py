"""From the bytes of a CSV file to columns of numbers."""

import csv
import math
from array import array
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from nzpc import DataError
from nzpc.arrays import Array

MAX_BYTES = 100_000_000


def read_table(path: Path, columns: Sequence[str]) -> tuple[Array, Array]:
    """The values, (rows, len(columns)) with NaN for an empty cell, and a number for each row's episode."""
    try:
        if not path.is_file():
            raise DataError("there is no such file")
        if path.stat().st_size > MAX_BYTES:
            raise DataError(f"is over {MAX_BYTES // 10**6} MB; keep the part in which the inputs move")
        with path.open(encoding="utf-8-sig", newline="") as file:
            return _parse(file, columns)
    except OSError as error:
        raise DataError(f"cannot be read: {error.strerror}") from None
    except (UnicodeDecodeError, csv.Error):
        raise DataError("is not CSV text in UTF-8; save it as that") from None


def _parse(lines: Iterable[str], columns: Sequence[str]) -> tuple[Array, Array]:
    reader = csv.reader(lines)
    rows = (row for row in reader if any(cell.strip() for cell in row))
    header = [cell.strip().casefold() for cell in next(rows, [])]
    places = [_place(column, header) for column in columns]
    episode_place = header.index("episode") if "episode" in header else None
    values, episodes, labels = array("d"), array("d"), dict[str, int]()
    for row in rows:
        if any(cell.strip() for cell in row[len(header) :]):
            raise DataError(f"line {reader.line_num} has more cells than the header; use a decimal point")
        row += [""] * (len(header) - len(row))
        for column, place in zip(columns, places, strict=True):
            try:
                values.append(float(row[place].strip() or math.nan))
            except ValueError:
                problem = f"{row[place]!r:.40} is not a number"
                raise DataError(f'line {reader.line_num}, column "{column}": {problem}') from None
        label = "" if episode_place is None else row[episode_place].strip()
        episodes.append(labels.setdefault(label, len(labels)))
    return np.array(values).reshape(-1, len(columns)), np.array(episodes)


def _place(column: str, header: list[str]) -> int:
    wanted = column.strip().casefold()
    if header.count(wanted) != 1:
        problem = "more than one" if wanted in header else "no"
        found = ", ".join(header)[:200] or "nothing"
        raise DataError(f'has {problem} column "{column}"; its comma-separated header holds {found}')
    return header.index(wanted)
