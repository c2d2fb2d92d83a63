"""The algebra of a Gaussian filter and its smoother. Nothing here branches on a value."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import (
    LOG_ROOT_TWO_PI,
    identity_like,
    psd_cholesky,
    psd_solve,
    push,
    symmetrize,
    widen,
)
from torchssm.filters._engine.angles import Angles, wrap
from torchssm.filters._gaussian.moments import Gaussian, Linearization


class Prediction(NamedTuple):
    """A state before its observation, and how it follows from the state a step earlier."""

    mean: Tensor  # (B, N, n)
    cov: Tensor  # (B, N, n, n)
    slope: Tensor  # (B, N, n, n): its covariance with the earlier state is slope @ earlier cov
    noise: Tensor  # (B, N, n, n)

    @property
    def gaussian(self) -> Gaussian:
        return Gaussian(self.mean, self.cov)


class Trace(NamedTuple):
    """A forward pass, with time in place of N. Past a length, the last filtered state holds.

    An angle's filtered mean is its predicted mean plus a correction, and is not wrapped again.
    Differences between the two, and so the whole smoother, need no wrapping.
    """

    predicted: Prediction
    filtered: Gaussian
    log_evidence: Tensor  # (B, T), 0 past each length
    valid: Tensor  # (B, T)

    @property
    def log_likelihood(self) -> Tensor:
        return total_evidence(self.log_evidence)


def propagate(belief: Gaussian, line: Linearization, angles: Angles = ()) -> Prediction:
    """Move a belief through dynamics that were linearised around it."""
    cov = symmetrize(push(line.slope, belief.cov) + line.noise)
    return Prediction(wrap(line.mean, angles), cov, line.slope, line.noise)


def condition(
    prior: Gaussian, residual: Tensor, slope: Tensor, noise: Tensor, seen: Tensor
) -> tuple[Gaussian, Tensor]:
    """Observe residual = slope @ (x - prior.mean) + N(0, noise) where `seen` (B, 1|N, m) is set.

    Returns the posterior and the log-evidence (B, N), which is NaN if it has no density.
    """
    residual, slope = residual.where(seen, 0.0), slope.where(seen[..., None], 0.0)
    noise, cross = observed_block(noise, seen), slope @ prior.cov
    root, status = torch.linalg.cholesky_ex(cross @ slope.mT + noise)
    gain = torch.cholesky_solve(cross, root).mT
    white = torch.linalg.solve_triangular(root, residual[..., None], upper=False)[..., 0]
    costs = 0.5 * white.square() + root.diagonal(dim1=-2, dim2=-1).log() + LOG_ROOT_TWO_PI
    log_evidence = -costs.where(seen, 0.0).sum(-1)
    mean = prior.mean + (gain @ residual[..., None])[..., 0]
    posterior = Gaussian(mean, remaining_cov(prior.cov, gain, slope, noise))
    return posterior, log_evidence.where(status == 0, torch.nan)


def observed_block(noise: Tensor, seen: Tensor) -> Tensor:
    """Give the missing coordinates of (..., m, m) unit variance, apart from all the others."""
    return noise.where(seen[..., None] & seen[..., None, :], identity_like(noise))


def complete(expected: Tensor, noise: Tensor, y: Tensor, angles: Angles) -> Tensor:
    """Correct the mean of y by its coordinates that were seen, which share noise with the rest."""
    seen = ~y.isnan()
    residual = wrap(y - expected, angles).where(seen, 0.0)
    return expected + (noise @ psd_solve(observed_block(noise, seen), residual[..., None]))[..., 0]


def total_evidence(terms: Tensor) -> Tensor:
    """Add up log-evidence (B, T) in the widest dtype."""
    return widen(terms).sum(1).to(terms.dtype)


def smooth(trace: Trace) -> tuple[Gaussian, Tensor]:
    """Return the Rauch-Tung-Striebel marginals (B, T, ...) and Cov(x[t], x[t+1]) (B, T-1, n, n)."""
    gains, spreads = _backward_kernels(trace)
    mean, cov = trace.filtered.mean[:, -1], trace.filtered.cov[:, -1]
    steps = [(mean, cov)]
    for gain, spread, filtered, predicted in _backwards(trace, gains, spreads):
        mean = filtered + (gain @ (mean - predicted)[..., None])[..., 0]
        cov = spread + push(gain, cov)
        steps.append((mean, cov))
    means, covs = (torch.stack(x[::-1], dim=1) for x in zip(*steps, strict=True))
    return Gaussian(means, symmetrize(covs)), gains @ covs[:, 1:]


def sample_paths(trace: Trace, count: int) -> Tensor:
    """Draw (S, B, T, n) from the joint distribution whose marginals `smooth` returns."""
    gains, spreads = _backward_kernels(trace)
    x = draw(Gaussian(trace.filtered.mean[:, -1], trace.filtered.cov[:, -1]), count)
    path = [x]
    for gain, root, filtered, predicted in _backwards(trace, gains, psd_cholesky(spreads)):
        x = filtered[:, None] + (x - predicted[:, None]) @ gain.mT + torch.randn_like(x) @ root.mT
        path.append(x)
    return torch.stack(path[::-1], dim=2).transpose(0, 1)


def draw(belief: Gaussian, count: int) -> Tensor:
    """Draw (B, count, n), given means (B, n) and covariances (B, n, n)."""
    mean = belief.mean[:, None]
    noise = torch.randn(len(mean), count, mean.shape[2], dtype=mean.dtype, device=mean.device)
    return mean + noise @ psd_cholesky(belief.cov).mT


def _backward_kernels(trace: Trace) -> tuple[Tensor, Tensor]:
    """Return the gain and covariance (B, T-1, n, n) of each state given the next."""
    cov, (_, predicted, slope, noise) = trace.filtered.cov[:, :-1], trace.predicted
    gain = psd_solve(predicted[:, 1:], slope[:, 1:] @ cov).mT
    gain = gain.where(trace.valid[:, 1:, None, None], 0.0)
    return gain, remaining_cov(cov, gain, slope[:, 1:], noise[:, 1:])


def _backwards(trace: Trace, gains: Tensor, spreads: Tensor) -> list[tuple[Tensor, ...]]:
    fields = gains, spreads, trace.filtered.mean[:, :-1], trace.predicted.mean[:, 1:]
    return list(zip(*(field.unbind(1) for field in fields), strict=True))[::-1]


def remaining_cov(cov: Tensor, gain: Tensor, slope: Tensor, noise: Tensor) -> Tensor:
    """Use Joseph's form, a sum of covariances, since a difference can turn indefinite."""
    return symmetrize(push(identity_like(cov) - gain @ slope, cov) + push(gain, noise))
