"""Measurements of control quality, speed and memory. docs/benchmarks.md has the commands."""

from threadpoolctl import threadpool_limits

import nzpc  # noqa: F401 - loads the BLAS libraries, so that the limit below reaches them

threadpool_limits(1)
