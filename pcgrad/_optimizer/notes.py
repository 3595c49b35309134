"""What the door notes beside a run. A checkpoint keeps it, and the loop never sees it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pcgrad._typing import Array


@dataclass(frozen=True)
class Trials:
    """Every call of a run: its point, func's outputs, the `seconds` and any exception's text."""

    points: Array
    values: Array
    seconds: Array
    errors: list[str | None]

    @classmethod
    def untimed(cls, points: Array, values: Array) -> Trials:
        """Return calls of which no more is known."""
        return cls(points, values, np.full(len(points), np.nan), [None] * len(points))

    def joined(self, later: Trials) -> Trials:
        """Return these calls, and then the `later` ones."""
        return Trials(
            np.vstack([self.points, later.points]),
            np.vstack([self.values, later.values]),
            np.append(self.seconds, later.seconds),
            self.errors + later.errors,
        )


@dataclass(frozen=True)
class Columns:
    """The `values` of earlier calls under their `names`, which func has yet to put in order.

    If they are those of one table, the first is the objective and the others may be anything.
    """

    values: Array
    names: list[str]
    is_table: bool


@dataclass(frozen=True)
class Notes:
    """How the user's job differs from the run, which minimises over nameless coordinates."""

    # -1 if the objective is maximised.
    sign: float = 1.0
    # A hash of what the coordinates of `tune` stand for.
    space: str = ""
    # The names of the coordinates, if x0 has any.
    names: list[str] | None = None
    earlier: Columns | None = None
    # None unless the result lists them.
    trials: Trials | None = None

    def signed(self, values: Array) -> Array:
        """Return rows of func's outputs with the objective as a cost, or the other way round."""
        values = values.copy()
        values[:, 0] *= self.sign
        return values

    def differences(self, given: Notes) -> list[str]:
        """Return the options in which the `given` job is another one."""
        unlike = {
            "maximize": self.sign != given.sign,
            "space": self.space != given.space,
            f"the names of x0 (they were {self.names})": (
                None not in (self.names, given.names) and self.names != given.names
            ),
        }
        return [option for option, differs in unlike.items() if differs]


def column_of(output: int, names: list[str] | None) -> str:
    """Return the column of a limited output in `trials`: its name, unless another has that."""
    name = names[output] if names else ""
    is_free = name and name not in ("value", "duration", "error", "state")
    return (
        name
        if is_free and not name.startswith(("param_", "params_"))
        else f"output_{name or output}"
    )
