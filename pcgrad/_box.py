"""The box in which the user's function may be called."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from pcgrad._typing import Array, Indices, Mask
from pcgrad._validation import CoordinateError, as_real_array
from pcgrad._warnings import warn

_CURE_FOR_ENDS = (
    "If they are (all lows, all highs), as for least_squares and curve_fit, pass "
    "scipy.optimize.Bounds(lows, highs)."
)


def reusable(bounds: Any) -> Any:
    """Return `bounds` in a form that can be read twice, which a `zip` cannot."""
    return list(bounds) if isinstance(bounds, Iterator) else bounds


@dataclass(frozen=True)
class Box:
    """Lower and upper limits, each of shape (p,) and infinite where there is none."""

    lower: Array
    upper: Array

    @classmethod
    def from_bounds(cls, bounds: Any, dim: int, name: str = "bounds") -> Box:
        """Read None, a `scipy.optimize.Bounds`, one (low, high) pair or a pair per coordinate."""
        if bounds is None:
            return cls(np.full(dim, -np.inf), np.full(dim, np.inf))
        each = "coordinates" if name == "bounds" else "outputs"
        usage = f"{name} must be one (low, high) pair, or one pair for each of {dim} {each}"
        try:
            if isinstance(bounds, Bounds):
                pairs = np.stack(np.broadcast_arrays(bounds.lb, bounds.ub), axis=-1).astype(object)
            else:
                pairs = np.array(reusable(bounds), dtype=object)
        except ValueError as error:
            raise ValueError(f"{usage}; got {bounds!r}.") from error
        cure = f" {_CURE_FOR_ENDS}" if _as_ends(bounds, dim) else ""
        # Ends of unlike lengths, as in (0, [1, 2]), have the shape of one pair.
        if pairs.shape not in {(2,), (1, 2), (dim, 2)} or (cure and pairs.ndim == 1):
            raise ValueError(f"{usage}; got {bounds!r}.{cure}")
        pairs = np.broadcast_to(pairs, (dim, 2))
        lower = as_real_array("bounds", [-np.inf if low is None else low for low in pairs[:, 0]])
        upper = as_real_array("bounds", [np.inf if high is None else high for high in pairs[:, 1]])
        if not np.all(lower <= upper):
            index = int(np.argmin(lower <= upper))
            mistake = CoordinateError(
                f"{name} must have low <= high, with None for no limit; pair {{}} has "
                f"({lower[index]}, {upper[index]}).{cure}",
                index,
            )
            raise mistake if name == "bounds" else ValueError(str(mistake))
        return cls(lower, upper)

    @property
    def width(self) -> Array:
        """Length of each side."""
        return self.upper - self.lower

    def part(self, index: Indices | Mask | int) -> Box:
        """Return some of the sides."""
        return Box(self.lower[index], self.upper[index])

    def joined(self, other: Box) -> Box:
        """Return these sides, and then those of `other`."""
        return Box(np.append(self.lower, other.lower), np.append(self.upper, other.upper))

    def narrowed(self, margin: Array | float) -> Box:
        """Return the box with `margin` taken off both ends, down to its middle."""
        margin = np.minimum(margin, self.width / 2)
        return Box(self.lower + margin, self.upper - margin)

    def excess(self, values: Array | float) -> Array:
        """Return how far `values` lie outside, or 0."""
        return np.asarray(np.maximum(np.maximum(self.lower - values, values - self.upper), 0))

    def within(self, other: Box) -> Box:
        """Return the part that lies in `other` too, or raise if there is none."""
        box = Box(np.maximum(self.lower, other.lower), np.minimum(self.upper, other.upper))
        if np.any(box.width < 0):
            raise CoordinateError(
                "The bounds that the method was given and those of this call do not overlap in "
                "coordinate {}. Both must hold, so widen one.",
                np.argmax(box.width < 0),
            )
        return box

    def clip(self, points: Array) -> Array:
        """Return the nearest points inside the box."""
        return np.minimum(np.maximum(points, self.lower), self.upper)

    def require(self, name: str, point: Array) -> None:
        """Raise unless `point` lies inside the box."""
        outside = (point < self.lower) | (point > self.upper)
        if outside.any():
            index = int(np.argmax(outside))
            raise CoordinateError(
                f"{name} must lie within bounds, but {name}[{{}}] = {point[index]} is outside "
                f"[{self.lower[index]}, {self.upper[index]}]. Move the point or widen the bounds.",
                index,
            )


def check_form(bounds: Any, points: Array) -> None:
    """Warn, or raise, if the `bounds` of two coordinates seem meant as (all lows, all highs).

    That is least_squares' form, which has the shape of two pairs. The signs of it are a tuple of
    lists, and `points` that lie only within the bounds as read that way.
    """
    ends = _as_ends(bounds, 2) if points.shape[-1] == 2 else None
    if ends is None or ends.excess(points).any():
        return
    pairs = Box.from_bounds(bounds, 2)
    if pairs.upper[0] == pairs.lower[1]:
        # Both readings give the same box.
        return
    are_tuples = [isinstance(own, tuple) for own in bounds]
    has_form = isinstance(bounds, tuple) and not any(are_tuples)
    is_outside = pairs.excess(points).any() and not (isinstance(bounds, list) and all(are_tuples))
    message = (
        f"bounds are read as a (low, high) pair for each coordinate; got {bounds!r}. "
        f"{_CURE_FOR_ENDS} If they are pairs, write them as a list of tuples."
    )
    if has_form and is_outside:
        raise ValueError(message)
    if has_form or is_outside:
        warn(message)


def _as_ends(bounds: Any, dim: int) -> Box | None:
    """Return the box that `bounds` would be as (all lows, all highs), if they can be that."""
    if not isinstance(bounds, tuple | list | np.ndarray):
        return None
    try:
        lower, upper = (np.array(own, dtype=object) for own in bounds)
        if (dim,) not in (lower.shape, upper.shape):
            return None
        lower, upper = (
            np.broadcast_to(np.where(np.equal(own, np.array(None)), end, own), dim).astype(float)
            for own, end in ((lower, -np.inf), (upper, np.inf))
        )
    except (TypeError, ValueError):
        return None
    return Box(lower, upper) if np.all(lower <= upper) else None
