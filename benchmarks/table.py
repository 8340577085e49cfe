"""Figures against their targets, printed as a Markdown table."""

import operator
from collections.abc import Iterable
from dataclasses import dataclass

_RELATIONS = {"≤": operator.le, "<": operator.lt, "≥": operator.ge}


@dataclass(frozen=True)
class Figure:
    what: str
    value: float
    relation: str = ""  # to the target; empty for a figure that has none
    target: float = 0.0
    unit: str = ""

    @property
    def met(self) -> bool:
        return not self.relation or _RELATIONS[self.relation](self.value, self.target)

    def __str__(self) -> str:
        target = f"{self.relation} {_number(self.target)}{self.unit}" if self.relation else ""
        return f"| {self.what} | {_number(self.value)}{self.unit} | {target}{'' if self.met else ' MISSED'} |"


def _number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 1000 else f"{value:.4g}" if 99 < value < 100 else f"{value:.3g}"


def show(figures: Iterable[Figure]) -> int:
    """Print each figure as it comes. Returns the exit status: 1 if a target was missed."""
    print("| Figure | Measured | Target |\n|---|---|---|")
    status = 0
    for figure in figures:
        print(figure, flush=True)
        status |= not figure.met
    return status
