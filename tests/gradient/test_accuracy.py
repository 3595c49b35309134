"""The default estimate is accurate, and its error bars hold, also where the theory does not."""

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm

from benchmarks import queues
from pcgrad import PCGradientEstimator, theory
from tests.support import (
    Recorder,
    Z,
    assert_covers,
    assert_mse_below,
    assert_within_error,
    estimate,
    mse_with_error,
    noisy_sines,
    q,
    replicate,
)

COS = np.cos(1.0)
# The oracle's MSE for noisy_sines at 1 with the default budget.
ORACLE = theory.oracle_mse(COS / 6, 0.01, 2000)


def normal(x, rng):
    return rng.standard_normal(len(x))


def of_one(func):
    return lambda x, rng: func(x[:, 0], rng)


def price(x, rng):
    return x * np.exp(0.2 * normal(x, rng) - 0.02)


def test_it_beats_the_oracle_step():
    result = replicate(noisy_sines, [1.0], 40)
    assert mse_with_error(result, COS)[0] < ORACLE
    assert_covers(result, COS)


@pytest.mark.parametrize(
    ("x", "x_unit", "f_unit"),
    [(1e-3, 1e-3, 1e6), (1e3, 1e3, 1e-6), (0, 1e3, 1), (0, 1e-6, 1), (1e-12, 1, 1), (1e6, 1, 1)],
)
def test_it_needs_no_knowledge_of_the_units(x, x_unit, f_unit):
    def func(points, rng):
        return f_unit * noisy_sines((points - x) / x_unit + 1, rng)

    unit = f_unit / x_unit
    assert_mse_below(replicate(func, [x], 10), COS * unit, 1.5 * ORACLE * unit**2)


# Name: the function, x, the derivative, an MSE that a sound step reaches, and parameters.
HARD_CASES = {
    "heavy tails": (lambda x, rng: np.sin(x) + 0.1 * rng.standard_t(2, len(x)), 1, COS, 1e-3, {}),
    "noise grows with x": (
        lambda x, rng: np.exp(x) * (1 + 0.3 * normal(x, rng)),
        1,
        np.e,
        0.01,
        {},
    ),
    "no noise at x": (lambda x, rng: np.sin(x) * (1 + 0.3 * normal(x, rng)), 0, 1, 1e-4, {}),
    "0/1 outcomes": (lambda x, rng: rng.random(len(x)) < expit(x), 0, 0.25, 1e-3, {}),
    "rare penalty": (
        lambda x, rng: x + 10 * (rng.random(len(x)) < expit(x)),
        -4,
        1 + 10 * expit(4) * expit(-4),
        5e-3,
        {},
    ),
    "drowned in noise": (lambda x, rng: np.sin(x) + 10 * normal(x, rng), 1, COS, 0.5, {}),
    "beside a penalty": (
        lambda x, rng: np.where(x > 1.3, 1e10, np.sin(x) + 0.1 * normal(x, rng)),
        1,
        COS,
        1e-3,
        {},
    ),
    "smooth paths": (
        lambda x, rng: np.sin(x + 0.3 * normal(x, rng)),
        1,
        COS * np.exp(-0.045),
        1e-4,
        {"crn": True},
    ),
    "paths that jump": (
        lambda x, rng: price(x, rng) > 100,
        100,
        norm.pdf(0.1) / 20,
        3e-6,
        {"crn": True},
    ),
    "forward": (
        lambda x, rng: np.sin(x) + 0.1 * normal(x, rng),
        1,
        COS,
        5e-3,
        {"scheme": "forward"},
    ),
    "beside a bound": (
        lambda x, rng: np.sin(x) + 0.1 * normal(x, rng),
        1,
        COS,
        5e-3,
        {"bounds": (-3, 1.01)},
    ),
}


@pytest.mark.parametrize("name", HARD_CASES)
def test_it_is_sound_where_the_theory_fails(name):
    func, x, truth, mse, params = HARD_CASES[name]
    # A median needs more runs than a mean.
    result = replicate(of_one(func), [x], 24 if name == "heavy tails" else 16, **params)
    if name == "heavy tails":
        # Squared errors have no mean here. That of a normal error is 2.2 times their median.
        assert 2.2 * np.median((result.gradient - truth) ** 2) < mse
    else:
        assert_mse_below(result, truth, mse)
    assert_covers(result, truth)


@pytest.mark.parametrize(
    ("params", "points"),
    [
        ({"method": "coordinate", "budget": 20 * 600}, 15),
        ({"method": "coordinate", "budget": 20 * 600, "crn": True}, 15),
        ({"method": "simultaneous", "budget": 4000}, 20),
    ],
)
def test_intervals_are_neither_short_nor_idly_long(params, points):
    # So many intervals tell a coverage of 95% from the 87% of intervals that are 30% shorter.
    def func(x, rng):
        return noisy_sines(x, rng) + np.sum(x * rng.normal(0, 0.02, x.shape), axis=1)

    x = np.linspace(-1.2, 1.2, 20)
    low, high = replicate(func, x, points, **params).confidence_interval()
    misses = np.abs(low + high - 2 * np.cos(x)) / (high - low)
    assert np.mean(misses <= 1) > 0.95 - Z * np.sqrt(0.95 * 0.05 / misses.size)
    assert np.mean(misses <= 0.5) < 0.95


