import math
import time

import pytest

from benchmarks.faults import judge, rig
from benchmarks.faults.campaign import run_campaign
from benchmarks.faults.judge import HEATERS, Claim, Outcome

PATIENT = 0.3  # a device's timeout, as the test machine may be busy


@pytest.fixture
def plant():
    emulator = rig.emulator("modbus-tcp")
    yield emulator
    emulator.stop()


def write(plant, **values):
    """Returns a time just after it."""
    plant.rig.write(values, "")
    return time.monotonic()


def test_a_claim_is_false_if_a_heater_is_on_then_or_before_nzpc_may_drive_it_again(plant):
    def is_false(*claim):
        return bool(list(judge.false_claims(plant, Outcome(), [Claim(*claim, "safe")])))

    write(plant, Q1=40, Q2=40)
    one_off, both_off = write(plant, Q1=0), write(plant, Q2=0)
    assert is_false(one_off, math.inf, HEATERS) and not is_false(one_off, math.inf, ("Q1",))
    assert not is_false(both_off, math.inf, HEATERS)
    write(plant, Q1=5)
    write(plant, Q1=0)
    assert is_false(both_off, math.inf, HEATERS) and not is_false(both_off, both_off, HEATERS)


def test_a_safe_value_is_timed_from_when_it_came_to_stay(plant):
    since = write(plant, Q1=40, Q2=40)
    write(plant, Q1=0)
    time.sleep(0.05)
    write(plant, Q1=5)
    write(plant, Q1=0)
    (q1, _), (q2, words) = judge.late_safe_values(plant, Outcome(), since, {"Q1": 0.02, "Q2": 99})
    assert 0.03 <= q1 < q2 == math.inf and "Q2 was still on" in words


@pytest.mark.parametrize(("layout", "faults"), [("gateway", 31), ("bus", 25), ("boards", 24)])
def test_a_short_fault_campaign(layout, faults):
    outcome = run_campaign(layout, seed=1, timeout=PATIENT)
    assert outcome.breaches == []
    assert outcome.recovered.total() + outcome.tripped.total() == faults and outcome.delays and outcome.claims


@pytest.mark.parametrize(
    ("layout", "command", "faults"),
    [
        ("ser2net", "commission", ["lost", "dead, hot reading"]),
        ("mqtt", "run", ["restart", "half-open, hot reading"]),
        ("mute", "run", ["dead, Ctrl-Z"]),
        ("relays", "run", ["other adapter and cable off, stop", "nothing, suspended and nzpc safe"]),
    ],
)
def test_nzpc_says_safe_only_when_it_is(layout, command, faults):
    outcome = run_campaign(layout, command, faults=faults, timeout=PATIENT)
    assert outcome.breaches == []
    assert sorted(outcome.recovered + outcome.tripped) == sorted(faults)
    assert bool(outcome.claims) == rig.LAYOUTS[layout].confirms
