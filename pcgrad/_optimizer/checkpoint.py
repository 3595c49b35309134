"""Checkpoints: a NumPy ``.npz`` archive of a JSON header and one vector of numbers.

The header's sections `problem`, `limits` and `progress` are the format, and keep their meaning for
good. The section `working` belongs to the algorithm and carries that one's revision. A later
revision starts afresh from the best point in `progress`.
"""

from __future__ import annotations

import io
import json
import math
import zipfile
from dataclasses import fields, is_dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pcgrad._box import Box
from pcgrad._calibration.formulas import PilotDesign
from pcgrad._calibration.running_noise import RunningNoise
from pcgrad._files import replace_contents
from pcgrad._optimizer.descent.comparison import Decrease, Reference
from pcgrad._optimizer.descent.descent import Descent
from pcgrad._optimizer.descent.frame import Frame, Rise
from pcgrad._optimizer.explore.exploring import Explore
from pcgrad._optimizer.fit.fitting import Fitting
from pcgrad._optimizer.fit.misfit import Calls
from pcgrad._optimizer.loop import Forbidden, Run
from pcgrad._optimizer.models.constrained import ConstrainedModel
from pcgrad._optimizer.models.filter import GradientFilter, RunningPilot, Slope
from pcgrad._optimizer.models.interface import Pairs, Proposal
from pcgrad._optimizer.models.outputs import LimitedOutput
from pcgrad._optimizer.models.polynomial import LastFit, PolynomialModel
from pcgrad._optimizer.models.regression import Variances
from pcgrad._optimizer.phases import Measure, Rounds, Search
from pcgrad._optimizer.problem.coordinates import Coordinates, Warp
from pcgrad._optimizer.problem.feasible import Constraints, Nonlinear
from pcgrad._optimizer.problem.observed import Observed
from pcgrad._optimizer.problem.problem import Limits, Problem
from pcgrad._optimizer.tally import Record, Tally
from pcgrad._typing import Array

_KIND = "pcgrad.PCSPSA"
# Each format adds optional fields to the one before, which is therefore read in the same way.
FORMAT = 3
# Raise this whenever the fields under `working`, or their meaning, change.
REVISION = 4

# A start that was moved onto the constraints is the same within this share of its scale.
_SAME_START = 1e-6

# A file can name these classes and no others, so reading one runs no code of its choosing.
_CLASSES = {
    cls.__name__: cls
    for cls in (
        *(Problem, Box, PilotDesign, Limits, Tally, Record),
        *(Observed, Explore, Search, Rounds, Measure, Fitting, Calls),
        *(Descent, PolynomialModel, GradientFilter, Pairs, Variances, RunningNoise),
        *(Frame, LastFit, Slope, RunningPilot, Warp, Forbidden, Decrease, Reference, Rise),
        *(Proposal, Constraints, Nonlinear, ConstrainedModel, LimitedOutput),
    )
}
# Format 2 has these names for a class and a field.
_STORED_NAMES = {"Nonlinear": "Curve", "nonlinear": "curves"}
_OWN_NAMES = {stored: own for own, stored in _STORED_NAMES.items()}
_DTYPES = {"f": np.float64, "i": np.intp, "b": np.bool_}
# The fields of a run that make up its working state.
_WORKING = ("phase", "unit", "forbidden", "drew", "explored")


def write(path: Path, run: Run, asked: bool = False, stale: bool = False) -> None:
    """Replace the file at `path` in one step, so that a crash leaves the old one or the new.

    The next batch may have been `asked` for, and is `stale` if an earlier algorithm did that.
    """
    numbers = _Numbers()
    header = {
        "kind": _KIND,
        "format": FORMAT,
        "problem": numbers.encode(run.coordinates.problem),
        "limits": numbers.encode(run.limits),
        "progress": numbers.encode(run.tally),
        "working": {
            "revision": REVISION,
            "asked": asked,
            "stale": stale,
            "state": {name: numbers.encode(getattr(run, name)) for name in _WORKING},
        },
    }
    text = np.frombuffer(json.dumps(header, allow_nan=False).encode(), dtype=np.uint8)
    archive = io.BytesIO()
    np.savez(archive, header=text, numbers=np.concatenate(numbers.parts))
    replace_contents(path, archive.getvalue())


