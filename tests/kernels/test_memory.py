import numpy as np
import pytest

from torchssm.kernels.cpu.memory import aligned


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("offset", [0, 1, 7, 15])
def test_arrays_start_on_a_cache_line_wherever_their_memory_does(offset, dtype):
    def allocate(count, dtype):
        return np.zeros(offset + count, dtype)[offset:]

    array = aligned(allocate, 3, 5, dtype=dtype)
    assert array.ctypes.data % 64 == 0
    assert (array.shape, array.dtype, array.flags.c_contiguous) == ((3, 5), dtype, True)
    assert aligned(allocate, 0, 5, dtype=dtype).shape == (0, 5)
