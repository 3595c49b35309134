"""scipy's constraints in one form, the feasible set, and projections onto it.

Distances are measured in a frame: a move is ``shape @ z``, and has the length of z.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, milp, nnls
from scipy.sparse import issparse

from pcgrad._box import Box
from pcgrad._evaluation.faults import add_note
from pcgrad._typing import Array, Mask
from pcgrad._validation import DOMAIN_ERRORS, as_real_array

_KINDS = (LinearConstraint, NonlinearConstraint, Mapping)

# A linear constraint holds within this share of the size of its terms, which is their round-off.
_ROUND_OFF = 1e-14
# An answer is feasible within these shares of the terms of a linear and of a nonlinear constraint.
# They are a hundred times what eliminations and projections leave.
_HOLDS = (1e-12, 1e-8)
# A coordinate with less room than this share of its scale moves along with others, or not at all.
_LEAST_ROOM = 0.1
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
# It stops within this share of the least distance, since a probe may lie anywhere near.
_NEAR_ENOUGH = 0.7
# Its status for a problem that it has proven infeasible.
_INFEASIBLE = 2


@dataclass(frozen=True)
class Nonlinear:
    """A nonlinear constraint: `fun` must lie within `limits`, at every call if `kept`."""

    limits: Box
    kept: bool
    # A checkpoint cannot hold these.
    fun: Callable[[Array], Any] | None = field(default=None, metadata={"saved": False})
    jac: Callable[[Array], Any] | None = field(default=None, metadata={"saved": False})

    def __call__(self, x: Array) -> Array:
        """Return the values at x. Outside the constraint's domain they are NaN, a violation."""
        return np.broadcast_to(_evaluated(self.fun, x).ravel(), self.limits.lower.shape)

    def jacobian(self, x: Array) -> Array:
        """Return the derivatives that `jac` gives, with a row for each value."""
        found, shape = _evaluated(self.jac, x), (len(self.limits.lower), len(x))
        return np.broadcast_to(found, shape) if found.size == 1 else found.reshape(shape)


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
                kept = bool(np.any(item.keep_feasible))
                nonlinear.append(_nonlinear(item.fun, item.jac, item.lb, item.ub, kept, x0))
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
        excess = np.concatenate([limits.excess(values) for values, limits in pairs])
        return float(np.where(np.isnan(excess), np.inf, excess).max(initial=0))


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
    fun, jac = (
        partial(_with_args, own, _unpacked(item["fun"], args)) if callable(own) else None
        for own in (item["fun"], item.get("jac"))
    )
    return _nonlinear(fun, jac, 0, 0 if kind == "eq" else np.inf, False, x0)


def _unpacked(fun: Callable[..., Any], args: Any) -> tuple[Any, ...]:
    """Return `args` unpacked, as scipy does, unless `fun` can only take them as one."""
    try:
        inspect.signature(fun).bind(None, *args)
    except (TypeError, ValueError):
        return tuple(args) if isinstance(args, list | tuple) else (args,)
    return tuple(args)


def _with_args(fun: Callable[..., Any], args: tuple[Any, ...], x: Array) -> Any:
    return fun(x, *args)


def _evaluated(fun: Any, x: Array, excused: tuple[type[Exception], ...] = DOMAIN_ERRORS) -> Array:
    try:
        with np.errstate(all="ignore"):
            found = fun(x.copy())
    except excused:
        found = np.nan
    except Exception as error:
        add_note(error, f"A constraint raised this at x = {x}.")
        raise
    return as_real_array("A constraint", found.toarray() if issparse(found) else found)


