"""Reruns the controller on what a record says it was given, and compares its decisions."""

import tempfile
import tomllib
import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from nzpc import Controller, DataError, Result, SettingsError, Targets
from nzpc.arrays import Array
from nzpc_daemon.assemble import build_controller, build_devices
from nzpc_daemon.config import Config, load_config
from nzpc_daemon.core.controller_calls import ControllerCalls
from nzpc_daemon.core.modes import AUTO, Mode
from nzpc_daemon.core.targets import CurrentTargets, pinned_limits
from nzpc_daemon.core.tick import Slot, Snapshot
from nzpc_daemon.errors import UsageError
from nzpc_daemon.record.blocks import FAILURES, MODES, STATUSES, unpack_arrays
from nzpc_daemon.record.reader import Chunk, Reader, Run, Span

_MODES = [Mode(name) for name in MODES]
# A solve that the clock or an accident ended cannot be repeated, so its outcome is taken from the record.
_FED = (FAILURES.index("late"), FAILURES.index("solver"))
_EARLIER = "an earlier method made it; --config shows what today's would have decided"


@dataclass(frozen=True)
class Difference:
    run: int
    tick: int
    stamp: float
    actuator: str  # the one that differs most
    recorded: float
    replayed: float
    share: float  # of that actuator's range
    recorded_status: str | None
    replayed_status: str


@dataclass
class Verdict:
    tolerance: float
    runs: list[int] = field(default_factory=list)
    ticks: int = 0
    compared: int = 0  # decisions
    differences: int = 0
    first: Difference | None = None  # beyond the tolerance, or with another status
    largest: Difference | None = None  # even if it is within the tolerance
    fed: int = 0  # late or failed solves, whose outcome was taken from the record
    near_time_limit: int = 0  # differences on ticks slow enough for a solve to have been cut short
    not_replayed: int = 0  # decisions in the record with no known state to start from
    earlier_method: int = 0  # decisions of a method that this nzpc no longer has, so not compared
    missing: int = 0  # ticks that are not in the record
    notes: list[str] = field(default_factory=list)

    def note(self, run: Run, text: str) -> None:
        if (line := f"run {run.id}: {text}") not in self.notes:
            self.notes.append(line)


