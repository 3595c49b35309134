"""Programs of the kinds that people have, on which a tidy method is confidently wrong."""

import itertools

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import norm

from benchmarks.gradient import population
from pcgrad import PCGradientEstimator, check_gradient
from tests.cases import ROUGH
from tests.support import (
    Recorder,
    Z,
    assert_covers,
    assert_mse_below,
    assert_within_error,
    estimate,
    noisy_sines,
    replicate,
)


def with_noise(mean, sd):
    return lambda x, rng: mean(x[:, 0]) + sd * rng.standard_normal(len(x))


def assert_sound(result, truth, rmse):
    assert_covers(result, truth)
    assert_mse_below(result, truth, rmse**2 * result.gradient.shape[1])


def test_an_adaptive_solver_gives_the_slope_of_its_equation():
    def prey(x):
        def rates(t, y):
            return [y[0] * (x[0] - y[1]), y[1] * (y[0] - 3)]

        return solve_ivp(rates, (0, 10), [1, 1]).y[0, -1]

    with pytest.warns(RuntimeWarning, match=ROUGH):
        low, high = estimate(prey, 1.5, budget=200).confidence_interval()
    assert low < 2.16 < high < low + 10


def test_fixed_draws_give_their_trend_with_one_warning():
    draws = np.random.default_rng(0).normal(size=5000)
    with pytest.warns(RuntimeWarning, match=ROUGH) as said:
        result = estimate(lambda x: np.mean(x[0] + draws > 0), 0.4)
    assert len(said) == 1
    assert_within_error(result, norm.pdf(0.4))
    assert np.hypot(result.stderr, result.bias) < 0.08


def test_max_step_gives_the_local_slope_of_a_rough_function():
    def teeth(x):
        return x[0] + 0.01 * (100 * x[0] % 1)

    with pytest.warns(RuntimeWarning, match=ROUGH):
        assert_within_error(estimate(teeth, 0.3051), 1)
    assert estimate(teeth, 0.3051, max_step=1e-4).gradient == pytest.approx(2)


@pytest.mark.parametrize("feature", [np.abs, np.sign], ids=["kink", "jump"])
@pytest.mark.parametrize("distance", [1e-4, 0.03])
def test_a_lone_kink_or_jump_leaves_the_exact_slope(feature, distance):
    result = estimate(lambda x: np.sin(x[0]) + feature(x[0] - 1 + distance), 1.0)
    assert result.gradient == pytest.approx(np.cos(1) + (feature is np.abs), rel=1e-7)


def test_a_narrow_feature_at_a_large_offset():
    result = estimate(lambda x: -np.exp(-0.5 * ((x[0] - 2459000) / 0.05) ** 2), 2459000.05)
    assert result.gradient == pytest.approx(20 * np.exp(-0.5), abs=1e-3)


def test_a_kink_that_noise_hides_widens_the_interval():
    func = with_noise(lambda x: 0.86 * np.maximum(x - 95, 0), 0.01)
    assert_sound(replicate(func, [95.05], 20), 0.86, 0.2)


def test_drift_cancels():
    def run(seed):
        clock = itertools.count()
        return estimate(
            lambda x, rng: np.sin(x).sum() + 5e-4 * next(clock) + 0.01 * rng.normal(),
            np.ones(4),
            random_state=seed,
        )

    for result in map(run, range(4)):
        assert_within_error(result, np.cos(1))
        assert np.abs(result.gradient - np.cos(1)).max() < Z * 0.01


@pytest.mark.parametrize("refine", [True, False])
@pytest.mark.parametrize(
    "disturbance",
    [lambda call: 0.2 * (call % 4 == 1), lambda call: 0.2 * (call % 2), lambda call: 0.02 * call],
    ids=["period 4", "period 2", "drift"],
)
def test_a_disturbance_in_time_is_no_slope(disturbance, refine):
    clock = itertools.count()

    def func(x, rng):
        return np.sin(x[0]) + disturbance(next(clock)) + 0.02 * rng.normal()

    result = estimate(func, np.ones((12, 1)), refine=refine, budget=600)
    assert_covers(result, np.cos(1))
    assert abs(result.gradient.mean() - np.cos(1)) < 0.03


