"""Whether a model's dtype can resolve its data."""

import torch
from torch import Tensor

from torchssm._core import Batch, as_sequences
from torchssm.models._protocol.prepare import Data, aligned


def check_resolution(y: Data, inputs: Data | None, batch: Batch) -> None:
    """Refuse to learn from data whose variation was lost in conversion to the model's dtype."""
    given = as_sequences("y", y, None)[0].reshape(batch.y.shape)
    _check_kept("y", given, batch.y, batch.observed)
    if inputs is not None and batch.inputs is not None:
        given = aligned("inputs", *as_sequences("inputs", inputs, None), batch)
        _check_kept("inputs", given, batch.inputs, batch.valid[..., None])


def _check_kept(name: str, given: Tensor, kept: Tensor, used: Tensor) -> None:
    if torch.finfo(kept.dtype).bits >= 8 * given.element_size():
        return
    exact = given.to(kept.device).double().where(used, torch.nan).flatten(0, 1)
    spread = (exact - exact.nanmean(0)).square().nanmean(0)
    lost = (exact - kept.flatten(0, 1)).square().nanmean(0) > 1e-4 * spread
    lost &= exact.nan_to_num(-torch.inf).amax(0) > exact.nan_to_num(torch.inf).amin(0)
    if lost.any():
        raise ValueError(
            f"Column {int(lost.nonzero()[0])} of {name} varies too little around its mean for a "
            f"{kept.dtype} model. Call model.double() first, or subtract the mean."
        )
