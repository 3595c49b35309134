"""The journal: a JSON Lines file with a line for each finished call (docs/long-runs.md)."""

from __future__ import annotations

import codecs
import hashlib
import json
import math
import os
import re
from collections import Counter, defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any, BinaryIO, NamedTuple

import joblib
import numpy as np

from pcgrad._evaluation.fingerprint import Fingerprint
from pcgrad._evaluation.function import Identity, Keywords
from pcgrad._files import exclusive
from pcgrad._typing import Array, RandomStateLike
from pcgrad._validation import as_path, root_entropy
from pcgrad._warnings import warn

FORMAT = 1
# Every line that pcgrad writes starts like this.
_START = f'{{"journal":{FORMAT},"entropy":"0x'
# A line was a call if it looks like this, however a tool has spaced or ordered it.
_CALL = re.compile(r'\{.*"entropy":\s*"0x')
# A call cannot be told from others, or reused, without these.
_NEEDED = ("run", "seed", "row", "point", "value")
# Files are searched in blocks of so many characters, which is far quicker than by lines.
_BLOCK = 2**16
# This many failures at the very end are an outage rather than chance, and are tried again.
_OUTAGE = 10
# Bytes in the key of a call. So many never collide.
_KEY_BYTES = 16
# A stored point is the same within this share of its step. Processors differ by far less, and
# settings by far more.
_SAME_POINT = 1e-6
# Before there is any step, it is the same within this share of its size.
_SAME_START = 1e-12
# A call of so many seconds is worth the milliseconds that it takes to reach the disk.
_SYNC_SECONDS = 1.0

_NOT_REUSED = (
    "holds calls of this run that will be paid for again, because the run now asks for other "
    "points. A setting such as the budget has changed, or the data, or pcgrad, or the file's "
    "numbers were rounded. Restore the setting to reuse them. To give an optimizer more calls, use "
    "a checkpoint, or in a search of a box pass this file as previous."
)
_OTHER_ARGS = (
    "holds calls with the same seeds from a run with other args or points, which are not reused. "
    "If that was meant to be this run, keep counters and clocks out of args."
)
_OTHER_CODE = (
    "holds calls from a func with other code or constants, and they are reused. If func now "
    "computes something else, choose another path."
)
_OPAQUE = (
    "is reused, but pcgrad cannot tell whether the {} in args has changed. If it has, choose "
    "another path."
)
_DAMAGED = "has a line that is no longer JSON. Its call will be paid for again, unless you mend it."
_INEXACT = (
    "has points that differ from this run's in their last digits, and they are reused. That is "
    "harmless on another processor. If the file was saved again, its values may be rounded too."
)


class Stored(NamedTuple):
    """What a call gave, with None for NaN; whether it used its rng; what it raised; its time."""

    value: Any
    drew: bool
    error: str | None
    seconds: float


