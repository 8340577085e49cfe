"""The jobs benchmark itself: its rigs are fair, and its configs and simulation are what they claim."""

import tomllib
from dataclasses import replace
from itertools import product

import numpy as np
import pytest

from benchmarks.jobs import pid
from benchmarks.jobs.generator import physical_job
from benchmarks.jobs.lab import JOBS
from benchmarks.jobs.scores import against_pid, missed
from benchmarks.jobs.simulation import Simulation
from benchmarks.jobs.trial import config, trial


@pytest.mark.parametrize("seed", range(10))
def test_some_plain_pi_controller_does_a_generated_job_within_its_limits(seed):
    job = physical_job(seed)
    loops = [(kp, ti, -3, -2, 0, 0) for kp, ti in product(range(-2, 6), (2, 3, 4))]
    with np.errstate(all="ignore"):
        t, y, _ = pid.play(job, np.array([np.ravel(t) for t in product(loops, repeat=len(job.sensors))]).T, 0)
    last = t > 0.9 * job.seconds
    assert ((job.over(y) == 0) & (job.errors(t[last], y[last]).min(axis=-1).max(axis=0) < 1)).any()


def test_generated_jobs_repeat_and_are_of_every_kind():
    kinds = [physical_job(seed).kind for seed in range(60)]
    assert kinds[7] == physical_job(7).kind
    for word in ("relay", "dead zone", "dead time", "hot start", "measured", "cycle", "furnace", "cooler"):
        assert any(word in kind for kind in kinds), word


def test_a_dead_time_is_the_same_at_any_period():
    job, ends = replace(JOBS["reflow"], dead_time=7.3), []
    for period in (0.5, 20):
        rig = Simulation(job, job.world)
        while rig.t < 20:
            rig.hold(np.array([100.0]), period)
        ends.append(rig.x)
    prompt = Simulation(JOBS["reflow"], job.world)
    prompt.hold(np.array([100.0]), 20 - 7.3)
    assert np.allclose(ends, prompt.x, rtol=1e-3)


def test_a_config_has_the_schedule_and_nothing_that_commissioning_should_find():
    found = tomllib.loads(config(JOBS["unstable reactor"]))
    changes = [{"time": 0, "value": 350, "ramp": 1800}, {"time": 3600, "value": 345}]
    assert found["sensors"] == {"T": {"max": 360, "setpoint": 313, "schedule": {"setpoint": changes}}}
    assert set(found) == {"devices", "sensors", "actuators"}


@pytest.mark.parametrize("name", ["kiln", "unstable reactor", "incubator"])
def test_a_job_is_done_from_a_bare_config(name, tmp_path):
    found = against_pid(name, 0, trial(name, 0, tmp_path / "job"))
    assert set(missed(name, found)) <= {"cpu"}, found  # speed is for the benchmark to judge
