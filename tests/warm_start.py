"""Starts `nzpc` as a process of its own, forked from one that has already imported it.

Importing and fitting take some four seconds, and the tests start hundreds of commands. The tutorial, the
installs, the fault campaign and the tests that pass options to `Popen` still start a new interpreter.
"""

import multiprocessing.forkserver
import os
import signal
import subprocess
import sys
from unittest.mock import patch

_SERVER = multiprocessing.get_context("forkserver")


def start_server():
    _SERVER.set_forkserver_preload(["nzpc_daemon.cli.app", "nzpc_daemon.config.load", "nzpc_daemon.service"])
    with patch.dict(os.environ, OPENBLAS_NUM_THREADS="1"):  # as the command sets it, before numpy loads
        multiprocessing.forkserver.ensure_running()


class WarmProcess:
    """As much of `subprocess.Popen` as the tests use."""

    def __init__(self, arguments, stdout, stderr, cwd):
        self._process = _SERVER.Process(target=_main, args=(arguments, stdout, stderr, cwd, dict(os.environ)))
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def wait(self, timeout=None):
        self._process.join(timeout)
        if self.poll() is None:
            raise subprocess.TimeoutExpired("nzpc", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)


def _main(arguments, stdout, stderr, cwd, environment):
    from nzpc_daemon.cli import main
    from tests import fit_cache  # noqa: F401

    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(environment)
    for number, path in enumerate((os.devnull, stdout, stderr)):
        with open(path, "a" if number else "r") as file:
            os.dup2(file.fileno(), number)
    sys.argv = ["nzpc", *arguments]
    main()
