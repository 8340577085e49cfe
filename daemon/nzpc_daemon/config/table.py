"""The base of the daemon's config tables."""

from pydantic import ConfigDict

from nzpc_drivers import Options


class Table(Options):
    """Strict, so that `true` or "5" is never taken for a number."""

    model_config = ConfigDict(strict=True)
