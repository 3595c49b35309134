"""The points of an estimate, and the shape and the labels that they give its results."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from pcgrad._gradient.table import Axes
from pcgrad._typing import Array

# A point's bytes, and how many equal rows came before it.
Key: TypeAlias = tuple[bytes, int]


@dataclass(frozen=True)
class Points:
    """Points in `rows`, which were given with `shape`, and the `names` of their coordinates."""

    rows: Array
    shape: tuple[int, ...]
    names: tuple[Any, ...] | None = None

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return int(self.rows.shape[1])

    def keys(self) -> list[Key]:
        """Name each row, so that its random streams do not depend on the other rows."""
        seen: Counter[bytes] = Counter()
        keys = []
        for point in self.rows:
            # Adding zero turns -0.0 into 0.0.
            name = (point + 0.0).tobytes()
            keys.append((name, seen[name]))
            seen[name] += 1
        return keys

    def stack(self, tables: Sequence[Sequence[Array]]) -> list[Array]:
        """Turn each point's arrays of shape (outputs, p) into arrays shaped as results are."""
        outputs, slopes = tables[0][0].shape
        shape = (*self.shape[:-1], *[outputs] * (outputs > 1), slopes)
        shape = shape if self.shape or outputs > 1 else ()
        return [np.reshape(field, shape)[()] for field in zip(*tables, strict=True)]

    def axes(self, outputs: Sequence[Any], slopes: int) -> Axes:
        """Return the labels of such arrays."""
        axes: dict[str, Sequence[Any]] = {"point": range(len(self.rows))} if self.shape[1:] else {}
        if len(outputs) > 1:
            axes["output"] = outputs
        return {**axes, "input": self.names if self.names and slopes == self.dim else range(slopes)}
