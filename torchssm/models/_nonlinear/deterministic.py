"""The distribution of a value that has no noise."""

from typing import Any, NoReturn

import torch
from torch import Tensor
from torch.distributions import Distribution, constraints


class Deterministic(Distribution):
    """All the probability at `value`, as in `dynamics=lambda x: Deterministic(advance(x))`."""

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    support = constraints.real
    has_rsample = True

    def __init__(self, value: Tensor) -> None:
        if not torch.is_tensor(value) or not value.is_floating_point():
            kind = value.dtype if torch.is_tensor(value) else type(value).__name__
            raise TypeError(f"value must be a floating-point tensor, got {kind}.")
        self.value = value
        super().__init__(value.shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.value

    @property
    def variance(self) -> Tensor:
        return torch.zeros_like(self.value)

    def expand(self, batch_shape: Any, _instance: Any = None) -> "Deterministic":
        return Deterministic(self.value.expand(batch_shape))

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return self.value.expand((*sample_shape, *self.batch_shape))

    def log_prob(self, value: Tensor) -> NoReturn:
        raise NotImplementedError(
            "A Deterministic value has no density, and this call needs one. Give it noise, as in "
            "Normal(value, scale), or use EnsembleKalmanFilter, which only draws from the dynamics."
        )
