"""Warnings that point at the user's own line."""

import contextlib
import inspect
import os
import warnings

# The files of this package, and that of the decorators around its entry points.
_OWN_FILES = (os.path.dirname(__file__) + os.sep, contextlib.__file__)


def warn(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """Issue a warning, attributed to the nearest caller outside this package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_OWN_FILES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