def test_crn_with_a_function_that_ignores_its_rng_still_covers():
    own = np.random.default_rng(0)
    result = replicate(lambda x, rng: noisy_sines(x, own), [1.0], 16, crn=True)
    assert_covers(result, COS)
    assert_mse_below(result, COS, ORACLE)


def test_the_queue_of_the_paper():
    result = replicate(queues.mm1, [4.0], 20, bounds=queues.RATE_BOUNDS)
    assert mse_with_error(result, queues.mm1_slope(4.0))[0] < 0.02
    assert_covers(result, queues.mm1_slope(4.0))


@pytest.mark.parametrize("func", [q, lambda x, rng: 3 * x.sum(axis=1) + normal(x, rng)])
@pytest.mark.parametrize("dim", [1, 8])
def test_probes_do_not_run_away_without_a_third_derivative(func, dim):
    recorder = Recorder(func)
    result = estimate(recorder, np.ones(dim), vectorized=True)
    assert np.abs(recorder.points).max() < 500
    assert_within_error(result, 2 if func is q else 3)


@pytest.mark.parametrize("dim", [1, 3, 40])
@pytest.mark.parametrize("method", ["auto", "simultaneous"])
def test_a_noiseless_function_is_differentiated_precisely(dim, method):
    x = np.linspace(0.5, 2.0, dim)
    result = estimate(lambda x: np.exp(np.sin(x).mean()), x, method=method)
    truth = np.exp(np.sin(x).mean()) * np.cos(x) / dim
    assert np.linalg.norm(result.gradient - truth) < 1e-7 * np.linalg.norm(truth)


@pytest.mark.parametrize(("dim", "pairs", "sd"), [(10, 2000, 0.2), (100, 5000, 0.02)])
def test_simultaneous_pairs_reach_their_oracle(dim, pairs, sd):
    x = np.linspace(-1, 1, dim)

    def func(points, rng):
        return (np.sin(points) + points).sum(axis=1) + sd * normal(points, rng)

    result = replicate(func, x, 5, budget=2 * pairs)
    oracle = theory.oracle_mse(np.cos(x) / 6, sd**2, 2 * pairs, method="simultaneous")
    assert mse_with_error(result, np.cos(x) + 1)[0] < 1.5 * oracle
    assert_covers(result, np.cos(x) + 1)


@pytest.mark.parametrize("method", ["coordinate", "simultaneous"])
@pytest.mark.parametrize("repeats", [1, 20])
def test_each_coordinate_gets_its_own_scale(method, repeats):
    unit = np.tile([1e-3, 1.0, 1e3], repeats)
    budget = 2000 if repeats == 1 else 6000
    result = estimate(
        lambda x, rng: noisy_sines(x / unit, rng),
        unit,
        method=method,
        budget=budget,
        vectorized=True,
    )
    assert_within_error(result, COS / unit)
    assert np.median(result.stderr * unit) < 0.1 * COS


def test_the_harder_coordinate_gets_more_calls():
    recorder = Recorder(lambda x, rng: noisy_sines(x * [1, 10], rng))
    estimate(recorder, [0.0, 0.0], method="coordinate")
    easy, hard = np.count_nonzero(recorder.points, axis=0)
    assert hard > 1.5 * easy


def test_auto_separates_the_coordinates_of_a_ridge():
    recorder = Recorder(lambda x, rng: noisy_sines(x.sum(axis=1, keepdims=True), rng))
    assert_within_error(estimate(recorder, np.zeros(8), budget=4000, vectorized=True), 1.0)
    assert np.count_nonzero(recorder.points[-1000:], axis=1).max() == 1


def test_fewer_pairs_than_dimensions_still_give_honest_intervals():
    x = np.linspace(-1, 1, 300)
    assert_covers(replicate(noisy_sines, x, 20, budget=200), np.cos(x))


def test_a_small_budget_in_twenty_dimensions_goes_mostly_to_the_estimate():
    recorder = Recorder(q)
    model = PCGradientEstimator(recorder, budget=200, random_state=0).fit(np.ones(20))
    assert recorder.calls <= 80
    result = model.estimate()
    assert_within_error(result, 2.0)
    assert result.stderr.max() < 0.1


@pytest.mark.parametrize("dim", [1, 4, 30])
def test_batches_stay_few_however_many_points_and_coordinates(dim):
    own = np.random.default_rng(0)
    recorder = Recorder(noisy_sines)
    estimate(lambda x: recorder(x, own), np.ones((3, dim)), budget=4000, vectorized=True)
    assert len(recorder.sizes) < 60
