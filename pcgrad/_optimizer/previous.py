"""The calls that were made before a run, as rows of its table."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from pcgrad._evaluation.fingerprint import Fingerprint
from pcgrad._evaluation.journal import Journal, order_of_outputs
from pcgrad._optimizer.calls import Calls, Role
from pcgrad._optimizer.notes import Columns, Notes, column_of
from pcgrad._optimizer.problem.coordinates import Coordinates
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._space.labels import is_default, places_of
from pcgrad._space.names import Names
from pcgrad._space.tables import Reader, Rows, journal_cells, read_rows
from pcgrad._typing import Array, Mask
from pcgrad._warnings import warn


@dataclass(frozen=True)
class Earlier:
    """The `calls` that can be used, and their `columns` if func's outputs are to order them."""

    calls: Calls | None = None
    columns: Columns | None = None

    def first(self, count: int) -> Earlier:
        """Return what the first so many calls would have given on their own."""
        if self.calls is None or not count:
            return Earlier()
        kept = self.calls.select(slice(count))
        calls = Calls.singles(-len(kept), kept.points, kept.values, kept.costs, Role.GIVEN)
        columns = self.columns and replace(self.columns, values=self.columns.values[:count])
        return Earlier(calls, columns)


def read_previous(
    problem: Problem,
    notes: Notes,
    previous: Any,
    reader: Reader,
    own: tuple[Path, str] | None = None,
) -> Earlier:
    """Return a copy of the calls in `previous`, and warn of those that cannot be used.

    `own` has the path of the run's own journal, and its name there. That is read up to the run's
    first call, so that it sees the same when it resumes.
    """
    if previous is None:
        return Earlier()
    if not problem.explore:
        raise ValueError("previous informs the search of the box, and needs explore=True.")
    if isinstance(previous, str | os.PathLike):
        previous = _from_journal(_opened(previous), reader, own)
    rows = read_rows(previous, reader, problem.dim, by_position=isinstance(reader, Names))
    coordinates = Coordinates(problem)
    rows.drop(
        np.flatnonzero(~_agree(coordinates, rows.points)),
        "a parameter that is now fixed, or implied by an equality, has another value",
    )
    rows.drop(
        np.flatnonzero(np.any(rows.points[:, problem.in_logs] <= 0, axis=1)),
        "a parameter that is searched in logarithms is not positive",
    )
    _warn_of_unused(rows)
    if not (used := ~np.isnan(rows.points).any(axis=1)).any():
        return Earlier()
    values = notes.signed(_as_outputs(problem, rows)[used])
    costs = problem.costs(values, rows.columns)
    calls = given_calls(coordinates, rows.points[used], values, costs)
    if rows.columns is None or values.shape[1] == 1:
        return Earlier(calls)
    return Earlier(calls, Columns(rows.values[used], rows.columns, rows.is_table))


def in_order_of_outputs(
    problem: Problem, notes: Notes, calls: Calls, count: int, names: Sequence[str] | None
) -> Calls:
    """Return `calls` with the earlier ones' columns matched to func's `count` outputs."""
    assert notes.earlier is not None
    columns, wanted = notes.earlier, list(names or map(str, range(count)))
    if columns.is_table:
        wanted = [column_of(k, list(names or ())) for k in range(count)]
        wanted[0] = columns.names[0]
    places = places_of(wanted, columns.names)
    has_labels = columns.is_table or (names and not is_default(columns.names))
    if -1 in places and has_labels:
        missing = [name for name, place in zip(wanted, places, strict=True) if place < 0]
        warn(
            f"previous has no column for the outputs {missing}, but {columns.names}. Its calls say "
            "nothing of those. Name the columns as the outputs, or pass an array in their order."
        )
    elif -1 in places:
        places = [place if len(columns.names) == count else -1 for place in range(count)]
    values = notes.signed(
        np.column_stack([columns.values, np.nan * columns.values[:, 0]])[:, places]
    )
    given = calls.having(Role.GIVEN)
    given = replace(given, values=values, costs=problem.costs(values, names))
    return given.joined(calls.select(calls.roles != Role.GIVEN))


