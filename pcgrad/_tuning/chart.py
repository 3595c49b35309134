"""What the plots need of a tuning run, as plain numbers and text that any process can unpickle."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult

from pcgrad._optimizer.problem.structure import Structure
from pcgrad._space.parameters import Interval, Ordered, Parameter, Rounded, Unreadable
from pcgrad._space.space import Space
from pcgrad._tuning.importance.effects import Curve, Effects
from pcgrad._typing import Array

# A range without an axis of its own, such as a distribution, has so many ticks, one apart.
_TICKS = 5
# Of more choices than this, only some are labelled.
_MOST_LABELS = 30
# A longer label is cut.
_LONGEST_LABEL = 24


class Track(NamedTuple):
    """One name on an axis. A position is its value, or with `ticks` a place among their labels.

    NaN stands where the name does not exist. The `curves` have one entry for each of its ranges,
    under the choices that lead there.
    """

    ends: tuple[float, float]
    is_log: bool
    is_ordered: bool
    ticks: dict[float, str] | None
    calls: Array
    path: Array
    path_stderr: Array
    start: float
    answer: float
    curves: dict[str, Curve]
    # The choices under which it exists, or "" for any.
    condition: str


class Chart(NamedTuple):
    """The `tracks` by name, and the `values` of their calls: earlier ones, and then the run's own.

    All values have the user's sign. `median` and `worst` are as in `Effects`, and `start` is the
    mean at the start.
    """

    tracks: dict[str, Track]
    values: Array
    sign: float
    median: float
    worst: float
    start: float

    @property
    def caveat(self) -> str:
        """What the importances have made of any wild values."""
        count = np.count_nonzero(self.sign * self.values > self.sign * self.worst)
        values = "1 wild value counts" if count == 1 else f"{count} wild values count"
        return f"In the importances, {values} as {self.worst:.4g}." if count else ""


def chart_of(
    space: Space,
    points: Array,
    costs: Array,
    effects: Effects,
    result: OptimizeResult,
    sign: float,
    start: float,
) -> Chart:
    """Return the chart of some calls, and of the optimizer's `result`.

    `start` is the cost at the start, or NaN if only the calls there can say.
    """
    path = result.history["x"]
    rows = np.vstack([points, path, space.x0, result.x])
    structure = Structure.of(space)
    exists, rows = structure.exists(rows), structure.rounded(rows)
    at_start = costs[np.all((points == space.x0) | ~exists[-2], axis=1) & np.isfinite(costs)]
    if math.isnan(start) and len(at_start):
        start = float(at_start.mean())
    coordinates: dict[str, list[int]] = {name: [] for name in space.names}
    for k, name in enumerate(space.names):
        coordinates[name].append(k)
    tracks = {}
    for name, own in coordinates.items():
        parameters = [space.parameters[k] for k in own]
        maps, ticks = _axis(parameters)
        positions, errors = np.full(len(rows), np.nan), np.full(len(path), np.nan)
        ends, curves, walked = [], {}, slice(len(points), -2)
        for k, parameter, placed in zip(own, parameters, maps, strict=True):
            positions[exists[:, k]] = placed(rows[exists[:, k], k])
            ends += [*placed(np.array([parameter.low, parameter.high], dtype=np.float64))]
            slope = (ends[-1] - ends[-2]) / ((parameter.high - parameter.low) or 1)
            if parameter.is_ordered:
                has = exists[walked, k]
                errors[has] = slope * result.history["x_stderr"][has, k]
            if curve := effects.curves.get(k):
                curve = Curve(placed(curve.x), sign * curve.mean, curve.stderr)
                curves[_condition(space, k)] = curve
        tracks[name] = Track(
            (float(min(ends)), float(max(ends))),
            ticks is None and all(own.is_log for own in parameters),
            all(own.is_ordered for own in parameters),
            ticks,
            positions[: len(points)],
            positions[walked],
            errors,
            float(positions[-2]),
            float(positions[-1]),
            curves,
            "" if name in space.always else " or ".join(_condition(space, k) for k in own),
        )
    levels = (sign * own for own in (effects.median, effects.worst, start))
    return Chart(tracks, sign * costs, sign, *levels)


def _axis(
    parameters: list[Parameter],
) -> tuple[list[Callable[[Array], Array]], dict[float, str] | None]:
    """Return what turns each range's coordinates into positions on one axis, and any ticks."""

    def line(first: float, slope: float) -> Callable[[Array], Array]:
        return lambda x: first + slope * x

    maps, ticks, first = [], dict[float, str](), 0.0
    for own in parameters:
        if isinstance(own, Interval | Rounded):
            maps.append(line(0, 1))
        elif isinstance(own, Ordered) and isinstance(own.choices, range):
            maps.append(line(float(own.choices.start), float(own.choices.step)))
    if len(maps) == len(parameters):
        return maps, None
    maps = []
    for own in parameters:
        width = own.high - own.low
        slope = 1.0 if own.is_whole else (_TICKS - 1) / (width or 1)
        offset = first - slope * own.low
        maps.append(line(offset, slope))
        ticks |= {float(offset + slope * x): label for x, label in _ticks(own).items()}
        first += slope * width + 1
    return maps, ticks


def _ticks(parameter: Parameter) -> dict[float, str]:
    """Return labels by coordinate: of the choices, or of round numbers."""
    if parameter.is_whole:
        count = int(parameter.high) + 1
        chosen = range(0, count, math.ceil(count / _MOST_LABELS))
        return {k: _label(parameter.value(k)) for k in chosen}
    spread = np.linspace(parameter.low, parameter.high, _TICKS)
    ticks = {}
    for x in spread:
        value = parameter.value(x)
        # The shortest number that lies within a third of the way to the next tick.
        for digits in (1, 2, 3, 6):
            short = float(f"{value:.{digits}g}")
            try:
                if abs((place := parameter.coordinate(short)) - x) < (spread[1] - spread[0]) / 3:
                    ticks[place] = f"{short:g}"
                    break
            except Unreadable:
                continue
    return ticks


def _condition(space: Space, coordinate: int) -> str:
    """Return the last choice of each route to a coordinate."""
    lasts = (route[-1] for route in space.routes[coordinate] if route)
    return " or ".join(_label(space.parameters[k].value(choice)) for k, choice in lasts)


def _label(value: Any) -> str:
    text = f"{value:g}" if isinstance(value, float) and value % 1 else value
    text = " ".join(str(getattr(value, "__name__", text)).split())
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 3] + "..."
