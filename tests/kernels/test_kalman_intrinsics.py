import numba
import numpy as np
import pytest

from torchssm.kernels.cpu.kalman.intrinsics import accumulate, multiply
from torchssm.kernels.cpu.kalman.layout import padded_size


@numba.njit
def products(out, left, left_transposed, right):
    multiply(out[0], left, right)
    accumulate(out[1], -2.0, left_transposed.T, right)


@pytest.mark.parametrize("columns", [1, 4, 5, 12, 21])
@pytest.mark.parametrize("rows", [1, 2, 3, 4, 7, 9])
def test_products_cover_every_tile_and_stay_inside(rows, columns):
    rng = np.random.default_rng(0)
    left, right = rng.normal(size=(rows, 5)), rng.normal(size=(5, padded_size(columns)))
    out = np.ones((3, rows, padded_size(columns)))
    products(out, left, left.T.copy(), right)
    np.testing.assert_allclose(out[:2], [left @ right, 1 - 2 * left @ right], atol=1e-13)
    assert (out[2] == 1).all()
