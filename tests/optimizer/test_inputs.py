"""Every reasonable form of input works, and a bad one is refused before any call."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from pcgrad import PCSPSA, PCGradientEstimator
from tests.cases import PILOT_CHANGES, bowl, bowl_at
from tests.support import Recorder


def run(func=bowl, x0=(3.0, 2.0), **options):
    return PCSPSA(func, x0, **{"maxfev": 100, "random_state": 0} | options)


@pytest.mark.parametrize(
    "x0", [[3, 2], np.array([3, 2], np.uint8), np.array([3, 2], np.float32), pd.Series([3.0, 2.0])]
)
def test_forms_of_x0(x0):
    assert_array_equal(run(x0=x0).x, run().x)


def test_a_scalar_x0():
    assert_allclose(run(x0=3).x, [1], atol=0.1)


@pytest.mark.parametrize("wrap", [np.array, np.atleast_1d, lambda value: [value]])
def test_forms_of_output(wrap):
    assert_array_equal(run(lambda x, rng: wrap(bowl(x, rng))).x, run().x)


@pytest.mark.parametrize(("output", "cause"), [(None, "None"), (np.zeros(2), "returned 2 number")])
def test_a_bad_output_names_its_cause(output, cause):
    with pytest.raises((TypeError, ValueError), match=cause):
        run(lambda x: output)


def test_a_function_that_zeroes_its_argument_changes_nothing():
    def vandal(x, rng):
        value = bowl(x, rng)
        x[:] = 0
        return value

    assert_array_equal(run(vandal).x, run().x)


def test_a_preconfigured_method_keeps_no_state():
    method = PCSPSA(maxfev=100, random_state=0)
    method(lambda x, rng: 1e4 * bowl(x, rng), [3.0, 2.0])
    assert_array_equal(method(bowl, [3.0, 2.0]).x, run().x)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"maxfev": 1}, "maxfev.*at least 20"),
        ({"maxfev": 7}, "maxfev.*at least 20"),
        ({"maxiter": 0}, "maxiter.*at least 1"),
        ({"tol": -1}, "tol"),
        ({"x0": [1, np.nan]}, r"x0\[1\] is nan"),
        ({"x0": []}, "x0 must be one point"),
        ({"bounds": [(1, 0), (0, 1)]}, "low <= high"),
        ({"x_scale": [1, 2, 3]}, "x_scale"),
        ({"min_step": 2, "max_step": 1}, "min_step"),
        ({"estimator": "auto"}, "PCGradientEstimator"),
        ({"estimator": PCGradientEstimator(None, c=2)}, r"c must be.*\(0, 1\)"),
        ({"on_error": "ignore"}, "on_error"),
        ({"random_state": -1}, "random_state"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"callback": 3}, "callback"),
    ],
)
def test_a_bad_option_is_refused_before_any_call(options, message):
    func = Recorder(bowl)
    with pytest.raises((TypeError, ValueError), match=message):
        run(func, **options)
    assert not func.calls


@pytest.mark.parametrize("dim", [2, 35])
def test_each_pilot_parameter_changes_the_run(dim):
    options = {"x0": np.full(dim, 3.0), "maxfev": 50 * dim + 200}
    default = run(estimator=PCGradientEstimator(None), **options)
    assert_array_equal(default.x, run(**options).x)
    for design in PILOT_CHANGES:
        changed = run(estimator=PCGradientEstimator(None, **design), **options)
        assert not np.array_equal(changed.x, default.x), design
        assert_allclose(changed.x, 1, atol=0.2)


def test_a_given_delta1_sets_the_first_pilot_as_in_the_paper():
    func, design = Recorder(bowl), {"delta1": 0.2, "c": 0.25, "gamma": 0.5, "beta": -0.1}
    run(func, np.zeros(35), maxfev=3200, maxiter=1, estimator=PCGradientEstimator(None, **design))
    wide = 0.2 * 40**-0.1
    assert_allclose(np.unique(np.abs(func.points[:60])), [0, 0.25 * wide, wide])


@pytest.mark.parametrize("dim", [2, 35])
def test_probes_respect_min_step_and_max_step(dim):
    func = Recorder(bowl)
    run(func, np.full(dim, 3.0), maxfev=40 * dim, min_step=0.05, max_step=0.2)
    steps = np.abs(np.subtract(func.points[::2], func.points[1::2])) / 2
    assert steps[steps > 0].min() > 0.05 - 1e-12
    assert steps.max() < 0.2 + 1e-12


def test_equal_bounds_fix_a_coordinate():
    result = run(x0=[3.0, 5.0], bounds=[(None, None), (5, 5)])
    assert_allclose(result.x, [1, 5], atol=0.1)
    assert_array_equal(result.history["x"][:, 1], 5)


def test_with_every_coordinate_fixed_x0_is_measured():
    result = run(x0=[3.0], bounds=[(3, 3)])
    assert (result.x, result.success) == (3, True)
    assert result.fun == pytest.approx(4, abs=0.2)


def test_numpys_global_generator_is_left_alone():
    before = np.random.get_state()[1].copy()  # noqa: NPY002
    run(random_state=None)
    assert_array_equal(np.random.get_state()[1], before)  # noqa: NPY002


@pytest.mark.parametrize("seed", range(40))
def test_invariants(seed):
    # The units run from tiny to huge, and the start is often on a bound.
    rng, dim, sd = (
        np.random.default_rng(seed),
        [1, 2, 3, 9, 33][seed % 5],
        [0, 1e-9, 1, 1e9][seed % 4],
    )
    unit, maxfev, crn = 10.0 ** rng.integers(-6, 7), int(20 * 13 ** rng.random()), seed >= 20
    x0 = unit * rng.choice([0.0, 0.1, -1.0, 7.0], dim)
    bounds = x0[:, None] + [-unit, unit] * rng.choice([0.0, 1e-9, 0.3, 10.0, np.inf], (dim, 2))
    func, given_x0, given_bounds = Recorder(bowl_at(1, sd)), x0.copy(), bounds.copy()
    result = run(func, given_x0, bounds=given_bounds, maxfev=maxfev, crn=crn)
    assert result.nfev == func.calls <= maxfev
    points = np.array([*func.points, result.x])
    assert np.all((bounds[:, 0] <= points) & (points <= bounds[:, 1]))
    assert np.isfinite([*result.x, result.fun, result.fun_stderr]).all()
    # A short run may return to x0 without any model of it.
    assert np.isfinite(result.jac).all() or np.array_equal(result.x, x0)
    assert_array_equal(given_x0, x0)
    assert_array_equal(given_bounds, bounds)


def test_bounds_that_differ_by_round_off_alone():
    result = run(x0=[0.3, 3.0], bounds=[(0.3, 0.1 + 0.2), (None, None)], maxfev=400)
    assert_allclose(result.x, [0.3, 1], atol=0.1)
