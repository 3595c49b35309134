"""The data that a run fits: read, matched to the function's outputs, and weighed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import astuple, dataclass, field, replace
from typing import Any

import numpy as np

from pcgrad._evaluation.fingerprint import Fingerprint
from pcgrad._evaluation.outputs import without_missing
from pcgrad._optimizer.problem.losses import LOSSES, Misfit
from pcgrad._space.labels import is_default, places_of, same_labels
from pcgrad._typing import Array, Indices
from pcgrad._validation import as_real_array
from pcgrad._warnings import warn


@dataclass(frozen=True)
class Observed:
    """The options `observed` and `sigma`, each with its names if it has any, and `loss`."""

    values: Array
    names: list[str] | None
    sigma: Array | None
    sigma_names: list[str] | None
    # A dict has no order to fall back on.
    needs_names: bool
    # Those of the two options that have pandas' default index. It counts as names only beside
    # exactly those labels.
    numbered: list[str] = field(default_factory=list)
    loss: str = "linear"

    @classmethod
    def from_options(cls, observed: Any, sigma: Any, loss: Any) -> Observed | None:
        """Check them as far as that can be done before a call."""
        if not (isinstance(loss, str) and loss in LOSSES):
            raise ValueError(f"loss must be one of {LOSSES}; got {loss!r}.")
        if observed is None:
            if loss != "linear":
                raise ValueError("loss measures the misfit to observed data: give observed too.")
            if sigma is not None:
                raise ValueError("sigma has the errors of observed data: give observed too.")
            return None
        values, names = _labelled("observed", observed)
        if values.ndim > 1 or np.isinf(values).any() or np.isnan(values).all():
            got = f"shape {values.shape}. Use ravel" if values.ndim > 1 else repr(observed)
            raise ValueError(
                "observed must be a number, or a flat sequence with a finite number for each "
                f"output and NaN for any that is missing; got {got}."
            )
        _check_loss(loss, values, sigma)
        errors, error_names = (None, None) if sigma is None else _labelled("sigma", sigma)
        options = {"observed": (observed, names), "sigma": (sigma, error_names)}
        numbered = [k for k, (given, own) in options.items() if hasattr(given, "axes") and not own]
        has_dict = isinstance(observed, Mapping) or isinstance(sigma, Mapping)
        found = cls(values, names, errors, error_names, has_dict, numbered, loss)
        # Without names, the two options must agree as they are.
        if values.ndim and (names or found.sigma_names is None):
            # An output may have a sigma and no datum.
            outputs = [
                *dict.fromkeys([*(names or map(str, range(len(values)))), *(error_names or ())])
            ]
            found.matched(len(outputs), outputs)
        elif found.sigma is not None and not values.ndim:
            count = len(np.atleast_1d(found.sigma))
            found.matched(count, found.sigma_names or [*map(str, range(count))])
        return found

    @property
    def has_errors(self) -> bool:
        """Whether the size of the data's errors is known."""
        return self.sigma is not None or self.loss == "poisson"

    def matched(self, count: int, names: Sequence[str] | None) -> Misfit:
        """Return the data in the order of `count` outputs with those `names`, or raise."""
        if self.needs_names and not names and count > 1:
            raise ValueError(
                "observed or sigma is a dict, but func's outputs have no names. Return a dict "
                "too, or give a sequence in their order."
            )
        own = self.names or self._labels("observed", self.values, names)
        places = _places("observed", self.values, own, count, names)
        data = np.append(self.values, np.nan)[places]
        used, sigma = ~np.isnan(data), np.ones(()) if self.sigma is None else self.sigma
        if sigma.size == 1 and not self.sigma_names:
            places = np.zeros(count, dtype=np.intp)
        elif self.values.ndim and not (self.sigma_names and names):
            # It goes with the data.
            own = own or self._labels("observed", self.values, self.sigma_names)
            labels = self.sigma_names or self._labels("sigma", sigma, own or names)
            if labels and names and not own:
                places = _places("sigma", sigma, labels, count, names)
            else:
                places = _places("sigma", sigma, labels, len(self.values), own)[places]
        else:
            labels = self.sigma_names or self._labels("sigma", sigma, names)
            places = _places("sigma", sigma, labels, count, names)
        if np.any(places[used] < 0):
            raise ValueError("sigma must name every output that observed has a number for.")
        if sigma.ndim < 2:
            return Misfit(used, data[used], _positive(sigma.ravel()[places[used]]), self.loss)
        root = _cholesky(sigma[np.ix_(places[used], places[used])])
        return Misfit(used, data[used], root, self.loss)

    def continues(self, saved: Observed, names: Sequence[str] | None) -> bool:
        """Return whether these are the `saved` data, to a run whose outputs have those `names`.

        Formats before 4 do not say what was `numbered`, which matters only if it reorders them.
        """
        both = replace(self, numbered=saved.numbered), saved
        if len({Fingerprint(astuple(own)).text for own in both}) > 1:
            return False
        if not names:
            return True
        ours, theirs = (own.matched(len(names), names) for own in (self, saved))
        return np.array_equal(ours.data, theirs.data) and np.array_equal(ours.root, theirs.root)

    def _labels(self, option: str, given: Array, others: Sequence[str] | None) -> list[str] | None:
        """Return the labels of a default index, if the `others` are exactly those."""
        if option not in self.numbered or not others:
            return None
        labels = [*map(str, range(len(given)))]
        return labels if same_labels(labels, others) else None


