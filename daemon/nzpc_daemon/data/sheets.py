"""The cells of a workbook, streamed from its XML.

openpyxl's own reader pads each row to its last cell, even an empty one, and holds a row or a table of styles
whole before anything can be counted. So only its knowledge of dates and formats is used.
"""

import datetime
import posixpath
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import cached_property
from itertools import islice, repeat
from xml.parsers import expat

from openpyxl.styles.numbers import BUILTIN_FORMATS, is_date_format, is_timedelta_format
from openpyxl.utils.cell import column_index_from_string
from openpyxl.utils.datetime import MAC_EPOCH, WINDOWS_EPOCH, from_excel, from_ISO8601

from nzpc_daemon.data.text import SEARCHED_LINES

_LAST_ROW, _LAST_COLUMN = 2**20, 2**14  # of any sheet
_PADDED_COLUMNS = 256  # an empty cell up to here widens a row that may be the header
_LONGEST_ROW = 10**6  # characters; many cells may share one long string
_DEEPEST = 100  # elements within elements
_CHUNK = 2**16  # bytes

Element = tuple[str, dict[str, str], str]  # its name, its attributes, and the value within it
Spend = Callable[[int], None] | None  # is told how many elements are about to be parsed


class BudgetError(Exception):
    """More XML was to be parsed than a `Book` was allowed."""


class Book:
    """`budget` is how many more elements it may parse. The caller may set it anew."""

    def __init__(self, parts: Mapping[str, bytes], budget: float) -> None:
        self._parts, self._epoch, self.budget = parts, WINDOWS_EPOCH, budget
        links = {
            link["Id"]: (link["Type"].rpartition("/")[2], posixpath.join("/xl", link["Target"])[1:])
            for _, link, _ in _elements(parts["xl/_rels/workbook.xml.rels"], {"Relationship"}, self._spend)
        }
        self.sheets: dict[str, str] = {}  # the title of each part that is one
        for name, attributes, _ in _elements(parts["xl/workbook.xml"], {"sheet", "workbookPr"}, self._spend):
            if attributes.get("date1904") in ("1", "true"):
                self._epoch = MAC_EPOCH
            elif name == "sheet":
                link = next((value for key, value in attributes.items() if key.endswith(":id")), "")
                kind, part = links.get(link, ("", ""))
                if kind == "worksheet" and (part := posixpath.normpath(part)) in parts:
                    self.sheets[part] = attributes["name"]
        by_kind = {"sharedStrings": "xl/sharedStrings.xml", "styles": "xl/styles.xml"}
        by_kind |= {kind: part for kind, part in links.values() if part in parts}
        self.table, self._styles = (parts.get(by_kind[kind], b"") for kind in ("sharedStrings", "styles"))
        self._strings, self._unread = list[str](), strings_of(self.table, self._spend)

    def _spend(self, elements: int) -> None:
        self.budget -= elements
        if self.budget < 0:
            raise BudgetError("too much XML comes before its cells")

    @cached_property
    def _kinds(self) -> dict[str, str]:
        return _kinds_of_number(self._styles, self._spend)

    def _string(self, number: int) -> str:
        """They are read only as far as needed, so that a sheet past a limit is refused soon."""
        if number >= len(self._strings):
            self._strings += islice(self._unread, number + 1 - len(self._strings))
        return self._strings[number]

    def lines(self, sheet: str) -> Iterator[str]:
        cells: list[str] = []
        row = written = column = size = 0
        for name, attributes, text in _elements(self._parts[sheet], {"c", "row"}, self._spend):
            place = attributes.get("r")
            if name == "c":
                column = column_index_from_string(place.rstrip("0123456789")) if place else column + 1
                if column > _LAST_COLUMN:
                    raise ValueError(f"a row has more than {_LAST_COLUMN:,} cells")
                if text or (column <= _PADDED_COLUMNS and written < SEARCHED_LINES):
                    cells += [""] * (column - len(cells))
                    cells[column - 1] = value = text and self._shown(text, attributes)
                    size += len(value)
                continue
            row = int(float(place)) if place else row + 1
            if row > _LAST_ROW:
                return
            if size > _LONGEST_ROW:
                raise ValueError(f"row {row} has more than {_LONGEST_ROW:,} characters")
            if size and row > written:
                yield from repeat("\n", row - written - 1)
                # A CSV file that was opened with the wrong delimiter has each line in one cell.
                yield (cells[0] if size == len(cells[0]) else "\t".join(cells)) + "\n"
                written = row
            cells, column, size = [], 0, 0

    def _shown(self, text: str, attributes: Mapping[str, str]) -> str:
        match attributes.get("t", "n"):
            case "n":
                number = int(text) if text.lstrip("+-").isdigit() else float(text)
                kind = self._kinds.get(attributes.get("s", "0"))
                if kind == "percent":
                    return f"{100 * number:.15g}%"
                return self._time(number, kind) if kind else str(number)
            case "s":
                return self._string(int(text))
            case "b":
                return str(bool(int(text)))
            case "d":
                return _time_in_words(from_ISO8601(text))
        return _tidy(text)

    def _time(self, days: float, kind: str) -> str:
        try:
            time = from_excel(days, self._epoch, timedelta=kind == "duration")
        except (OverflowError, ValueError):
            return "#VALUE!"
        # A spreadsheet takes any 12:30 for hours and minutes, so that it is as ambiguous as it was in text.
        if kind == "h:mm" and isinstance(time, datetime.time) and not (time.second or time.microsecond):
            return f"{time:%H:%M}"
        return _time_in_words(time)


