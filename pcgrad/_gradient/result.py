"""The results of the estimators: their shape and labels, and their tables in text and pandas."""

from __future__ import annotations

import html
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy.special import stdtrit

from pcgrad._space.names import Names
from pcgrad._typing import Array
from pcgrad._validation import check_between

# A point's bytes, and how many equal rows came before it.
Key: TypeAlias = tuple[bytes, int]

# A value whose error is this share of it may be zero, and no ratio to it has a finite interval.
_CLEAR_VALUE = 0.4

# The name and the labels of each axis of a result's arrays.
Axes: TypeAlias = Mapping[str, Sequence[Any]]

# Longer arrays are abbreviated, so that they fit a line.
_SHOWN_VALUES = 12
# Longer tables are abbreviated, so that they fit a screen.
_SHOWN_ROWS = 20
# A printed number has two digits of its interval's width, and this many digits in all.
_DIGITS = (3, 12)


@dataclass(frozen=True)
class Points:
    """Points in `rows`, which were given with `shape`, and the `names` of their coordinates."""

    rows: Array
    shape: tuple[int, ...]
    names: Names = field(default_factory=Names)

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
        labels = self.names.labels
        return {**axes, "input": labels if labels and slopes == self.dim else range(slopes)}


def half_width(stderr: Array, bias: Array, dof: Array, level: float) -> Array:
    """Return half the length of an interval that allows for noise and for bias."""
    quantile = stdtrit(dof, (1 + check_between("level", level, 0, 1)) / 2)
    return np.asarray(quantile * np.hypot(stderr, bias))


class _Derivatives:
    """What both results can do."""

    stderr: Array
    bias: Array
    nfev: int
    n_failed: int
    converged: bool | None
    required_budget: int | None
    _dof: Array
    _axes: Axes

    def __post_init__(self) -> None:
        for values in vars(self).values():
            if isinstance(values, np.ndarray):
                values.setflags(write=False)

    def confidence_interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """Return ``(low, high)`` for each derivative, allowing for noise and for bias.

        Parameters
        ----------
        level : float in (0, 1)
            The chance that an interval holds its derivative. It applies to each on its own.
        """
        estimate, half = self._columns()["estimate"], self._half_width(level)
        return estimate - half, estimate + half

    def to_frame(self, level: float = 0.95) -> Any:
        """Return a pandas DataFrame with a row for each derivative.

        The first columns say which it is: ``point`` if there are several, ``input``, and for a full
        Hessian ``second_input``. The others are as in `GradientResult.to_frame`, without ``step``.
        """
        low, high = self.confidence_interval(level)
        return _frame(self._axes, {**self._columns(), "low": low, "high": high})

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        convert: Any = np.asarray if copy is False else np.array
        return np.asarray(convert(self._columns()["estimate"], dtype=dtype))

    def __repr__(self) -> str:
        return _as_text(self._caption(), self._cells())

    def _repr_html_(self) -> str:
        return _as_html(self._caption(), self._cells())

    def _columns(self) -> dict[str, Array]:
        raise NotImplementedError

    def _half_width(self, level: float) -> Array:
        return half_width(self.stderr, self.bias, self._dof, level)

    def _cells(self) -> list[list[str]]:
        return _cells(self._axes, self._columns()["estimate"], *self.confidence_interval())

    def _furthest(self, rtol: float, atol: float) -> str:
        """Return the labels of the derivative whose interval is widest beside its tolerance."""
        low, high = self.confidence_interval()
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num((high - low) / (atol + rtol * np.abs(np.asarray(self))))
        places = np.unravel_index(np.argmax(ratios), [*map(len, self._axes.values())])
        labelled = zip(self._axes.items(), places, strict=True)
        return ", ".join(f"{axis} {labels[int(k)]!r}" for (axis, labels), k in labelled)

    def _caption(self) -> str:
        facts = f"nfev={self.nfev}, n_failed={self.n_failed}"
        if self.converged is not None:
            facts += f", converged={self.converged}"
        if self.required_budget is not None:
            facts += f", required_budget={self.required_budget}"
        return f"{type(self).__name__}({facts})"


