"""Checks of the Kalman functions' operands.

Each value check is a quick test that nearly all operands pass, then an exact one for the rest.
"""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any

import torch
from torch import Tensor

from torchssm._core import (
    Array,
    after,
    as_sequences,
    as_tensor,
    below_infinity,
    keep,
    readable,
    symmetrize,
    valid_steps,
    value_check,
    widen,
)
from torchssm.functional._kalman.operands import Operands
from torchssm.functional._layout import Axes, Layout, arrange, check_rows, constant

_AXES = {
    "y": Axes("Tm"),
    "initial_mean": Axes("n"),
    "initial_cov": Axes("nn"),
    "transition": Axes("nn", "T-1"),
    "transition_cov": Axes("nn", "T-1"),
    "observation": Axes("mn", "T"),
    "observation_cov": Axes("mm", "T"),
    "transition_offset": Axes("n", "T-1"),
    "observation_offset": Axes("m", "T"),
    "variances": Axes("m", "T"),
}
# Tolerances on the correlation matrix, so free of units, and wide enough for finite differences.
_ASYMMETRY = 1e-3
_NEGATIVITY = 1e-4
# A variance this far below the largest is what rounding leaves of an exact zero.
_RESIDUE = 1e-14
# Above this size, LAPACK factors a covariance sooner than the screening kernel does.
_SMALL = 32


def prepare(
    y: Array, system: Mapping[str, Array | None], lengths: Array | int | None, compiled: bool
) -> tuple[Operands, Layout]:
    """Check shapes, lengths and values, and fill in absent offsets.

    `system` may hold `variances` in place of `observation_cov`; they take its place in the result.
    `compiled` allows the quick tests to load Numba.
    """
    data, given_lengths = as_sequences("y", y, lengths)
    operands = {"y": data} | {
        name: as_tensor(name, value)
        for name, value in system.items()
        if value is not None or not name.endswith("offset")
    }
    sizes = _sizes(data, operands["initial_mean"], operands["observation"])
    flat, flat_lengths, layout = arrange(operands, _AXES, sizes, given_lengths)
    check_rows("y", y, flat_lengths, flat["transition"], flat["transition_cov"])
    eager = readable(*flat.values())
    passes = _screened if compiled and flat_lengths.is_cpu else _plainly_valid
    if not (eager and passes("y", flat["y"])):
        flat["y"] = after(_check_data(flat["y"], flat_lengths, layout.batch_shape), flat["y"])
    for name in system:
        if name not in flat:
            flat[name] = constant(
                0, (1, 1, sizes[_AXES[name].core]), flat["y"].dtype, flat["y"].device
            )
        elif not (eager and passes(name, flat[name])):
            if given_lengths is not None:
                flat[name] = _clear_padding(name, flat[name], flat_lengths)
            flat[name] = _checked(name, flat[name], layout)
    if "variances" in flat:
        flat["observation_cov"] = flat.pop("variances")
    return Operands(**flat, lengths=flat_lengths), layout


def prepare_constants(given: Mapping[str, Array], timed: bool) -> tuple[list[Tensor], Layout]:
    """Check matrices that are constant in time, `transition` first, and return each as (B, ., .).

    If `timed`, they follow the convention of a system, with time axes of size 1.
    """
    operands = {name: as_tensor(name, value) for name, value in given.items()}
    sizes = {"T": 1}
    for name, value in operands.items():
        if value.ndim < 2 or 0 in value.shape[-2:]:
            raise ValueError(f"{name} must be a matrix, got shape {tuple(value.shape)}.")
        if timed and value.ndim > 2:
            if value.shape[-3] != 1:
                raise ValueError(
                    f"{name} must be constant in time, got shape {tuple(value.shape)}. "
                    "For one value per system, put a time axis of size 1 before the last two."
                )
            operands[name] = value.squeeze(-3)
        sizes.setdefault(_AXES[name].core[0], value.shape[-2])
    axes = {name: Axes(_AXES[name].core) for name in operands}
    flat, lengths, layout = arrange(operands, axes, sizes, None)
    for name, value in flat.items():
        if not (readable(value) and _plainly_valid(name, value)):
            flat[name] = _checked(name, value[:, None], layout)[:, 0]
    return [value.expand(len(lengths), -1, -1) for value in flat.values()], layout


def check_score(score: Tensor, layout: Layout) -> Tensor | None:
    """Refuse a NaN or +inf log-likelihood (B,), by which a back end reports that it failed."""
    return _check_score(score, layout.batch_shape)


@value_check
def _check_score(score: Tensor, batch_shape: Sequence[int]) -> None:
    if not below_infinity(score):
        index, layout = int((~(score < math.inf)).nonzero()[0]), Layout(tuple(batch_shape))
        if score[index] == math.inf:
            raise ValueError(
                f"Rounding error has outgrown the noise in {layout.sequence(index)}, so the filter "
                "cannot tell which values are certain. If observation_cov is singular or tiny, add "
                "a small variance to its diagonal, such as 1e-8 of the data's. If initial_cov is "
                "huge, lower it or use a diffuse start. Without float64, pass square_root=True."
            )
        raise ValueError(
            f"The filter overflowed in {layout.sequence(index)}. Rescale the data, and check that "
            "y observes every part of the state that transition makes grow."
        )


