"""Choose the paper's pilot design by a grid search, without knowing the true gradients."""

import numpy as np
from sklearn.model_selection import GridSearchCV

from pcgrad import PCGradientEstimator


def simulate(x, rng):
    return np.sin(2 * np.pi * x[:, 0]) + 0.2 * rng.standard_normal(len(x))


points = np.linspace(0, 1, 6)[:, None]
estimator = PCGradientEstimator(simulate, refine=False, vectorized=True, random_state=0)
grid = {"delta1": [0.003, 0.3, 30], "c": [0.3, 0.5]}
search = GridSearchCV(estimator, grid, cv=3).fit(points)

for design, score in zip(
    search.cv_results_["params"], search.cv_results_["mean_test_score"], strict=True
):
    print(f"{design}: mean squared error {-score:.3f}")
print("Best:", search.best_params_)
