"""Run chunks on joblib's workers, and hand each outcome back as it arrives."""

from __future__ import annotations

import os
import pickle
import queue
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from numbers import Integral
from typing import Any

from joblib import Parallel, delayed, effective_n_jobs
from joblib.parallel import BatchedCalls, get_active_backend

from pcgrad._evaluation.faults import add_note
from pcgrad._evaluation.function import Chunk, Outcome, UserFunction
from pcgrad._evaluation.replay import Draw, GeneratorWatch

# What loky and dask raise when a worker has died. Neither is imported, so they are known by name.
_DEATHS = ("TerminatedWorkerError", "KilledWorker")
# A cluster gets this many seconds to replace a dead worker, which covers a slow start.
_RESTART_SECONDS = 60.0
# It is asked this often, which costs it nothing.
_POLL_SECONDS = 0.1
# loky's manager thread crashes if it is stopped before it has queued a new task. It gets this long,
# which is several of Python's turns between threads.
_QUEUE_SECONDS = 0.05
# Large args reach the workers as mapped files, which func may write to as it can with one job.
MMAP_MODE = "c"


class Workers:
    """One pool, which opens once there is more than one worker. A cluster may grow meanwhile."""

    def __init__(self, n_jobs: int | None) -> None:
        given: object = n_jobs
        if given is not None and (not isinstance(given, Integral) or given == 0):
            raise ValueError(
                f"n_jobs must be None, a positive integer or -1 for all cores; got {n_jobs!r}."
            )
        self._n_jobs, self._stack = n_jobs, ExitStack()
        self._pool: Any = None
        self._bereaved = False
        # The backend while it takes single chunks, what it has sent back, and how many it owes.
        self._backend: Any = None
        self._arrivals, self._owed = queue.SimpleQueue[tuple[int, Any]](), 0
        # Threads share the function, so none of them has a copy of its generators.
        self.copy_func = not getattr(get_active_backend()[0], "supports_sharedmem", False)

    def count(self) -> int:
        """Return how many workers there are now."""
        # With one worker joblib would make the calls here, and the next deadly one would end us.
        deadline = time.monotonic() + _RESTART_SECONDS * self._bereaved
        while (count := int(effective_n_jobs(self._n_jobs))) < 2 and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)
        return count

    def close(self) -> None:
        """Give the pool up."""
        if self._owed:
            time.sleep(_QUEUE_SECONDS)
            self._backend.abort_everything(ensure_ready=False)
        self._pool, self._backend, self._owed = None, None, 0
        self._stack.close()

    def submit(self, function: UserFunction, chunk: Chunk, watched: bool, number: int) -> None:
        """Start one chunk, whose outcome `receive` gives.

        `Parallel` reads tasks ahead, before it has shown the last results. So this goes straight to
        the backend, by the interface that joblib lays down for all of them.
        """
        if self._backend is None:
            self._backend = self._open_backend()
        task = delayed(_work)(function, pickle.dumps(chunk), _home(function, watched), number)
        send = getattr(self._backend, _submit_name(self._backend))
        calls, arrivals = BatchedCalls([task], self._backend.get_nested_backend()), self._arrivals
        send(calls, callback=lambda sent: arrivals.put((number, sent)))
        self._owed += 1

    def receive(
        self, function: UserFunction, seconds: float
    ) -> tuple[int, tuple[Outcome, list[Draw]] | None]:
        """Return a chunk's number and what it gave, None if its worker died, or raise Empty."""
        number, sent = self._arrivals.get(timeout=seconds)
        self._owed -= 1
        try:
            return number, self._backend.retrieve_result_callback(sent)[0][1:]
        except BaseException as error:
            if not _is_death(error):
                raise
            self._mourn(function, error)
            return number, None

    def run(
        self,
        function: UserFunction,
        chunks: Sequence[Chunk],
        watched: bool,
        take: Callable[[int, Outcome, list[Draw]], None],
    ) -> bool:
        """Call `take` with each chunk's number and outcome. Return False if a worker died first.

        If they are `watched`, the generators that the chunks advance are reported too.
        """
        work, home = delayed(_work), _home(function, watched)
        if self._pool is None:
            self._stack.enter_context(_hearing_of_deaths())
            self._pool = self._stack.enter_context(_open_pool(self._n_jobs))
        # joblib would keep a file for each large array of points until the pool closes.
        tasks = (work(function, pickle.dumps(chunk), home, n) for n, chunk in enumerate(chunks))
        reports = None
        try:
            for report in (reports := self._pool(tasks)):
                take(*report)
        except BaseException as error:
            if not _is_death(error):
                _cancel(reports)
                raise
            self._mourn(function, error)
            self.close()
            return False
        return True

    def _mourn(self, function: UserFunction, death: BaseException) -> None:
        """Note that a worker has died, or raise that if it may not count as a failed call."""
        if not function.skips_errors:
            add_note(
                death,
                "A worker died while it ran func, as by a crash or for lack of memory. Use "
                'n_jobs=1 to see the fault here, or on_error="skip" to count it as a failure.',
            )
            raise death
        self._bereaved = True

    def _open_backend(self) -> Any:
        self.close()
        backend, stack = get_active_backend()[0], self._stack
        if not getattr(backend, "supports_retrieve_callback", False):
            raise ValueError(
                f"joblib's backend {type(backend).__name__} cannot report single calls, as "
                'asynchronous and timeout need. Use "loky", "threading" or "dask".'
            )
        stack.enter_context(_hearing_of_deaths())
        stack.enter_context(Parallel(self.count(), backend=backend, mmap_mode=MMAP_MODE))
        backend.start_call()
        stack.callback(backend.stop_call)
        stack.enter_context(backend.retrieval_context())
        return backend


