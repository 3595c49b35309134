"""The data that a run fits: read, matched to the function's outputs, and weighed."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcgrad._evaluation.outputs import without_missing
from pcgrad._optimizer.problem.losses import Misfit
from pcgrad._typing import Array, Indices
from pcgrad._validation import as_real_array


@dataclass(frozen=True)
class Observed:
    """The options `observed` and `sigma`, each with its names if it has any."""

    values: Array
    names: list[str] | None
    sigma: Array | None
    sigma_names: list[str] | None
    # A dict has no order to fall back on.
    needs_names: bool

    @classmethod
    def from_options(cls, observed: Any, sigma: Any) -> Observed | None:
        """Check them as far as that can be done before a call."""
        if observed is None:
            if sigma is not None:
                raise ValueError("sigma has the errors of observed data: give observed too.")
            return None
        values, names = _labelled("observed", observed)
        if values.ndim > 1 or np.isinf(values).any() or np.isnan(values).all():
            raise ValueError(
                "observed must be a number, or a flat sequence with a finite number for each "
                f"output and NaN for any that is missing; got {observed!r}."
            )
        errors, error_names = (None, None) if sigma is None else _labelled("sigma", sigma)
        found = cls(values, names, errors, error_names, Mapping in (_kind(observed), _kind(sigma)))
        # Without names, the two options must agree as they are.
        if values.ndim and (names or found.sigma_names is None):
            found.matched(len(values), names or [*map(str, range(len(values)))])
        elif found.sigma is not None and not values.ndim:
            count = len(np.atleast_1d(found.sigma))
            found.matched(count, found.sigma_names or [*map(str, range(count))])
        return found

    @property
    def has_errors(self) -> bool:
        """Whether the size of the data's errors is known."""
        return self.sigma is not None

    def matched(self, count: int, names: Sequence[str] | None) -> Misfit:
        """Return the data in the order of `count` outputs with those `names`, or raise."""
        if self.needs_names and not names and count > 1:
            raise ValueError(
                "observed or sigma is a dict, but func's outputs have no names. Return a dict "
                "too, or give a sequence in their order."
            )
        places = _places("observed", self.values, self.names, count, names)
        data = np.append(self.values, np.nan)[places]
        used, sigma = ~np.isnan(data), np.ones(()) if self.sigma is None else self.sigma
        if self.names and sigma.ndim and not (self.sigma_names and names):
            # It goes with the data.
            places = _places("sigma", sigma, self.sigma_names, len(self.names), self.names)[places]
        else:
            places = _places("sigma", sigma, self.sigma_names, count, names)
        if np.any(places[used] < 0):
            raise ValueError("sigma must name every output that observed has a number for.")
        if sigma.ndim < 2:
            return Misfit(used, data[used], _positive(sigma.ravel()[places[used]]))
        return Misfit(used, data[used], _cholesky(sigma[np.ix_(places[used], places[used])]))


def _kind(given: object) -> type:
    return Mapping if isinstance(given, Mapping) else type(given)


def _labelled(option: str, given: Any) -> tuple[Array, list[str] | None]:
    names = None
    if isinstance(given, Mapping):
        names, given = list(given), list(given.values())
    elif hasattr(given, "axes") and list(given.index) != list(range(len(given))):
        names = list(given.index)
        if option == "sigma" and set(names) == set(getattr(given, "columns", ())):
            given = given[names]
    if names and len(set(names)) < len(names):
        raise ValueError(f"{option} repeats a name. Give each output one of its own.")
    return as_real_array(option, without_missing(given)), names and [*map(str, names)]


def _places(
    option: str, given: Array, own: list[str] | None, count: int, names: Sequence[str] | None
) -> Indices:
    """Return each output's place in `given`, or -1 if that has none."""
    if given.ndim == 0:
        return np.zeros(count, dtype=np.intp)
    if given.ndim > 2 or len(set(given.shape)) > 1:
        raise ValueError(f"{option} must be a vector or a square matrix; got shape {given.shape}.")
    if own and names:
        if unknown := sorted(set(own) - set(names)):
            raise ValueError(f"{option} names {unknown}, but the outputs are {list(names)}.")
        order = {name: place for place, name in enumerate(own)}
        return np.array([order.get(name, -1) for name in names])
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