def _nonlinear(fun: Any, jac: Any, lower: Any, upper: Any, kept: bool, x0: Array) -> Nonlinear:
    values, again = (_evaluated(fun, x0, ()).ravel() for _ in range(2))
    if not np.allclose(values, again, rtol=1e-9, atol=0, equal_nan=True):
        raise ValueError(
            "A constraint gave two different values at x0, but must be free of noise. Let func "
            "return it after the objective, and limit its mean with output_bounds."
        )
    if callable(jac) and (found := _evaluated(jac, x0, ())).size != values.size * x0.size:
        raise ValueError(
            f"A constraint's jac must have shape {(values.size, x0.size)}, a row for each value; "
            f"got {found.shape}."
        )
    return Nonlinear(_limits(lower, upper, len(values)), kept, fun, jac if callable(jac) else None)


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
        counts = np.arange(1.0, _MOST_STRIDE + 1)
        moved = (np.outer(counts, column) for column in self.wholes[:, :-1].T)
        firsts = [np.all(np.abs(m - np.rint(m)) < _WHOLE, axis=1).argmax() for m in moved]
        return np.asarray(counts[firsts] * self.integers)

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
        """Return the gradients of those slacks."""
        rows = [np.empty((0, len(x)))]
        for own in nonlinear:
            slopes = own.jacobian(x) if own.jac else self._differences(own, x)
            rows += [slopes[np.isfinite(own.limits.lower)], -slopes[np.isfinite(own.limits.upper)]]
        return np.nan_to_num(np.vstack(rows), posinf=0, neginf=0)

    def _differences(self, constraint: Nonlinear, x: Array) -> Array:
        """Return a constraint's derivatives, by differences that stay within the bounds."""
        columns = []
        for move in np.diag(_DIFFERENCE * np.maximum(self.scale, _DIFFERENCE * np.abs(x))):
            ends = self.box.clip(x + move), self.box.clip(x - move)
            change = constraint(ends[0]) - constraint(ends[1])
            columns.append(change / (np.sum(ends[0] - ends[1]) or 1.0))
        return np.reshape(columns, (len(x), len(constraint.limits.lower))).T

    def tangent(self, x: Array) -> FeasibleSet:
        """Return the set with its nonlinear constraints replaced by their tangents at x."""
        if self.constraints is None or not self.nonlinear:
            return self
        given, normals = self.constraints, self.normals(x, self.nonlinear)
        floors = normals @ x - self.slacks(x, self.nonlinear)[0]
        limits = given.limits.joined(Box(floors, np.full(len(floors), np.inf)))
        return replace(
            self, constraints=Constraints(np.vstack([given.matrix, normals]), limits, [])
        )

    def walled(self, inside: Array, outside: Array, centre: Array, shape: Array) -> FeasibleSet:
        """Return the set cut by a plane midway between two groups of points, if one parts them."""
        inverse, sides = np.linalg.inv(shape), np.repeat([1.0, -1.0], [len(inside), len(outside)])
        z = (np.vstack([inside, outside]) - centre) @ inverse.T
        plane = _shortest(sides[:, None] * np.column_stack([z, np.ones(len(z))]), np.abs(sides))
        if plane is None:
            return self
        normal, none = plane[:-1] @ inverse, np.empty(0)
        wall = Box(np.array([normal @ centre - max(plane[-1], 0)]), np.array([np.inf]))
        own = self.constraints or Constraints(z[:0], Box(none, none), [])
        matrix, limits = np.vstack([own.matrix, normal]), own.limits.joined(wall)
        return replace(self, constraints=replace(own, matrix=matrix, limits=limits))

    def holds(self, x: Array) -> bool:
        """Return whether x meets all the constraints that can be evaluated, but for round-off."""
        (normals, levels), known = self.linear, [own for own in self.nonlinear if own.fun]
        sizes = np.abs(x) + self.scale
        linear = normals @ x - levels >= -_HOLDS[0] * (np.abs(normals) @ sizes)
        slacks = self.slacks(x, known)[0]
        if not np.all(slacks >= 0):
            slacks = slacks + _HOLDS[1] * np.abs(self.normals(x, known)) @ sizes
        return bool(linear.all() and np.all(slacks >= 0))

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
        if allowed.any() or (whole := self.solved(near, widths)[0]) is None:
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
        stuck = self.integers | (down + up < _LEAST_ROOM * self.scale)
        return Box(x - np.where(stuck, 0, down), x + np.where(stuck, 0, up))

    def solved(self, x: Array, widths: Array) -> tuple[Array | None, bool]:
        """Return a point near x within all that is linear, and whether there is proven to be none.

        It minimises the sum of the moves over `widths`. The variables are x, in units of its scale
        unless it is whole; the moves; and the `wholes`.
        """
        (normals, levels), dim, count = self.linear, len(x), len(self.wholes)
        units, constant = np.where(self.integers, 1.0, self.scale), self.wholes[:, -1]
        one, sizes = np.eye(dim), np.abs(normals * units).max(axis=1, initial=0)
        sizes[sizes == 0] = 1
        rows = [
            LinearConstraint(np.block([[s * one, one, np.zeros((dim, count))]]), s * x / units)
            for s in (1, -1)
        ]
        if len(levels):
            matrix = np.pad(normals * units / sizes[:, None], [(0, 0), (0, dim + count)])
            rows.append(LinearConstraint(matrix, levels / sizes))
        if count:
            slopes = self.wholes[:, :-1] * units
            matrix = np.hstack([slopes, np.zeros((count, dim)), -np.eye(count)])
            rows.append(LinearConstraint(matrix, -constant, -constant))
        found = milp(
            np.concatenate([0 * x, (widths / units).max() * units / widths, np.zeros(count)]),
            integrality=np.concatenate([self.integers, 0 * x, np.ones(count)]),
            bounds=Bounds(),
            constraints=rows,
            # With its presolve, the solver prints from C++.
            options={"node_limit": _MOST_NODES, "presolve": False, "mip_rel_gap": _NEAR_ENOUGH},
        )
        if found.x is None:
            return None, found.status == _INFEASIBLE
        return np.where(self.integers, np.rint(found.x[:dim]), found.x[:dim] * units), False


def _shortest(rows: Array, needs: Array) -> Array | None:
    """Return the shortest z with ``rows @ z >= needs``, or None if there is none.

    This is Lawson and Hanson's reduction of least-distance programming to NNLS.
    """
    lengths = np.linalg.norm(rows, axis=1)
    if np.any((lengths == 0) & (needs > 0)):
        return None
    rows = rows.T[:, lengths > 0] / lengths[lengths > 0]
    needs = needs[lengths > 0] / lengths[lengths > 0]
    if not np.isfinite(rows).all() or np.isnan(needs).any() or np.isposinf(needs).any():
        return None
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
