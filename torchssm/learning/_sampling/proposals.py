"""Proposals over unconstrained vectors, and how chains learn them."""

import math

import torch
from torch import Tensor
from torch.distributions import Chi2

from torchssm._core import apply

_DEGREES = 3.0  # of Student's t: tails that reach explanations far from those that warm-up met
_MOST_COMPONENTS = 32
_STRIDES = (1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 0.2, 3.0)  # for parts narrower or wider than those met
_FIRST_SCALE = 0.3
_WINDOWS = (16, 8, 4, 2)  # Estimates start afresh at these fractions of the way.


class Mixture:
    """Equally likely Student t's, each with the centre (C, P) and shape (C, P, P) of one chain.

    It never changes, so chains that propose from it keep the posterior exactly.
    """

    def __init__(self, centres: Tensor, factors: Tensor, step_sizes: Tensor) -> None:
        self.centres, self.factors, self.step_sizes = centres, factors, step_sizes
        size, identity = centres.shape[1], torch.eye(centres.shape[1]).to(factors)
        self._whiteners = torch.linalg.solve_triangular(factors, identity, upper=False)
        self._power = (_DEGREES + size) / 2
        constant = math.lgamma(self._power) - math.lgamma(_DEGREES / 2) - math.log(len(centres))
        log_volumes = factors.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        self._log_peaks = constant - size / 2 * math.log(_DEGREES * math.pi) - log_volumes
        self._squares = Chi2(centres.new_tensor(_DEGREES))

    def sample(self, shape: tuple[int]) -> Tensor:
        """Draw (N, P)."""
        picks, noise = self._noise(*shape)
        return self.centres[picks] + noise * (_DEGREES / self._squares.sample((*shape, 1))).sqrt()

    def log_prob(self, vectors: Tensor) -> Tensor:
        """Return the log-density (N,) at (N, P)."""
        white = (vectors - self.centres[:, None]) @ self._whiteners.mT
        decay = self._power * (white.square().sum(-1) / _DEGREES).log1p()
        return (self._log_peaks[:, None] - decay).logsumexp(0)

    def propose(self, vectors: Tensor, jump_rate: float) -> tuple[Tensor, Tensor]:
        """Step or jump from (N, P). Also return log q(back) - log q(forth), (N,).

        A step's shape is picked without a look at the position, which keeps it symmetric.
        """
        picks, noise = self._noise(len(vectors))
        strides = vectors.new_tensor(_STRIDES)[torch.randint_like(picks, len(_STRIDES))]
        proposed = vectors + (strides * self.step_sizes[picks])[:, None] * noise
        correction = torch.zeros_like(strides)
        jumping = (torch.rand_like(strides) < jump_rate).nonzero()[:, 0]
        if len(jumping):
            proposed[jumping] = landing = self.sample((len(jumping),))
            correction[jumping] = self.log_prob(vectors[jumping]) - self.log_prob(landing)
        return proposed, correction

    def _noise(self, count: int) -> tuple[Tensor, Tensor]:
        picks = torch.randint(len(self.centres), (count,), device=self.centres.device)
        return picks, apply(self.factors[picks], torch.randn_like(self.centres[picks]))


class AdaptiveWalk:
    """Gaussian steps, for which each chain learns a covariance and a size over `num_steps`."""

    def __init__(self, vectors: Tensor, num_steps: int, is_noisy: bool) -> None:
        count, size = vectors.shape
        self._mean = vectors.clone()
        self._cov = _FIRST_SCALE**2 * torch.eye(size).to(vectors).repeat(count, 1, 1)
        self._log_size = vectors.new_full((count,), math.log(2.38 / math.sqrt(size)))
        # Noise in the likelihood rejects even the shortest step, so shrinking must stop somewhere.
        self._least_log_size = self._log_size - (1.0 if is_noisy else math.inf)
        self._target = 0.15 if is_noisy else 0.234 + 0.2 / size
        self._restarts = {num_steps // fraction for fraction in _WINDOWS}
        self._inertia = 10 + 2 * size  # how many draws the estimate of the window before is worth
        self._step = self._age = 0

    def propose(self, vectors: Tensor) -> Tensor:
        noise = apply(torch.linalg.cholesky(self._cov), torch.randn_like(vectors))
        return vectors + self._log_size.exp()[:, None] * noise

    def learn(self, vectors: Tensor, acceptance: Tensor) -> None:
        """Take in the chains' new positions (N, P), and the chances (N,) that their moves had."""
        self._step, self._age = self._step + 1, self._age + 1
        if self._step in self._restarts:  # Forget the way here from the start.
            self._mean, self._age = vectors.clone(), 1
        self._log_size += 2 * self._age**-0.6 * (acceptance - self._target)
        self._log_size.clamp_(min=self._least_log_size)
        share, offset = 1 / (self._age + self._inertia), vectors - self._mean
        self._mean += offset / self._age
        self._cov.lerp_(offset[:, :, None] * offset[:, None, :], share)

    def frozen(self) -> Mixture:
        kept = slice(_MOST_COMPONENTS)
        factors = torch.linalg.cholesky(self._cov[kept])
        return Mixture(self._mean[kept], factors, self._log_size[kept].exp())
