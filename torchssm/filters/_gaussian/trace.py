"""What a Gaussian filter's forward pass leaves, and the passes back through it."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchssm._core import Noise, eliminate, keep, psd_cholesky, push, symmetrize
from torchssm.filters._engine.angles import Angles, wrap
from torchssm.filters._gaussian.moments import Linearization
from torchssm.functional.internal import Backward, Gaussian, draw, look_back, step_back
from torchssm.models.internal import Driver, Job, Series, total_evidence


class Prediction(NamedTuple):
    """A state before its observation, and how it follows from the state a step earlier."""

    mean: Tensor  # (B, N, n)
    cov: Tensor  # (B, N, n, n)
    slope: Tensor  # (B, N, n, n): its covariance with the earlier state is slope @ earlier cov
    noise: Tensor  # (B, N, n, n)

    @classmethod
    def first(cls, mean: Tensor, cov: Tensor) -> "Prediction":
        return cls(mean, cov, torch.zeros_like(cov), cov)

    @classmethod
    def after(cls, belief: Gaussian, line: Linearization, angles: Angles) -> "Prediction":
        """Move a belief through dynamics that were linearised around it."""
        cov = symmetrize(push(line.slope, belief.cov) + line.noise)
        return cls(wrap(line.mean, angles), cov, line.slope, line.noise)

    @property
    def gaussian(self) -> Gaussian:
        return Gaussian(self.mean, self.cov)


class _Back(NamedTuple):
    gain: Tensor
    spread: Tensor
    filtered: Tensor
    predicted: Tensor  # of the next step
    active: Tensor | None
    position: int = 0


def _step_back(_: Any, later: Gaussian, frame: _Back, noise: Noise) -> tuple[Gaussian, Gaussian]:
    backward = Backward(frame.gain, frame.spread)
    smoothed = step_back(frame.filtered, backward, later.mean - frame.predicted, later.cov)
    return smoothed, smoothed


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

    def smooth(self, driver: Driver, owner: Any) -> tuple[Gaussian, Tensor]:
        """Return the Rauch-Tung-Striebel marginals, and Cov(x[t], x[t+1]) (B, T-1, n, n)."""
        if self.valid.shape[1] == 1:
            return self.filtered, self.filtered.cov[:, :0]
        backward, last = self._backward(), self._last()
        fields = (
            *backward,
            self.filtered.mean[:, :-1],
            self.predicted.mean[:, 1:],
            self.valid[:, 1:],
        )
        frames = Series(_Back._make([*(field.flip(1) for field in fields), 0]))
        earlier = driver.scan(Job("smoother", owner, _step_back, (), last, frames, hold=None))[1]
        mean, cov = (
            torch.cat([x.flip(1), end[:, None]], 1) for x, end in zip(earlier, last, strict=True)
        )
        return Gaussian(mean, symmetrize(cov)), backward.gain @ cov[:, 1:]

    def sample_paths(self, count: int) -> Tensor:
        """Draw (S, B, T, n) from the joint distribution whose marginals `smooth` returns."""
        gains, spreads = self._backward()
        path = [draw(self._last(), count)]
        for gain, root, filtered, predicted in self._in_reverse(gains, psd_cholesky(spreads)):
            mean = filtered[:, None] + (path[-1] - predicted[:, None]) @ gain.mT
            path.append(mean + torch.randn_like(mean) @ root.mT)
        return torch.stack(path[::-1], dim=2).transpose(0, 1)

    def _last(self) -> Gaussian:
        return Gaussian(self.filtered.mean[:, -1], self.filtered.cov[:, -1])

    def _backward(self) -> Backward:
        """Describe each state given the next, (B, T-1, n, n). A sequence's last has none."""
        cov, goes_on = self.filtered.cov[:, :-1], self.valid[:, 1:]
        _, predicted, slope, noise = (x[:, 1:] for x in self.predicted)
        gain, spread = look_back(cov, slope, noise, eliminate(predicted))
        return Backward(keep(goes_on, gain), keep(goes_on, spread, cov))

    def _in_reverse(self, gains: Tensor, spreads: Tensor) -> list[tuple[Tensor, ...]]:
        fields = gains, spreads, self.filtered.mean[:, :-1], self.predicted.mean[:, 1:]
        return list(zip(*(field.unbind(1) for field in fields), strict=True))[::-1]
