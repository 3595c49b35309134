"""Guard a file against other runs, and replace it in one step."""

from __future__ import annotations

import errno
import os
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import BinaryIO

if sys.platform == "win32":
    import msvcrt
else:
    import fcntl

# A virus scanner or a reader may hold a file for a moment, as on Windows. These waits, in seconds,
# outlast that.
_WAITS = (0.01, 0.05, 0.25, 1.0, 2.0)
# The open lock files. A forked worker closes them, or it would hold the lock of a killed run.
_held: set[int] = set()


@contextmanager
def locked(path: Path) -> Iterator[None]:
    """Hold the lock on `path`, or raise. The system releases it if this process is killed."""
    lock = path.with_name(f".{path.name}.lock")
    if (descriptor := _acquire(lock, path)) is None:
        yield
        return
    _held.add(descriptor)
    try:
        yield
    finally:
        _held.discard(descriptor)
        # Windows removes no open file. Elsewhere it must go while it is still locked.
        steps: list[Callable[[], None]] = [lock.unlink, partial(os.close, descriptor)]
        for step in reversed(steps) if sys.platform == "win32" else steps:
            with suppress(OSError):
                step()


@contextmanager
def exclusive(file: BinaryIO) -> Iterator[None]:
    """Wait until no other run writes to `file`, on systems that have such locks."""
    if sys.platform == "win32":
        yield
        return
    with suppress(OSError):
        fcntl.flock(file, fcntl.LOCK_EX)
    try:
        yield
    finally:
        with suppress(OSError):
            fcntl.flock(file, fcntl.LOCK_UN)


def replace_contents(path: Path, data: bytes) -> None:
    """Give the file new contents and keep its mode, so that a crash leaves the old or the new."""
    draft = path.with_name(f".{path.name}.tmp")
    try:
        with draft.open("wb") as file:
            if path.exists():
                draft.chmod(stat.S_IMODE(path.stat().st_mode))
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        for wait in _WAITS:
            with suppress(OSError):
                return os.replace(draft, path)
            time.sleep(wait)
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _acquire(lock: Path, path: Path) -> int | None:
    """Return the open lock file; None in a folder that is read-only, where no run can do harm."""
    while True:
        try:
            descriptor = os.open(lock, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError:
            if not os.access(lock, os.R_OK):
                return None
            # It is another user's.
            descriptor = os.open(lock, os.O_RDONLY)
        try:
            if sys.platform == "win32":
                msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
            else:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            # Any other error comes from a file system without locks.
            if error.errno in (errno.EACCES, errno.EAGAIN):
                os.close(descriptor)
                raise _in_use(path) from None
        # The previous holder may have removed the file in the meantime.
        with suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), lock.stat()):
                return descriptor
        os.close(descriptor)


def _in_use(path: Path) -> RuntimeError:
    return RuntimeError(
        f"The checkpoint {str(path)!r} is in use by another run or process. Wait for that to end, "
        "or choose another path."
    )


def _close_held() -> None:
    while _held:
        os.close(_held.pop())


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_close_held)