def _check_loss(loss: str, data: Array, sigma: Any) -> None:
    if loss == "huber" and sigma is None:
        raise ValueError(
            'loss="huber" tells outliers by their distance in standard errors. Give sigma, the '
            "scatter of the ordinary data."
        )
    if loss == "poisson" and sigma is not None:
        raise ValueError('With loss="poisson" the counts give their own errors. Leave sigma out.')
    if loss == "poisson" and np.any(data < 0):
        raise ValueError(
            f'loss="poisson" is for counts, but observed has {np.nanmin(data):g}. Give the raw '
            "counts, and add any background to the model."
        )
    if loss == "poisson" and np.any(data % 1 > 0):
        warn(
            'loss="poisson" is for counts, but observed has fractions, so its errors may be of '
            "another size. For rates, give the raw counts and multiply the model by the exposure."
        )


def _labelled(option: str, given: Any) -> tuple[Array, list[str] | None]:
    """Return the numbers, and their names unless those are a default index."""
    names = getattr(given, "_fields", None)
    if isinstance(given, Mapping):
        names, given = list(given), list(given.values())
    elif hasattr(given, "axes"):
        names = list(given.index)
        if option == "sigma" and hasattr(given, "columns"):
            names, given = _square(given)
        names = None if is_default(names) else names
    if names and len(set(map(str, names))) < len(names):
        raise ValueError(f"{option} repeats a name. Give each output one of its own.")
    return as_real_array(option, without_missing(given)), [*map(str, names)] if names else None


def _square(table: Any) -> tuple[list[Any], Any]:
    """Return the labels of a covariance matrix, and the table with both axes in their order."""
    rows, columns = list(table.index), list(table.columns)
    if same_labels(rows, columns):
        return rows, table.iloc[:, places_of(rows, columns)]
    if len(rows) == len(columns) and not (is_default(rows) or is_default(columns)):
        raise ValueError(
            f"sigma has the rows {rows}, but the columns {columns}. Label both by the outputs."
        )
    return (columns if is_default(rows) else rows), table


def _places(
    option: str, given: Array, own: list[str] | None, count: int, names: Sequence[str] | None
) -> Indices:
    """Return each output's place in `given`, or -1 if that has none."""
    if given.ndim == 0:
        return np.zeros(count, dtype=np.intp)
    if given.ndim > 2 or len(set(given.shape)) > 1:
        raise ValueError(f"{option} must be a vector or a square matrix; got shape {given.shape}.")
    if own and names:
        places = places_of(names, own)
        if unknown := [own[place] for place in sorted(set(range(len(own))) - set(places))]:
            raise ValueError(f"{option} names {unknown}, but the outputs are {list(names)}.")
        return np.array(places)
    if len(given) != count:
        raise ValueError(
            f"{option} has shape {given.shape}, but there are {count} outputs. It needs an entry "
            "for each, in their order."
        )
    return np.arange(count)


def _positive(errors: Array) -> Array:
    if not np.all((errors > 0) & np.isfinite(errors)):
        raise ValueError("sigma must be positive and finite wherever observed has a number.")
    return errors


def _cholesky(covariance: Array) -> Array:
    errors = np.sqrt(_positive(np.diag(covariance)))
    correlation = covariance / errors / errors[:, None]
    try:
        if not np.allclose(correlation, correlation.T):
            raise np.linalg.LinAlgError
        return np.asarray(errors[:, None] * np.linalg.cholesky(correlation))
    except np.linalg.LinAlgError:
        raise ValueError(
            "sigma, as a covariance matrix, must be symmetric and positive definite. Drop any "
            "output that others determine, or give the standard errors alone."
        ) from None
