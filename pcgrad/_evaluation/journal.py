"""The journal: a JSON Lines file with a line for each finished call (docs/long-runs.md)."""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, BinaryIO

import numpy as np

from pcgrad._evaluation.function import fingerprint
from pcgrad._typing import Array, RandomStateLike
from pcgrad._validation import as_path, root_entropy

FORMAT = 1
# Every line starts like this.
_START = b'{"journal":'
# This many failures at the very end are an outage rather than chance, and are tried again.
_OUTAGE = 10
# Hexadecimal digits in the name of a run. So many never collide.
_RUN_DIGITS = 16
# Bytes in the key of a call. So many never collide.
_KEY_BYTES = 16

_encode = json.JSONEncoder(separators=(",", ":")).encode


def seeded_journal(path: Any, random_state: RandomStateLike) -> tuple[Journal | None, int]:
    """Return the journal at `path`, if that is not None, and the entropy of the run."""
    if path is None:
        return None, root_entropy(random_state)
    journal = Journal(path, random_state)
    return journal, journal.entropy


class Journal:
    """The file at `path`, which need not exist yet, and the `entropy` that seeds its runs.

    With no `random_state` the entropy is that of the first line, so that the run repeats.
    """

    def __init__(self, path: Any, random_state: RandomStateLike) -> None:
        self.path = as_path("journal", path)
        first = self._first_line()
        if first is not None and random_state is None:
            self.entropy = int(first["entropy"], 16)
        else:
            self.entropy = root_entropy(random_state)

    @contextmanager
    def opened(self, run: object, reuses_errors: bool) -> Iterator[Ledger]:
        """Yield the calls of the `run` so far. It holds all that sets them apart from others'."""
        name = "0x" + fingerprint(run)[:_RUN_DIGITS]
        # Unbuffered appends reach the system whole, even beside those of another process.
        with self.path.open("ab", buffering=0) as file:
            ledger = Ledger(file, name, self.entropy)
            ledger.load(self._lines_of(name, file), reuses_errors)
            yield ledger

    def _first_line(self) -> dict[str, Any] | None:
        if not self.path.exists():
            return None
        with self.path.open("rb") as file:
            start = file.read(len(_START))
            line = start + file.readline() if _START.startswith(start) else b"\n"
        if not line.endswith(b"\n") and _parsed(line) is None:
            return None
        if (entry := _parsed(line)) is None:
            raise ValueError(
                f"The file {str(self.path)!r} is no journal of pcgrad's. It is left as it is: "
                "choose another path."
            )
        if entry["journal"] != FORMAT:
            raise ValueError(
                f"The journal {str(self.path)!r} was written by a newer version of pcgrad. It is "
                "left as it is: upgrade pcgrad to go on with it."
            )
        return entry

    def _lines_of(self, run: str, appended: BinaryIO) -> Iterator[dict[str, Any]]:
        """Yield the lines of one run, and mend a last line that a kill has torn."""
        mark = run.encode()
        with self.path.open("rb") as file:
            for line in file:
                if not line.endswith(b"\n"):
                    if _parsed(line) is None:
                        os.truncate(self.path, file.tell() - len(line))
                        return
                    appended.write(b"\n")
                if mark in line and (entry := _parsed(line)) and entry["journal"] == FORMAT:
                    yield entry


class Ledger:
    """One run's view of a journal: the calls that it may reuse, and the means to add more."""

    def __init__(self, file: BinaryIO, run: str, entropy: int) -> None:
        self._file, self._known = file, dict[bytes, tuple[Any, bool]]()
        self._start = f'{_START.decode()}{FORMAT},"entropy":"{entropy:#x}","run":"{run}",'

    @property
    def has_calls(self) -> bool:
        """Whether there are any to reuse."""
        return bool(self._known)

    def load(self, lines: Iterator[dict[str, Any]], reuses_errors: bool) -> None:
        """Take the run's earlier lines. An exception that is not skipped must be met anew."""
        failures: list[bytes] = []
        for line in lines:
            key = _key(line["seed"], line["row"], np.array(line["point"], dtype=np.float64))
            if line["error"] is None or reuses_errors:
                self._known[key] = line["value"], line["drew"]
            if line["value"] is None:
                failures.append(key)
            else:
                failures.clear()
        for key in failures if len(failures) >= _OUTAGE else ():
            self._known.pop(key, None)

    def recall(self, seed: str, row: int, point: Array) -> tuple[Any, bool] | None:
        """Return what that call gave, with None for NaN, and whether it used its rng."""
        return self._known.get(_key(seed, row, point))

    def line(
        self, seed: str, row: int, point: Array, value: Any, seconds: float, error: Any, drew: bool
    ) -> str:
        """Return the line of a call whose `value` is a number, a list or a dict."""
        return (
            f'{self._start}"seed":"{seed}","row":{row},"point":{point.tolist()},'
            f'"value":{_value_text(value)},"duration":{seconds:.6g},'
            f'"error":{"null" if error is None else _encode(error)},'
            f'"drew":{"true" if drew else "false"}}}\n'
        )

    def append(self, lines: str) -> None:
        """Write whole lines."""
        data = lines.encode()
        while data:
            data = data[self._file.write(data) :]


def _value_text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value) if math.isfinite(value) else "null"
    named = isinstance(value, dict)
    numbers = [v if math.isfinite(v) else None for v in (value.values() if named else value)]
    if numbers.count(None) == len(numbers):
        return "null"
    return _encode(dict(zip(value, numbers, strict=True)) if named else numbers)


def _key(seed: str, row: int, point: Array) -> bytes:
    data = f"{seed} {row} ".encode() + point.tobytes()
    return hashlib.blake2b(data, digest_size=_KEY_BYTES).digest()


def _parsed(line: bytes) -> dict[str, Any] | None:
    try:
        entry = json.loads(line)
    except ValueError:
        return None
    return entry if isinstance(entry, dict) and {"journal", "entropy"} <= entry.keys() else None
