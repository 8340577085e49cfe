"""Importing this makes a process fit each data set once. Hundreds of tests start from the same few."""

from nzpc.mpc import methods

_identify, _fits = methods.identify, {}


def _identify_once(settings, episodes):
    key = settings.order, settings.horizon, *(part.tobytes() for e in episodes for part in (e.y, e.u, e.d))
    if key not in _fits:
        _fits[key] = _identify(settings, episodes)
    return _fits[key]


methods.identify = _identify_once
