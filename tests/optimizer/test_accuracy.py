"""The optimizer finds the minimum of the mean, whatever the shape, the units or the noise."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import rosen

from pcgrad import PCSPSA
from tests.cases import minimise, sphere


def ellipsoid(dim, condition):
    rotation = np.linalg.qr(np.random.default_rng(dim).normal(size=(dim, dim)))[0]
    return lambda points: sphere(points @ rotation * np.geomspace(1, condition, dim) ** 0.5)


def linex(points):
    return np.sum(np.expm1(points) - points, axis=-1)


def rosenbrock(points):
    return rosen(points.T)


# Each minimum is 0. The last entry is the share of the starting value that may remain.
NOISY = {
    "valley": (rosenbrock, [-1.2, 1.0], 1000, 1e-4),
    "ill conditioned": (ellipsoid(8, 1e4), np.ones(8), 2000, 1e-5),
    "lopsided": (linex, [2.0, -3.0, 1.0], 1000, 3e-3),
    "kink": (lambda x: np.abs(x).sum(axis=-1), [2.0, -1.0, 3.0], 1000, 2e-2),
    "far away": (lambda x: np.hypot(1, x - 300).sum(axis=-1) - 2, [0.0, 0.0], 1000, 2e-3),
    "levels off": (lambda x: 1 - np.exp(-sphere(x - 1) / 2), [0.0, 0.2, 2.0], 1500, 1e-2),
    "waves": (lambda x: np.sum(1 - np.cos(x - 40), axis=-1), [41.5, 38.5, 41.0], 1000, 3e-3),
    "200 calls in 20 dimensions": (sphere, np.ones(20), 200, 0.02),
    "20 calls in 1 dimension": (sphere, [2.0], 20, 0.5),
    "many, rotated": (ellipsoid(40, 30), np.ones(40), 6000, 1e-4),
    "many, lopsided": (linex, np.full(50, -1.0), 8000, 1e-2),
    "many, waves": (lambda x: np.sum(1 - np.cos(x), axis=-1), np.ones(40), 8000, 3e-3),
    "fewer calls than dimensions": (sphere, np.ones(400), 380, 0.9),
    "1000 dimensions": (sphere, np.linspace(-2, 2, 1000), 20000, 0.01),
}


@pytest.mark.parametrize(("mean", "x0", "maxfev", "share"), NOISY.values(), ids=NOISY)
def test_noisy_problem_is_solved(mean, x0, maxfev, share):
    result = minimise(mean, x0, maxfev)
    assert mean(result.x) < share * mean(np.array(x0))


@pytest.mark.parametrize(
    ("mean", "x0", "maxfev", "best"),
    [
        (rosenbrock, [-1.2, 1.0], 2000, 1),
        (ellipsoid(6, 1e6), np.ones(6), 2000, 0),
        (lambda x: linex(x - 2), [0.0, 5.0], 2000, 2),
        (ellipsoid(40, 10), np.ones(40), 10000, 0),
    ],
)
def test_noiseless_problem_converges_to_high_precision(mean, x0, maxfev, best):
    result = minimise(mean, x0, maxfev, sd=0)
    assert_allclose(result.x, best, atol=1e-6)
    assert (result.status, result.fun, result.fun_stderr) == (0, pytest.approx(mean(result.x)), 0)
    assert result.nfev < maxfev


@pytest.mark.parametrize("dim", [3, 35])
@pytest.mark.parametrize("factor", [1e-200, 1e-6, 1e6])
def test_the_scale_of_f_leaves_the_path_unchanged(factor, dim):
    plain = minimise(linex, np.ones(dim), 100 * dim)
    scaled = minimise(lambda x: factor * linex(x), np.ones(dim), 100 * dim, sd=0.1 * factor)
    assert_allclose(scaled.history["x"], plain.history["x"], atol=1e-6)
    assert scaled.fun / factor == pytest.approx(plain.fun, abs=1e-6)


@pytest.mark.parametrize("hint", ["x0", "bounds", "x_scale"])
@pytest.mark.parametrize("maxfev", [80, 600])
def test_every_coordinate_progresses_whatever_its_units(hint, maxfev):
    units = np.array([1e-3, 1.0, 1e3])
    x0 = units if hint == "x0" else np.zeros(3)
    hints = {"bounds": np.outer(units, [-4, 4]), "x_scale": units}
    options = {hint: hints[hint]} if hint in hints else {}
    result = minimise(lambda x: sphere((x - x0) / units + 1), x0, maxfev, **options)
    assert_allclose((result.x - x0) / units, -1, atol=2 / np.sqrt(maxfev))


@pytest.mark.parametrize("dim", [2, 40])
@pytest.mark.parametrize("start", [0.0, 0.5, 1.0])
def test_a_minimum_in_a_corner_is_reached(start, dim):
    result = minimise(lambda x: sphere(x + 1), np.full(dim, start), 150 * dim, bounds=(0, 1))
    assert_allclose(result.x, 0, atol=0.01)


def test_coordinates_that_do_not_matter_stay_near():
    runs = [minimise(lambda x: sphere(x[:, :2]), np.ones(6), 2000, seed=seed) for seed in range(3)]
    assert all(result.success for result in runs)
    # One run in twelve ends further off.
    assert np.median([np.abs(result.x[:2]).max() for result in runs]) < 0.01
    assert max(np.abs(result.x[2:]).max() for result in runs) < 30


def test_probes_stay_bounded_on_a_quadratic():
    farthest = []

    def watched(points):
        farthest.append(np.abs(points).max())
        return sphere(points)

    minimise(watched, [1.0, 1.0], 20_000)
    assert max(farthest) < 30


@pytest.mark.parametrize("dim", [4, 40])
@pytest.mark.parametrize(
    "noise",
    [
        lambda rng, m: 0.1 * rng.standard_cauchy(m),
        lambda rng, m: 0.1 * rng.normal(size=m) + 1e6 * (rng.random(m) < 0.02),
    ],
    ids=["cauchy", "spikes"],
)
def test_outliers_do_not_derail_it(noise, dim):
    def func(points, rng):
        return sphere(points) + noise(rng, len(points))

    result = PCSPSA(func, np.ones(dim), maxfev=250 * dim, vectorized=True, random_state=0)
    assert sphere(result.x) < 0.01 * dim


def test_skewed_noise_leaves_the_minimum_at_that_of_the_mean():
    # The median of these values is least at x = 0.31, and their mean at 0.
    def func(points, rng):
        x = points[:, 0]
        return x**2 + np.logaddexp(0, 4 * x + 4) / 2 * (rng.exponential(size=len(x)) - 1)

    ends = [PCSPSA(func, [1.0], maxfev=2000, vectorized=True, random_state=s).x for s in range(6)]
    assert abs(np.mean(ends)) < min(0.1, 4 * np.std(ends, ddof=1) / np.sqrt(len(ends)))


def test_rare_wins_and_losses_are_signal():
    def lost(points, rng):
        return rng.random(len(points)) < 0.02 + 0.3 * (points[:, 0] - 0.6) ** 2

    result = PCSPSA(lost, [0.1], bounds=(0, 1), maxfev=20000, vectorized=True, random_state=0)
    assert result.x[0] == pytest.approx(0.6, abs=0.06)


@pytest.mark.parametrize("dim", [3, 35])
def test_common_random_numbers_sharpen_the_answer(dim):
    errors = [linex(minimise(linex, np.ones(dim), 200 * dim, sd=1, crn=c).x) for c in (True, False)]
    assert errors[0] < errors[1] / 5


@pytest.mark.parametrize(
    "coarse",
    [
        lambda x: sphere(x.astype(np.float32) - np.float32(1)) + np.float32(5),
        lambda x: sphere(x.round(2) - 1),
        lambda x: sphere(x - 1) + 0.1 * np.sin(1e8 * sphere(x)),
    ],
    ids=["float32", "rounded input", "fixed seed"],
)
def test_the_step_stays_above_the_functions_resolution(coarse):
    assert_allclose(minimise(coarse, [3.0, -2.3], 600, sd=0).x, 1, atol=0.02)


@pytest.mark.parametrize("crn", [False, True])
def test_fun_is_unbiased_and_its_stderr_honest(crn):
    rng, runs = np.random.default_rng(0), 20

    # Under crn this ignores the generator that it is given.
    def func(points, rng=None, own=rng):
        return sphere(points) + own.normal(size=len(points))

    options = {"maxfev": 100, "vectorized": True, "crn": crn}
    results = [PCSPSA(func, [1.0, 1.0], random_state=s, **options) for s in range(runs)]
    errors = np.array([result.fun - sphere(result.x) for result in results])
    stderr = np.sqrt(np.mean([result.fun_stderr**2 for result in results]))
    assert abs(errors.mean()) < 3 * stderr / np.sqrt(runs)
    assert errors.std() < stderr * (1 + 3 / np.sqrt(2 * runs))


@pytest.mark.parametrize("dim", [2, 35])
@pytest.mark.parametrize("sd", [0, 0.1])
@pytest.mark.parametrize(
    "mean", [lambda x: x.sum(axis=-1), lambda x: -sphere(x)], ids=["slope", "cap"]
)
def test_a_diverged_run_is_no_success(mean, sd, dim):
    result = minimise(mean, np.ones(dim), 300 * dim, sd=sd)
    assert (result.status, result.success) == (3, False)
    assert np.isfinite(result.x).all()


@pytest.mark.parametrize("dim", [2, 35])
@pytest.mark.parametrize("mean", [lambda x: 0 * sphere(x), lambda x: 0 * sphere(x) + 7, sphere])
def test_nothing_to_gain_is_said_plainly(mean, dim):
    result = minimise(mean, np.zeros(dim), 200 * dim, sd=0)
    assert_allclose(result.x, 0, atol=1e-12)
    assert result.status == 0
    assert "x0 is a minimum, or func is flat" in result.message
