"""Read what the function returns: one number, or several with or without names."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcgrad._typing import Array

# What func did in a call that failed without an exception.
NO_VALUE = "gave NaN or inf"
# pandas' missing values, which are known by name alone, and numpy's.
_MISSING = ("NAType", "NaTType", "MaskedConstant")


@dataclass
class Outputs:
    """The function's outputs, as far as its calls have shown them. `count` is 0 until one has.

    `fixed` is the reason why there must be `count` of them, if the caller has one. `check` is
    given their count and names once a call has shown them, and may raise.
    """

    count: int = 0
    names: tuple[str, ...] | None = None
    fixed: str = ""
    check: Callable[[int, tuple[str, ...] | None], object] | None = None

    def read(self, output: Any, rows: int | None, probing: bool) -> Array:
        """Return one call's output with shape (rows, count), or one NaN for each row.

        `rows` is None unless the function is vectorized. While `probing` for the edge of the
        domain, a complex number is a failure and no mistake.
        """
        names, values = _labelled(output, rows)
        values = _shaped(_as_floats(values, probing), rows)
        # A lone NaN is how many functions report a failure, however many outputs they have.
        if values.shape[1] == 1 and not np.isfinite(values).any():
            return values
        if names and len(set(names)) != values.shape[1]:
            raise ValueError(
                f"func returned {values.shape[1]} number(s) under the names {names}. Give each "
                "output one number and a name of its own."
            )
        return values[:, self.admit(values.shape[1], names)]

    def read_rows(self, told: Any) -> Array:
        """Return values that were told for a batch, with a row for each and NaN for a failure."""
        index = list(told.index) if hasattr(told, "axes") else []
        if index != list(range(len(index))) and set(index) == set(range(len(index))):
            raise ValueError(
                "values is indexed by row, but in another order than the points. Tell "
                "values.sort_index(), or values.to_numpy() if it is in their order."
            )
        if isinstance(told, Mapping) or hasattr(told, "axes") or isinstance(told, np.ndarray):
            columns = told.values() if isinstance(told, Mapping) else [told]
            table = self.read(told, max(len(np.atleast_1d(own)) for own in columns), False)
        else:
            rows = [self.read(row, None, False) for row in (told if np.iterable(told) else [told])]
            width = max(self.count, 1)
            table = np.reshape([np.broadcast_to(row[0], width) for row in rows], (-1, width))
        table = np.broadcast_to(table, (len(table), max(self.count, 1)))
        return np.where(np.isfinite(table), table, np.nan)

    def plain(self, row: Array) -> Any:
        """Return one call's values as a float, a list or a dict."""
        if len(values := row.tolist()) == 1:
            return values[0]
        return dict(zip(self.names, values, strict=True)) if self.names else values

    def admit(self, count: int, names: tuple[str, ...] | None) -> slice | list[int]:
        """Return the order that matches `count` outputs to the earlier ones, or raise."""
        names = names if count > 1 else None
        if count != self.count > 0:
            cure = self.fixed or (
                f"Other calls returned {self.count}, and all must return as many. Use NaN for an "
                "output that is missing."
            )
            raise ValueError(f"func returned {count} number(s) for one point. {cure}")
        if self.check is not None and not self.count:
            self.check(count, names)
        self.count, self.names = count, self.names or names
        if names is None or self.names is None or names == self.names:
            return slice(None)
        if sorted(names) != sorted(self.names):
            raise ValueError(
                f"func returned the outputs {names}, and in other calls {self.names}. Return the "
                "same names every time, with NaN for an output that is missing."
            )
        return [names.index(name) for name in self.names]


def without_missing(output: Any) -> Any:
    """Return `output` with NaN for all that is masked or missing, at any depth."""
    if type(output).__name__ in _MISSING:
        return math.nan
    if np.ma.isMaskedArray(output):
        return np.ma.filled(output.astype(np.float64), np.nan)
    if isinstance(output, list | tuple):
        return [part if type(part) is float else without_missing(part) for part in output]
    values = np.asarray(output)
    return without_missing(values.tolist()) if values.dtype.kind == "O" and values.ndim else output


def _labelled(output: Any, rows: int | None) -> tuple[tuple[str, ...] | None, Any]:
    """Return the outputs' names, if they have any, and the values with a column for each."""
    names = getattr(output, "_fields", None) or getattr(output, "columns", None)
    if isinstance(output, Mapping):
        names, output = output.keys(), tuple(output.values())
    elif rows is None and hasattr(output, "to_frame"):
        names = output.index
    # A vectorized function's tuple holds a column for each output.
    if rows is not None and isinstance(output, tuple) and (names or any(map(np.ndim, output))):
        output = np.transpose([np.broadcast_to(part, rows) for part in without_missing(output)])
    return None if names is None else tuple(map(str, names)), output


def _as_floats(output: Any, probing: bool) -> Array:
    try:
        values = np.asarray(without_missing(output))
        if values.dtype.kind == "c" and probing:
            # Python's ** answers a negative base with a complex number: outside the domain.
            values = np.where(values.imag == 0, values.real, np.nan)
        if values.dtype.kind not in "biufO":
            raise TypeError(f"values of type {values.dtype}")
        return values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise TypeError(
            f"func must return one real number for each output, but returned {output!r}."
        ) from error


def _shaped(values: Array, rows: int | None) -> Array:
    lengths = [length for length in values.shape if length != 1]
    if rows is None or rows == 1:
        if len(lengths) <= 1 and values.size:
            return values.reshape(1, -1)
    elif lengths == [rows] or (values.ndim == 2 and len(values) == rows and values.size):
        return values.reshape(rows, -1)
    wanted = "one number or a flat sequence of them"
    if rows is not None:
        wanted = f"its values per row, shape ({rows},) or ({rows}, outputs)"
    raise ValueError(f"func must return {wanted}, but returned shape {values.shape}.")
