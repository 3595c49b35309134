"""An estimation: validated settings, applied to the rows of an array of points."""

from __future__ import annotations

import math
import pickle
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, cast

import numpy as np

from pcgrad._box import Box
from pcgrad._calibration.formulas import PilotDesign
from pcgrad._calibration.limits import SIDES, StepLimits
from pcgrad._calibration.requests import Account, NoUsablePairs, Rounds
from pcgrad._evaluation.evaluator import Evaluator, Progress
from pcgrad._evaluation.faults import attach_partial_result
from pcgrad._evaluation.function import Identity, UserFunction
from pcgrad._evaluation.journal import Journal, Ledger
from pcgrad._evaluation.outputs import NO_VALUE, Outputs
from pcgrad._evaluation.streams import seed_sequence
from pcgrad._gradient import schedule
from pcgrad._gradient.design import Estimate
from pcgrad._gradient.driver import Phase, PointRun, drive
from pcgrad._gradient.hessian import SecondDerivatives, entries, hessian_plan
from pcgrad._gradient.plan import Choices, Plan, plan
from pcgrad._gradient.remarks import remarks, report, report_shortfall
from pcgrad._gradient.result import GradientResult, HessianResult, Key, Points, brief
from pcgrad._space.names import read_scale
from pcgrad._validation import (
    check_batch_size,
    check_choice,
    check_count,
    check_flag,
    root_entropy,
    step_limits,
)

_PHASES = ("pilot", "deploy")
# The progress bar's estimate is recomputed at most this often, since it costs milliseconds.
_SHOW_SECONDS = 0.2


@dataclass
class Earlier:
    """What an estimation takes over from earlier ones, and adds to."""

    # Estimations with the same entropy and another `use` have other streams.
    use: int = 0
    outputs: Outputs = field(default_factory=Outputs)
    # The kinds of warning that the user has had already.
    said: set[str] = field(default_factory=set)
    # Whether pilots found the function random.
    noisy: bool | None = None
    # That of the function's settings before those pilots, since its calls may change them.
    identity: Identity | None = None


