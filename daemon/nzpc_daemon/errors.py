"""Failures that are shown as a message and an exit status, without a traceback."""


class UsageError(Exception):
    """The command line, the config or the data is wrong. Exit status 2."""


class RunError(Exception):
    """Something failed while running. Exit status 1."""


class WaitTimeoutError(RunError, TimeoutError):
    """The rig was not stable, or its program not over, within the time that was allowed."""
