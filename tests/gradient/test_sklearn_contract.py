"""scikit-learn's checks and tools accept the estimator."""

import pickle
import threading

import numpy as np
import pandas as pd
import pytest
from scipy.stats import uniform
from sklearn.base import BaseEstimator, clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, RandomizedSearchCV
from sklearn.utils.estimator_checks import check_estimator

from pcgrad import PCGradientEstimator
from tests.support import Recorder, assert_within_error, noisy_sines, q

POINTS = np.array([[0.3], [1.0], [2.5], [-0.5]])
ONE_POINT = dict.fromkeys(["check_fit1d", "check_fit2d_predict1d"], "a 1-D X is one point")


@pytest.mark.filterwarnings("ignore:y must hold the true gradients")
def test_estimator_checks_fail_only_by_accepting_one_point():
    # The checks pass hundreds of points, so they run on the quickest settings.
    model = PCGradientEstimator(
        q, budget=24, refine=False, delta1=1.0, method="simultaneous", random_state=0
    )
    results = check_estimator(model, expected_failed_checks=ONE_POINT, on_skip=None)
    assert {r["check_name"] for r in results if r["status"] == "xfail"} == set(ONE_POINT)


def test_a_points_estimate_does_not_depend_on_the_other_points():
    model = PCGradientEstimator(noisy_sines, budget=100, random_state=0).fit(POINTS)
    together = model.predict(POINTS)
    np.testing.assert_array_equal(model.predict(POINTS[::-1]), together[::-1])
    np.testing.assert_array_equal(clone(model).fit(POINTS[:1]).predict(POINTS[2:]), together[2:])


@pytest.mark.parametrize("dim", [1, 8])
def test_a_fitted_estimator_pickles(dim):
    model = PCGradientEstimator(q, vectorized=True, random_state=0).fit(np.ones(dim))
    copy = pickle.loads(pickle.dumps(model))
    np.testing.assert_array_equal(copy.estimate().gradient, model.estimate().gradient)


def test_a_clone_shares_the_function_and_its_arguments():
    recorder, lock = Recorder(q), threading.Lock()
    model = PCGradientEstimator(recorder, args=(lock,), delta1=[1, 2], random_state=0)
    copy = clone(model)
    assert (copy.func, copy.args[0]) == (recorder, lock)
    assert copy.delta1 == model.delta1
    assert copy.delta1 is not model.delta1


def test_a_failed_fit_leaves_it_unfitted():
    model = PCGradientEstimator(q, budget=100).fit([1.0])
    with pytest.raises(ValueError, match="finite"):
        model.fit([np.nan])
    with pytest.raises(NotFittedError):
        model.estimate()


def test_columns_are_matched_by_name():
    frame = pd.DataFrame({"a": [1.0], "b": [2.0]})
    model = PCGradientEstimator(q, budget=100, random_state=0).fit(frame)
    np.testing.assert_array_equal(model.predict(frame.iloc[0]), model.predict(frame)[0])
    for swapped in (frame[["b", "a"]], frame.iloc[0][["b", "a"]]):
        with pytest.raises(ValueError, match="feature names"):
            model.predict(swapped)


def test_score_is_minus_the_mean_squared_error():
    model = PCGradientEstimator(noisy_sines, budget=100, random_state=0).fit(POINTS)
    expected = -np.mean((model.predict(POINTS) - np.cos(POINTS)) ** 2)
    assert (
        model.score(POINTS, np.cos(POINTS)) == model.score(POINTS, np.cos(POINTS[:, 0])) == expected
    )
    with pytest.raises(ValueError, match="y must hold the true gradients"):
        model.score(POINTS, np.ones((4, 2)))