class Journal:
    """The file at `path`, which need not exist yet."""

    def __init__(self, path: Any, option: str = "journal") -> None:
        self.path = as_path(option, path)
        # The kinds of warning that the user has had already.
        self.said: set[str] = set()
        if next(self.entries(), None) is None and not all(map(_is_torn, self._lines(""))):
            raise ValueError(
                f"The file {str(self.path)!r} is no journal of pcgrad's, which has one JSON object "
                "on each line. It is left as it is: choose another path, or if it was a journal, "
                'save it with to_json(orient="records", lines=True).'
            )

    def entropy(self, identity: Identity, job: object, random_state: RandomStateLike) -> int:
        """Return the entropy of a run. Without `random_state` it is the file's, so it repeats."""
        if random_state is None:
            own = Counter(entry["entropy"] for entry in self.entries(identity.name(job)))
            if entry := next(self.entries(), None):
                return int(own.most_common(1)[0][0] if own else entry["entropy"], 16)
        return root_entropy(random_state)

    def previous_of(self, run: str, entropy: int) -> str | None:
        """Return the mark of the earlier calls that a `run` was last given, if it has one."""
        marks = (e.get("previous") for e in self.entries(run) if e["entropy"] == f"{entropy:#x}")
        return next(iter(deque(marks, maxlen=1)), None)

    def entries(self, mark: str = "") -> Iterator[dict[str, Any]]:
        """Yield the calls whose line holds `mark`. Lines that are blank or torn are passed over."""
        for line in self._lines(mark):
            if (entry := _parsed(line)) is None:
                if _CALL.match(line) and line.count("{") == line.count("}"):
                    self.say(_DAMAGED)
                continue
            if entry["journal"] > FORMAT:
                raise ValueError(
                    f"The journal {str(self.path)!r} was written by a newer version of pcgrad. It "
                    "is left as it is: upgrade pcgrad to go on with it."
                )
            if missing := [key for key in _NEEDED if key not in entry]:
                raise ValueError(
                    f"The journal {str(self.path)!r} lacks the key {missing[0]!r} in the line "
                    f"{line[:80]!r}. It is left as it is: restore that column, or its original."
                )
            yield entry

    def point(self, entry: dict[str, Any]) -> Array:
        """Return the point of a call."""
        try:
            return np.array(entry["point"], dtype=np.float64)
        except (TypeError, ValueError):
            raise ValueError(
                f"The journal {str(self.path)!r} has {entry['point']!r} for a point. It is left as "
                "it is: restore those numbers, or remove the line."
            ) from None

    @contextmanager
    def appending(self) -> Iterator[BinaryIO]:
        """Yield the file, ready for a new line. Only a line that a kill has torn is ever cut."""
        with self.path.open("a+b", buffering=0) as file:
            with exclusive(file):
                size, tail = file.seek(0, os.SEEK_END), b""
                while len(tail) < size and not re.search(b"[\r\n]", tail):
                    file.seek(max(size - 2 * len(tail) - _BLOCK, 0))
                    tail = file.read()
                last = re.split(b"[\r\n]", tail)[-1]
                if _is_torn(last.decode(errors="replace")):
                    file.truncate(size - len(last))
                elif last.strip(b"\0"):
                    file.write("\n".encode(self.encoding))
            yield file

    def say(self, remark: str) -> None:
        """Warn, once for each kind."""
        if remark not in self.said:
            self.said.add(remark)
            warn(f"The journal {str(self.path)!r} {remark}")

    @cached_property
    def encoding(self) -> str:
        """UTF-8, unless an editor or a shell has saved the file again."""
        if not self.path.exists():
            return "utf-8"
        with self.path.open("rb") as file:
            marks = {codecs.BOM_UTF16_LE: "utf-16-le", codecs.BOM_UTF16_BE: "utf-16-be"}
            return marks.get(file.read(2), "utf-8")

    def _lines(self, mark: str) -> Iterator[str]:
        if not self.path.exists():
            return
        with self.path.open(encoding=self.encoding, errors="replace") as file:
            while block := file.read(_BLOCK) + file.readline():
                if mark in block:
                    lines = block.replace("\ufeff", "").split("\n")
                    yield from (line for line in lines if mark in line and line.strip())


