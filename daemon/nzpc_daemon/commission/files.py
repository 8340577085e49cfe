"""What commissioning leaves beside the config: a log of each run, the data, and the config's new keys."""

import csv
import math
import os
import re
import shutil
import tomllib
from collections.abc import Sequence
from contextlib import suppress
from itertools import count, islice
from pathlib import Path

import numpy as np
import tomlkit
from tomlkit.exceptions import TOMLKitError

from nzpc import Episode
from nzpc.experiment.experiment import MOST_ROWS
from nzpc.experiment.trace import Trace
from nzpc.experiment.tuning import LEAST_ROWS
from nzpc_daemon.config import Config
from nzpc_daemon.core.modes import EXCITE
from nzpc_daemon.errors import UsageError
from nzpc_daemon.sinks.csv_file import header, row
from nzpc_daemon.text import decode

MOST_RUNS = 8  # that are gone on from; they are the latest


def unused(beside: Path, ending: str) -> Path:
    """`rig.toml` and `.csv` give `rig.csv`, or else `rig-2.csv`."""
    names = (f"{beside.stem}{f'-{n}' * (n > 1)}{ending}" for n in count(1))
    return next(path for name in names if not os.path.lexists(path := beside.with_name(name)))


class RunLogs:
    """One for each run that did not finish, in the format of `--out`."""

    def __init__(self, config: Config) -> None:
        self._config, self._stem = config, f"{config.path.stem}.commission-"
        pattern = re.compile(rf"{re.escape(self._stem)}(\d+)\.csv")
        found = (match for path in config.path.parent.iterdir() if (match := pattern.fullmatch(path.name)))
        numbered = sorted((int(match[1]), match[0]) for match in found)
        self.earlier = [config.path.with_name(name) for _, name in numbered]
        self.new = config.path.with_name(f"{self._stem}{numbered[-1][0] + 1 if numbered else 1}.csv")

    @property
    def outdated(self) -> bool:
        """Whether the rig has had other channels since."""
        return any(self._header(path) not in ([], header(self._config.columns)) for path in self.earlier)

    def read(self) -> list[Trace]:
        tables = [self._rows(path) for path in self.earlier[-MOST_RUNS:]]
        n_y = len(self._config.settings.outputs)
        return [Trace.of(np.array(rows), n_y) for rows in tables if len(rows) >= LEAST_ROWS]

    def remove(self, paths: Sequence[Path]) -> None:
        for path in paths:
            path.unlink(missing_ok=True)

    def set_aside(self) -> Path | None:
        """So that a mended or changed rig does not learn from them. Returns the latest log's new name."""
        kept = None
        for path in filter(Path.exists, [*self.earlier, self.new]):
            kept = path.rename(unused(self._config.path, ".failed.csv"))
        self.earlier = []
        return kept

    def _header(self, path: Path) -> list[str]:
        with suppress(OSError, ValueError, csv.Error), path.open(encoding="utf-8-sig", newline="") as file:
            return next(csv.reader(file), [])
        return []  # `read` says what is wrong

    def _rows(self, path: Path) -> list[list[float]]:
        wanted, advice = header(self._config.columns), "add --restart to begin anew"
        rows: list[list[float]] = []
        try:
            with path.open(encoding="utf-8-sig", newline="") as file:
                lines = csv.reader(file)
                for cells in islice(lines, 1, 2 * MOST_ROWS):
                    if (
                        len(cells) == len(wanted) and cells[-2] == EXCITE
                    ):  # a crash can cut the last one short
                        values = [float(cell or "nan") for cell in cells[:-3]]
                        if rows and values[0] <= rows[-1][0]:
                            raise ValueError(f"its time runs back on line {lines.line_num}")
                        if math.isfinite(sum(values)):
                            rows.append(values)
        except (OSError, ValueError, csv.Error) as error:
            raise UsageError(
                f"{path}, the log of an earlier run, cannot be read ({error}); {advice}"
            ) from None
        return rows


def write_data(config: Config, episodes: Sequence[Episode]) -> Path:
    path, tick = unused(config.path, ".csv"), 0
    with path.open("x", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header(config.columns))
        for number, episode in enumerate(episodes):
            for k, y in enumerate(episode.y):
                last = min(k, len(episode) - 1)
                writer.writerow(
                    row(
                        tick * config.period, [*y, *episode.u[last], *episode.d[last]], number, EXCITE, EXCITE
                    )
                )
                tick += 1
        file.flush()
        os.fsync(file.fileno())
    return path


def write_config(path: Path, period: float, horizon: int, data: Path) -> Path:
    """Into the file as it is now, since it may have been edited meanwhile. Returns the backup.

    Raises OSError, or ValueError if it is no longer TOML.
    """
    real = path.resolve()
    text = decode(real.read_bytes())
    # A link and its target each look for a relative path in their own folder.
    name = data.name if data.parent.resolve() == real.parent else str(data.resolve())
    edited = _with_result(text.replace("\r\n", "\n"), period, horizon, name)
    backup, draft = unused(path, f"{path.suffix}.bak"), unused(real, f"{real.suffix}.new")
    shutil.copy2(real, backup)
    shutil.copy2(real, draft)  # for its permissions, since it may hold a password
    try:
        with draft.open("w", encoding="utf-8", newline="\r\n" if "\r\n" in text else "\n") as file:
            file.write(edited)
            file.flush()
            os.fsync(file.fileno())
        if hasattr(os, "geteuid") and os.geteuid() == 0:
            os.chown(draft, real.stat().st_uid, real.stat().st_gid)
        draft.replace(real)
    finally:
        draft.unlink(missing_ok=True)
    return backup


def _with_result(text: str, period: float, horizon: int, data: str) -> str:
    """The edit is read back, and must say just what was meant."""
    meant = tomllib.loads(text)
    meant = {"period": period, **meant}
    meant["controller"] = {"horizon": horizon, **meant.get("controller", {}), "data": [data]}
    try:
        document = tomlkit.parse(text.removesuffix("\n") + "\n")  # or a new key joins the last line
    except TOMLKitError as error:
        raise ValueError(str(error)) from None
    if "period" not in document:
        document["period"] = tomlkit.item(period).comment("seconds between ticks")
    controller = document.setdefault("controller", tomlkit.table())
    controller.setdefault("horizon", horizon)
    controller["data"] = [data]
    edited = tomlkit.dumps(document)
    if repr(_sorted(tomllib.loads(edited))) != repr(_sorted(meant)):  # as text, since NaN equals nothing
        raise ValueError("its layout cannot be kept; put the keys of `controller` under [controller]")
    return edited


def _sorted(value: object) -> object:
    return sorted((key, _sorted(item)) for key, item in value.items()) if isinstance(value, dict) else value
