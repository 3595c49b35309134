"""The kinds of parameter. Each turns one coordinate into the value that func gets, and back."""

from __future__ import annotations

import math
import sys
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from pcgrad._space.choices import Choices, unwrapped
from pcgrad._space.labels import as_number

# A number within this share of a choice is that choice, as a float32 column leaves it.
_SAME_CHOICE = 1e-6
# A distribution is known by these quantiles, which cover its body and both tails.
_KNOWN_BY = (0.001, 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98, 0.999)
# Versions of scipy agree on so many of their digits.
_KNOWN_DIGITS = 8


class Unreadable(ValueError):
    """A cell has no coordinate. The text says why, as the end of a sentence about the parameter."""


@dataclass(frozen=True)
class Parameter(ABC):
    """A coordinate from `low` to `high`."""

    low: float
    high: float
    is_log: bool = field(default=False, kw_only=True)
    # Whether the coordinate is a whole number, and whether its order means anything.
    is_whole: ClassVar[bool] = False
    is_ordered: ClassVar[bool] = True

    @property
    def middle(self) -> float:
        """The coordinate of the default start."""
        if not self.is_log:
            return (self.low + self.high) / 2
        return min(max(math.sqrt(self.low * self.high), self.low), self.high)

    @property
    def grid(self) -> tuple[float, float, float]:
        """The first, the last and the step of the numbers that a real coordinate is rounded to."""
        return 0, 0, 0

    @property
    @abstractmethod
    def meaning(self) -> object:
        """What decides the value at a coordinate. Journals and checkpoints hold its hash."""

    @abstractmethod
    def value(self, x: float) -> Any:
        """Return what func gets at the coordinate x."""

    @abstractmethod
    def coordinate(self, cell: Any) -> float:
        """Return where an earlier call lies, which may be beyond the ends, or raise Unreadable."""

    @abstractmethod
    def started(self, value: Any) -> tuple[Parameter, float]:
        """Return a parameter that gives exactly `value`, and where, or raise Unreadable."""

    def error(self, x: float, stderr: float) -> float:
        """Return the error of the value, given that of its coordinate x."""
        return float(stderr)

    def _number(self, cell: Any) -> float:
        if not math.isfinite(number := as_number(unwrapped(cell))):
            raise Unreadable("is no finite number")
        if self.is_log and number <= 0:
            raise Unreadable("is not positive, and so has no logarithm")
        return number


@dataclass(frozen=True)
class Interval(Parameter):
    """Real numbers, which are their own coordinate. A start may lie anywhere within `ends`."""

    ends: tuple[float, float]

    @property
    def meaning(self) -> object:
        return None

    def value(self, x: float) -> float:
        return float(x)

    def coordinate(self, cell: Any) -> float:
        return self._number(cell)

    def started(self, value: Any) -> tuple[Parameter, float]:
        if not self.ends[0] <= (x := as_number(value)) <= self.ends[1]:
            raise Unreadable(f"is not in {self.ends}")
        return replace(self, low=min(self.low, x), high=max(self.high, x)), x


@dataclass(frozen=True)
class Ordered(Parameter):
    """Numbers in ascending order, whose coordinate is their place."""

    choices: Sequence[Any]
    is_whole = True

    @property
    def middle(self) -> float:
        return self.high // 2

    @property
    def meaning(self) -> object:
        return self.choices

    def value(self, x: float) -> Any:
        return self.choices[round(x)]

    def coordinate(self, cell: Any) -> float:
        number = self._number(cell)
        below = int(np.clip(bisect_right(self.choices, number) - 1, 0, max(self.high - 1, 0)))
        x = float(below + (number - self.choices[below]) / self._gap(below))
        nearest = round(min(max(x, 0), self.high))
        is_same = math.isclose(number, self.choices[nearest], rel_tol=_SAME_CHOICE)
        return nearest if is_same else x

    def started(self, value: Any) -> tuple[Parameter, float]:
        if not 0 <= (x := self.coordinate(value)) <= self.high or x % 1:
            raise Unreadable(f"is not in {self.choices}")
        return self, x

    def error(self, x: float, stderr: float) -> float:
        return float(stderr * self._gap(round(x)))

    def _gap(self, place: int) -> float:
        below = min(place, len(self.choices) - 2)
        return float(self.choices[below + 1] - self.choices[below]) if below >= 0 else 1.0


@dataclass(frozen=True)
class Rounded(Parameter):
    """The numbers of an ascending range. The coordinate is real, and func gets the nearest one."""

    choices: range

    @property
    def middle(self) -> float:
        return float(self.value(super().middle))

    @property
    def grid(self) -> tuple[float, float, float]:
        return self.choices[0], self.choices[-1], self.choices.step

    @property
    def meaning(self) -> object:
        return "rounded", self.choices

    def value(self, x: float) -> int:
        first, last, step = self.choices[0], self.choices[-1], self.choices.step
        return min(max(first + step * round((x - first) / step), first), last)

    def coordinate(self, cell: Any) -> float:
        return self._number(cell)

    def started(self, value: Any) -> tuple[Parameter, float]:
        if self.value(x := self._number(value)) != x:
            raise Unreadable(f"is not in {self.choices}")
        return self, x


