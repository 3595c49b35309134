"""Read `previous`, in any of its forms, as rows of points with their values."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from scipy.optimize import OptimizeResult

from pcgrad._evaluation.outputs import Outputs
from pcgrad._space.choices import Marked, Retyped, unwrapped
from pcgrad._space.labels import as_number, is_default, places_of, same_labels, untyped
from pcgrad._space.parameters import Unreadable
from pcgrad._typing import Array
from pcgrad._validation import as_real_array

# What may stand before a parameter's name in a column: in `trials` and scikit-learn's tables, in
# Optuna's, in a journal that pandas has flattened, and nothing.
_PREFIXES = ("param_", "params_", "params.", "")
# The column of the objective in one table.
OBJECTIVE = "value"
# Beside columns with a prefix, these are the table's own and no parameters.
_BOOKKEEPING = ("number", "duration", "error", "state", "seed", "row")
# Optuna's states of a trial that has no final value.
_UNFINISHED = ("RUNNING", "WAITING", "PRUNED")


class Reader(Protocol):
    """Turns a row of named cells into a point."""

    @property
    def names(self) -> list[str]:
        """All names that a row may need."""

    @property
    def always(self) -> set[str]:
        """Those that every row needs."""

    def point(self, row: Mapping[str, Any]) -> Array:
        """Return the coordinates of a row, or raise Unreadable."""


@dataclass
class Rows:
    """Earlier calls. A row that cannot be used has NaN in its point.

    Attributes
    ----------
    points : ndarray of shape (n, p)
    values : ndarray of shape (n, k)
    columns : list of str or None
        The names of the columns of `values`.
    is_table : bool
        Whether those are all the columns of one table, `OBJECTIVE` first, and not func's outputs.
    causes : Counter of str
        Why rows cannot be used.
    """

    points: Array
    values: Array
    columns: list[str] | None = None
    is_table: bool = False
    causes: Counter[str] = field(default_factory=Counter)

    def drop(self, rows: Iterable[int], cause: str) -> None:
        """Mark those of the `rows` that were still of use."""
        for row in rows:
            if not np.isnan(self.points[row]).any():
                self.points[row] = np.nan
                self.causes[cause] += 1


def read_rows(previous: Any, reader: Reader, dim: int, by_position: bool) -> Rows:
    """Read (points, values) or one table. Points may come `by_position` too, if that is true."""
    if isinstance(previous, OptimizeResult) or hasattr(previous, "trials_dataframe"):
        raise TypeError(
            "previous must be a table of calls: the trials of a result of tune, or the "
            "trials_dataframe() of a study."
        )
    if hasattr(previous, "columns") or isinstance(previous, Mapping):
        return _one_table(_records(previous), reader, dim)
    if not (isinstance(previous, tuple | list) and len(previous) == 2):
        raise TypeError(
            f"previous must be (points, values), a table with a column {OBJECTIVE!r}, or a "
            f"journal's path; got {previous!r}."
        )
    points, values = previous
    outputs, (values, garbled) = Outputs(), _as_numbers(_aligned(points, values))
    if not len(values):
        return Rows(np.empty((0, dim)), np.empty((0, 1)))
    try:
        table = outputs.read_rows(values)
    except (TypeError, ValueError) as error:
        raise ValueError(f"previous must have values like those of func. {error}") from error
    if by_position and not _has_names(points, reader):
        found, causes = _by_position(points, dim)
    else:
        found, causes = _by_name(_records(points), reader, dim)
    if found.shape != (len(table), dim):
        raise ValueError(
            f"previous needs a point of {dim} coordinates for each of its {len(table)} values; "
            f"got shape {found.shape}."
        )
    rows = Rows(found, table, list(outputs.names) if outputs.names else None, causes=causes)
    rows.drop(garbled, "the value is no number")
    return rows


def journal_cells(entry: Mapping[str, Any]) -> dict[str, Any]:
    """Return the parameters in a line of a journal, each with its mark if it has one."""
    marks, params = (entry.get(key) for key in ("choices", "params"))
    marks, params = (own if isinstance(own, Mapping) else {} for own in (marks, params))
    return {k: Marked(v, marks[k]) if marks.get(k) else v for k, v in params.items()}


def _records(table: Any) -> list[Mapping[Any, Any]]:
    """Return the rows of a DataFrame, of a dict of columns or of a list of dicts."""
    if getattr(getattr(table, "dtype", None), "names", None):
        table = {name: table[name] for name in table.dtype.names}
    if not (hasattr(table, "columns") or isinstance(table, Mapping)):
        rows = [row.to_dict() if hasattr(row, "to_frame") else row for row in table]
        if others := [row for row in rows if not isinstance(row, Mapping)]:
            raise ValueError(
                f"previous must give each point as a dict of names; got {others[0]!r}."
            )
        return rows
    # A spreadsheet may pad its headings.
    if len(set(names := [str(name).strip() for name, _ in table.items()])) < len(names):
        raise ValueError(f"previous repeats a column among {names}. Keep one of each name.")
    columns = [_cells(name, column) for name, column in table.items()]
    if len({len(column) for column in columns}) > 1:
        raise ValueError(
            "previous has columns of different lengths. Give each a row for each call."
        )
    if any(isinstance(column, dict) for column in columns):
        # pandas writes each column as an object of its rows, whose order a tool may change.
        columns = [[column[row] for row in columns[0]] for column in columns]
    return [dict(zip(names, row, strict=True)) for row in zip(*columns, strict=True)]


def _cells(name: Any, column: Any) -> Any:
    if isinstance(column, Mapping):
        return dict(column)
    if isinstance(column, str) or not np.iterable(column):
        raise ValueError(
            f"previous has {column!r} under {name!r}. A table needs a list for each column, and "
            "single points go in a list."
        )
    is_numeric = getattr(getattr(column, "dtype", None), "kind", "O") in "iuf"
    return [*map(Retyped, column)] if is_numeric else list(column)


def _one_table(rows: list[Mapping[Any, Any]], reader: Reader, dim: int) -> Rows:
    if rows and OBJECTIVE not in rows[0]:
        raise ValueError(
            f"previous, as one table, needs a column {OBJECTIVE!r}, but has {list(rows[0])}. "
            "Rename that of the objective, or pass (points, values)."
        )
    if not reader.names:
        raise ValueError(
            "previous is one table, whose columns go by name. Give x0 as a dict or a Series, or "
            "pass (points, values)."
        )
    # A journal that pandas has read keeps the parameters in one column.
    rows = [{**row, **{f"params.{k}": v for k, v in journal_cells(row).items()}} for row in rows]
    keys = list(dict.fromkeys(key for row in rows for key in row))
    columns = _columns([key for key in keys if key != OBJECTIVE], reader) if rows else {}
    has_states = "state" in keys and "state" not in columns.values()
    states = [_state(row["state"]) if has_states else "COMPLETE" for row in rows]
    rows = [row for row, state in zip(rows, states, strict=True) if state not in _UNFINISHED]
    states = [state for state in states if state not in _UNFINISHED]
    others = [OBJECTIVE, *(k for k in keys if k != OBJECTIVE and k not in columns.values())]
    values = np.reshape(
        [[as_number(unwrapped(row.get(key))) for key in others] for row in rows], (-1, len(others))
    )
    values[np.isinf(values) | (np.array(states, dtype=str) == "FAIL")[:, None]] = np.nan
    points, causes = _points(rows, columns, reader, dim)
    found = Rows(points, values, [*map(str, others)], is_table=True, causes=causes)
    found.drop(_as_numbers([row[OBJECTIVE] for row in rows], False)[1], "the value is no number")
    unknown = [row for row, state in enumerate(states) if state not in ("COMPLETE", "FAIL")]
    found.drop(unknown, "the state is neither COMPLETE nor FAIL")
    return found


def _state(cell: Any) -> str:
    cell = unwrapped(cell)
    return str(getattr(cell, "name", cell)).rpartition(".")[2].strip().upper()


def _columns(keys: Sequence[Any], reader: Reader) -> dict[str, Any]:
    """Return the key of each parameter that has one, by the prefix that fits most of them."""
    names, found = list(dict.fromkeys(reader.names)), dict[str, Any]()
    headings = [str(key).strip() for key in keys]
    matches = [
        places_of([prefix + name.strip() for name in names], headings) for prefix in _PREFIXES
    ]
    best, *others = sorted(matches, key=lambda own: own.count(-1))
    for places in (best, *others):
        for name, place in zip(names, places, strict=True):
            is_own = place >= 0 and not (places is not best and headings[place] in _BOOKKEEPING)
            if is_own and keys[place] not in found.values():
                found.setdefault(name, keys[place])
    if missing := [name for name in names if name in reader.always and name not in found]:
        raise ValueError(
            f"previous must give each point as a dict of {names}, or have such columns, but "
            f"{missing[0]!r} is not among {list(keys)}. Add it, with the value that it had."
        )
    return found


def _by_name(rows: list[Mapping[Any, Any]], reader: Reader, dim: int) -> tuple[Array, Counter[str]]:
    keys = list(dict.fromkeys(key for row in rows for key in row))
    return _points(rows, _columns(keys, reader), reader, dim)


def _points(
    rows: list[Mapping[Any, Any]], columns: Mapping[str, Any], reader: Reader, dim: int
) -> tuple[Array, Counter[str]]:
    points, causes = np.full((len(rows), dim), np.nan), Counter[str]()
    for point, row in zip(points, rows, strict=True):
        try:
            point[:] = reader.point({name: row[key] for name, key in columns.items() if key in row})
        except Unreadable as cause:
            causes[str(cause)] += 1
    return points, causes


def _has_names(points: Any, reader: Reader) -> bool:
    """Return whether `points` go by name, which a table does unless its columns are numbered."""
    if hasattr(points, "columns"):
        return bool(reader.names) and not is_default(list(points.columns))
    first = points[0] if isinstance(points, list | tuple) and points else points
    is_named = isinstance(first, Mapping) or (first is not points and hasattr(first, "to_frame"))
    return is_named and bool(reader.names)


def _by_position(points: Any, dim: int) -> tuple[Array, Counter[str]]:
    if hasattr(points, "columns") and same_labels(range(dim), labels := list(points.columns)):
        points = points.iloc[:, places_of(range(dim), labels)]
    found = as_real_array("previous", points)
    found = found[:, None] if found.ndim == dim == 1 else found
    if found.ndim != 2:
        return found, Counter()
    found[broken := ~np.isfinite(found).all(axis=1)] = np.nan
    return found, +Counter({"a coordinate is no finite number": int(broken.sum())})


def _aligned(points: Any, values: Any) -> Any:
    """Return `values` in the order of `points`, if pandas has labelled the rows of both."""
    if not (hasattr(points, "axes") and hasattr(values, "axes")):
        return values
    own, wanted = list(values.index), list(points.index)
    if own != wanted and same_labels(wanted, own):
        values = values.iloc[places_of(wanted, own)]
    elif own != wanted and len(own) == len(wanted) and not (is_default(own) or is_default(wanted)):
        raise ValueError(
            "previous has points and values with different row labels. Take both from one table, "
            "or pass values.to_numpy() if it is in the order of the points."
        )
    return values.reset_index(drop=True)


def _as_numbers(values: Any, nested: bool = True) -> tuple[Any, list[int]]:
    """Return `values` with numbers for text, and the rows whose text spells none.

    A row may hold several outputs only if they are `nested`.
    """
    cells = values.tolist() if getattr(values, "ndim", 0) == 1 else values
    if not isinstance(cells, list | tuple):
        return values, []
    odd = {
        row: untyped(unwrapped(cell))
        for row, cell in enumerate(cells)
        if isinstance(cell, str) or not nested
    }
    if not odd:
        return (values if getattr(values, "dtype", np.dtype("O")).kind != "O" else cells), []
    garbled = [row for row, key in odd.items() if not isinstance(key, int | float | None)]
    return [as_number(cell) if row in odd else cell for row, cell in enumerate(cells)], garbled
