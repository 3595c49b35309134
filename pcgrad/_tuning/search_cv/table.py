"""What a search tells of its fits: the table `cv_results_`, and a warning of failures."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable
from typing import Any

import numpy as np
from sklearn.exceptions import FitFailedWarning

from pcgrad._tuning.search_cv.fits import (
    Fit,
)
from pcgrad._tuning.search_cv.search import Found, moments, scores_of
from pcgrad._tuning.search_cv.settings import Setting, distinct, key_of
from pcgrad._warnings import warn

# A message about failed fits quotes so many of their errors.
_QUOTED = 3


def report_failures(found: Found) -> None:
    """Warn once of failed fits, or raise if none has worked."""
    if not found.fits:
        warn("The timeout left no time for a fit, so best_params_ is untested. Raise it.")
    if not (failed := [fit for fit in found.fits if math.isnan(fit.score)]):
        return
    causes = Counter(fit.error or "The score is not finite." for fit in failed)
    quoted = "".join(f"\n{count} of them: {text}" for text, count in causes.most_common(_QUOTED))
    cure = 'Set error_score="raise" to see a traceback.'
    if len(failed) == len(found.fits):
        raise ValueError(f"All the {len(failed)} fits failed. {cure}{quoted}")
    if own := sum(key_of(fit.setting) == key_of(found.best) for fit in failed):
        cure = f"{own} were of best_params_, and best_score_ leaves out a score of NaN. {cure}"
    text = f"{len(failed)} fits failed of {len(found.fits)}, and count as error_score."
    warn(f"{text} {cure}{quoted}", FitFailedWarning)


def cv_results(found: Found, error_score: float) -> tuple[dict[str, Any], int]:
    """Return the table of the settings, and the winner's row."""
    settings = distinct([*(fit.setting for fit in found.fits), found.best])
    rows: dict[Hashable, list[Fit]] = {key_of(own): [] for own in settings}
    for fit in found.fits:
        rows[key_of(fit.setting)].append(fit)
    best = [*rows].index(key_of(found.best))
    table: dict[str, Any] = {"params": settings}
    for name in dict.fromkeys(name for own in settings for name in own):
        table[f"param_{name}"] = _column(name, settings)
    table["n_fits"] = np.array([*map(len, rows.values())])
    scores = [moments(scores_of(own, error_score)) for own in rows.values()]
    means, table["std_test_score"] = np.array(scores).T.copy()
    means[best] = found.score
    order = np.where(np.isnan(means), np.inf, -means)
    order[best] = -np.inf
    table["mean_test_score"] = means
    table["rank_test_score"] = (np.searchsorted(np.sort(order), order) + 1).astype(np.int32)
    times = [moments(np.array([fit.seconds for fit in own])) for own in rows.values()]
    table["mean_fit_time"], table["std_fit_time"] = np.array(times).T.copy()
    return table, best


def _column(name: str, settings: list[Setting]) -> Any:
    """Return a parameter's values, masked where it does not exist."""
    kinds = {type(own[name]) for own in settings if name in own}
    values = np.zeros(len(settings), kinds.pop() if kinds in ({int}, {float}) else object)
    for row, own in enumerate(settings):
        values[row] = own.get(name, 0)
    return np.ma.MaskedArray(values, [name not in own for own in settings])
