"""Log-space arithmetic whose derivatives, of any order, stay finite at probability 0."""

import math

import torch
from torch import Tensor

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def log_normalize(log_weights: Tensor, dim: int = -1) -> tuple[Tensor, Tensor]:
    """Return log-softmax and log-sum-exp over an axis; both are -inf if all weights are 0."""
    peak = log_weights.detach().amax(dim, keepdim=True)
    empty = peak.isneginf()
    shifted = log_weights - peak.masked_fill(empty, 0.0)
    log_sum = shifted.exp().sum(dim, keepdim=True).masked_fill(empty, 1.0).log()
    return shifted - log_sum, (peak + log_sum).squeeze(dim)


def logsumexp(log_weights: Tensor, dim: int = -1) -> Tensor:
    return log_normalize(log_weights, dim)[1]


def below_infinity(scores: Tensor) -> bool:
    """Tell whether scores (B,) hold neither NaN nor +inf."""
    if scores.numel() <= 256 and sum(scores.tolist()) < math.inf:  # quicker than one operator
        return True
    return scores.detach().max().item() < math.inf


def safe_log(probs: Tensor) -> Tensor:
    """Return the logarithm, with zero gradient at 0."""
    zero = probs == 0
    return probs.masked_fill(zero, 1.0).log().masked_fill(zero, -torch.inf)