@dataclass(frozen=True)
class Quantiles(Parameter):
    """The values of a distribution `law`, whose coordinate is the share that lies below them.

    At the coordinate of a `start` it gives that very value, which round-off would change.
    """

    law: Any
    is_discrete: bool
    start: tuple[float, Any] | None = None

    @property
    def middle(self) -> float:
        return 0.5

    @property
    def meaning(self) -> object:
        # The object itself holds caches and a generator, which change as it is used.
        values = [quantile(self.law, share) for share in _KNOWN_BY]
        numbers = [*values, *map(self.law.cdf, values)]
        return "quantiles", [f"{number:.{_KNOWN_DIGITS}g}" for number in numbers]

    def value(self, x: float) -> Any:
        if self.start is not None and x == self.start[0]:
            return self.start[1]
        return self._typed(quantile(self.law, x))

    def coordinate(self, cell: Any) -> float:
        number, (least, most) = self._number(cell), self.law.support()
        mass = float(self.law.pmf(number)) if self.is_discrete else 0.0
        if not least <= number <= most or (self.is_discrete and not mass):
            raise Unreadable("is a value that its distribution never draws")
        return float(self.law.cdf(number)) - mass / 2

    def started(self, value: Any) -> tuple[Parameter, float]:
        # At 0 and 1 a quantile may be infinite, and so it is on the way there.
        x = min(max(self.coordinate(value), sys.float_info.epsilon), 1 - sys.float_info.epsilon)
        start = x, self._typed(self._number(value))
        return replace(self, low=min(self.low, x), high=max(self.high, x), start=start), x

    def error(self, x: float, stderr: float) -> float:
        low, high = max(x - stderr, self.low), min(x + stderr, self.high)
        if not (low < high and math.isfinite(stderr)):
            return float(stderr)
        return float(stderr * (self.value(high) - self.value(low)) / (high - low))

    def _typed(self, number: float) -> Any:
        return int(number) if self.is_discrete and number.is_integer() else number


def quantile(law: Any, share: float) -> float:
    """Return a quantile of one of scipy's distributions, whose newer kind calls it `icdf`."""
    return float(law.ppf(share) if hasattr(law, "ppf") else law.icdf(share))


@dataclass(frozen=True)
class Stretched(Parameter):
    """A range too vast or too fine for the arithmetic of a run, laid on the interval from 0 to 1.

    The `inner` parameter has the values. At the coordinate of a `start` it gives that very value.
    """

    inner: Parameter
    start: tuple[float, float] | None = None

    @property
    def meaning(self) -> object:
        inner = self.inner
        return "stretched", inner.low, inner.high, inner.is_log, inner.meaning

    def value(self, x: float) -> Any:
        is_start = self.start is not None and x == self.start[0]
        return self.inner.value(self.start[1] if self.start and is_start else self._to_inner(x))

    def coordinate(self, cell: Any) -> float:
        return self._from_inner(self.inner.coordinate(cell))

    def started(self, value: Any) -> tuple[Parameter, float]:
        inner, own = self.inner.started(value)
        stretched = replace(self, inner=inner)
        x = min(max(stretched._from_inner(own), 0.0), 1.0)
        return replace(stretched, start=(x, own)), x

    def error(self, x: float, stderr: float) -> float:
        low, high = self._ends
        return float(stderr) * (high - low) * (self._to_inner(x) if self.inner.is_log else 1)

    @property
    def _ends(self) -> tuple[float, float]:
        low, high = self.inner.low, self.inner.high
        return (math.log(low), math.log(high)) if self.inner.is_log else (low, high)

    def _to_inner(self, x: float) -> float:
        (low, high), share = self._ends, float(x)
        level = min(low * (1 - share) + high * share, high)
        own = math.exp(level) if self.inner.is_log else level
        return min(max(own, self.inner.low), self.inner.high)

    def _from_inner(self, own: float) -> float:
        (low, high), level = self._ends, math.log(own) if self.inner.is_log else own
        # The difference of two halves cannot overflow.
        return (level / 2 - low / 2) / (high / 2 - low / 2)


@dataclass(frozen=True)
class Category(Parameter):
    """Choices without an order, whose coordinate is their place."""

    choices: Choices
    is_whole = True
    is_ordered = False

    @property
    def middle(self) -> float:
        return 0.0

    @property
    def meaning(self) -> object:
        return self.choices.essences

    def value(self, x: float) -> Any:
        return self.choices.values[round(x)]

    def coordinate(self, cell: Any) -> float:
        if len(places := self.choices.places(cell)) == 1:
            return float(min(places))
        raise Unreadable("could be several of its choices" if places else "is none of its choices")

    def started(self, value: Any) -> tuple[Parameter, float]:
        try:
            return self, self.coordinate(value)
        except Unreadable as cause:
            raise Unreadable(f"{cause}, {list(self.choices.values)}") from None

    def error(self, x: float, stderr: float) -> float:
        return math.nan
