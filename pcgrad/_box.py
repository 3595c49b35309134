"""The box in which the user's function may be called."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from pcgrad._typing import Array, Indices, Mask
from pcgrad._validation import CoordinateError, as_real_array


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
        if pairs.shape not in {(2,), (1, 2), (dim, 2)}:
            raise ValueError(f"{usage}; got {bounds!r}.")
        pairs = np.broadcast_to(pairs, (dim, 2))
        lower = as_real_array("bounds", [-np.inf if low is None else low for low in pairs[:, 0]])
        upper = as_real_array("bounds", [np.inf if high is None else high for high in pairs[:, 1]])
        if not np.all(lower <= upper):
            index = int(np.argmin(lower <= upper))
            mistake = CoordinateError(
                f"{name} must have low <= high, with None for no limit; pair {{}} has "
                f"({lower[index]}, {upper[index]}).",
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
