"""No write passes a shared limit, whatever is asked for and whichever writes fail."""

import asyncio
import random

import pytest

from nzpc import Input, Output, Settings, SharedLimit
from nzpc_daemon.runtime.rig import Rig
from nzpc_daemon.safety.guard import Guard
from nzpc_drivers import Actuator, Device, DeviceError, DeviceSpec
from tests.daemon.bench import tclab

MAINS = '[shared_limits.mains]\nformula = "Q1 + Q2"\nmax = 60\n'


class Heater(Device):
    """It rounds, and a write that fails may have got through. Each one is judged as it lands."""

    connected = True

    def __init__(self, name, world, limits, rng=None, step=1.0):
        super().__init__(DeviceSpec(name, None, (), (Actuator(name, None, 0, 100, 0),), 1.0))
        self.name, self.world, self.limits, self.rng, self.step = name, world, limits, rng, step
        self.dead = False

    def rounded(self, name, value):
        return round(value / self.step) * self.step

    async def write(self, values):
        luck = 0 if self.dead else self.rng.random() if self.rng else 1
        for _ in range(int(luck * 1000) % 3):
            await asyncio.sleep(0)
        if luck > 0.05:
            self.world[self.name] = self.rounded(self.name, values[self.name])
            for limit in self.limits:
                assert limit.min - 1e-7 <= limit.total(self.world) <= limit.max + 1e-7
        if luck < 0.1:
            raise DeviceError("no reply")
        return {self.name: self.world[self.name]}

    async def read(self):
        return {}

    open = close = read


def rig_of(inputs, limits, world, **options):
    devices = [Heater(i.name, world, limits, **options) for i in inputs]
    return Rig(devices, Settings([Output("y")], inputs, shared_limits=limits)), devices


def test_random_plans_never_pass_a_limit_even_for_a_moment():
    async def trial(rng):
        kinds = [
            {},
            {"max_step": 15},
            {"min_hold": 2},
            {"levels": [0, 100]},
            {"levels": [0, 40, 100], "min_hold": 3},
        ]
        inputs, world = [Input(name, 0, 100, **rng.choice(kinds)) for name in "abc"], dict.fromkeys("abc", 0)
        limits = [
            SharedLimit(
                "",
                {n: rng.uniform(-1, 2) for n in rng.sample("abc", rng.choice([2, 3]))},
                -rng.uniform(0, 200),
                rng.uniform(0, 200),
            )
            for _ in range(rng.choice([1, 2]))
        ]
        rig, _ = rig_of(inputs, limits, world, rng=rng, step=rng.choice([0.1, 1, 5]))
        moved = 0
        for _ in range(40):
            await rig.read()
            await rig.drive(
                [rng.choice([0, 100, rng.uniform(-20, 120)]) for _ in "ab"] + [rng.uniform(1, 100)]
            )
            moved += any(world.values())
        return moved

    async def trials():
        return sum([await trial(random.Random(seed)) for seed in range(40)])

    assert asyncio.run(trials()) > 0.8 * 40 * 40


@pytest.mark.parametrize("levels", [None, [0, 100]])
def test_two_heaters_swap_within_a_tick_but_not_while_one_cannot_be_reached(levels):
    async def main():
        world, limits = {"a": 0, "b": 0}, [SharedLimit("", {"a": 1, "b": 1}, max=120)]
        rig, (a, _) = rig_of([Input(name, 0, 100, levels=levels) for name in "ab"], limits, world)
        for u in ((100, 0), (0, 100), (100, 0)):
            assert await rig.drive(u) == u
        a.dead = True
        await rig.drive((0, 100))
        assert world == {"a": 100, "b": 0 if levels else 20}

    asyncio.run(main())


def test_a_hold_lasts_as_many_seconds_after_the_period_changes():
    guard = Guard(Input("u", 0, 1, levels=[0, 1], min_hold=2, min_off=10))
    guard.start_hold()
    for _ in range(4):
        guard.tick()
    guard.retime(Input("u", 0, 1, levels=[0, 1], min_hold=4, min_off=20), 0.5)
    written = [(guard.tick(), guard.confirm(guard.admit(1)))[1] for _ in range(14)]
    assert written.index(1) == 10  # the first of these ticks still follows at the old period


@pytest.mark.parametrize("mode", ["auto", "excite"])
def test_the_loop_fills_a_budget_and_never_passes_it(tmp_path, mode):
    bench = tclab(tmp_path, append=MAINS)
    bench.command(1, mode=mode)
    assert bench.run(120)["mode"] == mode
    assert max(sum(write.values()) for write in bench.writes) == pytest.approx(60, abs=1e-8)


def test_a_manual_value_that_breaks_a_limit_is_refused(tmp_path):
    bench = tclab(tmp_path, ('"auto"', '"standby"'), append=MAINS)
    bench.command(1, mode="manual", manual={"Q1": 40})
    bench.command(2, manual={"Q2": 30})
    bench.command(3, manual={"Q1": 10, "Q2": 50})
    bench.command(4, mode="auto", manual={"Q1": 70})
    bench.command(5, mode="auto", manual={"Q1": 55})
    bench.run(9)
    assert [reply["ok"] for reply in bench.replies] == [True, False, True, False, True]
    assert bench.replies[1]["error"] == "manual: Q1 at 40 and Q2 at 30 would break the shared limit mains"
    assert [tick.u for tick in bench.ticks[1:5]] == [(40, 0), (40, 0), (10, 50), (10, 50)]
    assert all(tick.u[0] == 55 and tick.u[1] <= 5 + 1e-9 for tick in bench.ticks[5:])
