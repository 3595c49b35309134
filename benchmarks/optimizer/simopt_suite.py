"""SimOpt's problems, beside its own solvers that use no direct gradients.

Each run has the problem's own start, bounds and budget. All answers are scored on the same fresh
replications, and the gap is taken to the best of them.
"""

from __future__ import annotations

import os
import warnings

import numpy as np
from joblib import Parallel, delayed
from scipy.optimize import LinearConstraint

from benchmarks.optimizer.runner import Cache
from benchmarks.tables import table
from pcgrad import PCSPSA

# Each problem with the replications that score an answer, which are fewer where they are slow.
PROBLEMS = {
    "EXAMPLE-1": 1000,
    "CNTNEWS-1": 4000,
    "PARAMESTI-1": 4000,
    "MM1-1": 100,
    "SSCONT-1": 400,
    "DYNAMNEWS-1": 300,
    "AMBULANCE-1": 150,
    "SAN-1": 2000,
    "FIXEDSAN-1": 2000,
    "IRONORECONT-1": 300,
}
# The same for those with constraints or whole numbers.
RESTRICTED = {
    "EXAMPLE-2": 1000,
    "DUALSOURCING-1": 60,
    "IRONORE-1": 300,
    "HOTEL-1": 10,
    "RMITD-1": 4000,
    "TABLEALLOCATION-1": 300,
    "AMUSEMENTPARK-1": 6,
    "NETWORK-1": 60,
    "FACSIZE-2": 4000,
    "FACSIZE-1": 6000,
    "CHESS-1": 100,
    "CONTAM-1": 4000,
    "CONTAM-2": 4000,
    "SAN-2": 2000,
}
# SimOpt gives these as tests, not as formulas.
LINEAR = {
    "RMITD-1": lambda p: LinearConstraint([[1, -1, 0], [0, 1, -1]], 0),
    "TABLEALLOCATION-1": lambda p: LinearConstraint(p["table_cap"], ub=p["capacity"]),
    "AMUSEMENTPARK-1": lambda p: LinearConstraint(np.ones(7), ub=p["park_capacity"]),
    "NETWORK-1": lambda p: LinearConstraint(np.ones(10), 1, 1),
    "FACSIZE-2": lambda p: LinearConstraint(p["installation_costs"], ub=p["installation_budget"]),
}
# They run at their defaults, which use common random numbers.
PEERS = {"ASTRODF": {"use_gradients": False}, "NELDMD": {}, "RNDSRCH": {}}
OURS = {
    "pcspsa, crn": {"crn": True},
    "pcspsa": {},
    "pcspsa, crn, explore": {"crn": True, "explore": True},
}
RUNS, PEER_RUNS = 10, 5
# DASSO, the solver for whole numbers, fails under NumPy 2. FCSA takes noisy constraints only.
FCSA = ("CHESS-1", "CONTAM-2", "FACSIZE-1", "SAN-2")


