"""Read one entry of a space, or say what is wrong with it and how to mend it."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np

from pcgrad._space.choices import Choices
from pcgrad._space.labels import is_number
from pcgrad._space.parameters import (
    Category,
    Interval,
    Ordered,
    Parameter,
    Quantiles,
    Rounded,
    Stretched,
    quantile,
)
from pcgrad._space.scales import Defaults

FORMS = (
    'Give (low, high) in floats, (low, high, "log") or (low, high, "linear"), a range, a list of '
    "choices, a distribution of scipy.stats, or a dict from choices to their own spaces."
)
_SCALES = ("log", "linear")
# A run takes powers and products of its coordinates, which stay finite for sizes within this factor
# of 1.
_MOST_SIZE = 1e30
# It works in units of 1 where a start is 0, and takes a move of more than 1e12 for divergence. Its
# tests of whole numbers need some digits to spare, too.
_MOST_WIDTH = 1e12


def read_entry(where: str, given: Any, defaults: Defaults) -> Parameter:
    """Return the parameter for `given`, which stands at `where` in the user's space."""
    try:
        own = _read(given, defaults)
        return own if defaults.is_version_0_3 else _within_reach(own)
    except (TypeError, ValueError, OverflowError) as cure:
        kind = TypeError if isinstance(cure, TypeError) else ValueError
        raise kind(f"{where} is {_shown(given)}. {cure}") from None


def _read(given: Any, defaults: Defaults) -> Parameter:
    if isinstance(given, Mapping):
        if not all(isinstance(own, Mapping) for own in given.values()):
            raise TypeError(
                "A dict must give each choice a dict of its own parameters, or {} for none, as in "
                '{"svm": {"C": (0.1, 10.0)}, "none": {}}. For dicts as choices, give a list.'
            )
        return _category(list(given))
    if hasattr(given, "ppf") or hasattr(given, "icdf"):
        return _distribution(given, defaults)
    if isinstance(given, tuple):
        return _tuple(given, defaults)
    if isinstance(given, range):
        return _whole(given, defaults.whole_ratio)
    if getattr(given, "ndim", 0) == 1:
        given = given.tolist()
    if not isinstance(given, list):
        raise TypeError(f"{FORMS} To hold it fixed, give a list of one choice.")
    if len(given) == 3 and all(map(is_number, given[:2])) and _is_scale(given[2]):
        raise ValueError(
            f"A list holds choices. Write {tuple(given)} for a range, or list the word first."
        )
    return _listed(given)


def _tuple(given: tuple[Any, ...], defaults: Defaults) -> Parameter:
    numbers = [*map(is_number, given)]
    if numbers == [True, True]:
        return _pair(given[0], given[1], None, defaults.real_ratio)
    has_scale = len(given) > 1 and _is_scale(given[-1]) and not isinstance(given[0], str | None)
    if has_scale:
        # Every positive range has a ratio of at least 0.
        ratio = 0.0 if given[-1] == "log" else math.inf
        if numbers == [True, True, False]:
            return _pair(given[0], given[1], given[2], ratio)
        if len(given) == 2 and isinstance(given[0], range):
            return _whole(given[0], ratio)
    # A range with a misspelt scale, a step or an open end must not pass for categories.
    misspelt = numbers == [True, True, False] and isinstance(given[2], str | bool)
    is_open = len(given) == 2 and any(numbers) and any(own is None for own in given)
    has_range = len(given) == 2 and isinstance(given[0], range) and isinstance(given[1], str)
    if has_scale or misspelt or is_open or has_range or (given and all(numbers)):
        raise ValueError(
            'A range is (low, high), (low, high, "log") or (low, high, "linear") with finite ends, '
            'or (range(...), "log") or (range(...), "linear"). For choices, give a list.'
        )
    return _category(given)


def _pair(low: Any, high: Any, scale: str | None, ratio: float) -> Parameter:
    if not -math.inf < low <= high < math.inf:
        raise ValueError("Give finite ends, the lower one first.")
    if not (isinstance(low, Integral) and isinstance(high, Integral)):
        return _interval(float(low), float(high), ratio)
    whole, real = range(int(low), int(high) + 1), (float(low), float(high))
    if scale == "log":
        return _whole(whole, ratio)
    cure = f"{whole} or {real}" if scale is None else f"{(whole, scale)} or {(*real, scale)}"
    raise ValueError(f"That may mean whole numbers or real ones. Write {cure}.")


