"""Neighbouring sequences with the same matrices, length and missing pattern form a group."""

import math

from torchssm.kernels.cpu.kalman.decorators import compact_helper
from torchssm.kernels.cpu.kalman.records import Problem
from torchssm.kernels.cpu.kalman.sized_matrix import ONE, Size, gaps_of, read


@compact_helper
def group_stop(problem: Problem, first: int, stop: int, m: Size | None) -> int:
    """Return the end of the sequences from `first` on that have the same covariances.

    Given the observed size `m`, it is compiled to compare whole steps at once.
    """
    parts, length, steps = problem.parts, problem.lengths[first], problem.parts.y.shape[1]
    systems = len(parts.initial_cov) * len(parts.transition) * len(parts.transition_cov)
    if systems * len(parts.observation) * len(parts.observation_cov) > 1:
        return first + 1
    for b in range(first + 1, stop):
        if problem.lengths[b] != length:
            return b
        for t in range(length):
            if m is None:
                for i in range(parts.y.shape[2]):
                    if math.isnan(parts.y[b, t, i]) != math.isnan(parts.y[first, t, i]):
                        return b
            else:
                gaps = gaps_of(read(parts.y, b * steps + t, ONE, m))
                if gaps != gaps_of(read(parts.y, first * steps + t, ONE, m)):
                    return b
    return stop
