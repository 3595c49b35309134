"""An estimation: validated settings, applied to the rows of an array of points."""

from __future__ import annotations

import math
import pickle
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from pcgrad._box import Box
from pcgrad._calibration.account import Account
from pcgrad._calibration.pilot import PilotDesign
from pcgrad._calibration.requests import NoUsablePairs, Rounds
from pcgrad._calibration.samples.region import SIDES, Region
from pcgrad._evaluation import (
    Evaluator,
    Outputs,
    Progress,
    UserFunction,
    attach_partial_result,
    seed_sequence,
    seeded_journal,
)
from pcgrad._gradient import schedule
from pcgrad._gradient.designs.interface import Estimate, Sampler
from pcgrad._gradient.designs.plan import Choices, plan
from pcgrad._gradient.driver import Phase, PointRun, drive
from pcgrad._gradient.points import Key, Points
from pcgrad._gradient.remarks import remarks, report, report_shortfall
from pcgrad._gradient.result import GradientResult
from pcgrad._gradient.table import brief
from pcgrad._validation import (
    check_batch_size,
    check_choice,
    check_count,
    check_flag,
    per_coordinate,
    require_order,
    step_limits,
)

_PHASES = ("pilot", "deploy")
# The progress bar's estimate is recomputed at most this often, since it costs milliseconds.
_SHOW_SECONDS = 0.2


class Task(Protocol):
    """What is estimated at each point."""

    label: str

    def outputs(self) -> Outputs:
        """Return what func may return."""

    def slopes(self, dim: int) -> int:
        """Return how many numbers are estimated for each output."""

    def plan(self, region: Region, choices: Choices) -> Sampler: ...

    def result(self, runs: Sequence[PointRun], points: Points, outputs: Outputs) -> Any: ...


class Gradient:
    """The task of first derivatives."""

    label = "gradient"

    def outputs(self) -> Outputs:
        return Outputs()

    def slopes(self, dim: int) -> int:
        return dim

    def plan(self, region: Region, choices: Choices) -> Sampler:
        return plan(region, choices)

    def result(self, runs: Sequence[PointRun], points: Points, outputs: Outputs) -> Any:
        return gradient_result([run.design.estimate() for run in runs], runs, points, outputs)


def gradient_result(
    estimates: Sequence[Estimate], runs: Sequence[PointRun], points: Points, outputs: Outputs
) -> GradientResult:
    """Put the `estimates` at the points together."""
    count, slopes = estimates[0][0].shape
    gradient, stderr, bias, step, dof = points.stack(estimates)
    nfev, n_failed = sum(run.nfev for run in runs), sum(run.n_failed for run in runs)
    axes = points.axes(outputs.names or range(count), slopes)
    return GradientResult(gradient, stderr, bias, step, nfev, n_failed, _dof=dof, _axes=axes)


