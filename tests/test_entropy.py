"""A test without a seed is repeatable all the same."""

import numpy as np

from pcgrad import PCSPSA
from tests.entropy import fix_entropy
from tests.support import estimate, q


def unseeded():
    return (
        estimate(q, 1.0, budget=24, random_state=None).gradient,
        PCSPSA(q, [1.0], maxfev=20).fun,
        np.random.default_rng().random(),
        np.random.random(),  # noqa: NPY002
    )


def test_each_test_starts_the_same_streams_and_its_runs_still_differ():
    first, second = unseeded(), unseeded()
    fix_entropy()
    assert unseeded() == first
    assert np.all(np.not_equal(first, second))
