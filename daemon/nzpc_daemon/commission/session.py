"""One call of `nzpc commission`: the run, and what is kept of it."""

import shlex
from dataclasses import dataclass, field, replace
from pathlib import Path

from rich.console import Console

from nzpc_daemon.commission import files
from nzpc_daemon.commission.conductor import Conductor
from nzpc_daemon.commission.review import Review, shows_a_response
from nzpc_daemon.commission.verdict import Verdict
from nzpc_daemon.commission.view import StatusView
from nzpc_daemon.commission.words import duration
from nzpc_daemon.config import Config
from nzpc_daemon.core.modes import EXCITE
from nzpc_daemon.errors import RunError
from nzpc_daemon.service import serve


@dataclass
class Outcome:
    rig_seconds: float  # of this call
    earlier_seconds: float  # of those that it went on from
    violations: int
    failures: list[str] = field(default_factory=list)
    verdict: Verdict | None = None
    backup: Path | None = None


def commission(
    config: Config, max_duration: float, seed: int | None, restart: bool, console: Console
) -> Outcome:
    """Raises UsageError before anything has moved."""
    logs = files.RunLogs(config)
    # A run in which nothing responded may well have been stopped to plug something in.
    earlier = [] if restart else [trace for trace in logs.read() if shows_a_response(config.settings, trace)]
    earlier_seconds = sum(trace.duration for trace in earlier)
    if earlier:
        console.out(f"Going on from {duration(earlier_seconds)} of earlier data.", highlight=False)
    seed = config.excite.seed if seed is None else seed
    conductor = Conductor(config, earlier, max_duration, seed)
    summary = serve(
        # The record holds one period for a run, so the run's log takes its place.
        replace(config, start=EXCITE, record=config.record.model_copy(update={"enabled": False})),
        virtual=config.simulated,
        stateful=not config.simulated,
        out=logs.new,
        view=lambda _: StatusView(config, lambda: conductor.status, console),
        build=conductor.build,
    )
    conductor.close()
    if not summary.ticks:
        logs.remove([logs.new])
    elif restart:
        logs.remove(logs.earlier)
    outcome = Outcome(conductor.seconds, earlier_seconds, summary.as_dict()["violations"], summary.failures)
    if conductor.experiment and conductor.experiment.complete:  # its data is in memory, so no log is needed
        outcome.failures = [failure for failure in summary.failures if str(logs.new) not in failure]
    if summary.ticks or not summary.failures:
        _settle(config, conductor, logs, outcome)
    return outcome


def _settle(config: Config, conductor: Conductor, logs: files.RunLogs, outcome: Outcome) -> None:
    """A run ends in a fault, in a result, or in data to go on from."""
    experiment, found, fault = conductor.experiment, None, None
    unfinished = "the experiment is not finished" if outcome.failures else "interrupted"
    if experiment and experiment.fault:
        fault = experiment.fault
    elif experiment and (experiment.complete or (experiment.ended and not outcome.failures)):
        found = experiment.last_review()
        fault, unfinished = found.fault if found else None, "the data is not yet good enough"
        if experiment.out_of_time:
            unfinished += f" after {duration(outcome.rig_seconds)}, {experiment.why_no_more_time}"
            fault = fault and f"{fault}. A slow rig may also need a longer --max-duration"
    if fault:
        kept = f", and what the rig did is in {path}" if (path := logs.set_aside()) else ""
        outcome.failures += [fault, f"the config is unchanged{kept}"]
    elif found and found.enough:
        try:
            _conclude(config, conductor, found, outcome)
            logs.remove([*logs.earlier, logs.new])
        except RunError as error:
            outcome.failures.append(str(error))
    else:
        again = f"nzpc commission {shlex.quote(str(config.path))}"
        outcome.failures.append(f"{unfinished}; its data is kept. To go on from there, run: {again}")


def _conclude(config: Config, conductor: Conductor, found: Review, outcome: Outcome) -> None:
    assert found.plan
    period = found.plan.period
    try:
        data = files.write_data(config.at_period(period), found.survey.episodes(period))
        verdict = Verdict.of(config, found, conductor.allowed, data)
        outcome.backup = files.write_config(config.path, period, verdict.config.settings.horizon, data)
    except (OSError, ValueError) as error:
        problem = f"the result cannot be written beside {config.path}: {error}"
        raise RunError(f"{problem}. The data is kept, so mend that and run the command again") from None
    outcome.verdict = verdict