def _is_death(error: BaseException) -> bool:
    return type(error).__name__ in _DEATHS


def _home(function: UserFunction, watched: bool) -> tuple[int, int] | None:
    return (os.getpid(), id(function.func)) if watched else None


def _submit_name(backend: Any) -> str:
    """joblib has renamed the method in version 1.5."""
    return "submit" if hasattr(backend, "submit") else "apply_async"


class _Cancelled(Exception):
    """Thrown into joblib's generator, which then stops its workers without a warning."""


def _cancel(reports: Any) -> None:
    if hasattr(reports, "throw"):
        time.sleep(_QUEUE_SECONDS)
        try:
            reports.throw(_Cancelled())
        except _Cancelled:
            return


@contextmanager
def _hearing_of_deaths() -> Iterator[None]:
    """Pass on dask's report of a task that kills its workers. joblib would wait for it forever."""
    backend = get_active_backend()[0]
    name = _submit_name(backend)
    if type(backend).__name__ != "DaskDistributedBackend" or name in vars(backend):
        yield
        return
    submit = getattr(backend, name)

    def reporting(task: Any, callback: Any = None) -> Any:
        future = submit(task, callback)
        future.add_done_callback(lambda done: done.exception() and callback(done.exception()))
        return future

    setattr(backend, name, reporting)
    try:
        yield
    finally:
        delattr(backend, name)


def _open_pool(n_jobs: int | None) -> Any:
    # The chunks are sized already, so joblib must not batch them again.
    options = {"n_jobs": n_jobs, "batch_size": 1, "pre_dispatch": "all", "mmap_mode": MMAP_MODE}
    try:
        return Parallel(return_as="generator_unordered", **options)
    except ValueError:
        # The multiprocessing backend can only return a list.
        return Parallel(**options)


def _work(
    function: UserFunction, chunk: bytes, home: tuple[int, int] | None, number: int
) -> tuple[int, Outcome, list[Draw]]:
    """Run a chunk in a worker. A thread that shares the function at `home` replays nothing."""
    shared = home is None or home == (os.getpid(), id(function.func))
    watch = None if shared else GeneratorWatch(function.func, function.args)
    outcome = function.run(pickle.loads(chunk), watcher=lambda outcome: None)
    return number, outcome, watch.draws() if watch else []
