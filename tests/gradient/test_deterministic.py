"""Programs whose repeats agree: formulas with round-off, trees, solvers and tables."""

import tracemalloc
import zlib

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm_frechet
from scipy.stats import binom, norm

from benchmarks.gradient import programs
from tests.cases import ROUGH
from tests.support import Z, assert_within_error, estimate, hessian

quietly = pytest.mark.filterwarnings("ignore:func is deterministic but rough")


def hashed(x):
    """Return a uniform number that is fixed for a point, and unrelated between points."""
    return zlib.crc32(x.tobytes()) / 2**32


@pytest.mark.parametrize("rate", np.linspace(0.02, 0.08, 7))
@pytest.mark.parametrize(
    "formula",
    [lambda r: (1 + r / 365) ** 3650, lambda r: r / 12 / (1 - (1 + r / 12) ** -360)],
    ids=["compound interest", "mortgage"],
)
def test_a_formula_with_round_off_has_nine_digits_in_few_calls(formula, rate):
    result, truth = estimate(lambda x: formula(x[0]), rate), formula(rate + 1e-30j).imag * 1e30
    assert result.gradient == pytest.approx(truth, rel=1e-9)
    assert_within_error(result, truth)
    assert result.nfev <= 60


@quietly
def test_single_precision_gives_no_zero():
    rng = np.random.default_rng(0)
    inner, outer = rng.standard_normal((16, 3), np.float32), rng.standard_normal(16, np.float32)
    points = rng.uniform(0.3, 2, (5, 3))
    result = estimate(lambda x: outer @ np.tanh(inner @ x.astype(np.float32)), points, budget=600)
    truth = outer / np.cosh(points @ inner.T) ** 2 @ inner
    np.testing.assert_allclose(result.gradient, truth, atol=1e-4)


def test_a_tree_gives_the_greeks_of_its_trend():
    up, ups = np.exp(0.02), np.arange(101)
    weights = binom.pmf(ups, 100, 1 / (1 + up))

    def call(x):
        return weights @ np.maximum(x[0] * up ** (2 * ups - 100) - 100, 0)

    spots = np.linspace(91, 113, 12)[:, None]
    d1 = np.log(spots / 100) / 0.2 + 0.1
    with pytest.warns(RuntimeWarning, match=ROUGH):
        delta = estimate(call, spots, bounds=(1, None))
    np.testing.assert_allclose(delta.gradient, norm.cdf(d1), rtol=0.01)
    assert_within_error(delta, norm.cdf(d1))
    with pytest.warns(RuntimeWarning, match=ROUGH):
        gamma, truth = (
            hessian(call, spots, bounds=(1, None), diagonal=True),
            norm.pdf(d1) / (0.2 * spots),
        )
    assert_within_error(gamma, truth)
    # One gamma in 25 is read across too few of the tree's kinks, and has a wide interval.
    assert np.sum(np.abs(gamma.hessian / truth - 1) > 0.2) <= 2


@pytest.mark.parametrize("stiffness", [1.8, 2.0, 2.6])
def test_a_solvers_rough_error_is_in_the_interval(stiffness):
    def position(x):
        def rates(t, y):
            return y[1], -x[0] * y[0] - 0.4 * y[1]

        return solve_ivp(rates, (0, 3), [1.0, 0.0], method="LSODA").y[0, -1]

    system = 3 * np.array([[0, 1], [-stiffness, -0.4]])
    truth = expm_frechet(system, [[0, 0], [-3, 0]])[1][0, 0]
    with pytest.warns(RuntimeWarning, match=ROUGH):
        result = estimate(position, stiffness, bounds=(0, None), budget=300)
    assert_within_error(result, truth)
    assert np.ptp(result.confidence_interval()) < 0.1 * abs(truth)


@pytest.mark.parametrize("budget", [60, 2000])
def test_a_linear_program_gives_the_slope_of_its_own_piece(budget):
    rng = np.random.default_rng(0)
    sizes, prices = rng.uniform(0.5, 2, 20), np.sort(rng.lognormal(0, 0.7, 20))[::-1]
    used, profits = np.cumsum([[0, *sizes], [0, *(sizes * prices)]], axis=1)
    capacities = rng.uniform(5, 15, (12, 1))
    result = estimate(lambda x: np.interp(x[0], used, profits), capacities, budget=budget)
    truth = prices[np.searchsorted(used, capacities) - 1]
    np.testing.assert_allclose(result.confidence_interval(), [truth, truth], rtol=1e-6)


