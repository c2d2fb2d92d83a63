"""What the loops here and the functions that the compiler writes agree on.

Such a function is `void f(double* buffer, ...)`, and works on one vector of lanes. It reads SHARED,
FRAME, BELIEF and KEYS. Forward, it writes a ROW: a fault flag, the record and the new belief.
Backward, ROW holds the gradient in that row, and it adds to the three buffers of gradients.
"""

import os
from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types

from torchssm.kernels.cpu.jit import inline
from torchssm.kernels.cpu.numba_private import cpu_features
from torchssm.kernels.cpu.simd import intrinsic, lane_count

LANES = lane_count(np.float64)
CPU_NAME = os.environ.get("NUMBA_CPU_NAME") or binding.get_host_cpu_name()
CPU_FEATURES = cpu_features()
NUM_BUFFERS = 8
SHARED, FRAME, BELIEF, KEYS, ROW, SHARED_GRAD, FRAME_GRAD, BELIEF_GRAD = range(NUM_BUFFERS)

# A phase has three functions: what is the same for the whole call, for a frame, and the rest.
ONCE, PER_FRAME, BODY = range(3)

# Random numbers are SplitMix64's, at a counter made of the seed, sequence, step, particle and draw.
GOLDEN = 0x9E3779B97F4A7C15
MIXING = (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)
_GOLDEN, _PER_PARTICLE = np.uint64(GOLDEN), np.uint64(GOLDEN * 1_000_003 % 2**64)
(_SHIFT_1, _FACTOR_1), (_SHIFT_2, _FACTOR_2) = (map(np.uint64, pair) for pair in MIXING)


@intrinsic
def call(_: Any, address: Any, buffers: Any) -> Any:
    """Call the function at an address, with a tuple of `NUM_BUFFERS` pointers."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        pointers = [builder.extract_value(values[1], index) for index in range(NUM_BUFFERS)]
        kind = ir.FunctionType(ir.VoidType(), [pointer.type for pointer in pointers])
        builder.call(builder.inttoptr(values[0], kind.as_pointer()), pointers)

    return types.void(address, buffers), emit


@inline
def step_key(seed: int, sequence: int, step: int) -> np.uint64:
    return _mixed(
        _mixed(np.uint64(seed) + np.uint64(sequence) * _GOLDEN) + np.uint64(step) * _GOLDEN
    )


@inline
def particle_key(key: np.uint64, particle: int) -> np.uint64:
    return key + np.uint64(particle) * _PER_PARTICLE


@inline
def uniform(key: np.uint64, draw: int) -> float:
    """Return a number strictly between 0 and 1. Resampling takes the negative draws."""
    return ((_mixed(key + np.uint64(draw) * _GOLDEN) >> np.uint64(12)) + 0.5) * 2.0**-52


@inline
def _mixed(word: np.uint64) -> np.uint64:
    word = (word ^ (word >> _SHIFT_1)) * _FACTOR_1
    return (word ^ (word >> _SHIFT_2)) * _FACTOR_2