class Ledger:
    """One run's view of a journal: the calls that it may reuse, and the means to add more.

    The `job` holds all that sets the run's calls apart from others', beside `identity`. Each line
    gets the mark of the `previous` calls that the run was given.
    """

    def __init__(
        self,
        journal: Journal,
        identity: Identity,
        job: Any,
        entropy: int,
        reuses_errors: bool,
        *,
        previous: str | None = None,
    ) -> None:
        self.journal, self._identity, self._entropy = journal, identity, f"{entropy:#x}"
        self._names = [identity.name(job), *_name_in_version_0_2(identity, job, entropy)]
        self._reuses_errors, self._steps = reuses_errors, np.zeros(1)
        self._start = f'{_START}{entropy:x}","run":"{self._names[0]}","func":"{identity.code}",'
        self._start += "" if previous is None else f'"previous":"{previous}",'
        self._known, self._seeds, self._codes = dict[bytes, Stored](), set[int](), set[str]()
        self._is_new = True
        # Whether some calls were handed out one at a time, so that their path depends on timing.
        self.is_dispatched = False
        # The order in which func gives its named outputs, if some line still shows it.
        self.outputs: tuple[str, ...] | None = None
        for entry, point in self.usable():
            self.outputs = self.outputs or order_of_outputs(entry)
            self._known[_key(entry["seed"], int(entry["row"]), point)] = as_stored(entry)
            self.is_dispatched |= "asked" in entry
            self._seeds.add(hash(entry["seed"]))
            self._codes.add(entry.get("func") or identity.code)

    def recall(self, seeds: Sequence[str], points: Array) -> list[Stored | None]:
        """Return the stored call for each row of a batch, if there is one."""
        found = [self._known.get(_key(s, row, points[row])) for row, s in enumerate(seeds)]
        room = self._room(points)
        for row, seed in enumerate(seeds):
            if found[row] is None and hash(seed) in self._seeds:
                for point, stored in self._by_place.get((seed, row), ()):
                    if point.shape == room[row].shape and np.all(
                        np.abs(point - points[row]) <= room[row]
                    ):
                        found[row] = stored
                        self.journal.say(_INEXACT)
        reused = {seed for seed, stored in zip(seeds, found, strict=True) if stored}
        if any(hash(seed) in self._seeds for seed in set(seeds) - reused):
            self.journal.say(_NOT_REUSED)
        if reused:
            self.warn_of_reuse()
        if self._is_new and not reused:
            others = (e for e in self.journal.entries(seeds[0]) if e["run"] not in self._names)
            if any(np.array_equal(entry["point"], points[0]) for entry in others):
                self.journal.say(_OTHER_ARGS)
        self._is_new = False
        return found

    def warn_of_reuse(self) -> None:
        """Warn if the calls that are being reused may be another function's."""
        if self._codes != {self._identity.code}:
            self.journal.say(_OTHER_CODE)
        if self._identity.opaque:
            self.journal.say(_OPAQUE.format(self._identity.opaque[0]))

    @property
    def may_recall(self) -> bool:
        """Whether a batch is worth looking for."""
        return self._is_new or bool(self._known)

    def line(
        self,
        seed: str,
        row: int,
        point: Array,
        call: Stored,
        by_name: Keywords | None,
        **more: object,
    ) -> str:
        """Return the line of a call whose value is a number, a list or a dict, with `more` keys."""
        named = "".join(f'"{key}":{as_json(own)},' for key, own in more.items())
        seconds = "null" if math.isnan(call.seconds) else repr(call.seconds)
        if by_name is not None:
            named += f'"params":{as_json(by_name.params(point))},'
            named += f'"choices":{as_json(marks)},' if (marks := by_name.marks(point)) else ""
        if isinstance(call.value, dict):
            # A tool may sort the keys of an object, but leaves a list as it is.
            named += f'"outputs":{as_json(list(call.value))},'
        return (
            f'{self._start}"seed":"{seed}","row":{row},"point":{point.tolist()},'
            f'{named}"value":{_value_text(call.value)},"duration":{seconds},'
            f'"error":{"null" if call.error is None else as_json(call.error)},'
            f'"drew":{"true" if call.drew else "false"}}}\n'
        )

    def append(self, file: BinaryIO, lines: str, seconds: float) -> None:
        """Write whole lines, whose calls took so many `seconds`."""
        data = lines.encode(self.journal.encoding)
        with exclusive(file):
            while data:
                data = data[file.write(data) :]
        if seconds > _SYNC_SECONDS:
            os.fsync(file.fileno())

    def usable(self) -> Iterator[tuple[dict[str, Any], Array]]:
        """Yield the run's calls with their points, but for an outage at the end."""
        failures = []
        for entry in (entry for name in self._names for entry in self.journal.entries(name)):
            if entry["entropy"] != self._entropy:
                continue
            failures.append(entry)
            if entry["value"] is not None:
                yield from self._with_points(failures)
                failures = []
        yield from self._with_points(failures * (len(failures) < _OUTAGE))

    def _with_points(self, entries: list[dict[str, Any]]) -> Iterator[tuple[dict[str, Any], Array]]:
        for entry in entries:
            # An exception that is not skipped must be met anew, unless the run has let it pass.
            if self._reuses_errors or not entry.get("error") or "asked" in entry:
                yield entry, self.journal.point(entry)

    @cached_property
    def _by_place(self) -> dict[tuple[str, int], list[tuple[Array, Stored]]]:
        """The calls with their points, which take memory and are needed only after a miss."""
        table = defaultdict(list)
        for entry, point in self.usable():
            table[entry["seed"], int(entry["row"])].append((point, as_stored(entry)))
        return table

    def _room(self, points: Array) -> Array:
        """Return how far a stored point may lie from each row, by the step to its neighbour."""
        steps = np.abs(points - points[np.minimum(np.arange(len(points)) ^ 1, len(points) - 1)])
        widest = steps.max(axis=0)
        self._steps = np.where(widest > 0, widest, self._steps)
        shares = (steps / np.where(widest > 0, widest, 1)).max(axis=1, keepdims=True)
        room = _SAME_POINT * self._steps * np.where(shares > 0, shares, 1)
        return np.where(self._steps > 0, room, _SAME_START * np.abs(points))


