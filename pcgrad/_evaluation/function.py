"""The user's function, and how one chunk of points is put to it."""

from __future__ import annotations

import copy
import functools
import inspect
import math
import random
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import joblib
import numpy as np

from pcgrad._evaluation.faults import Fault, add_note
from pcgrad._evaluation.fingerprint import Fingerprint, code_mark
from pcgrad._evaluation.outputs import Outputs
from pcgrad._evaluation.streams import Seeds, generators, was_used
from pcgrad._typing import Array, Indices
from pcgrad._validation import DOMAIN_ERRORS, check_choice, check_flag

# What a row that probes for the edge of the domain may raise, and still count as a failed call.
DOMAIN_ERROR, ANY_ERROR = 1, 2
# Notes on exceptions show this many coordinates of a point in full before they abbreviate.
_SHOWN_COORDINATES = 50
# Outputs that need no check.
_FLOATS = (np.float64, float)
# With one of these among its args, a function has its own rng.
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
# The kinds of parameter that args can reach.
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)
# Stands for a place in `args`, where the generator goes by its name.
_BY_KEYWORD = -1


@dataclass(frozen=True)
class Chunk:
    """Rows that one worker evaluates in one go. A vectorized function gets them in one call."""

    points: Array
    # One for each call of the function; None when it takes no rng.
    seeds: Seeds | None
    # For each row 0, `DOMAIN_ERROR` or `ANY_ERROR`; None for all 0.
    excused: Indices | None
    # Whether pcgrad looks for an edge here, which makes numpy's complaints its own doing.
    quiet: bool
    # A chunk that reaches its worker after this time, by `time.time`, makes no call.
    deadline: float = math.inf


@dataclass
class Outcome:
    """What the calls of a chunk have given. There is one call if the function is vectorized."""

    outputs: Outputs
    # For each call that has ended: a number, or an array of shape (rows, outputs).
    values: list[Any] = field(default_factory=list)
    # The clock before the first call, and after the last, or after each if they are timed.
    times: list[float] = field(default_factory=list)
    # The exceptions by the number of their call, as text, and the first that was let pass.
    errors: dict[int, str] = field(default_factory=dict)
    passed: Fault | None = None
    # An exception that must end the run.
    fatal: Fault | None = None
    # Whether some call has used its rng.
    drew: bool = False

    @classmethod
    def of_a_death(cls, rows: int) -> Outcome:
        """Return the outcome of one call that killed its worker."""
        error = RuntimeError("The worker that ran func died, as by a crash or for lack of memory.")
        values = [np.full((rows, 1), np.nan)]
        return cls(Outputs(), values, [0.0, 0.0], {0: f"RuntimeError: {error}"}, Fault(error))

    def plain(self, call: int) -> list[Any]:
        """Return the value at each of a call's points as a float, a list or a dict."""
        value = self.values[call]
        return [float(value)] if type(value) in _FLOATS else [*map(self.outputs.plain, value)]

    def table(self) -> Array:
        """Return the values with a row for each point, and NaN where one is not finite."""
        if all(type(value) in _FLOATS for value in self.values):
            table = np.array(self.values, dtype=np.float64).reshape(-1, 1)
        else:
            parts, width = map(np.atleast_2d, self.values), max(self.outputs.count, 1)
            table = np.vstack([p if p.shape[1] == width else p.repeat(width, 1) for p in parts])
        table[np.isinf(table)] = np.nan
        return table


Watcher: TypeAlias = Callable[[Outcome], None]


def function_settings(func: object, args: object) -> list[object]:
    """Return `args`, func's parameters in scikit-learn's sense, and what a partial has bound."""
    params = func.get_params() if hasattr(func, "get_params") else {}
    found = [args, {name: own for name, own in params.items() if not hasattr(own, "get_params")}]
    if isinstance(func, functools.partial):
        found += [func.keywords, function_settings(func.func, func.args)]
    return found


