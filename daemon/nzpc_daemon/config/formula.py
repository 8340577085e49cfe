"""Arithmetic on named channels. It is parsed here, and never run as Python.

sum = product {("+" | "-") product}        signed = {"+" | "-"} atom ["^" signed]
product = signed {("*" | "/") signed}      atom = number | name | function "(" sum {"," sum} ")" | "(" sum ")"
"""

import math
import re
from collections.abc import Callable, Collection, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from nzpc_daemon.config.problems import suggest

MAX_LENGTH = 1000  # characters
MAX_DEPTH = 20  # of brackets, functions and powers within each other

Value = Any  # a number, or an array of them; NaN where there is none

_TOKEN = re.compile(
    r"\s*(?:(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)"
    r"|(?P<name>[^\W\d]\w*|'[^']+')|(?P<sign>\*\*|\S)|(?P<end>\Z))"
)
_SHOWN = 35  # characters on either side of a mistake


def _first(*values: Value) -> Value:
    return reduce(lambda a, b: np.where(np.isnan(a), b, a), values)


def _mean(*values: Value) -> Value:
    return np.divide(sum(np.nan_to_num(v) for v in values), sum(1.0 - np.isnan(v) for v in values))


_OF_ONE: dict[str, Callable[..., Value]] = {"abs": np.abs, "sqrt": np.sqrt, "log": np.log, "exp": np.exp}
_OF_MANY: dict[str, Callable[..., Value]] = {
    "min": lambda *values: reduce(np.minimum, values),
    "max": lambda *values: reduce(np.maximum, values),
    "mean": _mean,
    "first": _first,
}
_FUNCTIONS = _OF_MANY | _OF_ONE
_OPERATIONS: dict[str, Callable[..., Value]] = _FUNCTIONS | {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "^": lambda a, b: np.power(a, b) + 0 * a + 0 * b,  # or a missing value to the power of 0 would be 1
    "negative": np.negative,
}


class FormulaError(ValueError):
    """The message shows the place, on two further lines."""

    def __init__(self, text: str, place: int, problem: str) -> None:
        start = max(place - _SHOWN, 0)
        shown = "".join(c if c.isprintable() else " " for c in text[start : place + _SHOWN])
        super().__init__(f"at character {place + 1}, {problem}\n    {shown}\n    {' ' * (place - start)}^")
        self.place = place


class _Step(NamedTuple):
    """In postfix order. With no `arguments` it is a number or a name, and else an operation."""

    what: float | str
    arguments: int
    place: int


class Formula:
    """Raises FormulaError. It may use the `known` names, each of which is a `kind`."""

    def __init__(self, text: str, known: Collection[str], kind: str = "sensor") -> None:
        self._text, self._steps = text, _Parser(text, known, kind).steps
        used = [step.what for step in self._steps if not step.arguments and isinstance(step.what, str)]
        self.names = tuple(dict.fromkeys(used))
        if not used:
            raise FormulaError(text, 0, f"there is no {kind} in this formula")

    @property
    def alternatives(self) -> tuple[str, ...]:
        """The channels that measure what it does, if it is only a `first` or a `mean` of channels."""
        plain = all(s.what in (("first", "mean") if s.arguments else self.names) for s in self._steps)
        return self.names if plain else ()

    def __call__(self, values: Mapping[str, Value]) -> Value:
        """NaN wherever a part is missing, undefined or infinite, unless `first` or `mean` passes over it."""
        stack: list[Value] = []
        for what, arguments, _ in self._steps:
            if arguments:
                stack[-arguments:] = [_operate(str(what), *stack[-arguments:])]
            else:
                stack.append(_finite(values[what]) if isinstance(what, str) else what)
        return stack[0]

    def linear(self) -> tuple[dict[str, float], float]:
        """Each name's weight, and the constant. Raises FormulaError unless it is linear."""
        unit, stack = np.eye(len(self.names) + 1), list[Value]()  # a row is [constant, weights]
        for what, arguments, place in self._steps:
            if not arguments:
                stack.append(unit[1 + self.names.index(what)] if isinstance(what, str) else what * unit[0])
                continue
            rows = stack[-arguments:]
            fixed = [not row[1:].any() for row in rows]
            if all(fixed):
                row = unit[0] * _operate(str(what), *(row[0] for row in rows))
            elif what in ("+", "-", "negative", "mean"):
                row = _operate(str(what), *rows)
            elif (what == "*" and any(fixed)) or (what == "/" and fixed[1]):
                row = _operate(str(what), *(r[0] if f else r for r, f in zip(rows, fixed, strict=True)))
            else:
                problem = "this is not linear; only add, subtract, and multiply or divide by numbers"
                raise FormulaError(self._text, place, problem)
            if np.isnan(row).any():
                raise FormulaError(self._text, place, "this has no finite value")
            stack[-arguments:] = [row]
        constant, *weights = stack[0].tolist()
        return dict(zip(self.names, weights, strict=True)), constant