def test_the_reference_is_independent_of_the_estimate():
    assert PCGradientEstimator(q, budget=100, random_state=0).fit(POINTS).score(POINTS) < 0


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize("known", [True, False], ids=["true gradients", "reference"])
@pytest.mark.parametrize(
    ("X", "cv"), [(POINTS, 2), (POINTS[:1], [([0], [0])])], ids=["many", "one"]
)
def test_a_grid_search_picks_the_sensible_delta1(refine, known, X, cv):
    model = PCGradientEstimator(noisy_sines, refine=refine, vectorized=True, random_state=0)
    # The refined estimate finds its way back from a delta1 that is far too wide.
    search = GridSearchCV(
        model, {"delta1": [1e-3, 1.0] + [1e3] * (not refine)}, cv=cv, error_score="raise"
    )
    assert search.fit(X, np.cos(X) if known else None).best_params_ == {"delta1": 1.0}


def test_a_parallel_randomized_search_scores_every_design_differently():
    designs = {
        "c": uniform(0.2, 0.6),
        "gamma": uniform(0.5, 0.4),
        "beta": uniform(-0.15, 0.1),
        "pilot": ["two_point", "regression"],
    }
    model = PCGradientEstimator(noisy_sines, budget=300, random_state=0)
    search = RandomizedSearchCV(model, designs, n_iter=4, cv=2, n_jobs=2, random_state=0)
    scores = search.fit(POINTS).cv_results_["mean_test_score"]
    assert len(set(scores[np.isfinite(scores)])) == 4
    assert search.predict(POINTS).shape == POINTS.shape


class Line(BaseEstimator):
    def __init__(self, slope=1.0):
        self.slope = slope

    def __call__(self, x, rng):
        return self.slope * x[0] + 0.01 * rng.standard_normal()


def test_a_parameter_of_the_function_is_set_on_a_copy_and_gets_a_new_pilot():
    line = Line()
    model = PCGradientEstimator(line, budget=100, random_state=0).fit([1.0])
    assert_within_error(model.set_params(func__slope=2.0).estimate(), 2)
    GridSearchCV(clone(model).set_params(func=line), {"func__slope": [3, 4]}, cv=2).fit(POINTS)
    assert line.slope == 1


def test_settings_that_were_edited_in_place_get_a_new_pilot():
    bounds, factors = [(-9, 9)], [1.0]
    model = PCGradientEstimator(
        lambda x, own, rng: own[0] * q(x, rng), args=(factors,), bounds=bounds, random_state=0
    ).fit([1.0])
    factors[0] = 3.0
    assert_within_error(model.estimate(), 6)
    bounds[0] = (0.99, 1.01)
    assert model.fit([1.0]).set_params(bounds=bounds).estimate().step < 0.01


def test_what_the_function_does_to_its_args_is_no_new_setting():
    calls = []
    model = PCGradientEstimator(
        lambda x, log, rng: log.append(0) or q(x, rng), args=(calls,), random_state=0
    )
    assert model.fit([1.0]).estimate().nfev == len(calls)


def test_predict_without_points_uses_the_fitted_ones():
    model = PCGradientEstimator(q, budget=100, random_state=0).fit([1.0, 2.0])
    np.testing.assert_array_equal(model.predict(None), model.estimate().gradient)


def test_bounds_may_be_an_iterator():
    model = PCGradientEstimator(q, bounds=zip([0, 0], [3, 3], strict=True), random_state=0)
    for own in (clone(model), model, model):
        assert_within_error(own.fit([1.0, 2.0]).estimate(), [2, 4])


@pytest.mark.parametrize("index", [["a", "b"], [5, 6]])
def test_a_series_in_another_order_is_refused(index):
    x = pd.Series([1.0, 2.0], index)
    model = PCGradientEstimator(q, budget=100, random_state=0).fit(x)
    np.testing.assert_array_equal(model.predict(x), model.predict([1.0, 2.0]))
    with pytest.raises(ValueError, match="order"):
        model.predict(x.iloc[::-1])
    with pytest.raises(ValueError, match="x_scale has the coordinates in the order"):
        model.set_params(x_scale=x.iloc[::-1]).fit(x)
