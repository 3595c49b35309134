"""PCSearchCV beside RandomizedSearchCV and Optuna, at equal numbers of fits, by held-out score.

Each seed cuts a data set in two. Every search sees the same first part, and its winner is fitted to
that and scored on the second.
"""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.stats import loguniform, randint, sem
from sklearn import datasets
from sklearn.base import clone, is_classifier
from sklearn.kernel_ridge import KernelRidge
from sklearn.model_selection import (
    RandomizedSearchCV,
    ShuffleSplit,
    StratifiedShuffleSplit,
    cross_val_score,
    train_test_split,
)
from sklearn.svm import SVC, SVR
from sklearn.tree import DecisionTreeClassifier

from benchmarks.tables import table
from pcgrad import PCSearchCV

BUDGETS, SEEDS, FOLDS = (50, 200), range(16), 5
OURS = "`PCSearchCV`"


class Job(NamedTuple):
    """A data set, the rows that a search sees, a model and its space."""

    load: Any
    rows: int
    model: Any
    space: dict[str, Any]

    def parts(self, seed):
        """Return X and y to search on, and those that are held out."""
        X, y = self.load(return_X_y=True)
        classes = y if is_classifier(self.model) else None
        X, new_X, y, new_y = train_test_split(
            X, y, train_size=self.rows, stratify=classes, random_state=seed
        )
        centre, scale = X.mean(axis=0), np.where(X.std(axis=0) > 0, X.std(axis=0), 1)
        return (X - centre) / scale, y, (new_X - centre) / scale, new_y


_KERNEL = {"C": loguniform(1e-2, 1e3), "gamma": loguniform(1e-5, 1.0)}
JOBS = {
    "digits, SVC": Job(datasets.load_digits, 200, SVC(), _KERNEL),
    "breast cancer, tree": Job(
        datasets.load_breast_cancer,
        285,
        DecisionTreeClassifier(random_state=0),
        {
            "max_depth": randint(1, 13),
            "min_samples_leaf": randint(1, 41),
            "max_features": randint(1, 31),
            "ccp_alpha": loguniform(1e-4, 0.3),
            "criterion": ["gini", "entropy"],
        },
    ),
    "diabetes, SVR": Job(
        datasets.load_diabetes,
        221,
        SVR(),
        _KERNEL | {"epsilon": loguniform(0.1, 100.0), "kernel": ["rbf", "sigmoid"]},
    ),
    "Friedman 1, kernel ridge": Job(
        lambda return_X_y: datasets.make_friedman1(2200, noise=1.0, random_state=0),
        200,
        KernelRidge(),
        {
            "alpha": loguniform(1e-6, 10.0),
            "gamma": loguniform(1e-4, 1.0),
            "kernel": ["rbf", "laplacian", "poly"],
        },
    ),
}


def _ours(job, X, y, budgets, seed):
    for fits in budgets:
        search = PCSearchCV(job.model, job.space, maxfev=fits, refit=False, random_state=seed)
        yield search.fit(X, y).best_params_, search.best_score_, search.best_score_stderr_


def _random(job, X, y, budgets, seed):
    """The first settings of a long search are those of a short one."""
    options = {"n_iter": budgets[-1] // FOLDS, "cv": FOLDS, "refit": False, "random_state": seed}
    found = RandomizedSearchCV(job.model, job.space, **options).fit(X, y).cv_results_
    for fits in budgets:
        best = np.nanargmax(found["mean_test_score"][: fits // FOLDS])
        yield found["params"][best], found["mean_test_score"][best], np.nan


def _tpe(job, X, y, budgets, seed, folds):
    import optuna

    rng = np.random.RandomState(seed)
    splitter = StratifiedShuffleSplit if is_classifier(job.model) else ShuffleSplit
    cv = folds if folds > 1 else splitter(1, test_size=1 / FOLDS, random_state=rng)

    def suggested(trial, name, entry):
        if isinstance(entry, list):
            return trial.suggest_categorical(name, entry)
        if entry.dist.name == "randint":
            return trial.suggest_int(name, *map(int, entry.support()))
        return trial.suggest_float(name, *map(float, entry.support()), log=True)

    def objective(trial):
        params = {name: suggested(trial, name, entry) for name, entry in job.space.items()}
        return cross_val_score(clone(job.model).set_params(**params), X, y, cv=cv).mean()

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(direction="maximize", sampler=optuna.samplers.TPESampler(seed=seed))
    for fits in budgets:
        study.optimize(objective, n_trials=fits // folds - len(study.trials))
        yield study.best_params, study.best_value, np.nan


# Each yields its winner at each of the budgets, with the score that it claims and that one's error.
SEARCHES = {
    OURS: _ours,
    "`RandomizedSearchCV`": _random,
    "TPE, five folds": partial(_tpe, folds=FOLDS),
    "TPE, one split": partial(_tpe, folds=1),
}


def run(search, job, budgets, seed):
    """Return the held-out score, the claimed one and its error, in percent, at each budget."""
    X, y, *held_out = job.parts(seed)
    with warnings.catch_warnings(action="ignore"):
        return [
            [100 * clone(job.model).set_params(**params).fit(X, y).score(*held_out)]
            + [100 * float(own) for own in claim]
            for params, *claim in SEARCHES[search](job, X, y, budgets, seed)
        ]


def scores(quick, cache):
    jobs, searches, budgets, seeds = [*JOBS], [*SEARCHES], BUDGETS, SEEDS
    if quick:
        jobs, searches, budgets, seeds = jobs[2:3], searches[:2], (20,), range(2)

    def outcome(search, job, seed):
        # The cache keeps no key that starts so.
        key = f"{'pcspsa' if search == OURS else search}/{job}/{budgets}/{seed}"
        return cache.get(key, lambda: run(search, JOBS[job], budgets, seed))

    found = np.array([[[outcome(s, job, k) for k in seeds] for job in jobs] for s in searches])
    rows = []
    for place, fits in enumerate(budgets):
        held, claimed, errors = np.moveaxis(found[..., place, :], -1, 0)
        for job, own in [*zip(jobs, held.swapaxes(0, 1), strict=True), ("all", held.mean(axis=1))]:
            rows.append([fits, job, _shown(own[0], ""), *(_shown(p - own[0]) for p in own[1:])])
        rows.append([fits, "claimed less held out", *map(_shown, (claimed - held).mean(axis=1))])
        covered = np.mean(np.abs(claimed[0] - held[0]) <= 2 * errors[0])
        rows.append([fits, "within two errors", f"{covered:.0%}", *[""] * (len(searches) - 1)])
    return table(["fits", "job", *searches], rows)


def _shown(values, sign="+"):
    return f"{np.mean(values):{sign}.2f} ± {sem(values):.2f}"
