"""Compare PCSPSA with other optimizers, and print the results as Markdown."""

from __future__ import annotations

import argparse
from collections.abc import Sequence
from pathlib import Path

from benchmarks.optimizer import (
    bbob,
    certified,
    fitting,
    hock_schittkowski,
    importance,
    limits,
    population,
    real_tuning,
    report,
    search_cv,
    simopt_suite,
    speed,
    tuning,
    workers,
)
from benchmarks.optimizer.peers import SOLVERS
from benchmarks.optimizer.problems import PROBLEMS
from benchmarks.optimizer.runner import Cache, median_gap
from benchmarks.tables import table

SEEDS = 10
# These take up to a minute a run, and far longer in more dimensions.
SLOW, SLOW_SEEDS, SLOW_DIMENSIONS = {"pybobyqa", "pybads"}, 3, 10
PLOTTED = ("pcspsa", "cma_noisehandler", "qiskit_spsa_box", "noisyopt_spsa_box")
BUDGET_DIVISORS = (16, 8, 4, 2, 1)
BBOB_SOLVERS, BBOB_DIMENSIONS, BBOB_INSTANCES = (
    ("pcspsa", "cma_noisehandler", "qiskit_spsa"),
    (5, 20),
    3,
)


def compare(options: argparse.Namespace, cache: Cache) -> None:
    """Print the gap of every solver on every problem."""
    problems = PROBLEMS[3:4] if options.quick else PROBLEMS
    solvers = ("pcspsa", "nelder_mead") if options.quick else SOLVERS
    gaps: dict[str, dict[str, float]] = {problem.name: {} for problem in problems}
    for problem in problems:
        for solver in solvers:
            if solver not in SLOW or problem.dim <= SLOW_DIMENSIONS:
                seeds = 1 if options.quick else SLOW_SEEDS if solver in SLOW else SEEDS
                gaps[problem.name][solver] = median_gap(
                    solver, problem, problem.budget, seeds, cache
                )
    print(report.gap_report(gaps))


def convergence(options: argparse.Namespace, cache: Cache) -> None:
    """Plot the gap against the budget. Each point is a run of its own, which knows its budget."""
    problems, solvers, seeds = PROBLEMS, PLOTTED, SEEDS
    if options.quick:
        problems, solvers, seeds = PROBLEMS[3:4], ("pcspsa", "nelder_mead"), 1
    curves = {}
    for problem in problems:
        budgets = [problem.budget // divisor for divisor in BUDGET_DIVISORS]
        curves[problem.name] = {
            solver: [(n, median_gap(solver, problem, n, seeds, cache)) for n in budgets]
            for solver in solvers
        }
    report.plot_convergence(curves, options.plot)
    print(f"Wrote {options.plot}\n")


def coco(options: argparse.Namespace, cache: Cache) -> None:
    """Print the errors on bbob-noisy. The quick mode has none of the libraries for that."""
    for dim in () if options.quick else BBOB_DIMENSIONS:
        errors = {
            function: {
                solver: bbob.median_error(solver, function, dim, BBOB_INSTANCES, cache)
                for solver in BBOB_SOLVERS
            }
            for function in bbob.FUNCTIONS
        }
        print(f"### {dim} dimensions\n\n{report.bbob_report(errors)}")


def costs(options: argparse.Namespace, cache: Cache) -> None:
    """Print the optimizer's own time and memory."""
    print(table(["measure", "figure"], speed.measure(options.quick)))


def tails(options: argparse.Namespace, cache: Cache) -> None:
    """Print the gaps on random problems."""
    print(population.tails(options.quick))


def simulations(options: argparse.Namespace, cache: Cache) -> None:
    """Print the gaps on SimOpt's problems. The quick mode does without that library."""
    if not options.quick:
        print(simopt_suite.gaps(cache))


def restricted(options: argparse.Namespace, cache: Cache) -> None:
    """Print the costs on SimOpt's problems with constraints or whole numbers."""
    if not options.quick:
        print(simopt_suite.restricted_costs(cache))


def real_jobs(options: argparse.Namespace, cache: Cache) -> None:
    """Print the gaps on surrogates of real tuning jobs, which the user has to supply."""
    if options.yahpo is None:
        print("The part real-tuning needs --yahpo, the folder of YAHPO Gym's surrogates.")
    else:
        print(real_tuning.gaps(options.yahpo, cache, options.quick))


PARTS = {
    "population": tails,
    "tuning": lambda options, cache: print(tuning.gaps(options.quick)),
    "importance": lambda options, cache: print(importance.errors(options.quick)),
    "certified": lambda options, cache: print(certified.shares(options.quick, options.nist)),
    "real-tuning": real_jobs,
    "workers": lambda options, cache: print(workers.report(options.quick)),
    "search-cv": lambda options, cache: print(search_cv.scores(options.quick, cache)),
    "fitting": lambda options, cache: print(fitting.gaps(options.quick)),
    "simopt": simulations,
    "restricted": restricted,
    "constraints": lambda options, cache: print(hock_schittkowski.gaps(options.quick, cache)),
    "limits": lambda options, cache: print(limits.shares(options.quick)),
    "peers": compare,
    "convergence": convergence,
    "bbob": coco,
    "speed": costs,
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the parts named on the command line."""
    parser = argparse.ArgumentParser(prog="python -m benchmarks.optimizer", description=__doc__)
    parser.add_argument("part", nargs="?", choices=list(PARTS), help="by default, all of them")
    parser.add_argument("--quick", action="store_true", help="seconds, with scipy as the only peer")
    parser.add_argument("--nist", type=Path, help="a folder with NIST's regressions as .dat files")
    parser.add_argument("--cache", type=Path, help="a file that keeps the peers' results")
    parser.add_argument("--yahpo", type=Path, help="the folder of YAHPO Gym's surrogates")
    parser.add_argument("--plot", type=Path, default=Path("optimizer-convergence.png"))
    options = parser.parse_args(arguments)
    cache = Cache(options.cache)
    for name in [options.part] if options.part else PARTS:
        PARTS[name](options, cache)


if __name__ == "__main__":
    main()
