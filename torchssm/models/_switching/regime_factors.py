"""A switching linear model's densities as whitened least squares, which average over regimes."""

from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import LOG_ROOT_TWO_PI, apply, invert_triangle, keep
from torchssm.functional.internal import observed_block


class Factor(NamedTuple):
    """Under each regime and at each step, `log_scale - |rows @ v - target|² / 2` for a vector v."""

    rows: Tensor  # (1|B, 1|T, K, r, p)
    target: Tensor  # (1|B, 1|T, K, r)
    log_scale: Tensor  # (1|B, 1|T, K)

    @classmethod
    def whitened(cls, rows: Tensor, target: Tensor, cov: Tensor, name: str) -> "Factor":
        """Return the log-density of `rows @ v - target` under N(0, cov). Axes broadcast."""
        root, status = torch.linalg.cholesky_ex(cov)
        if status.any():
            raise ValueError(
                f"Variational inference needs a positive definite {name}, and that of regime "
                f"{int(status.nonzero()[0, -1])} is not. Give it some noise, or change `inference`."
            )
        whiten = invert_triangle(root)
        rows, target = whiten @ rows, apply(whiten, target)
        rows, target = rows[(None,) * (5 - rows.ndim)], target[(None,) * (4 - target.ndim)]
        log_scale = _log_height(whiten)
        return cls(rows, target, log_scale[(None,) * (3 - log_scale.ndim)])

    def expected(self, mean: Tensor, cov: Tensor) -> Tensor:
        """Return the means (B, T, K) when v has moments (B, T, p) and (B, T, p, p)."""
        errors = apply(self.rows, mean[:, :, None]) - self.target
        spread = torch.einsum("btkij,btij->btk", self.rows.mT @ self.rows, cov)
        return self.log_scale - (errors.square().sum(-1) + spread) / 2

    def pooled(self, probs: Tensor) -> Tensor:
        """Return [rows, target] (B, T, K r, p + 1), whose squares sum to the mean under probs."""
        roots = probs.sqrt()[..., None, None]
        return torch.cat([roots * self.rows, roots * self.target[..., None]], -1).flatten(2, 3)


class GaussianChain(NamedTuple):
    """A Gaussian distribution over whole paths."""

    smoothed: F.KalmanSmoothed
    entropy: Tensor  # (B,)


class Factors(NamedTuple):
    """The log-density of states and observations, given the regime of each step."""

    first: Factor  # of x[0]
    moves: Factor  # of x[t] and x[t-1] side by side, for t from 1
    sights: Factor  # of x[t]

    @classmethod
    def of(cls, regimes: F.LinearGaussian, y: Tensor) -> "Factors":
        """Take operands with an axis of regimes. Offsets are (B, T, K, .), and y is (B, T, m)."""
        matrix, push = regimes.transition, cast(Tensor, regimes.transition_offset)
        identity = torch.eye(matrix.shape[-1], dtype=y.dtype, device=y.device)
        mean, cov = regimes.initial_mean.unsqueeze(-3), regimes.initial_cov.unsqueeze(-4)
        rows = torch.cat([identity.expand_as(matrix), -matrix], -1)
        return cls(
            Factor.whitened(identity, mean, cov, "initial_cov"),
            Factor.whitened(rows, push[:, 1:], regimes.transition_cov, "transition_cov"),
            _sights(regimes, y),
        )

    def expected(self, states: F.KalmanSmoothed) -> Tensor:
        """Return each step's expected log-density (B, T, K): the potentials of the switch."""
        mean, cov, between, _ = states
        later, earlier = [cov[:, 1:], between.mT], [between, cov[:, :-1]]
        joint = torch.cat([torch.cat(later, -1), torch.cat(earlier, -1)], -2)
        first = self.first.expected(mean[:, :1], cov[:, :1])
        moves = self.moves.expected(torch.cat([mean[:, 1:], mean[:, :-1]], -1), joint)
        return torch.cat([first, moves], 1) + self.sights.expected(mean, cov)

    def best_chain(self, probs: Tensor, valid: Tensor) -> GaussianChain:
        """Return the distribution whose log-density is the factors' average under probs (B, T, K).

        Triangulating each step's rows leaves one transition into x[t], and rows on x[t-1] alone
        that express how far the regimes disagree. Those join the observations of x[t-1].
        """
        size, pad = self.first.rows.shape[-1], torch.nn.functional.pad
        probs = probs.where(probs.any(-1, keepdim=True), 1.0)  # padding, or an impossible sequence
        first = self.first.pooled(probs[:, :1])
        first = torch.cat([pad(first[..., :-1], (0, size)), first[..., -1:]], -1)
        moves = self.moves.pooled(probs[:, 1:])
        steps = _triangulate(torch.cat([first, moves], 1))
        disputed = keep(valid[:, 1:], steps[:, 1:, size:, size:])
        seen = torch.cat([self.sights.pooled(probs), pad(disputed, (0, 0, 0, 0, 0, 1))], 2)
        return _smooth(steps[:, :, :size], _triangulate(seen)[:, :, :size], valid)


