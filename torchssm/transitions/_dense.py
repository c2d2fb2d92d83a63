"""One transition matrix for all steps."""

import torch
from torch import Tensor

from torchssm._core import Batch
from torchssm.parameters import Constrained, Simplex, Statistics
from torchssm.transitions._base import Transitions
from torchssm.transitions._long_run import off_diagonal, stationary


class Dense(Transitions):
    """A free transition matrix. Zeros that you assign stay zeros under any training.

    Attributes:
        initial: (K,), the distribution of the first state.
        matrix: (K, K), `[from, to]`.
    """

    initial: Tensor
    matrix: Tensor

    def __init__(self, num_states: int) -> None:
        super().__init__(num_states)
        uniform = torch.full((num_states,), 1 / num_states)
        self._initial = Simplex(uniform)
        self._matrix = Simplex((torch.eye(num_states) + uniform) / 2)

    def log_initial(self, batch: Batch) -> Tensor:
        return self._initial.log()

    def log_matrices(self, batch: Batch) -> Tensor:
        return self._matrix.log()

    @property
    def is_ordered(self) -> bool:
        allowed = self._matrix.support
        return bool(allowed.triu(1).any() and not allowed.tril(-1).any())

    def stationary_distribution(self) -> Tensor:
        """Return the long-run share (K,) of time in each state."""
        return stationary(self.matrix)

    def expected_durations(self) -> Tensor:
        """Return the mean number of steps (K,) that a visit lasts; inf for an absorbing state."""
        return 1 / off_diagonal(self.matrix).sum(-1)

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        pairs = torch.einsum("bti,btj->ij", weights[:, :-1], weights[:, 1:])
        # Every allowed move starts well clear of 0, which EM could not leave.
        spare = 1 + 0.1 * pairs.mean(-1, keepdim=True)
        self.maximize((weights[:, 0].sum(0) + len(weights), pairs + spare))

    def statistics(self, first: Tensor, pairs: Tensor) -> Statistics:
        return first, pairs

    def closed_form(self) -> list[Constrained]:
        return [self._initial, self._matrix]

    def maximize(self, statistics: Statistics) -> None:
        first, pairs = statistics
        self._initial.update(first)
        self._matrix.update(pairs)
