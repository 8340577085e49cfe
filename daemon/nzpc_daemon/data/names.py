"""The name of a column or tag, as people and programs write it."""

import re
import unicodedata
from collections.abc import Sequence

from nzpc_daemon.data.units import is_unit

_BRACKETED = re.compile(r"(.+?) ?(?:\((.*)\)|\[(.*)\]| / (.+))")
_TEMPERATURE = re.compile(r"(°[CF]|\bdeg ?[CF]|\b(?:fahrenheit|celsius|kelvin))\b", re.IGNORECASE)
_SCANNER_CHANNEL = re.compile(r"^\d+ ?<(.+)>")  # a Keysight logger's "101 <T1> (C)"


def tidy(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).replace("_", " ").split()).strip("'\" ")


def fold(name: str) -> str:
    """A name without what people vary: case, spacing, underscores, and a spreadsheet's guarding quote."""
    return tidy(name).casefold()


def name_and_unit(name: str) -> tuple[str, str]:
    match = _BRACKETED.fullmatch(name[:200])
    return (match[1], (match[2] or match[3] or match[4] or "").strip()) if match else (name, "")


def unit_in(cell: str, column: str) -> str | None:
    """The unit with which `cell` names `column`: empty if it has none, and None if it is another name."""
    written, wanted = _SCANNER_CHANNEL.sub(r"\1", tidy(cell)), fold(column)
    name, unit = name_and_unit(written)
    if wanted in (fold(cell), written.casefold(), name.casefold()):
        return unit if is_unit(unit) or not (scale := _TEMPERATURE.search(written)) else scale[1]
    for text in (written, name):  # the brackets may hold a remark, such as a serial number
        rest = re.fullmatch(r",? (?:in )?(.+)|([°%].*)", text[len(wanted) :])
        unit = rest[1] or rest[2] if rest and text.casefold().startswith(wanted) else ""
        # In "level m" or "valve A", the letter is as likely to be a part of the name.
        if unit and is_unit(unit) and (len(unit) > 1 or unit.upper() in "%CFK"):
            return unit
    return None


def places_of(column: str, cells: Sequence[str], folded: Sequence[str]) -> list[int]:
    """Where `column` is written in full, or failing that, with a unit after it."""
    wanted = fold(column)
    near = [place for place, name in enumerate(folded) if wanted in name]
    return (
        [place for place in near if folded[place] == wanted]
        or [place for place in near if name_and_unit(folded[place])[0] == wanted]
        or [place for place in near if unit_in(cells[place], column) is not None]
    )
