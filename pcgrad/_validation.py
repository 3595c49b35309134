"""Checks of user input. Each error names the parameter and the values it may take."""

from __future__ import annotations

import math
import os
import sys
from collections.abc import Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any, SupportsInt

import numpy as np
from numpy.typing import ArrayLike

from pcgrad._typing import Array, Mask, RandomStateLike

# 128 bits, the size of a SeedSequence's pool.
_SEED_BYTES = 16

# No run ever gets this far, and sums of such counts still fit in 64 bits.
_MOST_COUNT = 10**18

# The models of a gradient, and the batches of a run, take about 10 kB for each coordinate.
_MOST_COORDINATES = 200_000

# What Python, NumPy and most simulators raise for an argument outside their domain.
DOMAIN_ERRORS = (ValueError, ArithmeticError)


class CoordinateError(ValueError):
    """A mistake in one `coordinate`. Its `text` has ``{}`` where the number or the name goes."""

    def __init__(self, text: str, coordinate: SupportsInt) -> None:
        super().__init__(text, coordinate)
        self.text, self.coordinate = text, int(coordinate)

    def __str__(self) -> str:
        return self.about(str(self.coordinate))

    def about(self, name: str) -> str:
        """Return the message for a coordinate of that `name`."""
        return self.text.replace("{}", name)


def check_count(name: str, value: object, least: int = 1) -> int:
    """Return `value` as an int of at least `least`. Whole floats such as 1e5 are accepted."""
    number: Any = value if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not (least <= number < math.inf and number == int(number)):
        raise ValueError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return min(int(number), _MOST_COUNT)


def check_between(name: str, value: object, low: float, high: float, shown: str = "") -> float:
    """Return `value` as a float strictly between `low` and `high`, a range written `shown`."""
    if isinstance(value, bool) or not isinstance(value, Real) or not low < float(value) < high:
        interval = shown or f"({low:g}, {high:g})"
        raise ValueError(f"{name} must be a number in {interval}; got {value!r}.")
    return float(value)


