"""The stored form of a controller: named arrays, stamped with a version and with what gives them meaning."""

import hashlib
from collections.abc import Mapping, Sequence

import numpy as np

from nzpc.arrays import Array
from nzpc.episode import DataError
from nzpc.model.scaling import Scale, Scaling
from nzpc.settings import Settings

VERSION = 3
_STRUCTURE = "a model of another `order`, or other dead times"


def stamp(settings: Settings, scaling: Scaling, structure: Sequence[int]) -> dict[str, Array]:
    """`structure` is the model's order, its dead times, and −1 if a flow paces it."""
    digests = [digest(*values)[:8] for values in _meaning(settings, scaling, structure).values()]
    return {"version": np.array(float(VERSION)), "fingerprint": np.array(digests)}


def digest(*values: object) -> Array:
    return np.array(list(hashlib.sha256(" ".join(map(str, values)).encode()).digest()), dtype=float)


def rounded(*scales: Scale) -> list[str]:
    return [f"{x:.9g}" for scale in scales for x in (*scale.centre, *scale.size)]


def _meaning(settings: Settings, scaling: Scaling, structure: Sequence[int]) -> dict[str, list[object]]:
    """What the arrays depend on, by the words for a change of it."""
    return {
        "other channels": [*settings.channel_names],
        "another `method`": [settings.method],
        "another `horizon`": [settings.horizon],
        "another `window`": [settings.window],
        "another `min` or `max` of an input": [*rounded(scaling.u)],
        "other offline `data`": [*rounded(scaling.y, scaling.d)],
        _STRUCTURE: [*structure],
        "inputs with and without `levels` or `min_hold`": [any(i.switched for i in settings.inputs)],
    }


def require_same_meaning(
    stored: Mapping[str, Array], settings: Settings, scaling: Scaling, structure: Sequence[int]
) -> None:
    """Raises DataError, which names the first setting that differs."""
    if not np.array_equal(stored.get("version", ()), VERSION):
        raise DataError("the learned state has a format that this version does not know")
    if found := _differences(stored, settings, scaling, structure):
        raise DataError(f"the learned state is from {found[0]}")


def has_same_model(
    old: Mapping[str, Array], settings: Settings, scaling: Scaling, structure: Sequence[int]
) -> bool:
    """An earlier release may have fitted the same data otherwise. Raises DataError on any other change."""
    found = _differences(old, settings, scaling, structure)
    if others := [words for words in found if words != _STRUCTURE]:
        raise DataError(f"the learned state is from {others[0]}")
    return not found


def _differences(
    stored: Mapping[str, Array], settings: Settings, scaling: Scaling, structure: Sequence[int]
) -> list[str]:
    own = stamp(settings, scaling, structure)["fingerprint"]
    theirs = checked_copy(stored, {"fingerprint": own})["fingerprint"]
    each = zip(_meaning(settings, scaling, structure), own, theirs, strict=True)
    return [words for words, ours, other in each if not np.array_equal(ours, other)]


def checked_copy(stored: Mapping[str, Array], own: Mapping[str, Array]) -> dict[str, Array]:
    """The arrays of `stored` that can stand in for a controller's `own`. Raises DataError if one cannot."""
    for name, array in own.items():
        if name not in stored or np.shape(stored[name]) != array.shape or not np.isfinite(stored[name]).all():
            raise DataError(f"the learned state is damaged, at {name!r}")
    return {name: np.array(stored[name], dtype=float) for name in own}
