"""Run the plans of many points in lockstep, streaming their requests through an evaluator."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcgrad._calibration.limits import StepLimits
from pcgrad._calibration.requests import (
    Account,
    NoUsablePairs,
    Request,
    Rounds,
    reordered,
    settle,
    whole_pairs,
)
from pcgrad._evaluation.evaluator import Batch, Evaluator
from pcgrad._evaluation.function import ANY_ERROR, DOMAIN_ERROR
from pcgrad._evaluation.threads import own_work
from pcgrad._gradient.plan import Plan
from pcgrad._typing import Array, Indices

# So many calls in a batch hide any dispatch.
_BATCH_CALLS = 2**16
# So many coordinates, or values, in a batch take 32 MB, which fits in memory several times over.
_BATCH_NUMBERS = 2**22
# It always has room for the calls behind one pair.
_LEAST_CALLS = 10
# Sums of squares of smaller values would underflow.
_SMALLEST = 1e-120
# A larger value stands for infinity, as many functions' penalty outside their domain does.
_LARGEST = 1e120
# A run is given up once most of at least this many calls have failed, beyond what chance explains.
_CALLS_TO_JUDGE = 50


@dataclass
class PointRun:
    """One point's plan with its calls so far. Probes of the domain's edge are no faults."""

    limits: StepLimits
    plan: Plan
    # The calls that the plan was sized for.
    planned: int
    nfev: int = 0
    # Calls in which any output failed.
    n_failed: int = 0
    # The calls that were no probes, those of them in which any output failed, and all.
    trials: int = 0
    faults: int = 0
    losses: int = 0
    # Whether a vectorized function has raised, and so must see each request on its own.
    isolated: bool = False

    @property
    def account(self) -> Account:
        """The point's budget."""
        return self.limits.account


class Phase(NamedTuple):
    """A run's rounds still to come, and the sources of its calls' seeds and of their order."""

    run: PointRun
    rounds: Rounds
    streams: np.random.PCG64
    rng: np.random.Generator


class _Piece(NamedTuple):
    phase: Phase
    request: Request
    start: int
    stop: int
    # That of the calls in all of the request's pairs.
    order: Indices


