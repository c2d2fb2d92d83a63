"""Probability vectors."""

from typing import Any

import torch
from torch import Tensor
from torch.distributions import Dirichlet

from torchssm.parameters._constrained import Constrained, as_default_tensor, finite_log, perturb

_SUM_TOLERANCE = 1e-4


class Simplex(Constrained):
    """Probabilities (..., K) that sum to 1 over the last axis, stored as logits.

    Zeros in an assigned value are structural: no training moves them. `update` takes counts, adds
    those of a Dirichlet prior, and estimates no allowed probability below `floor`. With
    `masked=True`, not even an assignment can lift the zeros of the first value.
    """

    support: Tensor
    _permitted: Tensor
    _conjugate_priors = (Dirichlet,)

    def __init__(self, value: Any, floor: float = 0.0, *, masked: bool = False) -> None:
        value = as_default_tensor(value)
        if value.ndim == 0:
            raise ValueError("value must have shape (..., K), got a number. For one, use Interval.")
        super().__init__(value)
        self.floor = floor
        self.register_buffer("support", torch.ones_like(value, dtype=torch.bool))
        self.register_buffer("_permitted", (value > 0) | (not masked))
        self._start_at(value)

    def forward(self) -> Tensor:
        return self._logits().softmax(-1)

    def log(self) -> Tensor:
        """Return log-probabilities, exact however small, and -inf at structural zeros."""
        return self._logits().log_softmax(-1)

    @property
    def num_free(self) -> int:
        return int((self.support.sum(-1) - 1).sum())

    def log_prior(self) -> Tensor:
        if not isinstance(self.prior, Dirichlet):
            return super().log_prior()
        # The Dirichlet covers the allowed entries only; the others would make it infinite.
        concentration = self.prior.concentration.expand(self.shape)
        terms = (concentration - 1) * self.log().where(self.support, 0.0) - concentration.lgamma()
        total = (concentration * self.support).sum(-1)
        return (terms * self.support).sum() + total.lgamma().sum()

    def _logits(self) -> Tensor:
        return self.raw.where(self.support, -torch.inf)

    def _assign(self, value: Tensor, name: str) -> None:
        if (value < 0).any():
            raise ValueError(f"{name} must hold probabilities, got {value.min().item():g}.")
        totals = value.sum(-1).flatten()
        worst = totals[(totals - 1).abs().argmax()].item()
        if abs(worst - 1) > _SUM_TOLERANCE:
            raise ValueError(
                f"{name} must sum to 1 over its last axis, got a sum of {worst:g}. "
                "Divide each row by its sum."
            )
        if (forbidden := (value > 0) & ~self._permitted).any():
            raise ValueError(
                f"{name} must be 0 wherever its mask forbids, got {value[forbidden][0].item():g} "
                f"at {forbidden.nonzero()[0].tolist()}."
            )
        self.support.copy_(value > 0)
        self._store(value)

    def _update(self, estimate: Tensor) -> None:
        counts = estimate
        if isinstance(self.prior, Dirichlet):
            counts = counts + self.prior.concentration - 1
        # Concentrations below 1 can make a count negative; the mode is then on the boundary.
        counts = counts.clamp(min=0) * self.support
        totals = counts.sum(-1, keepdim=True)
        used, probs = totals > 0, (counts / totals).clamp(min=self.floor)
        self._store(probs if used.all() else probs.where(used, self()))

    def _store(self, probs: Tensor) -> None:
        self.raw.copy_(finite_log(probs).where(self.support, 0.0))


@perturb.register
def _perturb_simplex(simplex: Simplex, size: float) -> None:
    if not simplex.fixed:  # no move in log space would revive a probability that has died out
        lifted = simplex().detach() + 0.03 / simplex.shape[-1]
        simplex.raw.detach().copy_(finite_log(lifted).where(simplex.support, 0.0))
    perturb.dispatch(Constrained)(simplex, size)