class Estimation:
    """The estimator's parameters, checked for `points`.

    Attributes
    ----------
    use : int
        Estimations with the same entropy and another `use` have other streams.
    said : set of str
        The kinds of warning that the user has had already.
    noisy : bool or None
        Whether earlier pilots found the function random.
    identity : str or None
        That of the function's settings before those pilots, since its calls may change them.
    """

    def __init__(self, params: Mapping[str, Any], points: Points, task: Task) -> None:
        self._points, self._task, dim = points, task, points.dim
        self.use, self.said = 0, set[str]()
        self.noisy: bool | None = None
        self.identity: str | None = None
        lengths = ("bounds", "x_scale", "min_step", "max_step", "delta1")
        require_order(points.names, **{name: params.get(name) for name in lengths})
        self._budget = check_count("budget", params["budget"])
        self._goal = schedule.Goal.from_params(params["rtol"], params["atol"])
        planned = schedule.FIRST_CALLS * task.slopes(dim) if self._goal else schedule.MOST_PLANNED
        self._choices = Choices(
            min(self._budget, planned),
            check_choice(
                "method", params.get("method", "auto"), ("auto", "coordinate", "simultaneous")
            ),
            check_flag("refine", params.get("refine", True)),
            PilotDesign.from_params(params, dim),
        )
        self._scheme = check_choice("scheme", params["scheme"], tuple(SIDES))
        self._box = Box.from_bounds(params["bounds"], dim)
        x_scale = params["x_scale"]
        self._x_scale = None if x_scale is None else per_coordinate("x_scale", x_scale, dim)
        self._limits = step_limits(params["min_step"], params["max_step"], dim)
        options = {name: params[name] for name in ("args", "vectorized", "crn", "on_error")}
        self.function = UserFunction(params["func"], outputs=task.outputs(), **options)
        self._n_jobs, self._batch_size = params["n_jobs"], check_batch_size(params["batch_size"])
        self._verbose = check_flag("verbose", params["verbose"])
        self._journal, self._entropy = seeded_journal(params["journal"], params["random_state"])

    @property
    def journalled(self) -> bool:
        """Whether there is a journal."""
        return self._journal is not None

    def start(self, piloted: Mapping[Key, PointRun] | None = None) -> dict[Key, PointRun]:
        """Return a run for each row: a copy of its `piloted` one, or else a new one."""
        runs = {}
        for key, x in zip(self._points.keys(), self._points.rows, strict=True):
            if piloted and key in piloted:
                # Pickle copies ten times faster than deepcopy.
                runs[key] = pickle.loads(pickle.dumps(piloted[key]))
            else:
                limits = (self._box, self._x_scale, *self._limits)
                region = Region(x, *limits, self._scheme, self.function.crn, Account(self._budget))
                region.require_room()
                design = self._task.plan(region, self._choices)
                runs[key] = PointRun(region, design, self._choices.budget)
            runs[key].account.batch_size = self._batch_size
        return runs

    def pilot(self, runs: Mapping[Key, PointRun]) -> None:
        """Run the pilots of new runs."""
        with self._session(list(runs.values()), total=None) as advance:
            advance("pilot", runs)
        report(list(runs.values()), self.function.outputs, self.said)

    def finish(self, runs: Mapping[Key, PointRun]) -> Any:
        """Run the pilots that are missing, spend the rest of the budget, and return the result."""
        everything, outputs = list(runs.values()), self.function.outputs
        self.said.update(remarks([run for run in everything if run.nfev], outputs))
        with self._session(everything, len(runs) * self._budget) as advance:
            advance("pilot", {key: run for key, run in runs.items() if not run.nfev})
            advance("deploy", runs)
            result = self._result(everything)
        report(everything, outputs, self.said)
        report_shortfall(result, everything, self._budget)
        return result

    def _result(self, runs: Sequence[PointRun]) -> Any:
        result = self._task.result(runs, self._points, self.function.outputs)
        if self._goal is None:
            return result
        calls = max(map(self._goal.required_calls, runs))
        return replace(result, converged=not calls, required_budget=schedule.rough_budget(calls))

    @contextmanager
    def _session(self, runs: list[PointRun], total: int | None) -> Iterator[Any]:
        """Open one pool and one progress bar; yield a function that runs a phase on them."""
        label, spent = self._task.label if total else "pilot", sum(run.nfev for run in runs)
        progress, shown = Progress(self._verbose, total, label, spent), -math.inf

        def show() -> None:
            nonlocal shown
            if progress.enabled and time.monotonic() > shown + _SHOW_SECONDS:
                try:
                    progress.show(f"{self._task.label}={brief(runs[0].design.estimate()[0][0])}")
                except NoUsablePairs:
                    return
                shown = time.monotonic()

        def advance(phase: str, chosen: Mapping[Key, PointRun]) -> None:
            phases = [self._phase(phase, key, run) for key, run in chosen.items()]
            drive(phases, self._points.dim, evaluate, show)

        if self._journal is not None:
            self.identity = self.identity or self.function.identity
        evaluate = Evaluator(
            self.function,
            self._n_jobs,
            progress,
            journal=self._journal,
            run=(self._entropy, self.use, self.identity, self._points.rows.tobytes()),
            noisy=self.noisy,
            batch_size=self._batch_size,
        )
        with progress, evaluate:
            try:
                yield advance
            except BaseException as error:
                if isinstance(error, NoUsablePairs):
                    error.__cause__ = error.__cause__ or evaluate.last_error
                attach_partial_result(error, self._result_so_far(runs))
                raise
            shown = -math.inf
            show()

    def _result_so_far(self, runs: Sequence[PointRun]) -> Any:
        try:
            return self._result(runs)
        except NoUsablePairs:
            return None

    def _phase(self, phase: str, key: Key, run: PointRun) -> Phase:
        number = _PHASES.index(phase) + len(_PHASES) * self.use
        root = seed_sequence([self._entropy, number, key[1]], key[0])
        directions, streams, order = map(np.random.PCG64, root.spawn(3))
        rounds = self._rounds(phase, run, np.random.Generator(directions))
        return Phase(run, rounds, streams, np.random.Generator(order))

    def _rounds(self, phase: str, run: PointRun, rng: np.random.Generator) -> Rounds:
        run.account.piloting = phase == "pilot"
        if run.account.piloting:
            return run.design.pilot(rng)
        if self._goal is None:
            return schedule.spend(run, rng)

        def replan(calls: int) -> Sampler:
            return self._task.plan(run.region, replace(self._choices, budget=calls))

        return schedule.pursue(run, self._goal, replan, rng)
