"""Several emissions as one, whose states are all of theirs in a row."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution

from torchssm import emissions
from torchssm._core import Batch
from torchssm.emissions import Emission
from torchssm.models._discrete.base import check_emission

# The average of two symbols or of two angles is no guess at either.
_NO_AVERAGE = (
    emissions.Bernoulli,
    emissions.Categorical,
    emissions.CategoricalAutoregressive,
    emissions.VonMises,
)


class Stacked(Emission):
    """The `sources` keep their own M-steps; `split` gives each its share of the weights."""

    def __init__(self, sources: Sequence[Emission]) -> None:
        if not isinstance(sources, Sequence | nn.ModuleList) or not len(sources):
            raise ValueError(
                f"emissions must be a list with an Emission for each chain, got {sources!r}."
            )
        kinds = {(check_emission(source).dim, source.is_discrete) for source in sources}
        widths = {source.input_dim for source in sources} - {0}
        if len(kinds) > 1 or len(widths) > 1:
            raise ValueError(
                "emissions must describe the same data, so agree in dim, is_discrete and any "
                f"input_dim; got {[(s.dim, s.is_discrete, s.input_dim) for s in sources]}."
            )
        super().__init__(sum(source.num_states for source in sources), sources[0].dim)
        self.sources = nn.ModuleList(sources)
        self.sizes = [source.num_states for source in sources]
        self.is_discrete, self.input_dim = sources[0].is_discrete, max(widths, default=0)
        self.order = max(source.order for source in sources)

    @property
    def parts(self) -> list[Emission]:
        return [source for source in self.sources if isinstance(source, Emission)]

    def split(self, weights: Tensor) -> list[tuple[Emission, Tensor]]:
        return list(zip(self.parts, weights.split(self.sizes, -1), strict=True))

    def check(self, y: Tensor) -> Tensor:
        for source in self.parts:
            y = source.check(y)
        return y

    def marginals(self, batch: Batch) -> Distribution:
        shapes = [(*batch.y.shape[:2], size, self.dim) for size in self.sizes]
        return _Joined([source.marginals(batch) for source in self.parts], shapes)

    def log_prob(self, batch: Batch) -> Tensor:
        return torch.cat([source.log_prob(batch) for source in self.parts], -1)

    def impute(self, batch: Batch, weights: Tensor) -> Tensor:
        """Average the sources' guesses, or pool their probabilities where those are of symbols."""
        laws = [source.marginals(batch) for source in self.parts] if self.is_discrete else []
        if laws and all(isinstance(law, Categorical) for law in laws):
            return _likeliest_symbol(laws, weights.split(self.sizes, -1))
        if laws and all(isinstance(law, Bernoulli) for law in laws):
            return super().impute(batch, weights).round()
        shares, guesses = [], []
        for source, own in self.split(weights):
            shares.append(own.sum(-1, keepdim=True))
            guesses.append(source.impute(batch, own / shares[-1].where(shares[-1] > 0, 1.0)))
        if any(isinstance(module, _NO_AVERAGE) for module in self.modules()):
            likeliest = torch.stack(shares).argmax(0, keepdim=True)
            return torch.stack(guesses).take_along_dim(likeliest, dim=0)[0]
        return (torch.stack(shares) * torch.stack(guesses)).sum(0)


class _Joined(Distribution):
    """The summaries of several distributions, joined along the state axis of (B, T, K, D)."""

    def __init__(self, laws: list[Distribution], shapes: Sequence[tuple[int, ...]]) -> None:
        super().__init__(validate_args=False)
        self._laws = list(zip(laws, shapes, strict=True))

    @property
    def mean(self) -> Tensor:
        return self._join(lambda law: law.mean)

    @property
    def variance(self) -> Tensor:
        return self._join(lambda law: law.variance)

    def cdf(self, value: Tensor) -> Tensor:
        return self._join(lambda law: law.cdf(value), value.shape[:-4])

    def _join(
        self, summary: Callable[[Distribution], Tensor], leading: tuple[int, ...] = ()
    ) -> Tensor:
        return torch.cat([summary(law).expand(*leading, *shape) for law, shape in self._laws], -2)


def _likeliest_symbol(laws: list[Any], weights: Sequence[Tensor]) -> Tensor:
    pairs = zip(laws, weights, strict=True)
    shares = [(own[..., None, None] * law.probs).sum(2) for law, own in pairs]
    count = min(share.shape[-1] for share in shares)  # `check` admits no symbol beyond this
    return torch.stack([share[..., :count] for share in shares]).sum(0).argmax(-1).to(weights[0])
