"""Lag polynomials whose roots stay outside the unit circle."""

from typing import Any

import torch
from torch import Tensor

from torchssm._core import widen
from torchssm.parameters._constrained import Constrained, as_default_tensor

_LARGEST_ESTIMATE = 0.999  # of a partial autocorrelation


class StationaryCoefficients(Constrained):
    """The coefficients (p,) of a stationary x[t] = a[0] x[t-1] + ... + a[p-1] x[t-p] + noise.

    They match one to one the partial autocorrelations in (-1, 1), here raw / sqrt(1 + raw^2).
    """

    _sign, _quality = 1, "stationary"

    def __init__(self, value: Any) -> None:
        value = as_default_tensor(value)
        if value.ndim != 1 or not len(value):
            raise ValueError(f"value must have shape (p,) with p > 0, got {tuple(value.shape)}.")
        super().__init__(value)
        self._start_at(value)

    def forward(self) -> Tensor:
        partials = self.raw * (1 + self.raw.square()).rsqrt()
        value = partials[:0]
        for partial in partials.split(1):
            value = torch.cat([value - partial * value.flip(0), partial])
        return self._sign * value

    def _assign(self, value: Tensor, name: str) -> None:
        partials = self._partials(value, limit=1.0)
        if not (partials.abs() < 1).all():
            raise ValueError(
                f"{name} must be {self._quality}, with every root of its lag polynomial outside "
                f"the unit circle, got {value.tolist()}."
            )
        self._store(partials)

    def _update(self, estimate: Tensor) -> None:
        self._store(self._partials(estimate, _LARGEST_ESTIMATE))

    def _store(self, partials: Tensor) -> None:
        self.raw.copy_(partials * (1 - partials.square()).rsqrt())

    def _partials(self, value: Tensor, limit: float) -> Tensor:
        """Run the Levinson-Durbin recursion backwards."""
        value, partials = self._sign * widen(value), []
        while len(value):
            partial, value = value[-1].clamp(-limit, limit), value[:-1]
            value = (value + partial * value.flip(0)) / (1 - partial.square())
            partials.append(partial)
        return torch.stack(partials[::-1])


class InvertibleCoefficients(StationaryCoefficients):
    """The coefficients (q,) of an invertible e[t] + b[0] e[t-1] + ... + b[q-1] e[t-q]."""

    _sign, _quality = -1, "invertible"
