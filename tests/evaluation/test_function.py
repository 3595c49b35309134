"""How the user's function is called, and what it may return."""

import functools

import numpy as np
import pytest

from pcgrad._evaluation.evaluator import Batch, Evaluator
from pcgrad._evaluation.function import UserFunction
from tests.support import estimate, q

POINTS = np.arange(12.0).reshape(6, 2)


def evaluate(func, points=POINTS, streams=None, **options):
    if streams is None and options.get("crn"):
        streams = np.arange(len(points)) // 2
    with Evaluator(UserFunction(func, **options)) as evaluator:
        batch = evaluator(Batch(points, [(np.random.PCG64(0), len(points))], streams))
    return np.squeeze(batch.values)


@pytest.mark.parametrize("wrap", [float, int, np.float32, np.array, np.atleast_2d, lambda v: [v]])
def test_any_value_of_size_one_is_a_number(wrap):
    np.testing.assert_array_equal(evaluate(lambda x: wrap(x[0])), POINTS[:, 0])


def test_a_reused_output_buffer_is_read_at_once():
    buffer = np.zeros(1)
    np.testing.assert_array_equal(evaluate(lambda x: np.add(x[:1], 0, out=buffer)), POINTS[:, 0])


@pytest.mark.parametrize("on_error", ["raise", "skip"])
@pytest.mark.parametrize(
    ("output", "vectorized", "kind", "message"),
    [
        ("1.5", False, TypeError, "one real number"),
        (1j, False, TypeError, "one real number"),
        (np.ones((2, 2)), False, ValueError, r"returned shape \(2, 2\)"),
        (1.0, True, ValueError, r"per row, shape \(6,\)"),
        (np.ones((3, 2)), True, ValueError, r"returned shape \(3, 2\)"),
    ],
)
def test_a_wrong_output_is_an_error_even_when_skipping(on_error, output, vectorized, kind, message):
    with pytest.raises(kind, match=message):
        evaluate(lambda x: output, vectorized=vectorized, on_error=on_error)


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_function_that_overwrites_its_argument_changes_nothing(vectorized):
    def vandal(x, rng):
        value = q(x, rng)
        x[...] = 0
        return value

    x = np.array([1.0, 2.0])
    plain, harmed = (estimate(f, x, budget=200, vectorized=vectorized) for f in (q, vandal))
    np.testing.assert_array_equal(harmed.gradient, plain.gradient)
    assert x.tolist() == [1.0, 2.0]


@pytest.mark.parametrize(
    "func",
    [
        lambda x, shift, rng: shift + rng.random(),
        lambda x, shift, rng, /: shift + rng.random(),
        lambda x, *shifts, rng=None: shifts[0] + rng.random(),
        functools.partial(lambda unused, x, shift, rng: shift + rng.random(), None),
    ],
)
def test_every_call_gets_a_fresh_stream(func):
    values = evaluate(func, args=(10,))
    assert len(set(values)) == len(POINTS)
    np.testing.assert_array_equal(values, evaluate(lambda x, rng: 10 + rng.random()))


def test_an_rng_that_args_fills_is_left_alone():
    assert set(evaluate(lambda x, rng: rng, args=7)) == {7}


@pytest.mark.parametrize(
    ("func", "vectorized"),
    [
        (lambda x, rng: rng.random(), False),
        (lambda x, rng: rng.spawn(2)[1].random(), False),
        (lambda x, rng: rng.random(len(x)), True),
    ],
)
def test_crn_shares_a_stream_within_a_pair_only(func, vectorized):
    values = evaluate(func, vectorized=vectorized, crn=True)
    np.testing.assert_array_equal(values[0::2], values[1::2])
    assert len(set(values)) == len(POINTS) // 2


def test_crn_needs_an_rng():
    with pytest.raises(ValueError, match="parameter named rng"):
        evaluate(lambda x: 0.0, crn=True)


def test_the_global_random_state_is_untouched():
    before = str(np.random.get_state())  # noqa: NPY002
    first, second = (estimate(q, np.ones(8), budget=200, random_state=None) for _ in range(2))
    assert str(np.random.get_state()) == before  # noqa: NPY002
    assert not np.array_equal(first.gradient, second.gradient)


def test_a_generator_as_random_state_is_advanced():
    first, again = np.random.default_rng(0), np.random.default_rng(0)
    runs = [estimate(q, 1.0, budget=50, random_state=rng).gradient for rng in (first, first, again)]
    assert runs[0] == runs[2] != runs[1]


@pytest.mark.parametrize("vectorized", [False, True])
def test_rows_with_one_stream_get_the_same_random_numbers(vectorized):
    def func(x, rng):
        return x[..., 0] + rng.random(x.shape[:-1]) * rng.random(x.shape[:-1])

    points, streams = np.arange(12.0)[:, None], np.repeat([2, 0, 2, 1, 0, 2], 2)
    noise = evaluate(func, points, streams, vectorized=vectorized, crn=True) - points[:, 0]
    same = np.isclose(noise[:, None], noise)
    np.testing.assert_array_equal(same, streams[:, None] == streams)
