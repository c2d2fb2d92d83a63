"""The linear predictor behind every regression on lags and inputs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Self, cast

import torch
from torch import Tensor

from torchssm._core import Batch, center_and_scale, check_count
from torchssm.emissions._base import Emission
from torchssm.emissions._conditional import check_has_lags, has_lags
from torchssm.emissions._regression_features import regression_features
from torchssm.parameters import Real
from torchssm.parameters.internal import detach_frozen, own_parameter, permute


class Intercept(Real):
    """An intercept (K, D), stored as the level of the regression at a pivot amid the data.

    Far from 0, the least change of a slope calls for a large one of the intercept, which no
    element-wise optimiser finds. The level at the pivot needs none.
    """

    pivot: Tensor  # (P,)

    def __init__(self, value: Tensor, slopes: Callable[[], Tensor]) -> None:
        super().__init__(value)
        self.slopes = slopes
        self.register_buffer("pivot", value.new_zeros(slopes().shape[-1]))

    def forward(self) -> Tensor:
        return self.level() - self._rise(self.pivot)

    def level(self) -> Tensor:
        return super().forward()

    @torch.no_grad()
    def move_pivot(self, pivot: Tensor) -> None:
        """Change how the value is stored. At a pivot of 0 it is independent of the slopes."""
        self.origin += self._rise(pivot - self.pivot)
        self.pivot.copy_(pivot)

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Keep the value while a block changes the slopes."""
        before = self._rise(self.pivot).detach()
        yield
        self.origin += self._rise(self.pivot).detach() - before

    def requires_grad_(self, requires_grad: bool = True) -> Self:
        if not requires_grad:
            self.move_pivot(torch.zeros_like(self.pivot))
        return super().requires_grad_(requires_grad)

    @torch.no_grad()
    def _start_at(self, value: Tensor) -> None:
        super()._update(value)
        self._mark_default()

    def _update(self, estimate: Tensor) -> None:
        super()._update(estimate + self._rise(self.pivot))

    def _rise(self, run: Tensor) -> Tensor:
        return (self.slopes() * run).sum(-1)


@permute.register
def _permute_intercept(intercept: Intercept, order: Tensor, axis: int) -> None:
    """The pivot runs over covariates, even if there are as many of them as states."""
    pivot = intercept.pivot.clone()
    permute.dispatch(Real)(intercept, order, axis)
    intercept.pivot.copy_(pivot)


class LinearPredictor(Emission):
    """An emission driven by `intercept + lag_weights @ lags + input_weights @ inputs[t]`."""

    intercept: Tensor
    lag_weights: Tensor
    input_weights: Tensor
    _typical_lag: Tensor  # (D,): stands in for an unknown lag when drawing; never scored
    _intercept: Intercept
    is_conditional = True

    def __setattr__(self, name: str, value: Any) -> None:
        if name.endswith("_weights") and own_parameter(self, "intercept") is not None:
            with self._intercept.kept():
                super().__setattr__(name, value)
        else:
            super().__setattr__(name, value)

    def log_prob(self, batch: Batch) -> Tensor:
        return super().log_prob(batch).where(has_lags(batch, self.order), 0.0)

    def features(self, batch: Batch) -> Tensor:
        covariates = self._covariates(batch)
        return regression_features(self._encode(batch.y), covariates, self.order)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, order={self.order}, input_dim={self.input_dim}"

    def _add_coefficients(self, order: int, input_dim: int) -> None:
        self.order = check_count("order", order, least=0)
        self.input_dim = check_count("input_dim", input_dim, least=0)
        shape = (self.num_states, self.dim)
        self.register_buffer("_typical_lag", torch.zeros(self.dim))
        if order:
            self._lag_weights = Real(torch.zeros(*shape, order * self.dim))
        if input_dim:
            self._input_weights = Real(torch.zeros(*shape, input_dim))
        self._intercept = Intercept(torch.randn(shape), self._slopes)

    def _blocks(self) -> list[Real]:
        """Return the weights, in the order of the covariates."""
        return _weights_of(self)

    def _slopes(self) -> Tensor:
        """Return all the weights side by side, (K, D, P)."""
        none = self._typical_lag.new_zeros(self.num_states, self.dim, 0)
        return torch.cat([none, *(block() for block in self._blocks())], dim=-1)

    def _split(self, values: Tensor) -> tuple[Tensor, ...]:
        """Cut (..., P) into one piece for each of `_blocks`."""
        pieces = values.split([self.order * self.dim, self.input_dim], dim=-1)
        return tuple(piece for piece in pieces if piece.shape[-1])

    def _encode(self, y: Tensor) -> Tensor:
        """Return observations in the form in which they serve as lags."""
        return y

    def _covariates(self, batch: Batch) -> Tensor:
        """Return (B, T, P): the lags, latest first, then the inputs. NaN where unknown."""
        columns = [self._encode(batch.lagged(self.order)).flatten(2)]
        if self.input_dim and batch.inputs is not None:
            columns.append(batch.inputs)
        return torch.cat(columns, dim=-1).where(batch.valid[..., None], torch.nan)

    @property
    def _owns_intercept(self) -> bool:
        """False if it is shared from another emission, whose slopes its level refers to."""
        return self._intercept.slopes == self._slopes

    def _pivot(self) -> Tensor:
        own = self._owns_intercept
        return self._intercept.pivot if own else torch.zeros_like(self._slopes()[0, 0])

    def _centered(self, batch: Batch) -> Tensor:
        """Return finite covariates (B, T, P), measured from the pivot."""
        covariates = self._covariates(batch)
        typical = torch.nn.functional.pad(self._typical_lag.repeat(self.order), (0, self.input_dim))
        centered = covariates.where(~covariates.isnan(), typical) - self._pivot()
        return centered.where(batch.valid[..., None], 0.0)

    def _predictor(self, batch: Batch) -> Tensor:
        """Return (B, T, K, D)."""
        level = self._intercept.level() if self._owns_intercept else self.intercept
        return level + torch.einsum("btp,kdp->btkd", self._centered(batch), self._slopes())

    def _start_flat(self, batch: Batch, level: Tensor, unit: Tensor) -> None:
        """Take units from the data, and start from no slope at `level` (..., D), in `unit` (D,)."""
        check_has_lags(batch, self.order)
        intercept, blocks = self._intercept, self._blocks()
        if not all(block.fixed for block in blocks) or not self._typical_lag.any():
            self._typical_lag.copy_(center_and_scale(self._encode(batch.y))[0])
        center, scale = center_and_scale(self._covariates(batch))
        if self._owns_intercept:
            intercept.move_pivot(center * (not intercept.frozen))
        with intercept.kept():
            for block, part in zip(blocks, self._split(scale), strict=True):
                block.update(torch.zeros_like(block.raw))
                block.set_units(unit[:, None] / part)
        intercept.update(level - (self._slopes() * center).sum(-1))
        intercept.set_units(unit, level)


def _weights_of(part: LinearPredictor) -> list[Real]:
    blocks = (own_parameter(part, "lag_weights"), own_parameter(part, "input_weights"))
    return [block for block in blocks if isinstance(block, Real)]


@detach_frozen.register
def _detach_intercept(part: LinearPredictor) -> None:
    intercept = cast(Intercept, own_parameter(part, "intercept"))
    if intercept.frozen and not all(block.frozen for block in _weights_of(part)):
        intercept.move_pivot(torch.zeros_like(intercept.pivot))