def _sizes(y: Tensor, initial_mean: Tensor, observation: Tensor) -> dict[str, int]:
    if initial_mean.ndim == 0 or initial_mean.shape[-1] == 0:
        raise ValueError(
            f"initial_mean must have shape (*batch, n), n >= 1; got {tuple(initial_mean.shape)}."
        )
    sizes = {"T": y.shape[-2], "m": y.shape[-1], "n": initial_mean.shape[-1]}
    if observation.ndim > 1 and observation.shape[-2] != sizes["m"]:
        raise ValueError(
            f"y must have shape (*batch, T, {observation.shape[-2]}) to match the rows of "
            f"observation {tuple(observation.shape)}, got {tuple(y.shape)}. "
            "A batch of scalar series needs a last axis of size 1."
        )
    return sizes


@value_check
def _check_data(y: Tensor, lengths: Tensor, batch_shape: Sequence[int]) -> None:
    if not _plainly_valid("y", y):
        faults = y.isinf().any(-1) & valid_steps(lengths, y.shape[1])
        problem = "y must be finite or NaN, got infinity"
        _refuse(faults, Layout(tuple(batch_shape)), problem, "Mark gaps with NaN.")


def _screened(name: str, value: Tensor) -> bool:
    """Do the work of `_plainly_valid` in one kernel call."""
    size = value.shape[-1] if name.endswith("cov") else 0
    if size > _SMALL or name == "variances":
        return _plainly_valid(name, value)
    return _screening_kernel()(value.numpy(force=True).ravel(), name == "y", size)


@cache
def _screening_kernel() -> Any:
    from torchssm.kernels.cpu.screening.kernels import plainly_valid  # loads Numba

    return plainly_valid


def _plainly_valid(name: str, value: Tensor) -> bool:
    value = value.detach()
    if name == "y":
        return math.isfinite(value.nansum().item())
    if not math.isfinite(value.sum().item()):
        return False
    if name == "variances":
        return not (value < 0).any()
    return not name.endswith("cov") or (
        torch.equal(value, value.mT) and not torch.linalg.cholesky_ex(value).info.any()
    )


def _clear_padding(name: str, value: Tensor, lengths: Tensor) -> Tensor:
    """Put 0 in the entries that no sequence reaches."""
    if _AXES[name].time is None:
        return value
    counts = lengths - 1 if _AXES[name].time == "T-1" else lengths
    if value.shape[0] == 1:
        counts = counts.amax(0, keepdim=True)
    return keep(valid_steps(counts, value.shape[1]), value)


def _checked(name: str, value: Tensor, layout: Layout) -> Tensor:
    value = after(_check_values(value, name, layout.batch_shape), value)
    return symmetrize(value) if name.endswith("cov") else value


@value_check
def _check_values(value: Tensor, name: str, batch_shape: Sequence[int]) -> None:
    if _plainly_valid(name, value):
        return
    steps = value.detach() if _AXES[name].time else value.detach()[:, None]
    layout = Layout(tuple(batch_shape))
    faults = ~steps.isfinite().flatten(2).all(2)
    _refuse(faults, layout, f"{name} must be finite, got NaN or infinity", "Only y may have gaps.")
    if name == "variances":
        problem = "variances must not be negative"
        _refuse((steps < 0).any(2), layout, problem, "Pass squared standard deviations.")
    if name.endswith("cov"):
        _check_covariance(name, widen(steps), layout)


def _check_covariance(name: str, cov: Tensor, layout: Layout) -> None:
    variances = cov.diagonal(dim1=-2, dim2=-1).abs()
    residue = _RESIDUE / _NEGATIVITY * variances.amax(-1, keepdim=True)
    scale = (variances + residue + torch.finfo(cov.dtype).tiny).sqrt()
    correlation = cov / scale[..., :, None] / scale[..., None, :]
    _refuse(
        ((correlation - correlation.mT).abs() > _ASYMMETRY).flatten(2).any(2),
        layout,
        f"{name} must be symmetric, got a matrix that differs from its transpose",
        "If it is a factor, pass factor @ factor.mT.",
    )
    lifted = symmetrize(correlation) + torch.diag_embed(torch.full_like(scale, _NEGATIVITY))
    _refuse(
        torch.linalg.cholesky_ex(lifted).info != 0,
        layout,
        f"{name} must be positive semi-definite, got a matrix with a negative eigenvalue",
        "Build it as factor @ factor.mT.",
    )


def _refuse(faults: Tensor, layout: Layout, problem: str, remedy: str) -> None:
    """Raise an error at the first of the faults (1|B, 1|T), if there is one."""
    if faults.any():
        index, step = faults.nonzero()[0].tolist()
        place = f" in {layout.sequence(index)}" if faults.shape[0] > 1 else ""
        place += f" at step {step}" if faults.shape[1] > 1 else ""
        raise ValueError(f"{problem}{place}. {remedy}")
