"""How long a visit to each state of a `SemiMarkovHMM` lasts."""

import torch
from torch import Tensor

from torchssm._core import check_count, undefined, widen
from torchssm.parameters import Constrained, Part, Positive, Simplex, Statistics

_LOG_RATE_RANGE, _BISECTIONS = 30.0, 48


class Durations(Part):
    """For each of K states, a distribution over 1 to D = `max_duration` steps.

    A subclass implements `log_probs`. EM gives `maximize` the expected number of visits of each
    duration, as a tuple of one (K, D) tensor.
    """

    def __init__(self, num_states: int, max_duration: int) -> None:
        super().__init__()
        self.num_states = check_count("num_states", num_states)
        self.max_duration = check_count("max_duration", max_duration)

    def log_probs(self) -> Tensor:
        """Return log-probabilities (K, D), where column d is a duration of d + 1 steps."""
        raise undefined(self, "log_probs")

    def expected_durations(self) -> Tensor:
        """Return the mean number of steps (K,) that a visit lasts."""
        return 1 + _mean_column(self.log_probs().exp())

    def initialize(self, counts: Tensor) -> None:
        """Take starting values from a first guess (K, D) at the number of visits."""
        self.maximize((counts,))

    def maximize(self, statistics: Statistics) -> None:
        """Take the M-step for the parameters in `closed_form`; by default there are none."""

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}, max_duration={self.max_duration}"


class FreeDurations(Durations):
    """Any distribution over durations. Zeros that you assign stay zeros under any training.

    Attributes:
        probs: (K, D), where column d is a duration of d + 1 steps.
    """

    probs: Tensor

    def __init__(self, num_states: int, max_duration: int) -> None:
        super().__init__(num_states, max_duration)
        self._probs = Simplex(torch.full((num_states, max_duration), 1 / max_duration))

    def log_probs(self) -> Tensor:
        return self._probs.log()

    def initialize(self, counts: Tensor) -> None:
        # Every duration starts well clear of 0, which EM could not leave.
        self.maximize((counts + counts.mean(-1, keepdim=True),))

    def closed_form(self) -> list[Constrained]:
        return [self._probs]

    def maximize(self, statistics: Statistics) -> None:
        self._probs.update(*statistics)


class _CountDurations(Durations):
    """One step plus a count, conditioned on fitting `max_duration`."""

    rate: Tensor

    def __init__(self, num_states: int, max_duration: int) -> None:
        super().__init__(num_states, max_duration)
        self._rate = Positive(torch.full((num_states,), max_duration / 3))

    def log_probs(self) -> Tensor:
        rate = self.rate
        return self._log_probs_at(widen(rate)).to(rate.dtype)

    def closed_form(self) -> list[Constrained]:
        return [self._rate]

    def maximize(self, statistics: Statistics) -> None:
        """Match the mean duration, which maximises the likelihood of an exponential family.

        The cut at `max_duration` lowers the mean below `1 + rate`, so the rate is bisected.
        """
        counts = widen(statistics[0])
        totals = counts.sum(-1)
        target, log_rate = _mean_column(counts) / totals, torch.zeros_like(totals)
        for halvings in range(1, _BISECTIONS):
            shortfall = target - _mean_column(self._log_probs_at(log_rate.exp()).exp())
            log_rate += shortfall.sign() * _LOG_RATE_RANGE / 2**halvings
        self._rate.update(log_rate.exp().where(totals > 0, self.rate))

    def _log_probs_at(self, rate: Tensor) -> Tensor:
        counts = torch.arange(1, self.max_duration, dtype=rate.dtype, device=rate.device)
        log_weights = self._ratios(rate[:, None], counts).log().cumsum(-1)
        return torch.nn.functional.pad(log_weights, (1, 0)).log_softmax(-1)

    def _ratios(self, rate: Tensor, counts: Tensor) -> Tensor:
        """Return P(count) / P(count - 1), as (K, D - 1)."""
        raise undefined(self, "_ratios")


class PoissonDurations(_CountDurations):
    """One step plus a Poisson count, conditioned on at most `max_duration` in all.

    Attributes:
        rate: (K,), the mean of the count before that condition.
    """

    def _ratios(self, rate: Tensor, counts: Tensor) -> Tensor:
        return rate / counts


class NegativeBinomialDurations(_CountDurations):
    """One step plus a negative-binomial count, conditioned on at most `max_duration` in all.

    Attributes:
        rate: (K,), the mean of the count before that condition.
        concentration: (K,); the count's variance is `rate + rate**2 / concentration`. At 1 the
            durations are an HMM's, geometric; as it grows they become Poisson.
    """

    concentration: Tensor

    def __init__(self, num_states: int, max_duration: int) -> None:
        super().__init__(num_states, max_duration)
        self._concentration = Positive(torch.full((num_states,), 2.0))

    def _ratios(self, rate: Tensor, counts: Tensor) -> Tensor:
        concentration = self.concentration.to(rate)[:, None]
        return rate / (rate + concentration) * (concentration + (counts - 1)) / counts


def _mean_column(weights: Tensor) -> Tensor:
    return (weights * torch.arange(weights.shape[-1], device=weights.device)).sum(-1)
