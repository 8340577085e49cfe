"""Holds the data against the limits of its channels, which shows a wrong unit where none is written."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from nzpc import Episode
from nzpc_daemon.data.layout import Layout
from nzpc_daemon.text import limits_in_words

LEAST_SHARE = 0.02  # of an actuator's range, that the data has to cover
_NEAR_OFF = 0.05  # of an actuator's range
_MOST_OUTSIDE = 0.9  # of a sensor's samples
_FAR = 10  # times the size of an actuator's limits


@dataclass(frozen=True)
class Misfit:
    message: str
    wrong_unit: bool  # it has no other likely cause, so the data must not be controlled with


def rounded(value: float, span: float) -> str:
    """To a hundredth of `span` or better, and three digits at the least."""
    digits = 3 + math.floor(math.log10(max(abs(value) / span, 1)))
    return f"{float(f'{value:.{digits}g}'):.15g}"


def misfits(episodes: Sequence[Episode], layout: Layout) -> Iterator[Misfit]:
    for actuator, values in zip(layout.actuators, np.vstack([e.u for e in episodes]).T, strict=True):
        low, high, span = values.min(), values.max(), actuator.max - actuator.min
        limits = f"{limits_in_words(actuator.min, actuator.max)} {actuator.unit}".rstrip()
        runs = f"{actuator.column} runs from {low:.4g} to {high:.4g} in the data"
        near_off = actuator.min == 0 and high <= _NEAR_OFF * span  # such as 0 to 5 V, taken for percent
        if math.isfinite(span) and high > low and (high - low < LEAST_SHARE * span or near_off):
            fraction = max(abs(low), abs(high)) <= 1 and high - low > 0.05 and span >= 100
            advice = (
                "That looks like a fraction: convert the column to the config's unit"
                if fraction
                else "Check that both use the same unit"
            )
            lowest, highest = (
                rounded(limit, high - low)
                for limit in (max(2 * low - high, actuator.min), min(2 * high - low, actuator.max))
            )
            yield Misfit(
                f"{runs}, which is {(high - low) / span:.2%} of its range ({limits}). {advice}. If the rig "
                f"needs no more, narrow its min and max to about {lowest} and {highest}.",
                fraction,
            )
        size = max(abs(actuator.min), abs(actuator.max))
        if np.median(np.abs(values)) > _FAR * size or (
            actuator.unit == "%" and np.quantile(values, 0.95) > 1.1 * max(size, 100)
        ):
            yield Misfit(
                f"{runs}, far beyond its limits ({limits}). Convert the column to the config's unit.", True
            )
    for sensor, values in zip(layout.sensors, np.vstack([e.y for e in episodes]).T, strict=True):
        if (outside := np.mean((values < sensor.min) | (values > sensor.max))) > _MOST_OUTSIDE:
            yield Misfit(
                f"{sensor.column} runs from {values.min():.4g} to {values.max():.4g} in the data, "
                f"and {outside:.0%} "
                f"of that is outside its limits ({limits_in_words(sensor.min, sensor.max)}). "
                "If the column has "
                "another unit than the config, put that in its header.",
                False,
            )
