"""Gaussian processes with a Matern kernel, whose transitions have a closed form."""

import math
from typing import Any

import torch
from torch import Tensor

from torchssm._core import Batch, center_and_scale, check_above, check_count, widen
from torchssm.functional.internal import discretize_matern
from torchssm.models.structural._component import Component, independent_copies, narrowed
from torchssm.models.structural._continuous_start import correlation_time
from torchssm.models.structural._summand import Block
from torchssm.parameters import Positive


class _Matern(Component):
    """A stationary process with mean 0 and a Matern kernel of smoothness `_size - 1/2`."""

    _size: int
    lengthscale: Any

    def __init__(self, lengthscale: float | None = None, dim: int = 1) -> None:
        super().__init__(self._size * check_count("dim", dim), dim)
        given = None if lengthscale is None else check_above("lengthscale", lengthscale)
        self._first_lengthscale = given
        self.lengthscale = Positive(given or 1.0)
        self.variance = Positive(torch.ones(dim))

    def block(self, batch: Batch) -> Block:
        gaps = widen(batch.gaps())
        spans = gaps * (math.sqrt(2 * self._size - 1) / widen(self.lengthscale))
        transition, cov, stationary = discretize_matern(self._size, spans)
        value = batch.y.new_ones(self._size).diag()[0]
        block = independent_copies(transition, cov, value, self.variance, stationary)
        return narrowed(block, gaps, batch.y.dtype)

    def initialize(self, batch: Batch, variance: Tensor, attempt: int) -> None:
        given = self._first_lengthscale
        lengthscale = variance.new_tensor(given) if given else correlation_time(batch)
        if attempt:
            lengthscale = lengthscale * torch.randn_like(lengthscale).exp()
        self.constrained("lengthscale").update(lengthscale)
        self._start_variance(center_and_scale(batch.y)[1].square())


class OrnsteinUhlenbeck(_Matern):
    """The process with kernel `variance * exp(-r)`, where `r = |t - s| / lengthscale`.

    Args:
        lengthscale: Where the lengthscale starts. By default, the data decide.

    Attributes:
        lengthscale: (), in the units of `times`, shared by all series.
        variance: (dim,), of the process itself.
    """

    _size = 1


class Matern32(_Matern):
    """As `OrnsteinUhlenbeck`, with kernel `variance * (1 + u) * exp(-u)`, where `u = sqrt(3) r`.

    The states are the value and its derivative with respect to u.
    """

    _size = 2


class Matern52(_Matern):
    """As `OrnsteinUhlenbeck`, with kernel `variance * (1 + u + u**2 / 3) * exp(-u)`.

    Here `u = sqrt(5) r`. The states are the value and two derivatives with respect to u.
    """

    _size = 3
