"""What the door notes beside a run. A checkpoint keeps it, and the loop never sees it."""

from __future__ import annotations

from dataclasses import dataclass

from scipy.optimize import OptimizeResult

from pcgrad._typing import Array


@dataclass(frozen=True)
class Notes:
    """How the user's job differs from the run, which minimises over nameless coordinates."""

    # -1 if the objective is maximised.
    sign: float = 1.0
    # A hash of what the coordinates of `tune` stand for.
    space: str = ""

    def signed(self, values: Array) -> Array:
        """Return rows of func's outputs with the objective as a cost."""
        values = values.copy()
        values[:, 0] *= self.sign
        return values

    def shown(self, result: OptimizeResult) -> OptimizeResult:
        """Return a run's `result` with the objective in the user's sign."""
        history = result.history | {"fun": self.sign * result.history["fun"]}
        return OptimizeResult(result, fun=self.sign * result.fun, history=history)

    def differences(self, given: Notes) -> list[str]:
        """Return the options in which the `given` job is another one."""
        unlike = {"maximize": self.sign != given.sign, "space": self.space != given.space}
        return [option for option, differs in unlike.items() if differs]
