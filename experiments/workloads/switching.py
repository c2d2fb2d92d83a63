"""The Gaussian-sum filter of a switching linear model: the value and its gradient."""

from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from torchssm.models import SwitchingLDS
from workloads.common import Cost
from workloads.engines import ENGINE_CONTENDERS
from workloads.kalman import step_operations


class Switching(NamedTuple):
    y: np.ndarray  # (B, T, m)
    engine: SwitchingLDS

    @property
    def belief_size(self) -> int:
        return self.engine.transition.numel()


def switching(batch: int, steps: int, states: int, n: int, m: int) -> Switching:
    torch.manual_seed(0)
    model = SwitchingLDS(states, n, m).double()
    model.transition = 0.9 * torch.linalg.qr(torch.randn(states, n, n, dtype=torch.float64)).Q
    return Switching(model.sample(steps, num_samples=batch, seed=0).y.numpy(force=True), model)


def cost(problem: Switching) -> Cost:
    """For each pair of regimes, a Kalman step and its share of a merge."""
    (batch, steps, m), (regimes, n, _) = problem.y.shape, problem.engine.transition.shape
    each = sum(step_operations(n, m)) + 2 * n**2
    return Cost(3 * batch * steps * regimes**2 * each, problem.y.nbytes)


WORKLOADS = {"switching": partial(switching, batch=8, steps=500, states=3, n=4, m=2)}
CONTENDERS = ENGINE_CONTENDERS
