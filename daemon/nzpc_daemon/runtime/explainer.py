"""Adds `stable` and `limited_by` to the ticks, after their writes, and tells of each lasting reason."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from nzpc import Episode, Result, Settings
from nzpc_daemon.config import Config
from nzpc_daemon.core.limited_by import Kind, LimitedBy, Reason, Response
from nzpc_daemon.core.modes import AUTO
from nzpc_daemon.core.stability import StabilityWatch
from nzpc_daemon.core.targets import CurrentTargets
from nzpc_daemon.core.tick import LIMITED, Event, Stability, Tick, Values
from nzpc_daemon.safety.lag import Lag

SAMPLE_SECONDS = 0.05  # on a faster rig, the ticks in between keep the last reasons
LASTING_HORIZONS, LASTING_SECONDS = 2, 1.0  # both must pass
_MOST_DOUBLINGS = 10
_UNKNOWN_HORIZONS = 4  # allowed for a response that no lag describes, as after a long dead time


@dataclass
class _Story:
    """What is said of one sensor. None stands for being at the set-point, or on the way to it."""

    seen: Kind | None = None
    since: float = 0.0
    told: Kind | None = None
    told_at: float = -math.inf
    doublings: int = 0  # of the wait, while events follow one another closely


class Explainer:
    def __init__(
        self, config: Config, episodes: Sequence[Episode], lags: Sequence[Lag], emit: Callable[[Event], None]
    ) -> None:
        settings, self._emit = config.settings, emit
        self._stride = max(1, round(SAMPLE_SECONDS / config.period))
        units = {name: channel.unit for name, channel in config.channels.items()}
        responses = _responses(settings, episodes, lags)
        self._new_rules = partial(LimitedBy, settings, units, responses, self._stride)
        self._watches = [StabilityWatch(config, k, response) for k, response in enumerate(responses)]
        self._rules: LimitedBy | None = None
        self._lasting = max(LASTING_HORIZONS * settings.horizon * config.period, LASTING_SECONDS)
        self._stories = {output.name: _Story() for output in settings.outputs}
        self._texts: dict[str, str] = {}
        self._due = 0

    def stability(
        self, y: Values, targets: CurrentTargets, result: Result | None
    ) -> tuple[Stability | None, ...]:
        return tuple([watch.judge(y, targets, result) for watch in self._watches])

    def explain(self, tick: Tick) -> Tick:
        """Outside `auto` nothing aims at a set-point, and the mode is reason enough."""
        if tick.mode is not AUTO:
            if self._rules:
                self._rules, self._due = None, 0
                self._stories = {name: _Story() for name in self._stories}
            return tick
        if tick.number >= self._due:
            self._rules, self._due = self._rules or self._new_rules(), tick.number + self._stride
            reasons = self._rules.reasons(tick)
            self._texts = {name: reason.text for name, reason in reasons.items()}
            for k, name in enumerate(self._stories):
                if not math.isnan(tick.y[k]):
                    self._tell(tick, name, reasons.get(name))
        return tick._replace(limited_by=self._texts) if self._texts else tick

    def _tell(self, tick: Tick, name: str, reason: Reason | None) -> None:
        reason = None if reason and reason.kind == "on its way" else reason
        story, kind, now = self._stories[name], reason.kind if reason else None, tick.slot.time
        if kind != story.seen:
            story.seen, story.since = kind, now
        wait = self._lasting * 2**story.doublings
        if kind == story.told or now - story.since < wait:
            return
        soon = now - story.told_at < 3 * wait
        story.doublings = min(story.doublings + 1, _MOST_DOUBLINGS) if soon else 0
        story.told, story.told_at = kind, now
        data = {"sensor": name, "limited_by": reason and reason.text, "seconds": round(now - story.since, 6)}
        message = f"{name} is {f'off its set-point: {reason.text}' if reason else 'no longer held back'}"
        self._emit(Event(tick.slot.stamp, LIMITED, "warning" if reason else "info", message, tick.mode, data))


def _responses(settings: Settings, episodes: Sequence[Episode], lags: Sequence[Lag]) -> list[Response]:
    if not any(len(episode) for episode in episodes):
        return [Response()] * len(settings.outputs)
    spans = np.ptp(np.concatenate([episode.y for episode in episodes]), axis=0).tolist()
    responses = [Response(span, None, _UNKNOWN_HORIZONS * settings.horizon) for span in spans]
    for k, lag in enumerate(lags):
        if lag.fits:
            responses[k] = Response(spans[k], lag.effects(settings), 1 / lag.rate + lag.delay)
    return responses
