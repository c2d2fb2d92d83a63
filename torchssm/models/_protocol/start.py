"""Starting a model from data."""

import torch
from torch import nn

from torchssm._core import Batch, widen
from torchssm.models._protocol.hooks import Hooks
from torchssm.parameters.internal import all_fixed, constrained_in, holding


@torch.no_grad()
def start(model: Hooks, batch: Batch, attempt: int, overwrite: bool) -> None:
    """Initialise a model. Attempts after the first also draw its networks' weights afresh."""
    if not batch.observed.any():
        raise ValueError("y holds no observed value to learn from: every entry is missing.")
    if overwrite and attempt:
        _reset_networks(model)
    kept = [] if overwrite else [p for p in constrained_in(model) if p.is_set]
    with holding(kept):
        model.initialize_batch(batch if all_fixed(model) else _in_canonical_order(batch), attempt)


def _reset_networks(model: nn.Module) -> None:
    for module in model.modules():
        trainable = all(p.requires_grad for p in module.parameters())
        if trainable and callable(reset := getattr(module, "reset_parameters", None)):
            reset()


def _in_canonical_order(batch: Batch) -> Batch:
    """Sort sequences by a fingerprint, so that random picks do not depend on their order."""
    values = widen(batch.y).nan_to_num(torch.pi).flatten(1)
    weights = torch.arange(1, values.shape[1] + 1, dtype=values.dtype, device=values.device).sin()
    return batch.select((values * weights).sum(-1).argsort(stable=True))
