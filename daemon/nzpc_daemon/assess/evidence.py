"""Reads the data, fits it, and scores the tube on what it was not learned from."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from nzpc import DataError, Episode, Settings, SettingsError
from nzpc.arrays import Array
from nzpc.description import Description, describe
from nzpc.validation import Validation, validate
from nzpc_daemon.assess.holdout import MOST_TICKS, folds, scorable_horizon, steps, thinned
from nzpc_daemon.config import Config, ConfigError
from nzpc_daemon.config.translate import config_key
from nzpc_daemon.data import Recording, read_file, real_cause
from nzpc_daemon.errors import UsageError

Progress = Callable[[int, int], None]  # the parts that are done, and how many there are


@dataclass(frozen=True, eq=False)
class Evidence:
    """A *drive* is an actuator or a measured disturbance; the actuators come first."""

    config: Config
    episodes: list[Episode]
    model: Description
    validation: Validation
    held_out: str  # what the validation predicted, in words
    notes: list[str]
    as_logged: list[Episode]  # before they were resampled

    @property
    def sensors(self) -> list[str]:
        return [output.name for output in self.config.settings.outputs]

    @property
    def drives(self) -> list[str]:
        return self.config.settings.drive_names

    @cached_property
    def sensor_values(self) -> Array:
        return np.vstack([episode.y for episode in self.episodes])

    @cached_property
    def drive_values(self) -> Array:
        return np.vstack([np.hstack([episode.u, episode.d]) for episode in self.episodes])

    def unit(self, channel: str) -> str:
        return self.config.channels[channel].unit

    def amount(self, value: float, channel: str, digits: int = 6) -> str:
        return f"{value:.{digits}g} {self.unit(channel)}".rstrip()


def gather(config: Config, files: Sequence[Path], held_out: Path | None, progress: Progress) -> Evidence:
    """Raises UsageError where no assessment can be made."""
    if not files:
        raise ConfigError(config.path, "controller.data: names no file; add one, or give --data CSV")
    config.require_period()
    notes: list[str] = []
    recordings = [_read(config, path, notes) for path in files]
    episodes = [episode for recording in recordings for episode in recording.episodes]
    unseen = _read(config, held_out, notes).episodes if held_out else []
    for path, recording in zip(files, recordings, strict=True):
        if unseen and np.array_equal(unseen[0].y, recording.episodes[0].y):
            raise UsageError(
                f"--validate {held_out} has the data of {path}, which is learned from; use another"
            )
    try:
        model = describe(config.settings, episodes)
    except SettingsError as error:
        raise ConfigError(config.path, f"{config_key(error)}: {error.problem}") from None
    except DataError as error:
        raise _refusal(config, error, files, ", ".join(map(str, files))) from None

    splits = [(episodes, thinned(unseen, MOST_TICKS))] if held_out else list(folds(episodes))
    settings = config.settings
    parts, failures = _validated(settings, splits, progress)
    if not (parts or held_out) and (most := scorable_horizon(episodes, max(model.delays))) < settings.horizon:
        notes.append(f"the data is short, so predictions are scored only {most} ticks ahead")
        parts, failures = _validated(replace(settings, horizon=most), splits, progress)
    if not parts:
        where = f"--validate {held_out}" if held_out else "with a block of time held out"
        raise _refusal(config, failures[0], [held_out] if held_out else files, where)
    if failures:
        notes.append(f"{len(failures)} of {len(splits)} blocks of time could not be held out: {failures[0]}")
    pooled = Validation(
        measured=np.concatenate([part.measured for part in parts]),
        centre=np.concatenate([part.centre for part in parts]),
        half_width=np.concatenate([part.half_width for part in parts]),
    )
    source = str(held_out or f"{len(parts)} blocks of time, each held out in turn")
    words = f"{pooled.scored[0]:,} of the {steps(unseen or episodes):,} ticks of {source}"
    as_logged = [episode for recording in recordings for episode in recording.as_logged]
    return Evidence(config, episodes, model, pooled, words, notes, as_logged)


def _validated(
    settings: Settings, splits: Sequence[tuple[list[Episode], list[Episode]]], progress: Progress
) -> tuple[list[Validation], list[DataError]]:
    parts, failures = [], []
    for done, (learned, predicted) in enumerate(splits):
        progress(done, len(splits))
        try:
            parts.append(validate(settings, learned, predicted))
        except DataError as error:
            failures.append(error)
    return parts, failures


def _refusal(config: Config, error: DataError, files: Sequence[Path], where: str) -> UsageError:
    cause = real_cause(error, files, config.layout, config.period)
    return UsageError(f"{where}: {error}" if cause == str(error) else cause)


def _read(config: Config, path: Path, notes: list[str]) -> Recording:
    try:
        recording = read_file(path, config.layout, config.period)
    except DataError as error:
        raise UsageError(f"{path}: {error}") from None
    notes += [f"{path}: {note}" for note in recording.notes]
    return recording
