"""Read the calls that were made before a run, from arrays or from a journal."""

from __future__ import annotations

import os
from collections.abc import Callable
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from pcgrad._evaluation.fingerprint import Fingerprint
from pcgrad._evaluation.journal import Journal
from pcgrad._optimizer.calls import Calls, Role
from pcgrad._optimizer.notes import Notes
from pcgrad._optimizer.problem.coordinates import Coordinates
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._typing import Array
from pcgrad._validation import as_real_array


def read_previous(
    problem: Problem,
    notes: Notes,
    previous: Any,
    own: tuple[Path, str] | None = None,
    encode: Callable[[Any], Array] | None = None,
    most: int | None = None,
) -> Calls | None:
    """Return a copy of the calls in `previous`, whose points `encode` may read by name.

    `own` has the path of the run's own journal, and its name there. That is read up to the run's
    first call, so that it sees the same when it resumes. Of any journal, only the first `most`
    calls are read.
    """
    if previous is None:
        return None
    if not problem.explore:
        raise ValueError("previous informs the search of the box, and needs explore=True.")
    if isinstance(previous, str | os.PathLike):
        journal, (own_path, own_run) = Journal(previous, "previous"), own or (None, None)
        if not journal.path.exists() and journal.path != own_path:
            raise FileNotFoundError(f"previous names no journal: {str(journal.path)!r} is missing.")
        calls = [*takewhile(lambda call: call["run"] != own_run, journal.entries())][:most]
        key = "point" if encode is None else "params"
        previous = [call.get(key, {}) for call in calls], [call["value"] for call in calls]
    if not (isinstance(previous, tuple | list) and len(previous) == 2):
        raise TypeError(f"previous must be (points, values) or a journal's path; got {previous!r}.")
    if not len(previous[1]):
        return None
    points = as_real_array("previous", previous[0]) if encode is None else encode(previous[0])
    outputs = problem.expected_outputs(0, None)
    try:
        values = notes.signed(outputs.read_rows(previous[1]))
    except (TypeError, ValueError) as error:
        raise ValueError(f"previous must have values like those of func. {error}") from error
    points = points[:, None] if points.ndim == problem.dim == 1 else points
    if points.shape != (len(values), problem.dim):
        raise ValueError(
            f"previous needs a point of {problem.dim} coordinates for each of its {len(values)} "
            f"values; got shape {points.shape}."
        )
    return given_calls(Coordinates(problem), points, values, problem.costs(values, outputs.names))


def mark(calls: Calls | None) -> str:
    """Return the count and a hash of earlier `calls`, by which a journal knows them again."""
    return f"{-calls.numbers[0]}:{Fingerprint(calls.costs.tolist()).text}" if calls else "0:"


def as_first_read(
    read: Callable[..., Calls | None], journal: Journal, run: str, entropy: int
) -> Calls | None:
    """Return what `read` gives, as the journalled `run` saw it, although that may have grown since.

    Earlier calls decide the run's path, so with more of them it would pay for its own calls again.
    """
    calls, first = read(), journal.previous_of(run, entropy)
    if first is None or mark(calls) == first:
        return calls
    if mark(before := read(most=int(first.partition(":")[0]))) == first:
        return before
    journal.say(
        "holds calls of this run that will be paid for again, because previous has changed. "
        "Restore it to reuse them."
    )
    return calls


def given_calls(coordinates: Coordinates, points: Array, values: Array, costs: Array) -> Calls:
    """Return those earlier calls that agree with the fixed and the implied coordinates."""
    free = points[:, coordinates.free]
    same = np.flatnonzero(np.isclose(coordinates.points(free), points).all(axis=1))
    return Calls.singles(-len(points), free, values, costs, Role.GIVEN).select(same)