class Simulation:
    """A problem as a cost ``f(x, rng)``, with one replication a call."""

    def __init__(self, name: str) -> None:
        os.environ.setdefault("MRG32K3A_BACKEND", "rust")
        from simopt.directory import problem_directory

        self.name, self.problem = name, problem_directory[name]()
        problem = self.problem
        self.x0 = np.array(problem.factors["initial_solution"], dtype=float)
        self.integers = np.full(problem.dim, problem.variable_type.name == "DISCRETE")
        self.integers[1:2] |= name == "IRONORE-1"

    def __call__(self, x, rng):
        from mrg32k3a.mrg32k3a import MRG32k3a, mrgm2

        seeds = rng.integers(1, mrgm2, (self.problem.model.n_rngs, 6)).tolist()
        return self._replicate(x, [MRG32k3a(tuple(seed)) for seed in seeds], 1)[0]

    def score(self, x):
        """Return the mean cost on stream 0, which SimOpt keeps from its solvers.

        It is NaN if a noisy constraint fails there by over two standard errors.
        """
        from mrg32k3a.mrg32k3a import MRG32k3a

        streams = [MRG32k3a(s_ss_sss_index=[0, k, 0]) for k in range(self.problem.model.n_rngs)]
        cost, *limited = self._replicate(x, streams, (PROBLEMS | RESTRICTED)[self.name]).T
        broken = any(own.mean() > 2 * own.std() / np.sqrt(len(own)) for own in limited)
        return np.nan if broken else float(cost.mean())

    def ours(self, options, seed):
        """Return the answer of one run of PCSPSA."""
        problem = self.problem
        linear = LINEAR.get(self.name, lambda factors: ())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return PCSPSA(
                self,
                self.x0,
                bounds=zip(problem.lower_bounds, problem.upper_bounds, strict=True),
                constraints=linear(problem.model.factors | problem.factors),
                integrality=self.integers,
                output_bounds=[(None, 0)] * problem.n_stochastic_constraints,
                maxfev=problem.factors["budget"],
                random_state=seed,
                **options,
            ).x

    def theirs(self, solver):
        """Return the answers of a peer's runs."""
        from simopt.experiment_base import ProblemSolver

        options = {"solver_fixed_factors": PEERS.get(solver, {}), "create_pickle": False}
        experiment = ProblemSolver(solver, self.name, **options)
        experiment.run(PEER_RUNS, n_jobs=1)
        return [[*map(float, path[-1])] for path in experiment.all_recommended_xs]

    def _replicate(self, x, streams, count):
        """Return a row for each replication: the cost, then what must be at most 0 on average."""
        from simopt.problem import Solution

        point = (round(v) if whole else float(v) for v, whole in zip(x, self.integers, strict=True))
        solution = Solution(tuple(point), self.problem)
        solution.attach_rngs(streams, copy=False)
        self.problem.simulate(solution, count)
        costs = -self.problem.minmax[0] * solution.objectives[:, :1]
        limited = self.problem.n_stochastic_constraints
        return np.hstack([costs, solution.stoch_constraints]) if limited else costs


def peer_costs(simulation: Simulation, solver: str, cache: Cache) -> list[float]:
    """Return the scores of a peer's answers."""
    key = f"{solver}/{simulation.name}"

    def answers():
        return cache.get(f"{key}/answers", lambda: simulation.theirs(solver))

    return cache.get(key, lambda: [simulation.score(x) for x in answers()])


def our_cost(name: str, options: dict, seed: int) -> float:
    """Return the score of one of our answers."""
    simulation = Simulation(name)
    return simulation.score(simulation.ours(options, seed))


def our_costs(name: str, runs: int) -> list[list[float]]:
    """Return the scores for each of `OURS`. There are none with `explore` in an endless box."""
    problem = Simulation(name).problem
    finite = np.isfinite([problem.lower_bounds, problem.upper_bounds]).all()
    return [
        Parallel(n_jobs=2)(delayed(our_cost)(name, options, seed) for seed in range(runs))
        if finite or "explore" not in options
        else []
        for options in OURS.values()
    ]


def gaps(cache: Cache) -> str:
    """Return a table of each solver's mean gap, with its standard error."""
    rows = []
    for name in PROBLEMS:
        simulation = Simulation(name)
        costs = our_costs(name, RUNS) + [peer_costs(simulation, solver, cache) for solver in PEERS]
        best, start = np.concatenate(costs).min(), simulation.score(simulation.x0)
        cells = (_summary((np.array(own) - best) / (start - best), ".3f") for own in costs)
        rows.append([name.removesuffix("-1"), len(simulation.x0), *cells])
    return table(["problem", "dimension", *OURS, *PEERS], rows)


def restricted_costs(cache: Cache, names=RESTRICTED) -> str:
    """Return a table of the mean costs of the feasible answers. Some starts are infeasible."""
    rows = []
    for name in names:
        simulation, solvers = Simulation(name), ["RNDSRCH", *["FCSA"] * (name in FCSA)]
        costs = our_costs(name, PEER_RUNS) + [peer_costs(simulation, own, cache) for own in solvers]
        cells = [
            _summary(np.array(own), ".5g") for own in [[simulation.score(simulation.x0)], *costs]
        ]
        rows.append([name, len(simulation.x0), *cells, *["-"] * (name not in FCSA)])
    return table(["problem", "dimension", "start", *OURS, "RNDSRCH", "FCSA"], rows)


def _summary(values, style):
    known = values[np.isfinite(values)]
    if not len(known):
        return "infeasible" if len(values) else "-"
    error = ""
    if len(known) > 1:
        rounded = float(f"{known.std(ddof=1) / np.sqrt(len(known)):.1g}")
        error = f" ± {rounded:{style}}"
    broken = f", {len(values) - len(known)} infeasible" * (len(known) < len(values))
    return f"{known.mean():{style}}{error}{broken}"
