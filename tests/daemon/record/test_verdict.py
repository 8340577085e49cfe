"""The sentences that a report opens with."""

import html
import re

import pytest

from nzpc_daemon.record.report import page
from nzpc_daemon.record.selection import select
from nzpc_drivers import DeviceError
from tests.daemon.record.support import Recorded, sql


@pytest.fixture
def verdict(monkeypatch):
    monkeypatch.setattr(page, "_ticks", lambda *_: [])  # the pictures take seconds

    def sentences(bench):
        with select(str(bench.path)) as selection:
            text = page.render(selection, selection.of_one_rig())
        opening = re.search(r'</h1>\s*<section id="verdict">(.*?)</section>', text)[1]
        return [html.unescape(sentence) for sentence in re.findall(r">([^<]+)<", opening)]

    return sentences


def test_a_good_run_is_called_so_and_one_without_an_end_is_not_called_over(tmp_path, verdict):
    bench = Recorded(tmp_path, example="tclab-sim")
    bench.run(60)
    said = verdict(bench)
    assert said[0] == "Nothing went wrong." and "Every reading of T1, T2 was inside its limits." in said
    assert said[1].endswith("the safe values are written.")
    sql(bench.path, "DELETE FROM events WHERE kind = 'stop'")
    assert "No end is recorded: the run is still going, or it was killed." in verdict(bench)


@pytest.mark.parametrize(
    ("command", "headline", "sentence"),
    [
        ({"mode": "tripped"}, "The rig tripped.", r"It tripped at .*: set by a command\.$"),
        ({"limits": {"T1": {"max": 25.0}}}, "A limit was crossed.", r"T1 was beyond a limit for \d+ min"),
        (
            {"setpoint": {"T1": 16, "T2": None}},
            "A set-point was not reached.",
            "T1 .* above it: Q1 is at its min",
        ),
    ],
)
def test_the_gravest_trouble_comes_first(tmp_path, verdict, command, headline, sentence):
    bench = Recorded(tmp_path, example="tclab-sim")
    bench.command(8, **command)
    bench.run(120)
    said = verdict(bench)
    assert said[0] == headline and re.match(sentence, said[1])


def test_a_safe_value_that_was_never_confirmed_comes_before_the_trip(tmp_path, verdict, monkeypatch):
    monkeypatch.setattr("nzpc_daemon.runtime.lifecycle.SAFE_PATIENCE", 0.01)
    bench = Recorded(tmp_path, example="tclab-sim")
    bench.fail("write", range(5, 99), DeviceError("no reply"))
    bench.run(30)
    said = verdict(bench)
    assert said[0] == "An actuator may still be on." and "Q1, Q2 may still be on" in said[1]
    assert any(sentence.startswith("A reading or a write was missing in") for sentence in said)


@pytest.mark.parametrize(
    ("trip", "sentence"), [(False, "cure has finished."), (True, "cure ended early, at step 1")]
)
def test_it_says_what_became_of_a_program(tmp_path, verdict, trip, sentence):
    program = "[programs.cure]\nsteps = [{ setpoint = { T1 = 58 }, hold = 100 }]\n"
    bench = Recorded(tmp_path, example="tclab-sim", append=program)
    bench.command(2, program="start", name="cure")
    if trip:
        bench.command(5, mode="tripped")
    bench.run(20)
    said = verdict(bench)
    assert any(sentence in each for each in said)
    assert said[0] == ("The rig tripped." if trip else "A hold was not kept.")
