"""Returns whose variance wanders."""

import torch
from torch import Tensor
from torch.distributions import Normal

from torchssm._core import Batch, widen
from torchssm.models._nonlinear.latent_ar import LatentAR


class StochasticVolatility(LatentAR):
    """y ~ Normal(0, variance exp(x)), with x' = mu + rho (x - mu) + sigma e and a stationary start.

    Each of the `dim` columns has its own state and parameters. Those not given come from the data.

    Attributes:
        mu: (D,) the long-run mean of the log-variance.
        rho: (D,) its persistence, between -1 and 1.
        sigma: (D,) the standard deviation of its steps.
    """

    def emission(self, x: Tensor) -> Normal:
        scale = (x / 2).exp()
        return Normal(torch.zeros_like(scale), scale)  # a plain 0 is slow to convert

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        squares = widen(batch.y).square().flatten(0, 1)
        variance = squares.nanmean(0)
        kurtosis = (squares / variance).square().nanmean(0)
        self._start_from(variance, kurtosis / 3, attempt)
