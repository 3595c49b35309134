"""The box gives the scale, awkward starts are left, and a run says truly why it ended."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint

from benchmarks.optimizer import limits
from pcgrad import PCSPSA, PCSPSAOptimizer
from tests.cases import minimise, sphere


def first_round(x0, **options):
    optimizer, rng = PCSPSAOptimizer(x0, random_state=0, **options), np.random.default_rng(0)
    optimizer.tell(rng.normal(size=len(optimizer.ask())))
    return optimizer.ask()


@pytest.mark.parametrize("x0", [[0.5, 0.5], [30.0, 60.0]])
def test_the_first_probes_span_a_good_share_of_the_box(x0):
    assert np.ptp(first_round(x0, bounds=(0, 100), maxfev=200), axis=0).min() > 20


def test_a_small_budget_still_buys_a_dozen_moves():
    assert minimise(sphere, np.ones(3), 200, bounds=(-2, 3)).nit >= 12


@pytest.mark.parametrize(
    "mean",
    [
        lambda x: 1 - 1 / (1 + sphere(x)),
        lambda x: np.sum(np.logaddexp(3 * x, np.log(3) - x) - np.log(4), axis=-1),
    ],
    ids=["narrow dip", "lopsided"],
)
def test_they_shrink_where_the_box_is_far_wider_than_the_bowl(mean):
    x0, options = np.array([0.4, -0.3]), {"sd": 0.005, "bounds": (-15, 15)}
    ends = [minimise(mean, x0, 600, seed=seed, **options).x for seed in range(5)]
    assert np.median(mean(np.array(ends))) < 0.02 * mean(x0)


def decades(x):
    return np.tanh(sphere(np.log10(x) - [-3, -4]) / 8)


def test_bounds_that_span_decades_are_searched_in_logarithms():
    result = minimise(decades, [0.1, 0.01], 300, sd=0.02, bounds=(1e-7, 1))
    assert_allclose(np.log10(result.x), [-3, -4], atol=0.2)
    assert np.all(np.abs(result.x - [1e-3, 1e-4]) < 4 * result.x_stderr)


@pytest.mark.parametrize(
    "option", [{"x_scale": 0.1}, {"constraints": LinearConstraint([1, 1], 0, 1)}]
)
def test_x_scale_or_constraints_keep_them_linear(option):
    result = minimise(lambda x: sphere(x - 0.3), [0.1, 0.1], 300, 1e-3, bounds=(1e-7, 1), **option)
    assert_allclose(result.x, 0.3, atol=0.01)


@pytest.mark.parametrize(
    ("mean", "dim"),
    [
        (lambda x: (x[..., 0] * x[..., 1] - 1) ** 2 + 0.1 * (x[..., 0] - x[..., 1]) ** 2, 2),
        (lambda x: np.sum(np.cos(x) + 1, axis=-1), 5),
    ],
    ids=["saddle", "maximum"],
)
def test_a_start_without_a_slope_is_left(mean, dim):
    assert max(mean(minimise(mean, np.zeros(dim), 600, 0.05, s).x) for s in range(3)) < 0.05


@pytest.mark.parametrize("seed", range(3))
def test_a_failed_leap_does_not_stall_a_noiseless_run(seed):
    def bowl(x):
        return np.sum(np.cosh(x - 301) - 1, axis=-1) + (x[..., 0] - x[..., 1]) ** 2

    with np.errstate(over="ignore"):
        assert minimise(bowl, [299.7, 300.4, 299.2], 1000, sd=0, seed=seed).fun < 1e-6


def test_fun_is_not_clipped_when_the_values_grow_by_many_decades():
    data = np.random.default_rng(0).normal(2, 1, 100)

    def likelihood(x):
        return -np.exp(-np.sum((data - x[0]) ** 2) / 2)

    result = PCSPSA(likelihood, [0.0], random_state=0)
    assert result.x[0] == pytest.approx(data.mean(), abs=0.01)
    assert result.fun == pytest.approx(likelihood(result.x), rel=1e-6, abs=0)


@pytest.mark.filterwarnings("ignore:func gave 100000")
def test_a_rare_and_fixed_loss_is_part_of_the_mean():
    def cost(x, rng):
        struck = rng.random(len(x)) < 0.02 * np.exp(x[:, 0])
        return np.where(struck, 1e5, (x[:, 0] - 2) ** 2 + 0.1 * rng.normal(size=len(x)))

    result = PCSPSA(cost, [0.0], bounds=(-3, 3), maxfev=3000, vectorized=True, random_state=0)
    assert result.x[0] <= 0


def test_a_function_that_draws_is_never_called_noiseless():
    def cost(x, rng):
        return sphere(x - 2) + (rng.random(len(x)) < 1e-6)

    result = PCSPSA(cost, [0.0], maxfev=600, vectorized=True, random_state=0)
    assert (result.status, result.nfev) == (1, 600)


def test_a_ridge_has_no_finite_error():
    def ridge(x):
        return (x[:, 0] + x[:, 1] - 1) ** 2 + x[:, 2] ** 2

    found = np.isinf([minimise(ridge, [0, 0, 1], 1000, seed=seed).x_stderr for seed in range(3)])
    assert found[:, :2].all()
    # In about one run in forty, the ridge seems to involve the third coordinate too.
    assert found[:, 2].sum() <= 1


def test_an_output_that_is_flat_beyond_its_limit_is_brought_back():
    def day(x, rng):
        staff = np.array([x[0], x.sum(), x[1]])
        return x.sum(), *rng.binomial(100, 1 - np.exp(np.minimum([5, 26, 6] - staff, 0) / 2)) / 100

    options = {"integrality": True, "output_bounds": [(0.8, None)] * 3, "bounds": (0, 30)}
    ends = [PCSPSA(day, [6, 7], maxfev=160, random_state=s, **options).x.sum() for s in range(2)]
    assert 30 <= min(ends) <= max(ends) <= 1.5 * 30


@pytest.mark.parametrize(
    ("mean", "x0", "maxfev", "sd", "said"),
    [
        (sphere, np.linspace(1, 9, 15), 40, 0.01, "ran out"),
        (lambda x: np.sqrt(1 + sphere(x)), [1.0, 1.0], 200, 2.0, "Noise hides"),
        (lambda x: 0 * sphere(x), [1.0, 1.0], 200, 1.0, "plateau"),
        (sphere, [5.0, 5.0], 600, 0.01, "may be a local one"),
    ],
)
def test_the_message_says_what_held_the_run_back(mean, x0, maxfev, sd, said):
    assert said in minimise(mean, x0, maxfev, sd, bounds=(-10, 10)).message


def test_a_failed_leap_stays_out_of_the_fits_of_limited_outputs():
    # One of this run's moves goes far beyond its probes, and fails.
    _, holds, success, _ = limits.run(100_034)
    assert holds
    assert success


def cone(points):
    return np.sum(np.sqrt(1 + points**2), axis=-1)


@pytest.mark.parametrize(
    ("mean", "x0", "bounds"),
    [
        (cone, [0, 0, 0], [(-5, 5), (-5, 5), (-1e6, 1e6)]),
        (lambda x: np.sum(np.cosh(x), axis=-1), [0, 0], (-500, 500)),
        (cone, [50, 50], (-450, 550)),
        (cone, [50, 50], [(45, 55), (-1e4, 1e4)]),
    ],
    ids=["one guard", "at zero", "as wide as x suggests", "beside a snug box"],
)
def test_bounds_that_are_only_a_guard_cost_little(mean, x0, bounds):
    best = np.add(x0, 1)
    for seed in range(2):
        result = minimise(lambda x: mean(x - best), x0, 500, 0.05, seed, bounds=bounds)
        assert_allclose(result.x, best, atol=0.1)


@pytest.mark.parametrize("bounds", [(1e-12, 10), (1e-6, 100)])
def test_a_start_on_a_tiny_lower_bound_reaches_the_minimum(bounds):
    def mean(x):
        return sphere(np.log1p(x) - [0.9, 0.5])

    for seed in range(3):
        assert mean(minimise(mean, [1, bounds[0]], 200, 0.01, seed, bounds=bounds).x) < 0.003
