"""The optimizer by name: `tune`, and its ranges, choices and categories as coordinates."""

from __future__ import annotations

import inspect
import json
import math
import os
import re
from bisect import bisect_right
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from pcgrad._evaluation.fingerprint import Fingerprint
from pcgrad._evaluation.function import UserFunction
from pcgrad._evaluation.journal import as_json
from pcgrad._optimizer.budget import Limits
from pcgrad._optimizer.driver import Driver
from pcgrad._optimizer.notes import Notes
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._space.scales import DECADES
from pcgrad._typing import Array, RandomStateLike
from pcgrad._validation import check_flag

# The fields of the optimizer's result that say nothing of coordinates.
_FIELDS = (
    *("fun", "fun_stderr", "improvement", "improvement_stderr", "outputs", "outputs_stderr"),
    *("nfev", "n_failed", "nit", "status", "success"),
)
# The words of its messages, as they are here.
_WORDS = {"x0": "the start", "x": "params", "bounds": "ranges"}

_FORMS = (
    "Give (low, high) in floats, a range, a list of choices, or scipy.stats' uniform, loguniform "
    "or randint."
)


def tune(
    func: Callable[..., Any],
    space: Mapping[str, Any],
    *,
    start: Mapping[str, Any] | None = None,
    maximize: bool = False,
    maxfev: int = 200,
    output_bounds: Any = None,
    previous: Any = None,
    crn: bool = False,
    n_jobs: int | None = None,
    batch_size: int | None = None,
    on_error: str = "raise",
    random_state: RandomStateLike = None,
    checkpoint: str | os.PathLike[str] | None = None,
    journal: str | os.PathLike[str] | None = None,
    disp: bool = False,
) -> OptimizeResult:
    """Find the named parameters at which a noisy function has its best mean.

    This is ``PCSPSA(explore=True)``: it searches the whole space, and then descends.

    Parameters
    ----------
    func : callable
        ``func(**params)`` returns one noisy number. If it has a parameter named `rng`, it gets a
        `numpy.random.Generator` there.
    space : dict
        For each name, one of these.

        - ``(0.0, 1.0)``: real numbers, in logarithms if the ends are positive and 1,000-fold apart.
        - ``range(1, 9)``, or a list of numbers: ordered choices.
        - Any other list: categories. The search chooses one, and the descent keeps it.
        - `scipy.stats.uniform`, `~scipy.stats.loguniform` or `~scipy.stats.randint`: their range.
    start : dict, optional
        The first point to try, against which `improvement` is measured. By default, and for the
        names that it leaves out, the middle of each range and the first of each category.
    maximize : bool, default=False
    maxfev : int, default=200
        The budget of calls, at least 20, and never exceeded.
    previous : (points, values) or path, optional
        Calls made earlier: a list of dicts or a DataFrame with their values, or a journal of
        `tune`. Its ranges and choices may have been others.
    output_bounds, crn, n_jobs, batch_size, on_error, random_state, checkpoint, journal, disp
        As for `PCSPSA`.

    Returns
    -------
    scipy.optimize.OptimizeResult
        `params`, a dict of plain values; `params_stderr`, how far each may be from the best, which
        is inf where the calls cannot tell and NaN for a category; `fun`, the mean of fresh calls
        there; `improvement` on the start, which is positive if it is better; a ``_stderr`` for
        those two; `history`, with nfev, fun, fun_stderr, params and params_stderr for each
        iteration; and `outputs`, `outputs_stderr`, `nfev`, `n_failed`, `nit`, `status`, `success`
        and `message` as for `PCSPSA`.

    Examples
    --------
    >>> import numpy as np
    >>> def score(rate, depth, loss, rng):
    ...     misses = np.log10(rate / 0.01) ** 2 + (depth - 3) ** 2 + (loss == "hinge")
    ...     return 0.9 - 0.1 * misses + 0.01 * rng.normal()
    >>> space = {"rate": (1e-5, 1.0), "depth": range(1, 9), "loss": ["hinge", "log"]}
    >>> result = tune(score, space, maximize=True, maxfev=60, random_state=0)
    >>> result.params["depth"], result.params["loss"], round(result.fun, 1)
    (3, 'log', 0.9)
    """
    named = Space(space)
    function = UserFunction(func, crn=crn, on_error=on_error, by_name=named.params)
    x0, bounds = named.start(start), np.column_stack([named.column("low"), named.column("high")])
    _check_signature(func, {*space, *["rng"] * function.takes_rng})
    whole = [own.choices is not None for own in named.parameters]
    problem = replace(
        Problem.from_options(
            x0, bounds=bounds, crn=crn, integrality=whole, output_bounds=output_bounds, explore=True
        ),
        categories=~named.column("is_ordered"),
        logs=named.column("is_log"),
    ).with_default_logs()
    notes = Notes(
        sign=-1.0 if check_flag("maximize", maximize) else 1.0,
        space=Fingerprint([[p.name, p.choices] for p in named.parameters]).text,
    )
    limits = Limits.from_options(
        maxfev=maxfev, maxiter=None, tol=None, batch_size=batch_size, dim=problem.dim
    )
    present = partial(_by_name, named)
    driver = Driver(
        function, random_state, n_jobs, checkpoint, journal, disp, label="tune", present=present
    )
    return driver.solve(problem, notes, limits, None, previous, named.points)


