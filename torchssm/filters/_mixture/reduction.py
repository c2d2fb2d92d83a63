"""Choosing which components of a mixture to merge."""

import torch
from torch import Tensor

from torchssm._core import log_normalize
from torchssm.functional.internal import Components, merge


def reduce(parts: Components, size: int) -> tuple[Components, Tensor]:
    """Merge (B, M) components into at most `size`, and tell (B, M) which one each went into.

    The mixture keeps its weight, mean and covariance. Gradients pass through the merging, with
    the choice of groups held fixed.
    """
    slots = torch.arange(parts.log_weights.shape[1], device=parts.mean.device)
    if len(slots) <= size:
        return parts, slots.expand_as(parts.log_weights)
    groups = _choose_groups(Components(*(x.detach() for x in parts)), size)
    is_member = groups[:, None] == slots[:size, None]
    log_weights = parts.log_weights[:, None].where(is_member, -torch.inf)
    return merge(log_weights, parts.mean[:, None], parts.cov[:, None]), groups


def _choose_groups(parts: Components, size: int) -> Tensor:
    """Merge the cheapest pair until `size` are left: Runnalls' greedy rule."""
    count = parts.log_weights.shape[1]
    if size == 1:
        return torch.zeros_like(parts.log_weights, dtype=torch.long)
    parts = _standardized(parts)
    slots = torch.arange(count, device=parts.mean.device)
    rows = torch.arange(len(parts.mean), device=slots.device)[:, None]
    groups = slots.expand_as(parts.log_weights)
    log_dets = _log_det(parts.cov)
    costs = _all_costs(parts, log_dets).masked_fill(slots[:, None] >= slots, torch.inf)
    for _ in range(count - size):
        best = costs.flatten(1).argmin(1, keepdim=True)
        kept, gone = best // count, best % count
        pair = torch.cat([kept, gone], 1)
        merged = Components(*(x[:, None] for x in merge(*(x[rows, pair] for x in parts))))
        log_det = _log_det(merged.cov)
        for values, value in zip((*parts, log_dets), (*merged, log_det), strict=True):
            values[rows, kept] = value
        groups = groups.where(groups != gone, kept)
        # Only the pairs with the merged component have a new cost.
        closed = (groups != slots) | (slots == kept)
        fresh = _costs(merged, parts, log_det, log_dets).masked_fill(closed, torch.inf)[:, None]
        costs[rows, kept], costs.mT[rows, kept] = fresh, fresh
        is_gone = slots == gone
        costs.masked_fill_(is_gone[:, None] | is_gone[..., None], torch.inf)
    return ((groups == slots).cumsum(1) - 1).gather(1, groups)


def _standardized(parts: Components) -> Components:
    """Copy components, in units of the mixture's spread and with a determinant above 0.

    Widening them by rounding error lets singular ones be compared. No result is widened.
    """
    _, center, cov = merge(*parts)
    scale = cov.diagonal(dim1=-2, dim2=-1).sqrt()[:, None]
    scale = scale.where(scale > 0, 1.0)
    cov = parts.cov / (scale[..., None] * scale[..., None, :])
    rounding = 8 * torch.finfo(cov.dtype).eps * (1 + cov.diagonal(dim1=-2, dim2=-1))
    mean = (parts.mean - center[:, None]) / scale
    return Components(log_normalize(parts.log_weights)[0], mean, cov + rounding.diag_embed())


def _all_costs(parts: Components, log_dets: Tensor) -> Tensor:
    """Return the cost (B, M, M) of every pair."""
    first, second = (Components(*(x.unsqueeze(axis) for x in parts)) for axis in (2, 1))
    return _costs(first, second, log_dets[:, :, None], log_dets[:, None])


def _costs(first: Components, second: Components, *log_dets: Tensor) -> Tensor:
    """Return twice a bound on the divergence that merging each pair adds. Axes broadcast."""
    share = (first.log_weights - second.log_weights).sigmoid().nan_to_num(0.5)[..., None, None]
    offset = first.mean - second.mean
    apart = share * (1 - share) * offset[..., None] * offset[..., None, :]
    merged = _log_det(second.cov.lerp(first.cov, share) + apart)
    costs = first.log_weights.exp() * (merged - log_dets[0])
    costs = costs + second.log_weights.exp() * (merged - log_dets[1])
    return costs.nan_to_num()  # Infinity is kept for the pairs that cannot be chosen.


def _log_det(cov: Tensor) -> Tensor:
    return cov[..., 0, 0].log() if cov.shape[-1] == 1 else torch.linalg.slogdet(cov)[1]
