"""The checks of a Gaussian filter. Each reads one step, and none is raised inside the loop."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import deviations, value_check, widest_dtype
from torchssm.functional.internal import Gaussian, has_cancelled
from torchssm.models import Law
from torchssm.models.internal import CANCELLED, ROUNDING_SHARE, caution, warn_of_rounding

_PREDICTION_FAULT = (
    "The predicted state is not finite at {where}. Check that initial and dynamics have valid "
    "parameters and do not overflow. If they have no finite variance, use ParticleFilter(model)."
)
_COVARIANCE_FAULT = (
    "The state's covariance is not positive semi-definite at {where}. Try float64, or sigma points "
    'with no negative weight, such as rule="cubature".'
)
_REMEDY = "Use float64 for the model and the data, or measure {} from a nearer origin."
_BLURRED_STATE = (
    "The state at {where} is so large beside its uncertainty that rounding may spoil the results. "
    + _REMEDY.format("the state")
)
_BLURRED_DATA = (
    "Column {column} of y is so large beside the emission's noise that rounding may spoil the "
    "results. " + _REMEDY.format("y")
)
_DOUBTS = (CANCELLED, _BLURRED_STATE)
_FIRST_DOUBT = 4


class Precision(NamedTuple):
    """What a filter loses by evaluating laws in the model's dtype."""

    eps: float  # of that dtype
    error: float  # the relative error of a mean that has passed through a law
    least_share: float  # of a variance that an update must leave, to rise above such errors


def fault_codes(
    predicted: Gaussian,
    filtered: Gaussian,
    log_evidence: Tensor,
    precision: Precision,
    obs_dim: int,
) -> Tensor:
    """Return (B, T) for `check_faults`."""
    faults = _faults(predicted, filtered, log_evidence, precision.eps)
    return encoded(faults, doubts(predicted, filtered, precision, obs_dim))


def encoded(faults: Tensor, doubtful: Tensor) -> Tensor:
    """Number the worst of up to three faults and two `doubts` (..., k). 0 stands for none."""
    codes = doubtful.new_zeros(doubtful.shape[:-1], dtype=widest_dtype(doubtful.device))
    flags = [*enumerate(faults.unbind(-1), 1), *enumerate(doubtful.unbind(-1), _FIRST_DOUBT)]
    for code, flag in reversed(flags):
        codes = codes.masked_fill(flag, code)
    return codes


@torch.no_grad()
def _faults(predicted: Gaussian, filtered: Gaussian, log_evidence: Tensor, eps: float) -> Tensor:
    """Return (B, T, 3): where the prediction, the update and the covariance failed."""

    def is_finite(belief: Gaussian) -> Tensor:
        return belief.mean.isfinite().all(2) & belief.cov.isfinite().flatten(2).all(2)

    variances = predicted.cov.diagonal(dim1=2, dim2=3)
    rounding = eps**0.5 * variances.abs().amax(2, keepdim=True) + torch.finfo(variances.dtype).tiny
    status = torch.linalg.cholesky_ex(filtered.cov + rounding.expand_as(variances).diag_embed())[1]
    is_updated = is_finite(filtered) & log_evidence.isfinite()
    passed = torch.stack([is_finite(predicted), is_updated, status == 0], dim=2)
    return ~passed


@torch.no_grad()
def doubts(prior: Gaussian, updated: Gaussian, precision: Precision, obs_dim: int) -> Tensor:
    """Return (..., 2): whether an update cancelled, and whether rounding blurs its state."""
    cancelled = has_cancelled(prior.cov, updated.cov, obs_dim, precision.least_share)
    blur = updated.mean.abs() * (precision.error / ROUNDING_SHARE)
    spread = deviations(updated.cov)
    is_known = spread <= precision.eps * deviations(prior.cov)
    # A combination of coordinates may be blurred while none is by itself. One that was so before
    # the update is taken to be a constraint of the model's.
    margin = (-blur.square()).masked_fill(is_known, 1.0).diag_embed()
    before, after = (torch.linalg.cholesky_ex(x.cov + margin)[1] != 0 for x in (prior, updated))
    blurred = ((blur > spread) & ~is_known).any(-1) | (after & ~before)
    return torch.stack([cancelled, blurred], dim=-1)


def check_emission(emission: Law, eps: float) -> None:
    """Warn of an emission whose mean is too large for its noise, even if the state is not."""
    if emission.is_discrete or emission.is_circular:
        return
    try:
        mean, spread = emission.mean, emission.stddev
    except NotImplementedError:
        return
    caution(mean, (eps * mean.abs() > ROUNDING_SHARE * spread) & (spread > 0), _BLURRED_DATA)


@value_check
def check_faults(codes: Tensor, valid: Tensor, steps_before: Tensor, update_fault: str) -> None:
    """Name the first step of (B, T) to fail, or else warn of the first doubt."""

    def first(found: Tensor) -> str:
        sequence, step = found.nonzero()[0].tolist()
        messages = _PREDICTION_FAULT, update_fault, _COVARIANCE_FAULT, *_DOUBTS
        where = f"sequence {sequence}, step {step + int(steps_before[sequence])}"
        return messages[int(codes[sequence, step]) - 1].format(where=where)

    if codes.any() and (found := valid & (codes > 0)).any():
        if (failed := found & (codes < _FIRST_DOUBT)).any():
            raise ValueError(first(failed))
        warn_of_rounding(first(found))
