"""Different emissions for different columns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate, islice, pairwise
from operator import index

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchssm._core import Batch
from torchssm.emissions._base import Emission
from torchssm.emissions._moments import moment_of_draws
from torchssm.parameters import Constrained, Statistics


class Product(Emission):
    """Groups of columns that are independent given the state, each with its own emission.

    Observations are (*batch, T, D), where D is the sum of the parts' `dim`.

    Args:
        parts: Emissions with the same states. One with lags sees the past of its own columns.
        columns: The columns that each part reads; by default they lie side by side, in order.

    Attributes:
        parts: The emissions, so a parameter's name is like "emission.parts.0.mean".
    """

    def __init__(
        self, parts: Sequence[Emission], columns: Sequence[Sequence[int]] | None = None
    ) -> None:
        _check_parts(parts)
        super().__init__(parts[0].num_states, sum(part.dim for part in parts))
        self.parts = nn.ModuleList(parts)
        self.columns = _checked_columns(columns, [part.dim for part in parts])
        self.order = max(part.order for part in parts)
        self.input_dim = max(part.input_dim for part in parts)
        self.is_discrete = all(part.is_discrete for part in parts)

    def marginals(self, batch: Batch) -> Distribution:
        marginals = [part.marginals(own) for part, own in self._split(batch)]
        # Inverting a cdf leaves rounding error, which only an all-discrete model rounds away.
        counts = any(m.is_discrete for m in self.modules() if isinstance(m, Emission))
        return _Joined(self.columns, marginals, has_cdf=self.is_discrete or not counts)

    def check(self, y: Tensor) -> Tensor:
        checked = []
        for part, columns in self._groups():
            try:
                checked.append(part.check(_pick(y, columns)))
            except ValueError as error:
                place = f"Within columns {columns}, which {type(part).__name__} reads"
                raise ValueError(f"{place}: {error}") from None
        return _join(self.columns, checked)

    def log_prob(self, batch: Batch) -> Tensor:
        first, *rest = (part.log_prob(own) for part, own in self._split(batch))
        return sum(rest, start=first)

    def sample(self, batch: Batch, states: Tensor) -> Tensor:
        return _join(self.columns, [part.sample(own, states) for part, own in self._split(batch)])

    def impute(self, batch: Batch, weights: Tensor) -> Tensor:
        return _join(self.columns, [part.impute(own, weights) for part, own in self._split(batch)])

    def features(self, batch: Batch) -> Tensor:
        return torch.cat([part.features(own) for part, own in self._split(batch)], -1)

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        for part, own in self._split(batch):
            part.initialize(own, weights)

    def statistics(self, batch: Batch, weights: Tensor) -> Statistics:
        """Chain the parts' statistics, after a count of each part's and a 1 to divide sums by."""
        each = [part.statistics(own, weights) or () for part, own in self._split(batch)]
        return torch.tensor([*map(len, each), 1]), *(total for own in each for total in own)

    def closed_form(self) -> list[Constrained]:
        return [parameter for part, _ in self._groups() for parameter in part.closed_form()]

    def maximize(self, statistics: Statistics) -> None:
        sizes = (statistics[0][:-1] / statistics[0][-1]).round().long()
        totals = iter(statistics[1:])
        for (part, _), size in zip(self._groups(), sizes.tolist(), strict=True):
            if size:
                part.maximize(tuple(islice(totals, size)))

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, columns={self.columns}"

    def _groups(self) -> Iterator[tuple[Emission, list[int]]]:
        return zip(self.parts, self.columns, strict=True)  # type: ignore[arg-type]

    def _split(self, batch: Batch) -> Iterator[tuple[Emission, Batch]]:
        for part, columns in self._groups():
            state = batch.state and replace(batch.state, past=_pick(batch.state.past, columns))
            yield part, batch.replace(y=_pick(batch.y, columns), state=state)


def _join(columns: list[list[int]], groups: list[Tensor]) -> Tensor:
    """Put the parts' columns back in the table's order, broadcasting the other axes."""
    shape = torch.broadcast_shapes(*(group.shape[:-1] for group in groups))
    side_by_side = [column for own in columns for column in own]
    places = sorted(range(len(side_by_side)), key=side_by_side.__getitem__)
    sized = zip(groups, columns, strict=True)
    return _pick(torch.cat([g.expand(*shape, len(c)) for g, c in sized], -1), places)


def _pick(values: Tensor, columns: list[int]) -> Tensor:
    """Indexing by a list would copy it to an accelerator, and wait for that."""
    if values.is_cpu:
        return values[..., columns]
    return torch.stack([values[..., column] for column in columns], -1)


class _Joined(Distribution):
    def __init__(
        self, columns: list[list[int]], marginals: list[Distribution], has_cdf: bool
    ) -> None:
        super().__init__(validate_args=False)
        self._columns, self._marginals, self.has_cdf = columns, marginals, has_cdf

    @property
    def mean(self) -> Tensor:
        return _join(self._columns, [moment_of_draws(own, "mean") for own in self._marginals])

    @property
    def variance(self) -> Tensor:
        return _join(self._columns, [moment_of_draws(own, "variance") for own in self._marginals])

    def cdf(self, value: Tensor) -> Tensor:
        if not self.has_cdf:
            raise NotImplementedError("Some part has no exact quantiles; take them from draws.")
        groups = zip(self._marginals, self._columns, strict=True)
        return _join(self._columns, [own.cdf(value[..., columns]) for own, columns in groups])


def _check_parts(parts: Sequence[Emission]) -> None:
    if not (isinstance(parts, Sequence) and parts and all(isinstance(p, Emission) for p in parts)):
        raise TypeError(f"parts must be a list of one or more emissions, got {parts!r}.")
    if len(states := {part.num_states for part in parts}) > 1:
        raise ValueError(f"parts must agree in num_states, got {sorted(states)}.")
    if len(widths := {part.input_dim for part in parts} - {0}) > 1:
        raise ValueError(f"parts that read inputs must agree in input_dim, got {sorted(widths)}.")
    if len(set(parts)) < len(parts):
        raise ValueError("parts must be distinct, got one twice. Share parameters with `tie`.")


def _checked_columns(columns: Sequence[Sequence[int]] | None, dims: list[int]) -> list[list[int]]:
    if columns is None:
        return [list(range(*ends)) for ends in pairwise(accumulate(dims, initial=0))]
    groups = [list(map(index, group)) if hasattr(group, "__len__") else [] for group in columns]
    listed = sorted(column for group in groups for column in group)
    if list(map(len, groups)) != dims or listed != list(range(sum(dims))):
        raise ValueError(
            f"columns must be lists of sizes {dims} that name each of 0 to {sum(dims) - 1} once, "
            f"got {columns!r}."
        )
    return groups
