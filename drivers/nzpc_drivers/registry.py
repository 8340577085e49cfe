"""Finds drivers by name. Ours and third parties' alike are entry points in the group `nzpc.drivers`."""

from difflib import get_close_matches
from importlib.metadata import entry_points

from nzpc_drivers.base import Device

GROUP = "nzpc.drivers"


class DriverError(ValueError):
    """No usable driver has this name."""


def names() -> list[str]:
    """The names of the installed drivers."""
    return sorted(entry_points(group=GROUP).names)


def load(name: str) -> type[Device]:
    """Import one driver. A broken package only affects the configs that name its driver."""
    found = {entry.value: entry for entry in entry_points(group=GROUP, name=name)}
    if not found:
        known = names()
        hint = "".join(f' Did you mean "{near}"?' for near in get_close_matches(name, known, n=1))
        raise DriverError(f'there is no driver "{name}".{hint} Installed drivers: {", ".join(known)}')
    if len(found) > 1:
        raise DriverError(f'driver "{name}" is both {" and ".join(sorted(found))}; uninstall one of them')
    (entry,) = found.values()
    try:
        driver = entry.load()
    except Exception as error:
        raise DriverError(f'driver "{name}" ({entry.value}) cannot be imported: {error!r}') from error
    if not (isinstance(driver, type) and issubclass(driver, Device)):
        raise DriverError(f'driver "{name}" ({entry.value}) is not a subclass of nzpc_drivers.Device')
    return driver