@dataclass(frozen=True)
class Identity:
    """What decides a call's value beside its point and its seed, as far as pcgrad can tell."""

    # Hashes of the function's settings, and of its code.
    settings: str
    code: str
    # The types among the settings whose contents could not be read.
    opaque: list[str]
    # joblib's hash of the settings, if they have one.
    pickled: str | None

    def name(self, job: object) -> str:
        """Return the name of a run that does `job`."""
        return Fingerprint([self.settings, job]).text


class Keywords(Protocol):
    """Turns coordinates into the keywords of a call."""

    def params(self, x: Array) -> dict[str, Any]:
        """Return those of a point, or for a vectorized function of points in rows."""

    def marks(self, x: Array) -> dict[str, str]:
        """Return the hashes of those values that a journal's JSON cannot tell from others."""


class UserFunction:
    """A validated `func(x, *args)` together with the way that it wants to be called.

    With `by_name` it is ``func(**by_name.params(x))``.
    """

    def __init__(
        self,
        func: Callable[..., Any] | None,
        *,
        args: Any = (),
        vectorized: bool = False,
        crn: bool = False,
        on_error: str = "raise",
        outputs: Outputs | None = None,
        by_name: Keywords | None = None,
    ) -> None:
        if not callable(func):
            raise TypeError(f"func must be a callable func(x, *args); got {func!r}.")
        self.func, self.outputs = func, outputs or Outputs()
        self.args = args if isinstance(args, tuple) else (args,)
        self.vectorized = check_flag("vectorized", vectorized)
        self.crn = check_flag("crn", crn)
        self.skips_errors = check_choice("on_error", on_error, ("raise", "skip")) == "skip"
        self.by_name, self._rng_place = by_name, _rng_place(func, self.args, by_name is not None)
        if self.crn and not self.takes_rng:
            raise ValueError(
                "crn=True needs control of the noise: give func a parameter named rng, as in "
                "func(x, rng), leave it for pcgrad to fill, and draw every random number from it."
            )

    @property
    def takes_rng(self) -> bool:
        """Whether each call is handed a generator."""
        return self._rng_place is not None

    @property
    def identity(self) -> Identity:
        """Its settings and its code as they are now, since calls may change them."""
        settings, pickled = [function_settings(self.func, self.args), self.vectorized], None
        with suppress(Exception):
            pickled = str(joblib.hash(settings))
        found = Fingerprint(settings)
        opaque = [type(part).__name__ for part in found.opaque]
        return Identity(found.text, code_mark(self.func), opaque, pickled)

    def run(self, chunk: Chunk, watcher: Watcher | None = None) -> Outcome:
        """Make the chunk's calls, until one raises what may not pass. It never raises itself.

        With a `watcher`, each call is timed and then reported to it.
        """
        outcome = Outcome(copy.copy(self.outputs), times=[time.perf_counter()])
        try:
            with np.errstate(all="ignore" if chunk.quiet else None):
                if time.time() < chunk.deadline:
                    self._make_calls(chunk, outcome, watcher)
        except BaseException as error:
            outcome.fatal = Fault(error)
        outcome.times.append(time.perf_counter())
        return outcome

    def _make_calls(self, chunk: Chunk, outcome: Outcome, watcher: Watcher | None) -> None:
        call, values, outputs = self._bind(chunk.seeds, outcome), outcome.values, outcome.outputs
        points, rows = chunk.points.copy(), len(chunk.points) if self.vectorized else None
        for x in [points] if self.vectorized else points:
            try:
                value = call(x)
            except Exception as error:
                self._note(error, chunk, outcome)
                value = None
            if rows or outputs.count != 1 or type(value) not in _FLOATS:
                value = self._read(value, rows, chunk, outcome)
            values.append(value)
            if watcher is not None:
                outcome.times.append(time.perf_counter())
                watcher(outcome)
            if outcome.fatal is not None:
                return

    def _read(self, value: Any, rows: int | None, chunk: Chunk, outcome: Outcome) -> Any:
        if value is None:
            if not (self.skips_errors or len(outcome.values) in outcome.errors):
                raise TypeError(
                    "func must return a number, but returned None. Is a return missing? If None "
                    'marks a failed call, set on_error="skip".'
                )
            return math.nan if rows is None else np.full((rows, 1), np.nan)
        table = outcome.outputs.read(value, rows, chunk.excused is not None)
        return table[0, 0] if table.size == 1 else table

    def _bind(self, seeds: Seeds | None, outcome: Outcome) -> Callable[[Array], Any]:
        """Return a function of x alone that takes the next of the `seeds` at each call."""
        func: Callable[..., Any] = self.func if self.by_name is None else self._call_by_name
        args, place = self.args, self._rng_place
        if seeds is None:
            return (lambda x: func(x, *args)) if args else func
        streams = generators(seeds)

        def call(x: Array) -> Any:
            rng = next(streams)
            if place == _BY_KEYWORD:
                value = func(x, *args, rng=rng)
            else:
                value = func(x, *args[:place], rng, *args[place:])
            outcome.drew = outcome.drew or was_used(rng)
            return value

        return call

    def _call_by_name(self, x: Array, **rng: np.random.Generator) -> Any:
        assert self.by_name is not None
        return self.func(**self.by_name.params(x), **rng)

    def _note(self, error: Exception, chunk: Chunk, outcome: Outcome) -> None:
        """Name the points on `error`, and note whether it is a failed call or ends the run."""
        number = len(outcome.values)
        rows = slice(None) if self.vectorized else slice(number, number + 1)
        points = chunk.points[rows]
        shown = np.array2string(
            points[0], separator=", ", floatmode="unique", threshold=_SHOWN_COORDINATES
        )
        place = f"x = {shown}" if self.by_name is None else self.by_name.params(points[0])
        others = f" or at another of the {len(points)} rows of its batch" if len(points) > 1 else ""
        add_note(error, f"func raised this at {place}{others}.")
        outcome.errors[number] = text = f"{type(error).__name__}: {error}"
        needed = DOMAIN_ERROR if isinstance(error, DOMAIN_ERRORS) else ANY_ERROR
        excused = chunk.excused is not None and chunk.excused[rows].max() >= needed
        if text.startswith("TypeError") and "multiple values" in text and text.endswith("'rng'"):
            add_note(
                error,
                "pcgrad passes rng, and so does a wrapper of func. Take it out of the wrapper, or "
                "hide the parameter from pcgrad by passing lambda x: func(x).",
            )
            outcome.fatal = Fault(error)
        elif excused or self.skips_errors:
            outcome.passed = outcome.passed or Fault(error)
        else:
            outcome.fatal = Fault(error)