def mark(calls: Calls | None) -> str:
    """Return the count and a hash of earlier `calls`, by which a journal knows them again."""
    return f"{-calls.numbers[0]}:{Fingerprint(calls.costs.tolist()).text}" if calls else "0:"


def as_first_read(earlier: Earlier, journal: Journal, run: str, entropy: int) -> Earlier:
    """Return the `earlier` calls as the journalled `run` saw them, although they may have grown.

    Earlier calls decide the run's path, so with more of them it would pay for its own calls again.
    """
    first = journal.previous_of(run, entropy)
    if first is None or mark(earlier.calls) == first:
        return earlier
    if mark((before := earlier.first(int(first.partition(":")[0]))).calls) == first:
        return before
    journal.say(
        "holds calls of this run that will be paid for again, because previous has changed. "
        "Restore it to reuse them."
    )
    return earlier


def given_calls(coordinates: Coordinates, points: Array, values: Array, costs: Array) -> Calls:
    """Return those earlier calls that agree with the fixed and the implied coordinates."""
    calls = Calls.singles(-len(points), points[:, coordinates.free], values, costs, Role.GIVEN)
    return calls.select(_agree(coordinates, points))


def _agree(coordinates: Coordinates, points: Array) -> Mask:
    expected = coordinates.points(points[:, coordinates.free])
    return np.asarray(np.isclose(expected, points).all(axis=1))


def _opened(path: Any) -> Journal:
    """Return the journal at `path`. Any other file is likely to be a table."""
    try:
        return Journal(path, "previous")
    except ValueError as error:
        raise ValueError(
            "previous, as a path, must name a journal. Read a table with pandas and pass that, as "
            f"in previous=pandas.read_csv(path). {error}"
        ) from None


def _from_journal(journal: Journal, reader: Reader, own: tuple[Path, str] | None) -> Any:
    """Return the points and the values of a journal's calls."""
    own_path, own_run = own or (None, None)
    if not journal.path.exists() and journal.path != own_path:
        raise FileNotFoundError(f"previous names no journal: {str(journal.path)!r} is missing.")
    calls = [*takewhile(lambda call: call["run"] != own_run, journal.entries())]
    values, named = [call["value"] for call in calls], [*map(journal_cells, calls)]
    # The order of keys decides the mark of these calls, and a tool may have changed it.
    if order := next(filter(None, map(order_of_outputs, calls)), None):
        values = [
            {k: own[k] for k in order if k in own} | own if isinstance(own, dict) else own
            for own in values
        ]
    if isinstance(reader, Names) and not (reader.names and any(named)):
        return [call["point"] for call in calls], values
    return named, values


def _as_outputs(problem: Problem, rows: Rows) -> Array:
    """Return the values with a column for each output, as far as that can be told before a call."""
    values, outputs = rows.values, problem.expected_outputs(0, None)
    if rows.is_table and problem.observed:
        raise ValueError("In a fit, previous needs every output: pass (points, outputs).")
    if rows.is_table:
        return np.column_stack([values[:, 0], np.full((len(values), problem.outputs - 1), np.nan)])
    if np.isnan(values).all():
        return np.full((len(values), max(outputs.count, 1)), np.nan)
    try:
        outputs.admit(values.shape[1], tuple(rows.columns) if rows.columns else None)
    except ValueError as error:
        raise ValueError(f"previous must have values like those of func. {error}") from error
    return values


def _warn_of_unused(rows: Rows) -> None:
    if rows.causes:
        ((cause, count),) = rows.causes.most_common(1)
        warn(
            f"{rows.causes.total()} of the {len(rows.points)} rows of previous cannot be used, and "
            f"are left out. In {count} of them, {cause}. Mend those rows, or drop them."
        )
