"""A result by name, which prints as a short table."""

from __future__ import annotations

import math
import textwrap
from typing import Any

from scipy.optimize import OptimizeResult

# The message is wrapped to the width of a plain terminal.
_WIDTH = 80
# A longer choice, such as a pipeline, is cut to leave room for the other columns.
_LONGEST_VALUE = 48
# A number has this many digits, or as many more as its error calls for, up to the second.
_DIGITS = (4, 12)


class NamedResult(OptimizeResult):
    """An `OptimizeResult` that prints its `params` and its value. `keys()` lists the rest."""

    def __repr__(self) -> str:
        params = [_row(name, own, self.params_stderr[name]) for name, own in self.params.items()]
        figures = [
            _row(name, self[name], self[f"{name}_stderr"]) for name in ("fun", "improvement")
        ]
        if "observed" not in self:
            names = self.output_names or [f"outputs[{k}]" for k in range(len(self.outputs))]
            figures += map(_row, names, self.outputs, self.outputs_stderr)
        rows = [("parameter", "value", "stderr"), *params, ("", "", ""), *figures]
        first, second = (max(len(row[column]) for row in rows) for column in (0, 1))
        table = [
            f"{name:{first}}  {value:>{second}}  {error}".rstrip() for name, value, error in rows
        ]
        counts = ", ".join(f"{name}={self[name]}" for name in ("nfev", "n_failed", "success"))
        return "\n".join([*textwrap.wrap(self.message, _WIDTH), *table, counts])


def _row(name: str, value: Any, stderr: float) -> tuple[str, str, str]:
    if isinstance(value, float):
        share = abs(value) / stderr if stderr > 0 else 0.0
        digits = math.ceil(math.log10(share)) + 1 if 0 < share < math.inf else 0
        text = f"{value:.{min(max(digits, _DIGITS[0]), _DIGITS[1])}g}"
    else:
        text = " ".join(str(getattr(value, "__name__", None) or repr(value)).split())
        text = text if len(text) <= _LONGEST_VALUE else text[: _LONGEST_VALUE - 3] + "..."
    return name, text, "" if math.isnan(stderr) else f"{stderr:.2g}"
