"""What holds for every input."""

import numpy as np
import pytest

from tests.support import Recorder, estimate, noisy_sines, q

pytestmark = pytest.mark.filterwarnings(
    "ignore:func returned the same value", "ignore:func is deterministic but rough"
)

FUNCTIONS = [
    q,
    noisy_sines,
    lambda x, rng: np.sin(x).sum(axis=1),
    lambda x, rng: np.floor(x).sum(axis=1),
    lambda x, rng: np.zeros(len(x)),
    lambda x, rng: rng.standard_cauchy(len(x)),
    lambda x, rng: rng.random(len(x)) < 0.5 + 0.49 * np.tanh(x.sum(axis=1)),
]
COORDINATES = [0.0, 1.0, -0.3, 1e-7, 0.1 + 0.2, 4e5]
ROOMS = [0.0, 1e-9, 0.07, 3.0, np.inf]
# Each is given in a third of the cases.
OPTIONS = {
    "method": ["coordinate", "simultaneous"],
    "refine": [False],
    "scheme": ["forward", "backward"],
    "delta1": [1e-3, 1.0, 50.0],
    "c": [0.05, 0.95],
    "gamma": [0.1, 0.99],
    "pilot": ["regression"],
    "x_scale": [0.01, 30.0],
    "max_step": [0.5],
    "crn": [True],
}


def drawn(rng):
    """Return a point, and the parameters of an estimator."""
    params = {name: rng.choice(own).item() for name, own in OPTIONS.items() if rng.random() < 1 / 3}
    params |= {"budget": int(24 * 60 ** rng.random()), "random_state": int(rng.integers(100))}
    return rng.choice(COORDINATES, rng.integers(1, 9)), params | {"vectorized": True}


def estimate_if_possible(func, x, **params):
    """Return None for a case that is rightly refused."""
    try:
        return estimate(func, x, **params)
    except ValueError as error:
        if "budget must be at least" not in str(error) and "no room" not in str(error):
            raise
    return None


@pytest.mark.parametrize("seed", range(70))
def test_budget_bounds_finiteness_and_inputs(seed):
    rng, recorder = np.random.default_rng(seed), Recorder(FUNCTIONS[seed % len(FUNCTIONS)])
    while not recorder.calls:
        x, params = drawn(rng)
        bounds = x[:, None] + [-1, 1] * rng.choice(ROOMS, (len(x), 2))
        x.setflags(write=False)
        bounds.setflags(write=False)
        if np.any(is_free := bounds[:, 0] < bounds[:, 1]):
            result = estimate_if_possible(recorder, x, bounds=bounds, **params)
    assert result.nfev == recorder.calls <= params["budget"]
    assert np.all((bounds[:, 0] <= recorder.points) & (recorder.points <= bounds[:, 1]))
    figures = [result.gradient, result.step, *result.confidence_interval()]
    assert np.all(np.isfinite(figures) == is_free)


@pytest.mark.parametrize("seed", range(15))
def test_scaling_the_function_scales_the_gradient(seed):
    rng, factor, plain = np.random.default_rng(seed), [-1, 2**-20, 2**20][seed % 3], None
    while plain is None:
        x, params = drawn(rng)
        plain = estimate_if_possible(noisy_sines, x, **params)
    scaled = estimate(lambda x, rng: factor * noisy_sines(x, rng), x, **params)
    error = np.hypot(plain.stderr, plain.bias)
    assert np.all(np.abs(scaled.gradient / factor - plain.gradient) <= 1e-3 * error)