def _sights(regimes: F.LinearGaussian, y: Tensor) -> Factor:
    """A missing coordinate becomes a row of zeros with unit noise, whose constant is taken back."""
    missing = y.isnan()[:, :, None]
    rows, cov = regimes.observation, cast(Tensor, regimes.observation_cov)
    target = (y[:, :, None] - cast(Tensor, regimes.observation_offset)).masked_fill(missing, 0.0)
    if missing.any():
        rows, cov = rows.where(~missing[..., None], 0.0), observed_block(cov, ~missing)
    factor = Factor.whitened(rows, target, cov, "observation_cov")
    surplus = LOG_ROOT_TWO_PI * missing.sum(-1, dtype=y.dtype)
    return factor._replace(log_scale=factor.log_scale + surplus)


def _smooth(steps: Tensor, seen: Tensor, valid: Tensor) -> GaussianChain:
    """Solve whitened rows on (x[t], x[t-1], target), and on (x[t], target), by Kalman smoothing."""
    size, count = steps.shape[2], seen.shape[2]
    whiten, rows, y = steps[..., :size], seen[..., :-1], seen[..., -1]
    root = invert_triangle(whiten, upper=True)
    matrix, push, cov = -root @ steps[..., size:-1], apply(root, steps[..., -1]), root @ root.mT
    noise = torch.eye(count, dtype=y.dtype, device=y.device)
    system = F.LinearGaussian(
        push[:, 0], cov[:, 0], matrix[:, 1:], cov[:, 1:], rows, noise, push[:, 1:]
    )
    smoothed = F.kalman_smooth(y, system, valid.sum(1))

    # A Gaussian's entropy is half its size less its log-density at the mean, which is by Bayes'
    # rule the joint log-density there less the log-likelihood.
    mean = smoothed.mean
    jolts = apply(steps[..., :-1], torch.cat([mean, mean.roll(1, 1)], -1)) - steps[..., -1]
    squares = jolts.square().sum(-1) + (apply(rows, mean) - y).square().sum(-1)
    joint = _log_height(whiten) - count * LOG_ROOT_TWO_PI - squares / 2
    entropy = keep(valid, size / 2 - joint).sum(1) + smoothed.log_likelihood
    return GaussianChain(smoothed, entropy)


def _triangulate(rows: Tensor) -> Tensor:
    """Return fewer rows with the same sum of squares. None is squared, so no digits are lost."""
    return torch.linalg.qr(rows, mode="r").R


def _log_height(whiten: Tensor) -> Tensor:
    """Return the log-density at the mean of the Gaussian that a triangular matrix whitens."""
    return (whiten.diagonal(dim1=-2, dim2=-1).abs().log() - LOG_ROOT_TWO_PI).sum(-1)
