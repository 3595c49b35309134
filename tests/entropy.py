"""Make whatever is left without a seed draw the same numbers in every run of the tests.

conftest.py does that for tests, doctests, snippets and examples. A script that a test starts in
another process passes a seed, or else calls `fix_entropy` itself.
"""

import random

import numpy as np


def fix_entropy(stream="test"):
    """Seed the global generators, and the source from which NumPy seeds new ones."""
    source = random.Random(stream)
    np.random.bit_generator.randbits = source.getrandbits
    np.random.seed(source.getrandbits(32))  # noqa: NPY002
    random.seed(source.getrandbits(32))
