"""scipy's constraints in one form, the feasible set, and projections onto it.

Distances are measured in a frame: a move is ``shape @ z``, and has the length of z.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, milp, nnls
from scipy.sparse import issparse

from pcgrad._box import Box
from pcgrad._typing import Array, Mask
from pcgrad._validation import as_real_array

_KINDS = (LinearConstraint, NonlinearConstraint, Mapping)

# A linear constraint holds within this share of the size of its terms, which is their round-off.
_ROUND_OFF = 1e-14
# A projection aims this far inside, in the frame, and a nonlinear equality holds within as much.
_INSIDE = 1e-10
# Newton's method reaches a curved boundary in a few steps, or else not at all.
_NEWTON_STEPS = 30
# The step of the differences that differentiate a constraint, as a share of the scale.
_DIFFERENCE = 1e-6
# A value this near to a whole number is one.
_WHOLE = 1e-7
# A longer stride than this is not looked for. The solver still finds such points.
_MOST_STRIDE = 1000
# Roundings that are tried, at a few microseconds each, before a solver that takes milliseconds.
_OFFSETS = (0.5, 0.25, 0.75, 0.05, 0.95)
# The solver gives up after this many nodes. A limit on its time would make runs differ.
_MOST_NODES = 20_000


@dataclass(frozen=True)
class Nonlinear:
    """A nonlinear constraint: `fun` must lie within `limits`, at every call if `kept`."""

    limits: Box
    kept: bool
    # A checkpoint cannot hold it.
    fun: Callable[[Array], Any] | None = field(default=None, metadata={"saved": False})

    def __call__(self, x: Array) -> Array:
        assert self.fun is not None
        with np.errstate(all="ignore"):
            return np.ravel(np.asarray(self.fun(x.copy()), dtype=np.float64))


@dataclass(frozen=True)
class Constraints:
    """``matrix @ x`` must lie within `limits`, and the `nonlinear` must hold."""

    matrix: Array
    limits: Box
    nonlinear: list[Nonlinear]

    @classmethod
    def from_scipy(cls, given: Any, x0: Array) -> Constraints | None:
        """Read one of scipy's constraints or a sequence of them; return None for none."""
        rows, nonlinear = [np.empty((0, len(x0) + 2))], []
        for item in as_list(given):
            if isinstance(item, LinearConstraint):
                rows.append(_linear(item, len(x0)))
            elif isinstance(item, NonlinearConstraint):
                nonlinear.append(
                    _nonlinear(item.fun, item.lb, item.ub, np.any(item.keep_feasible), x0)
                )
            else:
                nonlinear.append(_from_dict(item, x0))
        table = np.vstack(rows)
        if not len(table) and not nonlinear:
            return None
        return cls(table[:, :-2], Box(table[:, -2], table[:, -1]), nonlinear)

    def violation(self, x: Array) -> float:
        """Return the most by which a constraint fails at x, of those that can be evaluated."""
        pairs = [(self.matrix @ x, self.limits)]
        pairs += [
            (constraint(x), constraint.limits)
            for constraint in self.nonlinear
            if constraint.fun is not None
        ]
        return max(float(limits.excess(values).max(initial=0)) for values, limits in pairs)


def as_list(given: Any) -> list[Any]:
    """Return the constraints in what scipy accepts for them."""
    if given is None:
        return []
    items = list(given) if np.iterable(given) and not isinstance(given, Mapping) else [given]
    for item in items:
        if not isinstance(item, _KINDS):
            raise TypeError(
                "constraints must be scipy's LinearConstraint, NonlinearConstraint or dicts, or a "
                f"list of those; got {item!r}."
            )
    return items


def _linear(item: Any, dim: int) -> Array:
    matrix = np.atleast_2d(as_real_array("A", item.A.toarray() if issparse(item.A) else item.A))
    if matrix.shape[1:] != (dim,) or not np.isfinite(matrix).all():
        raise ValueError(
            f"A LinearConstraint needs a finite matrix with {dim} columns, one per coordinate; "
            f"got shape {matrix.shape}."
        )
    limits = _limits(item.lb, item.ub, len(matrix))
    return np.column_stack([matrix, limits.lower, limits.upper])


