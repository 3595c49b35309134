"""The names under which a checkpoint stores a run, and the way to and from JSON.

A file can name these classes and no others, so reading one runs no code of its choosing.
"""

from __future__ import annotations

import math
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np

from pcgrad._box import Box
from pcgrad._calibration.formulas import PilotDesign
from pcgrad._calibration.running_noise import RunningNoise
from pcgrad._optimizer.budget import Limits
from pcgrad._optimizer.calls import Calls
from pcgrad._optimizer.descent.comparison import Decrease, Reference
from pcgrad._optimizer.descent.descent import Descent
from pcgrad._optimizer.descent.frame import BowlEvidence, Frame
from pcgrad._optimizer.descent.phases import Descending, Searching
from pcgrad._optimizer.explore.exploring import Exploring
from pcgrad._optimizer.failures import Failures, Forbidden
from pcgrad._optimizer.fit.axes import Axes
from pcgrad._optimizer.fit.fitting import Fitting
from pcgrad._optimizer.fit.moves import Attempts, Tangent
from pcgrad._optimizer.fit.outlook import Outlook
from pcgrad._optimizer.fit.pool import Pool
from pcgrad._optimizer.fit.regression import PooledPairs
from pcgrad._optimizer.lifting import Lifting
from pcgrad._optimizer.models.constrained import ConstrainedModel
from pcgrad._optimizer.models.filter import GradientFilter, RunningPilot, Slope
from pcgrad._optimizer.models.interface import Proposal, RoundPairs
from pcgrad._optimizer.models.outputs import LimitedOutput
from pcgrad._optimizer.models.polynomial import LastFit, PolynomialModel
from pcgrad._optimizer.models.regression import Variances
from pcgrad._optimizer.notes import Columns, Notes, Trials
from pcgrad._optimizer.problem.coordinates import Warp
from pcgrad._optimizer.problem.feasible import Constraints, Nonlinear
from pcgrad._optimizer.problem.observed import Observed
from pcgrad._optimizer.problem.problem import Problem
from pcgrad._optimizer.repeats import Repeats
from pcgrad._optimizer.report import Record, Surroundings
from pcgrad._optimizer.tally import Tally
from pcgrad._typing import Array

# The records of the lasting sections: each stored name, with its class and its stored keys. Those
# names never change. Where a field has another name than its key, write "key=field".
LASTING: dict[str, tuple[type, str]] = {
    "Problem": (
        Problem,
        "x0 box x_scale min_step max_step design crn constraints integers output_box given_x0 "
        "explore observed categories logs",
    ),
    "Notes": (Notes, "sign space names earlier trials"),
    "Columns": (Columns, "values names is_table"),
    "Trials": (Trials, "points values seconds errors"),
    "Box": (Box, "lower upper"),
    "PilotDesign": (PilotDesign, "delta1 c gamma beta regression"),
    "Constraints": (Constraints, "matrix limits curves=nonlinear"),
    "Curve": (Nonlinear, "limits kept"),
    "Observed": (Observed, "values names sigma sigma_names needs_names numbered loss"),
    "Limits": (Limits, "maxfev maxiter tol batch_size"),
    "Tally": (
        Tally,
        "entropy batches nfev n_failed width names best surroundings start start_surroundings safe "
        "history ending finished paired returned is_measured lower shortfall",
    ),
    "Record": (Record, "x fun fun_stderr step noise outputs outputs_stderr nfev x_stderr"),
    "Surroundings": (
        Surroundings,
        "gradient gradient_stderr minimum minimum_stderr outputs_jac covariance_root lacks_calls",
    ),
    "Calls": (Calls, "numbers points values costs streams mates roles"),
}
# The records of the working state, which only the revision that wrote them reads. Each is stored
# with all its fields, but for those whose metadata say that they are not "saved".
WORKING: dict[str, type] = {
    "failures": Failures,
    "forbidden": Forbidden,
    "repeats": Repeats,
    "lifting": Lifting,
    "searching": Searching,
    "descending": Descending,
    "exploring": Exploring,
    "fitting": Fitting,
    "axes": Axes,
    "pool": Pool,
    "outlook": Outlook,
    "tangent": Tangent,
    "attempts": Attempts,
    "pooled pairs": PooledPairs,
    "warp": Warp,
    "noise": RunningNoise,
    "descent": Descent,
    "frame": Frame,
    "bowl": BowlEvidence,
    "reference": Reference,
    "decrease": Decrease,
    "proposal": Proposal,
    "round": RoundPairs,
    "polynomial": PolynomialModel,
    "last fit": LastFit,
    "variances": Variances,
    "constrained": ConstrainedModel,
    "limited output": LimitedOutput,
    "filter": GradientFilter,
    "slope": Slope,
    "pilot": RunningPilot,
}
_DTYPES = {"f": np.float64, "i": np.intp, "b": np.bool_}


def saved_fields(cls: Any) -> list[str]:
    """Return the fields of a class that a checkpoint must hold."""
    return [field.name for field in fields(cls) if field.metadata.get("saved", field.init)]


def _by_key(keys: list[str]) -> dict[str, str]:
    return {key.partition("=")[0]: key.rpartition("=")[2] for key in keys}


# For each stored name, the class and the field behind each key.
RECORDS = {name: (cls, _by_key(keys.split())) for name, (cls, keys) in LASTING.items()} | {
    name: (cls, _by_key(saved_fields(cls))) for name, cls in WORKING.items()
}
_NAMES = {cls: name for name, (cls, _) in RECORDS.items()}


class Encoder:
    """Turns state into JSON, and collects the contents of its arrays in `parts`."""

    def __init__(self) -> None:
        self.parts: list[Array] = []
        self._size = 0

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            self.parts.append(value.astype(np.float64).ravel())
            self._size += value.size
            return {"at": self._size - value.size, "shape": value.shape, "dtype": value.dtype.kind}
        if is_dataclass(value):
            keys = RECORDS[name := _NAMES[type(value)]][1]
            return {"class": name} | {key: self(getattr(value, own)) for key, own in keys.items()}
        if isinstance(value, list):
            return [self(item) for item in value]
        plain = value.item() if isinstance(value, np.generic) else value
        if isinstance(plain, float) and not math.isfinite(plain):
            return {"float": str(plain)}
        return plain


def decode(node: Any, numbers: Array) -> Any:
    """Return what an `Encoder` was given, with the default for any key that a record lacks."""
    if isinstance(node, list):
        return [decode(item, numbers) for item in node]
    if not isinstance(node, dict):
        return node
    if "class" in node:
        cls, keys = RECORDS[node["class"]]
        return cls(**{keys[k]: decode(part, numbers) for k, part in node.items() if k != "class"})
    if "float" in node:
        return float(node["float"])
    flat = numbers[node["at"] : node["at"] + math.prod(node["shape"])]
    return flat.astype(_DTYPES[node["dtype"]]).reshape(node["shape"])
