"""Ordinary models, with weak inputs and products: signs are kept, and intervals can be printed."""

import numpy as np
import pytest

from benchmarks.gradient import models
from pcgrad import PCGradientEstimator, PCHessianEstimator, check_gradient
from tests.support import (
    Recorder,
    Z,
    assert_covers,
    assert_within_error,
    estimate,
    half_widths,
    replicate,
)

# A mass, a stiffness, a damping of little effect, an offset below zero, and an idle count.
X = np.array([2.5, 4000.0, 0.002, -0.4, 30_000.0])
ELASTICITIES = np.array([0.5, -1, 0.01, 1, 0])


def machine(x):
    return np.prod((x / X) ** ELASTICITIES, axis=-1)


def noisy_machine(x, rng):
    return machine(x) * (1 + 0.01 * rng.standard_normal(x.shape[:-1]))


def products(seed, deviations):
    """Draw outputs that are each a product of a few powers, with other inputs weak or idle."""
    rng = np.random.default_rng([5, seed])
    dim, outputs = rng.choice([2, 4, 7, 12]), rng.choice([1, 3])
    nominal = 10 ** rng.uniform(-3, 4, dim)
    powers = 10 ** rng.uniform(-3, -1, (outputs, dim)) * (rng.random((outputs, dim)) < 0.5)
    for row in powers:
        row[rng.choice(dim, 3)] = rng.choice([-2, -1, 0.5, 1, 1, 2], 3)
    return models.job(
        lambda x: np.prod((x[:, None] / nominal) ** powers, axis=2), nominal, rng, deviations
    )


@pytest.mark.parametrize("deviations", [False, True])
def test_random_products_beat_a_guessed_step(deviations):
    scores = [models.score(products(seed, deviations), seed) for seed in range(30)]
    ratio, width, coverage, crossed = np.transpose(scores)
    # The guess scores 1, and must be behind by three standard errors.
    assert np.log(ratio).mean() + 3 * np.log(ratio).std() / np.sqrt(len(ratio)) < 0
    assert coverage.mean() > 0.95 - Z * coverage.std() / np.sqrt(len(coverage))
    # A share of 3% gives over four of 30 once in 500 draws.
    assert np.sum(width > models.BAD) <= 4
    assert deviations or crossed.sum() <= 4


def test_a_jacobian_of_three_published_models_beats_the_guess():
    rng = np.random.default_rng(0)
    found = models.score(models.job(*models.report(models.MODELS[:3], rng), rng), 0)
    assert found.ratio < 1
    assert found.width < models.BAD
    assert not found.crossed


@pytest.mark.parametrize("func", [noisy_machine, machine])
@pytest.mark.parametrize(
    "params",
    [
        {"method": "coordinate"},
        {"method": "simultaneous"},
        {"scheme": "backward"},
        {"scheme": "forward"},
        {"crn": True},
        {"budget": 200},
        {"batch_size": 32},
        {"rtol": 0.05, "atol": 10.0},
        {"x_scale": np.abs(X)},
        {"bounds": [(None, 1e5) if x > 0 else (-9, None) for x in X]},
    ],
    ids=lambda params: "-".join(params),
)
@pytest.mark.filterwarnings("ignore:func is deterministic but rough")
def test_no_input_changes_its_sign(func, params):
    recorder = Recorder(func if func is noisy_machine else lambda x, rng: func(x))
    result = estimate(recorder, X, vectorized=True, **params)
    assert np.all(recorder.points / X > 0)
    low, high = result.confidence_interval(0.9999)
    assert np.all((low - 1e-12 <= ELASTICITIES / X) & (high + 1e-12 >= ELASTICITIES / X))


def test_hessians_and_checks_keep_signs_too():
    recorder = Recorder(noisy_machine)
    model = PCHessianEstimator(recorder, budget=8000, vectorized=True, random_state=0)
    truth = (np.outer(ELASTICITIES, ELASTICITIES) - np.diag(ELASTICITIES)) / np.outer(X, X)
    assert_within_error(model.fit(X).estimate(), truth)
    options = {"x_scale": np.abs(X), "rtol": 0.1, "vectorized": True, "random_state": 0}
    assert check_gradient(recorder, ELASTICITIES / X, X, **options)
    assert check_gradient(recorder, ELASTICITIES / X, X, n_directions=8, **options)
    assert np.all(recorder.points / X > 0)


@pytest.mark.parametrize("reason", [{"bounds": (-1e4, None)}, {"x_scale": 1e3}, {"min_step": 50}])
def test_an_argument_can_give_reason_to_cross_zero(reason):
    recorder = Recorder(lambda x, rng: x[:, 0] + 3 * rng.standard_normal(len(x)))
    assert_within_error(estimate(recorder, [40.0], vectorized=True, **reason), 1)
    assert recorder.points.min() < 0


def test_small_deviations_cross_zero_and_an_idle_one_borrows_their_scale():
    def func(x, rng):
        return np.exp(x[:, 0]) / (2 + x[:, 1]) + 0.005 * rng.standard_normal(len(x))

    result = replicate(func, [0.002, 0.001, 0.0005], 10, budget=600)
    assert_covers(result, [np.exp(0.002) / 2.001, -np.exp(0.002) / 2.001**2, 0])
    # Within x's own size, noise alone would leave the idle one a half-width of 1.7.
    assert np.median(half_widths(result), axis=0).max() < 0.03


