"""From a command line to a record, and the part of it that is meant."""

import math
import re
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

from nzpc_daemon.config import ConfigError, load_config
from nzpc_daemon.config.examples import examples
from nzpc_daemon.errors import UsageError
from nzpc_daemon.record.reader import Reader, Run, Span, is_database
from nzpc_daemon.record.recorder import record_path

_SECONDS = {"s": 1, "m": 60, "min": 60, "h": 3600, "d": 86_400}


@dataclass(frozen=True)
class Selection:
    reader: Reader
    spans: list[Span]  # oldest first; that of a run with only events is empty
    since: float
    until: float
    sources: tuple[Path, ...]  # the files that no output may replace

    def of_one_rig(self) -> list[Span]:
        """The spans with the channels and the period of the latest that has ticks. Others get a note."""
        latest = next((span for span in reversed(self.spans) if span.end), self.spans[-1]).run.setup
        if others := [str(span.run.id) for span in self.spans if not span.run.setup.same_rig(latest)]:
            note(
                f"left out run {', '.join(others)}, with other channels or another period; choose with --run"
            )
        return [span for span in self.spans if span.run.setup.same_rig(latest)]

    def require_free(self, out: Path) -> None:
        taken = out.is_file() and (
            out.suffix == ".toml"
            or any(out.samefile(file) for file in self.sources if file.exists())
            or is_database(out)
        )
        if taken:
            raise UsageError(
                f"--out {out} would overwrite a record, a config or its data; choose another file"
            )


@contextmanager
def select(
    source: str, runs: Sequence[str] = (), since: str | None = None, until: str | None = None
) -> Iterator[Selection]:
    """`source` is a record or a config. Raises UsageError, also if nothing is selected."""
    start, stop = _moment("--since", since, -math.inf), _moment("--until", until, math.inf)
    if start > stop:
        raise UsageError(f"--since {since} is after --until {until}")
    path, others = _locate(source)
    with closing(Reader(path)) as reader:
        if not (known := reader.runs()):
            raise UsageError(f"{path} holds no run yet")
        spans = [reader.span(run, start, stop) for run in _choose(known, runs)]
        spans = [span for span in spans if span.end or any(reader.events(span.run, start, stop))]
        if not spans:
            raise UsageError(f"{path} holds nothing in that time; see: nzpc export {source} --list")
        yield Selection(reader, spans, start, stop, (path, Path(f"{path}-wal"), Path(f"{path}-shm"), *others))
        if reader.damaged:
            note(f"{path} is damaged; blocks of ticks that were left out: {len(reader.damaged):,}")


def note(message: str) -> None:
    print(f"note: {message}", file=sys.stderr)


def local(stamp: float, pattern: str = "%Y-%m-%d %H:%M:%S") -> str:
    try:
        return datetime.fromtimestamp(stamp).astimezone().strftime(pattern)
    except (ValueError, OverflowError, OSError):
        return "?"


def _locate(source: str) -> tuple[Path, tuple[Path, ...]]:
    """The record, and the files of its config."""
    path = Path(source)
    try:
        if is_database(path):
            return path, ()
        if not path.is_file() and source not in examples():
            raise UsageError(f"{source} is not a file; give a config, or a record (NAME.record.sqlite)")
        config = load_config(source, devices=False)
        record = record_path(config)
        if record.is_file():
            return record, (config.path, *config.data)
    except ConfigError as error:
        raise UsageError(f"{source} is not a record, nor a config that loads:\n{error}") from None
    except OSError as error:
        raise UsageError(f"{error.filename} cannot be read: {error.strerror}") from None
    advice = "`nzpc run` makes it" if config.record.enabled else "record.enabled is false"
    raise UsageError(
        f"there is no record at {record}; {advice}. For a service, name the record in its state folder"
    )


def _choose(known: list[Run], wanted: Sequence[str]) -> list[Run]:
    by_name = {str(run.id): run.id for run in known} | {"last": known[-1].id}
    for name in wanted:
        if name not in by_name:
            raise UsageError(
                f'--run {name}: the record holds runs {known[0].id} to {known[-1].id}, or "last"'
            )
    ids = {by_name[name] for name in wanted}
    return [run for run in known if run.id in ids or not wanted]


def _moment(flag: str, text: str | None, default: float) -> float:
    if text is None:
        return default
    if ago := re.fullmatch(r"(\d+(?:\.\d+)?) ?(s|m|min|h|d)", text.strip()):
        return time.time() - float(ago[1]) * _SECONDS[ago[2]]
    try:
        if clock := re.fullmatch(r"(\d\d?):(\d\d)(?::(\d\d))?", text.strip()):
            hour, minute, second = (int(part or 0) for part in clock.groups())
            today = datetime.now().replace(hour=hour, minute=minute, second=second, microsecond=0)
            return (today if today <= datetime.now() else today - timedelta(days=1)).timestamp()
        return datetime.fromisoformat(text.strip()).timestamp()
    except (ValueError, OverflowError):
        raise UsageError(
            f'{flag} {text}: write a time such as "2025-03-01 02:45" or 02:45, or how long ago, such as 8h'
        ) from None
