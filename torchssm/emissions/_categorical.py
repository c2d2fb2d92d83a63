"""Symbols from a finite alphabet."""

from functools import reduce

import torch
from torch import Tensor, distributions

from torchssm._core import Batch, check_count, check_nonnegative, one_hot
from torchssm.emissions._base import Emission, check_symbols
from torchssm.parameters import Constrained, Simplex, Statistics


class Tabulated(Emission):
    """An emission whose one parameter is a table of probabilities, estimated from counts."""

    probs: Tensor
    is_discrete = True

    def closed_form(self) -> list[Constrained]:
        return [self._probs]

    def maximize(self, statistics: Statistics) -> None:
        self._probs.update(*statistics)

    def _add_probs(self, shape: tuple[int, ...], probability_floor: float) -> None:
        floor = check_nonnegative("probability_floor", probability_floor)
        self._probs = Simplex(torch.rand(shape).softmax(-1), floor)


class Categorical(Tabulated):
    """Symbols 0 to `num_symbols - 1` in each of `dim` columns, independent given the state.

    Args:
        probability_floor: EM estimates no probability below this, so a symbol that is declared
            but absent from the training data stays possible. Assigned zeros stay zeros.

    Attributes:
        probs: (K, num_symbols) for one column, else (K, dim, num_symbols).
    """

    def __init__(
        self, num_states: int, num_symbols: int, dim: int = 1, *, probability_floor: float = 1e-12
    ) -> None:
        super().__init__(num_states, dim)
        self.num_symbols = check_count("num_symbols", num_symbols)
        shape = (num_states, num_symbols) if dim == 1 else (num_states, dim, num_symbols)
        self._add_probs(shape, probability_floor)

    def marginals(self, batch: Batch) -> "Symbols":
        return Symbols(logits=self._log_table(), validate_args=False)

    def check(self, y: Tensor) -> Tensor:
        return check_symbols(super().check(y), self.num_symbols)

    def log_prob(self, batch: Batch) -> Tensor:
        # An extra symbol with log-probability 0 stands for a missing one.
        table = torch.nn.functional.pad(self._log_table(), (0, 1)).flatten(1).T.contiguous()
        columns = (table.index_select(0, cells) for cells in self._cells(batch).flatten(0, 1).T)
        return reduce(torch.add, columns).unflatten(0, batch.y.shape[:2])

    def impute(self, batch: Batch, weights: Tensor) -> Tensor:
        probs = torch.einsum("btk,kds->btds", weights, self._log_table().exp())
        return probs.argmax(-1).to(weights.dtype)

    def features(self, batch: Batch) -> Tensor:
        return one_hot(batch.y, self.num_symbols)

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        # Clusters of symbols never overlap, and EM is slow to move a probability away from 0.
        blur = torch.rand_like(weights) * weights.mean(-1, keepdim=True)
        super().initialize(batch, weights + blur)

    def statistics(self, batch: Batch, weights: Tensor) -> Statistics:
        counts = weights.new_zeros(self.dim * (self.num_symbols + 1), self.num_states)
        for cells in self._cells(batch).flatten(0, 1).T:
            counts.index_add_(0, cells, weights.flatten(0, 1))
        return (counts.T.unflatten(1, (self.dim, -1))[..., :-1].reshape(self._probs.shape),)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, num_symbols={self.num_symbols}"

    def _log_table(self) -> Tensor:
        return self._probs.log().view(self.num_states, self.dim, self.num_symbols)

    def _cells(self, batch: Batch) -> Tensor:
        """(B, T, D): each value's place in a flat table of D by `num_symbols + 1`."""
        starts = torch.arange(self.dim, device=batch.y.device) * (self.num_symbols + 1)
        return batch.y.nan_to_num(self.num_symbols).long() + starts


class Symbols(distributions.Categorical):
    """A categorical distribution whose moments and quantiles read its symbols as numbers."""

    @property
    def mean(self) -> Tensor:
        return (self.probs * self._numbers()).sum(-1)

    @property
    def variance(self) -> Tensor:
        return (self.probs * (self._numbers() - self.mean[..., None]).square()).sum(-1)

    def cdf(self, value: Tensor) -> Tensor:
        return (self.probs * (self._numbers() <= value[..., None])).sum(-1)

    def _numbers(self) -> Tensor:
        return torch.arange(self.probs.shape[-1], device=self.probs.device)
