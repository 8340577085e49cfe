"""`nzpc init`."""

import os
import shlex
from pathlib import Path
from typing import Annotated

import typer

from nzpc_daemon.errors import UsageError


def init(
    example: Annotated[
        str | None, typer.Argument(metavar="EXAMPLE", help="Leave it out to list the examples.")
    ] = None,
    file: Annotated[Path | None, typer.Argument(metavar="FILE", help="EXAMPLE.toml by default.")] = None,
) -> None:
    """Write an example config to edit, with its data files. Never overwrites."""
    from nzpc_daemon.config import load_config
    from nzpc_daemon.config.examples import examples
    from nzpc_daemon.config.problems import suggest

    known = examples()
    if example is None:
        for name, path in known.items():
            print(f"{name:<16}{path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}")
        return
    if example not in known:
        raise UsageError(f'there is no example "{example}"; {suggest(example, known)}')
    config = load_config(known[example])
    target = file or Path(config.path.name)
    if target.is_dir():
        target /= config.path.name
    data = {
        target.parent / path.relative_to(config.path.parent): path for path in config.data if path.exists()
    }
    if target in data:
        raise UsageError(f"{target} is the name of the example's data; choose another FILE")
    try:
        missing = {to: source for to, source in data.items() if not _same(to, source)}
        _copy({target: config.path, **missing})
    except OSError as error:
        raise UsageError(f"{error.filename or target} cannot be written: {error.strerror}") from None
    simulated = all(driver.simulated for driver in config.wiring.drivers.values())
    print(f"Edit it, then: nzpc {'simulate' if simulated else 'run'} {shlex.quote(str(target))}")


def _same(copy: Path, source: Path) -> bool:
    return copy.is_file() and copy.read_bytes() == source.read_bytes()


def _copy(sources: dict[Path, Path]) -> None:
    for target in sources:
        if os.path.lexists(target):
            raise UsageError(
                f"{target} already exists, so nothing was written; move it, or use another folder"
            )
    for target, source in sources.items():
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("xb") as file:
            file.write(source.read_bytes())
        print(f"Wrote {target}")
