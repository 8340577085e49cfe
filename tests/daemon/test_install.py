"""The package works when installed outside the checkout. Its dependencies come from the tests' own venv."""

import os
import shutil
import subprocess
import sys

import pytest

from tests.support import ROOT

SOURCES = [
    "nzpc",
    "daemon",
    "drivers",
    "sim_plant",
    "config",
    "systemd",
    "pyproject.toml",
    "README.md",
    ".gitignore",
]
PIP = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


def run(*command, **options):
    done = subprocess.run(command, capture_output=True, text=True, timeout=180, **options)
    assert done.returncode == 0, done.stderr
    return done.stdout


def wheel(folder):
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", folder, ROOT)
    return next(folder.glob("nzpc-*.whl"))


def git_url(folder):
    """A repository of the working tree, so that the test covers what is not yet committed."""
    if not shutil.which("git"):
        pytest.skip("git is not installed")
    git = ["git", f"--git-dir={folder / 'nzpc.git'}", f"--work-tree={ROOT}"]
    run("git", "init", "--bare", folder / "nzpc.git")
    run(*git, "add", *SOURCES, cwd=ROOT)
    identity = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
    run(*git, *identity, "commit", "--no-gpg-sign", "--message", "Test", cwd=ROOT)
    return f"git+file://{folder / 'nzpc.git'}"


@pytest.mark.parametrize("source", [wheel, git_url])
def test_the_installed_package_simulates_and_runs_the_demo(tmp_path, source):
    site = tmp_path / "site"
    run(*PIP, "install", *OFFLINE, "--target", site, source(tmp_path))
    outside = {"cwd": tmp_path, "env": {**os.environ, "PYTHONPATH": str(site)}}
    where = (
        "import nzpc, nzpc_drivers, nzpc_sim, nzpc_daemon.config.examples as e;"
        "print(nzpc.__file__, nzpc_drivers.__file__, nzpc_sim.__file__, *e.examples().values(), sep='\\n')"
    )
    assert all(
        line.startswith(str(site)) for line in run(sys.executable, "-c", where, **outside).splitlines()
    )
    command = site / "bin" / "nzpc"
    assert "ticks            150" in run(command, "simulate", "cstr-paper", **outside)
    assert "nzpc@.service" in run(command, "init", "systemd", "etc", **outside)
    assert "ticks            200" in run(command, "demo", "--ticks", "200", "--mqtt-port", "0", **outside)
