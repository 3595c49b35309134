"""Tell whether settings, or the function, are those of an earlier run.

A pickle's bytes vary between processes and versions, and some objects have none. So values are
hashed by their contents.
"""

from __future__ import annotations

import copy
import dis
import functools
import hashlib
import inspect
import types
from collections.abc import Callable, Iterator, Mapping, Set
from contextlib import suppress
from typing import Any

import numpy as np

# Bytes in a hash. So many never collide.
_BYTES = 8
# Their repr says all about them.
_SCALARS = (type(None), bool, int, float, complex, str, bytes)
# Their name says all about them.
_NAMED = (type, types.ModuleType, np.ufunc)
# The locks of this module hold no setting.
_LOCKS = "_thread"


class Fingerprint:
    """The hash of a value.

    Attributes
    ----------
    text : str
    opaque : list
        The objects within it whose contents cannot be read, and which count by their type alone.
    """

    def __init__(self, value: object) -> None:
        self.opaque: list[object] = []
        # Each object is kept beside its hash, so that no other can take its id.
        self._seen: dict[int, tuple[object, str]] = {}
        self.text = "0x" + self._hash(value)
        del self._seen

    def _hash(self, value: Any) -> str:
        if isinstance(value, np.generic):
            value = value.item()
        if type(value) in _SCALARS:
            return repr(value)
        if id(value) not in self._seen:
            self._seen[id(value)] = value, "itself"
            digest = hashlib.blake2b(digest_size=_BYTES)
            try:
                for part in self._parts(value):
                    data = part if type(part) is bytes else self._hash(part).encode()
                    digest.update(b"%d:%b" % (len(data), data))
            # Objects refuse to show their state in many ways.
            except Exception:
                self.opaque += [value] * (type(value).__module__ != _LOCKS)
            self._seen[id(value)] = value, digest.hexdigest()
        return self._seen[id(value)][1]

    def _parts(self, value: Any) -> Iterator[object]:
        yield type(value).__name__
        if isinstance(value, _NAMED):
            yield value.__name__
        elif type(value) is np.ndarray:
            yield from (value.shape, str(value.dtype))
            yield value.tolist() if value.dtype.hasobject else value.tobytes()
        elif type(value) in (list, tuple):
            yield from value
        elif isinstance(value, Set):
            yield sorted(map(self._hash, value))
        elif isinstance(value, Mapping):
            yield from value.items()
        elif isinstance(value, types.FunctionType):
            yield from (*_code(value.__code__), value.__defaults__, value.__kwdefaults__)
            yield from (inspect.getclosurevars(value).nonlocals, _constants(value, None))
        else:
            yield _state(value)


def code_mark(func: Callable[..., Any]) -> str:
    """Return a hash of func's code, and of the numbers and strings that it reads from around it."""
    while isinstance(func, functools.partial):
        func = func.func
    owner = getattr(func, "__self__", None if inspect.isroutine(func) else func)
    body = inspect.unwrap(func if inspect.isroutine(func) else type(func).__call__)
    body = getattr(body, "__func__", body)
    if not isinstance(body, types.FunctionType):
        return Fingerprint(getattr(func, "__name__", type(func).__name__)).text
    return Fingerprint([*_code(body.__code__), _constants(body, owner)]).text


def _state(value: Any) -> object:
    """Return what describes an object, without the internals that differ between versions."""
    library = type(value).__module__.partition(".")[0]
    if library == "pandas" and hasattr(value, "axes"):
        return [list(axis) for axis in value.axes], np.asarray(value)
    if library == "scipy" and hasattr(value, "kwds"):
        # A frozen distribution also holds the global generator.
        own = {name: part for name, part in vars(value.dist).items() if name != "_random_state"}
        standard = type(value.dist).__name__ == f"{value.dist.name}_gen"
        return value.dist.name if standard else own, value.args, value.kwds
    if library == "scipy" and hasattr(value, "reset_cache"):
        # The newer distributions remember what they have computed.
        (value := copy.copy(value)).reset_cache()
        for name in [*vars(value)]:
            if isinstance(getattr(type(value), name, None), functools.cached_property):
                delattr(value, name)
    reduced = value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return reduced
    return reduced[1:3], [list(items or ()) for items in reduced[3:5]]


def _code(code: types.CodeType) -> Iterator[object]:
    yield from (code.co_code, code.co_names)
    for constant in code.co_consts:
        yield from _code(constant) if isinstance(constant, types.CodeType) else [constant]


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _constants(function: types.FunctionType, owner: object) -> dict[str, object]:
    """Return the scalars that it reads and never sets: globals, defaults and its `owner`'s."""
    code = function.__code__
    scope = {**function.__globals__, **getattr(owner, "__dict__", {})}
    last_first = code.co_varnames[: code.co_argcount][::-1]
    scope |= zip(last_first, (function.__defaults__ or ())[::-1], strict=False)
    scope |= function.__kwdefaults__ or {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):
            scope[name] = cell.cell_contents
    steps = [step for step in _instructions(code) if isinstance(step.argval, str)]
    read = {step.argval for step in steps if step.opname != "LOAD_CONST"}
    read -= {step.argval for step in steps if step.opname.startswith("STORE")}
    return {n: scope[n] for n in sorted(read) if isinstance(scope.get(n), int | float | str)}
