"""A particle filter's step in the parts that a compiled loop takes."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchssm._core import Noise
from torchssm.filters._engine.timeline import Frame
from torchssm.filters._particle.cloud import Cloud, refuse_nan
from torchssm.filters._particle.step import Outcome, ParticleStep, Resampled
from torchssm.models import StateSpaceModel
from torchssm.models.internal import Lineage, Swarm

_ALL = slice(None)


def swarm_of(
    step: ParticleStep,
    model: StateSpaceModel,
    summarize: Callable[[Cloud, Outcome], Any],
    is_brief: bool,
    resampler: Any,
    truncate: int | None,
) -> Swarm:
    """`summarize` gets all the steps at once. If `is_brief`, it reads no particle or weight."""

    def move(previous: Tensor | None, frame: Frame, noise: Noise) -> tuple[Tensor, Tensor, Any]:
        moved = replace(step, num_particles=1).move(model, previous, frame, noise)
        gain = moved.log_fit if moved.correction is None else moved.log_fit + moved.correction
        extra = moved.log_proposal
        extra = torch.zeros_like(gain) if extra is None and step.proposal_learns else extra
        return refuse_nan(moved.particles, frame.position)[:, None], gain[:, None], extra

    def assemble(lineage: Lineage) -> tuple[Cloud, Any]:
        ess, fit, source = lineage.ess, None, None
        clouds = last = Cloud(
            lineage.particles(-1)[:, 0], lineage.log_weights(-1), ess[:, -1], math.nan
        )
        if step.proposal_learns:
            fit = (lineage.log_weights(_ALL).detach().exp() * lineage.extra()).sum(2)
        if not is_brief:
            clouds = Cloud(
                lineage.particles(_ALL)[:, :, 0], lineage.log_weights(_ALL), ess, math.nan
            )
            source = Resampled(clouds.particles, clouds.log_weights, picks=lineage.ancestors())
        return last, summarize(clouds._replace(ess=ess), Outcome(lineage.evidence, fit, source))

    def pack(cloud: Cloud) -> tuple[Tensor, Tensor]:
        return cloud.particles[:, None], cloud.log_weights

    options = step.trigger, step.gradient, step.softness, truncate
    return Swarm(move, pack, assemble, step.num_particles, resampler, *options)
