"""Projections and eliminations agree with naive references."""

import itertools
import math

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from pcgrad import PCSPSA, PCSPSAOptimizer
from pcgrad._optimizer.problem.coordinates import Coordinates
from pcgrad._optimizer.problem.problem import Problem
from tests.cases import bowl_at


def problem(x0, constraints, bounds=None, integrality=None):
    return Problem.from_options(x0, bounds=bounds, constraints=constraints, integrality=integrality)


@pytest.mark.parametrize("seed", range(5))
def test_a_projection_is_the_nearest_point_in_the_frame(seed):
    rng = np.random.default_rng(seed)
    limit = LinearConstraint(rng.normal(size=(6, 4)), ub=1)
    x, shape = 5 * rng.normal(size=4), np.eye(4) + 0.3 * rng.normal(size=(4, 4))
    direct = minimize(
        lambda y: np.sum(np.linalg.solve(shape, y - x) ** 2), 0 * x, constraints=limit, tol=1e-12
    )
    assert_allclose(problem(0 * x, limit).feasible.project(x, shape, []), direct.x, atol=1e-4)


def test_the_solver_finds_whole_points_that_no_rounding_does():
    given = problem([0, 0, 0], LinearConstraint([7, 11, 13], 100, 100), (0, 20), True)
    coordinates = Coordinates(given)
    found = coordinates.points(
        coordinates.reduced.feasible.nearest(np.array([2.0, 2.0]), np.eye(2), [])
    )
    feasible = [p for p in itertools.product(range(15), repeat=3) if np.dot(p, [7, 11, 13]) == 100]
    assert tuple(found) in feasible


def test_implied_coordinates_solve_the_equalities_even_if_one_repeats():
    rng = np.random.default_rng(0)
    matrix, x0 = rng.normal(size=(2, 5)), rng.normal(size=5)
    matrix = np.vstack([matrix, matrix.sum(axis=0)])
    coordinates = Coordinates(problem(x0, LinearConstraint(matrix, matrix @ x0, matrix @ x0)))
    assert coordinates.reduced.dim == 3
    assert_allclose((coordinates.points(rng.normal(size=(4, 3))) - x0) @ matrix.T, 0, atol=1e-12)


def solve(target, x0, **options):
    return PCSPSA(bowl_at(target, 0.01), x0, **{"maxfev": 300, "random_state": 0} | options)


@pytest.mark.parametrize("log", [np.log, math.log])
def test_a_point_outside_a_constraints_domain_breaks_it(log):
    result = solve(
        [-1, 1], [2, 0], constraints=NonlinearConstraint(lambda x: log(x[0]), -1, np.inf)
    )
    assert result.x == pytest.approx([np.exp(-1), 1], abs=0.02)


def test_an_infeasible_answer_is_no_success():
    level = [10.0]
    optimizer = PCSPSAOptimizer(
        [0.0], constraints={"type": "ineq", "fun": lambda x: level - x}, random_state=0
    )
    while not optimizer.done:
        optimizer.tell((optimizer.ask()[:, 0] - 3) ** 2)
    level[0] = np.nan
    result = optimizer.result()
    assert (result.success, result.status, result.maxcv) == (False, 5, np.inf)


def test_an_equality_keeps_its_small_terms():
    limit = LinearConstraint([1, 1, 1], 2e10 + 2, 2e10 + 2)
    assert solve([2e10, 3, 4], [2e10, 1, 1], constraints=limit).maxcv < 1e-4


SUM = {"type": "eq", "fun": lambda x: x.sum() - 1}


@pytest.mark.parametrize(
    "constraints",
    [
        [SUM, SUM],
        [SUM, LinearConstraint(np.ones(3), 1, 1)],
        LinearConstraint(np.ones(3), 1 - 1e-6, 1 + 1e-6),
        LinearConstraint(np.full(3, 1e8), 1e8, 1.001e8),
        {"type": "eq", "fun": lambda x, a, b: a - b * x.sum(), "args": np.ones(2)},
        {"type": "eq", "fun": lambda x, weights: weights @ x - 1, "args": np.ones(3)},
    ],
)
def test_repeated_and_thin_constraints_do_not_stall_it(constraints):
    result = solve([1, 0, 0], np.ones(3) / 3, constraints=constraints)
    assert result.success
    assert result.x == pytest.approx([1, 0, 0], abs=0.04)


def test_a_constraints_jac_takes_the_place_of_differences():
    calls = []
    ball = NonlinearConstraint(lambda x: calls.append(x) or x @ x, 0, 1, jac=lambda x: 2 * x)
    result = solve(1, np.zeros(9), constraints=[ball, LinearConstraint([1, -1] + [0] * 7, 0, 0)])
    assert result.x == pytest.approx(1 / 3, abs=0.02)
    assert len(calls) < 3 * result.nfev


@pytest.mark.filterwarnings("ignore:x0 is not feasible")
@pytest.mark.parametrize("unit", [1e-6, 1e-8])
def test_a_feasible_point_far_away_is_found(unit):
    limit, bounds = LinearConstraint([[unit, 1]], 2, np.inf), [(0, None), (0, 1)]
    x = PCSPSAOptimizer([0, 0], bounds=bounds, constraints=limit, random_state=0).ask()
    assert np.all(x @ [unit, 1] >= 2 - 1e-9)


def test_infeasible_is_said_only_when_it_is_proven():
    ball = NonlinearConstraint(lambda x: x @ x, 0, 1)
    with pytest.raises(ValueError, match="is infeasible"):
        solve(0, [1, 1], constraints=[ball, LinearConstraint(np.eye(2), 1, 1)])
    with pytest.raises(ValueError, match="there may be one"):
        solve(0, [1, 1], constraints=[ball, LinearConstraint([1, 1], 2, 3)])


def test_bounds_that_stand_for_none_give_no_scale():
    assert solve(3, [0, 0], bounds=(-1e20, 1e20)).x == pytest.approx(3, abs=0.01)


def test_too_many_coordinates_are_refused_before_a_matrix_is_made_dense():
    with pytest.raises(ValueError, match="the limit is 500"):
        solve(0, np.zeros(100_000), constraints=LinearConstraint(sparse.eye(100_000), -1, 1))


def test_the_solver_for_whole_numbers_prints_nothing(capfd):
    matrix, x0 = np.random.default_rng(0).integers(1, 8, (2, 12)), np.full(12, 5.0)
    limit = LinearConstraint(matrix, matrix @ x0, matrix @ x0)
    assert solve(3, x0, constraints=limit, integrality=True, bounds=(0, 10), maxfev=60).maxcv == 0
    assert capfd.readouterr() == ("", "")
