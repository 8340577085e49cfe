"""`nzpc init`."""

import os
import shlex
import sysconfig
from pathlib import Path
from typing import Annotated

import typer

from nzpc_daemon.errors import UsageError

_SERVICE_FILES = {
    "nzpc@.service": "systemd/system",
    "99-nzpc.rules": "udev/rules.d",
    "nzpc.conf": "sysusers.d",
}
_USUAL_COMMANDS = "/opt/nzpc/bin"  # where the shipped unit looks for nzpc first


def init(
    example: Annotated[
        str | None,
        typer.Argument(
            metavar="EXAMPLE", help="Leave it out to list them. `systemd` is the service's files."
        ),
    ] = None,
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="FILE", help="EXAMPLE.toml by default. For `systemd`, a folder: /etc installs."
        ),
    ] = None,
) -> None:
    """Write an example config to edit, with its data files. Never overwrites."""
    from nzpc_daemon.config import load_config
    from nzpc_daemon.config.examples import examples
    from nzpc_daemon.config.problems import suggest

    known = examples()
    if example is None:
        for name, path in known.items():
            print(f"{name:<20}{path.read_text(encoding='utf-8').splitlines()[0].lstrip('# ')}")
        print(f"{'systemd':<20}The service's unit, udev rules and user, in the folder given after it.")
        return
    if example == "systemd":
        _init_service(file or Path("nzpc-service"))
        return
    if example not in known:
        choices = [*known, "systemd"]
        raise UsageError(f'there is no example "{example}"; {suggest(example, choices)}')
    config = load_config(known[example])
    target = file or Path(config.path.name)
    if target.is_dir():
        target /= config.path.name
    data = {
        target.parent / path.relative_to(config.path.parent): path for path in config.data if path.exists()
    }
    if target in data:
        raise UsageError(f"{target} is the name of the example's data; choose another FILE")
    _write({target: config.path.read_bytes()}, {to: source.read_bytes() for to, source in data.items()})
    print(f"Edit it, then: nzpc {'simulate' if config.simulated else 'check'} {shlex.quote(str(target))}")


def _init_service(root: Path) -> None:
    from nzpc_daemon.config.examples import service_files

    commands = sysconfig.get_path("scripts")
    in_unit = commands.replace("%", "%%").encode()
    files = {
        root / folder / name: (service_files() / name).read_bytes().replace(_USUAL_COMMANDS.encode(), in_unit)
        for name, folder in _SERVICE_FILES.items()
    }
    _write({}, files)
    if commands.startswith(("/home/", "/root/", "/tmp/")):
        print(f"warning: a service cannot see {commands}; install nzpc in /opt/nzpc, and run this from there")
    if root.resolve() != Path("/etc"):
        print(f"Copy them: sudo cp -r {shlex.quote(str(root))}/. /etc")
    print("Then, as root: systemd-sysusers && udevadm control --reload && systemctl daemon-reload")
    print("For /etc/nzpc/NAME.toml: systemctl enable --now nzpc@NAME")


def _write(new: dict[Path, bytes], shared: dict[Path, bytes]) -> None:
    """Nothing is written if one exists, unless it is one of `shared` and the same."""
    try:
        files = new | {
            to: data for to, data in shared.items() if not (to.is_file() and to.read_bytes() == data)
        }
        for target in files:
            if os.path.lexists(target):
                raise UsageError(
                    f"{target} already exists, so nothing was written; move it, or use another folder"
                )
        for target, content in files.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            with target.open("xb") as file:
                file.write(content)
            print(f"Wrote {target}")
    except OSError as error:
        raise UsageError(f"{error.filename or 'a file'} cannot be written: {error.strerror}") from None
