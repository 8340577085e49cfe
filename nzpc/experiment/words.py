"""Times and lists, for a person to read."""

from collections.abc import Sequence


def time_unit(seconds: float) -> tuple[float, str]:
    """The seconds in the unit that suits this time, and its symbol."""
    return next(((s, u) for s, u in ((3600, "h"), (60, "min")) if seconds >= 2 * s), (1, "s"))


def duration(seconds: float) -> str:
    size, unit = time_unit(seconds)
    return f"{seconds / size:.3g} {unit}"


def listed(names: Sequence[str]) -> str:
    return " and ".join(filter(None, (", ".join(names[:-1]), names[-1])))
