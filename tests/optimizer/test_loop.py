"""The table of calls, and each promise of the loop on the input that shows it best."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import rosen

from pcgrad import PCSPSA, PCSPSAOptimizer, tune
from pcgrad._optimizer.calls import Calls, Role
from tests.optimizer.test_accuracy import minimise, sphere
from tests.support import Recorder, Z, q

SQUARE = {"a": (0.0, 1.0), "b": (0.0, 1.0)}


def table(first, count, role=Role.LOCAL, dim=1):
    costs = np.arange(first, first + count, dtype=float)
    points = np.tile(costs[:, None], dim)
    return Calls.singles(first, points, np.c_[costs, -costs], costs, role)


def test_the_table_takes_calls_in_any_order_and_from_any_source():
    batch = table(0, 6).in_pairs(np.array([0, 0, 0, 0, 1, 1]))
    batch.values[3, 1] = np.nan
    calls = Calls.none(1).joined(batch.select(np.array([5, 2, 0]))).joined(table(-2, 2, Role.GIVEN))
    assert not len(calls.pairs())
    calls = calls.joined(batch.select(np.array([3, 4])))
    assert_array_equal(calls.numbers, [-2, -1, 0, 2, 3, 4, 5])
    assert_array_equal(calls.costs[calls.pairs()], [[2, 3], [4, 5]])
    assert_array_equal(calls.at(np.array([3.0])).values, [[3, np.nan]])
    assert_array_equal(calls.having(Role.LOCAL).streams, [0, 0, 0, 1, 1])


def test_a_long_run_keeps_its_samples_and_its_latest_calls():
    calls = table(0, 10, Role.SAMPLE, 100).joined(table(10, 5000, dim=100)).thinned()
    assert len(calls.having(Role.SAMPLE)) == 10
    assert calls.numbers[-1] == 5009
    assert 100 < len(calls) < 1000


@pytest.mark.parametrize(("size", "maxfev"), [(25, 50), (15, 30), (64, 40), (8, 50), (4, 22)])
def test_no_batch_size_overruns_the_budget_or_leaves_the_start_unmeasured(size, maxfev):
    loss, options = Recorder(q), {"maxfev": maxfev, "batch_size": size, "random_state": 0}
    result = tune(lambda a, rng: loss(np.array([a]), rng), {"a": (-1.0, 3.0)}, **options)
    assert result.nfev == loss.calls <= maxfev
    assert np.isfinite(result.improvement)


def test_a_budget_of_one_batch_is_cut_into_several():
    assert minimise(sphere, [1.0, 1.0], 64, batch_size=64).improvement > 1


def test_fun_owes_nothing_to_earlier_calls_that_were_too_low():
    def loss(a, b, rng):
        return a**2 + b**2 + 0.01 * rng.normal()

    points = np.random.default_rng(0).random((40, 2))
    previous = [{"a": a, "b": b} for a, b in points], sphere(points) - 0.3
    result = tune(loss, SQUARE, maxfev=30, previous=previous, random_state=0)
    assert result.fun == pytest.approx(sphere(np.array([*result.params.values()])), abs=Z * 0.01)


def test_fun_of_a_category_is_not_its_lucky_estimate():
    chances, options = {"a": 0.5, "b": 0.55, "c": 0.6}, {"maximize": True, "maxfev": 1500}

    def coin(c, rng):
        return float(rng.random() < chances[c])

    for result in (tune(coin, {"c": [*chances]}, random_state=s, **options) for s in range(2)):
        # The race takes all calls but the tenth that measures, of which the answer gets half.
        assert result.fun_stderr < 0.06
        assert abs(result.fun - chances[result.params["c"]]) < Z * result.fun_stderr


@pytest.mark.parametrize("batch_size", [None, 16])
def test_the_fallback_of_a_last_move_that_fails_is_measured_afresh(batch_size):
    optimizer = PCSPSAOptimizer([3.0, 2.0], maxfev=400, batch_size=batch_size, random_state=0)
    rng, move = np.random.default_rng(0), None
    while not optimizer.done:
        points = optimizer.ask()
        values = sphere(points) + 0.1 * rng.normal(size=len(points))
        if optimizer._run.batch.role is Role.MEASURE:
            move = points[0] if move is None else move
            # Only these calls have the offset, and the last move has a cliff too.
            values += 2 + 100 * np.all(points == move, axis=1)
        optimizer.tell(values)
    result = optimizer.result()
    assert sphere(result.x) < 0.01
    assert not np.array_equal(result.x, move)
    assert result.fun == pytest.approx(2, abs=Z * 0.1)
    assert "at a minimum" not in result.message


def test_a_fit_whose_last_calls_refute_its_regression_reports_those():
    clock = itertools.count()

    def outputs(x, rng):
        return x + 0.01 * rng.normal(size=2) + (next(clock) >= 96)

    result = PCSPSA(outputs, [2.0, 2.0], observed=0, maxfev=100, random_state=0)
    assert result.fun == pytest.approx(2, abs=Z * result.fun_stderr)
    assert "at a minimum" not in result.message


@pytest.mark.filterwarnings("ignore:The data cannot separate")
@pytest.mark.parametrize("sd", [0, 0.001])
def test_a_fit_that_leaps_over_its_peak_ends_no_worse_than_it_began(sd):
    times = np.linspace(400, 500, 35)

    def peak(x):
        return x[0] * np.exp(-(((times - x[2]) / x[1]) ** 2) / 2)

    data, x0 = peak([1.5, 4.0, 451.5]), np.array([1.5, 5.0, 450.0])
    func = lambda x, rng: peak(x) + (sd and sd * rng.normal(size=len(times)))  # noqa: E731
    result = PCSPSA(func, x0, observed=data, maxfev=100, random_state=0)
    assert sphere(peak(result.x) - data) <= sphere(peak(x0) - data)


@pytest.mark.parametrize("options", [{}, {"maxiter": 3}, {"bounds": (-2, 2), "explore": True}])
def test_without_noise_no_call_is_lower_than_the_answer(options):
    func = Recorder(lambda x, rng: rosen(x))
    result = PCSPSA(func, [-1.2, 1.0, 0.0], maxfev=80, random_state=0, **options)
    assert result.fun == rosen(result.x) == func.values.min()
    assert_array_equal(result.history["x"][-1], result.x)
    assert "at a minimum" not in result.message


def test_a_noiseless_fit_claims_to_converge_only_at_its_lowest_call():
    # This one stalls on the way, and takes that for convergence.
    times = np.linspace(77, 790, 14)
    data = 239 * -np.expm1(-5.5e-4 * times)
    func = Recorder(lambda x, rng: x[0] * -np.expm1(-x[1] * times) - data)
    result = PCSPSA(func, [500, 1e-4], observed=0, maxfev=300, random_state=0)
    assert result.fun <= sphere(func.values.reshape(-1, len(times))).min() + 1e-6
    assert result.status == 1 or result.fun < 1e-6


def test_the_rounds_start_from_the_calls_of_the_search_of_the_box():
    options = {"bounds": (-2, 2), "explore": True, "maxfev": 200, "random_state": 0}
    optimizer, rng = PCSPSAOptimizer(np.ones(6), **options), np.random.default_rng(0)
    while optimizer._run.batch.role is Role.SAMPLE:
        optimizer.tell(q(optimizer.ask(), rng))
    optimizer.tell(q(optimizer.ask(), rng))
    # One round has too few calls for the curvature of six coordinates.
    assert np.isfinite(optimizer._run.phase.descent.proposal.minimum_stderr).all()


@pytest.mark.filterwarnings("ignore:func gave NaN")
@pytest.mark.parametrize("x0", [[0.2, 0.2], [1.9, -1.9]], ids=["inside", "outside"])
def test_the_objective_may_be_skipped_beyond_a_limit(x0):
    def func(x, rng):
        return np.where(x @ x <= 1, q(x - [1.2, 1.6], rng), np.nan), x @ x

    options = {"bounds": (-2, 2), "output_bounds": [(None, 1)], "maxfev": 400, "random_state": 0}
    result = PCSPSA(func, x0, **options)
    assert result.success
    assert_allclose(result.x, [0.6, 0.8], atol=0.05)


@pytest.mark.filterwarnings("ignore:func gave NaN")
@pytest.mark.parametrize("explore", [False, True])
def test_an_output_that_mostly_fails_costs_the_objective_nothing(explore):
    def func(x, rng):
        return q(x, rng), x[0] if rng.random() < 0.4 else np.nan

    options = {"bounds": (-2, 2), "output_bounds": [(None, 1.5)], "maxfev": 200, "random_state": 0}
    result = PCSPSA(func, [1.0, 1.0], explore=explore, **options)
    assert result.success
    assert result.n_failed > 100
    assert_allclose(result.x, 0, atol=0.05)