@own_work()
def drive(
    phases: Sequence[Phase], dim: int, evaluate: Evaluator, after_round: Callable[[], None]
) -> None:
    """Evaluate every round of every phase, with the rounds of all points sharing each dispatch."""
    while phases:
        width = max(dim, evaluate.function.outputs.count)
        limit = max(min(_BATCH_CALLS, _BATCH_NUMBERS // width), _LEAST_CALLS)
        asked = [(p, requests) for p in phases if (requests := next(p.rounds, None)) is not None]
        phases = [phase for phase, _ in asked]
        settle([(phase.run.account, requests) for phase, requests in asked])
        size = 2 * whole_pairs(max((phase.run.account.batch_size for phase in phases), default=1))
        pieces = [
            _Piece(phase, request, 0, request.pairs, request.call_order(phase.rng))
            for phase, requests in asked
            for request in requests
        ]
        for group in _groups(pieces, evaluate.function.vectorized):
            for batch in _batches(group, limit + -limit % size):
                _evaluate(batch, evaluate)
        after_round()


def _groups(pieces: list[_Piece], vectorized: bool) -> list[list[_Piece]]:
    """An exception fails a whole vectorized call, so probes share one only to fill a batch."""
    if not vectorized:
        return [pieces]
    shared = [piece for piece in pieces if not piece.phase.run.isolated]
    alone = [p.request.probing and p.phase.run.account.batch_size == 1 for p in shared]
    plain, probes = ([p for p, a in zip(shared, alone, strict=True) if a == own] for own in (0, 1))
    return [plain, probes, *([piece] for piece in pieces if piece.phase.run.isolated)]


def _batches(pieces: Iterable[_Piece], limit: int) -> Iterator[list[_Piece]]:
    batch: list[_Piece] = []
    room = limit
    for phase, request, start, stop, order in pieces:
        while start < stop:
            if room < request.calls:
                yield batch
                batch, room = [], limit
            pairs = min(stop - start, room // request.calls)
            batch.append(_Piece(phase, request, start, start + pairs, order))
            start, room = start + pairs, room - pairs * request.calls
    if batch:
        yield batch


def _evaluate(pieces: list[_Piece], evaluate: Evaluator) -> None:
    function = evaluate.function
    apart = not function.vectorized or pieces[0].phase.run.isolated
    batch = _lay_out(pieces, function.crn, apart)
    try:
        evaluate(batch)
    finally:
        # After an interrupt too, so that the result so far has every call that ended.
        _record(pieces, batch, apart, function.skips_errors)
    for run in (piece.phase.run for piece in pieces):
        if run.trials >= _CALLS_TO_JUDGE and 2 * run.losses > run.trials + 2 * run.trials**0.5:
            raise NoUsablePairs from batch.error


def _lay_out(pieces: list[_Piece], crn: bool, apart: bool) -> Batch:
    blocks = [
        reordered(p.request.points(p.start, p.stop), p.order[p.start : p.stop]) for p in pieces
    ]
    rows, pairs = [len(block) for block in blocks], [p.stop - p.start for p in pieces]
    streams = None
    if crn:
        sizes = np.repeat([piece.request.calls for piece in pieces], pairs)
        streams = np.repeat(np.arange(len(sizes)), sizes)
    excused = [
        ANY_ERROR if piece.request.probing else DOMAIN_ERROR * (piece.request.finds_edges and apart)
        for piece in pieces
    ]
    return Batch(
        blocks[0] if len(blocks) == 1 else np.concatenate(blocks),
        [(piece.phase.streams, n) for piece, n in zip(pieces, pairs if crn else rows, strict=True)],
        streams,
        np.repeat(excused, rows) if any(excused) else None,
        quiet=any(piece.request.finds_edges for piece in pieces),
    )


def _record(pieces: list[_Piece], batch: Batch, apart: bool, skipping: bool) -> None:
    _check_range(batch.values, first=not pieces[0].phase.run.nfev)
    # Whose probe raised in a shared call is not known. They are asked for again, one by one.
    doubtful = len(pieces) > 1 and any(piece.request.probing for piece in pieces)
    failed, end = np.isnan(batch.values) & batch.ended[:, None], 0
    for phase, request, start, stop, order in pieces:
        rows, run = slice(end, end := end + (stop - start) * request.calls), phase.run
        calls, faults, losses = int(np.count_nonzero(batch.ended[rows])), 0, 0
        if failed[rows].any():
            faults, losses = (int(f(failed[rows], axis=1).sum()) for f in (np.any, np.all))
        raised = batch.error is not None and losses > 0
        run.isolated |= raised and not apart
        run.account.drew |= batch.drew
        run.nfev, run.n_failed = run.nfev + calls, run.n_failed + faults
        if raised and doubtful and not apart:
            continue
        values = reordered(batch.values[rows], order[start:stop])
        request.record(start, values.reshape(stop - start, request.calls, -1))
        if batch.error is not None and raised and not skipping:
            request.note_error(batch.error)
        if not request.probing:
            run.trials, run.faults = run.trials + calls, run.faults + faults
            run.losses += losses


def _check_range(values: Array, first: bool) -> None:
    """Turn values whose squares would overflow into failures, and refuse ones that underflow."""
    sizes = np.abs(values)
    largest = np.fmax.reduce(sizes)
    if np.any(largest > _LARGEST):
        values[sizes > _LARGEST] = np.nan
    if first and len(tiny := largest[(largest > 0) & (largest < _SMALLEST)]):
        raise ValueError(
            f"func returns values as small as {tiny[0]:.1e}, whose variance is lost to underflow. "
            "Scale them up, or return their logarithm."
        )
