"""Annotate an exception, and carry it out of a worker process, whatever it holds."""

from __future__ import annotations

import copy
import traceback
from dataclasses import dataclass
from typing import Any


class WorkerTraceback(Exception):
    """The cause of an exception from a worker: its traceback there, as text."""


@dataclass(frozen=True)
class Fault:
    """An exception that keeps its type, attributes and traceback when it is pickled."""

    error: BaseException

    def __reduce__(self) -> tuple[Any, ...]:
        error = self.error
        text = "\n" + "".join(traceback.format_exception(error))
        twin = _portable(error)
        # Pickle rebuilds an exception by calling its class with `args`, which many do not expect.
        if type(twin) is type(error) and str(copy.copy(error)) == str(error):
            return _arrived, (error, {}, text)
        state = {name: _portable(value) for name, value in vars(error).items()}
        return _rebuilt, (type(error), tuple(map(_portable, error.args)), state, text)


def add_note(error: BaseException, note: str) -> None:
    """Do as `error.add_note` does, also for a class that forbids new attributes."""
    vars(error).setdefault("__notes__", []).append(note)


def attach_partial_result(error: BaseException, result: object, more: str = "") -> None:
    """Give an exception that ends a run the result so far, and say so if there is one."""
    vars(error)["partial_result"] = result
    if result is not None:
        add_note(error, f"The result so far is this exception's attribute partial_result.{more}")


def _portable(value: object) -> object:
    """Return `value`, or its repr if it cannot be copied, as a lock or a socket cannot."""
    try:
        copy.deepcopy(value)
    except Exception:
        return repr(value)
    return value


def _rebuilt(kind: Any, args: tuple[Any, ...], state: dict[str, Any], text: str) -> Fault:
    base = next(cls for cls in kind.__mro__ if cls.__module__ == "builtins")
    error = base.__new__(kind, *args)
    base.__init__(error, *args)
    return _arrived(error, state, text)


def _arrived(error: BaseException, state: dict[str, Any], text: str) -> Fault:
    vars(error).update(state)
    object.__setattr__(error, "__cause__", WorkerTraceback(text))
    return Fault(error)
