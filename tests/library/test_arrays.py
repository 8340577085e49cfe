import numpy as np

from nzpc.arrays import Minima, largest, least, places, spread


def test_they_give_what_broadcasting_and_reducing_do():
    values = np.random.default_rng(0).normal(size=(3, 1, 4))
    assert (values.ravel()[spread(values.shape, (3, 2, 4))] == np.broadcast_to(values, (3, 2, 4))).all()
    assert (values.ravel()[places(2, 4)] == values[:2, 0]).all()
    assert (least(values.ravel()), largest(values.ravel())) == (values.min(), values.max())
    assert (Minima(np.tri(12)).of(values.ravel()) == np.minimum.accumulate(values.ravel())).all()


def test_a_nan_anywhere_shows_in_both_extremes():
    for place in range(40):
        values = np.where(np.arange(40) == place, np.nan, 1.0)
        assert np.isnan([least(values), largest(values)]).all()
