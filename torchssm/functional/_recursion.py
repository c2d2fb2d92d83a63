"""A linear recursion in O(log T) tensor operations and O(T) work."""

import torch
from torch import Tensor

from torchssm._core import apply, widen


def linear_recursion(matrices: Tensor, offsets: Tensor) -> Tensor:
    """Return x with x[0] = offsets[0] and x[t] = matrices[t-1] @ x[t-1] + offsets[t].

    `matrices` is (..., 1|T-1, n, n); `offsets` and the result are (..., T, n).
    """
    batch_shape = torch.broadcast_shapes(matrices.shape[:-3], offsets.shape[:-2])
    offsets = offsets.expand(*batch_shape, -1, -1)
    # Long products of matrices round worse than stepping does, so they get the widest dtype.
    states = _halve(widen(matrices), widen(offsets))
    return states.to(torch.promote_types(matrices.dtype, offsets.dtype))


def _halve(matrices: Tensor, offsets: Tensor) -> Tensor:
    """Solve the recursion that links the even steps, then fill in the odd ones."""
    num_steps = offsets.shape[-2]
    if num_steps == 1:
        return offsets
    num_odd, num_links = num_steps // 2, (num_steps - 1) // 2
    into_odd = into_even = matrices
    if matrices.shape[-3] > 1:
        into_odd, into_even = matrices[..., 0::2, :, :], matrices[..., 1::2, :, :]
    odd_offsets = offsets[..., 1::2, :]
    carried = apply(into_even, odd_offsets[..., :num_links, :]) + offsets[..., 2::2, :]
    links = into_even @ into_odd[..., :num_links, :, :]
    even = _halve(links, torch.cat([offsets[..., :1, :], carried], -2))
    odd = apply(into_odd, even[..., :num_odd, :]) + odd_offsets
    paired = torch.stack([even[..., :num_odd, :], odd], -2).flatten(-3, -2)
    return torch.cat([paired, even[..., num_odd:, :]], -2)
