"""Bounds in the form of least_squares are not taken for pairs in silence."""

import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeWarning

from pcgrad import PCSPSA, check_gradient
from tests.support import Recorder, estimate, q

CURE = r"least_squares.*Bounds\(lows, highs\)"
OPTIONS = {"maxfev": 20, "random_state": 0}
FACES = {
    "minimum": lambda f, x, bounds: PCSPSA(f, x, bounds=bounds, **OPTIONS),
    "preset": lambda f, x, bounds: PCSPSA(bounds=bounds, **OPTIONS)(f, x, bounds=(-99, 99)),
    "gradient": lambda f, x, bounds: estimate(f, x, bounds=bounds, budget=80),
    "check": lambda f, x, bounds: check_gradient(
        f, np.ones(len(x)), x, bounds=bounds, budget=200, random_state=0
    ),
}


@pytest.mark.parametrize("face", FACES.values(), ids=FACES)
@pytest.mark.parametrize(
    ("x", "bounds"),
    [
        ([1, 2], ([0, 0], [10, 10])),
        ([1, 2], (np.zeros(2), np.full(2, np.inf))),
        ([1, 2], ([0, -5], [10, 5])),
        ([1, 2], (0, [10, 5])),
        ([1, 2, 3], ([0, 0, 0], [9, 9, 9])),
    ],
)
def test_they_are_refused_where_they_cannot_be_pairs_around_the_point(face, x, bounds):
    with pytest.raises(ValueError, match=CURE):
        face(recorder := Recorder(q), x, bounds)
    assert not recorder.calls


@pytest.mark.parametrize("face", FACES.values(), ids=FACES)
def test_they_get_one_warning_where_they_can(face):
    with pytest.warns(RuntimeWarning, match=CURE) as said:
        face(q, [0.5, 6], ([0, 1], [5, 10]))
    assert len(said) == 1


def test_a_start_that_fits_only_their_reading_shows_them_in_an_array():
    with pytest.warns(OptimizeWarning, match="outside"), pytest.warns(RuntimeWarning, match=CURE):
        FACES["minimum"](q, [3, 3], np.array([[0, 1], [5, 10]]))


@pytest.mark.parametrize(
    "bounds",
    [
        [(0, 1), (5, 10)],
        ((0, 1), (5, 10)),
        [[0, 1], [5, 10]],
        np.array([[0, 1], [5, 10]]),
        Bounds([0, 5], [1, 10]),
        ([0, 5], [5, 10]),
        ([0, 1], [-5, 10]),
    ],
)
def test_pairs_pass_in_silence(bounds):
    FACES["minimum"](recorder := Recorder(q), [0.5, 6], bounds)
    assert recorder.calls == 20
