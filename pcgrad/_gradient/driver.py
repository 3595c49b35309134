"""Run the procedures of many points in lockstep, streaming their requests through an evaluator."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pcgrad._evaluation import Evaluator
from pcgrad._gradient.procedure import NoUsablePairs, Request, Rounds, Sampler
from pcgrad._typing import Array, Mask

# A batch holds at most this many pairs and about this many coordinates, 32 MB of them: large
# enough to hide a dispatch, and small enough to stay in memory several times over.
_BATCH_PAIRS = 2**15
_BATCH_NUMBERS = 2**22
# Sums of squares need room on both sides of these. A larger value stands for infinity, as the
# penalty that many functions return outside their domain does.
_SMALLEST, _LARGEST = 1e-120, 1e120
# A run is given up once most of at least this many calls have failed, beyond what chance explains.
_CALLS_TO_JUDGE = 50


@dataclass
class Run:
    """One point's procedure with its calls so far. Probes of the domain's edge are no faults."""

    procedure: Sampler
    nfev: int = 0
    n_failed: int = 0
    trials: int = 0
    faults: int = 0


class Phase(NamedTuple):
    """A run's rounds still to come, and the source of its calls' seeds."""

    run: Run
    rounds: Rounds
    streams: np.random.PCG64


class _Piece(NamedTuple):
    phase: Phase
    request: Request
    start: int
    stop: int


def drive(
    phases: Sequence[Phase], dim: int, evaluate: Evaluator, after_round: Callable[[], None]
) -> None:
    """Evaluate every round of every phase, with the rounds of all points sharing each dispatch."""
    limit = max(min(_BATCH_PAIRS, _BATCH_NUMBERS // (2 * dim)), 1)
    while phases:
        asked = [(phase, next(phase.rounds, None)) for phase in phases]
        phases = [phase for phase, requests in asked if requests is not None]
        pieces = [
            _Piece(phase, request, start, min(start + limit, request.pairs))
            for phase, requests in asked
            for request in requests or ()
            for start in range(0, request.pairs, limit)
        ]
        for group in _groups(pieces, evaluate.function.vectorized):
            for batch in _batches(group, limit):
                _evaluate(batch, evaluate)
        after_round()


def _groups(pieces: list[_Piece], vectorized: bool) -> list[list[_Piece]]:
    """An exception fails a whole vectorized call, so probes must not share one with the rest."""
    if not vectorized:
        return [pieces]
    plain = [piece for piece in pieces if not piece.request.probing]
    probes = [piece for piece in pieces if piece.request.probing and not piece.request.alone]
    return [plain, probes, *([piece] for piece in pieces if piece.request.alone)]


def _batches(pieces: list[_Piece], limit: int) -> Iterator[list[_Piece]]:
    batch: list[_Piece] = []
    pairs = 0
    for piece in pieces:
        if pairs + piece.stop - piece.start > limit:
            yield batch
            batch, pairs = [], 0
        batch.append(piece)
        pairs += piece.stop - piece.start
    if batch:
        yield batch


def _evaluate(batch: list[_Piece], evaluate: Evaluator) -> None:
    blocks = [piece.request.points(piece.start, piece.stop) for piece in batch]
    rows = [len(block) for block in blocks]
    probing = [piece.request.probing for piece in batch]
    values = evaluate(
        blocks[0] if len(blocks) == 1 else np.concatenate(blocks),
        [(piece.phase.streams, count) for piece, count in zip(batch, rows, strict=True)],
        tolerated=np.array(probing).repeat(rows) if any(probing) else False,
    )
    _check_range(values, first=not batch[0].phase.run.nfev)
    function, end = evaluate.function, 0
    blame = not function.skips_errors and (len(batch) == 1 or not function.vectorized)
    for piece, count in zip(batch, rows, strict=True):
        own, end = values[end : end + count], end + count
        piece.request.record(piece.start, own[0::2], own[1::2])
        _count(piece, np.isnan(own), evaluate.last_error, blame)


def _check_range(values: Array, first: bool) -> None:
    """Turn values whose squares would overflow into failures, and refuse ones that underflow."""
    sizes = np.abs(values)
    largest = np.fmax.reduce(sizes)
    if largest > _LARGEST:
        values[sizes > _LARGEST] = np.nan
    elif 0 < largest < _SMALLEST and first:
        raise ValueError(
            f"func returns values as small as {largest:.1e}, whose variance is lost to underflow. "
            "Scale them up, or return their logarithm."
        )


def _count(piece: _Piece, failed: Mask, error: Exception | None, blame: bool) -> None:
    run, request, failures = piece.phase.run, piece.request, int(np.count_nonzero(failed))
    run.nfev += len(failed)
    run.n_failed += failures
    if failures:
        request.failed += int(np.count_nonzero(failed[0::2] | failed[1::2]))
        request.error = request.error or (error if blame else None)
    if not request.probing:
        run.trials += len(failed)
        run.faults += failures
        if run.trials >= _CALLS_TO_JUDGE and 2 * run.faults > run.trials + 2 * run.trials**0.5:
            raise NoUsablePairs from error
