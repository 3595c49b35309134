"""Checkpoints: a NumPy ``.npz`` archive of a JSON header and one vector of numbers.

The header's sections `problem`, `limits`, `progress`, `calls` and `notes` are the format, and keep
their meaning for good. The section `working` belongs to the algorithm and carries that one's
revision. A later revision begins anew from the calls and the best point.
"""

from __future__ import annotations

import io
import json
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pcgrad._files import replace_contents
from pcgrad._optimizer.calls import Calls, Role
from pcgrad._optimizer.loop import Run
from pcgrad._optimizer.notes import Notes
from pcgrad._optimizer.previous import given_calls
from pcgrad._optimizer.problem.coordinates import Coordinates
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._optimizer.report import Surroundings
from pcgrad._optimizer.schema import Encoder, decode, saved_fields
from pcgrad._typing import Array

_KIND = "pcgrad.PCSPSA"
# Raise this whenever the lasting sections change, and keep the earlier formats readable.
FORMAT = 4
# Raise this whenever the fields under `working`, or their meaning, change.
REVISION = 5

# A start that was moved onto the constraints is the same within this share of its scale.
_SAME_START = 1e-6
# The fields of a run that make up its working state.
_WORKING = ("phase", "unit", "failures", "repeats", "drew")


def write(path: Path, run: Run, notes: Notes, asked: bool = False, stale: bool = False) -> None:
    """Replace the file at `path` in one step, so that a crash leaves the old one or the new.

    The next batch may have been `asked` for, and is `stale` if an earlier algorithm did that.
    """
    encode = Encoder()
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "problem": encode(run.coordinates.problem),
        "limits": encode(run.limits),
        "progress": encode(run.tally),
        "calls": encode(run.calls),
        "notes": encode(notes),
        "working": {
            "revision": REVISION,
            "asked": asked,
            "stale": stale,
            "state": {name: encode(getattr(run, name)) for name in _WORKING},
        },
    }
    text = np.frombuffer(json.dumps(header, allow_nan=False).encode(), dtype=np.uint8)
    archive = io.BytesIO()
    np.savez(archive, header=text, numbers=np.concatenate(encode.parts))
    replace_contents(path, archive.getvalue())


def read(path: Path) -> tuple[Run, Notes, bool, bool]:
    """Return what `write` was given, or raise a ValueError that says why the file is none.

    Its nonlinear constraints lack their functions.
    """
    with path.open("rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                # Only a member that is read whole gets its checksum tested.
                members = (io.BytesIO(archive.read(f"{n}.npy")) for n in ("header", "numbers"))
                text, numbers = (np.load(member, allow_pickle=False) for member in members)
            header = json.loads(text.tobytes())
            if header["kind"] != _KIND:
                raise ValueError(f"it holds a {header['kind']}")
            if header["format"] <= FORMAT and header["working"]["revision"] <= REVISION:
                return _restore(header, numbers)
        except MemoryError:
            raise
        # zipfile, numpy and json each have several ways to choke on damaged bytes.
        except Exception as error:
            raise ValueError(
                f"The checkpoint {str(path)!r} is damaged, or was not written by PCSPSA "
                f"({error}). It is left as it is: restore it, delete it or choose another path."
            ) from error
    raise ValueError(
        f"The checkpoint {str(path)!r} was written by a newer version of pcgrad. It is left "
        "as it is: upgrade pcgrad to resume it."
    )


def differences(saved: Problem, given: Problem) -> list[str]:
    """Return the names of the options in which two problems differ."""

    def encoded(problem: Problem, name: str) -> tuple[Any, list[Any]]:
        encode = Encoder()
        return encode(getattr(problem, name)), [(part + 0.0).tobytes() for part in encode.parts]

    options = {"box": "bounds", "design": "estimator"}
    options |= {"integers": "integrality", "output_box": "output_bounds"}
    options |= {
        "observed": "observed, sigma or loss",
        "logs": "the scales",
        "categories": "space",
    }
    names = [name for name in saved_fields(Problem) if name != "given_x0"]
    if saved.dim == given.dim and given.given_x0 is not None:
        # Another version of scipy may move a start onto the constraints in another way.
        near = np.all(np.abs(saved.x0 - given.x0) <= _SAME_START * given.scale)
        if near if saved.given_x0 is None else np.array_equal(saved.given_x0, given.given_x0):
            names.remove("x0")
    unlike = [name for name in names if encoded(saved, name) != encoded(given, name)]
    return ["x0"] if saved.dim != given.dim else [options.get(name, name) for name in unlike]


def _restore(header: dict[str, Any], numbers: Array) -> tuple[Run, Notes, bool, bool]:
    working = header["working"]
    if header["format"] < 4:
        notes = Notes(header["problem"].pop("sign", 1.0), header["problem"].pop("space", ""))
        run = _from_formats_1_to_3(header, numbers, notes)
        return run, notes, working["asked"], working["asked"]
    sections = ("problem", "limits", "progress", "calls", "notes")
    problem, limits, tally, calls, notes = (decode(header[name], numbers) for name in sections)
    run = Run(Coordinates(problem), limits, tally, calls)
    if working["revision"] < REVISION:
        return run, notes, working["asked"], working["asked"]
    state = {name: decode(working["state"][name], numbers) for name in _WORKING}
    return replace(run, **state), notes, working["asked"], working["stale"]


def _from_formats_1_to_3(header: dict[str, Any], numbers: Array, notes: Notes) -> Run:
    """Read a file that has no table of calls, and whose `progress` holds the surroundings flat."""
    progress, working = header["progress"], header["working"]

    def taken(section: dict[str, Any], key: str) -> Any:
        return decode(section.pop(key, None), numbers)

    previous = taken(header["problem"], "previous")
    names = "gradient gradient_stderr minimum minimum_stderr outputs_jac covariance_root"
    around = Surroundings(*(taken(progress, name) for name in names.split()))
    at_start = Surroundings(*(taken(progress, f"start_{name}") for name in names.split()[:2]))
    coordinates = Coordinates(decode(header["problem"], numbers).with_default_logs())
    tally = decode(progress, numbers)
    if working["revision"] == 1 and (descent := working["state"]["descent"]):
        # That revision kept the result's `jac` in its own state.
        best = coordinates.reduced.x0 if tally.best is None else tally.best.x
        name = "gradient" if np.array_equal(best, taken(descent, "x")) else "trial_gradient"
        around = Surroundings(taken(descent, name) * working["state"]["unit"])
    problem, calls = coordinates.problem, Calls.none(coordinates.reduced.dim)
    if previous is not None:
        points, values = np.hsplit(previous, [problem.dim])
        values = notes.signed(values)
        # Of a fit's earlier calls, only the misfit was kept.
        outputs = values * np.nan if problem.observed else values
        calls = given_calls(coordinates, points, outputs, values[:, 0])
    tally = replace(tally, surroundings=around, start_surroundings=at_start)
    calls = calls.joined(_samples(coordinates.reduced, working["state"], numbers))
    return Run(coordinates, decode(header["limits"], numbers), tally, calls)


def _samples(problem: Problem, state: dict[str, Any], numbers: Array) -> Calls:
    """Return the calls of a search of the box, which format 3 has in its working state."""
    phase = state.get("phase") or {}
    phase = phase.get("before") or phase
    if phase.get("class") != "Explore":
        return Calls.none(problem.dim)
    points, values = (decode(phase[n], numbers)[phase["earlier"] :] for n in ("points", "values"))
    costs = values[:, 0] * decode(state["unit"], numbers)
    values[:, 0] = np.nan if problem.observed else costs
    return Calls.singles(0, points, values, costs, Role.SAMPLE)
