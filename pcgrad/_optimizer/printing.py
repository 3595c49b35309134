"""Results that print as a short table."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

# The message is wrapped to the width of a plain terminal.
_WIDTH = 80
# A longer choice, such as a pipeline, is cut to leave room for the other columns.
_LONGEST_VALUE = 48
# A number has this many digits, or as many more as its error calls for, up to the second.
_DIGITS = (4, 12)
# Standard errors in a 95% interval.
BAND = 1.96
_AT_BOUND = {-1: "at its lower bound", 0: "", 1: "at its upper bound"}


class NamedResult(OptimizeResult):
    """An `OptimizeResult` that prints its `params` and its value. `keys()` lists the rest."""

    def __repr__(self) -> str:
        params = [_row(name, own, self.params_stderr[name]) for name, own in self.params.items()]
        figures = [
            _row(name, self[name], self[f"{name}_stderr"]) for name in ("fun", "improvement")
        ]
        labels = (f"outputs[{k!r}]" for k in self.output_names or range(len(self.outputs)))
        figures += map(_row, labels, self.outputs, self.outputs_stderr)
        rows = [("parameter", "value", "stderr"), *params, ("", "", ""), *figures]
        if "_chart" not in self:
            return _printed(self, rows)
        return _printed(self, _with_importance(self, rows), *filter(None, [self._chart.caveat]))


class FitResult(OptimizeResult):
    """An `OptimizeResult` that prints a fit's parameters and misfit. `keys()` lists the rest."""

    def __repr__(self) -> str:
        names = self.get("params") or [f"x[{k}]" for k in range(len(self.x))]
        rows = [("parameter", "value", "data error", "noise error", "")]
        errors = np.sqrt(np.diag(self.x_covariance))
        for name, x, error, noise, side in zip(
            names, self.x, errors, self.x_stderr, self.active_mask, strict=True
        ):
            rows.append((*_row(name, x, error), f"{noise:.2g}", _AT_BOUND[side]))
        misfit = f"misfit {self.fun:.4g}" + f" +- {self.fun_stderr:.2g}" * bool(self.fun_stderr)
        chance = "" if math.isnan(self.p_value) else f", p_value {self.p_value:.2g}"
        return _printed(self, rows, f"{misfit} on {self.dof} degrees of freedom{chance}")


def share_text(share: float, stderr: float, sign: str = "+-") -> str:
    """Return an importance with its error, or only its upper limit if it may be zero."""
    if share > BAND * stderr:
        return f"{share:.0%} {sign} {max(stderr, 0.01):.0%}"
    if not stderr:
        return "0%"
    most = share + BAND * stderr
    return f"< {math.ceil(100 * most)}%" if most < 1 else "unknown"


def _with_importance(
    result: OptimizeResult, rows: Sequence[tuple[str, ...]]
) -> list[tuple[str, ...]]:
    """Add a column to the `rows`, and a row for each absent parameter that is known to matter."""
    shares, errors = result.importance, result.importance_stderr
    texts = {name: share_text(shares[name], errors[name]) for name in shares}
    header, *params = rows[: 1 + len(result.params)]
    params += [
        (name, "", "")
        for name in shares
        if name not in result.params and shares[name] > BAND * errors[name]
    ]
    return [
        (*header, "importance"),
        *((*row, texts[row[0]]) for row in params),
        *((*row, "") for row in rows[1 + len(result.params) :]),
    ]


def _printed(result: OptimizeResult, rows: Sequence[tuple[str, ...]], *lines: str) -> str:
    """Return the message, a table with values in its second column, `lines` and the counts."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    table = [
        "  ".join(
            f"{cell:{'>' if k == 1 else '<'}{widths[k]}}" for k, cell in enumerate(row)
        ).rstrip()
        for row in rows
    ]
    counts = ", ".join(f"{name}={result[name]}" for name in ("nfev", "n_failed", "success"))
    return "\n".join([*textwrap.wrap(result.message, _WIDTH), *table, *lines, counts])


def _row(name: str, value: Any, stderr: float) -> tuple[str, str, str]:
    if isinstance(value, float):
        share = abs(value) / stderr if stderr > 0 else 0.0
        digits = math.ceil(math.log10(share)) + 1 if 0 < share < math.inf else 0
        text = f"{value:.{min(max(digits, _DIGITS[0]), _DIGITS[1])}g}"
    else:
        text = " ".join(str(getattr(value, "__name__", None) or repr(value)).split())
        text = text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 3] + "..."
    return name, text, "" if math.isnan(stderr) else f"{stderr:.2g}"
