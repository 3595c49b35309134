"""The formulas agree with the paper's and with numerical optimisation."""

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

from pcgrad import theory

B, VARIANCE, PAIRS = np.array([5.0, -0.5, 2.0]), 0.05, 600


@pytest.mark.parametrize(
    ("scheme", "mse"),
    [
        ("central", lambda d: (B[0] * d**2) ** 2 + VARIANCE / (2 * PAIRS * d**2)),
        ("forward", lambda d: (B[0] * d) ** 2 + 2 * VARIANCE / (PAIRS * d**2)),
    ],
)
def test_the_oracle_minimises_squared_bias_plus_variance(scheme, mse):
    best = minimize_scalar(mse, bounds=(1e-3, 1), options={"xatol": 1e-10})
    assert theory.oracle_step(B[0], VARIANCE, 2 * PAIRS, scheme=scheme) == pytest.approx(best.x)
    assert theory.oracle_mse(B[0], VARIANCE, 2 * PAIRS, scheme=scheme) == pytest.approx(best.fun)


@pytest.mark.parametrize(
    ("method", "aggregate"),
    [("coordinate", np.sum(np.abs(B) ** (2 / 3)) ** 1.5), ("simultaneous", np.linalg.norm(B))],
)
def test_the_oracles_in_several_dimensions(method, aggregate):
    curvature = B if method == "coordinate" else aggregate
    step = (3 * VARIANCE / (4 * PAIRS * curvature**2)) ** (1 / 6)
    mse = 3 * (3 * VARIANCE * aggregate / (4 * PAIRS)) ** (2 / 3)
    assert theory.oracle_step(B, VARIANCE, 2 * PAIRS, method=method) == pytest.approx(step)
    assert theory.oracle_mse(B, VARIANCE, 2 * PAIRS, method=method) == pytest.approx(mse)


def test_without_curvature_or_noise_the_error_vanishes():
    assert (theory.oracle_step(0, 1, 100), theory.oracle_step(1, 0, 100)) == (np.inf, 0)
    assert theory.oracle_mse(0, 1, 100) == theory.oracle_mse(1, 0, 100) == 0


@pytest.mark.parametrize("options", [{}, {"method": "simultaneous"}, {"scheme": "backward"}])
def test_the_required_budget_is_the_least_that_suffices(options):
    budget = theory.required_budget(B, VARIANCE, 0.1, **options)
    enough, short = (theory.oracle_mse(B, VARIANCE, n, **options) for n in (budget, budget - 2))
    assert enough <= 0.1**2 < short


def test_the_minimax_step_has_the_least_worst_case():
    b, variance = np.meshgrid(np.linspace(1, 20, 9), np.linspace(0.01, 1, 9))

    def worst(step):
        return np.max((b * step**2) ** 2 + variance / (2 * PAIRS * step**2))

    best = minimize_scalar(worst, bounds=(1e-3, 1), options={"xatol": 1e-10}).x
    assert theory.minimax_step(20, 1, 2 * PAIRS) == pytest.approx(best)


@pytest.mark.parametrize("s", [0.3, 1, 1.5, 1.8, 2, 5, np.inf])
@pytest.mark.parametrize("gamma", [0.2, 0.6, 0.7, 5 / 7, 0.8, 0.97])
def test_best_beta_is_the_set_of_numerical_maximisers(s, gamma):
    betas, spacing = np.linspace(-1 / 6, 0, 20_001, retstep=True)
    terms = [1 - gamma, -2 * gamma * s * betas[:-1], -4 * gamma * betas[:-1], 1 / 3, s / 6]
    rates = np.min(np.broadcast_arrays(*terms, gamma * (6 * betas[:-1] + 1)), axis=0)
    best = betas[:-1][rates >= rates.max() - 1e-12]
    assert theory.best_beta(gamma, s) == pytest.approx((best[0], best[-1]), abs=2 * spacing)
    assert theory.kappa(betas[7000], gamma, s) == pytest.approx(rates[7000])


def test_the_two_special_cases_of_the_paper():
    assert 2 / 3 + theory.kappa(-0.1, 5 / 7) == pytest.approx(20 / 21)
    assert theory.best_beta(0.75, s=1) == pytest.approx(((1 - 4.5) / 27, -1 / 9))
    assert 2 / 3 + theory.kappa(-0.12, 0.75, s=1) == pytest.approx(5 / 6)


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: theory.oracle_step(1, -1, 100), "noise_variance"),
        (lambda: theory.oracle_mse(np.nan, 1, 100), "curvature"),
        (lambda: theory.required_budget(1, 1, 0), "rmse"),
        (lambda: theory.kappa(0.1, 0.5), "beta"),
        (lambda: theory.best_beta(0.5, s=0), "s"),
    ],
)
def test_bad_arguments_are_named(call, name):
    with pytest.raises(ValueError, match=f"^{name} must be"):
        call()
