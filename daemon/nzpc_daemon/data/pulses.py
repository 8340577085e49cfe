"""Finds an actuator's glitch that lies within its limits: a lone pulse that the rig never felt."""

import numpy as np

from nzpc.arrays import Array
from nzpc_daemon.data.layout import Indices, Mask

_MOST_PULSES = 10  # with more, they are the test signal
_ORDER, _LONGEST_DELAY = 4, 32  # rows
_MOST_FITTED = 5_000  # rows
_PLAIN = 8.0  # standard deviations of the fit's error, that a true pulse would have shown
_ABSENT = 0.75  # the share of that which is missing


def false_pulses(sensors: Array, drives: Array, actuator: int, joined: Mask) -> Indices:
    """The rows. `joined` says of each row whether the next one follows it."""
    before, value, after = drives[:-2, actuator], drives[1:-1, actuator], drives[2:, actuator]
    lone = ((value - before) * (value - after) > 0) & ((before == after) | (value == 0))
    pulses = np.flatnonzero(lone & joined[1:] & joined[:-1]) + 1
    if not 0 < len(pulses) <= _MOST_PULSES:
        return pulses[:0]
    lags = np.arange(1, max(min(_LONGEST_DELAY, len(drives) // (10 * drives.shape[1])), _ORDER) + 1)
    run = np.r_[0, np.cumsum(~joined)]

    def samples(rows: Indices) -> tuple[Indices, Array, Array]:
        """Those of `rows` that have a whole past, that past, and their readings."""
        rows = rows[(rows >= len(lags)) & (rows < len(drives))]
        past = rows[:, None] - lags
        parts = (
            (drives[past, i] for i in range(drives.shape[1])),
            (sensors[past[:, k]] for k in range(_ORDER)),
        )
        table = np.column_stack([*parts[0], *parts[1], np.ones(len(rows))])
        whole = np.isfinite(table.sum(axis=1) + sensors[rows].sum(axis=1)) & (run[rows] == run[past[:, -1]])
        return rows[whole], table[whole], sensors[rows[whole]]

    spread = np.arange(0, len(drives), 1 + len(drives) // _MOST_FITTED)
    _, past, readings = samples(np.setdiff1d(spread, pulses[:, None] + lags))
    if len(past) < 3 * past.shape[1]:
        return pulses[:0]
    weights = np.linalg.lstsq(past, readings)[0]
    noise = (readings - past @ weights).std(axis=0) + 1e-12

    def is_false(pulse: int) -> bool:
        rows, past, readings = samples(pulse + lags)
        height = drives[pulse, actuator] - drives[pulse - 1, actuator]
        effect = height * weights[actuator * len(lags) + rows - pulse - 1] / noise
        missing, power = (past @ weights - readings) / noise, np.square(effect).sum()
        # Without the pulse, the fit has to be as good there as elsewhere.
        return bool(
            power > _PLAIN**2
            and (missing * effect).sum() > _ABSENT * power
            and np.square(missing - effect).mean() < 4
        )

    return pulses[[is_false(pulse) for pulse in pulses.tolist()]]
