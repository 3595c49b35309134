"""The polynomial's fit, its steps and its error bars agree with naive references."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint, minimize

from pcgrad._box import Box
from pcgrad._calibration.running_noise import RunningNoise
from pcgrad._optimizer.models.constrained import Subproblem
from pcgrad._optimizer.models.filter import LimitedMemoryHessian
from pcgrad._optimizer.models.interface import Iterate, RoundPairs
from pcgrad._optimizer.models.polynomial import PolynomialModel
from pcgrad._optimizer.models.surface import Face, multipliers, newton_step
from pcgrad._optimizer.problem.problem import Problem
from tests.support import Z

GRADIENT = np.array([3.0, -2.0, 1.0])
HESSIAN = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.2], [0.0, 0.2, 3.0]])
NO_LIMITS = Box(np.empty(0), np.empty(0))


def quadratic(z):
    return z @ GRADIENT + np.sum(z @ HESSIAN * z, axis=-1) / 2


def fitted(sd, constraints=(), radius=10.0):
    """Return the problem, the question and the surface from 100 pairs around 0."""
    rng, origin = np.random.default_rng(0), np.zeros(3)
    half = np.vstack([np.zeros((10, 3)), rng.normal(size=(90, 3)) / 2])
    values = quadratic(np.stack([half, -half], axis=1)) + sd * rng.normal(size=(1, 100, 2))
    pairs = RoundPairs.from_values(origin, 0 * half, half, np.zeros(100, int), values, sd**2 / 2)
    problem = Problem.from_options(origin, constraints=constraints)
    iterate = Iterate(origin, origin, np.eye(3), radius, RunningNoise.known(sd**2), 1e-30)
    return problem, iterate, PolynomialModel([pairs]).fit(problem, iterate)


def test_the_fit_recovers_a_quadratic_within_its_own_errors():
    _, _, surface = fitted(sd=0.01)
    errors = np.linalg.norm(surface.gradient_root, axis=0)
    assert np.all(np.abs(surface.gradient(np.zeros(3)) - GRADIENT) < Z * errors)
    assert np.all(errors < 0.01)
    assert_allclose(surface.hessian(), HESSIAN, atol=Z * surface.doubt)


@pytest.mark.parametrize(
    "constraints",
    [
        [LinearConstraint([1, -1, 0], -1)],
        [NonlinearConstraint(lambda z: z @ z, 0, 1), LinearConstraint([0, 0, 1], 0)],
        [NonlinearConstraint(lambda z: z[0] + z[1] ** 2, 0, 0)],
    ],
)
@pytest.mark.parametrize("radius", [0.5, 10.0])
def test_the_subproblem_agrees_with_a_direct_solution(constraints, radius):
    problem, iterate, surface = fitted(1e-8, constraints, radius)
    within = NonlinearConstraint(lambda z: z @ z, 0, radius**2)
    direct = minimize(quadratic, np.zeros(3), constraints=[*constraints, within], tol=1e-12)
    found = Subproblem(iterate, problem.feasible, surface, [], NO_LIMITS).solve()
    assert_allclose(found, direct.x, atol=1e-3)


def test_a_face_has_the_minimum_and_the_multiplier_of_the_kkt_system():
    (_, _, surface), normal = fitted(1e-8), np.array([[1.0, -1.0, 0.0]])
    system = np.block([[HESSIAN, -normal.T], [normal, 0 * normal[:, :1]]])
    *best, multiplier = np.linalg.solve(system, np.append(-GRADIENT, 0))
    assert_allclose(Face(surface, np.zeros(3), normal).minimum()[0], best, atol=1e-4)
    assert_allclose(multipliers(surface, np.array(best), normal)[0], multiplier, rtol=1e-4)


def test_a_bounded_newton_step_agrees_with_a_direct_solution():
    room = Box(np.array([-0.5, -9, -9]), np.array([9, 1.0, 9]))
    found = newton_step(GRADIENT, *np.linalg.eigh(HESSIAN), np.eye(3), room, 100.0)
    direct = minimize(quadratic, np.zeros(3), bounds=np.c_[room.lower, room.upper], tol=1e-14)
    assert_allclose(found, direct.x, atol=1e-5)


def test_the_limited_memory_hessian_is_the_dense_bfgs_update():
    moves, dense = np.random.default_rng(0).normal(size=(2, 3)), 2 * np.eye(3)
    for move, change in zip(moves, moves @ HESSIAN, strict=True):
        image = dense @ move
        dense += np.outer(change, change) / (move @ change) - np.outer(image, image) / (
            move @ image
        )
    limited, far = LimitedMemoryHessian(2.0, 3, [*moves], [*moves @ HESSIAN]), np.full(3, np.inf)
    assert_allclose(limited.times(GRADIENT), dense @ GRADIENT)
    assert_allclose(limited.bounded_step(GRADIENT, 0, -far, far), np.linalg.solve(dense, -GRADIENT))
