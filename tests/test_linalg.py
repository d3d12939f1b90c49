"""The factorisations that run on two threads, against LAPACK's own."""

import numpy as np
import pytest
from scipy.linalg import lapack

from fipinn_jax import linalg
from fipinn_jax.threads import parallel_map

SIZES = [1, 5, 128, 129, 300, 530]


@pytest.mark.parametrize("size", SIZES)
def test_qr_is_lapacks(size):
    matrix = np.random.default_rng(size).normal(size=(size + 40, size))
    wanted = lapack.dgeqrt(min(128, size), matrix)
    reflectors, blocks = linalg.qr(matrix.copy())
    np.testing.assert_allclose(reflectors, wanted[0], atol=1e-11)
    np.testing.assert_allclose(blocks, wanted[1], atol=1e-11)


@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize("count", [1, 70, None])
def test_folding_rows_into_a_triangle_is_lapacks(size, count):
    rng = np.random.default_rng(size)
    triangle = np.asfortranarray(np.linalg.qr(rng.normal(size=(2 * size, size)), "r"))
    rows = rng.normal(size=(count, size)) if count else 0.3 * np.eye(size)
    wanted = lapack.dtpqrt(0 if count else size, min(32, size), triangle, rows)
    _, *found = linalg.fold(triangle, rows.copy(), is_triangular=count is None)
    for result, other in zip([triangle, *found], wanted, strict=False):
        np.testing.assert_allclose(result, other, atol=1e-11)


@pytest.mark.parametrize("failing", range(4))
def test_an_error_in_either_lane_reaches_the_caller(failing):
    assert parallel_map(lambda n: [10, 11, 12, 13][n], range(4)) == [10, 11, 12, 13]
    with pytest.raises(IndexError):
        parallel_map(lambda n: [0][n == failing], range(4))