def _check_signature(func: Callable[..., Any], names: set[str]) -> None:
    try:
        signature = inspect.signature(func)
    except (TypeError, ValueError):
        return
    try:
        signature.bind_partial(**dict.fromkeys(names))
        signature.bind(**dict.fromkeys(names))
    except TypeError as error:
        raise TypeError(
            f"func is called with the names in space, but {error}. Make the two agree."
        ) from None


def _by_name(space: Space, result: OptimizeResult) -> OptimizeResult:
    history = result.history
    params = [*map(space.params, history["x"])]
    errors = [*map(space.errors, history["x"], history["x_stderr"])]
    names = space.column("name").tolist()
    return OptimizeResult(
        params=space.params(result.x),
        params_stderr=space.errors(result.x, result.x_stderr),
        **{name: result[name] for name in _FIELDS},
        message=re.sub(r"\w+", lambda word: _WORDS.get(word[0], word[0]), result.message),
        history={
            **{name: history[name] for name in ("nfev", "fun", "fun_stderr")},
            "params": {name: [row[name] for row in params] for name in names},
            "params_stderr": {name: np.array([row[name] for row in errors]) for name in names},
        },
    )


@dataclass(frozen=True)
class Parameter:
    """A coordinate from `low` to `high`: a real number, or else the place among `choices`."""

    name: str
    low: float
    high: float
    is_log: bool = False
    choices: Sequence[Any] | None = None
    is_ordered: bool = True

    @classmethod
    def read(cls, name: str, given: Any) -> Parameter:
        """Read a value of the user's space, or say what is wrong with it."""
        law = getattr(getattr(given, "dist", None), "name", None)
        if law == "randint":
            given = range(int(given.support()[0]), int(given.support()[1]) + 1)
        elif law in ("uniform", "loguniform", "reciprocal"):
            low, high = given.support()
            return cls._real(name, low, high, is_log=law != "uniform")
        if isinstance(given, tuple) and len(given) == 2 and all(map(_is_number, given)):
            low, high = given
            if isinstance(low, Integral) and isinstance(high, Integral):
                raise ValueError(
                    f"space[{name!r}] is {given}, which may mean whole numbers or real ones. Write "
                    f"range({low}, {high + 1}) or {(float(low), float(high))}."
                )
            return cls._real(name, low, high, is_log=high >= DECADES * low > 0)
        if isinstance(given, np.ndarray) and given.ndim == 1:
            given = given.tolist()
        if not isinstance(given, list | range):
            raise TypeError(f"space[{name!r}] is {given!r}. {_FORMS}")
        return cls._choice(name, given)

    @classmethod
    def _real(cls, name: str, low: float, high: float, is_log: bool) -> Parameter:
        if not -math.inf < low <= high < math.inf:
            raise ValueError(
                f"space[{name!r}] runs from {low} to {high}. Give finite ends, the lower one first."
            )
        return cls(name, float(low), float(high), is_log)

    @classmethod
    def _choice(cls, name: str, given: list[Any] | range) -> Parameter:
        if isinstance(given, range):
            choices: Sequence[Any] = given if given.step > 0 else given[::-1]
            ordered = distinct = True
        else:
            choices = [own.item() if isinstance(own, np.generic) else own for own in given]
            ordered = all(_is_number(own) and math.isfinite(own) for own in choices)
            choices = sorted(choices) if ordered else choices
            distinct = not ordered or len(set(choices)) == len(choices)
        if not (len(choices) and distinct):
            raise ValueError(f"space[{name!r}] is {given!r}. Give some choices, and each once.")
        return cls(name, 0, len(choices) - 1, False, choices, ordered)

    @property
    def middle(self) -> float:
        """The default start."""
        if self.choices is not None:
            return self.high // 2 * self.is_ordered
        return math.sqrt(self.low * self.high) if self.is_log else (self.low + self.high) / 2

    def value(self, x: float) -> Any:
        """Return what func gets at that coordinate."""
        return float(x) if self.choices is None else self.choices[round(x)]

    def coordinate(self, value: Any) -> float:
        """Return the coordinate of a value, which may lie between or beyond the choices, or NaN."""
        if not self.is_ordered:
            known = [*map(_plain, self.choices or ())]
            return known.index(_plain(value)) if _plain(value) in known else math.nan
        if not _is_number(value):
            return math.nan
        if self.choices is None:
            return float(value)
        below = int(np.clip(bisect_right(self.choices, value) - 1, 0, max(self.high - 1, 0)))
        return float(below + (value - self.choices[below]) / self._gap(below))

    def error(self, x: float, stderr: float) -> float:
        """Return the error of a coordinate in the user's units. A category has none."""
        if not self.is_ordered:
            return math.nan
        return float(stderr * (1 if self.choices is None else self._gap(round(x))))

    def _gap(self, place: int) -> float:
        assert self.choices is not None
        below = min(place, len(self.choices) - 2)
        return float(self.choices[below + 1] - self.choices[below]) if below >= 0 else 1.0


