"""Gaussian filters that read an observation through its mean and covariance alone."""

from collections.abc import Iterable
from functools import partial

import torch
from torch import Tensor

from torchssm._core import Batch, apply, check_count
from torchssm.filters._engine.angles import as_angles, check_angles, wrap
from torchssm.filters._engine.timeline import Timeline
from torchssm.filters._gaussian import steps
from torchssm.filters._gaussian.base import GaussianFilter
from torchssm.filters._gaussian.moments import Conditional, Gaussian, Linearization, Rule
from torchssm.models import Law, Moment, Sample, StateSpaceModel
from torchssm.models.internal import stepping


class LinearizedFilter(GaussianFilter):
    """Updates by the Kalman equations, on a linear stand-in for the emission that `rule` finds."""

    _update_fault = (
        "The update failed at {where}: the observation's predicted covariance is not positive "
        "definite, or the emission gave NaN or infinity. Give the emission valid parameters and "
        "some noise wherever the state may lie. If it has no finite variance, use "
        "AssumedDensityFilter(model) or ParticleFilter(model)."
    )

    def __init__(
        self,
        model: StateSpaceModel,
        rule: Rule,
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

    def _update(self, prior: Gaussian, y: Tensor, moment: Moment) -> tuple[Gaussian, Tensor]:
        belief, seen = prior, ~y.isnan()
        for iteration in range(self.iterations):
            if iteration:
                belief = _with_width(belief, prior)
            expected, slope, noise = self._linearize_emission(belief, y.shape[2], moment)
            residual = wrap(y - expected, self.obs_angles)
            if iteration:
                residual = residual + apply(slope, belief.mean - prior.mean)
            belief, log_evidence = steps.condition(prior, residual, slope, noise, seen)
        return belief, log_evidence

    def _linearize_emission(self, around: Gaussian, size: int, moment: Moment) -> Linearization:
        law = partial(self.model.emission_law, moment=moment)
        return self._rule.linearize(Conditional(law, size, self.obs_angles), around)

    def _expected_observations(self, batch: Batch) -> Tensor:
        smoothed, y = steps.smooth(self._posterior(batch))[0], batch.y
        each_step = Gaussian(*(x.flatten(0, 1)[:, None] for x in smoothed))
        with stepping(self):
            line = self._linearize_emission(each_step, y.shape[2], Timeline(batch).flattened())
        expected, _, noise = (x[:, 0].unflatten(0, y.shape[:2]) for x in line)
        return wrap(steps.complete(expected, noise, y, self.obs_angles), self.obs_angles)

    def _simulate_many(self, batch: Batch, count: int) -> Sample:
        y, states = super()._simulate_many(batch, count)
        return Sample(wrap(y, self.obs_angles), states)

    def _trial(self, batch: Batch) -> tuple[Law, Law]:
        initial, emission = super()._trial(batch)
        check_angles("obs_angles", self.obs_angles, emission)
        return initial, emission


def _with_width(belief: Gaussian, prior: Gaussian) -> Gaussian:
    """Keep sigma points apart where a noiseless sensor has left no variance to find a slope in."""
    share = torch.finfo(prior.cov.dtype).eps ** (2 / 3)
    return Gaussian(belief.mean, belief.cov + share * prior.cov)
