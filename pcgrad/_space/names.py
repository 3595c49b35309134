"""Points whose coordinates have names: dicts, which mean keywords, and pandas' Series."""

from __future__ import annotations

import inspect
import math
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from pcgrad._box import Box
from pcgrad._space.choices import unwrapped
from pcgrad._space.labels import as_number, is_default, places_of
from pcgrad._space.parameters import Unreadable
from pcgrad._typing import Array, Mask
from pcgrad._validation import CoordinateError, labels_of, per_coordinate, require_order

# The options that may be dicts, and what stands for a name that they leave out. A masked entry
# gets the default of its option, and None means that there is none.
_LEFT_OUT = {
    "bounds": (None, None),
    "integrality": False,
    "x_scale": np.ma.masked,
    "min_step": np.ma.masked,
    "max_step": np.ma.masked,
    "delta1": None,
}


@dataclass(frozen=True)
class Names:
    """The `labels` of a point's coordinates, or None, and whether func takes them as keywords."""

    labels: tuple[Any, ...] | None = None
    are_keywords: bool = False
    # The coordinates that func gets as ints.
    whole: Mask | None = None

    @classmethod
    def read(cls, option: str, point: Any) -> tuple[Names, Any]:
        """Return the names of a point or of a list of points, and their numbers."""
        first = point[0] if isinstance(point, list | tuple) and point else point
        # One of scipy's sparse arrays is a dict too.
        if not isinstance(first, Mapping) or hasattr(first, "shape"):
            return cls(labels_of(point)), point
        if not first:
            raise ValueError(f"{option} is an empty dict. Give a number for each parameter.")
        for name in first:
            require_keyword(option, name)
        names = cls(tuple(first), are_keywords=True)
        return names, names.in_order(option, point)

    def in_order(self, option: str, given: Any) -> Any:
        """Return the numbers of a dict with all the names, or of a list of such. Others pass."""
        if isinstance(given, list | tuple) and given and isinstance(given[0], Mapping):
            return [self.in_order(option, own) for own in given]
        has_labels = self.are_keywords and not is_default(labels_of(given) or ())
        if not (has_labels or self.is_by_name(given)):
            return given
        if hasattr(given, "columns"):
            if self.is_among(given.index):
                rows = {label: row for row, label in enumerate(given.index)}
                given = given.iloc[self.listed(option, rows, None)]
            return self.in_order(option, given.to_dict("records"))
        values = self.listed(option, given, None)
        for label, value in zip(self.labels or (), values, strict=True):
            if np.ndim(value) or np.asarray(value).dtype.kind not in "biuf":
                raise ValueError(
                    f"{option}[{label!r}] must be one real number; got {value!r}. Give each number "
                    "a name of its own, and bind what is fixed with functools.partial."
                )
        return values

    def listed(self, option: str, given: Any, left_out: Any) -> list[Any]:
        """Return a dict's values in order. It may lack a name only if `left_out` is not None."""
        if self.labels is None:
            raise TypeError(
                f"{option} is a dict, but the point has no names. Give the point as a dict too, "
                f"or {option} as a sequence in its order."
            )
        keys, values = list(given.keys()), [value for _, value in given.items()]
        places = places_of(self.labels, keys)
        if unknown := [key for place, key in enumerate(keys) if place not in places]:
            raise ValueError(f"{option} has {unknown[0]!r}, but the names are {[*self.labels]}.")
        if left_out is None and -1 in places:
            raise ValueError(
                f"{option} lacks {self.labels[places.index(-1)]!r}. Give all of {[*self.labels]}."
            )
        return [left_out if place < 0 else values[place] for place in places]

    def options(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """Return the options `given`, with those that go by name in the order of the point."""
        found = dict(given)
        for option in [option for option in _LEFT_OUT if option in given]:
            if not self.is_by_name(value := given[option]):
                require_order(self.labels, **{option: value})
                continue
            if hasattr(value, "columns"):
                by_row = self.is_among(value.index)
                value = {k: tuple(own) for k, own in (value.T if by_row else value).items()}
            values = self.listed(option, value, _LEFT_OUT[option])
            entries = zip(self.labels or (), values, strict=True)
            found[option] = [_checked(option, label, own) for label, own in entries]
        return found

    def refuse_args(self, args: Any) -> None:
        """Raise if `args` are given beside keywords."""
        if self.are_keywords and (not isinstance(args, tuple) or args):
            raise TypeError(
                "args cannot be combined with a dict as the point, since func gets keywords. Bind "
                "them by name: functools.partial(func, name=value)."
            )

    def check_call(self, func: Any, args: Any, takes_rng: bool) -> None:
        """Raise unless func can be called with these keywords, if they are any."""
        self.refuse_args(args)
        if self.are_keywords:
            require_signature(func, "the point", self.names, self.names, takes_rng)

    def params(self, x: Array) -> dict[str, Any]:
        """Return a point by name, or the columns of points in rows."""
        whole = np.zeros(x.shape[-1], dtype=bool) if self.whole is None else self.whole
        columns = (
            np.rint(own).astype(int) if w else own.copy() for own, w in zip(x.T, whole, strict=True)
        )
        values = columns if x.ndim > 1 else (own.item() for own in columns)
        return dict(zip(self.labels or (), values, strict=True))

    def marks(self, x: Array) -> dict[str, str]:
        """Return nothing, since a journal can spell every number."""
        return {}

    def point(self, row: Mapping[str, Any]) -> Array:
        """Return the coordinates of an earlier call, or raise Unreadable."""
        x = np.array([as_number(unwrapped(row.get(name))) for name in self.names])
        if not np.isfinite(x).all():
            raise Unreadable(f"{self.names[np.argmin(np.isfinite(x))]!r} is no finite number")
        return x

    @property
    def names(self) -> list[str]:
        """The labels as text."""
        return [*map(str, self.labels or ())]

    @property
    def always(self) -> set[str]:
        """The names that every point has."""
        return set(self.names)

    def of(self, coordinate: int) -> str:
        """Return what a message calls a coordinate."""
        return str(coordinate) if self.labels is None else repr(self.labels[coordinate])

    @contextmanager
    def in_errors(self) -> Iterator[None]:
        """Give the errors that concern one coordinate its name."""
        try:
            yield
        except CoordinateError as error:
            raise ValueError(error.about(self.of(error.coordinate))) from None

    def is_by_name(self, given: Any) -> bool:
        """Return whether `given` is a dict, or beside keywords a pandas object with names."""
        axes = list(getattr(given, "axes", ())) if self.are_keywords else []
        if len(axes) == 1:
            return not is_default(axes[0])
        return isinstance(given, Mapping) or any(map(self.is_among, axes))

    def is_among(self, labels: Any) -> bool:
        """Return whether any of the `labels` is one of the names."""
        return bool(set(labels) & set(self.labels or ()))


def read_scale(x_scale: Any, x: Array, box: Box) -> Array | None:
    """Check an `x_scale`. A name that a dict has left out gets its size at x, or 1 for zero."""
    if x_scale is None:
        return None
    sizes = np.minimum(np.where(x != 0, np.abs(x), 1.0), np.where(box.width, box.width, math.inf))
    return per_coordinate("x_scale", x_scale, len(x), sizes)


def require_keyword(where: str, name: object) -> None:
    """Raise unless func can take a parameter of that `name`."""
    if not isinstance(name, str):
        raise TypeError(
            f"{where} must be a dict from names, which func gets as keywords; got the key {name!r}."
            " Use strings."
        )
    if name == "rng":
        raise ValueError(f"{where}['rng'] has the name of func's generator. Choose another.")


def require_signature(
    func: Callable[..., Any],
    where: str,
    names: Sequence[str],
    always: Collection[str],
    rng: bool,
    called: str = "func",
) -> None:
    """Raise unless func takes all of `names`, and needs only those that are `always` there."""
    try:
        signature = inspect.signature(func)
    except (TypeError, ValueError):
        return
    cure = (
        "Make the two agree: take **params for one dict, bind other arguments with "
        "functools.partial, and call a generator rng."
    )
    try:
        signature.bind_partial(**(keywords := dict.fromkeys([*names, *["rng"] * rng])))
        signature.bind(**keywords)
        cure = "That exists only under some choices: give it a default, or take **params."
        signature.bind(**dict.fromkeys([*always, *["rng"] * rng]))
    except TypeError as error:
        raise TypeError(
            f"{called} is called with the names in {where}, but {error}. {cure}"
        ) from None


def _checked(option: str, label: Any, value: Any) -> Any:
    """Return one entry of an option that goes by name."""
    if option == "integrality" or value is np.ma.masked:
        return value
    if option != "bounds":
        return float(per_coordinate(f"{option}[{label!r}]", value, 1)[0])
    pair = (None, None) if value is None else tuple(value) if np.iterable(value) else ()
    if len(pair) != 2:
        raise ValueError(
            f"bounds[{label!r}] must be (low, high), with None for no limit; got {value!r}."
        )
    return pair
