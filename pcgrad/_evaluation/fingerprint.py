"""A short name for the contents of settings, which is the same in every process."""

from __future__ import annotations

from collections.abc import Mapping

import joblib


def fingerprint(value: object) -> str:
    """Return a hash of `value`. A part that cannot be pickled counts by its type alone."""
    try:
        return str(joblib.hash(value))
    except Exception:
        if isinstance(value, Mapping):
            value = list(value.items())
        parts = map(fingerprint, value) if isinstance(value, list | tuple) else []
        return str(joblib.hash([type(value).__name__, *parts]))