def _interval(low: float, high: float, ratio: float, tail: float = 0.0) -> Interval:
    """Return the real numbers between two ends, but for the share `tail` at each."""
    if is_log := _is_log(low, high, ratio):
        factor = math.exp(tail * (math.log(high) - math.log(low)))
        return Interval(low * factor, high / factor, (low, high), is_log=is_log)
    margin = tail * high - tail * low
    return Interval(low + margin, high - margin, (low, high))


def _whole(given: range, ratio: float) -> Parameter:
    if not given:
        raise ValueError("It is empty. Give some choices, and the lower end first.")
    choices = given if given.step > 0 else given[::-1]
    first, last, step = choices[0], choices[-1], choices.step
    # Few choices that lie far apart span no magnitudes, however small the first is.
    is_log = _is_log(first if first <= 0 else max(first, step), last, ratio) and first < last
    return _rounded(choices, True) if is_log else Ordered(0, (last - first) // step, choices)


def _rounded(choices: range, is_log: bool) -> Rounded:
    first, last, step = choices[0], choices[-1], choices.step
    # The choices at the ends get their full share of the coordinate.
    low = first - (min(step, first) if is_log else step) / 2
    return Rounded(low, last + step / 2, choices, is_log=is_log)


def _is_log(low: float, high: float, ratio: float) -> bool:
    if not ratio and low <= 0:
        raise ValueError("Logarithms need positive ends. Raise the lower one, or drop the scale.")
    return low > 0 and high >= ratio * low


def _listed(given: list[Any]) -> Parameter:
    choices = [*map(_plain, given)]
    if not (choices and all(is_number(own) and math.isfinite(own) for own in choices)):
        return _category(choices)
    if len({(type(own), own) for own in choices}) < len(choices):
        raise ValueError("Give some choices, and each once.")
    # 1 and 1.0 may mean different things, as a count and a share do, and then have no order.
    if len(set(choices)) < len(choices):
        return _category(choices)
    return Ordered(0, len(choices) - 1, sorted(choices))


def _category(given: Sequence[Any]) -> Category:
    if not given:
        raise ValueError("Give some choices, and each once.")
    return Category(0, len(given) - 1, Choices([*map(_plain, given)]))


def _distribution(law: Any, defaults: Defaults) -> Parameter:
    try:
        with np.errstate(all="ignore"):
            low, high = map(float, law.support())
            shares = (defaults.tail or 0.5, 1 - (defaults.tail or 0.5))
            is_valid = all(math.isfinite(quantile(law, share)) for share in shares)
    except (TypeError, ValueError, AttributeError):
        is_valid = False
    if not is_valid:
        raise ValueError(
            "It has no finite quantiles. Give the distribution one valid number for each of its "
            "parameters, as in scipy.stats.gamma(2.0)."
        )
    # These three are ranges, beyond which earlier calls can still inform the search.
    name = getattr(getattr(law, "dist", None), "name", None)
    if name == "randint":
        return _whole(range(int(low), int(high) + 1), math.inf)
    if name == "uniform":
        return _interval(low, high, math.inf, defaults.tail)
    if name in ("loguniform", "reciprocal") and (defaults.is_version_0_3 or not _shift(law)):
        return _interval(low, high, 0.0, defaults.tail)
    # The newer continuous distributions have a pmf too, which is zero.
    is_discrete = hasattr(law, "pmf") and bool(law.pmf(quantile(law, 0.5)) > 0)
    return Quantiles(defaults.tail, 1 - defaults.tail, law, is_discrete)


def _shift(law: Any) -> Any:
    """Return the `loc` of a distribution with two shapes."""
    return law.args[2] if len(law.args) > 2 else law.kwds.get("loc", 0)


def _within_reach(own: Parameter) -> Parameter:
    """Return the parameter, on a coordinate from 0 to 1 if its own is of an extreme size."""
    if isinstance(own, Ordered) and isinstance(own.choices, range) and own.high > _MOST_WIDTH:
        own = _rounded(own.choices, False)
    if own.is_log:
        is_extreme = own.low < 1 / _MOST_SIZE or own.high > _MOST_SIZE
    else:
        is_extreme = not 1 / _MOST_SIZE <= own.high - own.low <= _MOST_WIDTH
    return Stretched(0.0, 1.0, own) if is_extreme and own.low < own.high else own


def _is_scale(value: object) -> bool:
    return isinstance(value, str) and value in _SCALES


def _plain(choice: Any) -> Any:
    return choice.item() if isinstance(choice, np.generic) else choice


def _shown(given: Any) -> str:
    if name := getattr(getattr(given, "dist", None), "name", None):
        options = [*map(repr, given.args), *(f"{k}={v!r}" for k, v in given.kwds.items())]
        return f"{name}({', '.join(options)})"
    return repr(given)
