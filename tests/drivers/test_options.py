"""A driver's options take each value only in its own kind."""

import pytest
from pydantic import ValidationError

from nzpc_drivers.modbus.options import SensorOptions


@pytest.mark.parametrize(
    "wrong",
    [{"address": True}, {"address": "1"}, {"scale": "0.1"}, {"invalid": [True]}, {"literal_address": 1}],
)
def test_a_value_of_another_kind_is_refused_by_name(wrong):
    with pytest.raises(ValidationError) as refusal:
        SensorOptions.model_validate({"address": 1, **wrong})
    assert [error["loc"] for error in refusal.value.errors()] == [tuple(wrong)]


def test_an_array_and_a_whole_number_are_taken_as_toml_gives_them():
    options = SensorOptions.model_validate({"address": 1, "scale": 2, "invalid": [-1, 0.5]})
    assert (options.scale, options.invalid) == (2.0, (-1, 0.5))
