"""Gaussian filters that read an observation through its mean and covariance alone."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchssm._core import Batch, apply, check_count, psd_solve
from torchssm.filters._engine.angles import Angles, as_angles, check_angles, wrap
from torchssm.filters._engine.timeline import Frame, Timeline
from torchssm.filters._gaussian.base import GaussianFilter
from torchssm.filters._gaussian.moments import Conditional, Linearization, Rule
from torchssm.filters._gaussian.wide import wide_laws
from torchssm.functional.internal import Gaussian, condition, observed_block
from torchssm.models import Law, Moment, Sample, StateSpaceModel
from torchssm.models.internal import Laws, stepping


class LinearizedFilter(GaussianFilter):
    """Updates by the Kalman equations, on a linear stand-in for the emission that `rule` finds."""

    update_fault = (
        "The update failed at {where}: the observation's predicted covariance is not positive "
        "definite, or the emission gave NaN or infinity. Give the emission valid parameters and "
        "some noise wherever the state may lie. If it has no finite variance, use "
        "AssumedDensityFilter(model) or ParticleFilter(model)."
    )

    def __init__(
        self,
        model: StateSpaceModel,
        rule: str | Rule,
        *,
        iterations: int,
        state_angles: Iterable[int],
        obs_angles: Iterable[int],
    ) -> None:
        super().__init__(model, rule, state_angles)
        self.iterations = check_count("iterations", iterations)
        self.obs_angles = as_angles("obs_angles", obs_angles)

    def extra_repr(self) -> str:
        angles = f", obs_angles={self.obs_angles}" if self.obs_angles else ""
        return f"iterations={self.iterations}, {super().extra_repr()}{angles}"

    def update_belief(self, model: Laws, prior: Gaussian, frame: Frame) -> tuple[Gaussian, Tensor]:
        belief, y, seen = prior, frame.y, ~frame.y.isnan()
        for iteration in range(self.iterations):
            if iteration:
                belief = _with_width(belief, prior, y.dtype)
            expected, slope, noise = self._linearize_emission(
                model, belief, y.shape[2], frame.moment
            )
            residual = wrap(y - expected, self.obs_angles)
            if iteration:
                residual = residual + apply(slope, belief.mean - prior.mean)
            belief, log_evidence = condition(prior, residual, slope, noise, seen)
        return belief, log_evidence

    def _linearize_emission(
        self, model: Laws, around: Gaussian, size: int, moment: Moment
    ) -> Linearization:
        emission = Conditional.of(model.emission_law, moment, size, self.obs_angles)
        return self._rule.linearize(emission, around)

    def _expected_observations(self, batch: Batch) -> Tensor:
        smoothed, y = self._smoothed(self._posterior(batch))[0], batch.y
        each_step = Gaussian(*(x.flatten(0, 1)[:, None] for x in smoothed))
        with stepping(self):
            moment = Timeline(batch).flattened()
            line = self._linearize_emission(wide_laws(self.model, y), each_step, y.shape[2], moment)
        expected, _, noise = (x[:, 0].unflatten(0, y.shape[:2]) for x in line)
        return wrap(complete(expected, noise, y, self.obs_angles), self.obs_angles)

    def _simulate_many(self, batch: Batch, count: int) -> Sample:
        y, states = super()._simulate_many(batch, count)
        return Sample(wrap(y, self.obs_angles), states)

    def _trial(self, batch: Batch) -> tuple[Law, Law]:
        initial, emission = super()._trial(batch)
        check_angles("obs_angles", self.obs_angles, emission)
        return initial, emission


def complete(expected: Tensor, noise: Tensor, y: Tensor, angles: Angles) -> Tensor:
    """Correct the mean of y by its coordinates that were seen, which share noise with the rest."""
    seen = ~y.isnan()
    residual = wrap(y - expected, angles).where(seen, 0.0)
    return expected + (noise @ psd_solve(observed_block(noise, seen), residual[..., None]))[..., 0]


def _with_width(belief: Gaussian, prior: Gaussian, dtype: torch.dtype) -> Gaussian:
    """Keep sigma points apart where a noiseless sensor has left no variance to find a slope in."""
    share = torch.finfo(dtype).eps ** (2 / 3)
    return Gaussian(belief.mean, belief.cov + share * prior.cov)
