"""Keep the choices of categories in contention."""

from __future__ import annotations

import numpy as np

from pcgrad._optimizer.explore.cube import Cube
from pcgrad._optimizer.explore.model import GlobalModel
from pcgrad._optimizer.explore.sites import Sites
from pcgrad._typing import Array, Mask

# The choices that are owed calls get up to this share of a batch.
_OWED_SHARE = 0.5
# Fewer points than this say little of a choice, which then gets random ones and has no model.
_LEAST_SITES = 5


def owed_points(
    model: GlobalModel, sites: Sites, allowed: Mask, count: int, rng: np.random.Generator
) -> Array:
    """Return up to `count` new points for the choices that have had less than their due.

    The model of the whole box judges a choice by a few poor draws, although its parameters may be
    far from their best. So such a choice is searched by a model of its own calls alone.
    """
    cube, found = model.cube, sites.points[:0]
    for debt, k, choice in sorted(_debts(cube, sites, allowed), reverse=True):
        exists = cube.problem.exists(sites.points)[:, k]
        own = exists & (sites.points[:, k] == choice)
        room = (_OWED_SHARE if own.any() else 1) * count - len(found)
        if (wanted := int(min(debt, room))) < 1:
            continue
        held = cube.problem.deciding(k)
        if np.sum(own & allowed) >= _LEAST_SITES and sites.counts[own].any(axis=0).all():
            alone = GlobalModel(cube, sites.select(own), allowed[own], [])
            pool = alone.challengers(rng, held)
            pool = alone.choose(pool, sites.has(pool), wanted, 1, 0)
        else:
            # Any point at which the category exists has the choices that lead to it.
            places = cube.places(
                np.where(np.arange(len(held)) == k, choice, sites.points[exists][0])
            )
            pool = cube.points(np.where(held, places, rng.random((wanted, len(held)))))
        found = np.vstack([found, pool[~sites.has(pool)]])
    return found


def _debts(cube: Cube, sites: Sites, allowed: Mask) -> list[tuple[float, int, int]]:
    """Return the calls that are owed, with the coordinate and the choice.

    A choice is due an even share of its category's calls, over ``1 + z**2``. Here z is how far its
    lowest value lies above the lowest of all, in units of its distance from its own median. So one
    whose values vary widely is due more. A few points may all lie on a plateau, so that distance is
    widened while they are few. Each choice is due one call at least.
    """
    costs, exists = sites.means[:, 0], cube.problem.exists(sites.points)
    lowest, debts = costs[allowed].min(), []
    for k, count in cube.choices.items():
        even = sites.calls[exists[:, k]].sum() / count
        for choice in range(count * exists[:, k].any()):
            own = exists[:, k] & (sites.points[:, k] == choice)
            if not own.any():
                debts.append((1.0, k, choice))
            elif len(values := costs[own & allowed]):
                behind = values.min() - lowest
                spread = np.median(values) - values.min() + behind * _LEAST_SITES / len(values)
                share = (spread / (np.hypot(spread, behind) or 1.0)) ** 2
                debts.append((share * even - sites.calls[own].sum(), k, choice))
    return [own for own in debts if own[0] >= 1]


def rivals(model: GlobalModel, leader: Array, pool: Array) -> Array:
    """Return for each choice that `leader` has not made the best point of `pool` that makes it.

    The leader itself with that choice instead is a candidate too.
    """
    problem = model.cube.problem
    others = [
        (k, choice)
        for k, count in model.cube.choices.items()
        for choice in range(count * problem.exists(leader)[k])
        if choice != leader[k]
    ]
    switched = [np.where(np.arange(len(leader)) == k, choice, leader) for k, choice in others]
    pool = problem.as_called(np.vstack([pool, *switched]))
    pool = pool[np.argsort(-model.merit(pool), kind="stable")]
    exists = problem.exists(pool)
    return pool[sorted({int(np.argmax(exists[:, k] & (pool[:, k] == c))) for k, c in others})]