def as_json(value: Any) -> str:
    """Return `value` as a journal has it. What JSON cannot hold goes by its name, or its repr."""
    return json.dumps(_as_data(value), separators=(",", ":"), allow_nan=False)


def _as_data(value: Any) -> Any:
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, Mapping):
        keys = ((key, _as_data(key)) for key in value)
        return {
            own if isinstance(own, str) else json.dumps(own): _as_data(value[key])
            for key, own in keys
        }
    if isinstance(value, list | tuple):
        return [*map(_as_data, value)]
    if isinstance(value, str | int | None) or (isinstance(value, float) and math.isfinite(value)):
        return value
    if isinstance(name := getattr(value, "__name__", None), str) and name.isidentifier():
        return name
    # An object's address would differ in the next process.
    return re.sub(r"(?<= )at 0x\w+", lambda _: Fingerprint(value).text, repr(value))


def _name_in_version_0_2(identity: Identity, job: Any, entropy: int) -> list[str]:
    """Return the name that pcgrad 0.2 gave this run, if that covered all of its settings."""
    if identity.pickled is None:
        return []
    run = (entropy, *job[:1], identity.pickled, *job[1:])
    return ["0x" + str(joblib.hash(run))[:16]]


def as_stored(entry: dict[str, Any]) -> Stored:
    """Return what the call in a line gave."""
    seconds = entry.get("duration")
    seconds = seconds if isinstance(seconds, int | float) else math.nan
    return Stored(entry["value"], bool(entry.get("drew", True)), entry.get("error"), seconds)


def order_of_outputs(entry: dict[str, Any]) -> tuple[str, ...] | None:
    """Return the names of a call's outputs in func's order, unless a tool may have changed that."""
    if not isinstance(value := entry["value"], dict):
        return None
    if isinstance(listed := entry.get("outputs"), list) and sorted(listed) == sorted(value):
        return tuple(listed)
    return tuple(value) if list(entry)[:2] == ["journal", "entropy"] else None


def _value_text(value: Any) -> str:
    if isinstance(value, float):
        return repr(value) if math.isfinite(value) else "null"
    named = isinstance(value, dict)
    numbers = [v if math.isfinite(v) else None for v in (value.values() if named else value)]
    if numbers.count(None) == len(numbers):
        return "null"
    return as_json(dict(zip(value, numbers, strict=True)) if named else numbers)


def _key(seed: str, row: int, point: Array) -> bytes:
    data = f"{seed} {row} ".encode() + (point + 0.0).tobytes()
    return hashlib.blake2b(data, digest_size=_KEY_BYTES).digest()


def _is_torn(line: str) -> bool:
    """Return whether `line` is the beginning of one of pcgrad's, and no more."""
    is_open = line.count("{") > line.count("}") and line.count('"journal"') == 1
    return line.startswith(_START) and is_open


def _parsed(line: str) -> dict[str, Any] | None:
    try:
        entry = json.loads(line)
    except ValueError:
        return None
    is_call = isinstance(entry, dict) and isinstance(entry.get("journal"), int | float)
    return entry if is_call and isinstance(entry.get("entropy"), str) else None
