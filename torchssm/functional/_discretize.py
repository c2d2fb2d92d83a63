"""Exact transitions of `dx = drift @ x dt + diffusion @ dw` over gaps of any length.

The textbook routes fail at the extremes: `P - A P A'` cancels over tiny gaps, and the exponential
of a block matrix holds `exp(-drift * gap)`, which overflows over long ones.
"""

import math
from functools import cache

import torch
from torch import Tensor

from torchssm._core import push, symmetrize

_TERMS = 18  # of a series whose argument is at most 1
_FORGOTTEN = 750.0  # time constants after which exp(-x) is 0 in float64


def discretize(drift: Tensor, diffusion: Tensor, gaps: Tensor) -> tuple[Tensor, Tensor]:
    """Return the transition and its covariance (..., n, n) for each of `gaps` (...).

    `drift` is (n, n) and `diffusion` (n, k). A series covers a short piece of each gap, which is
    then doubled. Carrying the transition less the identity keeps slow modes beside fast ones.
    """
    norm = drift.detach().abs().sum(-1).max()
    rate = 2 * norm.where(norm > 0, 1.0)
    spans = rate * gaps.flatten()
    if not spans.isfinite().all():
        raise ValueError("drift times the gaps is not finite. Check drift, or rescale the times.")
    doublings = spans.detach().log2().ceil().clamp(min=0)
    change, cov = _series(drift / rate, diffusion @ diffusion.mT / rate, spans / doublings.exp2())
    identity = torch.ones_like(drift[0]).diag()
    for done in range(int(doublings.max())):
        short = (doublings > done).nonzero(as_tuple=True)
        half, half_cov = change[short], cov[short]
        change = change.index_put(short, 2 * half + half @ half)
        cov = cov.index_put(short, half_cov + push(identity + half, half_cov))
    shape = (*gaps.shape, *drift.shape)
    return (identity + change).view(shape), symmetrize(cov).reshape(shape)


def settled_cov(drift: Tensor, diffusion: Tensor) -> Tensor:
    """Return the stationary covariance (n, n): that of a gap which forgets its start."""
    eigenvalues = torch.linalg.eigvals(drift.detach().cpu().double())
    slowest = -eigenvalues.real.max().item()
    if not slowest > 1e-12 * eigenvalues.abs().max():
        raise ValueError(
            f"drift has an eigenvalue with real part {-slowest:g}, so there is no stationary "
            'distribution. Use a stable drift, or start="known" or "diffuse".'
        )
    return discretize(drift, diffusion, drift.new_tensor(100 / slowest))[1]


def discretize_matern(size: int, spans: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the transition, its covariance (..., n, n) and the stationary covariance (n, n).

    The process has variance 1 and solves `(d/dt + 1) ** size f = white noise`; its state is f and
    its derivatives. `spans` (...) are the gaps in that unit of time.
    """
    transitions, covs = (spans.new_tensor(terms) for terms in _matern_terms(size))
    spans = spans.clamp(max=_FORGOTTEN)
    transition = torch.tensordot(_poisson(spans, size), transitions, dims=1)
    cov = torch.tensordot(_poisson_tails(2 * spans, len(covs)), covs, dims=1)
    return transition, cov, covs.sum(0)


def _series(drift: Tensor, noise: Tensor, spans: Tensor) -> tuple[Tensor, Tensor]:
    """Sum the Taylor series of the transition less the identity, and of its covariance."""
    changes, covs = [drift], [noise]
    # Noise may take 2n terms to reach a state at all.
    for power in range(2, _TERMS + 2 * len(drift)):
        changes.append(drift @ changes[-1] / power)
        covs.append(2 * symmetrize(drift @ covs[-1]) / power)
    powers = spans[:, None] ** torch.arange(1, len(covs) + 1, device=spans.device)
    change, cov = (torch.tensordot(powers, torch.stack(x), dims=1) for x in (changes, covs))
    return change, cov


@cache
def _matern_terms(size: int) -> tuple[list, list]:
    """Return the matrices that `_poisson` and `_poisson_tails` weight, as lists."""
    # The drift plus the identity is nilpotent, so its exponential is a polynomial.
    identity = torch.eye(size, dtype=torch.float64, device="cpu")
    drift = identity.roll(1, 1)
    drift[-1] = -identity.new_tensor([math.comb(size, k) for k in range(size)])
    powers = torch.stack([(drift + identity).matrix_power(k) for k in range(size)])
    covs = identity.new_zeros(2 * size - 1, size, size)
    for i, left in enumerate(powers[..., -1]):
        for j, right in enumerate(powers[..., -1]):
            covs[i + j] += math.comb(i + j, i) / 2 ** (i + j) * left.outer(right)
    return powers.tolist(), (covs / covs[:, 0, 0].sum()).tolist()


def _poisson(mean: Tensor, count: int) -> Tensor:
    """(..., count): the Poisson probabilities of 0, 1, and so on."""
    terms = [(-mean).exp()]
    for k in range(1, count):
        terms.append(terms[-1] * mean / k)
    return torch.stack(terms, -1)


def _poisson_tails(mean: Tensor, count: int) -> Tensor:
    """(..., count): the probabilities of more than 0, 1, and so on, as sums of positive terms."""
    positive = mean > 0  # the derivatives of gammainc are NaN at 0
    rest = torch.special.gammainc(mean.new_tensor(count + 1), mean.where(positive, 1.0)) * positive
    return _poisson(mean, count + 1)[..., 1:].flip(-1).cumsum(-1).flip(-1) + rest[..., None]
