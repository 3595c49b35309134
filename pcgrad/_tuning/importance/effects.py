"""Which parameters mattered in a tuning run, and how the mean changes along each.

A parameter's importance is its Shapley effect: the variance of its own terms, and an even share of
that of each interaction that it takes part in.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
from scipy.stats import rankdata

from pcgrad._optimizer.calls import first_alike
from pcgrad._optimizer.problem.structure import Structure
from pcgrad._space.space import Space
from pcgrad._tuning.importance.expansion import Expansion, Means
from pcgrad._tuning.importance.terms import Basis, Terms, places
from pcgrad._typing import Array, Indices, Mask

# The regression has so many points, or so many for each coordinate, since it costs their cube.
_MOST_SITES, _SITES_EACH = 256, 3
# They are chosen among so many calls at most.
_MOST_POINTS = 2048
# Calls within this share of the ranges count as repeats. No term changes much over it.
_NEAR = 0.02
# Later calls crowd around the best point, so the median over the space is that of the early ones:
# this share of the points, which a run's design exceeds, but no fewer and no more than these.
_EARLY_SHARE, _EARLY = 1 / 8, (8, 32)
# A value is wild if it is worse than that median by so many times the median's lag behind the best.
# Ordinary functions seldom go that far. At 30, a few lesser outliers often hide all effects.
_WILD = 10.0
# Wild values may fill most of the space. The median leaves out those beyond a gap of this factor in
# the early calls' lags behind the best, which a continuous function next to never leaves.
_GAP = 1e4
# The calls must favour some effect over none by these odds, which is "strong" evidence.
_ODDS = 20.0
# Noise with outliers, or that grows along a parameter, can meet those odds. So the values must also
# rank as the other calls predict, by so many standard errors of the correlation.
_RANKED = 3.0
# The draws know nothing of kinks and steps. With this factor, 1.96 errors hold nine in ten of the
# larger shares of test functions.
_WIDENING = 1.25
# No share is known better than this, since the terms that are left out may hold as much.
_LEAST_ERROR = 0.002
# Enough points for a smooth curve.
_CURVE_POINTS = 64


class Curve(NamedTuple):
    """The `mean` over the other parameters at each `x`, and the `stderr` of its change."""

    x: Array
    mean: Array
    stderr: Array


@dataclass(frozen=True)
class Effects:
    """The `shares` and their `errors` by name, and the `curves` by coordinate, all of the cost.

    About half of the space has a cost above `median`. Costs above `worst` are wild, and count as
    that.
    """

    shares: dict[str, float]
    errors: dict[str, float]
    curves: dict[int, Curve] = field(default_factory=dict)
    median: float = math.nan
    worst: float = math.inf


def effects_of(space: Space, points: Array, costs: Array) -> Effects:
    """Return what the calls at `points` say of each parameter. NaN is the cost of a failed one."""
    points, exists, inside = _in_space(space, points)
    worked, failed = inside & np.isfinite(costs), inside & ~np.isfinite(costs)
    if not worked.any():
        return _unknown(space)
    bases = [
        Basis(own, x[has & worked], x[has & failed])
        for own, x, has in zip(space.parameters, points.T, exists.T, strict=True)
    ]
    points, costs, terms = points[worked], costs[worked], Terms(space, bases)
    distinct, alike = np.unique(first_alike(points), return_inverse=True)
    median, worst = _median_and_worst(costs, distinct)
    unknown = replace(_unknown(space), median=median, worst=worst)
    sites = _sites(space, points[distinct])[alike]
    used = sites >= 0
    points, costs, sites = points[used], np.minimum(costs[used], worst), sites[used]
    if not (sites.any() and terms.factors and costs.min() < costs.max()):
        return unknown
    data, level, unit = _means(points, costs, sites)
    if not _shows_effects(model := Expansion(terms, data), data):
        return unknown
    # A seed of its own leaves the run's random numbers alone.
    draws = model.draws(np.random.default_rng(0))
    curves = {
        k: Curve(own.x, level + unit * own.mean, unit * _WIDENING * own.stderr)
        for k, own in _curves(terms, model.orders, draws).items()
    }
    return Effects(*_shares(space, terms, data, model, draws), curves, median, worst)


def _in_space(space: Space, points: Array) -> tuple[Array, Mask, Mask]:
    """Return points as func sees them, which of their coordinates exist, and which lie inside."""
    structure = Structure.of(space)
    points = np.where(exists := structure.exists(points), points, space.x0)
    inside = np.all((space.box.lower <= points) & (points <= space.box.upper), axis=1)
    return structure.rounded(points), exists, inside


def _free_names(space: Space) -> set[str]:
    return {name for name, width in zip(space.names, space.box.width, strict=True) if width}


def _unknown(space: Space) -> Effects:
    """Return equal shares that may be anything, but none for a fixed parameter."""
    free = _free_names(space) or set(space.names)
    shares = {name: (name in free) / len(free) for name in space.names}
    return Effects(shares, {name: math.inf if name in free else 0.0 for name in shares})


def _median_and_worst(costs: Array, distinct: Indices) -> tuple[float, float]:
    """Return the median cost over the space, and the highest one that is not wild."""
    early = distinct[: int(np.clip(_EARLY_SHARE * len(distinct), *_EARLY))]
    lags = np.sort(costs[early] - costs.min())[1:]
    below_gaps = lags[:-1][(lags[:-1] > 0) & (lags[1:] > _GAP * lags[:-1])]
    is_tame = costs - costs.min() <= _GAP * below_gaps.min(initial=np.inf)
    # Earlier calls may come sorted, with the best ones first.
    samples = (costs[rows[is_tame[rows]]] for rows in (early, distinct))
    median = max(np.quantile(own, 0.5, method="lower") for own in samples)
    lag = (median - costs.min()) or np.inf
    return float(median), float(costs[costs <= median + _WILD * lag].max())


def _sites(space: Space, points: Array) -> Indices:
    """Return for each of the distinct `points` the number of a *site* near it, or -1 for none.

    Each site is the point that lies furthest from those before it.
    """
    early, late = np.split(np.arange(len(points)), [_MOST_POINTS // 2])
    pool = np.append(early, late[:: 1 + len(late) // (_MOST_POINTS // 2)])
    columns = zip(space.parameters, points[pool].T, strict=True)
    cube = np.array([places(own, x) if own.is_ordered else x for own, x in columns])
    squares, sites = np.full(len(pool), np.inf), np.full(len(points), -1)
    for site in range(max(_MOST_SITES, _SITES_EACH * len(cube))):
        if squares.max() <= _NEAR**2:
            break
        own = np.minimum((cube - cube[:, [squares.argmax()]]) ** 2, 1).sum(axis=0)
        sites[pool[(own < squares) & (own <= _NEAR**2)]] = site
        squares = np.minimum(own, squares)
    return sites


def _means(points: Array, costs: Array, sites: Indices) -> tuple[Means, float, float]:
    """Return the means at the `sites`, from a level and in a unit, and those two."""
    size, counts = np.abs(costs).max(), np.bincount(sites).astype(np.float64)
    means = np.bincount(sites, costs / size) / counts
    squares = np.sum((costs / size - means[sites]) ** 2)
    level, unit = means.mean(), math.sqrt(means.var() + squares / len(costs)) or 1.0
    centres = np.column_stack([np.bincount(sites, x) / counts for x in points.T])
    data = Means(centres, (means - level) / unit, counts, squares / unit**2)
    return data, level * size, unit * size


def _shows_effects(model: Expansion, data: Means) -> bool:
    """Return whether the calls show that the mean varies at all."""
    agreement = np.corrcoef(rankdata([data.values, model.forecasts], axis=1))[0, 1]
    predicts = model.is_exhaustive or agreement * math.sqrt(len(data.values)) > _RANKED
    return bool(predicts and model.log_odds > math.log(_ODDS))


def _shares(
    space: Space, terms: Terms, data: Means, model: Expansion, draws: Array
) -> tuple[dict[str, float], dict[str, float]]:
    """Return each name's share and its error, which is inf if no call can have shown its effect."""
    names, has = list(dict.fromkeys(space.names)), model.orders[1:] > 0
    owners = np.array([[space.names[own.coordinate]] for own in terms.factors]) == names
    parts = (has * (terms.mean_squares(model.orders[1:]) / has.sum(axis=1))[:, None]) @ owners
    variances = np.vstack([model.coefficients, draws])[:, 1:] ** 2 @ parts
    totals = variances.sum(axis=1, keepdims=True)
    seen, drawn = variances[0] / totals[0], variances[1:] / totals[1:]
    shares = drawn.mean(axis=0)
    # The draws' spread, the part of each share that only the prior gives it, and the misfit's part.
    missed = model.misfit / (model.misfit + totals[1:].mean())
    squares = np.mean((drawn - seen) ** 2, axis=0) + missed**2 * shares
    errors = np.hypot(_WIDENING * np.sqrt(squares), _LEAST_ERROR)
    is_seen = np.array([own.is_present(data.points).any() for own in terms.factors])
    is_free = np.isin(names, list(_free_names(space)))
    errors = np.where(is_seen @ owners, errors, np.where(is_free, np.inf, 0))
    return dict(zip(names, shares.tolist(), strict=True)), dict(
        zip(names, errors.tolist(), strict=True)
    )


