"""Surrogates of real tuning jobs, beside Optuna's TPE and pycma.

The surrogates are those of YAHPO Gym (Pfisterer, Schneider, Moosbauer, Binder and Bischl, 2022),
published at https://github.com/slds-lmu/yahpo_data. The folder that is given has one for each
scenario, with its model.onnx, config_space.json and encoding.json.

A job's *spread* is the median loss of random settings less the best known. The noise and the gap,
which is the true excess at the answer, are in that unit.
"""

from __future__ import annotations

import json
import math
import warnings
import zlib
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.stats import gmean, loguniform, uniform

from benchmarks.tables import table
from pcgrad import tune


class Scenario(NamedTuple):
    """The data sets to tune on, the network's inputs in its order, and the loss among its outputs.

    The first of the `categories` names the data set.
    """

    data_sets: str
    categories: str
    numbers: str
    output: int
    sign: int


_TREES = "max_depth min_child_weight colsample_bytree colsample_bylevel rate_drop skip_drop"
_BOOSTING = f"nrounds eta gamma lambda alpha subsample {_TREES}"
SCENARIOS = {
    "rbv2_rpart": Scenario(
        "14 40499",
        "task_id num.impute.selected.cpo",
        "cp maxdepth minbucket minsplit trainsize repl",
        output=0,
        sign=-1,
    ),
    "lcbench": Scenario(
        "167168 189873 189906",
        "OpenML_task_id",
        "epoch batch_size learning_rate momentum weight_decay num_layers max_units max_dropout",
        output=1,
        sign=-1,
    ),
    "rbv2_xgboost": Scenario(
        "12 16 1501 40499",
        "task_id booster num.impute.selected.cpo",
        f"{_BOOSTING} trainsize repl",
        output=0,
        sign=-1,
    ),
    "iaml_super": Scenario(
        "1489 41146",
        "task_id learner ranger.replace ranger.respect.unordered.factors ranger.splitrule "
        "xgboost.booster",
        "ranger.num.trees ranger.sample.fraction ranger.mtry.ratio ranger.min.node.size "
        "ranger.num.random.splits rpart.cp rpart.maxdepth rpart.minbucket rpart.minsplit "
        "glmnet.alpha glmnet.s "
        + " ".join(f"xgboost.{name}" for name in _BOOSTING.split())
        + " trainsize",
        output=0,
        sign=1,
    ),
}
# These say how long a model is trained, and stay at their greatest.
FIDELITIES = {"trainsize", "repl", "epoch"}
NOISES, BUDGETS, FLOOR = (0.05, 0.2), (30, 100, 300), 1e-3
SEEDS = {"`tune`": range(8), "Optuna's TPE": range(4), "pycma": range(4)}


class Job:
    """One scenario on one data set."""

    def __init__(self, folder, scenario, data_set):
        import onnxruntime

        self.name, self.scenario = f"{scenario}/{data_set}", SCENARIOS[scenario]
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        self.network = onnxruntime.InferenceSession(folder / scenario / "model.onnx", options)
        self.codes = json.loads((folder / scenario / "encoding.json").read_text())
        described = json.loads((folder / scenario / "config_space.json").read_text())
        self.ranges = {own["name"]: own for own in described["hyperparameters"]}
        self.fixed = {name: self.ranges.pop(name)["upper"] for name in FIDELITIES & {*self.ranges}}
        self.fixed[self.ranges.pop(self.scenario.categories.split()[0])["name"]] = data_set
        # The category that a parameter depends on directly, and the choices that bring it.
        rules = (rule.get("conditions", [rule])[0] for rule in described["conditions"])
        self.parents = {r["child"]: (r["parent"], r.get("values") or [r["value"]]) for r in rules}
        # The middle of each range and the first of each category, in the unit cube.
        self.start = np.array([0.5 / len(own.get("choices", [0])) for own in self.ranges.values()])

    def exists(self, name, get):
        parent, choices = self.parents.get(name, (None, ()))
        return parent is None or (self.exists(parent, get) and get(parent) in choices)

    def loss(self, params):
        given = {name: params[name] for name in self.ranges if self.exists(name, params.get)}
        given |= self.fixed
        codes = [self.codes[n][given.get(n, "#na#")] for n in self.scenario.categories.split()]
        numbers = [given.get(name, 0) for name in self.scenario.numbers.split()]
        inputs = {"x_cat": np.array([codes], np.int32), "x_cont": np.array([numbers], np.float32)}
        outputs = self.network.run(None, inputs)[0][0]
        return self.scenario.sign * float(outputs[self.scenario.output])

    def params(self, place):
        """Return the setting at a `place` in the unit cube, in which categories are equal bins."""
        shares = np.clip(place, 0, 1 - 1e-12).tolist()
        return dict(zip(self.ranges, map(_value, self.ranges.values(), shares), strict=True))

    def space(self, parent=None, choice=None):
        """Return the space of `tune` that this choice brings."""
        needs = {name: self.parents.get(name, (None, [None])) for name in self.ranges}
        brought = [name for name, own in needs.items() if own[0] == parent and choice in own[1]]
        return {name: self._entry(name) for name in brought}

    def _entry(self, name):
        own = self.ranges[name]
        if "choices" in own:
            nested = {choice: self.space(name, choice) for choice in own["choices"]}
            return nested if any(nested.values()) else own["choices"]
        low, high = own["lower"], own["upper"]
        if own["type"] == "uniform_int":
            return (low, high, "log") if own["log"] else range(low, high + 1)
        return loguniform(low, high) if own["log"] else uniform(low, high - low)

    def levels(self):
        """Return the best loss of random settings and of climbs from the best, and the median."""
        rng, dim = np.random.default_rng(0), len(self.ranges)
        places = rng.random((3000, dim))
        losses, ends = np.array([self.loss(self.params(own)) for own in places]), []
        for row in np.argsort(losses)[:8]:
            place, best = places[row], losses[row]
            for _ in range(1000):
                step = 10 ** rng.uniform(-2, 0) * rng.standard_normal(dim) * (rng.random(dim) < 0.3)
                if (loss := self.loss(self.params(trial := np.clip(place + step, 0, 1)))) <= best:
                    place, best = trial, loss
            ends.append(best)
        return float(min(ends)), float(np.median(losses))


