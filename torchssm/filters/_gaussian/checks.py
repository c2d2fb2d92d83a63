"""The checks of a Gaussian filter, all made outside its loop over time."""

import torch
from torch import Tensor

from torchssm._core import value_check
from torchssm.filters._gaussian.trace import Trace
from torchssm.functional.internal import Gaussian

_PREDICTION_FAULT = (
    "The predicted state is not finite at {where}. Check that initial and dynamics have valid "
    "parameters and do not overflow. If they have no finite variance, use ParticleFilter(model)."
)
_COVARIANCE_FAULT = (
    "The state's covariance is not positive semi-definite at {where}. Try float64, or sigma points "
    'with no negative weight, such as rule="cubature".'
)


def check_trace(trace: Trace, steps_before: Tensor, update_fault: str) -> Tensor | None:
    """Raise an error that names the first step to fail. Returns a receipt for `after`."""
    return check_faults(_faults(trace), steps_before, update_fault)


@torch.no_grad()
def _faults(trace: Trace) -> Tensor:
    """Return (B, T, 3): where the prediction, the update and the covariance failed."""
    predicted, filtered = trace.predicted, trace.filtered
    limits = torch.finfo(filtered.cov.dtype)

    def is_finite(belief: Gaussian) -> Tensor:
        return belief.mean.isfinite().all(2) & belief.cov.isfinite().flatten(2).all(2)

    variances = predicted.cov.diagonal(dim1=2, dim2=3)
    rounding = limits.eps**0.5 * variances.abs().amax(2, keepdim=True) + limits.tiny
    status = torch.linalg.cholesky_ex(filtered.cov + rounding.expand_as(variances).diag_embed())[1]
    is_updated = is_finite(filtered) & trace.log_evidence.isfinite()
    passed = torch.stack([is_finite(predicted.gaussian), is_updated, status == 0], dim=2)
    return ~passed & trace.valid[..., None]


@value_check
def check_faults(faults: Tensor, steps_before: Tensor, update_fault: str) -> None:
    if faults.any():
        sequence, step, kind = faults.nonzero()[0].tolist()
        where = f"sequence {sequence}, step {step + int(steps_before[sequence])}"
        message = (_PREDICTION_FAULT, update_fault, _COVARIANCE_FAULT)[kind]
        raise ValueError(message.format(where=where))
