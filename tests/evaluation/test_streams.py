"""The shortcuts to seeds give what numpy gives."""

import numpy as np
import pytest

from pcgrad._evaluation.streams import seed_sequence


@pytest.mark.parametrize("number", [0, 5, 2**32 - 1, 2**32, 2**127])
def test_a_packed_seed_equals_that_of_a_list(number):
    words = np.array([0, 7, 2**32 - 1], dtype="<u4")
    expected = np.random.SeedSequence([number, 0, 3, *words.tolist()])
    assert seed_sequence([number, 0, 3], words.tobytes()).pool.tolist() == expected.pool.tolist()
