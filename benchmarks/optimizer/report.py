"""Markdown tables and plots of the measurements."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from scipy.stats import gmean

from benchmarks.optimizer.bbob import FUNCTIONS
from benchmarks.optimizer.problems import QUADRATIC
from benchmarks.tables import table

# Problem, then solver, then the figure.
Gaps = Mapping[str, Mapping[str, float]]
# Problem, then solver, then (calls, gap) pairs.
Curves = Mapping[str, Mapping[str, Sequence[tuple[int, float]]]]


def gap_report(gaps: Gaps) -> str:
    """Set PCSPSA's gap beside pycma's and the best peer's, and sum the ratios up."""
    rows, ratios = [], {}
    for name, row in gaps.items():
        ours, cma = row["pcspsa"], row.get("cma_noisehandler", np.nan)
        best = min(row.keys() - {"pcspsa"}, key=lambda solver, row=row: (row[solver], solver))
        ratios[name] = ours / row[best]
        figures = (f"{gap:.1e}" for gap in (ours, cma, row[best]))
        rows.append([name, *figures, best, f"{ratios[name]:.2g}"])
    curved = [ratio for name, ratio in ratios.items() if name not in QUADRATIC]
    behind = sum(row["pcspsa"] > row.get("cma_noisehandler", np.nan) for row in gaps.values())
    header = ["problem", "PCSPSA", "cma_noisehandler", "best peer", "which", "PCSPSA / best"]
    return (
        f"{table(header, rows)}\n"
        f"Geometric mean of the ratio: {gmean(list(ratios.values())):.2g} over all problems, "
        f"{gmean(curved):.2g} over the non-quadratic ones.\n"
        f"Problems above twice the best peer: {sum(r > 2 for r in ratios.values())}. "
        f"Behind pycma with its noise handler: {behind}.\n"
    )


def bbob_report(errors: Mapping[int, Mapping[str, float]]) -> str:
    """Give each function's errors under its three noises, then wins and losses by noise."""
    solvers = list(next(iter(errors.values())))
    noises = list(dict.fromkeys(FUNCTIONS[function][1] for function in errors))
    cells: dict[str, list[str]] = {}
    for function, row in errors.items():
        least = min(row.values())
        shown = (f"**{e:.2g}**" if e == least else f"{e:.2g}" for e in row.values())
        cells.setdefault(FUNCTIONS[function][0], []).append(" / ".join(shown))
    scores = [[peer, *(_score(errors, peer, noise) for noise in noises)] for peer in solvers[1:]]
    return (
        f"Each cell: {' / '.join(solvers)}.\n\n"
        f"{table(['function', *noises], ([name, *row] for name, row in cells.items()))}\n"
        f"{table(['PCSPSA against', *noises], scores)}"
    )


def _score(errors: Mapping[int, Mapping[str, float]], peer: str, noise: str) -> str:
    ratios = np.array(
        [r["pcspsa"] / r[peer] for f, r in errors.items() if FUNCTIONS[f][1] == noise]
    )
    return f"{np.sum(ratios < 1)} won, {np.sum(ratios > 1)} lost, ratio {gmean(ratios):.2g}"


def plot_convergence(curves: Curves, path: Path) -> None:
    """Draw a panel per problem: the gap against the budget."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter

    figure = Figure(figsize=(10, 7), layout="constrained")
    panels = [figure.add_subplot(3, 4, index + 1) for index in range(len(curves))]
    for panel, (name, lines) in zip(panels, curves.items(), strict=True):
        for solver, points in lines.items():
            width = 2.2 if solver == "pcspsa" else 1.1
            panel.loglog(*np.transpose(points), ".-", label=solver, linewidth=width)
        calls = [budget for budget, _ in points][::2]
        panel.set_xticks(calls, map(str, calls))
        panel.xaxis.set_minor_formatter(NullFormatter())
        panel.set_title(name, fontsize=10)
        panel.tick_params(labelsize=8, which="both")
    figure.supxlabel("budget of calls")
    figure.supylabel("median relative gap")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=80)
