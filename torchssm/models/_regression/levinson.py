"""The Yule-Walker equations."""

import torch
from torch import Tensor

from torchssm._core import psd_solve, symmetrize


def autocovariances(centered: Tensor, order: int) -> Tensor:
    """Return E[y[t] y[t-k]'] (order + 1, D, D) from (B, T, D), reading NaN as 0.

    One divisor for all lags keeps the sequence positive semi-definite, and so its solution stable.
    """
    count, num_steps = (~centered.isnan()).any(-1).sum(), centered.shape[1]
    padded = torch.nn.functional.pad(centered.nan_to_num(0.0), (0, 0, order, 0))
    shifted = [padded[:, order - lag :][:, :num_steps].flatten(0, 1) for lag in range(order + 1)]
    return torch.stack([shifted[0].T @ earlier for earlier in shifted]) / count


def levinson_durbin(covs: Tensor) -> tuple[Tensor, Tensor]:
    """Return coefficients (D, p * D) and noise (D, D) from autocovariances (p + 1, D, D).

    This is Whittle's form, which grows a forward and a backward predictor one lag at a time.
    """
    forward = backward = covs[:0]
    forward_noise = backward_noise = covs[0]
    for lag in range(1, len(covs)):
        excess = covs[lag] - (forward @ covs[1:lag].flip(0)).sum(0)
        ahead, behind = psd_solve(backward_noise, excess.T).T, psd_solve(forward_noise, excess).T
        forward, backward = (
            torch.cat([forward - ahead @ backward.flip(0), ahead[None]]),
            torch.cat([backward - behind @ forward.flip(0), behind[None]]),
        )
        forward_noise = symmetrize(forward_noise - ahead @ excess.T)
        backward_noise = symmetrize(backward_noise - behind @ excess)
    return forward.transpose(0, 1).flatten(1), forward_noise
