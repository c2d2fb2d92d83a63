"""Resampling by optimal transport at every step: the value and its gradient, in the eager loop."""

from functools import partial

from torchssm import ParticleFilter
from workloads.common import Contender
from workloads.engines import torchssm_eager
from workloads.nonlinear import Pendulum, swings
from workloads.particle_learning import Swarming


def pendulum(batch: int, steps: int, particles: int) -> Swarming:
    engine = ParticleFilter(Pendulum(), particles, gradient="transport", ess_threshold=1)
    return Swarming(swings(batch, steps), engine)


WORKLOADS = {"particle-transport": partial(pendulum, batch=32, steps=30, particles=100)}
CONTENDERS = [Contender("torchssm", [torchssm_eager])]
