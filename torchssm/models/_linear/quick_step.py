"""`step` for a small `LinearGaussianSSM`, in one compiled call."""

import numpy as np
import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import State
from torchssm.models._linear.base import KalmanModel
from torchssm.models._linear.beliefs import KalmanBelief
from torchssm.models._protocol import quick_step as quick
from torchssm.models._protocol.prepare import Data
from torchssm.models._protocol.snapshot import snapshot


def linear_step(
    model: KalmanModel, y: Data, state: State, inputs: Data | None
) -> tuple[F.KalmanFiltered, State] | None:
    n, m, width = model.state_dim, model.obs_dim, model.input_dim
    count = state.past.shape[0]
    if count * (n + m) ** 3 > quick.MOST_WORK or len(state.belief) != 2:
        return None
    if (values := snapshot(model, _linear_values)) is None:
        return None
    dtype, (before, spread) = values.dtype, state.belief
    if (given := quick.observation(y, count, m, dtype)) is None:
        return None
    shape = given.shape[:-1]
    pushes = np.empty((*shape, 0)) if inputs is None else quick.as_array(inputs, dtype)
    mean, cov, total = (
        quick.copy_of(before, (count, n)),
        quick.copy_of(spread, (count, n, n)),
        np.empty(count),
    )
    if mean is None or cov is None or pushes is None or pushes.shape != (*shape, width):
        return None
    data = quick.rows(given, count), quick.rows(pushes, count)
    if not quick.kernels().kalman(*data, mean, cov, *values.arrays, total, values.largest):
        return None
    filtered = F.KalmanFiltered(
        quick.as_tensor(mean.reshape(*shape, n), dtype),
        quick.as_tensor(cov.reshape(*shape, n, n), dtype),
        quick.as_tensor(total.reshape(shape), dtype),
    )
    belief = KalmanBelief(quick.as_tensor(mean, dtype), quick.as_tensor(cov, dtype))
    return filtered, State(belief, state.past, None, state.owner)


def _linear_values(model: KalmanModel) -> quick.Values:
    def joined(name: str) -> Tensor:
        weights = [getattr(model, f"{name}_input")] if model.input_dim else []
        offset = getattr(model, f"{name}_offset")
        return torch.cat([getattr(model, name), *weights, offset[:, None]], 1)

    parts = joined("transition"), model.transition_cov, joined("observation"), model.observation_cov
    return quick.values_of(model.reference_tensor(), *parts)
