"""Tune a support vector regressor on a cross-validation whose splits are random."""

import numpy as np
from scipy.optimize import minimize
from sklearn.datasets import load_diabetes
from sklearn.model_selection import ShuffleSplit, cross_val_score
from sklearn.svm import SVR

from pcgrad import PCSPSA

X, y = load_diabetes(return_X_y=True)


def held_out_error(exponents, rng, splits=1):
    """The root-mean-square error on random splits. One split is a cheap and noisy measure."""
    model = SVR(C=10 ** exponents[0], gamma=10 ** exponents[1])
    cv = ShuffleSplit(splits, test_size=0.5, random_state=int(rng.integers(2**32)))
    return -cross_val_score(model, X, y, cv=cv, scoring="neg_root_mean_squared_error").mean()


start = [0.5, 0.0]
# With crn, both models of a pair are scored on the same split.
options = {"maxfev": 300, "crn": True, "random_state": 0}
result = minimize(held_out_error, start, method=PCSPSA, bounds=[(-1, 3), (-2, 2)], options=options)

before, after = (held_out_error(x, np.random.default_rng(1), splits=30) for x in (start, result.x))
print(f"C = {10 ** result.x[0]:.3g}, gamma = {10 ** result.x[1]:.3g}")
print(f"Error on 30 fresh splits: {before:.1f} before, {after:.1f} after")