class Estimation:
    """An estimator's parameters, checked for `points`. With `diagonal`, it is of a Hessian."""

    def __init__(
        self,
        params: Mapping[str, Any],
        points: Points,
        earlier: Earlier,
        planner: Callable[[StepLimits, Choices], Plan] = plan,
    ) -> None:
        self._points, self.earlier, self._plan, dim = points, earlier, planner, points.dim
        self._label, cost = "gradient", dim
        if "diagonal" in params:
            self._diagonal = check_flag("diagonal", params["diagonal"])
            # An entry takes twice the calls of a slope.
            self._label, cost = "hessian", dim + 2 * len(entries(dim, self._diagonal)[0])
            self._plan = partial(hessian_plan, diagonal=self._diagonal)
            earlier.outputs = Outputs(
                1, fixed="A Hessian needs one: select it in a wrapper of func."
            )
        names = points.names
        params = names.options(params)
        self._budget = check_count("budget", params["budget"])
        self._goal = schedule.Goal.from_params(params["rtol"], params["atol"])
        planned = schedule.FIRST_CALLS * cost if self._goal else schedule.MOST_PLANNED
        self._choices = Choices(
            min(self._budget, planned),
            check_choice(
                "method", params.get("method", "auto"), ("auto", "coordinate", "simultaneous")
            ),
            check_flag("refine", params.get("refine", True)),
            PilotDesign.from_params(params, dim),
        )
        self._scheme = check_choice("scheme", params["scheme"], tuple(SIDES))
        with names.in_errors():
            self._box, self._x_scale = Box.from_bounds(params["bounds"], dim), params["x_scale"]
            self._limits = step_limits(params["min_step"], params["max_step"], dim)
        options = {name: params[name] for name in ("args", "vectorized", "crn", "on_error")}
        options["by_name"] = names if names.are_keywords else None
        self.function = UserFunction(params["func"], outputs=earlier.outputs, **options)
        names.check_call(params["func"], params["args"], self.function.takes_rng)
        self._n_jobs, self._batch_size = params["n_jobs"], check_batch_size(params["batch_size"])
        self._verbose = check_flag("verbose", params["verbose"])
        self._journal = None if params["journal"] is None else Journal(params["journal"])
        self._job = (earlier.use, points.rows.tobytes(), *names.names * names.are_keywords)
        self._cause = NO_VALUE
        if self._journal is None:
            self.entropy = root_entropy(params["random_state"])
        else:
            earlier.identity, self._journal.said = (
                earlier.identity or self.function.identity,
                earlier.said,
            )
            self.entropy = self._journal.entropy(
                earlier.identity, self._job, params["random_state"]
            )

    def start(self, piloted: Mapping[Key, PointRun] | None = None) -> dict[Key, PointRun]:
        """Return a run for each row: a copy of its `piloted` one, or else a new one."""
        runs = {}
        for key, x in zip(self._points.keys(), self._points.rows, strict=True):
            if piloted and key in piloted:
                # Pickle copies ten times faster than deepcopy.
                runs[key] = pickle.loads(pickle.dumps(piloted[key]))
            else:
                fixed = (self._box, read_scale(self._x_scale, x, self._box), *self._limits)
                limits = StepLimits(
                    x, *fixed, self._scheme, self.function.crn, Account(self._budget)
                )
                with self._points.names.in_errors():
                    limits.require_room()
                runs[key] = PointRun(
                    limits, self._plan(limits, self._choices), self._choices.budget
                )
            runs[key].account.batch_size = self._batch_size
        return runs

    def pilot(self, runs: Mapping[Key, PointRun]) -> None:
        """Run the pilots of new runs."""
        with self._session(list(runs.values()), total=None) as advance:
            advance("pilot", runs)
        self._report(list(runs.values()))

    def finish(self, runs: Mapping[Key, PointRun]) -> Any:
        """Run the pilots that are missing, spend the rest of the budget, and return the result."""
        everything, outputs = list(runs.values()), self.function.outputs
        self.earlier.said.update(
            remarks([run for run in everything if run.nfev], outputs, self._points.names, NO_VALUE)
        )
        with self._session(everything, len(runs) * self._budget) as advance:
            advance("pilot", {key: run for key, run in runs.items() if not run.nfev})
            advance("deploy", runs)
            result = self._result(everything)
        self._report(everything)
        if self._goal is not None:
            report_shortfall(result, everything, self._budget, self._goal)
        return result

    def _report(self, runs: Sequence[PointRun]) -> None:
        report(runs, self.function.outputs, self._points.names, self._cause, self.earlier.said)

    def _result(self, runs: Sequence[PointRun]) -> Any:
        estimates = [run.plan.estimate() for run in runs]
        result: Any = (
            self._gradient(estimates, runs)
            if self._label == "gradient"
            else self._hessian(estimates, runs)
        )
        if self._goal is None:
            return result
        calls = max(map(self._goal.required_calls, runs))
        return replace(result, converged=not calls, required_budget=schedule.rough_budget(calls))

    def _gradient(self, estimates: Sequence[Estimate], runs: Sequence[PointRun]) -> GradientResult:
        count, slopes = estimates[0][0].shape
        gradient, stderr, bias, step, dof = self._points.stack(estimates)
        nfev, n_failed = sum(run.nfev for run in runs), sum(run.n_failed for run in runs)
        axes = self._points.axes(self.function.outputs.names or range(count), slopes)
        levels = np.array([run.plan.value() for run in runs]).swapaxes(0, 1)
        value, value_stderr = levels.reshape(2, *np.shape(gradient)[:-1])
        x = self._points.rows.reshape(self._points.shape).copy()[()]
        more: dict[str, Any] = {"_value_stderr": value_stderr, "_dof": dof, "_axes": axes}
        return GradientResult(
            gradient, stderr, bias, step, nfev, n_failed, x=x, value=value, **more
        )

    def _hessian(self, estimates: Sequence[Estimate], runs: Sequence[PointRun]) -> HessianResult:
        designs, dim = (
            [cast(SecondDerivatives, run.plan.designs[0]) for run in runs],
            self._points.dim,
        )
        gradient = self._gradient([Plan([own.axes], dim).estimate() for own in designs], runs)
        found, axes = np.array(estimates)[:, :, 0].swapaxes(0, 1), dict(gradient._axes)
        if not self._diagonal:
            places, (rows, columns) = np.empty((dim, dim), int), entries(dim, False)
            places[rows, columns] = places[columns, rows] = np.arange(len(rows))
            found, axes["second_input"] = found[..., places], axes["input"]
        hessian, stderr, bias, _, dof = found if "point" in axes else found[:, 0]
        counts = gradient.nfev, gradient.n_failed
        return HessianResult(hessian, stderr, bias, *counts, gradient, _dof=dof, _axes=axes)

    @contextmanager
    def _session(self, runs: list[PointRun], total: int | None) -> Iterator[Any]:
        """Open one pool and one progress bar; yield a function that runs a phase on them."""
        label, spent = self._label if total else "pilot", sum(run.nfev for run in runs)
        progress, shown = Progress(self._verbose, total, label, spent), -math.inf

        def show() -> None:
            nonlocal shown
            if progress.enabled and time.monotonic() > shown + _SHOW_SECONDS:
                try:
                    progress.show(f"{self._label}={brief(runs[0].plan.estimate()[0][0])}")
                except NoUsablePairs:
                    return
                shown = time.monotonic()

        def advance(phase: str, chosen: Mapping[Key, PointRun]) -> None:
            phases = [self._phase(phase, key, run) for key, run in chosen.items()]
            drive(phases, self._points.dim, evaluate, show)

        ledger, identity = None, self.earlier.identity
        if self._journal is not None and identity is not None:
            skips = self.function.skips_errors
            ledger = Ledger(self._journal, identity, self._job, self.entropy, skips)
        evaluate = Evaluator(
            self.function,
            self._n_jobs,
            progress,
            ledger=ledger,
            noisy=self.earlier.noisy,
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
            shown, self._cause = -math.inf, evaluate.cause
            show()

    def _result_so_far(self, runs: Sequence[PointRun]) -> Any:
        try:
            return self._result(runs)
        except NoUsablePairs:
            return None

    def _phase(self, phase: str, key: Key, run: PointRun) -> Phase:
        number = _PHASES.index(phase) + len(_PHASES) * self.earlier.use
        root = seed_sequence([self.entropy, number, key[1]], key[0])
        directions, streams, order = map(np.random.PCG64, root.spawn(3))
        rounds = self._rounds(phase, run, np.random.Generator(directions))
        return Phase(run, rounds, streams, np.random.Generator(order))

    def _rounds(self, phase: str, run: PointRun, rng: np.random.Generator) -> Rounds:
        run.account.piloting = phase == "pilot"
        if run.account.piloting:
            return run.plan.pilot(rng)
        if self._goal is None:
            return schedule.spend(run, rng)

        def replan(calls: int) -> Plan:
            return self._plan(run.limits, replace(self._choices, budget=calls))

        return schedule.pursue(run, self._goal, replan, rng)