def read(path: Path) -> tuple[Run, bool, bool]:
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
        numbers = _Numbers()
        return numbers.encode(getattr(problem, name)), [
            (part + 0.0).tobytes() for part in numbers.parts
        ]

    options = {"box": "bounds", "design": "estimator"}
    options |= {"integers": "integrality", "output_box": "output_bounds"}
    options |= {
        "observed": "observed or sigma",
        "sign": "maximize",
        "logs": "space",
        "categories": "space",
    }
    names = [field.name for field in fields(Problem) if field.name not in ("given_x0", "previous")]
    if saved.dim == given.dim and given.given_x0 is not None:
        # Another version of scipy may move a start onto the constraints in another way.
        near = np.all(np.abs(saved.x0 - given.x0) <= _SAME_START * given.scale)
        if near if saved.given_x0 is None else np.array_equal(saved.given_x0, given.given_x0):
            names.remove("x0")
    unlike = [name for name in names if encoded(saved, name) != encoded(given, name)]
    return ["x0"] if saved.dim != given.dim else [options.get(name, name) for name in unlike]


def _restore(header: dict[str, Any], numbers: Array) -> tuple[Run, bool, bool]:
    problem, limits, tally = (
        _decode(header[n], numbers) for n in ("problem", "limits", "progress")
    )
    run, working = Run(Coordinates(problem), limits, tally), header["working"]
    if working["revision"] == REVISION:
        state = {name: _decode(working["state"][name], numbers) for name in _WORKING}
        return replace(run, **state), working["asked"], working["stale"]
    if working["revision"] == 1 and (descent := working["state"]["descent"]):
        # That revision kept the result's `jac` in its own state.
        best = run.coordinates.reduced.x0 if tally.best is None else tally.best.x
        name = (
            "gradient" if np.array_equal(best, _decode(descent["x"], numbers)) else "trial_gradient"
        )
        tally.gradient = _decode(descent[name], numbers) * working["state"]["unit"]
    return run, working["asked"], working["asked"]


class _Numbers:
    """Turns state into JSON, and collects the contents of its arrays."""

    def __init__(self) -> None:
        self.parts: list[Array] = []
        self._size = 0

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            self.parts.append(value.astype(np.float64).ravel())
            self._size += value.size
            return {"at": self._size - value.size, "shape": value.shape, "dtype": value.dtype.kind}
        if is_dataclass(value):
            names = [
                field.name for field in fields(value) if field.metadata.get("saved", field.init)
            ]
            parts = {_STORED_NAMES.get(n, n): self.encode(getattr(value, n)) for n in names}
            kind = type(value).__name__
            return {"class": _STORED_NAMES.get(kind, kind), **parts}
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        plain = value.item() if isinstance(value, np.generic) else value
        if isinstance(plain, float) and not math.isfinite(plain):
            return {"float": str(plain)}
        return plain


def _decode(node: Any, numbers: Array) -> Any:
    if isinstance(node, list):
        return [_decode(item, numbers) for item in node]
    if not isinstance(node, dict):
        return node
    if "class" in node:
        parts = {str(_OWN_NAMES.get(n, n)): _decode(part, numbers) for n, part in node.items()}
        kind = parts.pop("class")
        return _CLASSES[_OWN_NAMES.get(kind, kind)](**parts)
    if "float" in node:
        return float(node["float"])
    flat = numbers[node["at"] : node["at"] + math.prod(node["shape"])]
    return flat.astype(_DTYPES[node["dtype"]]).reshape(node["shape"])
