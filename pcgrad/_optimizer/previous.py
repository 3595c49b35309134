"""Read the calls that were made before a run, from arrays or from a journal."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from pcgrad._evaluation.journal import Journal
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._typing import Array
from pcgrad._validation import as_real_array


def with_previous(
    problem: Problem,
    previous: Any,
    own: tuple[Path, str] | None = None,
    encode: Callable[[Any], Array] | None = None,
) -> Problem:
    """Return the problem with a copy of `previous`, whose points `encode` may read by name.

    `own` has the path of the run's own journal, and its name there. That is read up to the run's
    first call, so that it sees the same when it resumes.
    """
    if previous is None:
        return problem
    if not problem.explore:
        raise ValueError("previous informs the search of the box, and needs explore=True.")
    if isinstance(previous, str | os.PathLike):
        journal, (own_path, own_run) = Journal(previous, "previous"), own or (None, None)
        if not journal.path.exists() and journal.path != own_path:
            raise FileNotFoundError(f"previous names no journal: {str(journal.path)!r} is missing.")
        calls = [*takewhile(lambda call: call["run"] != own_run, journal.entries())]
        key = "point" if encode is None else "params"
        previous = [call.get(key, {}) for call in calls], [call["value"] for call in calls]
    if not (isinstance(previous, tuple | list) and len(previous) == 2):
        raise TypeError(f"previous must be (points, values) or a journal's path; got {previous!r}.")
    if not len(previous[1]):
        return problem
    points = as_real_array("previous", previous[0]) if encode is None else encode(previous[0])
    outputs = problem.expected_outputs(0, None)
    try:
        values = outputs.read_rows(previous[1])
    except (TypeError, ValueError) as error:
        raise ValueError(f"previous must have values like those of func. {error}") from error
    points = points[:, None] if points.ndim == problem.dim == 1 else points
    if points.shape != (len(values), problem.dim):
        raise ValueError(
            f"previous needs a point of {problem.dim} coordinates for each of its {len(values)} "
            f"values; got shape {points.shape}."
        )
    if problem.observed is not None and outputs.count:
        misfit = problem.observed.matched(outputs.count, outputs.names)
        values = np.sum(misfit.residuals(values) ** 2, axis=1, keepdims=True)
    return replace(problem, previous=np.hstack([points, values]))
