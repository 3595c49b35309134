"""The optimizer turned inside out, for functions that are evaluated elsewhere."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import OptimizeResult

from pcgrad._evaluation.threads import own_work
from pcgrad._files import locked
from pcgrad._optimizer import checkpoint
from pcgrad._optimizer.budget import Limits
from pcgrad._optimizer.door import read_job, shown, told
from pcgrad._optimizer.loop import Run
from pcgrad._optimizer.notes import Trials
from pcgrad._optimizer.previous import read_previous
from pcgrad._optimizer.problem.coordinates import Coordinates
from pcgrad._optimizer.problem.feasible import Constraints
from pcgrad._space.names import Names
from pcgrad._typing import Array, Indices, RandomStateLike
from pcgrad._validation import as_path, root_entropy
from pcgrad._warnings import warn


class PCSPSAOptimizer:
    """Minimise a noisy function that you evaluate yourself, one batch at a time.

    This is the algorithm of `PCSPSA`: told the same values, it takes the same path.

    Parameters
    ----------
    x0 : array_like of shape (p,)
        The start. A Series gives the result names.
    bounds, constraints, integrality, output_bounds, maxfev, maxiter, tol, estimator
        As for `PCSPSA`.
    explore, previous, observed, sigma, loss, x_scale, min_step, max_step, batch_size, random_state
        As for `PCSPSA`.
    crn : bool, default=False
        Promise to evaluate rows ``2i`` and ``2i + 1`` of each batch with the same random numbers,
        and each such pair with fresh ones. Following `streams` instead shares them more widely,
        which is more accurate.

    Examples
    --------
    >>> import numpy as np
    >>> from pcgrad import PCSPSAOptimizer
    >>> rng = np.random.default_rng(0)
    >>> optimizer = PCSPSAOptimizer([0.0, 0.0], maxfev=400, random_state=0)
    >>> while not optimizer.done:
    ...     points = optimizer.ask()
    ...     optimizer.tell(np.sum((points - 3) ** 2, axis=1) + rng.normal(size=len(points)))
    >>> optimizer.result().x.round(1)
    array([3., 3.])
    """

    @own_work()
    def __init__(
        self,
        x0: ArrayLike,
        *,
        bounds: Any = None,
        constraints: Any = (),
        integrality: ArrayLike | None = None,
        output_bounds: Any = None,
        explore: bool = False,
        previous: Any = None,
        observed: Any = None,
        sigma: Any = None,
        loss: str = "linear",
        maxfev: int | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
        estimator: Any = None,
        x_scale: ArrayLike | None = None,
        min_step: ArrayLike | None = None,
        max_step: ArrayLike | None = None,
        crn: bool = False,
        batch_size: int | None = None,
        random_state: RandomStateLike = None,
    ) -> None:
        names, numbers = Names.read("x0", x0)
        if names.are_keywords:
            raise TypeError(
                "PCSPSAOptimizer asks for arrays, so x0 cannot be a dict. Use Tuner for trials by "
                "name, or pass list(x0.values())."
            )
        problem, notes, reader, start = read_job(
            names,
            numbers,
            estimator,
            bounds=bounds,
            x_scale=x_scale,
            min_step=min_step,
            max_step=max_step,
            crn=crn,
            constraints=constraints,
            integrality=integrality,
            output_bounds=output_bounds,
            explore=explore,
            observed=observed,
            sigma=sigma,
            loss=loss,
        )
        earlier = read_previous(problem, notes, previous, reader)
        self._notes = replace(notes, earlier=earlier.columns)
        limits = Limits.from_options(
            maxfev=maxfev, maxiter=maxiter, tol=tol, batch_size=batch_size, dim=problem.dim
        )
        self._run = Run.begin(
            problem, limits, root_entropy(random_state), start=start, previous=earlier.calls
        )
        # Whether a batch is out, and whether its points are unknown, being an earlier algorithm's.
        self._asked = self._stale = False
        self._loaded = False

    @property
    def done(self) -> bool:
        """Whether the run is over, so that there is nothing more to ask."""
        return (self._run if self._run.coordinates.problem.lacks_functions else self._ready()).done

    @own_work()
    def ask(self) -> Array:
        """Return the next points to evaluate. Until `tell`, every call returns the same ones.

        Returns
        -------
        ndarray of shape (m, p)
            Points that may be called; m is even and varies. Evaluate repeated rows afresh each
            time, since they measure the noise.
        """
        if self.done:
            raise RuntimeError("The run is over: check `done` before ask(), and call result().")
        points = self._ready().ask()
        self._asked, self._stale = True, False
        return points

    @own_work()
    def streams(self) -> Indices:
        """Return which points of the last `ask` should share their random numbers, under `crn`.

        Returns
        -------
        ndarray of int, shape (m,)
            Rows with equal numbers share a stream, and each number is a fresh one in each batch.
            Rows ``2i`` and ``2i + 1`` always share. Without `crn`, no rows do.
        """
        if not self._asked or (self._ready() and self._stale):
            raise RuntimeError("No points are waiting for values: call ask() before streams().")
        return self._run.streams()

    @own_work()
    def tell(self, values: ArrayLike) -> None:
        """Report the values at the points of the last `ask`. A refused call changes nothing.

        Parameters
        ----------
        values : array_like of shape (m,)
            In the order of the points, with NaN for an evaluation that failed. With k pairs of
            `output_bounds` the shape is (m, 1 + k), and the objective comes first. With `observed`
            there is a column for each output. A DataFrame or a list of dicts gives them names.
        """
        if not self._asked:
            raise RuntimeError(
                "No points are waiting for values: call ask() before each tell(), and tell each "
                "batch once."
            )
        run = self._ready()
        problem = run.coordinates.problem
        each = f"the objective and {problem.outputs - 1} more output(s)"
        each = "the outputs" if problem.observed else "one number" if problem.outputs == 1 else each
        usage = (
            f"values must hold {each} for each point from ask(). Tell NaN for a point that could "
            "not be evaluated."
        )
        outputs = problem.expected_outputs(run.tally.width, run.tally.names)
        try:
            rows = outputs.read_rows(values)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{usage} {error}") from error
        count = self._stale_count(rows) if self._stale else len(run.ask())
        if len(rows) != count:
            raise ValueError(f"{usage} Got {len(rows)} for {count} points.")
        if self._stale:
            self._run, self._asked, self._stale = run.charged(count).restarted(), False, False
            warn("These points were asked for by an earlier pcgrad. They count, but go unused.")
            return
        batch = Trials.untimed(run.ask(), rows)
        (self._run, self._notes), self._asked = told(run, self._notes, batch, outputs.names), False

    @own_work()
    def result(self) -> OptimizeResult:
        """Return the result so far, with the fields that `PCSPSA` gives. It costs no calls."""
        return shown(self._run, self._notes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole state to `path`, atomically. It may be called between ask and tell."""
        with locked(target := as_path("path", path)):
            checkpoint.write(target, self._run, self._notes, self._asked, self._stale)

    @classmethod
    def load(cls, path: str | os.PathLike[str], *, constraints: Any = None) -> PCSPSAOptimizer:
        """Return the optimizer in a file from `save`, or from the `checkpoint` of `PCSPSA`.

        A file holds no functions. To go on under nonlinear `constraints`, pass them all again.
        """
        optimizer = cls.__new__(cls)
        path = as_path("path", path)
        run, optimizer._notes, optimizer._asked, optimizer._stale = checkpoint.read(path)
        if constraints is not None:
            saved = run.coordinates.problem
            problem = replace(saved, constraints=Constraints.from_scipy(constraints, saved.x0))
            if checkpoint.differences(saved, problem):
                raise ValueError("These constraints differ from the saved run's. Pass the same.")
            run = replace(run, coordinates=Coordinates(problem))
        optimizer._run, optimizer._loaded = run, True
        return optimizer

    @own_work()
    def _ready(self) -> Run:
        """Return the run, ready for its next batch."""
        if self._run.coordinates.problem.lacks_functions:
            raise RuntimeError(
                "A checkpoint cannot hold the functions of nonlinear constraints. Pass them again, "
                "as in PCSPSAOptimizer.load(path, constraints=...)."
            )
        if self._loaded:
            run = self._run.resumed()
            self._stale |= self._asked and run is not self._run
            self._run, self._loaded = run, False
        return self._run

    def _stale_count(self, told: Array) -> int:
        """Return the rows of `told`, if an earlier algorithm can have asked for as many."""
        count, left = len(np.atleast_1d(told)), self._run.calls_left
        if count % 2 or not 0 < count <= left:
            raise ValueError(
                f"values must have a row for each point that was asked for: an even number, up to "
                f"the {left} calls that are left; got {count}. Or call ask() for a new batch."
            )
        return count

    def __repr__(self) -> str:
        run = self._run
        spent = f"{run.tally.nfev} of {run.limits.maxfev} calls"
        dim = run.coordinates.problem.dim
        return f"<PCSPSAOptimizer: {dim} coordinates, {spent}, done={self.done}>"