class Space:
    """The user's `parameters`, in the order of the coordinates."""

    def __init__(self, space: Any) -> None:
        if not (isinstance(space, Mapping) and space and all(isinstance(k, str) for k in space)):
            raise TypeError(f"space must be a dict from names to ranges; got {space!r}. {_FORMS}")
        if "rng" in space:
            raise ValueError("space['rng'] has the name of func's generator. Choose another.")
        self.parameters = [Parameter.read(name, given) for name, given in space.items()]
        self._names = list(space)

    def column(self, name: str) -> Any:
        """Return an attribute of each parameter."""
        return np.array([getattr(own, name) for own in self.parameters])

    def params(self, x: Array) -> dict[str, Any]:
        """Return a point by name."""
        return {own.name: own.value(part) for own, part in zip(self.parameters, x, strict=True)}

    def errors(self, x: Array, stderr: Array) -> dict[str, float]:
        """Return its errors by name."""
        return {p.name: p.error(x[k], stderr[k]) for k, p in enumerate(self.parameters)}

    def start(self, given: Any) -> Array:
        """Return the coordinates of the values that are `given`, and the middle for the rest."""
        x0 = self.column("middle").astype(np.float64)
        if not isinstance(given, Mapping | None):
            raise TypeError(f"start must be a dict with some of {self._names}; got {given!r}.")
        for name, value in (given or {}).items():
            if name not in self._names:
                raise ValueError(f"start has {name!r}, but the space has {self._names}.")
            own = self.parameters[place := self._names.index(name)]
            x0[place] = x = own.coordinate(value)
            if not own.low <= x <= own.high or (own.choices is not None and x % 1):
                allowed = own.choices or (own.low, own.high)
                raise ValueError(f"start[{name!r}] is {value!r}. Give a value in {allowed}.")
        return np.asarray(x0, dtype=np.float64)

    def points(self, table: Any) -> Array:
        """Return the coordinates of a list of dicts, or of a DataFrame's rows."""
        rows = table.to_dict("records") if hasattr(table, "columns") else table
        for row in rows:
            if not isinstance(row, Mapping) or set(row) != set(self._names):
                raise ValueError(
                    f"previous must give each point as a dict of {self._names}; got {row!r}."
                )
        return np.array(
            [[own.coordinate(row[own.name]) for own in self.parameters] for row in rows], float
        )


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _plain(value: object) -> str:
    """Return a category as a journal has it, however its keys were sorted since."""
    return json.dumps(json.loads(as_json(value)), sort_keys=True)
