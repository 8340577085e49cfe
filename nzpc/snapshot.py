"""The stored form of a controller: named arrays, stamped with a version and with what gives them meaning."""

import hashlib
from collections.abc import Mapping

import numpy as np

from nzpc.arrays import Array
from nzpc.episode import DataError
from nzpc.model.arx import ArxStructure
from nzpc.model.scaling import Scaling
from nzpc.settings import Settings

VERSION = 1


def stamp(settings: Settings, scaling: Scaling, structure: ArxStructure) -> dict[str, Array]:
    names = settings.channel_names
    sizes = [settings.method, settings.horizon, settings.window, structure.order, *structure.delays]
    scales = [f"{x:.9g}" for scale in (scaling.y, scaling.u, scaling.d) for x in (*scale.centre, *scale.size)]
    digest = hashlib.sha256(" ".join(map(str, [*names, *sizes, *scales])).encode()).digest()
    return {"version": np.array(float(VERSION)), "fingerprint": np.array(list(digest), dtype=float)}


def accepted(stored: Mapping[str, Array], own: Mapping[str, Array]) -> dict[str, Array]:
    """A copy of `stored` if it can stand in for a controller's `own` snapshot. Raises DataError if not."""
    if not np.array_equal(stored.get("version", ()), own["version"]):
        raise DataError("the learned state has a format that this version does not know")
    if not np.array_equal(stored.get("fingerprint", ()), own["fingerprint"]):
        raise DataError("the learned state is from other channels, input limits, settings or offline data")
    for name, array in own.items():
        if name not in stored or np.shape(stored[name]) != array.shape or not np.isfinite(stored[name]).all():
            raise DataError(f"the learned state is damaged, at {name!r}")
    return {name: np.array(stored[name], dtype=float) for name in own}
