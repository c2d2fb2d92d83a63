"""Reading a model's laws, and holding data and beliefs against them."""

import torch
from torch import Tensor
from torch.distributions import constraints

from torchssm._core import Batch, readable
from torchssm.models import Law, StateSpaceModel
from torchssm.models.internal import takes_time, warn_of_rounding

_TIME_SHARE = 0.05  # the largest harmless rounding of a time, in average gaps


def as_states(paths: Tensor, valid: Tensor) -> Tensor:
    """Give paths (S, B, T, n) the shared form: single symbols lose their axis, and pad with -1."""
    if paths.is_floating_point():
        return paths.where(valid[..., None], 0.0)
    return paths.where(valid[..., None], -1).squeeze(-1)


def average_emission(emission: Law, y: Tensor, weights: Tensor) -> Tensor:
    """Guess an observation (B, D) from states of `weights` (B, N), and what y (B, 1, D) shows.

    A number gets its mean, an angle its mean direction, and a symbol its most probable value.
    """
    expected = emission.expected(y).to(weights)

    def average(values: Tensor) -> Tensor:
        return torch.einsum("bn,bn...->b...", weights, values)

    if emission.is_circular:
        length = 1 - emission.variance
        return average(length * expected.sin()).atan2(average(length * expected.cos()))
    return average(expected) if expected.ndim == 3 else average(expected).argmax(2).to(weights)


def check_carried(name: str, found: int, expected: int) -> None:
    """Refuse a state whose size `name` is not the filter's."""
    if found != expected:
        raise ValueError(
            f"state was made with {name}={found}, but this filter has {name}={expected}. "
            "Pass state=None to start afresh."
        )


def check_support(emission: Law, y: Tensor) -> None:
    """Refuse values outside a support that is the same for every state."""
    support = emission.support
    if support is None or support is constraints.real or emission.support_moves:
        return
    missing = y.isnan().any(-1) if support.event_dim else y.isnan()
    outside = ~(support.check(y) | missing)
    if outside.any():
        sequence, step = outside.nonzero()[0, :2].tolist()
        raise ValueError(
            f"y must lie in the support of the emission, {support}, but is "
            f"{y[sequence, step].tolist()} at sequence {sequence}, step {step}. "
            "Mark a missing value with NaN."
        )


def check_clock(model: StateSpaceModel, batch: Batch) -> None:
    """Warn of times that laws would get too coarsely, as they come in the model's dtype."""
    times = batch.times
    if times is None or times.dtype == batch.y.dtype or not readable(times):
        return
    error = (times.to(batch.y.dtype) - times).abs().amax(1)
    first = times[:, 0] if batch.state is None or batch.state.time is None else batch.state.time
    gap = (times[:, -1] - first) / batch.lengths
    if ((error > _TIME_SHARE * gap) & (gap > 0)).any() and takes_time(model):
        warn_of_rounding(
            f"The model's laws take `time`, which {batch.y.dtype} cannot resolve at this size. "
            "Subtract the first time from times, or call model.double()."
        )
