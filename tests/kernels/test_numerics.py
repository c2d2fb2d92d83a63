import platform

import numba
import numpy as np
import pytest

from torchssm.kernels.cpu import numerics, simd

pytestmark = pytest.mark.parametrize("dtype", [np.float32, np.float64])


@numba.njit
def exponentiate(values):
    for index in range(0, values.size, simd.lanes(values)):
        count = values.size - index
        vector = simd.load_first(values, index, count, 0.0)
        simd.store_first(values, index, count, numerics.exp(vector))


def test_exp_is_right_to_rounding(dtype):
    info = np.finfo(dtype)
    values = np.linspace(np.log(info.smallest_normal) + 7, 0, 100_001).astype(dtype)
    expected = np.exp(values.astype(np.longdouble))
    exponentiate(values)
    assert np.abs(values / expected - 1).max() < 2 * info.eps


def test_exp_of_special_values_leaves_its_neighbours_alone(dtype):
    values = np.array([0, -np.inf, np.finfo(dtype).min, -800, np.nan, -1], dtype)
    exponentiate(values[:-1])
    np.testing.assert_array_equal(values, [1, 0, 0, 0, np.nan, -1])


@numba.njit
def flush(enabled):
    return numerics.flush_subnormals(enabled)


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="x86 only")
def test_flushing_returns_the_setting_to_restore(dtype):
    tiny, seen = np.finfo(dtype).smallest_normal, []
    for enabled in (True, True, False, False):
        seen.append((flush(enabled), tiny / dtype(2) == 0))
    assert seen == [(False, True), (True, True), (True, False), (False, False)]