def _rng_place(func: Callable[..., Any], args: tuple[Any, ...], by_name: bool) -> int | None:
    """Return where among `args` a generator belongs; None if func takes none, or has its own."""
    if isinstance(func, functools.partial) and "rng" in func.keywords:
        return None
    signature = _signature(func)
    if signature is None or "rng" not in signature.parameters:
        return None
    kind, place = signature.parameters["rng"].kind, list(signature.parameters).index("rng") - 1
    if by_name or kind not in _POSITIONAL or place >= len(args):
        return len(args) if kind is inspect.Parameter.POSITIONAL_ONLY else _BY_KEYWORD
    # Here `args` reach the parameter. They are meant for it if they leave no room for another.
    try:
        signature.bind_partial(None, None, *args)
    except TypeError:
        return None
    return None if place < 0 or isinstance(args[place], _GENERATORS) else place


def _signature(func: Callable[..., Any]) -> inspect.Signature | None:
    """Return func's own signature, or that of the function that it wraps and hands keywords to."""
    for follow in (False, True):
        try:
            signature = inspect.signature(func, follow_wrapped=follow)
        except (TypeError, ValueError):
            continue
        kinds = {parameter.kind for parameter in signature.parameters.values()}
        if follow or "rng" in signature.parameters or inspect.Parameter.VAR_KEYWORD not in kinds:
            return signature
    return None
