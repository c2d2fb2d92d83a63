"""Splitting Gaussians into narrower ones."""

import itertools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchssm._core import psd_cholesky
from torchssm.functional.internal import Components


class Splitter:
    """Cuts a Gaussian into `counts[i]` pieces along coordinate i, given those before it.

    K pieces have binomial weights and 1/K of the variance, and lie two deviations apart. So their
    sum is smooth, and has the Gaussian's mean and covariance.
    """

    def __init__(self, counts: Sequence[int], like: Tensor) -> None:
        axes = [
            [(math.comb(k - 1, i) / 2 ** (k - 1), (2 * i - k + 1) / math.sqrt(k)) for i in range(k)]
            for k in counts
        ]
        chances, offsets = torch.tensor(list(itertools.product(*axes)), dtype=like.dtype).unbind(2)
        self._log_weights, self._offsets = chances.log().sum(1).to(like), offsets.to(like)
        self._shrinkage = torch.tensor(counts, dtype=like.dtype).rsqrt().to(like)

    def __call__(self, parts: Components) -> Components:
        """Turn (B, N) components into (B, N * pieces), in which each one's pieces are adjacent."""
        factor = psd_cholesky(parts.cov)
        narrow = factor * self._shrinkage
        return Components(
            (parts.log_weights[..., None] + self._log_weights).flatten(1),
            (parts.mean[:, :, None] + self._offsets @ factor.mT).flatten(1, 2),
            (narrow @ narrow.mT).repeat_interleave(len(self._offsets), 1),
        )