class Replay:
    """With `other`, its controller decides instead, on the recorded readings, inputs and targets."""

    def __init__(self, reader: Reader, tolerance: float, other: Config | None = None) -> None:
        self.verdict, self._reader, self._other = Verdict(tolerance), reader, other

    def add(self, span: Span, progress: Callable[[int], None] = lambda ticks: None) -> None:
        verdict, run = self.verdict, span.run
        verdict.runs.append(run.id)
        self._span, self._setup = span, run.setup
        self._ranges = np.array([i.max - i.min for i in run.setup.settings.inputs])
        self._calls: ControllerCalls | None = None
        self._built = False
        following, in_step, held = 0, True, 0
        earlier = run.setup.earlier_method and not self._other
        for chunk in self._reader.chunks(Span(run, self._reader.last_state(span), span.end), states=True):
            wanted = chunk.ticks[chunk.ticks["number"] >= span.first]
            in_step &= chunk.ticks["number"][0] == following
            following, held = chunk.ticks["number"][-1] + 1, held + len(wanted)
            decisions = int((wanted["mode"] == MODES.index("auto")).sum())
            if earlier:
                verdict.earlier_method += decisions
                verdict.note(run, _EARLIER)
            elif not (in_step := self._follow(chunk, bool(in_step))):
                verdict.not_replayed += decisions
            progress(len(wanted))
        verdict.ticks += held
        verdict.missing += span.end - span.first - held

    def _follow(self, chunk: Chunk, in_step: bool) -> bool:
        """Replay the chunk if the controller's state before it is known, and return whether it was."""
        if not self._built:
            controller, self._built = self._controller(self._span.run), True
            self._calls = ControllerCalls(controller) if controller else None
        if self._calls is None:
            return False
        if not in_step or chunk.ticks["restored"][0]:
            in_step = self._restore(self._calls, chunk.state)
        if not (in_step or self._other):
            return False
        if not in_step:
            self.verdict.note(
                self._span.run, "no snapshot fits, so these settings lack what had been learned"
            )
            self._calls.controller.resume()
        self._rerun(self._calls, chunk)
        return True

    def _restore(self, calls: ControllerCalls, state: bytes | None) -> bool:
        if state is None:
            return False
        try:
            snapshot: Snapshot = unpack_arrays(state)
            calls.prepare(Slot(0.0, 0.0), snapshot, afresh=False)
        except (ValueError, TypeError, zlib.error) as error:
            if not self._other:
                self.verdict.note(self._span.run, f"a snapshot cannot be used: {error}")
            return False
        return True

    def _rerun(self, calls: ControllerCalls, chunk: Chunk) -> None:
        names = chunk.ticks.dtype.names or ()
        horizon = calls.controller.settings.horizon
        targets, targets_index = _current(chunk.target_sets[0], horizon, ()), -1
        for values in zip(*(chunk.ticks[name].tolist() for name in names), strict=True):
            tick = dict(zip(names, values, strict=True))
            if tick["targets"] != targets_index:
                targets_index = tick["targets"]
                targets = _current(chunk.target_sets[targets_index], horizon, tick["pinned"])
            mode, fed = _MODES[tick["mode"]], tick["failure"] in _FED and not tick["discarded"]
            slot = Slot(tick["time"], tick["stamp"], tick["lateness"], tick["skipped"], tick["regular"])
            calls.prepare(slot, None, tick["afresh"], tuple(tick["found"]))
            y, d = tuple(tick["given"]), tuple(tick["d"])
            had_time = tick["time_limit"] > 0  # without any, it did not even learn
            result = calls.decide(mode, y, d, targets, 0.0 if fed and not had_time else None)
            if tick["discarded"] or (fed and had_time):
                result = calls.discard()
            calls.conclude(mode, tuple(tick["u"]), tick["overran"])
            if mode is AUTO and result and tick["number"] >= self._span.first:
                self.verdict.fed += fed or tick["discarded"]
                self._compare(tick, result)

    def _compare(self, tick: dict[str, Any], result: Result) -> None:
        verdict, setup = self.verdict, self._setup
        verdict.compared += 1
        shares = np.abs(result.u - tick["decided"]) / self._ranges
        worst, status = int(shares.argmax()), STATUSES[tick["status"]]
        share = float(shares[worst])
        differs = not share <= verdict.tolerance or status != result.status
        is_largest = share > (verdict.largest.share if verdict.largest else 0.0)
        if not (differs or is_largest):
            return
        difference = Difference(
            self._span.run.id, tick["number"], tick["stamp"], setup.settings.inputs[worst].name,
            tick["decided"][worst], float(result.u[worst]), share, status, result.status.value,
        )  # fmt: skip
        if is_largest:
            verdict.largest = difference
        if differs:
            verdict.differences += 1
            verdict.first = verdict.first or difference
            verdict.near_time_limit += not self._other and _near_time_limit(tick)

    def _controller(self, run: Run) -> Controller | None:
        if other := self._other:
            if list(other.channels) != run.setup.names or other.period != run.setup.period:
                self.verdict.note(run, f"it has other channels or another period than {other.path}")
                return None
            return build_controller(
                other, build_devices(other) if _needs_plant(other.settings.method) else []
            )
        if (episodes := self._reader.episodes(run)) is None:
            return None
        try:
            dynamics = _dynamics(run) if _needs_plant(run.setup.settings.method) else None
            return Controller(run.setup.settings, episodes, dynamics)
        except (DataError, SettingsError, UsageError) as error:
            self.verdict.note(run, f"its controller cannot be built: {error}")
            return None


def _current(table: Array, horizon: int, pinned: Sequence[float]) -> CurrentTargets:
    """A horizon longer than the recorded one keeps the last row."""
    setpoint, y_min, y_max = map(tuple, table[:, 0].tolist())
    ahead = np.minimum(np.arange(1, horizon + 1), table.shape[1] - 1)
    preview = Targets(table[0, ahead], table[1, ahead], table[2, ahead], *pinned_limits(pinned))
    return CurrentTargets(setpoint, y_min, y_max, preview)


def _near_time_limit(tick: dict[str, Any]) -> bool:
    return bool(tick["step_s"] > tick["time_limit"])


def _needs_plant(method: str) -> bool:
    return method == "rmpc-zono"


def _dynamics(run: Run) -> Any:
    """The baseline's true model. Only a shipped plant is loaded: a record must not choose code to run."""
    from nzpc_sim.plants import MODELS

    if any(table.get("plant") not in MODELS for table in tomllib.loads(run.config)["devices"].values()):
        raise UsageError("its plant is your own code; give its config with --config")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "recorded.toml")
        path.write_text(run.config, encoding="utf-8")
        return getattr(build_devices(load_config(path))[0], "dynamics", None)
