"""The example configs: inside the package in a wheel, and in config/ in a checkout."""

from pathlib import Path

from nzpc_daemon.config.problems import suggest
from nzpc_daemon.errors import UsageError

_PACKAGE = Path(__file__).resolve().parents[1]


def examples() -> dict[str, Path]:
    shipped = _PACKAGE / "examples"
    folder = shipped if shipped.is_dir() else _PACKAGE.parents[1] / "config"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def locate(config: str | Path) -> Path:
    """The file that a CONFIG argument means. A file wins over an example of the same name."""
    path, known = Path(config), examples()
    if path.exists() and not path.is_dir():
        return path
    if str(config) in known:
        return known[str(config)]
    raise UsageError(f"{config} is not a config file, nor an example; {suggest(path.stem, known)}")
