"""Gaussian densities, gradients and moments by compiled kernels, with no (N, K, D) tensor.

Rows `y` are (N, D), with NaN where missing, and `mean` is (K, D). A `factor` is lower triangular
(K, D, D), or holds standard deviations (K, D).
"""

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchssm._core import under_transform
from torchssm.emissions import _normal_noise as noise
from torchssm.functional.internal import Gradients, as_array, define_op, register_backward
from torchssm.parameters import Covariance
from torchssm.parameters.internal import Moments

_WIDEST = 32  # the kernels' limit on a full covariance; beyond it, matrix products do as well
_TABLE_ENTRIES = 1 << 22  # in the factors of all the patterns of missing values held at once


def suits(y: Tensor, mean: Tensor, cov: Covariance) -> bool:
    """Tell whether the kernels can take these. Means that vary by step they cannot."""
    return (
        y.device.type == "cpu"
        and y.dtype in (torch.float32, torch.float64)
        and mean.ndim == 2
        and (cov.is_diagonal or cov.dim <= _WIDEST)
        and not under_transform()
    )


def log_density(y: Tensor, mean: Tensor, cov: Covariance) -> Tensor:
    """Return the log-density (N, K) of the observed coordinates."""
    return _density_op(y, mean, _factor(mean, cov))[0]


def moments(y: Tensor, mean: Tensor, cov: Covariance, weights: Tensor) -> Moments:
    """Return the expected moments of the residuals under weights (N, K), without gradients."""
    factor = _factor(mean, cov)
    weight, first, second, _ = _moments_op(y, mean, factor, weights, False)
    if cov.is_diagonal:
        cross, scatter = (factor * first)[..., None], torch.diag_embed(factor.square() * second)
    else:
        cross, scatter = factor @ first[..., None], factor @ second @ factor.mT
    return Moments(weight, weight[:, None, None], cross, scatter)


def _factor(mean: Tensor, cov: Covariance) -> Tensor:
    factor = noise.factors(cov)
    return factor if len(factor) == len(mean) else factor.expand(len(mean), *factor.shape[1:])


@cache
def _driver() -> Any:
    from torchssm.kernels.cpu.gaussian import driver  # Importing Numba is slow, so it waits.

    return driver


def _rows(y: Tensor, mean: Tensor, factor: Tensor, block: slice) -> Any:
    kind = _driver().Diagonal if factor.ndim == 2 else _driver().Full
    return kind(as_array(y)[block], as_array(mean), as_array(factor), torch.get_num_threads())


def _blocks(y: Tensor, factor: Tensor) -> list[slice]:
    """Cut the rows if they have so many patterns that their factors would fill the memory."""
    rows, dim = y.shape
    most = max(1, _TABLE_ENTRIES // (max(len(factor), 8) * dim**2))  # States fill whole vectors.
    is_small = factor.ndim == 2 or min(rows, 2**dim) <= most
    if is_small or len(_driver().find_patterns(as_array(y))[1]) <= most:
        return [slice(None)]
    return [slice(start, start + most) for start in range(0, rows, most)]


def _joined(parts: Sequence[Any]) -> Tensor:
    return torch.from_numpy(parts[0] if len(parts) == 1 else np.concatenate(parts))


def _density(y: Tensor, mean: Tensor, factor: Tensor) -> tuple[Tensor, Tensor]:
    """Return the densities and a placeholder: `register_backward` takes a tuple."""
    y = y.contiguous()
    parts = [_rows(y, mean, factor, block).log_density() for block in _blocks(y, factor)]
    return _joined(parts), y.new_empty(0)


def _density_fake(y: Tensor, mean: Tensor, _: Tensor) -> tuple[Tensor, Tensor]:
    return y.new_empty(y.shape[0], mean.shape[0]), y.new_empty(0)


def _moments(
    y: Tensor, mean: Tensor, factor: Tensor, weights: Tensor, wants_slopes: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return the fields of the kernels' `NoiseMoments`, in the dtype of y."""
    y, shares = y.contiguous(), as_array(weights.to(y.dtype))
    sums: list[Any] = [0.0] * 3
    slopes = []
    for block in _blocks(y, factor):
        *found, slope = _rows(y, mean, factor, block).moments(shares[block], wants_slopes)
        sums = [total + part for total, part in zip(sums, found, strict=True)]
        slopes.append(slope)
    weight, first, second = (torch.from_numpy(x.astype(shares.dtype, order="C")) for x in sums)
    return weight, first, second, _joined(slopes)


def _moments_fake(
    y: Tensor, mean: Tensor, factor: Tensor, _: Tensor, wants_slopes: bool
) -> tuple[Tensor, ...]:
    shapes = mean.shape[:1], mean.shape, factor.shape, y.shape if wants_slopes else (0, y.shape[1])
    return tuple(y.new_empty(shape) for shape in shapes)


def _backward(
    inputs: Sequence[Any], _: Sequence[Tensor], grads: Gradients, needed: Sequence[bool]
) -> Gradients:
    """With noise u = inv(L) (y - mean), the scores are inv(L)' E[u] and inv(L)' (E[u u'] - I)."""
    y, mean, factor = inputs
    weight, first, second, slopes = _moments_op(y, mean, factor, grads[0], needed[0])
    slopes = slopes if needed[0] else None
    if factor.ndim == 2:
        return slopes, first / factor, (second - weight[:, None]) / factor
    excess = second - torch.diag_embed(weight[:, None].expand_as(first))
    both = torch.cat([first[..., None], excess], dim=-1)
    solved = torch.linalg.solve_triangular(factor.mT, both, upper=True)
    return slopes, solved[..., 0], solved[..., 1:].tril()


def _reference(y: Tensor, mean: Tensor, factor: Tensor) -> Gradients:
    observed = ~y.isnan()
    residuals = (y[:, None] - mean).where(observed[:, None], 0.0)
    return (noise.factored_log_density(residuals, observed, factor),)


_density_op = define_op("normal_log_density", _density, _density_fake)
_moments_op = define_op("normal_moments", _moments, _moments_fake)
register_backward(_density_op, _backward, _reference, num_results=1)