def _from_dict(item: Mapping[str, Any], x0: Array) -> Nonlinear:
    kind, args = str(item.get("type")).lower(), item.get("args", ())
    if kind not in {"eq", "ineq"} or not callable(item.get("fun")):
        raise ValueError(
            f'A constraint needs a "type", "eq" or "ineq", and a callable "fun"; got {item!r}.'
        )
    fun = partial(
        _with_args, item["fun"], tuple(args) if isinstance(args, list | tuple) else (args,)
    )
    return _nonlinear(fun, 0, 0 if kind == "eq" else np.inf, False, x0)


def _with_args(fun: Callable[..., Any], args: tuple[Any, ...], x: Array) -> Any:
    return fun(x, *args)


def _nonlinear(fun: Callable[..., Any], lower: Any, upper: Any, kept: Any, x0: Array) -> Nonlinear:
    values, again = (np.ravel(as_real_array("A constraint", fun(x0.copy()))) for _ in range(2))
    if not np.allclose(values, again, rtol=1e-9, atol=0, equal_nan=True):
        raise ValueError(
            "A constraint gave two different values at x0, but must be free of noise. Let func "
            "return it after the objective, and limit its mean with output_bounds."
        )
    return Nonlinear(_limits(lower, upper, len(values)), bool(kept), fun)


def _limits(lower: Any, upper: Any, count: int) -> Box:
    try:
        low, high = (np.broadcast_to(np.ravel(own), count).astype(float) for own in (lower, upper))
    except ValueError as error:
        raise ValueError(
            f"A constraint has {count} value(s), and its lb and ub must have one or as many."
        ) from error
    if not np.all((low <= high) & (low < np.inf) & (high > -np.inf)):
        raise ValueError(f"No point meets a constraint with lb={lower!r} and ub={upper!r}.")
    return Box(low, high)


