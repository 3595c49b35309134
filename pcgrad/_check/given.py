"""Read the gradient that the user claims, by position or by name."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from pcgrad._check.claim import Tolerance
from pcgrad._gradient.result import Points
from pcgrad._space.names import Names, require_signature
from pcgrad._typing import Array
from pcgrad._validation import as_point, as_real_array, masked_entries, require_order

# Two calls of `grad` may differ by this share of the tolerance, as by the order of a parallel sum.
_REPEAT_SLACK = 0.01


def read_gradient(
    grad: Any, points: Points, args: Any, tolerance: Tolerance
) -> tuple[Array, tuple[str, ...] | None]:
    """Return the claim with a row for each output, and the outputs' names if it has any.

    A coordinate that it leaves out is NaN.
    """
    (point,), names = points.rows, points.names

    def read() -> tuple[Array, tuple[str, ...] | None]:
        if not callable(grad):
            return _as_rows(grad, names, len(point))
        if names.are_keywords:
            require_signature(grad, "x", names.names, names.names, False, "grad")
            return _as_rows(grad(**names.params(point)), names, len(point))
        extra = args if isinstance(args, tuple) else (args,)
        return _as_rows(grad(point.copy(), *extra), names, len(point))

    (gradient, outputs), again = read(), read()[0]
    changes, sizes = (
        np.linalg.norm(np.nan_to_num(rows), axis=1) for rows in (gradient - again, gradient)
    )
    if np.any(changes > _REPEAT_SLACK * np.array([*map(tolerance.at, sizes)])):
        raise ValueError(
            "grad gave two different answers at x. It must be the gradient of the mean: "
            "average many draws of a noisy one, and pass the array."
        )
    return gradient, outputs


def _as_rows(given: Any, names: Names, dim: int) -> tuple[Array, tuple[str, ...] | None]:
    rows, outputs = _by_output(given, names)
    claims, left_out = [], []
    for row in rows:
        if names.is_by_name(row):
            row = names.listed("grad", row, np.ma.masked)
        require_order(names.labels, grad=row)
        left_out.append(masked := masked_entries(row))
        row = [0.0 if own is np.ma.masked else own for own in row] if masked.any() else row
        claims.append(np.atleast_1d(as_real_array("grad", row)))
    if not claims or any(row.shape != (dim,) for row in claims):
        raise ValueError(
            f"grad must have the shape of x, {(dim,)}, or such a row for each output; got "
            f"{len(claims)} row(s) of shape {claims[0].shape if claims else ()}."
        )
    left_out = [np.broadcast_to(own, dim) for own in left_out]
    if np.any(np.array(left_out) != left_out[0]) or left_out[0].all():
        raise ValueError("grad must name some of the parameters, and the same for every output.")
    with names.in_errors():
        return np.where(left_out, np.nan, [as_point("grad", row) for row in claims]), outputs


def _by_output(given: Any, names: Names) -> tuple[list[Any], tuple[str, ...] | None]:
    """Return each output's part of the claim, and their names if they have any."""
    if hasattr(given, "columns"):
        if names.is_among(given.index) and not names.is_among(given.columns):
            given = given.T
        has_names = all(isinstance(name, str) for name in given.index)
        return [row for _, row in given.iterrows()], tuple(given.index) if has_names else None
    if not isinstance(given, Mapping):
        is_listed = isinstance(given, list | tuple) or np.ndim(given) > 1
        first = next(iter(given), 0) if is_listed else 0
        return (list(given) if _is_row(first) else [given]), None
    parts = list(given.values())
    is_flat = not any(map(_is_row, parts))
    if is_flat and (names.is_among(given) or len(names.names) > 1):
        return [given], None
    if is_flat or not all(names.is_among([key]) for key in given):
        return parts, tuple(map(str, given))
    # Each parameter has the slopes of all outputs.
    by_name = isinstance(parts[0], Mapping)
    keys = list(parts[0]) if by_name else range(len(parts[0]))
    if any(not _is_row(own) or len(own) != len(keys) for own in parts):
        raise ValueError("grad must give each parameter a slope for every output.")
    rows = [{name: own[key] for name, own in given.items()} for key in keys]
    return rows, tuple(map(str, keys)) if by_name else None


def _is_row(part: Any) -> bool:
    return isinstance(part, Mapping) or np.ndim(part) > 0