def _value(own, share):
    if "choices" in own:
        return own["choices"][int(share * len(own["choices"]))]
    low, high, whole = own["lower"], own["upper"], own["type"] == "uniform_int"
    value = low * (high / low) ** share if own["log"] else low + share * (high - low + whole)
    return (round(value) if own["log"] else math.floor(value)) if whole else value


def _tune(job, func, seed):
    for calls in BUDGETS:
        yield tune(lambda **own: func(own), job.space(), maxfev=calls, random_state=seed).params


def _tpe(job, func, seed):
    import optuna

    def objective(trial):
        def get(name):
            own = job.ranges[name]
            if "choices" in own:
                return trial.suggest_categorical(name, own["choices"])
            suggest = trial.suggest_int if own["type"] == "uniform_int" else trial.suggest_float
            return suggest(name, own["lower"], own["upper"], log=own["log"])

        return func({name: get(name) for name in job.ranges if job.exists(name, get)})

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.enqueue_trial(job.params(job.start))
    for calls in BUDGETS:
        study.optimize(objective, n_trials=calls - len(study.trials))
        yield study.best_params


def _pycma(job, func, seed):
    import cma

    options = {"bounds": [0, 1], "seed": seed + 1, "verbose": -9}
    search = cma.CMAEvolutionStrategy(job.start, 0.25, options)
    for calls in BUDGETS:
        while search.countevals + search.popsize <= calls:
            places = search.ask()
            search.tell(places, [func(job.params(own)) for own in places])
        yield job.params(search.result.xfavorite)


# Each yields its answer at each of the budgets.
SOLVERS = {"`tune`": _tune, "Optuna's TPE": _tpe, "pycma": _pycma}


def run(solver, job, levels, noise, seed):
    """Return the gap at each budget."""
    (best, median), key = levels, zlib.crc32(f"{job.name}{noise}".encode())
    rng, spread = np.random.default_rng([seed, key]), median - best
    with warnings.catch_warnings(action="ignore"):
        found = SOLVERS[solver](job, lambda p: job.loss(p) + noise * spread * rng.normal(), seed)
        return [max((job.loss(params) - best) / spread, FLOOR) for params in found]


def gaps(folder, cache, quick=False):
    """Return the table. If `quick`, it has one run of `tune` on each scenario's first data set."""
    first, found = slice(1 if quick else None), {}
    for scenario, described in SCENARIOS.items():
        for data_set in described.data_sets.split()[first]:
            job = Job(folder, scenario, data_set)
            levels = cache.get(f"levels/{job.name}", job.levels)
            for solver in [*SOLVERS][first]:
                for noise, seed in product(NOISES[first], SEEDS[solver][first]):
                    # The cache keeps no key that starts so.
                    name = "pcspsa" if solver == "`tune`" else solver
                    options = solver, job, levels, noise, seed
                    key = f"{name}/{job.name}/{noise}/{seed}"
                    own = cache.get(key, lambda options=options: run(*options))
                    found.setdefault((scenario, solver), []).append(own)
    for (_, solver), own in [*found.items()]:
        found.setdefault(("all", solver), []).extend(own)
    rows = [[*key, *(f"{gap:.3f}" for gap in gmean(own))] for key, own in found.items()]
    return table(["scenario", "solver", *(f"{calls} calls" for calls in BUDGETS)], rows)
