"""The optimizer does no harm, and copes with the programs that people have."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.special import expit

from benchmarks.optimizer import population
from pcgrad import PCSPSA
from tests.cases import minimise, sphere
from tests.support import Z

MEDIAN_DEMAND = np.sqrt(2**0.05 - 1)


def newsvendor(x, rng):
    demand = np.sqrt(rng.random(len(x)) ** -0.05 - 1)
    return 4 * x[:, 0] - 8 * np.minimum(x[:, 0], demand)


def bell(x):
    return 1 - np.exp(-sphere(x - 0.5) / 2)


def ends(func, mean, x0, runs=5, **options):
    results = [PCSPSA(func, x0, vectorized=True, random_state=s, **options) for s in range(runs)]
    return np.array([mean(result.x) for result in results])


def test_a_good_start_under_heavy_noise_is_not_spoilt():
    x0 = np.linspace(40, 300, 40)

    def elo_lost(x):
        return 80 * sphere(x / x0 - 1.03)

    def games(x, rng):
        return -rng.binomial(2, expit(-elo_lost(x) / 174)) / 2

    bounds = np.column_stack([0 * x0, 2 * x0])
    assert ends(games, elo_lost, x0, bounds=bounds, maxfev=20_000).max() < 1.5 * elo_lost(x0)


def test_plateaus_do_not_drag_the_answer_away():
    def mean(x):
        active = expit((120 - x[..., ::2]) / 4).prod(axis=-1)
        return -active * (0.3 + 0.7 * np.exp(-sphere((x[..., ::2] - 100) / 20)))

    def cost(x, rng):
        return mean(x) * rng.normal(1, 1.5, len(x))

    assert np.mean(ends(cost, mean, [80, 40, 100], 10, bounds=(0, None)) < -0.54) >= 0.8


def test_a_pole_at_a_bound():
    def cost(x, rng):
        return np.sum(x * rng.exponential(0.5, x.shape) + 1 / x, axis=1)

    result = PCSPSA(
        cost, [8] * 5, bounds=(0.01, None), maxfev=3000, vectorized=True, random_state=0
    )
    assert_allclose(result.x, np.sqrt(2), rtol=0.3)
    assert_allclose(result.jac, 0.5 - result.x**-2, atol=0.3)


@pytest.mark.parametrize(("dim", "start"), [(1, 2e-3), (3, 1e-6), (30, 1e-4)])
def test_a_start_just_inside_a_bound_at_zero_is_not_taken_for_the_units(dim, start):
    def cost(x, rng):
        return sphere(x - 1) + rng.normal(0, 0.1, len(x))

    options = {"bounds": (0, 3), "maxfev": 1000 + 100 * dim}
    assert ends(cost, lambda x: sphere(x - 1), [start] * dim, 3, **options).max() < 0.01 * dim


def test_wide_probes_from_a_bound_do_not_leap_over_the_minimum():
    orders = ends(newsvendor, np.sum, [0.0], 10, bounds=(0, None))
    assert np.mean(np.abs(orders - MEDIAN_DEMAND) < 0.05) >= 0.9


@pytest.mark.parametrize("seed", [133, 137])
def test_a_point_that_was_accepted_by_luck_is_given_up(seed):
    # With these seeds the first move overshoots tenfold, and its comparison does not show that.
    options = {"bounds": (0, None), "maxfev": 600, "crn": True, "vectorized": True}
    result = PCSPSA(newsvendor, [0.0], random_state=seed, **options)
    assert result.x[0] == pytest.approx(MEDIAN_DEMAND, abs=0.08)


def test_a_start_at_almost_zero_is_not_taken_for_the_units():
    result = minimise(lambda x: np.sum(np.cosh(x - 1), axis=1), [1e-17, 2], 1000, sd=0.05)
    assert_allclose(result.x, 1, atol=0.05)


def test_nor_is_a_date():
    result = minimise(lambda x: bell((x - 2459000) / 0.05), [2459000.075], 1000, sd=0.01)
    assert result.x[0] == pytest.approx(2459000.025, abs=0.005)


def test_a_huge_constant_acts_as_inf():
    def run(penalty):
        with pytest.warns(RuntimeWarning, match="dropped"):
            return minimise(
                lambda x: np.where(x[:, 0] > x[:, 1], sphere(x - [1, 0.8]), penalty),
                [2, 0.5],
                1000,
                sd=0.03,
            )

    for result in map(run, [1e20, np.inf]):
        assert result.n_failed
        assert_allclose(result.x, [1, 0.8], atol=0.05)


def test_a_slow_swing_does_not_stall_it():
    clock = itertools.count()

    def cost(x, rng):
        times = np.fromiter(clock, float, len(x))
        return bell(x) + 0.1 * np.sin(times / 60) + 0.01 * rng.normal(size=len(x))

    assert ends(cost, bell, np.zeros(4)).max() < 0.02


def test_nor_does_a_noisy_function_that_rounds_its_input():
    def mean(x):
        return sphere((x.round() - [14, 6]) / [6, 3])

    # About one run in ten stays on a tread.
    answers = [minimise(mean, [5, 2], 1000, sd=0.02, seed=seed).x for seed in range(5)]
    assert_allclose(np.median(answers, axis=0).round(), [14, 6], atol=1)


@pytest.mark.parametrize("crn", [False, True])
def test_the_improvement_is_unbiased_and_its_stderr_honest(crn):
    def cost(x, rng):
        return sphere(x) * rng.normal(1, 0.3, len(x)) + rng.normal(size=len(x))

    options = {"maxfev": 200, "vectorized": True, "crn": crn}
    results = [PCSPSA(cost, [2.0, 2.0], random_state=s, **options) for s in range(16)]
    errors = np.array([result.improvement - 8 + sphere(result.x) for result in results])
    stderr = np.sqrt(np.mean([result.improvement_stderr**2 for result in results]))
    assert abs(errors.mean()) < Z * stderr / np.sqrt(len(errors))
    assert errors.std() < stderr * (1 + Z / np.sqrt(2 * len(errors)))
    assert all("No improvement" not in result.message for result in results)


def test_the_message_says_when_no_improvement_could_be_shown():
    result = minimise(sphere, np.zeros(5), 1000, sd=1)
    assert "No improvement on x0 could be shown" in result.message
    assert result.improvement <= 2 * result.improvement_stderr


def test_an_answer_that_looks_worse_gives_way_to_the_start():
    calls = itertools.count()

    def turncoat(x, rng):
        return (1 if next(calls) < 960 else -1) * sphere(x) + 0.01 * rng.normal()

    result = PCSPSA(turncoat, [1.0, 1.0], random_state=0)
    assert_array_equal(result.x, [1, 1])
    assert_array_equal(result.history["x"][-1], [1, 1])
    assert (result.improvement, result.fun) == (0, pytest.approx(-2, abs=0.02))
    assert "x is x0" in result.message


def test_a_slice_of_the_random_population():
    runs = [population.run(seed, dimensions=(2, 3, 8, 40), most_calls=2000) for seed in range(32)]
    logs = np.log([run.gap for run in runs])
    assert logs.mean() < np.log(0.05) + Z * logs.std() / np.sqrt(len(runs))
    worse = sum(run.gap > population.WORSE for run in runs)
    assert worse < 0.05 * len(runs) + Z * np.sqrt(0.05 * len(runs))
