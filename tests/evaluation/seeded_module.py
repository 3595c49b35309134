"""A simulator whose generator is seeded on import, so every worker repeats the same draws."""

import numpy as np

GENERATOR = np.random.default_rng(0)


def simulate(x):
    return x @ x + GENERATOR.standard_normal()
