"""What stays fixed during a run."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import Bounds, OptimizeWarning

from pcgrad._box import Box, check_form, reusable
from pcgrad._calibration.formulas import PilotDesign
from pcgrad._calibration.limits import StepLimits
from pcgrad._calibration.line import FAR
from pcgrad._evaluation.outputs import Outputs
from pcgrad._optimizer.problem.feasible import Constraints, FeasibleSet, as_list
from pcgrad._optimizer.problem.observed import Observed
from pcgrad._optimizer.problem.structure import Structure
from pcgrad._space.names import read_scale
from pcgrad._space.scales import spans_decades
from pcgrad._typing import Array, Mask
from pcgrad._validation import (
    CoordinateError,
    as_point,
    check_dimension,
    check_flag,
    masked_entries,
    step_limits,
)
from pcgrad._warnings import warn

# A batch holds about this many coordinates at most (32 MB), but may always have this many pairs.
_BATCH_COORDINATES, _ALWAYS_PAIRS = 4_000_000, 64
# Constraints take dense matrices, and a round then takes seconds.
_MOST_CONSTRAINED = 500


@dataclass(frozen=True)
class Problem:
    """The validated inputs that decide the path. Arrays have shape (p,)."""

    x0: Array
    box: Box
    x_scale: Array | None
    min_step: Array
    max_step: Array
    design: PilotDesign
    crn: bool
    constraints: Constraints | None = None
    integers: Mask | None = None
    # The limits on the means of the outputs after the first.
    output_box: Box | None = None
    # The user's start, from which x0 may have been moved onto the constraints.
    given_x0: Array | None = None
    explore: bool = False
    observed: Observed | None = None
    # The coordinates that number categories, and those that are searched in logarithms.
    categories: Mask | None = None
    logs: Mask | None = None
    # None if func sees every coordinate as it is. A run that is resumed has it from the space.
    structure: Structure | None = field(default=None, metadata={"saved": False})
    # In a reduced problem, a row for each coordinate that equalities imply: its slopes, its offset,
    # and 1 if it is a whole number.
    implied: Array | None = field(default=None, metadata={"saved": False})
    # False for a descent whose probes have shown that the bounds say nothing of the scale.
    trusts_box: bool = field(default=True, metadata={"saved": False})

    @classmethod
    def from_options(
        cls,
        x0: ArrayLike,
        *,
        bounds: Any = None,
        pilot: Mapping[str, Any] | None = None,
        x_scale: ArrayLike | None = None,
        min_step: ArrayLike | None = None,
        max_step: ArrayLike | None = None,
        crn: bool = False,
        constraints: Any = (),
        integrality: ArrayLike | None = None,
        output_bounds: Any = None,
        explore: bool = False,
        observed: Any = None,
        sigma: Any = None,
        loss: Any = "linear",
    ) -> Problem:
        """Check the user's options. `pilot` has the parameters of an estimator."""
        start = as_point("x0", x0)
        check_dimension("x0", start.size)
        box = Box.from_bounds(bounds, start.size)
        check_form(bounds, start)
        if (integers := _read_integrality(integrality, start.size)) is not None:
            box = _whole_box(box, integers)
        if np.any(box.clip(start) != start):
            # Not an error, since basinhopping hops without regard to the bounds.
            warn("x0 lies outside the bounds, and is moved onto them.", OptimizeWarning)
            start = as_point("x0", box.clip(start))
        constraints, output_box = as_list(constraints), _read_output_bounds(output_bounds)
        data = Observed.from_options(observed, sigma, loss)
        if data and (output_box or integers is not None):
            raise ValueError(
                "observed cannot be combined with output_bounds or integrality. Leave them out, "
                "and fit once for each whole number that is in question."
            )
        if start.size > _MOST_CONSTRAINED and (
            constraints or output_box or data or integers is not None
        ):
            raise ValueError(
                "With constraints, integrality, output_bounds or observed the limit is "
                f"{_MOST_CONSTRAINED} coordinates; x0 has {start.size}. Vary fewer parameters."
            )
        if check_flag("explore", explore) and not np.isfinite(box.width).all():
            raise CoordinateError(
                "explore=True searches the whole box, and needs finite bounds; coordinate "
                "{} has none. Give it a plausible range.",
                np.argmin(np.isfinite(box.width)),
            )
        problem = cls(
            start,
            box,
            read_scale(x_scale, start, box),
            *step_limits(min_step, max_step, start.size),
            PilotDesign.from_params(pilot or {}, start.size),
            check_flag("crn", crn),
            Constraints.from_scipy(constraints, start),
            integers,
            output_box,
            explore=bool(explore),
            observed=data,
        )
        return problem.with_default_logs(masked_entries(x_scale))

    def with_default_logs(self, unscaled: Mask | bool = False) -> Problem:
        """Return the problem with logarithms for bounds that span decades, if nothing forbids.

        An `x_scale` does, but for the coordinates that the user has left `unscaled`.
        """
        logs = spans_decades(self.box) & ~self.whole & self.has_free_steps
        logs &= (unscaled | (self.x_scale is None)) & (self.constraints is None)
        return replace(self, logs=logs | self.in_logs)

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self.x0.size

    @property
    def batch_pairs(self) -> int:
        """The most pairs that one batch should hold."""
        return max(_BATCH_COORDINATES // (2 * max(self.dim, 1)), _ALWAYS_PAIRS)

    @property
    def has_constraints(self) -> bool:
        """Whether more than bounds limit the calls."""
        return self.constraints is not None or self.integers is not None

    @property
    def lacks_functions(self) -> bool:
        """Whether it has nonlinear constraints as a checkpoint holds them, without functions."""
        given = self.constraints
        return given is not None and any(constraint.fun is None for constraint in given.nonlinear)

    @property
    def has_limits(self) -> bool:
        """Whether more than bounds limit the answer."""
        return self.has_constraints or self.output_box is not None

    @property
    def whole(self) -> Mask:
        """Which coordinates are whole numbers."""
        return np.zeros(self.dim, dtype=bool) if self.integers is None else self.integers

    @property
    def in_logs(self) -> Mask:
        """Which coordinates are searched in logarithms."""
        return np.zeros(self.dim, dtype=bool) if self.logs is None else self.logs

    @property
    def has_free_steps(self) -> Mask:
        """Which coordinates have neither a `min_step` nor a `max_step`."""
        return np.asarray((self.min_step == 0) & np.isinf(self.max_step))

    def expected_outputs(self, width: int, names: list[str] | None) -> Outputs:
        """Return what func must return, given what its calls have shown so far."""
        known = tuple(names) if names else None
        if self.observed is not None:
            return Outputs(width, known, check=self.observed.matched)
        cure = (
            f"There must be {self.outputs}: the objective, and one for each pair in output_bounds. "
            "To fit several outputs to data, give observed to PCSPSA."
        )
        return Outputs(self.outputs, known, cure)

    def costs(self, values: Array, names: Sequence[str] | None) -> Array:
        """Return what the run minimises, for calls with rows of `values` under those `names`."""
        if self.observed is None or np.isnan(values).all():
            return values[:, 0].copy()
        return self.observed.matched(values.shape[1], names).costs(values)

    def missing(self, values: Array, costs: Array, names: Sequence[str] | None) -> Mask:
        """Return which of the outputs that the run needs each of those calls lacks."""
        if self.observed is None or np.isnan(costs).all():
            return np.asarray(np.isnan(np.column_stack([costs, values[:, 1 : self.outputs]])))
        used = self.observed.matched(values.shape[1], names).used
        return np.asarray(np.isnan(values[:, used] + costs[:, None]))

    @property
    def unordered(self) -> Mask:
        """Which coordinates number categories."""
        return np.zeros(self.dim, dtype=bool) if self.categories is None else self.categories

    def exists(self, points: Array) -> Mask:
        """Return which coordinates exist under the choices of each point."""
        return self.structure.exists(points) if self.structure else np.ones(points.shape, bool)

    def movable(self, x: Array) -> Mask:
        """Return the coordinates that a descent from x moves."""
        return np.asarray(self.exists(x) & ~self.unordered)

    def deciding(self, category: int) -> Mask:
        """Return the coordinate of a `category`, and those that decide whether it exists."""
        routes = self.structure.routes[category] if self.structure else []
        return np.isin(np.arange(self.dim), [category, *(k for own in routes for k, _ in own)])

    def as_called(self, points: Array) -> Array:
        """Return `points` in a form that is the same for all that func cannot tell apart."""
        if self.structure is None:
            return points
        return self.structure.rounded(np.where(self.exists(points), points, self.x0))

    def part(self, kept: Mask) -> Problem:
        """Return the problem in some of its coordinates, with its constraints left as they are."""
        names = ("x0", "x_scale", "min_step", "max_step", "integers", "categories", "logs")
        parts = {name: own[kept] for name in names if (own := getattr(self, name)) is not None}
        delta1 = None if self.design.delta1 is None else self.design.delta1[kept]
        design = replace(self.design, delta1=delta1)
        structure = self.structure and self.structure.part(kept)
        return replace(self, box=self.box.part(kept), design=design, structure=structure, **parts)

    @property
    def output_limits(self) -> Box:
        """The `output_box`, which may have no sides."""
        return self.output_box or Box(np.empty(0), np.empty(0))

    @property
    def outputs(self) -> int:
        """How many numbers the function returns."""
        return 1 + len(self.output_limits.lower)

    @cached_property
    def feasible(self) -> FeasibleSet:
        """The feasible set."""
        implied = np.empty((0, self.dim + 2)) if self.implied is None else self.implied
        wholes = implied[implied[:, -1] > 0, :-1]
        return FeasibleSet(self.box, self.constraints, self.whole, wholes, self.scale)

    def with_implied(self, moves: Array) -> Array:
        """Return `moves`, which have a row for each coordinate, with the implied ones' below."""
        if self.implied is None or not len(self.implied):
            return moves
        return np.concatenate([moves, self.implied[:, :-2] @ moves])

    @cached_property
    def step_limits(self) -> StepLimits:
        """The start, with the limits on the steps around it. A bound may shorten any step."""
        least = np.minimum(self.min_step, self.box.width / 4)
        limits = StepLimits(
            self.x0, self.box, self.x_scale, least, self.max_step, "central", self.crn
        )
        return limits if self.trusts_box else _without_far_bounds(limits)

    @property
    def guessing_limits(self) -> StepLimits:
        """The `step_limits` from which to guess the scales. A box with a guard suggests none."""
        has_guard = np.any(np.isfinite(self.box.width) & self._is_far)
        return _without_far_bounds(self.step_limits) if has_guard else self.step_limits

    @cached_property
    def scale(self) -> Array:
        """The larger of the guesses at each coordinate's scale."""
        return np.asarray(self.step_limits.guesses.max(axis=0))

    @cached_property
    def boxed(self) -> Mask:
        """Which coordinates may take their scale from their bounds.

        Those must be finite, and no mere guard far from x0. Constraints may leave only a sliver.
        """
        plain = self.trusts_box and self.x_scale is None and not self.constraints
        return ~self._is_far & plain

    @property
    def _is_far(self) -> Mask:
        # The more coordinates there are, the nearer to zero one of them starts by chance.
        return self.box.width >= FAR * self.dim * self.scale


def _without_far_bounds(limits: StepLimits) -> StepLimits:
    """Turn the further bound of each coordinate that is wide beside x into a limit on its steps."""
    box, up = limits.box, limits.open_side > 0
    wide = np.isfinite(box.width) & (box.width > np.maximum(np.abs(limits.x), 1))
    opened = Box(np.where(wide & ~up, -np.inf, box.lower), np.where(wide & up, np.inf, box.upper))
    most = np.minimum(replace(limits, box=opened).most, limits.room(limits.open_side))
    return replace(limits, box=opened, max_step=np.where(wide, most, limits.max_step))


def _read_integrality(given: ArrayLike | None, dim: int) -> Mask | None:
    flags = np.asarray(False if given is None else given)
    if flags.shape not in {(), (1,), (dim,)} or not np.isin(flags, (0, 1)).all():
        raise ValueError(
            f"integrality must be one True or False, or one for each of {dim} coordinates; got "
            f"{given!r}."
        )
    return np.broadcast_to(flags, dim).astype(bool) if flags.any() else None


def _whole_box(box: Box, integers: Mask) -> Box:
    box = Box(
        np.where(integers, np.ceil(box.lower), box.lower),
        np.where(integers, np.floor(box.upper), box.upper),
    )
    if np.any(box.width < 0):
        raise CoordinateError(
            "The bounds of coordinate {} hold no whole number, so "
            "the problem is infeasible. Widen them, or change its integrality.",
            np.argmax(box.width < 0),
        )
    return box


def _read_output_bounds(given: Any) -> Box | None:
    if given is None or (isinstance(given := reusable(given), list | tuple) and not given):
        return None
    if isinstance(given, Mapping):
        raise TypeError(
            "output_bounds must be a list of (low, high), in the order of func's outputs. Return "
            f"the objective first, and then {list(given)}."
        )
    if isinstance(given, Bounds):
        count = np.broadcast(given.lb, given.ub).size
    else:
        pairs = np.array(given, dtype=object)
        count = len(pairs) if pairs.ndim > 1 else 1
    return Box.from_bounds(given, count, "output_bounds")
