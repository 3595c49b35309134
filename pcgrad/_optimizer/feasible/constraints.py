"""scipy's constraints, read into one form."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint, NonlinearConstraint
from scipy.sparse import issparse

from pcgrad._box import Box
from pcgrad._typing import Array
from pcgrad._validation import as_real_array

_KINDS = (LinearConstraint, NonlinearConstraint, Mapping)


@dataclass(frozen=True)
class Curve:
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
    """``matrix @ x`` must lie within `limits`, and the `curves` must hold."""

    matrix: Array
    limits: Box
    curves: list[Curve]

    @classmethod
    def from_scipy(cls, given: Any, x0: Array) -> Constraints | None:
        """Read one of scipy's constraints or a sequence of them; return None for none."""
        rows, curves = [np.empty((0, len(x0) + 2))], []
        for item in as_list(given):
            if isinstance(item, LinearConstraint):
                rows.append(_linear(item, len(x0)))
            elif isinstance(item, NonlinearConstraint):
                curves.append(_curve(item.fun, item.lb, item.ub, np.any(item.keep_feasible), x0))
            else:
                curves.append(_from_dict(item, x0))
        table = np.vstack(rows)
        if not len(table) and not curves:
            return None
        return cls(table[:, :-2], Box(table[:, -2], table[:, -1]), curves)

    def violation(self, x: Array) -> float:
        """Return the most by which a constraint fails at x, of those that can be evaluated."""
        pairs = [(self.matrix @ x, self.limits)]
        pairs += [(curve(x), curve.limits) for curve in self.curves if curve.fun is not None]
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


def _from_dict(item: Mapping[str, Any], x0: Array) -> Curve:
    kind, args = str(item.get("type")).lower(), item.get("args", ())
    if kind not in {"eq", "ineq"} or not callable(item.get("fun")):
        raise ValueError(
            f'A constraint needs a "type", "eq" or "ineq", and a callable "fun"; got {item!r}.'
        )
    fun = partial(
        _with_args, item["fun"], tuple(args) if isinstance(args, list | tuple) else (args,)
    )
    return _curve(fun, 0, 0 if kind == "eq" else np.inf, False, x0)


def _with_args(fun: Callable[..., Any], args: tuple[Any, ...], x: Array) -> Any:
    return fun(x, *args)


def _curve(fun: Callable[..., Any], lower: Any, upper: Any, kept: Any, x0: Array) -> Curve:
    values, again = (np.ravel(as_real_array("A constraint", fun(x0.copy()))) for _ in range(2))
    if not np.allclose(values, again, rtol=1e-9, atol=0, equal_nan=True):
        raise ValueError(
            "A constraint gave two different values at x0, but must be free of noise. Let func "
            "return it after the objective, and limit its mean with output_bounds."
        )
    return Curve(_limits(lower, upper, len(values)), bool(kept), fun)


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
