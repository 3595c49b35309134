"""Find out whether, and where, the user's function wants its `rng`."""

from __future__ import annotations

import functools
import inspect
import random
from collections.abc import Callable
from typing import Any

import numpy as np

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_POSITIONAL = (inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD)

# Stands for a place in `args`, where the generator goes by its name.
BY_KEYWORD = -1


def rng_place(func: Callable[..., Any], args: tuple[Any, ...]) -> int | None:
    """Return where among `args` a generator belongs; None if func takes none, or has its own."""
    if isinstance(func, functools.partial) and "rng" in func.keywords:
        return None
    signature = _signature(func)
    if signature is None or "rng" not in signature.parameters:
        return None
    kind, place = signature.parameters["rng"].kind, list(signature.parameters).index("rng") - 1
    if kind not in _POSITIONAL or place >= len(args):
        return len(args) if kind is inspect.Parameter.POSITIONAL_ONLY else BY_KEYWORD
    # Here `args` reach the parameter. They are meant for it if they leave no room for another.
    try:
        signature.bind_partial(None, None, *args)
    except TypeError:
        return None
    return None if place < 0 or isinstance(args[place], _GENERATORS) else place


def _signature(func: Callable[..., Any]) -> inspect.Signature | None:
    """Return func's own signature, or that of the function that it wraps and hands keywords to."""
    for follow in (False, True):
        try:
            signature = inspect.signature(func, follow_wrapped=follow)
        except (TypeError, ValueError):
            continue
        kinds = {parameter.kind for parameter in signature.parameters.values()}
        if follow or "rng" in signature.parameters or inspect.Parameter.VAR_KEYWORD not in kinds:
            return signature
    return None
