"""Symbols whose probabilities are looked up by the symbols before them."""

import math

import torch
from torch import Tensor

from torchssm._core import Batch, check_count, logsumexp, safe_log, widen
from torchssm.emissions._base import check_symbols
from torchssm.emissions._categorical import Symbols, Tabulated
from torchssm.emissions._conditional import check_has_lags, has_lags
from torchssm.parameters import Statistics

_MAX_ENTRIES = 2**24


class CategoricalAutoregressive(Tabulated):
    """One column of symbols, with a distribution for each state and each `order` symbols before.

    A step is scored only if all its lags are known. A context that the training data lack keeps
    its starting row, which is the state's overall frequency of each symbol.

    Args:
        probability_floor: EM estimates no probability below this. Assigned zeros stay zeros.

    Attributes:
        probs: (K, S, ..., S), indexed `[state, y[t - order], ..., y[t - 1], y[t]]`.
    """

    is_conditional = True

    def __init__(
        self, num_states: int, num_symbols: int, order: int, *, probability_floor: float = 1e-12
    ) -> None:
        super().__init__(num_states, 1)
        self.num_symbols = check_count("num_symbols", num_symbols, least=2)
        self.order = check_count("order", order, least=0)
        if math.log2(num_states) + (order + 1) * math.log2(num_symbols) > math.log2(_MAX_ENTRIES):
            raise ValueError(
                f"num_symbols={num_symbols} and order={order} need a table of {num_states} x "
                f"{num_symbols}^{order + 1} entries; the limit is {_MAX_ENTRIES:,}. Lower the "
                "order, or use a network: emissions.Neural, or MarkovChain with `hidden`."
            )
        self._add_probs((num_states, *[num_symbols] * (order + 1)), probability_floor)

    def marginals(self, batch: Batch) -> Symbols:
        """Look up each step's row, averaging the table over the lags that are unknown."""
        lags = batch.lagged(self.order).flip(2)[..., 0]
        table, unknown = self._probs(), lags.isnan()
        probs = table.new_empty(*lags.shape[:2], self.num_states, self.num_symbols)
        patterns = self._place_values(unknown.long(), 2)
        for pattern in patterns.unique():
            steps = patterns == pattern
            hidden = unknown[steps][0]
            axes = (hidden.nonzero().flatten() + 1).tolist()
            rows = (table.mean(axes) if axes else table).reshape(len(table), -1, self.num_symbols)
            contexts = self._place_values(lags[steps][:, ~hidden].long(), self.num_symbols)
            probs[steps] = rows.transpose(0, 1)[contexts]
        return Symbols(probs=probs[..., None, :], validate_args=False)

    def check(self, y: Tensor) -> Tensor:
        return check_symbols(super().check(y), self.num_symbols)

    def log_prob(self, batch: Batch) -> Tensor:
        # An extra cell with log-probability 0 stands for a step that is not scored.
        table = torch.nn.functional.pad(self._probs.log().flatten(1), (0, 1)).T
        return torch.nn.functional.embedding(self._cells(batch), table)

    def sample(self, batch: Batch, states: Tensor) -> Tensor:
        if states.is_cpu:
            return super().sample(batch, states)
        # `marginals` waits for the device. Drawing unknown lags averages over them just the same.
        lags = batch.lagged(self.order).flip(2)[..., 0]
        lags = lags.where(~lags.isnan(), torch.randint_like(lags, self.num_symbols))
        table = self._probs().reshape(self.num_states, -1, self.num_symbols)
        rows = table[states, self._place_values(lags.long(), self.num_symbols)]
        return Symbols(probs=rows, validate_args=False).sample()[..., None].to(batch.y.dtype)

    @torch.no_grad()
    def impute(self, batch: Batch, weights: Tensor) -> Tensor:
        """Bridge gaps from both sides. This is the exact posterior mode if the states are known."""
        past = batch.lagged(self.order)[:, 0].flip(1)
        symbols = torch.cat([past, batch.y], dim=1)[..., 0].nan_to_num(-1).long().tolist()
        guesses, gaps = batch.y.clone(), ~batch.observed[..., 0] & batch.valid
        for row, length in enumerate(batch.lengths.tolist()):
            for start, stop in _spans(gaps[row].nonzero().flatten().tolist(), self.order, length):
                known = symbols[row][start : stop + self.order]
                guesses[row, start:stop, 0] = self._bridge(known, weights[row, start:stop])
        return guesses

    def features(self, batch: Batch) -> Tensor:
        """Return random codes of the symbol, and of the symbol with its context."""
        cells, count = self._cells(batch), self._probs.shape[1:].numel()
        present, index = cells.unique(return_inverse=True)
        codes = [
            batch.y.new_empty(size, 8).normal_()[at]
            for size, at in [(self.num_symbols, cells % self.num_symbols), (len(present), index)]
        ]
        return torch.cat(codes, dim=-1).where(cells[..., None] < count, torch.nan)

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        check_has_lags(batch, self.order)
        # Clusters of symbols never overlap, and EM is slow to move a probability away from 0.
        blur = torch.rand_like(weights) * weights.mean(-1, keepdim=True)
        (counts,) = self.statistics(batch, weights + blur if self.num_states > 1 else weights)
        rows = counts.reshape(self.num_states, -1, self.num_symbols)
        totals = rows.sum(1, keepdim=True) + 1
        self._probs.update((rows + totals / totals.sum(-1, keepdim=True)).reshape(counts.shape))

    def statistics(self, batch: Batch, weights: Tensor) -> Statistics:
        counts = weights.new_zeros(self._probs.shape[1:].numel() + 1, self.num_states)
        counts.index_add_(0, self._cells(batch).flatten(), weights.flatten(0, 1))
        return (counts[:-1].T.reshape(self._probs.shape),)

    def extra_repr(self) -> str:
        return f"num_states={self.num_states}, num_symbols={self.num_symbols}, order={self.order}"

    def _cells(self, batch: Batch) -> Tensor:
        """(B, T): each step's place in a state's flat table; one past the end if not scored."""
        window = torch.cat([batch.lagged(self.order).flip(2)[..., 0], batch.y], dim=-1)
        cells = self._place_values(window.nan_to_num(0.0).long(), self.num_symbols)
        scored = (has_lags(batch, self.order) & batch.observed)[..., 0]
        return cells.where(scored, self._probs.shape[1:].numel())

    @staticmethod
    def _place_values(digits: Tensor, base: int) -> Tensor:
        powers = torch.arange(digits.shape[-1] - 1, -1, -1, device=digits.device)
        return (digits * base**powers).sum(-1)

    def _bridge(self, symbols: list[int], weights: Tensor) -> Tensor:
        """Find the likeliest symbol at N steps, by a forward and a backward pass over contexts.

        `symbols` has the `order` earlier ones in front, and -1 where unknown; `weights` is (N, K).
        """
        size, table = self.num_symbols, widen(self._probs()).flatten(1)
        alphabet = torch.arange(size, device=table.device)
        given = alphabet.new_tensor(symbols)[:, None]
        evidence = safe_log(((given < 0) | (given == alphabet)).to(table.dtype))

        def factor(step: int) -> Tensor:
            """(contexts, S): the log-weight of each move into a step."""
            moves = safe_log(widen(weights[step]) @ table).view(-1, size)
            return moves + evidence[self.order + step]

        message = table.new_zeros(1)
        for lag in evidence[: self.order]:
            message = (message[:, None] + lag).flatten()
        forward = []
        for step in range(len(weights)):
            forward.append(message)
            message = logsumexp((message[:, None] + factor(step)).view(size, -1), dim=0)
        message, modes = torch.zeros_like(message), []
        for step in reversed(range(len(weights))):
            onward = (factor(step).view(size, -1) + message).view(-1, size)
            modes.append(logsumexp(forward[step][:, None] + onward, dim=0).argmax())
            message = logsumexp(onward, dim=-1)
        return torch.stack(modes[::-1])


def _spans(missing: list[int], order: int, length: int) -> list[tuple[int, int]]:
    """Group missing steps, with the `order` steps that read each, into independent ranges."""
    spans: list[tuple[int, int]] = []
    for step in missing:
        start = spans.pop()[0] if spans and step < spans[-1][1] else step
        spans.append((start, min(step + order + 1, length)))
    return spans
