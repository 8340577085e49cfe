"""One call of `nzpc commission`: the run, and what is kept of it."""

import shlex
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path

from rich.console import Console

from nzpc.experiment import faults
from nzpc.experiment.experiment import Experiment
from nzpc.experiment.review import Review, shows_a_response
from nzpc.experiment.terms import Periods, Terms
from nzpc.experiment.trace import Trace
from nzpc.experiment.words import duration, listed
from nzpc_daemon.commission import files
from nzpc_daemon.commission.conductor import Conductor
from nzpc_daemon.commission.verdict import Verdict
from nzpc_daemon.commission.view import StatusView
from nzpc_daemon.config import Config
from nzpc_daemon.config.mqtt import MqttTable
from nzpc_daemon.core.modes import EXCITE
from nzpc_daemon.errors import RunError
from nzpc_daemon.service import safe_values_first, serve


@dataclass
class Outcome:
    rig_seconds: float  # of this call
    earlier_seconds: float  # of those that it went on from
    violations: int
    owed: list[str]  # the actuators whose safe value is not confirmed
    only_sent: list[str]  # those that can confirm none
    failures: list[str] = field(default_factory=list)
    verdict: Verdict | None = None
    backup: Path | None = None


def commission(
    config: Config,
    max_duration: float,
    seed: int | None,
    restart: bool,
    console: Console,
    own_broker: MqttTable | None = None,
) -> Outcome:
    """Raises UsageError before anything has moved."""
    logs = files.RunLogs(config)
    with nullcontext() if config.simulated else safe_values_first(config, "reading the earlier runs"):
        earlier = [] if restart else _earlier(config, logs, console)
    if config.data:
        console.out(_what_is_redone(config), highlight=False)
    seed = config.excite.seed if seed is None else seed
    conductor = Conductor(config, earlier, max_duration, seed)
    summary = serve(
        # The record holds one period for a run, so the run's log takes its place.
        replace(config, start=EXCITE, record=config.record.model_copy(update={"enabled": False})),
        virtual=config.simulated,
        stateful=not config.simulated,
        out=logs.new,
        view=lambda _: StatusView(config, lambda: conductor.status, console),
        own_broker=own_broker,
        build=conductor.build,
    )
    if not summary.ticks:
        logs.remove([logs.new])
    elif restart:
        logs.remove(logs.earlier)
    totals, seconds = summary.as_dict(), sum(trace.duration for trace in earlier)
    outcome = Outcome(conductor.seconds, seconds, totals["violations"], totals["owed"], totals["only_sent"])
    # A finished experiment has its data in memory, so it needs no log.
    finished = conductor.experiment and conductor.experiment.complete
    outcome.failures = [
        failure for failure in summary.failures if not (finished and str(logs.new) in failure)
    ]
    if summary.ticks or not summary.failures:
        _settle(config, conductor, logs, outcome)
    return outcome


def _earlier(config: Config, logs: files.RunLogs, console: Console) -> list[Trace]:
    if logs.outdated:
        kept = logs.set_aside()
        console.out(
            f"The channels have changed, so it begins anew. The unfinished run is in {kept}.", highlight=False
        )
    # A run in which nothing responded may well have been stopped to plug something in.
    terms = Terms(config.settings, Periods(config.period))
    earlier = [trace for trace in logs.read() if shows_a_response(terms, trace)]
    if earlier:
        seconds = sum(trace.duration for trace in earlier)
        console.out(f"Going on from {duration(seconds)} of earlier data.", highlight=False)
    return earlier


def _what_is_redone(config: Config) -> str:
    given = {f"period of {config.period:g} s": config.has_period, "horizon": config.has_horizon}
    kept = listed([f"the {what}" for what, is_given in given.items() if is_given])
    old = listed([path.name for path in config.data])
    redone = f"This records new data for every channel, in place of {old}, which stays on the disk."
    return f"{redone} It keeps {kept}; remove a key to have it chosen anew." if kept else redone


def _settle(config: Config, conductor: Conductor, logs: files.RunLogs, outcome: Outcome) -> None:
    """A run ends in a fault, in a result, or in data to go on from."""
    experiment, found, fault = conductor.experiment, None, None
    unfinished = "the experiment is not finished" if outcome.failures else "interrupted"
    if experiment and experiment.fault:
        fault = experiment.fault
    elif experiment and experiment.complete:
        found = experiment.latest
    elif experiment and experiment.out_of_time and not outcome.failures:
        found, fault = _out_of_time(experiment)
        when = f"{duration(outcome.rig_seconds)}, {experiment.why_no_more_time}"
        unfinished = f"the data is not yet good enough after {when}"
    if fault:
        kept = f", and what the rig did is in {path}" if (path := logs.set_aside()) else ""
        outcome.failures += [fault, f"the config is unchanged{kept}"]
        return
    if found:
        try:
            _conclude(config, conductor, found, outcome)
            logs.remove([*logs.earlier, logs.new])
            return
        except RunError as error:
            outcome.failures.append(str(error))
            unfinished = "the config is unchanged"
    again = f"nzpc commission {shlex.quote(str(config.path))}"
    outcome.failures.append(f"{unfinished}; its data is kept. To go on from there, run: {again}")


def _out_of_time(experiment: Experiment) -> tuple[Review | None, str | None]:
    """The data if it will do all the same, and the fault if nothing has responded."""
    found = experiment.last_review()
    if found and (fault := faults.silence(found.survey, experiment.responded)):
        return None, f"{fault}. A slow rig may also need a longer --max-duration"
    return (found if found and found.usable else None), None


def _conclude(config: Config, conductor: Conductor, found: Review, outcome: Outcome) -> None:
    data = None
    try:
        data = files.write_data(config.at_period(found.period), found.episodes)
        verdict = Verdict.of(config, found, conductor.allowed, data)
        outcome.backup = files.write_config(config.path, found.period, verdict.config.settings.horizon, data)
        outcome.verdict = verdict
    except (OSError, ValueError) as error:
        raise RunError(f"the result cannot be written beside {config.path}: {error}") from None
    finally:
        if data and not outcome.verdict and any(path.exists() for path in (files.RunLogs(config).earlier)):
            data.unlink(missing_ok=True)  # the logs have it all
