"""The sensors that have a `formula` in place of a device."""

from collections.abc import Mapping
from graphlib import CycleError, TopologicalSorter

from nzpc_daemon.config.formula import Formula, FormulaError, Value
from nzpc_daemon.config.problems import Problems


class Derived:
    """`texts` has each sensor and disturbance, with its formula or None. One formula may use another."""

    def __init__(self, texts: Mapping[str, str | None], problems: Problems) -> None:
        parsed: dict[str, Formula] = {}
        for name, text in texts.items():
            try:
                if text is not None:
                    parsed[name] = Formula(text, texts)
            except FormulaError as error:
                problems.add(f"sensors.{name}.formula", str(error))
        try:
            order = list(
                TopologicalSorter({n: formula.names for n, formula in parsed.items()}).static_order()
            )
        except CycleError as error:
            circle, order = error.args[1][::-1], []
            problems.add(f"sensors.{circle[0]}.formula", f"depends on itself: {' uses '.join(circle)}")
        self.formulas = {name: parsed[name] for name in order if name in parsed}  # each after those it uses
        self.sources: dict[str, tuple[str, ...]] = {}  # the measured channels behind each
        for name, formula in self.formulas.items():
            behind = [source for used in formula.names for source in self.sources.get(used, [used])]
            self.sources[name] = tuple(dict.fromkeys(behind))

    def complete(self, measured: Mapping[str, Value]) -> dict[str, Value]:
        """`measured`, and the value of each formula whose sources are in it."""
        values = dict(measured)
        for name, formula in self.formulas.items():
            if all(used in values for used in formula.names):
                values[name] = formula(values)
        return values
