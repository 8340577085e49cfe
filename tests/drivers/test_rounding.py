import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from nzpc_drivers import Actuator, DeviceError, SpecError
from nzpc_drivers.rounding import Rounder, exact


def rounder(low, high, scale=1, offset=0, *, safe=None, max_step=None, **options):
    actuator = Actuator("heater", None, low, high, low if safe is None else safe, max_step)
    return Rounder(actuator, exact(scale), exact(offset), **options)


@settings(deadline=None)
@given(
    low=st.floats(-100, 100),
    width=st.floats(1, 100),
    value=st.floats(-300, 300),
    scale=st.sampled_from([0.1, -0.1, 0.37, 1 / 3, 0.001]),
    offset=st.floats(-10, 10),
    floats=st.sampled_from([None, np.float32, np.float64]),
)
def test_what_the_device_holds_is_near_and_inside_the_limits(low, width, value, scale, offset, floats):
    raw, taken = rounder(low, low + width, scale, offset, floats=floats).round(value)
    assert low <= taken <= low + width
    assert raw * scale + offset == pytest.approx(taken, abs=1e-12)
    assert abs(taken - min(max(value, low), low + width)) <= (1e-4 if floats else abs(scale) + 1e-12)


@settings(deadline=None)
@given(last=st.integers(0, 100), change=st.floats(-2.7, 2.7), scale=st.sampled_from([1, -1]))
def test_rounding_does_not_stretch_a_step(last, change, scale):
    assume(last + change != 0)
    r = rounder(0, 100, scale, max_step=2.7)
    r.last = last
    assert abs(r.round(last + change)[1] - last) <= 2.7


def test_a_limit_typed_as_a_multiple_of_the_scale_is_reached():
    assert rounder(0, 0.3, 0.1).round(0.3) == (3, 0.3)


def test_a_float32_stays_below_a_limit_that_it_would_round_past():
    assert float(np.float32(0.1)) > 0.1
    assert 0.0999999 < rounder(0, 0.1, floats=np.float32).round(0.1)[0] < 0.1


def test_a_safe_value_outside_the_working_range_is_written_as_it_is():
    r = rounder(20, 80, safe=0)
    assert (r.round(0), r.round(1)) == ((0, 0), (20, 20))


@pytest.mark.parametrize("value", [math.nan, math.inf])
def test_a_value_that_is_not_finite_is_refused(value):
    with pytest.raises(DeviceError, match="refused"):
        rounder(0, 1).round(value)


def test_a_range_narrower_than_a_step_is_a_config_error():
    with pytest.raises(SpecError, match="finer scale"):
        rounder(0, 0.9)
