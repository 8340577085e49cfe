"""The bytes of a block. Each blob is a zlib stream, whose checksum also shows damage."""

import json
import math
import struct
import zlib
from collections.abc import Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

from nzpc import Episode, Settings
from nzpc.arrays import Array
from nzpc_daemon.core.targets import CurrentTargets
from nzpc_daemon.core.tick import Snapshot, Tick
from nzpc_daemon.record.schema import BlockRow
from nzpc_daemon.record.setup import VERSION

Ticks = NDArray[np.void]

# A stored code is a place in one of these, so they only ever grow at the end.
MODES = ("standby", "manual", "excite", "auto", "tripped")
STATUSES = (None, "optimal", "relaxed", "last-plan", "safe", "manual", "excite", "auto")
FAILURES = (None, "infeasible", "late", "solver", "measurement", "model")
INSIDE = (None, True, False)

_MODE, _STATUS, _FAILURE, _INSIDE = (
    {value: code for code, value in enumerate(values)} for values in (MODES, STATUSES, FAILURES, INSIDE)
)
_SCALARS = {
    "q": ("number", "episode", "skipped"),
    "d": ("time", "stamp"),
    "f": ("lateness", "read_s", "step_s", "write_s", "time_limit"),
    "I": ("targets",),  # a place among the target sets of the block
    "B": ("mode", "status", "failure", "inside"),
    "?": ("regular", "overran", "fault", "afresh", "discarded", "restored"),
}
_FAST = 1  # zlib's level


class Layout:
    """A block is its ticks, and then its target sets. All is little-endian, with no padding.

    A target set is (3, 1 + N, n_y): the set-points, lower and upper limits, now and over the horizon.
    """

    def __init__(self, settings: Settings, version: int = VERSION) -> None:
        n_y, n_u = len(settings.outputs), len(settings.inputs)
        # `decided` is the controller's input; `centre` and `half_width` are its prediction of the next y.
        vectors = {"y": n_y, "u": n_u, "d": len(settings.disturbances)}
        vectors |= {"decided": n_u, "centre": n_y, "half_width": n_y}
        if version > 1:
            vectors["given"] = n_y  # y, with the readings that the controller ignored
        if version > 2:
            vectors["pinned"] = n_u  # the values of the actuators that were in manual during `auto`, or NaN
            vectors["found"] = n_u  # on the actuators as driving began, and NaN on other ticks
        fields: list[Any] = [(name, f"<{code}") for code, names in _SCALARS.items() for name in names]
        self.dtype = np.dtype(fields + [(name, "<d", (size,)) for name, size in vectors.items()])
        codes = "".join(code * len(names) for code, names in _SCALARS.items())
        self.tick = struct.Struct(f"<{codes}{sum(vectors.values())}d")
        self.targets_shape = 3, 1 + settings.horizon, n_y
        self.targets = struct.Struct(f"<{math.prod(self.targets_shape)}d")

    def unpack(self, raw: bytearray) -> Ticks:
        """With today's fields, whatever the version."""
        stored = np.frombuffer(raw, self.dtype)
        names = list(self.dtype.names or ())
        if "pinned" in names:
            return stored
        later = {"given": "y", "pinned": "u", "found": "u"}
        added = [(new, self.dtype[like]) for new, like in later.items() if new not in names]
        ticks = np.empty(len(stored), [*self.dtype.descr, *added])
        ticks["given"], ticks["pinned"], ticks["found"] = stored["y"], math.nan, math.nan
        ticks[names] = stored
        return ticks

    def split(self, block: BlockRow) -> tuple[bytes, bytes]:
        """The bytes of its ticks and of its target sets. Raises ValueError or zlib.error if it is damaged."""
        raw, cut = zlib.decompress(block.ticks), block.length * self.tick.size
        if not 0 < cut < len(raw) or (len(raw) - cut) % self.targets.size:
            raise ValueError("a block has the wrong length")
        return raw[:cut], raw[cut:]


