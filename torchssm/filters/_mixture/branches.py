"""A law read as a mixture, so that a filter can follow each of its components."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import MixtureSameFamily

from torchssm.filters._engine.angles import Angles
from torchssm.filters._gaussian.moments import Conditional
from torchssm.functional.internal import Components
from torchssm.models import Law

_MOST_BRANCHES = 256


def branches(law: Law) -> Components:
    """Return the weights and moments (B, N, K, ...) of a law's components; K = 1 if it has none."""
    base = law.base
    if not isinstance(base, MixtureSameFamily):
        mean, cov = law.moments()
        return Components(mean.new_zeros(*law.shape, 1), mean[:, :, None], cov[:, :, None])
    logits, parts = base.mixture_distribution.logits, base.component_distribution
    if base.event_shape:
        shape = (*law.shape, parts.batch_shape[-1])
        moments = Law(parts.expand(shape), shape, law.dtype, law.name).moments()
        return Components(logits.to(law.dtype).expand(shape), *moments)
    logits, mean, variance = (
        _combinations(values.to(law.dtype), law, base.batch_shape == law.shape)
        for values in (logits, parts.mean, parts.variance)
    )
    return Components(logits.sum(-1), mean, variance.diag_embed())


def branching(law: Callable[[Tensor], Law], slots: int, size: int, angles: Angles) -> Conditional:
    """Return the conditional under which Gaussian i of `slots` follows component i mod K."""

    def moments(x: Tensor) -> tuple[Tensor, Tensor]:
        """Each slot has the same number of points, side by side."""
        _, mean, cov = branches(law(x))
        count, kinds = mean.shape[1:3]
        if kinds == 1:
            return mean[:, :, 0], cov[:, :, 0]
        points = torch.arange(count, device=mean.device)
        picks = points // (count // slots) % kinds
        return mean[:, points, picks], cov[:, points, picks]

    return Conditional(moments, size, angles)


def _combinations(values: Tensor, law: Law, lacks_axis: bool) -> Tensor:
    """Turn each coordinate's own K values into (B, N, K ** size, size): one row for each choice."""
    kinds, size = values.shape[-1], law.size
    if size > 1 and kinds**size > _MOST_BRANCHES:
        raise ValueError(
            f"{law.name} mixes each of {size} coordinates apart, which makes {kinds}**{size} "
            f"components, and at most {_MOST_BRANCHES} are allowed. Mix whole vectors, as in "
            "MixtureSameFamily(weights, Independent(Normal(...), 1)), or use ParticleFilter(model)."
        )
    values = (values[..., None, :] if lacks_axis else values).expand(*law.shape, size, kinds)
    axes = torch.arange(size, device=values.device)
    choices = torch.arange(kinds**size, device=values.device)[:, None] // kinds**axes % kinds
    return values[:, :, axes, choices]
