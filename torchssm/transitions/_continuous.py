"""A chain in continuous time, seen at irregular moments."""

from typing import Any

import torch
from torch import Tensor

from torchssm._core import Batch, log_normalize, readable, safe_log, widen
from torchssm.parameters import Constrained, Simplex, Statistics
from torchssm.parameters.internal import finite_log
from torchssm.transitions._base import Transitions
from torchssm.transitions._long_run import off_diagonal, stationary
from torchssm.transitions._structured import check_mask


class ContinuousTime(Transitions):
    """Jumps at constant rates: over a gap `dt` in `times`, the matrix is `expm(rates * dt)`.

    Args:
        mask: (K, K), true where a jump `[from, to]` is allowed; by default everywhere.

    Attributes:
        initial: (K,), the distribution of the state at the first time.
        rates: (K, K), per unit of `times`. Rows sum to 0; when you assign it, the diagonal may be
            left at 0. Zero rates stay zero.
    """

    initial: Tensor
    rates: Tensor

    def __init__(self, num_states: int, mask: Any = None) -> None:
        super().__init__(num_states)
        shape = (num_states, num_states)
        allowed = torch.ones(shape) if mask is None else check_mask("mask", mask, shape)
        self._initial = Simplex(torch.full((num_states,), 1 / num_states))
        self._rates = _Rates(off_diagonal(allowed / num_states))

    def log_initial(self, batch: Batch) -> Tensor:
        return self._initial.log()

    def log_matrices(self, batch: Batch) -> Tensor:
        gaps = batch.gaps()
        if not readable(gaps):
            return self._log_matrices_over(gaps)
        gaps, index = gaps.unique(return_inverse=True)
        return self._log_matrices_over(gaps)[index]

    def _log_matrices_over(self, gaps: Tensor) -> Tensor:
        matrices = torch.linalg.matrix_exp(widen(gaps)[..., None, None] * self._rates.wide())
        # Over long gaps, repeated squaring lets the rows drift from a sum of 1.
        return log_normalize(safe_log(matrices.clamp(min=0)))[0].to(gaps.dtype)

    def stationary_distribution(self) -> Tensor:
        """Return the long-run share (K,) of time in each state."""
        return stationary(self.rates)

    def expected_durations(self) -> Tensor:
        """Return the mean time (K,) that a visit lasts; inf for an absorbing state."""
        return 1 / off_diagonal(self.rates).sum(-1)

    @property
    def is_ordered(self) -> bool:
        allowed = self._rates.support
        return bool(allowed.any() and not allowed.tril().any())

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        gaps = batch.gaps()
        usual = gaps[gaps > 0].median().nan_to_num(1.0)
        jumps = 1 + torch.einsum("bti,btj->ij", weights[:, :-1], weights[:, 1:])
        self._rates.update(jumps / jumps.sum(-1, keepdim=True) / usual)
        self._initial.update(weights[:, 0].sum(0) + len(weights))

    def statistics(self, first: Tensor, pairs: Tensor) -> Statistics:
        return (first,)

    def closed_form(self) -> list[Constrained]:
        return [self._initial]

    def maximize(self, statistics: Statistics) -> None:
        self._initial.update(*statistics)


class _Rates(Constrained):
    """A rate matrix, stored as the logarithms of its allowed jumps."""

    support: Tensor

    def __init__(self, value: Tensor) -> None:
        super().__init__(value)
        self.register_buffer("support", value > 0)
        self._start_at(value)

    def forward(self) -> Tensor:
        return self.wide().to(self.raw.dtype)

    def wide(self) -> Tensor:
        jumps = widen(self.raw).exp() * self.support
        return jumps - torch.diag(jumps.sum(-1))

    @property
    def num_free(self) -> int:
        return int(self.support.sum())

    def _assign(self, value: Tensor, name: str) -> None:
        jumps, diagonal = off_diagonal(value), value.diagonal()
        balanced = (diagonal == 0) | torch.isclose(-diagonal, jumps.sum(-1), rtol=1e-4, atol=0)
        if (jumps < 0).any() or not balanced.all():
            raise ValueError(
                f"{name} must have no negative entry off the diagonal, and a diagonal that is 0 or "
                f"makes each row sum to 0; got {value.tolist()}."
            )
        self.support.copy_(jumps > 0)
        self._update(jumps)

    def _update(self, estimate: Tensor) -> None:
        self.raw.copy_(finite_log(estimate).where(self.support, 0.0))
