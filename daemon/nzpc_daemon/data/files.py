"""All the offline data of a controller."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path

import structlog

from nzpc import DataError, Episode
from nzpc_daemon.data.layout import Layout
from nzpc_daemon.data.ranges import misfits
from nzpc_daemon.data.recording import read_file


def load_files(paths: Sequence[Path], layout: Layout, period: float) -> list[Episode]:
    """Logs what was left out or changed. Raises DataError."""
    # Data is loaded before the daemon sets up its log, and by default that goes to stdout, amid `--json`.
    log = (
        structlog.get_logger()
        if structlog.is_configured()
        else structlog.wrap_logger(structlog.PrintLogger(sys.stderr))
    )
    episodes = []
    for path in paths:
        try:
            recording = read_file(path, layout, period)
        except DataError as error:
            raise DataError(f"{path}: {error}") from None
        for note in recording.notes:
            log.warning(note, file=str(path))
        episodes += recording.episodes
    for misfit in misfits(episodes, layout) if episodes else ():
        if misfit.wrong_unit:
            raise DataError(misfit.message)
        log.warning(misfit.message)
    return episodes


def real_cause(error: DataError, paths: Sequence[Path], layout: Layout, period: float) -> str:
    """Why a controller refused these files. It sees only short episodes, and not what made them short."""
    if re.search("too short|long enough", str(error)):
        for path in paths:
            if loss := read_file(path, layout, period).loss:
                return f"{path}: too little is left to learn from: {loss}"
    return str(error)
