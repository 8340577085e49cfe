"""Units of measurement: which spellings mean the same, and which convert beyond doubt."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from nzpc import DataError

DAY = 86_400.0


class _Unit(NamedTuple):
    """A value in it is `value * size + zero` in the first unit of its kind."""

    kind: str
    size: float = 1.0
    zero: float = 0.0


_TIMES = {
    1e-9: "ns nanos nanosecond",
    1e-6: "us μs usec micros microsecond",
    1e-3: "ms msec milli millisecond millisekunden",
    1.0: "s sec sek seg second sekunde sekunden seconde segundo secondi",
    60.0: "min minute minuten minuto",
    3600.0: "h hr hour std stunden heure hora",
    DAY: "d day tage jour",
}
_SECONDS = {word: size for size, words in _TIMES.items() for word in words.split()}
# These take a prefix, whose case matters.
_METRIC = {
    symbol: _Unit(kind, size)
    for kind, symbol, size in (
        *(
            (symbol, symbol, 1.0)
            for symbol in ("V", "A", "W", "Ω", "Hz", "N", "Nm", "g", "m", "mol", "S", "J")
        ),
        ("Pa", "Pa", 1.0),
        ("Pa", "bar", 1e5),
        ("Pa", "Torr", 101_325 / 760),
        ("L", "L", 1.0),
        ("L", "l", 1.0),
        ("Ω", "Ohm", 1.0),
        ("Ω", "ohm", 1.0),
        ("mol/L", "M", 1.0),
    )
}
_PREFIXES = {"": 1.0, "n": 1e-9, "μ": 1e-6, "u": 1e-6, "m": 1e-3, "c": 1e-2, "h": 1e2, "k": 1e3, "M": 1e6}
# These are matched in any case. A kind of its own converts to nothing.
_WORDS = {
    word: unit
    for words, unit in (
        ("°c c oc celsius °celsius centigrade", _Unit("K", 1.0, 273.15)),
        ("°f f of fahrenheit °fahrenheit", _Unit("K", 5 / 9, 459.67 * 5 / 9)),
        ("k °k kelvin", _Unit("K")),
        ("% percent pct prozent 0-100", _Unit("%")),
        ("0-1 fraction frac ratio pu p.u.", _Unit("fraction")),
        ("v volt vdc vac", _Unit("V")),
        ("a amp ampere aac", _Unit("A")),
        ("w watt", _Unit("W")),
        ("hz", _Unit("Hz")),
        ("meter metre", _Unit("m")),
        ("in inch inches", _Unit("m", 0.0254)),
        ("ft feet", _Unit("m", 0.3048)),
        ("liter litre", _Unit("L")),
        ("m3", _Unit("L", 1e3)),
        ("cm3 cc", _Unit("L", 1e-3)),
        ("lpm", _Unit("L/s", 1 / 60)),
        ("bar", _Unit("Pa", 1e5)),
        ("mbar", _Unit("Pa", 1e2)),
        ("kpa", _Unit("Pa", 1e3)),
        ("psi", _Unit("Pa", 6894.757293168)),
        ("atm", _Unit("Pa", 101_325.0)),
        ("rpm 1/min u/min r/min rev/min min-1", _Unit("rpm")),
        ("raw count adc dac lsb bit digit", _Unit("counts")),
        *(
            (word, _Unit(word))
            for word in (
                *(
                    "°",
                    "°r",
                    "r",
                    "rankine",
                    "‰",
                    "pwm",
                    "step",
                    "ph",
                    "ppm",
                    "ppb",
                    "rad",
                    "lb",
                    "gal",
                    "gpm",
                    "sccm",
                    "slm",
                ),
                *("psig", "psia", "barg", "bara", "mmhg", "lux", "db", "ntu"),
            )
        ),
    )
    for word in words.split()
}
_RANGE = re.compile(r"(-?\d+(?:\.\d+)?)(?:-|–|\.{2,3}|to)(\d+(?:\.\d+)?)(.*)")
# A degree sign, also as it looks after a wrong code page.
_DEGREE = re.compile(r"^(?:deg(?:rees?)?\.?|grad|[^\x00-\x7fμΩ‰]{1,2}(?=[CFK]$)|\?(?=[CFK]$))", re.IGNORECASE)


def seconds_in(unit: str) -> float | None:
    word = unit.casefold()
    return _SECONDS.get(word) or (_SECONDS.get(word.removesuffix("s")) if len(word) > 2 else None)


def is_unit(text: str) -> bool:
    return _parse(text) is not None


def conversion(written: str, wanted: str) -> tuple[float, float] | None:
    """The factor and offset from one unit to the other, or None if `written` is no known unit.

    Raises DataError where they differ and no conversion is beyond doubt.
    """
    source, target = _parse(written), _parse(wanted)
    if not written or not wanted or _spelling(written) == _spelling(wanted) or (source and source == target):
        return 1.0, 0.0
    if source and target and source.kind == target.kind:
        return source.size / target.size, (source.zero - target.zero) / target.size
    kinds = {unit.kind for unit in (source, target) if unit}
    words = [set(re.findall(r"%|[^\W\d]+", unit.casefold())) for unit in (written, wanted)]
    qualified = (
        not (source and target)
        and "/" not in written + wanted
        and (words[0] <= words[1] or words[1] <= words[0])
    )
    if (qualified and all(words)) or kinds == {"°", "K"}:  # "% open" is in "%", and "degrees" names no scale
        return 1.0, 0.0
    if not source and not re.search("[°/]", written):
        return None
    raise DataError(
        f'is in "{written}", but the config has "{wanted}"; convert its values, or if both mean the same, '
        "write them alike"
    )


def _spelling(text: str) -> str:
    return _DEGREE.sub("°", "".join(unicodedata.normalize("NFKC", text).split()))


@lru_cache(maxsize=256)
def _parse(text: str) -> _Unit | None:
    word = _spelling(text)
    if bounds := _RANGE.fullmatch(word):
        word = f"{float(bounds[1]):g}-{float(bounds[2]):g}"
        return _parse(bounds[3]) if bounds[3] else _WORDS.get(word, _Unit(word))
    for prefix, size in _PREFIXES.items():
        if word.startswith(prefix) and (unit := _METRIC.get(word.removeprefix(prefix))):
            return _Unit(unit.kind, size * unit.size)
    lower = word.casefold()
    if unit := _WORDS.get(lower) or (_WORDS.get(lower.removesuffix("s")) if len(word) > 3 else None):
        return unit
    if seconds := seconds_in(word):
        return _Unit("s", seconds)
    above, _, below = word.partition("/")
    if below and (top := _parse(above)) and (bottom := _parse(below)):
        return _Unit(f"{top.kind}/{bottom.kind}", top.size / bottom.size)
    return None
