"""Runs the observer over the offline data, and sizes the tube by the errors that it makes there."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from nzpc.arrays import Array
from nzpc.episode import Episode
from nzpc.model import tuning
from nzpc.model.arx import ArxModel
from nzpc.model.observer import Observer
from nzpc.model.timing import Timing


@dataclass(frozen=True, eq=False)
class Calibration:
    """Each is by output, in scaled units."""

    errors: Array  # (ticks, n_y): one step ahead, in size
    noise: Array  # the standard deviation of their part that changes from tick to tick
    least: Array  # what that is never taken to fall below
    speeds: Array  # (n_y, drives): the fastest change per tick that a unit step of each drive brings
    per_motion: Array  # the first step's error beyond the noise, per unit of recent motion
    growth: Array  # (steps, n_y): the error k steps ahead with no feedback, against that of the first
    gain_error: Array  # the error that comes with a predicted change, as a share of it


def least_noise(model: ArxModel, episodes: Sequence[Episode]) -> Array:
    changes = np.abs(np.vstack([np.diff(episode.y, axis=0) for episode in episodes]))
    resolution = np.nan_to_num(changes.min(axis=0, where=changes > 1e-9, initial=np.inf), posinf=0.0)
    of_resolution, of_data, _ = tuning.LEAST_NOISE
    return np.maximum(of_resolution * resolution, of_data * np.sqrt(model.noise.sum(axis=0))).clip(1e-7)


def calibrate(
    observer: Observer, episodes: Sequence[Episode], limits: Array, timing: Timing, steps: int
) -> Calibration:
    model = observer.model
    speeds = np.abs(np.diff(model.step_response(steps), axis=0, prepend=0)).max(axis=0)
    least = np.maximum(least_noise(model, episodes), tuning.LEAST_NOISE[-1])
    fade = tuning.RECENT_FADE ** (1 / timing.stretches)
    rows = [row for episode in episodes for row in _followed(observer, fade, speeds, episode)]
    known, y, drives, errors, motion, left = map(np.array, zip(*rows, strict=True))
    known = known[:, : -model.n_y].copy()
    noise = np.sqrt(
        np.minimum(
            np.square(np.diff(errors, axis=0)) / 2, tuning.SURPRISE**2 * np.square(errors).mean(axis=0)
        ).mean(axis=0)
    )
    errors = np.abs(errors)
    per_motion = np.quantile(
        (errors - tuning.SURPRISE * np.median(errors, axis=0)).clip(0) / (motion + noise + least),
        tuning.MOTION_COVERAGE,
        axis=0,
    )

    # Predict from every tick at once, with the inputs that followed. Measured disturbances are held.
    n, n_u, start = model.n_states, episodes[0].u.shape[1], model.g.undo(known[:, : model.n_y]).copy()
    sizes, moved = [], np.ones(model.n_y)
    for k in range(min(steps, int(np.median(left)))):
        count, whole = len(known) - k, left[: len(known) - k] > k
        held = known[:count, n:].reshape(count, *model.B.shape[1:])
        held[:, 0, :n_u] = drives[k:, :n_u]
        known[:count, :n] = known[:count] @ model.transition.T
        held[:, 1:] = held[:, :-1].copy()
        predicted = model.g.undo(known[:count, : model.n_y])[whole]
        sizes.append(np.sqrt(np.square(y[k:][whole] - predicted).mean(axis=0)) + 1e-9)
        moved = np.sqrt(np.square(predicted - start[:count][whole]).mean(axis=0)) + 1e-9
    seen = np.maximum.accumulate(sizes)
    later = seen[-1] * np.sqrt(np.arange(len(seen) + 1, steps + 1) / len(seen))[:, None]
    # The way to a limit is less sure the further it leads beyond the data.
    unseen = np.nan_to_num([y.min(axis=0) - limits[0], limits[1] - y.max(axis=0)], posinf=0).max(axis=0)
    gain_error = tuning.LEAST_GAIN_ERROR * (1 + (unseen / (np.ptp(y, axis=0) + 1e-9)).clip(0, 2))
    gain_error += 2 * np.sqrt(seen[-1] ** 2 - seen[0] ** 2) / moved
    # A fit flatters its own data, the more so the fewer stretches of k steps there are in it.
    flattery = (
        1 + np.square((tuning.FLATTERY[0] + tuning.FLATTERY[1] * np.arange(steps)) / len(known))[:, None]
    )
    growth = np.vstack([seen, later]) / seen[0] * flattery
    return Calibration(
        errors, noise, least, speeds, per_motion, growth, np.minimum(gain_error, tuning.MOST_GAIN_ERROR)
    )


def loses_track(found: Calibration, rival: Observer, episodes: Sequence[Episode]) -> bool:
    """Whether the errors that were `found` are as large as the data, or clearly larger than the `rival`'s.

    A blend begins each episode with its quickest filter, so the two are compared once it knows the noise.
    """

    def large(errors: Array) -> Array:
        return np.quantile(np.abs(errors), 1 - tuning.RARE, axis=0)

    felt, fade = map(rival.model.slew.as_felt, episodes), np.zeros(rival.model.n_y)
    rows = [
        (error, len(e) - left) for e in felt for *_, error, _, left in _followed(rival, fade, found.speeds, e)
    ]
    theirs, ages = map(np.array, zip(*rows, strict=True))
    late = ages >= tuning.NOISE_MEMORY
    if not (large(found.errors) < 1).all():
        return True
    if late.sum() < tuning.LEAST_SAMPLES:
        return False
    return bool((large(found.errors[late]) > tuning.BLEND_ERROR * (large(theirs[late]) + found.least)).any())


def _followed(observer: Observer, fade: Array, speeds: Array, episode: Episode) -> list[tuple[Array, ...]]:
    """For each tick with a real past: what was known, what followed, and how many such ticks are left."""
    model, rows = observer.model, list[tuple[Array, ...]]()
    z, drives = model.g.apply(episode.y), model.f.apply(np.hstack([episode.u, episode.d]))
    observer.drives[0], observer.load[:] = drives[0], model.load
    observer.restart(z[0])
    lags = model.order + model.B.shape[1]
    forgetting = min(lags + 2 * tuning.RESPONSE_TICKS, len(episode) // tuning.START_PARTS[0])
    settling = min(lags + max(forgetting, tuning.FOLLOWING), len(episode) // tuning.START_PARTS[1])
    motion = np.zeros(model.n_y)  # the fastest recent predicted change, fading
    for k in range(len(episode)):
        observer.drives[0] = drives[k]
        known, started = observer.known.copy(), speeds @ np.abs(drives[k] - drives[max(k - 1, 0)])
        observer.advance()
        before, expected = model.g.undo(np.array([known[: model.n_y], observer.z]))
        if k >= settling:
            y, left = episode.y[k + 1], np.array(len(episode) - k)
            rows.append((known, y, drives[k], y - expected, np.maximum(motion, started), left))
        motion = np.maximum(np.maximum(motion * fade, started), np.abs(expected - before))
        observer.correct(z[k + 1])
    return rows