def test_a_small_value_above_a_bound_is_not_taken_for_the_unit():
    func = with_noise(lambda x: np.sin(x + 0.5), 0.02)
    # About one run in 250 meets a bend by chance, and keeps tiny steps with a wide interval.
    result = replicate(func, [0.002], 20, bounds=(0, None), random_state=1)
    assert_sound(result, np.cos(0.502), 0.04)


def test_an_exception_at_the_edge_need_not_pickle():
    class Diverged(ValueError):
        def __init__(self, code, text):
            super().__init__(f"{code}: {text}")

    def cost(x, rng):
        if x[0] <= 0.9:
            raise Diverged(3, "no convergence")
        return np.log(x[0]) + 0.01 * rng.normal()

    with pytest.warns(RuntimeWarning, match="edge of its domain"):
        model = PCGradientEstimator(cost, random_state=0).fit(1.0)
    assert_within_error(model.estimate(), 1)


def test_skewed_slopes_under_crn_give_no_bias():
    def cost(x, rng):
        return np.sum(x * rng.exponential(1, x.shape) * (rng.random(x.shape) < 0.2), axis=1)

    slopes = replicate(cost, [8.0] * 4, 50, budget=600, crn=True).gradient
    assert abs(slopes.mean() - 0.2) < Z * slopes.std() / np.sqrt(slopes.size)


@pytest.mark.parametrize("budget", range(24, 64, 6))
def test_no_small_budget_is_a_cliff(budget):
    assert_sound(replicate(with_noise(np.exp, 1e-4), [1.0], 10, budget=budget), np.e, 0.002)


def test_a_large_parabola_does_not_mislead():
    func = with_noise(lambda x: 1e7 * x**2 + np.exp(x), 0.1)
    assert_sound(replicate(func, [0.0], 20), 1, 0.02)


def test_just_inside_a_bound_the_steps_turn_one_sided():
    assert_sound(replicate(with_noise(np.square, 0.05), [0.995], 20, bounds=(0, 1)), 1.99, 0.06)


def test_an_edge_beyond_which_only_some_calls_fail():
    def population_size(x, rng):
        time, size = 0.0, 0
        while (time := time + rng.exponential(1 / (x[0] + x[1] * size))) < 600:
            size += 1 if rng.random() * (x[0] + x[1] * size) < x[0] else -1
        return size

    for seed in range(3):
        with pytest.warns(RuntimeWarning, match="edge of its domain"):
            result = estimate(population_size, [0.02, 0.002], bounds=(-9, None), random_state=seed)
        assert_within_error(result, [349, -1687])


@pytest.mark.parametrize("method", ["coordinate", "simultaneous"])
@pytest.mark.parametrize("refine", [True, False])
def test_equal_bounds_fix_a_coordinate(method, refine):
    recorder, bounds = Recorder(noisy_sines), [(None, None), (2, 2), (None, None)]
    result = estimate(recorder, [1.0, 2.0, 1.0], bounds=bounds, method=method, refine=refine)
    assert np.all(recorder.points[:, 1] == 2)
    assert np.isnan(result.gradient).tolist() == [False, True, False]
    assert np.all(np.abs(result.gradient - np.cos(1))[::2] < Z * result.stderr[::2] + 0.05)


def test_the_score_and_the_check_leave_fixed_coordinates_out():
    x, bounds, claimed = [1.0, 2.0], [(None, None), (2, 2)], [np.cos(1), 99]
    model = PCGradientEstimator(noisy_sines, bounds=bounds, random_state=0).fit(x)
    assert -1e-3 < model.score(x, claimed) < 0
    assert check_gradient(noisy_sines, claimed, x, bounds=bounds, rtol=0.2, random_state=0)


def test_a_slice_of_the_random_population():
    runs = [population.run(seed, dimensions=(1, 2, 3, 8)) for seed in range(54)]
    coverage = np.array([run.coverage for run in runs])
    assert coverage.mean() > 0.95 - Z * np.sqrt(0.95 * 0.05 / len(runs))
    assert sum(run.gross for run in runs) < 0.015 * len(runs) + Z * np.sqrt(0.015 * len(runs))
    logs = np.log([run.ratio / run.par for run in runs])
    # In the whole population the ratio is about 0.6.
    assert logs.mean() < np.log(0.6) + Z * logs.std() / np.sqrt(len(runs))
