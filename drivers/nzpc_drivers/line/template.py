"""A command with a place for its value: "VOLT {value}", or with a format, "VOLT{value:04d}"."""

import re
from decimal import Decimal

_PLACE = re.compile(r"\{value(?::([^{}]*))?\}")
_FORMAT = re.compile(
    r"(?P<head>(?:.?[<>=])?[-+ ]?0?(?P<width>\d{0,2}))(?:\.(?P<decimals>\d)f|(?P<whole>[dxX]))?"
)


class Template:
    """Raises ValueError for a command that is none. Other braces than those of {value} are plain text."""

    def __init__(self, command: str) -> None:
        self._command = command
        specs = set(_PLACE.findall(command))
        if not specs:
            raise ValueError('needs {value}, as in "VOLT {value}"')
        if len(specs) > 1 or not (form := _FORMAT.fullmatch(specs.pop())):
            raise ValueError("needs one format, such as {value:04d}, {value:+06.2f} or {value:02X}")
        self._head, self._whole, self._width = form["head"], form["whole"], int(form["width"] or 0)
        self.is_hex = self._whole in ("x", "X")
        self.decimals = 0 if self._whole else int(form["decimals"]) if form["decimals"] else None

    def fill(self, number: Decimal) -> str:
        text = self._text(number)
        return _PLACE.sub(lambda _: text, self._command)

    def misfit(self, number: Decimal) -> str | None:
        """Why the device would misread this number, if it would."""
        text = self._text(number)
        if number < 0 and self.is_hex:
            return f'would be sent as "{text}", but hexadecimal has no sign without a type such as "int16"'
        if 0 < self._width < len(text):
            return f'would be sent as "{text}", which is wider than the {self._width} places of its format'
        return None

    def _text(self, number: Decimal) -> str:
        return (
            format(int(number), self._head + self._whole) if self._whole else format(number, f"{self._head}f")
        )