@dataclass(frozen=True, eq=False, repr=False)
class GradientResult(_Derivatives):
    """A gradient or a Jacobian with its errors. It prints as a table.

    The arrays are read-only and shaped like the points. With k outputs their shape is (k, p) for
    one point, and (m, k, p) for rows of points. ``np.asarray(result)`` is the gradient.

    Attributes
    ----------
    gradient : ndarray
        The estimate.
    stderr : ndarray
        Its standard error: the part of the error that comes from noise.
    bias : ndarray
        The likely size, never negative, of the error that the finite step leaves in it.
    step : ndarray
        The step at which most calls were made.
    nfev : int
        Calls made for these points, pilots included.
    n_failed : int
        Calls among them in which an output was not finite. That output's pairs were dropped.
    converged : bool or None
        Whether `rtol` and `atol` were met; None if there were none.
    required_budget : int or None
        If they were not, about the budget that would meet them; None if there is no telling.
    x : ndarray
        The point, or the points in rows.
    value : ndarray
        Each output's mean there, from the calls that measured the noise.
    """

    gradient: Array
    stderr: Array
    bias: Array
    step: Array
    nfev: int
    n_failed: int
    converged: bool | None = None
    required_budget: int | None = None
    x: Array = field(kw_only=True)
    value: Array = field(kw_only=True)
    _value_stderr: Array = field(kw_only=True)
    _dof: Array = field(kw_only=True)
    _axes: Axes = field(kw_only=True)

    def to_frame(self, level: float = 0.95, *, relative: bool = False) -> Any:
        """Return a pandas DataFrame with a row for each derivative.

        The first columns say which it is: ``point`` and ``output`` if there are several, and
        ``input``. They hold names where there were any, and else numbers from 0. Then come
        ``estimate``, ``stderr``, ``bias``, ``step``, and the ends ``low`` and ``high`` of the
        interval at `level`.

        With `relative` they are elasticities, the slope times ``x / value``: the percent by which
        an output changes with one percent of an input. The errors include that of `value`, and are
        infinite if it may be zero. The step is then a share of x.
        """
        return _Derivatives.to_frame(self._relative() if relative else self, level)

    def _relative(self) -> GradientResult:
        shape = np.shape(self.gradient)
        x = np.reshape(self.x, (-1, 1, len(self._axes["input"])))
        value, error = (np.reshape(a, (len(x), -1, 1)) for a in (self.value, self._value_stderr))
        with np.errstate(all="ignore"):
            factor, share, size = (
                np.reshape(a, shape)
                for a in np.broadcast_arrays(x / value, error / np.abs(value), np.abs(x))
            )
            stderr = np.abs(factor) * np.hypot(self.stderr, share * self.gradient)
            return replace(
                self,
                gradient=self.gradient * factor,
                stderr=np.where(share < _CLEAR_VALUE, stderr, np.inf),
                bias=self.bias * np.abs(factor),
                step=self.step / size,
            )

    def _columns(self) -> dict[str, Array]:
        errors = {"stderr": self.stderr, "bias": self.bias}
        return {"estimate": self.gradient, **errors, "step": self.step}


@dataclass(frozen=True, eq=False, repr=False)
class HessianResult(_Derivatives):
    """Second derivatives with their errors. It prints as a table.

    The arrays are read-only and symmetric, of shape (p, p), or (p,) for the diagonal alone. Rows of
    points add a first axis. ``np.asarray(result)`` is the Hessian.

    Attributes
    ----------
    hessian : ndarray
        The estimate.
    stderr, bias : ndarray
    nfev, n_failed : int
    converged : bool or None
    required_budget : int or None
        As in `GradientResult`. A tolerance applies to the second derivatives only.
    gradient : GradientResult
        The first derivatives, from the same calls.
    """

    hessian: Array
    stderr: Array
    bias: Array
    nfev: int
    n_failed: int
    gradient: GradientResult
    converged: bool | None = None
    required_budget: int | None = None
    _dof: Array = field(kw_only=True)
    _axes: Axes = field(kw_only=True)

    def _columns(self) -> dict[str, Array]:
        return {"estimate": self.hessian, "stderr": self.stderr, "bias": self.bias}


def brief(values: ArrayLike) -> str:
    """Return a short, one-line rendering of an array, with four significant digits."""
    text = np.array2string(
        np.asarray(values),
        separator=", ",
        threshold=_SHOWN_VALUES,
        formatter={"float_kind": lambda value: f"{value:.4g}"},
    )
    return " ".join(text.split())


def _frame(axes: Axes, columns: Mapping[str, Array]) -> Any:
    """Return a DataFrame with a row for each entry of the arrays in `columns`."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frame needs pandas: pip install pandas") from error
    places = np.indices([len(labels) for labels in axes.values()]).reshape(len(axes), -1).tolist()
    names = {name: [axes[name][k] for k in own] for name, own in zip(axes, places, strict=True)}
    return pd.DataFrame(names | {name: np.ravel(values) for name, values in columns.items()})


def _cells(axes: Axes, estimate: Array, low: Array, high: Array) -> list[list[str]]:
    """Return a heading and a row for each entry, or for the first and the last few."""
    shape = [len(labels) for labels in axes.values()]
    count, half = math.prod(shape), _SHOWN_ROWS // 2
    shown = range(count) if count <= _SHOWN_ROWS else [*range(half), *range(count - half, count)]
    rows = []
    for k in shown:
        value, ends = np.ravel(estimate)[k], (np.ravel(low)[k], np.ravel(high)[k])
        with np.errstate(all="ignore"):
            known = np.nan_to_num(np.log10(abs(value) / (ends[1] - ends[0])))
        digits = int(np.clip(known + 3, *_DIGITS))
        labels = zip(axes.values(), np.unravel_index(k, shape), strict=True)
        interval = f"[{ends[0]:.{digits}g}, {ends[1]:.{digits}g}]"
        rows.append([*(str(own[place]) for own, place in labels), f"{value:.{digits}g}", interval])
    if count > _SHOWN_ROWS:
        rows.insert(half, ["..."] * len(rows[0]))
    return [[*axes, "estimate", "95% interval"], *rows]


def _as_text(caption: str, rows: list[list[str]]) -> str:
    """Return the caption, and the rows in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join([caption, *("  ".join(map(str.rjust, row, widths)) for row in rows)])


def _as_html(caption: str, rows: list[list[str]]) -> str:
    """Return the same for a notebook."""
    lines = [
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for row, tag in zip(rows, ["th", *["td"] * (len(rows) - 1)], strict=True)
    ]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table><caption>{html.escape(caption)}</caption>{body}</table>"
