"""The sums, the pilot and the choice of steps agree with naive references."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pcgrad._calibration.analysis import leaders
from pcgrad._calibration.formulas import curvature_weights
from pcgrad._calibration.sums import ONE, QUOTIENT, StepSums


def test_each_output_sums_only_its_own_pairs_that_worked():
    rng, sums = np.random.default_rng(0), StepSums()
    sums.widen(2)
    steps, ends = rng.uniform(0.9, 1.1, 8), rng.normal(size=(2, 8, 2))
    ends[0, [0, 5], 1] = np.nan
    for part in (slice(0, 1), slice(1, 8)):
        sums.add(0, 1.0, steps[part], ends[:, part], order=2)
    means = sums.origin[..., QUOTIENT] + sums.products[..., ONE, QUOTIENT] / sums.counts
    assert_allclose(means[:, 0], np.nanmean((ends[0] - ends[1]).T / (2 * steps), axis=1))
    assert sums.failed.tolist() == [[0], [2]]


@pytest.mark.parametrize("order", [1, 2])
def test_the_curvature_weights_are_those_of_least_squares(order):
    steps, counts = np.array([0.1, 0.2, 0.5, 1.1]), np.array([3, 1, 4, 2])
    design = np.column_stack([steps, steps ** (order + 1)]) * np.sqrt(counts)[:, None]
    naive = np.linalg.pinv(design)[1] * np.sqrt(counts)
    assert_allclose(curvature_weights(steps, counts, order), naive)


@pytest.mark.parametrize(("best", "shares"), [([1, 1.2, 1.4], [1]), ([1, 1, 100], [0.5, 0.5])])
def test_outputs_share_a_step_unless_their_scales_differ(best, shares):
    ratios = np.geomspace(1 / 16, 16, 17)
    forecast = np.array([[own * ratios, ratios**4 + 2 / ratios**2] for own in best])
    assert [*leaders(forecast, np.ones(3, dtype=bool)).values()] == shares