class Packer:
    """Gathers consecutive ticks into a block, at a few microseconds each."""

    def __init__(self, settings: Settings) -> None:
        self._layout, self._horizon = Layout(settings), settings.horizon
        self._no_input = [math.nan] * len(settings.inputs)
        self._no_tube = [math.nan] * (2 * len(settings.outputs))
        self._begin()

    @property
    def size(self) -> int:
        return len(self._ticks) + len(self._target_sets)

    def add(self, tick: Tick, state: Snapshot | None) -> None:
        """Only the first tick of a block may come with a `state`."""
        slot, result = tick.slot, tick.result
        if not self._stamps:
            self._first, self._state = tick.number, state
        if tick.targets is not self._current:
            self._add_targets(tick.targets)
        tube = result.tube if result else None
        self._stamps.append(slot.stamp)
        self._ticks += self._layout.tick.pack(
            tick.number, tick.episode, slot.skipped, slot.time, slot.stamp,
            slot.lateness, tick.read_s, tick.step_s, tick.write_s, tick.time_limit, self._targets_index,
            _MODE[tick.mode], _STATUS[tick.status],
            _FAILURE[result.failure if result else None], _INSIDE[result.inside if result else None],
            slot.regular, tick.overran, tick.fault is not None, tick.afresh, tick.discarded,
            tick.restored is not None,
            *tick.y, *tick.u, *tick.d, *(result.u.tolist() if result else self._no_input),
            *(tube.centre[0].tolist() + tube.half_width[0].tolist() if tube else self._no_tube),
            *(tick.given or tick.y), *(tick.targets.pinned or self._no_input),
            *(tick.found or self._no_input),
        )  # fmt: skip

    def seal(self) -> BlockRow:
        stamps, ticks = self._stamps, zlib.compress(self._ticks + self._target_sets, _FAST)
        state = None if self._state is None else pack_arrays(self._state)
        block = BlockRow(self._first, len(stamps), min(stamps), max(stamps), ticks, state)
        self._begin()
        return block

    def _begin(self) -> None:
        self._ticks, self._target_sets, self._stamps = bytearray(), bytearray(), list[float]()
        self._current: CurrentTargets | None = None
        self._targets_index, self._state = -1, None

    def _add_targets(self, targets: CurrentTargets) -> None:
        preview, values = targets.preview, list[float]()
        previews: tuple[Any, ...] = preview.setpoint, preview.y_min, preview.y_max
        for now, ahead in zip((targets.setpoint, targets.y_min, targets.y_max), previews, strict=True):
            values += now
            values += chain.from_iterable(ahead) if isinstance(ahead[0], list) else ahead * self._horizon
        self._target_sets += self._layout.targets.pack(*values)
        self._current, self._targets_index = targets, self._targets_index + 1


def pack_arrays(arrays: Mapping[str, Array]) -> bytes:
    """A line of JSON with the shapes, then the numbers. Unlike `numpy.savez`, it hardly holds the GIL."""
    stream, shapes = zlib.compressobj(_FAST), {name: array.shape for name, array in arrays.items()}
    parts = [stream.compress(json.dumps(shapes).encode() + b"\n")]
    parts += [stream.compress(np.asarray(array, "<d").ravel().data) for array in arrays.values()]
    return b"".join([*parts, stream.flush()])


def unpack_arrays(blob: bytes) -> dict[str, Array]:
    """Raises ValueError or zlib.error if it is damaged."""
    shapes, _, raw = zlib.decompress(blob).partition(b"\n")
    numbers, arrays = np.frombuffer(raw, "<d"), {}
    for name, shape in json.loads(shapes).items():
        size = math.prod(shape)
        arrays[name], numbers = numbers[:size].reshape(shape).copy(), numbers[size:]
    return arrays


def pack_episodes(episodes: Sequence[Episode]) -> bytes:
    return pack_arrays({f"{part}{k}": getattr(e, part) for k, e in enumerate(episodes) for part in "yud"})


def unpack_episodes(blob: bytes) -> list[Episode]:
    arrays = unpack_arrays(blob)
    return [Episode(*(arrays[f"{part}{k}"] for part in "yud")) for k in range(len(arrays) // 3)]
