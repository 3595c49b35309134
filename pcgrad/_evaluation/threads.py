"""Hold BLAS to one thread during pcgrad's own work, and give the user's function its threads.

pcgrad's matrices are small. Threads that wait for each other then take several times as long as
one, and far longer beside a busy core.

The setting belongs to the whole process. So it is lowered only while some thread does pcgrad's work
and none runs the user's code, and is otherwise as it was found.
"""

from __future__ import annotations

import os
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@contextmanager
def own_work() -> Iterator[None]:
    """Mark pcgrad's own arithmetic, as a context or a decorator."""
    with _process.doing(own=True):
        yield


@contextmanager
def users_work() -> Iterator[None]:
    """Mark the user's code, within that."""
    with _process.doing(own=False):
        yield


@cache
def _blas() -> Any:
    """Finding the libraries takes milliseconds. Those of numpy and scipy are loaded by now."""
    return ThreadpoolController().select(user_api="blas")


class _Process:
    """What each thread is doing, and the limit that is in force."""

    def __init__(self) -> None:
        self._lock = threading.RLock()
        # By thread: whether its innermost context is pcgrad's own work.
        self._is_own: dict[int, bool] = {}
        self._limit: Any = None

    @contextmanager
    def doing(self, own: bool) -> Iterator[None]:
        before = self._is_own.get(threading.get_ident())
        try:
            self._set(own)
            yield
        finally:
            self._set(before)

    def forget_other_threads(self) -> None:
        """A forked process has one thread, and may have got the lock in a held state."""
        own = self._is_own.get(threading.get_ident())
        self._lock, self._is_own = threading.RLock(), {}
        self._set(own)

    def _set(self, own: bool | None) -> None:
        with self._lock:
            if own is None:
                self._is_own.pop(threading.get_ident(), None)
            else:
                self._is_own[threading.get_ident()] = own
            wanted = set(self._is_own.values()) == {True}
            if wanted and self._limit is None:
                self._limit = _blas().limit(limits=1)
            elif not wanted and self._limit is not None:
                self._limit.restore_original_limits()
                self._limit = None


_process = _Process()
if sys.platform != "win32":
    os.register_at_fork(after_in_child=_process.forget_other_threads)
