"""Importing this makes a test run fit each data set once. Hundreds of tests start from the same few."""

import hashlib
import os
import pickle
import tempfile
from pathlib import Path

from nzpc.mpc import methods

_VARIABLE = "NZPC_TEST_FITS"
if _VARIABLE not in os.environ:  # the first process owns the folder, and those that it starts share it
    _folder = tempfile.TemporaryDirectory()
    os.environ[_VARIABLE] = _folder.name
_FOLDER, _identify = Path(os.environ[_VARIABLE]), methods.identify


def _identify_once(settings, episodes):
    parts = [(part.shape, part.tobytes()) for e in episodes for part in (e.y, e.u, e.d)]
    path = _FOLDER / hashlib.sha256(pickle.dumps((settings.order, settings.horizon, parts))).hexdigest()
    if not path.exists():
        with tempfile.NamedTemporaryFile(dir=_FOLDER, delete=False) as file:
            pickle.dump(_identify(settings, episodes), file)
        os.replace(file.name, path)
    return pickle.loads(path.read_bytes())


methods.identify = _identify_once
