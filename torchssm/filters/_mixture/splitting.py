"""Splitting Gaussians into narrower ones."""

import itertools
import math
from functools import cache

import torch
from torch import Tensor

from torchssm._core import lasting, psd_cholesky
from torchssm.functional.internal import Components


def split(parts: Components, counts: tuple[int, ...]) -> Components:
    """Cut each of (B, N) Gaussians into `counts[i]` pieces along coordinate i, given those before.

    K pieces have binomial weights and 1/K of the variance, and lie two deviations apart. So their
    sum is smooth, and has the Gaussian's mean and covariance. Each one's pieces are adjacent.
    """
    log_weights, offsets, shrinkage = _pieces(counts, parts.mean.dtype, parts.mean.device)
    factor = psd_cholesky(parts.cov)
    narrow = factor * shrinkage
    return Components(
        (parts.log_weights[..., None] + log_weights).flatten(1),
        (parts.mean[:, :, None] + offsets @ factor.mT).flatten(1, 2),
        (narrow @ narrow.mT).repeat_interleave(len(offsets), 1),
    )


@cache
def _pieces(counts: tuple[int, ...], dtype: torch.dtype, device: torch.device) -> list[Tensor]:
    axes = [
        [(math.comb(k - 1, i) / 2 ** (k - 1), (2 * i - k + 1) / math.sqrt(k)) for i in range(k)]
        for k in counts
    ]
    with lasting():
        chances, offsets = torch.tensor(list(itertools.product(*axes)), dtype=dtype).unbind(2)
        shrinkage = torch.tensor(counts, dtype=dtype).rsqrt()
        return [x.to(device) for x in (chances.log().sum(1), offsets, shrinkage)]
