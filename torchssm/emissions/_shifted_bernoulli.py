"""Bernoulli log-probabilities whose logits are a state's plus a step's."""

import math

import torch
from torch import Tensor

from torchssm._core import full_precision

_GROUP = 4  # columns that share one logarithm, at the price of a matrix product of depth 2**4
_CHUNK = 2**19  # entries of that product to hold at once, so that they stay in cache


def shifted_log_prob(y: Tensor, shifts: Tensor, logits: Tensor) -> Tensor:
    """Return (N, K) for y (N, D), NaN where missing, under `shifts` (N, D) plus `logits` (K, D)."""
    missing, y = y.isnan(), y.nan_to_num(0.0)
    with full_precision(y.device):
        linear = torch.addmm((y * shifts).sum(-1, keepdim=True), y, logits.T)
        return linear - _log_normalizers(shifts, logits, missing)


def _log_normalizers(shifts: Tensor, logits: Tensor, missing: Tensor) -> Tensor:
    """Sum `log(1 + exp(shift + logit))` over the observed columns, with no (N, K, D) tensor.

    Multiplied out, a group's product of `1 + a b` is the sum over its subsets of
    `prod(a) prod(b)`: an inner product of positive terms, one side per step and one per state.
    """
    by_step, by_state = _subset_sums(shifts), _subset_sums(logits)
    if not by_step.numel() or not _has_headroom(by_step, by_state):
        terms = -torch.nn.functional.logsigmoid(-shifts[:, None] - logits)
        return terms.masked_fill(missing[:, None], 0.0).sum(-1)
    steps = by_step.exp() * (_subset_sums(missing.to(shifts.dtype), filler=1.0) == 0)
    states = by_state.exp().mT
    size = max(1, _CHUNK // (len(states) * len(logits)))
    return torch.cat([(chunk @ states).log().sum(0) for chunk in steps.split(size, dim=1)])


def _subset_sums(values: Tensor, filler: float = 0.0) -> Tensor:
    """Map (N, D) to (groups, N, 2**_GROUP), padding the last group with `filler`."""
    subsets = torch.arange(2**_GROUP, device=values.device)
    members = (subsets >> subsets[:_GROUP, None]) & 1
    padded = torch.nn.functional.pad(values, (0, -values.shape[1] % _GROUP), value=filler)
    return padded.unflatten(1, (-1, _GROUP)).transpose(0, 1) @ members.to(values.dtype)


def _has_headroom(by_step: Tensor, by_state: Tensor) -> bool:
    """Whether no term can overflow, and none that underflows could have counted beside 1."""
    largest = by_step.amax((1, 2)) + by_state.amax((1, 2))
    return bool(largest.max() < 0.75 * math.log(torch.finfo(by_step.dtype).max))
