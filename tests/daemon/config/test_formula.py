"""Formulas: the right value or an error that points at the place, and the keys that use them."""

import math
import random
import re

import numpy as np
import pytest

from nzpc_daemon.config import ConfigError, load_config
from nzpc_daemon.config.formula import MAX_DEPTH, MAX_LENGTH, Formula, FormulaError

VALUES = {"a": 2.0, "b": -3.5, "T 1": 7.0, "gone": math.nan}
RIG = """period = 2
[devices.d]
driver = "sim"
plant = "tclab"
[sensors.T1]
[sensors.T2]
[actuators.Q1]
min = 0
max = 100
[actuators.Q2]
min = 0
max = 100
"""


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("a - b - 1", 4.5),
        ("-a^2 + 2**-1", -3.5),
        ("a^3^2 / 4 / 2", 64),
        ("'T 1' * (a + 1e-1)", 14.7),
        ("first(gone, b, a)", -3.5),
        ("mean(gone, a, 'T 1')", 4.5),
        ("first(sqrt(b), log(exp(a)))", 2),
        *[(text, math.nan) for text in ("max(a, gone)", "gone^0", "1/(a/0)", "mean(gone)", "exp(1e3*a)")],
    ],
)
def test_a_formula_has_its_value_for_numbers_and_for_columns(text, value):
    formula = Formula(text, VALUES)
    assert formula(VALUES) == pytest.approx(value, nan_ok=True)
    assert formula({k: np.full(2, v) for k, v in VALUES.items()}) == pytest.approx([value] * 2, nan_ok=True)


@pytest.mark.parametrize(
    ("text", "place", "problem"),
    [
        ("a - gon", 4, 'did you mean "gone"'),
        ("a +", 3, "it ends where a number or a name is expected"),
        ("2 a", 2, "there is 'a' where an operator"),
        ("(a", 2, r"or '\)' is expected"),
        ("sqrt(a, b)", 0, "takes one value"),
        ("a + 1e999", 4, "too large"),
        ("__import__('os')", 0, "there is no function"),
        ("a.real", 1, "where an operator"),
        ("1 + 2", 0, "there is no sensor in this formula"),
        ("(" * 400 + "a" + ")" * 400, MAX_DEPTH + 1, "nested more than 20 deep"),
        ("a+" * 600, MAX_LENGTH, "longer than 1,000"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_a_mistake_is_pointed_at(text, place, problem):
    with pytest.raises(FormulaError, match=problem) as error:
        Formula(text, VALUES)
    *_, shown, pointer = str(error.value).split("\n")
    assert error.value.place == place and shown[len(pointer) - 1 :][:1] == text[place:][:1]


def test_random_text_is_refused_clearly_or_means_what_it_does_in_python():
    rng, parsed = random.Random(0), 0
    pieces = [
        *"ab+-*/(),",
        *"ab+-",
        "+a",
        "*b",
        "-b",
        "/a",
        "(a-b)",
        "**",
        "2.",
        ".5",
        " ",
        "abs(",
        "min(a,",
        "max(b,",
        ")",
    ]
    for _ in range(8000):
        words = rng.choices(pieces, k=rng.randint(0, 8)) + [chr(rng.randrange(0x2300))] * (rng.random() < 0.1)
        rng.shuffle(words)
        try:
            formula = Formula(text := "".join(words), VALUES)
        except FormulaError as error:
            assert 0 <= error.place <= len(text) and str(error).count("\n") == 2
            continue
        parsed += 1
        try:
            expected = eval(" ".join(text.replace("^", "**").split()), dict(VALUES))
        except ArithmeticError:
            expected = math.nan
        assert formula(VALUES) == pytest.approx(math.nan if expected.imag else expected.real, nan_ok=True), (
            text
        )
        try:
            weights, constant = formula.linear()
        except FormulaError:
            continue
        assert constant + sum(w * VALUES[n] for n, w in weights.items()) == pytest.approx(expected), text
    assert parsed > 400


def load(folder, rest):
    (folder / "rig.toml").write_text(RIG + rest)
    return load_config(folder / "rig.toml")


def test_the_keys_become_settings_in_ticks(tmp_path):
    config = load(
        tmp_path,
        """levels = [0, 100]
        min_hold = { on = 5, off = 20 }
        [sensors.dT]
        formula = "T1 - first(spare, T2)"
        max_rate = 0.1
        [sensors.spare]
        signal = "T2"
        optional = true
        [shared_limits.mains]
        formula = "(Q1 + 4 * Q2) / 2 + 10"
        max = 120""",
    )
    settings, (mains,) = config.settings, config.settings.shared_limits
    assert [(o.name, o.max_rate) for o in settings.outputs] == [("T1", None), ("T2", None), ("dT", 0.2)]
    assert (settings.inputs[1].min_hold, settings.inputs[1].min_off) == (3, 10)
    assert (mains.weights, mains.max) == ({"Q1": 0.5, "Q2": 2}, 110)
    assert config.at_period(10).settings.outputs[2].max_rate == 1


@pytest.mark.parametrize(
    ("rest", "message"),
    [
        ('[sensors.x]\nformula = "T1 - Q1"', 'sensors.x.formula: at character 6, there is no sensor "Q1"'),
        ('[sensors.x]\nformula = "y"\n[sensors.y]\nformula = "2*x"', "depends on itself: x uses y uses x"),
        ('[sensors.x]\nformula = "T1"\ndevice = "d"', "sensors.x.device: a sensor with a formula has no"),
        ('[sensors.x]\nformula = "T1"\nsignal = "T1"', "sensors.x.signal: unknown key"),
        ("[sensors.x]\noptional = true\nmax = 50", "sensors.x.max: an optional probe may be missing"),
        ("[sensors.Q1]\noptional = true", "sensors.Q1: this name is used for two channels"),
        ("[sensors.x]\nmax_rate = 0", "sensors.x.max_rate: must be greater than 0"),
        ('[shared_limits.x]\nformula = "Q1 * Q2"\nmax = 1', "x.formula: at character 4, this is not linear"),
        ('[shared_limits.x]\nformula = "Q1 / 0"\nmax = 1', "x.formula: at character 4, this has no finite"),
        ('[shared_limits.x]\nformula = "Q1 + T1"\nmax = 1', 'there is no actuator "T1"'),
        ('[shared_limits.x]\nformula = "Q1 + Q2"\nmin = 1', "shared_limits.x: the safe values must keep it"),
        ("min_hold = { on = 1, off = 2 }", "actuators.Q2.min_hold: `on` and `off` are for a relay"),
        ("min_hold = { of = 2 }", "such as { on = 120, off = 300 }"),
    ],
)
def test_a_bad_key_is_named(tmp_path, rest, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        load(tmp_path, rest)