def check_choice(name: str, value: object, choices: Sequence[str]) -> str:
    """Return `value`, which must be one of `choices`."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")
    return value


def check_flag(name: str, value: object) -> bool:
    """Return `value` as a bool. Strings are refused, since "False" is true."""
    if not isinstance(value, np.bool_ | Integral):
        raise ValueError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def check_tolerance(name: str, value: object) -> float:
    """Return a number of at least 0, with 0 for None."""
    if value is None or (isinstance(value, Real) and value == 0):
        return 0.0
    return check_between(name, value, 0, math.inf, "[0, inf)")


def check_dimension(name: str, dim: int) -> None:
    """Raise if a point has more coordinates than fit in memory."""
    if dim > _MOST_COORDINATES:
        raise ValueError(
            f"{name} has {dim:,} coordinates, and the limit is {_MOST_COORDINATES:,}, which takes "
            "about 2 GB. Vary fewer parameters, and let func expand them."
        )


def require_memory(size: float, job: str, cure: str) -> None:
    """Raise if a `job` of `size` bytes cannot fit. Windows does not say, and lets it pass."""
    if sys.platform == "win32":
        return
    import resource

    limits = (
        os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"),
        *resource.getrlimit(resource.RLIMIT_AS),
    )
    if size > (most := min(limit for limit in limits if limit > 0)):
        raise ValueError(
            f"{job} need about {size / 1e9:.1f} GB of memory, but have {most / 1e9:.1f}. {cure}"
        )


def check_batch_size(value: object) -> int:
    """Return the calls that can run at once, with 1 for None."""
    return 1 if value is None else check_count("batch_size", value)


def as_path(name: str, value: object) -> Path:
    """Return the absolute path of a file in an existing folder, which no `os.chdir` can change."""
    if not isinstance(value, str | os.PathLike):
        raise TypeError(f"{name} must be the path of a file; got {value!r}.")
    path = Path(value).expanduser().resolve()
    if not path.parent.is_dir():
        raise FileNotFoundError(f"{name} needs the folder {str(path.parent)!r}: create it.")
    if path.is_dir():
        raise IsADirectoryError(f"{name} must name a file, but {str(path)!r} is a folder.")
    return path


def labels_of(value: object) -> tuple[Any, ...] | None:
    """Return the index of a pandas Series or the columns of a DataFrame, and else None."""
    labels = value.index if hasattr(value, "to_frame") else getattr(value, "columns", None)  # type: ignore[attr-defined]
    return None if labels is None else tuple(labels)


def require_order(labels: tuple[Any, ...] | None, **others: object) -> None:
    """Raise if one of `others` has some `labels` of the coordinates, but not all in that order."""
    for name, value in others.items():
        axes = [tuple(axis) for axis in getattr(value, "axes", ())]
        for own in axes if labels is not None and labels not in axes else ():
            if len(own) == len(labels or ()) and set(own) & set(labels or ()):
                raise ValueError(
                    f"{name} has the coordinates in the order {own}, and not {labels}. Reindex it."
                )


def as_real_array(name: str, value: Any) -> Array:
    """Return a float64 copy of `value`, which must hold real numbers."""
    try:
        if np.iscomplexobj(value):
            raise TypeError("complex numbers are not supported")
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold real numbers: {error}.") from error


def as_point(name: str, value: ArrayLike) -> Array:
    """Return a number or a sequence of numbers as a finite float64 copy of shape (p,)."""
    point = np.atleast_1d(as_real_array(name, value))
    if point.ndim != 1 or point.size == 0:
        raise ValueError(f"{name} must be one point, of shape (p,); got shape {point.shape}.")
    if not np.isfinite(point).all():
        index = int(np.argmin(np.isfinite(point)))
        raise CoordinateError(
            f"{name} must be finite, not NaN or inf; {name}[{{}}] is {point[index]}.", index
        )
    return point


def masked_entries(value: object) -> Mask:
    """Return which entries of a list are `numpy.ma.masked`, or one False for anything else."""
    return np.array([own is np.ma.masked for own in value] if isinstance(value, list) else False)


def per_coordinate(name: str, value: Any, dim: int, default: Array | float = math.nan) -> Array:
    """Return one positive, finite number, or one per coordinate, with shape (dim,).

    The masked entries of a list get the `default`.
    """
    if (masked := masked_entries(value)).any():
        given = [1.0 if own is np.ma.masked else own for own in value]
        return np.where(masked, default, per_coordinate(name, given, dim))
    values = as_real_array(name, value)
    if values.shape not in {(), (1,), (dim,)}:
        raise ValueError(
            f"{name} must be one number or one per coordinate ({dim}); got shape {values.shape}."
        )
    if not np.all((values > 0) & np.isfinite(values)):
        raise ValueError(f"{name} must be positive and finite, in (0, inf); got {value!r}.")
    return np.broadcast_to(values, dim).copy()


def step_limits(
    min_step: ArrayLike | None, max_step: ArrayLike | None, dim: int
) -> tuple[Array, Array]:
    """Return the least and the greatest step per coordinate; 0 and inf stand for no limit."""
    least = np.zeros(dim) if min_step is None else per_coordinate("min_step", min_step, dim, 0.0)
    most = (
        np.full(dim, np.inf)
        if max_step is None
        else per_coordinate("max_step", max_step, dim, np.inf)
    )
    if np.any(least > most):
        index = np.argmax(least > most)
        raise CoordinateError(
            f"min_step must not exceed max_step; coordinate {{}} has {least[index]} and "
            f"{most[index]}.",
            index,
        )
    return least, most


def root_entropy(random_state: RandomStateLike) -> int:
    """Return the integer from which all of a run's random streams derive.

    A generator is advanced. None takes fresh entropy, never numpy's global state.
    """
    if isinstance(random_state, np.random.Generator | np.random.RandomState):
        return int.from_bytes(random_state.bytes(_SEED_BYTES), "little")
    if random_state is None or isinstance(random_state, np.random.SeedSequence):
        return root_entropy(np.random.default_rng(random_state))
    given: object = random_state
    if isinstance(given, Integral) and not isinstance(given, bool) and int(given) >= 0:
        return int(given)
    raise ValueError(
        "random_state must be None, an integer of at least 0 or a numpy.random.Generator; "
        f"got {random_state!r}."
    )
