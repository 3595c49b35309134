"""Lay estimates out as a table: in text, in HTML, or for pandas."""

from __future__ import annotations

import html
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from pcgrad._typing import Array

# The name and the labels of each axis of a result's arrays.
Axes: TypeAlias = Mapping[str, Sequence[Any]]

# Longer arrays are abbreviated, so that they fit a line.
_SHOWN_VALUES = 12
# Longer tables are abbreviated, so that they fit a screen.
_SHOWN_ROWS = 20
# A printed number has two digits of its interval's width, and this many digits in all.
_DIGITS = (3, 12)


def brief(values: ArrayLike) -> str:
    """Return a short, one-line rendering of an array, with four significant digits."""
    text = np.array2string(
        np.asarray(values),
        separator=", ",
        threshold=_SHOWN_VALUES,
        formatter={"float_kind": lambda value: f"{value:.4g}"},
    )
    return " ".join(text.split())


def frame(axes: Axes, columns: Mapping[str, Array]) -> Any:
    """Return a DataFrame with a row for each entry of the arrays in `columns`."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("to_frame needs pandas: pip install pandas") from error
    places = np.indices([len(labels) for labels in axes.values()]).reshape(len(axes), -1).tolist()
    names = {name: [axes[name][k] for k in own] for name, own in zip(axes, places, strict=True)}
    return pd.DataFrame(names | {name: np.ravel(values) for name, values in columns.items()})


def cells(axes: Axes, estimate: Array, low: Array, high: Array) -> list[list[str]]:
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


def as_text(caption: str, rows: list[list[str]]) -> str:
    """Return the caption, and the rows in aligned columns."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join([caption, *("  ".join(map(str.rjust, row, widths)) for row in rows)])


def as_html(caption: str, rows: list[list[str]]) -> str:
    """Return the same for a notebook."""
    lines = [
        "".join(f"<{tag}>{html.escape(cell)}</{tag}>" for cell in row)
        for row, tag in zip(rows, ["th", *["td"] * (len(rows) - 1)], strict=True)
    ]
    body = "".join(f"<tr>{line}</tr>" for line in lines)
    return f"<table><caption>{html.escape(caption)}</caption>{body}</table>"
