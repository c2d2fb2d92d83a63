"""Counts whose rate wanders."""

from torch import Tensor

from torchssm._core import Batch, widen
from torchssm.emissions.internal import Counts, LogRateCounts, check_whole_numbers
from torchssm.models._nonlinear.latent_ar import LatentAR


class PoissonAR(LatentAR):
    """y ~ Poisson(exp(x)), with x' = mu + rho (x - mu) + sigma e and a stationary start.

    Each of the `dim` columns has its own state and parameters. Those not given come from the data.

    Attributes:
        mu: (D,) the long-run mean of the log-rate.
        rho: (D,) its persistence, between -1 and 1.
        sigma: (D,) the standard deviation of its steps.
    """

    is_discrete = True

    def emission(self, x: Tensor) -> Counts:
        return LogRateCounts(x)

    def check_observations(self, y: Tensor) -> Tensor:
        return check_whole_numbers(y)

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        counts = widen(batch.y).flatten(0, 1)
        rate = counts.nanmean(0)
        self._start_from(rate, (counts * (counts - 1)).nanmean(0) / rate.square(), attempt)
