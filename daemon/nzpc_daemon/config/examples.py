"""The example configs and service files: inside the package in a wheel, and at the top of a checkout."""

from pathlib import Path

from nzpc_daemon.config.problems import suggest
from nzpc_daemon.errors import UsageError

_PACKAGE = Path(__file__).resolve().parents[1]


def examples() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_shipped("examples", "config").glob("*.toml"))}


def service_files() -> Path:
    return _shipped("systemd", "systemd")


def _shipped(in_wheel: str, in_checkout: str) -> Path:
    return _PACKAGE / in_wheel if (_PACKAGE / in_wheel).is_dir() else _PACKAGE.parents[1] / in_checkout


def locate(config: str | Path) -> Path:
    """The file that a CONFIG argument means. A file wins over an example of the same name."""
    path, known = Path(config), examples()
    if path.exists() and not path.is_dir():
        return path
    if str(config) in known:
        return known[str(config)]
    if path.suffix and path.stem not in known:
        raise UsageError(f"there is no config file {config}; check the path, or write one with `nzpc init`")
    raise UsageError(f"{config} is not a config file, nor an example; {suggest(path.stem, known)}")
