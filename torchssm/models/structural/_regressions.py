"""Parts that regress: on their own past, and on the inputs."""

from typing import Any, cast

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch, check_count
from torchssm.models._regression.companion import companion
from torchssm.models.structural._component import Component, independent_copies
from torchssm.models.structural._summand import Block
from torchssm.parameters import Positive
from torchssm.parameters.internal import StationaryCoefficients


class AR(Component):
    """A stationary autoregression with mean 0. Its states are its latest `order` values.

    Attributes:
        coefficients: (order,), from lag 1 up, shared by all series. They stay stationary.
        variance: (dim,), of the innovations.
    """

    coefficients: Any

    def __init__(self, order: int = 1, dim: int = 1) -> None:
        super().__init__(check_count("order", order) * check_count("dim", dim), dim)
        self.coefficients = StationaryCoefficients(torch.zeros(order))
        self.variance = Positive(torch.ones(dim))

    def block(self, batch: Batch) -> Block:
        coefficients = self.coefficients
        identity = torch.ones_like(coefficients).diag()
        transition, cov = companion(coefficients[None]), identity[0].diag()
        stationary = F.stationary_cov(transition, cov)
        return independent_copies(transition, cov, identity[0], self.variance, stationary)

    def initialize(self, batch: Batch, variance: Tensor, attempt: int) -> None:
        # At 0, the part could not be told from the white noise.
        coefficients = torch.zeros_like(self.coefficients)
        coefficients[0] = (0.5, 0.9, -0.5)[attempt % 3]
        self.constrained("coefficients").update(coefficients)
        self._start_variance(variance)


class Regression(Component):
    """The inputs times coefficients, which follow random walks if `stochastic`.

    The coefficients are states with a diffuse start: `smooth` gives them with their covariance,
    and forecasts allow for their error. That of input u in series d is state u * dim + d.

    Attributes:
        variance: (input_dim, dim), of one step of each coefficient.
    """

    diffuse = True

    def __init__(self, input_dim: int, dim: int = 1, *, stochastic: bool = False) -> None:
        super().__init__(check_count("input_dim", input_dim) * check_count("dim", dim), dim)
        self.input_dim = input_dim
        self.variance = Positive(torch.ones(input_dim, dim)) if stochastic else None

    def block(self, batch: Batch) -> Block:
        identity, still = batch.y.new_ones(self.input_dim).diag(), batch.y.new_zeros(self.obs_dim)
        block = independent_copies(identity, identity, cast(Tensor, batch.inputs), still)
        if self.variance is None:
            return block
        return block._replace(transition_cov=self.variance.flatten().diag())

    def initialize(self, batch: Batch, variance: Tensor, attempt: int) -> None:
        sizes = cast(Tensor, batch.inputs)[batch.valid].square().mean(0)
        self._start_variance(variance / (10 * sizes.where(sizes > 0, 1.0)[:, None]))
