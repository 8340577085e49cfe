"""Measurements of control quality, speed and memory. Each module is a command: `python -m benchmarks.NAME`."""

from threadpoolctl import threadpool_limits

import nzpc  # noqa: F401 - loads the BLAS libraries, so that the limit below reaches them

threadpool_limits(1)
