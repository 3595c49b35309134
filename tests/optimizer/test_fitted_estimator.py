"""A fitted estimator gives the run its scales and its noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pcgrad import PCSPSA, PCGradientEstimator, PCSPSAOptimizer

UNITS, X0 = np.array([1e-3, 1.0, 10.0]), np.zeros(3)


def cost(x, rng):
    return np.sum(np.hypot(2, 2 * x / UNITS - 2)) + 0.05 * rng.normal()


def fitted(x=X0, **params):
    return PCGradientEstimator(cost, random_state=0, **params).fit(x)


@pytest.mark.parametrize(
    ("x", "params"),
    [(X0, {}), (0.1 * UNITS, {}), (X0, {"crn": True}), (X0, {"x_scale": UNITS, "refine": False})],
    ids=["at x0", "near x0", "crn", "the paper's"],
)
def test_its_scales_serve_a_run_that_is_too_short_to_find_them(x, params):
    options = {"maxfev": 110, "random_state": 0, "crn": "crn" in params}
    result = PCSPSA(cost, X0, estimator=fitted(x, **params), **options)
    assert_allclose(result.x / UNITS, 1, atol=0.25)


def test_the_run_skips_its_search():
    assert not PCSPSAOptimizer(X0, random_state=0).ask().any()
    models = [PCGradientEstimator(cost, random_state=seed).fit(X0) for seed in range(7)]
    firsts = [PCSPSAOptimizer(X0, estimator=model, random_state=0).ask() for model in models]
    # One pilot in five leads to probes that are narrower in some coordinate.
    assert np.median(np.std(firsts, axis=1) / UNITS, axis=0).min() > 0.05


def test_one_that_was_fitted_elsewhere_or_changed_since_supplies_only_its_design():
    plain = PCSPSA(cost, X0, maxfev=300, random_state=0)
    for estimator in (fitted(1000 * UNITS), fitted().set_params(budget=500)):
        assert_array_equal(
            PCSPSA(cost, X0, estimator=estimator, maxfev=300, random_state=0).x, plain.x
        )


def test_one_of_another_dimension_is_refused():
    with pytest.raises(ValueError, match="fitted on 3 coordinates"):
        PCSPSAOptimizer([0.0, 0.0], estimator=fitted())


@pytest.mark.parametrize("params", [{"bounds": (-5, 5)}, {"crn": True}], ids=str)
def test_bounds_or_crn_that_the_run_lacks_get_a_warning(params):
    estimator = PCGradientEstimator(None, random_state=0, **params)
    with pytest.warns(RuntimeWarning, match=f"Pass {next(iter(params))} to the run"):
        PCSPSAOptimizer(X0, estimator=estimator, random_state=0)
    PCSPSAOptimizer(X0, estimator=estimator, random_state=0, **params)
