"""Random walks and their sums: levels and trends."""

import torch
from torch import Tensor

from torchssm._core import Batch, check_count
from torchssm.models.structural._component import Component, independent_copies
from torchssm.models.structural._summand import Block
from torchssm.parameters import Positive


class Level(Component):
    """A random walk with a diffuse start, or a constant if not `stochastic`.

    Attributes:
        variance: (dim,), of one step.
    """

    diffuse = has_level = True

    def __init__(self, dim: int = 1, *, stochastic: bool = True) -> None:
        super().__init__(check_count("dim", dim), dim)
        self.variance = Positive(torch.ones(dim)) if stochastic else None

    def block(self, batch: Batch) -> Block:
        one = batch.y.new_ones(1, 1)
        return independent_copies(one, one, one[0], self._variance_or_zero(batch))

    def initialize(self, batch: Batch, variance: Tensor, attempt: int) -> None:
        self._start_variance(variance)


class Trend(Component):
    """A curve whose slope is a random walk, or a straight line if not `stochastic`.

    Its states are the value and the slope per step. `Level() + Trend()` is the local linear trend.

    Attributes:
        variance: (dim,), of one step of the slope.
    """

    diffuse = has_level = True

    def __init__(self, dim: int = 1, *, stochastic: bool = True) -> None:
        super().__init__(2 * check_count("dim", dim), dim)
        self.variance = Positive(torch.ones(dim)) if stochastic else None

    def block(self, batch: Batch) -> Block:
        transition, (value, slope) = batch.y.new_ones(2, 2).triu(), batch.y.new_ones(2).diag()
        return independent_copies(transition, slope.diag(), value, self._variance_or_zero(batch))

    def initialize(self, batch: Batch, variance: Tensor, attempt: int) -> None:
        self._start_variance(variance / 100)  # a change of slope counts at every later step
