"""Expected sufficient statistics of a switching linear model: the linear model's, weighted."""

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch
from torchssm.models._linear.statistics import all_moments
from torchssm.models._switching.system import SwitchingSystem
from torchssm.parameters import Statistics


def regime_moments(
    batch: Batch, regimes: SwitchingSystem, probs: Tensor, states: F.KalmanSmoothed, separate: bool
) -> Statistics:
    """Return the moments of the three equations, each with a first axis K.

    `separate` chains move whichever regime is seen, and each has its own part of `states`.
    """
    size, each = regimes.transition.shape[-1], []
    for index, chances in enumerate(probs.unbind(-1)):
        own = _part(states, slice(index * size, (index + 1) * size)) if separate else states
        moved = None if separate else chances
        each.append(all_moments(batch, _regime(regimes, index), own, moved, chances))
    return tuple(map(torch.stack, zip(*each, strict=True)))


def _regime(regimes: SwitchingSystem, index: int) -> F.LinearGaussian:
    axes = {name: 2 if name.endswith("_offset") else 0 for name in F.LinearGaussian._fields}
    return F.LinearGaussian(*(getattr(regimes, k).select(axis, index) for k, axis in axes.items()))


def _part(states: F.KalmanSmoothed, block: slice) -> F.KalmanSmoothed:
    mean, cov, between, total = states
    return F.KalmanSmoothed(
        mean[..., block], cov[..., block, block], between[..., block, block], total
    )