def count_elements(xml: bytes) -> int:
    return xml.count(b"<") - xml.count(b"</")


def strings_of(table: bytes, spend: Spend = None) -> Iterator[str]:
    """Those that cells share."""
    return (_tidy(text.replace("x005F_", "")) for _, _, text in _elements(table, {"si"}, spend))


def _time_in_words(time: object) -> str:
    return f"{time.total_seconds()} s" if isinstance(time, datetime.timedelta) else str(time)


def _tidy(text: str) -> str:
    return " ".join(text.replace('"', "").split())


def _kinds_of_number(styles: bytes, spend: Spend) -> dict[str, str]:
    """By the number of each style that shows a number as something else."""
    kinds = {str(number): _kind(code) for number, code in BUILTIN_FORMATS.items()}
    found: list[str] = []
    for name, attributes, _ in _elements(styles, {"numFmt", "xf", "cellStyleXfs", "cellXfs"}, spend):
        if name == "numFmt":
            kinds[attributes["numFmtId"]] = _kind(attributes["formatCode"])
        elif name == "xf":
            found.append(kinds.get(attributes.get("numFmtId", "0"), ""))
        elif name == "cellStyleXfs":
            found.clear()  # those were the named styles
        else:
            break
    return {str(style): kind for style, kind in enumerate(found) if kind}


def _kind(code: str) -> str:
    if is_date_format(code):
        return "duration" if is_timedelta_format(code) else "h:mm" if code in ("h:mm", "hh:mm") else "date"
    return "percent" if code.endswith("%") and "\\%" not in code else ""


def _elements(xml: bytes, wanted: Collection[str], spend: Spend = None) -> Iterator[Element]:
    """Each as it ends. No tree is built."""
    parser = expat.ParserCreate()
    parser.buffer_text = True
    unclosed: list[tuple[str, dict[str, str]]] = []
    ended: list[Element] = []
    pieces: list[str] = []

    def start(tag: str, attributes: dict[str, str]) -> None:
        name = tag.rpartition(":")[2] if ":" in tag else tag
        if name in ("v", "t") and unclosed[-1][0] != "rPh":  # which only says how a word is spoken
            parser.CharacterDataHandler = pieces.append
        elif pieces and name in wanted:
            pieces.clear()  # a value that stands outside any cell
        unclosed.append((name, attributes))

    def end(_: str) -> None:
        name, attributes = unclosed.pop()
        if name in wanted:
            ended.append((name, attributes, "".join(pieces)))
            pieces.clear()
        else:
            parser.CharacterDataHandler = None

    def refuse(*_: object) -> None:
        raise ValueError("it declares a document type")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.StartDoctypeDeclHandler = refuse
    for offset in range(0, len(xml), _CHUNK):
        chunk = xml[offset : offset + _CHUNK]
        if spend:
            spend(count_elements(chunk))
        parser.Parse(chunk, offset + _CHUNK >= len(xml))
        if len(unclosed) > _DEEPEST:
            raise ValueError("its elements are nested too deeply")
        yield from ended
        ended.clear()
