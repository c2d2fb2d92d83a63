"""One step in float64 log space, over the possible transitions alone.

Each vector of states has a run of link vectors, as many as its best-connected state has origins.
Lane k of a link vector is a transition into the vector's state k; spare lanes weigh -inf.
"""

import math
from math import inf
from typing import Any

import numpy as np
from llvmlite import ir

from torchssm.kernels.cpu import simd
from torchssm.kernels.cpu.compact import helper, inline
from torchssm.kernels.cpu.hmm.rows import Array, Pointer
from torchssm.kernels.cpu.numerics import exp
from torchssm.kernels.cpu.simd import load, maximum, pointer, select, splat, store

LANES = simd.lane_count(np.float64)
Links = tuple[Array, Array, Array]  # where each run starts; origins; log-potentials


@simd.intrinsic
def _gather(_: Any, source: Any, indices: Any) -> Any:
    """Return the elements of one pointer at the consecutive indices behind another."""
    vector = simd.Vector(source.dtype)

    def emit(context: Any, builder: Any, _: Any, values: Any) -> Any:
        result = context.get_value_type(vector)(ir.Undefined)
        for lane in map(simd.INT32, range(vector.count)):
            index = builder.load(builder.gep(values[1], [lane]))
            element = builder.load(builder.gep(values[0], [index]))
            result = builder.insert_element(result, element, lane)
        return result

    return vector(source, indices), emit


@simd.intrinsic
def _log(_: Any, vector: Any) -> Any:
    """Return log(x) to rounding, for finite float64 x >= 1."""

    def build(builder: Any, x: Any) -> Any:
        integers = ir.VectorType(ir.IntType(64), LANES)

        def repeat(value: float, kind: Any = x.type) -> Any:
            return kind([kind.element(value)] * LANES)

        # x = 2^k m with m within a factor sqrt(2) of 1, and log m = 2 atanh((m - 1) / (m + 1)).
        bits, point = builder.bitcast(x, integers), repeat(52, integers)
        least = builder.bitcast(repeat(math.sqrt(0.5)), integers)
        k = builder.lshr(builder.sub(bits, least), point)
        m = builder.bitcast(builder.sub(bits, builder.shl(k, point)), x.type)
        ratio = builder.fdiv(builder.fsub(m, repeat(1.0)), builder.fadd(m, repeat(1.0)))
        square, series = builder.fmul(ratio, ratio), repeat(2 / 21)
        for odd in range(19, 0, -2):
            series = simd.call_llvm(builder, "fmuladd", series, square, repeat(2 / odd))
        whole = builder.sitofp(builder.trunc(k, ir.VectorType(simd.INT32, LANES)), x.type)
        rest = builder.fmul(series, ratio)
        return simd.call_llvm(builder, "fmuladd", whole, repeat(math.log(2)), rest)

    return simd.lanewise(build, vector)


@inline
def padded(size: int) -> int:
    return (size + LANES - 1) // LANES * LANES


@helper
def new_links(size: int) -> Links:
    width = padded(size)
    starts = np.empty(width // LANES + 1, np.int64)
    return starts, np.empty(size * width, np.int64), np.empty(size * width)


@helper
def fill_links(links: Links, matrix: Pointer, size: int) -> bool:
    """List a matrix's finite entries, and return whether it is free of NaN and +inf."""
    starts, origins, weights = links
    valid, stop = True, 0
    for first in range(0, size, LANES):
        starts[first // LANES] = start = stop
        for j in range(first, first + LANES if first + LANES < size else size):
            link = start + j - first
            for i in range(size):
                potential = matrix[i * size + j]
                valid &= potential < inf
                if potential > -inf:
                    if link >= stop:
                        store(weights, stop, -inf)
                        for spare in range(stop, stop + LANES):
                            origins[spare] = 0
                        stop += LANES
                    origins[link], weights[link] = i, potential
                    link += LANES
        starts[first // LANES + 1] = stop
    return valid


@inline
def run_of(links: Links, state: int) -> tuple[int, int]:
    """Return the range of the links into the vector of states that holds `state`."""
    return links[0][state // LANES], links[0][state // LANES + 1]


@inline
def weigh_origins(links: Links, first: int, log_belief: Pointer, shares: Pointer) -> tuple:
    """Fill in `shares` for the vector of states from `first`, and return a peak and their sum.

    Over that sum, they are the distribution of the state before. The sum is 1 if there is none.
    """
    start, stop = run_of(links, first)
    peak = splat(shares, -inf)
    for link in range(start, stop, LANES):
        joint = _gather(log_belief, pointer(links[1], link)) + load(links[2], link)
        store(shares, link, joint)
        peak = maximum(joint, peak)
    shift, total = select(peak > -inf, peak, 0.0), splat(shares, 0.0)
    for link in range(start, stop, LANES):
        share = exp(load(shares, link) - shift)
        store(shares, link, share)
        total += share
    return peak, maximum(total, 1.0)


@inline
def predict(links: Links, log_belief: Pointer, shares: Pointer, out: Pointer, size: int) -> None:
    """Set `out` to the log-prediction, with -inf in the padding."""
    totals = pointer(shares, size * padded(size))
    for j in range(0, size, LANES):
        peak, total = weigh_origins(links, j, log_belief, shares)
        store(out, j, peak)
        store(totals, j, total)
    for j in range(0, size, LANES):  # Apart, these long chains of operations overlap.
        store(out, j, load(out, j) + _log(load(totals, j)))
