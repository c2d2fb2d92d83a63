"""What a part of a structural model provides."""

from typing import Any, NoReturn

import torch
from torch import Tensor

from torchssm._core import Batch
from torchssm.models.structural._model import Structural
from torchssm.models.structural._summand import Block, Summand


class Component(Summand):
    """A hidden linear process whose output is added to the observations.

    A subclass defines `block` and `initialize`. Adding parts with `+` gives a `Structural` model.

    Attributes:
        input_dim: The number of columns of `inputs` that it reads.
        diffuse: Whether nothing is known of its first state.
        has_level: Whether its first `obs_dim` states can absorb any constant.
    """

    def forward(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Refuse: only a `Structural` model scores data."""
        name = type(self).__name__
        raise TypeError(
            f"{name} is a part, not a model. Use Structural({name}(...)), or add parts."
        )

    def extra_repr(self) -> str:
        return f"state_dim={self.state_dim}"

    def __add__(self, other: "Component | Structural") -> Structural:
        return other.__radd__(self) if isinstance(other, Structural) else Structural(self) + other

    def _variance_or_zero(self, batch: Batch) -> Tensor:
        variance = self.variance
        return batch.y.new_zeros(self.obs_dim) if variance is None else variance

    def _start_variance(self, variance: Tensor) -> None:
        if self.variance is not None:
            self.constrained("variance").update(variance)


def independent_copies(
    transition: Tensor,
    transition_cov: Tensor,
    observation: Tensor,
    variance: Tensor,
    initial_cov: Tensor | None = None,
) -> Block:
    """Run a process of k states for each series, with its covariances times `variance` (D,).

    State i of series d is at index i * D + d. `observation` is a row (..., k).
    """
    ones = torch.ones_like(variance)
    if initial_cov is None:
        initial_cov = variance.new_zeros(transition.shape[-2:])
    return Block(
        variance.new_zeros(transition.shape[-1] * len(variance)),
        _interleaved(initial_cov, variance),
        _interleaved(transition, ones),
        _interleaved(transition_cov, variance),
        _interleaved(observation[..., None, :], ones),
    )


def narrowed(block: Block, gaps: Tensor, dtype: torch.dtype) -> Block:
    """Round a block that was computed in float64, over these gaps, to the data's dtype."""
    block = Block(*(operand.to(dtype) for operand in block))
    cov = block.transition_cov
    if not (block.transition.isfinite().all() and cov.isfinite().all()):
        raise ValueError(
            f"The state outgrows {dtype} over a gap of up to {gaps.max():g}. Use "
            "stable dynamics or model.double(), or split the sequence at its long gaps."
        )
    # A variance that underflows must take its covariances with it.
    kept = cov.diagonal(dim1=-2, dim2=-1) >= torch.finfo(dtype).tiny
    return block._replace(transition_cov=cov.where(kept[..., None] & kept[..., None, :], 0.0))


def _interleaved(matrix: Tensor, scales: Tensor) -> Tensor:
    """Return the Kronecker product of (..., i, j) and the diagonal matrix of `scales`."""
    product = matrix[..., :, None, :, None] * scales.diag()[:, None, :]
    return product.flatten(-4, -3).flatten(-2)