@dataclass(frozen=True)
class FeasibleSet:
    """The points in a `box` that meet the `constraints`, and are whole in the `integers`.

    The rows of `wholes` are further affine functions of x that must be whole. Their last column is
    the constant.
    """

    box: Box
    constraints: Constraints | None
    integers: Mask
    wholes: Array
    # The typical size of each coordinate.
    scale: Array

    @cached_property
    def nonlinear(self) -> list[Nonlinear]:
        """The nonlinear constraints."""
        return [] if self.constraints is None else self.constraints.nonlinear

    @cached_property
    def kept(self) -> list[Nonlinear]:
        """Those that hold at every call."""
        return [constraint for constraint in self.nonlinear if constraint.kept]

    @cached_property
    def linear(self) -> tuple[Array, Array]:
        """The bounds and the linear constraints, as ``normals @ x >= levels``."""
        matrix, limits = np.eye(len(self.scale)), self.box
        if (own := self.constraints) is not None:
            matrix, limits = np.vstack([matrix, own.matrix]), limits.joined(own.limits)
        normals, levels = np.vstack([matrix, -matrix]), np.append(limits.lower, -limits.upper)
        return normals[np.isfinite(levels)], levels[np.isfinite(levels)]

    @cached_property
    def strides(self) -> Array:
        """The least move of each whole number on its own that keeps the `wholes` so; else 0."""
        moved = np.arange(1.0, _MOST_STRIDE + 1)[:, None, None] * self.wholes[:, :-1]
        whole = np.all(np.abs(moved - np.rint(moved)) < _WHOLE, axis=1)
        return np.asarray((whole.argmax(axis=0) + 1.0) * self.integers)

    def allows(self, points: Array) -> Mask:
        """Return which rows meet all that is linear, and are whole where they must be."""
        (normals, levels), wholes = self.linear, self.wholes
        slack = _ROUND_OFF * (np.abs(points) @ np.abs(normals.T) + np.abs(levels))
        values = np.hstack([points[:, self.integers], points @ wholes[:, :-1].T + wholes[:, -1]])
        whole = np.all(np.abs(values - np.rint(values)) < _WHOLE, axis=1)
        return np.asarray(np.all(points @ normals.T >= levels - slack, axis=1) & whole)

    def slacks(self, x: Array, nonlinear: Sequence[Nonlinear]) -> tuple[Array, Mask]:
        """Return by how much each side of `nonlinear` holds at x, and which are equalities."""
        values, equal = [np.empty(0)], [np.empty(0, dtype=bool)]
        for constraint in nonlinear:
            own, limits = constraint(x), constraint.limits
            for sign, limit in ((1, limits.lower), (-1, limits.upper)):
                values.append(sign * (own - limit)[np.isfinite(limit)])
                equal.append((limits.width == 0)[np.isfinite(limit)])
        return np.concatenate(values), np.concatenate(equal)

    def normals(self, x: Array, nonlinear: Sequence[Nonlinear]) -> Array:
        """Return the gradients of those slacks, by differences that stay within the bounds."""
        columns = []
        for move in np.diag(_DIFFERENCE * np.maximum(self.scale, _DIFFERENCE * np.abs(x))):
            ends = self.box.clip(x + move), self.box.clip(x - move)
            change = self.slacks(ends[0], nonlinear)[0] - self.slacks(ends[1], nonlinear)[0]
            columns.append(change / (np.sum(ends[0] - ends[1]) or 1.0))
        return np.nan_to_num(np.transpose(columns), posinf=0, neginf=0)

    def project(self, x: Array, shape: Array, nonlinear: Sequence[Nonlinear]) -> Array | None:
        """Return a point near x within the linear constraints and `nonlinear`, if one is found."""
        (normals, levels), x = self.linear, x.copy()
        for _ in range(_NEWTON_STEPS):
            slacks, equal = self.slacks(inside := self.box.clip(x), nonlinear)
            linear = normals @ x - levels
            holds = np.all(linear >= -_ROUND_OFF * (np.abs(normals) @ np.abs(x) + np.abs(levels)))
            if holds and np.all(slacks >= 0):
                return inside
            if not np.isfinite(slacks).all():
                return None
            gradients = self.normals(inside, nonlinear) if nonlinear else normals[:0]
            near = equal * _INSIDE * np.linalg.norm(gradients @ shape, axis=1)
            near += equal * _ROUND_OFF * (np.abs(gradients) @ np.abs(x))
            if holds and np.all(slacks >= -near):
                return inside
            rows = np.vstack([normals, gradients]) @ shape
            needs = -np.append(linear, slacks + gradients @ (x - inside))
            # Only a curve is aimed beyond, so that an answer can lie exactly on a bound.
            aim = np.append(
                0 * linear,
                np.where(equal, -near / 2, _INSIDE * np.linalg.norm(rows[len(linear) :], axis=1)),
            )
            if (move := _shortest(rows, needs + aim)) is None:
                return None
            x = self.box.clip(x + shape @ move)
        return None

    def nearest(self, x: Array, shape: Array, nonlinear: Sequence[Nonlinear]) -> Array | None:
        """Return the same with whole numbers."""
        near = self.project(x, shape, nonlinear)
        if near is None or not self.integers.any():
            return near
        roundings = np.where(self.integers, np.floor(near + np.array(_OFFSETS)[:, None]), near)
        widths, allowed = np.linalg.norm(shape, axis=1), self.allows(roundings)
        # The continuous coordinates may be able to make up for a rounding.
        tried = roundings[allowed] if allowed.any() or self.integers.all() else roundings
        for point in tried:
            if (found := self.completed(point, widths, nonlinear)) is not None:
                return found
        if allowed.any() or (whole := self._nearest_whole(near, widths)) is None:
            return None
        return self.completed(whole, widths, nonlinear)

    def completed(self, x: Array, widths: Array, nonlinear: Sequence[Nonlinear]) -> Array | None:
        """Return a feasible point with the whole numbers of x, if one is found."""
        found = self.project(x, np.diag(widths * ~self.integers), nonlinear)
        return found if found is not None and self.allows(found[None])[0] else None

    def admit(self, points: Array, centre: Array, shape: Array) -> Array:
        """Return a point that may be called near each of `points`, or else the `centre`."""
        points = self.box.clip(np.where(self.integers, np.rint(points), points))
        doubtful = ~self.allows(points) | bool(self.kept)
        known: dict[bytes, Array | None] = {centre.tobytes(): centre}
        for row in np.flatnonzero(doubtful):
            if (key := points[row].tobytes()) not in known:
                known[key] = self.nearest(points[row], shape, self.kept)
            points[row] = centre if known[key] is None else known[key]
        return points

    def room(self, x: Array) -> Box:
        """Return how far each coordinate can move on its own. A whole number cannot."""
        normals, levels = self.linear
        # A curve counts as its tangent.
        slacks = np.append(normals @ x - levels, self.slacks(x, self.kept)[0])
        normals = np.vstack([normals, self.normals(x, self.kept)])
        with np.errstate(divide="ignore", invalid="ignore"):
            reach = np.maximum(slacks, 0)[:, None] / np.abs(normals)
        down, up = (
            np.where(s * normals > 0, reach, np.inf).min(0, initial=np.inf) for s in (1, -1)
        )
        stuck = self.integers | (down + up < _DIFFERENCE * self.scale)
        return Box(x - np.where(stuck, 0, down), x + np.where(stuck, 0, up))

    def _nearest_whole(self, x: Array, widths: Array) -> Array | None:
        """Minimise the sum of the moves over `widths`. Variables: x, the moves, the `wholes`."""
        (normals, levels), dim, count = self.linear, len(x), len(self.wholes)
        one, constant = np.eye(dim), self.wholes[:, -1]
        rows = [
            LinearConstraint(np.block([[s * one, one, np.zeros((dim, count))]]), s * x)
            for s in (1, -1)
        ]
        if len(levels):
            rows.append(LinearConstraint(np.pad(normals, [(0, 0), (0, dim + count)]), levels))
        if count:
            matrix = np.hstack([self.wholes[:, :-1], np.zeros((count, dim)), -np.eye(count)])
            rows.append(LinearConstraint(matrix, -constant, -constant))
        found = milp(
            np.concatenate([0 * x, widths.max() / widths, np.zeros(count)]),
            integrality=np.concatenate([self.integers, 0 * x, np.ones(count)]),
            bounds=Bounds(),
            constraints=rows,
            options={"node_limit": _MOST_NODES},
        )
        if found.x is None:
            return None
        return np.asarray(np.where(self.integers, np.rint(found.x[:dim]), found.x[:dim]))


def _shortest(rows: Array, needs: Array) -> Array | None:
    """Return the shortest z with ``rows @ z >= needs``, or None if there is none.

    This is Lawson and Hanson's reduction of least-distance programming to NNLS.
    """
    lengths = np.linalg.norm(rows, axis=1)
    if np.any((lengths == 0) & (needs > 0)):
        return None
    rows = rows.T[:, lengths > 0] / lengths[lengths > 0]
    needs = needs[lengths > 0] / lengths[lengths > 0]
    if not (size := needs.max(initial=0)):
        return np.zeros(len(rows))
    # Constraints that are far from binding would only cost precision.
    near = needs > -size / _DIFFERENCE
    matrix, target = np.vstack([rows[:, near], needs[near] / size]), np.eye(len(rows) + 1)[-1]
    try:
        residual = matrix @ nnls(matrix, target)[0] - target
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    return None if residual[-1] > -_INSIDE else np.asarray(-size * residual[:-1] / residual[-1])