def test_the_curvature_of_a_sharp_fit():
    times = np.linspace(0, 10, 50)
    counts = 3e5 * np.exp(-times / 2)

    def chi_square(x):
        return np.sum((3e5 * np.exp(-times / x[0]) - counts) ** 2 / counts) / 2

    assert hessian(chi_square, [2.0]).hessian[0] == pytest.approx(counts @ times**2 / 16, rel=1e-7)


def test_the_errors_of_a_fit_that_ends_on_a_bound():
    shapes = np.exp(-np.outer(np.linspace(0, 1, 40), [2, 2.3, 0]))
    counts = shapes @ (x := np.array([800.0, 0, 20]))
    found = hessian(lambda p: np.sum(shapes @ p - counts * np.log(shapes @ p)), x, bounds=(0, None))
    exact = shapes.T @ (shapes / counts[:, None])
    np.testing.assert_allclose(np.linalg.inv(found.hessian), np.linalg.inv(exact), rtol=0.02)


def test_scattered_glitches_are_passed_over():
    points = np.linspace(0.5, 1.5, 20)[:, None]
    result = estimate(lambda x: np.exp(x[0]) * (1 + 0.3 * (hashed(x) < 0.03)), points)
    np.testing.assert_allclose(result.gradient, np.exp(points), rtol=1e-6)


def test_a_hessian_of_loosely_converged_energies():
    def energy(x):
        return -782.4 + 0.2 * np.expm1(x[0] - x[1]) ** 2 - 0.002 * x[2] ** 2 + 1e-6 * hashed(x)

    with pytest.warns(RuntimeWarning, match=ROUGH):
        found = hessian(energy, [1.8, 1.8, 0.0]).hessian
    np.testing.assert_allclose(found, [[0.4, -0.4, 0], [-0.4, 0.4, 0], [0, 0, -0.004]], atol=1e-3)


@pytest.mark.parametrize(
    ("formula", "limit", "slope"),
    [
        (lambda r: (1 - (1 + r) ** -30) / r, 30.0, -465.0),
        (lambda r: (np.exp(r) - 1) / r, 1.0, 0.5),
        (lambda r: 1 / np.tanh(r) - 1 / r, 0.0, 1 / 3),
    ],
)
@quietly
def test_a_removable_singularity(formula, limit, slope):
    result = estimate(lambda x: formula(x[0]) if x[0] else limit, 0.0)
    assert result.gradient == pytest.approx(slope, rel=1e-6)


@pytest.mark.parametrize("sd", [0, 1e-3])
def test_a_square_jacobian_takes_little_memory(sd):
    coupling, x = np.random.default_rng(0).normal(size=(20, 20)), np.linspace(0.7, 1.3, 20)

    def step(u, rng):
        return coupling @ u - u**3 + (sd and rng.normal(0, sd, 20))

    tracemalloc.start()
    result = estimate(step, x, method="coordinate")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20e6
    np.testing.assert_allclose(result.gradient, coupling - np.diag(3 * x**2), atol=1e-9 + 20 * sd)


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_slice_of_the_population_of_programs():
    runs = [programs.run(seed) for seed in range(44)]
    # These are the shares in the whole population.
    for count, share in (
        (sum(run.wrong for run in runs), 0.07),
        (sum(run.missed.max() > 3 for run in runs), 0.015),
    ):
        assert count < share * len(runs) + Z * np.sqrt(share * len(runs))
    assert np.median([run.error for run in runs]) < 1e-6


@pytest.mark.parametrize("budget", [60, 100, 140])
def test_a_small_budget_keeps_a_whole_block_for_the_slopes(budget):
    powers, x = np.linspace(-2, 2, 7), np.array([2, 1.2, 400, 300, 12, 2e-4, 0.02])
    for seed in range(4):
        found = estimate(lambda v: np.prod((v / x) ** powers), x, budget=budget, random_state=seed)
        np.testing.assert_allclose(found.gradient * x, powers, atol=1e-2)