def _curves(terms: Terms, orders: Indices, draws: Array) -> dict[int, Curve]:
    """Return the curve of each coordinate, averaged over the part of the space where it exists."""
    is_alone = np.count_nonzero(orders, axis=1) == 1
    presence = terms.mean_squares(np.eye(len(terms.factors), dtype=np.intp))

    def change(k: int, x: Array) -> Array:
        own = is_alone & (orders[:, k] > 0)
        return np.asarray(draws[:, own] @ terms.factors[k].basis(x)[:, orders[own, k] - 1].T)

    numbers = {(own.coordinate, own.route): k for k, own in enumerate(terms.factors)}
    curves = {}
    for coordinate, basis in {own.coordinate: own.basis for own in terms.factors}.items():
        x = basis.levels
        if basis.parameter.is_ordered and len(x) > _CURVE_POINTS:
            x = x[np.linspace(0, len(x) - 1, _CURVE_POINTS).round().astype(np.intp)]
        own = [k for (other, _), k in numbers.items() if other == coordinate]
        level, changes = draws[:, 0].mean(), np.zeros((len(draws), len(x)))
        for k, weight in zip(own, presence[own] / presence[own].sum(), strict=True):
            changes += weight * change(k, x)
            for depth, (category, choice) in enumerate(route := terms.factors[k].route):
                if (above := numbers.get((category, route[:depth]))) is not None:
                    level += weight * change(above, np.array([choice])).mean()
        curves[coordinate] = Curve(x, level + changes.mean(axis=0), changes.std(axis=0))
    return curves
