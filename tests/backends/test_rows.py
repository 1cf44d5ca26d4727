import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gpustab._backends import rows

SHAPES = [(1, 1), (64, 1), (255, 3), (3000, 7), (40_000, 9), (30, 1500)]


def numbered_by_dictionary(X):
    numbers = {}
    return [numbers.setdefault(tuple(row), len(numbers)) for row in X.tolist()]


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("values", [(0.0, -0.0, 1.0, -1.0), (1e300, 5e-324, 1.0, 1 + 2**-52)])
def test_distinct_rows_are_numbered_in_order_of_appearance(shape, values):
    generator = np.random.default_rng(shape)
    X = generator.choice(values, shape)[generator.integers(shape[0], size=shape[0])]
    distinct = rows.distinct_rows(np.asfortranarray(X))
    assert_array_equal(distinct.row_of_item, numbered_by_dictionary(X))
    assert_array_equal(distinct.first_item, np.unique(distinct.row_of_item, return_index=True)[1])


def test_rows_with_the_same_hash_stay_apart():
    X = np.random.default_rng(0).integers(5, size=(200, 3)).astype(float)
    factors, table = np.zeros(3, np.uint64), np.zeros(512, np.uint32)
    hashes, (first_item, row_of_item) = np.empty(200, np.uint64), np.empty((2, 200), np.int64)
    rows._number_rows(
        X.view(np.uint64), np.uint64(2**63), factors, table, hashes, first_item, row_of_item
    )
    assert_array_equal(row_of_item, numbered_by_dictionary(X))


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_a_frame_drops_constant_columns_and_can_be_left_again(shape):
    X = np.c_[np.full(shape[0], 7.0), np.random.default_rng(shape).normal(1e6, 3, shape)]
    frame, items = rows.centred_frame(X), np.arange(len(X))
    entered = frame.enter(X, items, np.zeros(shape), n_threads=2)
    assert np.abs(entered).max() == 1
    assert_allclose(frame.leave(entered), X, rtol=1e-15)
    assert_array_equal(frame.enter(X, items[::2].copy(), np.zeros(shape)[::2].copy()), entered[::2])
