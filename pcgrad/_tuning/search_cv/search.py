"""Find the best setting: by `tune`, or where they are few by scoring each on every split."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import product, takewhile
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult
from sklearn.utils.parallel import Parallel, delayed

from pcgrad._evaluation.evaluator import Progress
from pcgrad._evaluation.workers import MMAP_MODE
from pcgrad._optimizer.budget import LEAST_CALLS
from pcgrad._tuning.search_cv.fits import (
    Abort,
    Fit,
    Fitter,
    ListedSplits,
    RandomSplits,
    Split,
    draw_seed,
    stderr_of_mean,
)
from pcgrad._tuning.search_cv.settings import Setting, Settings, key_of
from pcgrad._tuning.tune import tune
from pcgrad._typing import Array
from pcgrad._warnings import warn

# Scoring the winner on the splits of `cv` takes at most this share of the fits, which has room for
# ten folds from the least budget that leaves `tune` its own.
_MOST_MEASURED = 1 / 3
# It is left this share of a timeout: enough for five folds if there is time for 25 fits in all.
_MEASURING_TIME = 0.2


@dataclass(frozen=True)
class Found:
    """All the `fits`, and the `best` setting with its `score`."""

    fits: list[Fit]
    best: Setting
    score: float
    stderr: float
    result: OptimizeResult


@dataclass(frozen=True)
class Search:
    """One search: by `tune`, or by scoring each of a few settings on the same splits."""

    fitter: Fitter
    settings: Settings
    splits: RandomSplits | ListedSplits
    rng: np.random.Generator
    error_score: float
    deadline: float
    n_jobs: int | None
    disp: bool

    def run(self, maxfev: int) -> Found:
        """Search with at most `maxfev` fits."""
        listed = self.splits.splits if isinstance(self.splits, ListedSplits) else []
        if listed and (grid := self.settings.all(maxfev // len(listed))):
            if math.isfinite(self.deadline):
                # In their own order, the settings that fit in the time would all lie in one corner.
                grid = [grid[place] for place in self.rng.permutation(len(grid))]
            return self._compared(grid, listed, "Every setting was scored on every split.")
        if maxfev < LEAST_CALLS:
            raise ValueError(
                f"maxfev must be at least {LEAST_CALLS}; got {maxfev}. It counts fits and not "
                "settings: for n_iter=10 with five folds, give maxfev=50."
            )
        if isinstance(self.splits, RandomSplits):
            return self._on_random_splits(self.splits, maxfev)
        places = np.sort(self.rng.permutation(len(listed))[: int(_MOST_MEASURED * maxfev)])
        splits = [listed[place] for place in places]
        if maxfev - len(splits) < LEAST_CALLS:
            some = self.settings.some(maxfev // len(splits), self.rng)
            return self._compared(some, splits, "maxfev allowed only a few random settings.")
        result, fits = self._tuned(maxfev - len(splits), 1 - _MEASURING_TIME)
        best = self.settings.of(result.params)
        measured = self._crossed([best], splits)
        score, stderr = self._mean(measured, splits) if measured else (result.fun, math.nan)
        return Found(fits + measured, best, score, stderr, result)

    def _on_random_splits(self, splits: RandomSplits, maxfev: int) -> Found:
        result, fits = self._tuned(maxfev, 1.0)
        key = key_of(best := self.settings.of(result.params))
        own = [fit for fit in fits if key_of(fit.setting) == key]
        scores, score, stderr = scores_of(own, self.error_score), result.fun, result.fun_stderr
        scores = scores[~np.isnan(scores)]
        if len(scores) > sum(not math.isnan(fit.score) for fit in own):
            # `tune` has left out failures that are to count.
            score, stderr = moments(scores)
            stderr /= math.sqrt(max(len(scores) - 1, 1))
        return Found(fits, best, float(score), splits.stderr(scores, stderr), result)

    def _tuned(self, maxfev: int, time_share: float) -> tuple[OptimizeResult, list[Fit]]:
        """Run `tune` for a share of the time that is left, and return its result and its fits."""
        options: dict[str, Any] = {"maxfev": maxfev, "n_jobs": self.n_jobs, "disp": self.disp}
        # Each fit draws its own split: sharing them by crn found no better settings.
        options["on_error"] = "raise" if self.fitter.raises else "skip"
        if math.isfinite(self.deadline):
            options["timeout"] = time_share * max(self.deadline - time.monotonic(), math.ulp(1))
        func, fault = partial(_call, self.fitter, self.settings, self.splits), None
        try:
            with warnings.catch_warnings():
                # One warning at the end takes the place of those that speak of func.
                warnings.filterwarnings("ignore", "(?s)func .* calls that have failed")
                space, seed = self.settings.space, draw_seed(self.rng)
                result = tune(func, space, maximize=True, random_state=seed, **options)
        except Abort as abort:
            fault = abort.args[0]
        except RuntimeError as error:
            # `tune` gives up if most calls fail, but the others may still have found a winner.
            result = getattr(error, "partial_result", None)
            if result is None or result.message != str(error):
                raise
        if fault is not None:
            raise fault.error
        named = [name for name in result.trials if name.startswith("param_")]
        rows = zip(*(result.trials[name] for name in named), strict=True)
        names = [name.removeprefix("param_") for name in named]
        settings = (self.settings.of(dict(zip(names, row, strict=True))) for row in rows)
        outcomes = (result.trials[name] for name in ("value", "duration", "error"))
        return result, [*map(Fit, settings, *outcomes)]

    def _compared(self, settings: list[Setting], splits: list[Split], message: str) -> Found:
        """Score each of the `settings` on each of the `splits`, and take the best mean."""
        fits, count = self._crossed(settings, splits), len(splits)
        if len(fits) < len(settings) * count:
            done = f"{len(fits) // count} of {len(settings)} settings"
            message = f"The timeout ended the search after {done}."
            if fits:
                warn(f"{message} Raise it, or lower maxfev so that tune chooses the settings.")
        # A setting that the timeout has cut short competes only if it is the first.
        parts = [fits[k * count : (k + 1) * count] for k in range(max(len(fits) // count, 1))]
        means = [self._mean(own, splits) for own in parts]
        lacking = [np.isnan(scores_of(own, self.error_score)).sum() for own in parts]
        never = [all(math.isnan(fit.score) for fit in own) for own in parts]
        winner = min(range(len(parts)), key=lambda k: (never[k], lacking[k], -means[k][0]))
        best, (score, stderr) = settings[winner], means[winner]
        result = OptimizeResult(params=best, fun=score, fun_stderr=stderr, nfev=len(fits))
        failed = sum(math.isnan(fit.score) for fit in fits)
        result.update(n_failed=failed, success=failed < len(fits), message=message)
        return Found(fits, best, score, stderr, result)

    def _crossed(self, settings: list[Setting], splits: list[Split]) -> list[Fit]:
        """Fit one setting after another on all the `splits`, until the deadline."""
        seeded = [(split, draw_seed(self.rng)) for split in splits]
        pairs = [*product(settings, seeded)]
        with Progress(self.disp, len(pairs), "PCSearchCV") as bar:

            def tasks() -> Iterator[Any]:
                for setting, own in takewhile(lambda _: time.monotonic() < self.deadline, pairs):
                    yield delayed(self.fitter.timed)(setting, *own)
                    bar.advance(1)

            # With any other mmap_mode than that of `tune`, joblib would start its workers anew.
            pool = Parallel(self.n_jobs, pre_dispatch="n_jobs", batch_size=1, mmap_mode=MMAP_MODE)
            outcomes = pool(tasks())
        return [Fit(setting, *own) for (setting, _), own in zip(pairs, outcomes, strict=False)]

    def _mean(self, fits: list[Fit], splits: list[Split]) -> tuple[float, float]:
        """Return the mean score of `fits` on the first of the `splits`, and its error."""
        scores = scores_of(fits, self.error_score)
        kept = np.flatnonzero(~np.isnan(scores))
        return moments(scores[kept])[0], stderr_of_mean(scores[kept], [splits[k] for k in kept])


def _call(
    fitter: Fitter,
    settings: Settings,
    splits: RandomSplits | ListedSplits,
    /,
    rng: np.random.Generator,
    **params: Any,
) -> float:
    return fitter.score(settings.of(params), *splits.draw(rng))


def scores_of(fits: list[Fit], error_score: float) -> Array:
    """Return the scores, with `error_score` for those of the `fits` that have failed."""
    return np.array([error_score if math.isnan(fit.score) else fit.score for fit in fits], float)


def moments(values: Array) -> tuple[float, float]:
    """Return the mean and the standard deviation of values that may be none, or infinite."""
    with np.errstate(invalid="ignore"):
        return (float(values.mean()), float(values.std())) if len(values) else (math.nan, math.nan)
