"""Counts that share out a total."""

import torch
from torch import Tensor, distributions

from torchssm._core import Batch, check_count, refuse, widen
from torchssm.emissions._base import y_must_hold
from torchssm.emissions._categorical import Tabulated
from torchssm.emissions._parameters import column_sums
from torchssm.emissions._poisson import without_zeros
from torchssm.parameters import Statistics


class Multinomial(Tabulated):
    """How many trials of each step fall in each of `dim` categories.

    Args:
        num_trials: The total of every step. With None, each step is scored given its own total;
            it must then be seen whole or not at all, and nothing can be sampled or forecast.
        probability_floor: EM estimates no probability below this. Assigned zeros stay zeros.

    Attributes:
        probs: (K, D). A Dirichlet prior keeps the M-step exact.
    """

    def __init__(
        self,
        num_states: int,
        dim: int,
        num_trials: int | None = None,
        *,
        probability_floor: float = 1e-12,
    ) -> None:
        super().__init__(num_states, dim)
        self.num_trials = None if num_trials is None else check_count("num_trials", num_trials)
        self._add_probs((num_states, dim), probability_floor)

    def marginals(self, batch: Batch) -> distributions.Binomial:
        return distributions.Binomial(self._known_trials(), self.probs, validate_args=False)

    def check(self, y: Tensor) -> Tensor:
        y = super().check(y)
        missing = y.isnan()
        if self.num_trials is None:
            partial = missing & ~missing.all(-1, keepdim=True)
            return refuse(
                y, partial, y_must_hold("steps seen whole or not at all", "Or pass num_trials.")
            )
        totals = widen(y).nansum(-1, keepdim=True)
        short = (totals < self.num_trials) & ~missing.any(-1, keepdim=True)
        expected = f"steps whose total is num_trials={self.num_trials}"
        wrong = short | (totals > self.num_trials)
        return refuse(y, wrong, y_must_hold(expected, "For any total, pass None."), totals)

    def log_prob(self, batch: Batch) -> Tensor:
        # The missing categories merge into one, which holds the trials left over.
        counts, left, share = self._merged(batch)
        allowed = self._probs.support
        log_probs = widen(self._probs.log()).log_softmax(-1).where(allowed, 0.0)
        scores = counts @ log_probs.T + left * share.where(share > 0, 1.0).log()
        groups = torch.cat([counts, left], -1)
        orderings = (groups.sum(-1) + 1).lgamma() - (groups + 1).lgamma().sum(-1)
        impossible = (counts @ (~allowed).to(counts).T > 0) | ((left > 0) & (share == 0))
        return (scores + orderings[..., None]).where(~impossible, -torch.inf).to(batch.y.dtype)

    def sample(self, batch: Batch, states: Tensor) -> Tensor:
        probs = widen(self.probs.detach())[states]
        shares = (probs / probs.flip(-1).cumsum(-1).flip(-1)).nan_to_num(0.0)
        left, counts = probs.new_full(states.shape, self._known_trials()), []
        for share in shares.unbind(-1):  # binomials cost the same however many trials there are
            counts.append(torch.binomial(left, share))
            left = left - counts[-1]
        return torch.stack(counts, -1).to(batch.y.dtype)

    def impute(self, batch: Batch, weights: Tensor) -> Tensor:
        self._known_trials()
        return (self._left_per_share(batch, weights) @ widen(self.probs)).to(weights.dtype)

    def features(self, batch: Batch) -> Tensor:
        return (batch.y / (self.num_trials or batch.y.sum(-1, keepdim=True))).sqrt()

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        self._probs.update(*column_sums(weights, without_zeros(batch).y))

    def statistics(self, batch: Batch, weights: Tensor) -> Statistics:
        weights = weights * batch.observed.any(-1, keepdim=True)
        (unseen,) = column_sums(self._left_per_share(batch, weights), ~batch.observed)
        return (column_sums(weights, batch.y)[0] + unseen * self.probs,)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, num_trials={self.num_trials}"

    def _known_trials(self) -> int:
        if self.num_trials is None:
            raise ValueError(
                "Multinomial needs num_trials to sample, impute or forecast; got None."
            )
        return self.num_trials

    def _merged(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """Return counts (B, T, D), and the missing categories' trials (B, T, 1) and chance."""
        counts = widen(batch.y).nan_to_num(0.0)
        seen = counts.sum(-1, keepdim=True)
        left = torch.zeros_like(seen) if self.num_trials is None else self.num_trials - seen
        return counts, left, (~batch.observed).to(counts) @ widen(self._probs.log()).softmax(-1).T

    def _left_per_share(self, batch: Batch, weights: Tensor) -> Tensor:
        _, left, share = self._merged(batch)
        return weights * left / share.where(share > 0, 1.0)