def _operate(what: str, *values: Value) -> Value:
    with np.errstate(all="ignore"):
        return _finite(_OPERATIONS[what](*values))


def _finite(value: Value) -> Value:
    return np.where(np.isfinite(value), value, np.nan)


class _Parser:
    """Recursive descent, with one token of look-ahead."""

    def __init__(self, text: str, known: Collection[str], kind: str) -> None:
        self._text, self._known, self._kind = text, known, kind
        self.steps: list[_Step] = []
        self._type, self._token, self._place, self._depth = "", "", 0, 0
        if len(text) > MAX_LENGTH:
            raise FormulaError(text, MAX_LENGTH, f"it is longer than {MAX_LENGTH:,} characters")
        self._take()
        self._sum()
        if self._type != "end":
            raise self._expected("an operator such as + or *")

    def _take(self) -> tuple[str, int]:
        """The token and its place. The next one takes its turn."""
        taken = self._token, self._place
        found = _TOKEN.match(self._text, self._place + len(self._token))
        assert found and found.lastgroup, "some kind of token fits any text"
        self._type, self._token = found.lastgroup, found[found.lastgroup]
        self._place = found.start(self._type)
        return taken

    def _expected(self, what: str) -> FormulaError:
        found = "it ends" if self._type == "end" else f"there is {self._token[:_SHOWN]!r}"
        return FormulaError(self._text, self._place, f"{found} where {what} is expected")

    def _chain(self, signs: tuple[str, str], operand: Callable[[], None]) -> None:
        operand()
        while self._token in signs:
            sign, place = self._take()
            operand()
            self.steps.append(_Step(sign, 2, place))

    def _sum(self) -> None:
        self._chain(("+", "-"), lambda: self._chain(("*", "/"), self._signed))

    def _signed(self) -> None:
        if self._depth > MAX_DEPTH:
            raise FormulaError(self._text, self._place, f"it is nested more than {MAX_DEPTH} deep")
        self._depth, start, negative = self._depth + 1, self._place, False
        while self._token in ("+", "-"):
            negative ^= self._take()[0] == "-"
        self._atom()
        if self._token in ("^", "**"):
            _, place = self._take()
            self._signed()
            self.steps.append(_Step("^", 2, place))
        if negative:
            self.steps.append(_Step("negative", 1, start))
        self._depth -= 1

    def _atom(self) -> None:
        if self._type not in ("number", "name") and self._token != "(":
            raise self._expected("a number or a name")
        is_number, (token, place) = self._type == "number", self._take()
        if is_number:
            if not math.isfinite(float(token)):
                raise FormulaError(self._text, place, "this number is too large")
            self.steps.append(_Step(float(token), 0, place))
        elif token == "(":
            self._sum()
            self._close()
        elif self._token == "(":
            self._call(token, place)
        elif (name := token.strip("'")) in self._known:
            self.steps.append(_Step(name, 0, place))
        else:
            problem = f'there is no {self._kind} "{name:.64}"; {suggest(name[:64], self._known)}'
            raise FormulaError(self._text, place, problem)

    def _call(self, function: str, place: int) -> None:
        if function not in _FUNCTIONS:
            problem = f'there is no function "{function:.64}"; {suggest(function[:64], _FUNCTIONS)}'
            raise FormulaError(self._text, place, problem)
        arguments = 0
        while not arguments or self._token == ",":
            self._take()
            self._sum()
            arguments += 1
        self._close()
        if function in _OF_ONE and arguments > 1:
            raise FormulaError(self._text, place, f"{function} takes one value, not {arguments}")
        self.steps.append(_Step(function, arguments, place))

    def _close(self) -> None:
        if self._token != ")":
            raise self._expected("an operator or ')'")
        self._take()
