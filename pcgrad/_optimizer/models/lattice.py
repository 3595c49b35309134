"""Turn the subproblem's move into a point that is exactly feasible, and whole where it must be."""

from __future__ import annotations

from itertools import combinations

import numpy as np

from pcgrad._optimizer.models.subproblem import Subproblem
from pcgrad._typing import Array

# Beside continuous coordinates, this many whole numbers are also tried at their second nearest.
_SECOND_TRIES = 4
# Whole numbers are exchanged in pairs, which keeps a sum, up to this many coordinates.
_MOST_EXCHANGED = 30
# A gain below this share of the objective's range is round-off.
_LEAST_GAIN = 1e-10


def exact_target(local: Subproblem, z: Array) -> Array:
    """Return a point near the move z that is exactly feasible, and whole where it must be."""
    domain, x = local.domain, local.centre + local.shape @ z
    found = domain.nearest(x, local.shape, domain.curves)
    found = local.centre if found is None else found
    if not domain.integers.any():
        return found
    return _polished(local, found, x) if domain.integers.all() else _completed(local, found, x)


def _polished(local: Subproblem, x: Array, relaxed: Array) -> Array:
    """Go from neighbour to neighbour around `relaxed`, while the gain exceeds its error."""
    domain, strides = local.domain, local.domain.strides
    moves = np.vstack([np.diag(strides), -np.diag(strides)])
    if local.dim <= _MOST_EXCHANGED:
        pairs = [moves[i] + moves[j] for i, j in combinations(range(len(moves)), 2)]
        moves = np.vstack([moves, *pairs])
    # Moves of so few strides are allowed whatever the radius, or none would be left.
    fewest = 1 if domain.constraints is None else 2
    for _ in range(2 * local.dim):
        points = x + moves
        lengths = np.linalg.norm(local.moves_to(points), axis=1)
        shortest = np.abs((points - local.centre) / strides).sum(axis=1) <= fewest
        near = np.all(np.abs(points - relaxed) < 2 * strides, axis=1)
        near &= shortest | (lengths < local.radius)
        points = points[domain.allows(points) & near]
        z = local.moves_to(np.vstack([x, points]))
        doubts = local.objective.changes(z[1:], z[:1], np.ones((1, 1)))[1] / local.objective.span()
        gains = local.merit(x[None]) - local.merit(points) - doubts / 2
        better = (points[k] for k in np.argsort(-gains) if gains[k] > _LEAST_GAIN)
        feasible = (p for p in better if np.all(domain.slacks(p, domain.curves)[0] >= 0))
        if (step := next(feasible, None)) is None:
            break
        x = step
    return x


def _completed(local: Subproblem, x: Array, relaxed: Array) -> Array:
    """Return the best of a few roundings, each with its continuous coordinates solved for."""
    domain, points = local.domain, [x, local.centre]
    offsets = (relaxed - x) * domain.integers
    for k in np.argsort(-np.abs(offsets))[: min(_SECOND_TRIES, np.count_nonzero(offsets))]:
        points.append(x + np.sign(offsets[k]) * (np.arange(local.dim) == k) * domain.strides)
    widths, found = np.linalg.norm(local.shape, axis=1), []
    for point in {tuple(p[domain.integers]): p for p in reversed(points)}.values():
        if (own := domain.completed(local.solve_beside(point), widths, domain.curves)) is not None:
            found.append(own)
    return found[int(local.merit(np.array(found)).argmin())] if found else x
