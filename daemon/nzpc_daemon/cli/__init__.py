"""The `nzpc` command. Each subcommand is one file, and imports what is heavy only when it runs."""

import os
import sys

from nzpc_daemon.errors import RunError, UsageError


def main() -> None:
    # Set before numpy loads. On matrices this small, more threads only add jitter, and could take a signal.
    for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ[variable] = "1"
    try:
        from nzpc_daemon.cli.app import app

        app(prog_name="nzpc")
    except KeyboardInterrupt:  # while importing; Typer does the same once it runs
        sys.exit(130)
    except (UsageError, RunError) as error:
        for line in str(error).splitlines():
            print(f"error: {line}", file=sys.stderr)
        sys.exit(2 if isinstance(error, UsageError) else 1)