@pytest.mark.parametrize("noise", [0.01, 0])
@pytest.mark.parametrize("dim", [2, 8])
def test_an_input_that_is_merely_near_zero_is_moved_away_from_it(noise, dim):
    def func(x, rng):
        total = np.exp(x[:, 0]) * np.prod(x[:, 1:] / 300, axis=1)
        return total + noise * rng.standard_normal(len(x)) if noise else total

    recorder = Recorder(func)
    result = estimate(recorder, [1e-11] + [300] * (dim - 1), vectorized=True)
    assert abs(result.gradient[0] - 1) < 2 * half_widths(result)[0] < (0.4 if noise else 1e-6)
    assert recorder.points.min() > 0


@pytest.mark.filterwarnings("ignore:func is deterministic but rough")
def test_a_tiny_input_that_is_rounded_away_keeps_its_trend():
    result = estimate(lambda x: x[1] * np.exp(np.round(x[0], 3)), [2e-4, 300])
    assert result.gradient[0] == pytest.approx(300, rel=0.02)


def test_weak_and_idle_inputs_are_not_taken_far():
    # A loan's size, its chance of default, the share that is then lost, and an idle fee.
    x = np.array([1e6, 0.002, 0.4, 500])
    recorder = Recorder(lambda x, rng: x[:, 0] * rng.normal(1 - x[:, 1] * x[:, 2], 0.01))
    result = estimate(recorder, x, vectorized=True)
    assert_within_error(result, [0.9992, -4e5, -2e3, 0])
    assert np.all((recorder.points > 0) & (recorder.points < np.maximum(2 * x, 1)))


def test_an_input_at_zero_that_must_not_fall_below_it_ends_no_run():
    def pipe(x, rng):
        if x[-1] < 0:
            raise ValueError("A roughness cannot be negative.")
        return np.prod(x[:-1]) * (1 + x[-1]) * rng.normal(1, 0.01)

    with pytest.warns(RuntimeWarning, match="coordinate 4, which is taken as the edge"):
        result = estimate(pipe, [2, 300, 0.01, 5e4, 0])
    assert_within_error(result, 3e5 / np.array([2, 300, 0.01, 5e4, 1]))


@pytest.mark.parametrize("budget", [32, 34, 40])
def test_the_least_budget_serves_inputs_of_unlike_sizes(budget):
    result = estimate(lambda x: np.prod(x), [2, 300, 1e-3], budget=budget)
    assert_within_error(result, [0.3, 2e-3, 600])


def test_a_formula_at_zero_may_bend_within_a_hundred_picofarads():
    result = estimate(lambda x: 1 / np.hypot(1, 1 + 1e10 * x[0]), [0.0])
    assert result.gradient == pytest.approx(-1e10 / 2**1.5, rel=1e-7)


def test_random_directions_across_unlike_sizes_get_a_warning():
    with pytest.warns(RuntimeWarning, match="Pass x_scale"):
        check_gradient(
            lambda x: x[0] / x[1], [20, -8e7], [2e5, 0.05], n_directions=8, random_state=0
        )


def test_an_idle_input_gets_a_narrow_interval_and_spoils_no_other():
    def func(x, rng):
        noise = 0.01 * rng.standard_normal((2, len(x)))
        return x[:, 0] ** 2 / x[:, 1] * (1 + noise[0]), np.sqrt(x[:, 1]) + noise[1]

    frame = replicate(func, [300.0, 4.0], 6).to_frame(relative=True)
    # Differences at a tenth of each input have half-widths of up to 0.006, without any bias.
    assert (frame["high"] - frame["low"]).max() / 2 < 0.02


def test_a_weak_effect_at_a_large_value_gets_a_useful_interval():
    def func(x, rng):
        return 10 * np.log(x[:, 0]) + 10 * rng.standard_normal(len(x))

    result = replicate(func, [400.0], 10, bounds=(30, 3000), budget=500)
    assert_covers(result, 0.025)
    assert np.median(half_widths(result)) < 0.025


def test_a_daily_cycle_at_a_timestamp_is_smooth():
    rate, now = 2 * np.pi / 86_400, 1.6e9
    result = estimate(lambda t: 2e-3 * t[0] + np.cos(rate * t[0]), now)
    assert result.gradient == pytest.approx(2e-3 - rate * np.sin(rate * now), rel=1e-6)


def test_a_level_that_settles_is_not_taken_for_a_kink():
    calls = 0

    def reading(x, rng):
        nonlocal calls
        times = calls + np.arange(len(x))
        calls += len(x)
        return np.cos(x).sum(axis=1) + 2 * np.exp(-times / 800) + rng.normal(0, 0.02, len(x))

    for seed in range(5):
        calls = 0
        result = estimate(reading, [1.2, 0.6], vectorized=True, random_state=seed)
        assert_within_error(result, -np.sin([1.2, 0.6]))
        assert half_widths(result).max() < 0.05


def test_rounded_inputs_under_common_random_numbers_get_a_warning_or_the_slope():
    def price(x, rng):
        return np.exp(20 * np.round(x[:, 0], 3)) * rng.lognormal(0, 0.1, len(x))

    model = PCGradientEstimator(price, crn=True, vectorized=True, random_state=0)
    with pytest.warns(RuntimeWarning, match="rounds its inputs, set min_step"):
        model.fit([0.03]).estimate()
    truth = 20 * np.exp(0.605)
    assert model.set_params(min_step=0.005).estimate().gradient == pytest.approx(truth, rel=0.05)
