"""Projections and eliminations agree with naive references."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, minimize

from pcgrad._optimizer.coordinates import Coordinates
from pcgrad._optimizer.problem import Problem


def problem(x0, constraints, bounds=None, integrality=None):
    return Problem.from_options(x0, bounds, *[None] * 4, False, constraints, integrality, None)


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
