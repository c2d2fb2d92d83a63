"""Reading a model's laws, and holding data and beliefs against them."""

import torch
from torch import Tensor
from torch.distributions import constraints

from torchssm.models import Law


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
