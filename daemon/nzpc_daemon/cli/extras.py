"""The optional parts of an installation."""

from importlib.util import find_spec

_MODULES = {"monitor": ("aiohttp",), "plot": ("matplotlib",)}


def missing_extra(extra: str) -> str | None:
    """How to install it, or None if it is there."""
    if all(find_spec(module) for module in _MODULES[extra]):
        return None
    return f"install nzpc with its {extra} extra: pip install '.[{extra}]' in its folder"
