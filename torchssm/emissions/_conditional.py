"""What emissions that read earlier observations have in common."""

import torch
from torch import Tensor

from torchssm._core import Batch


def has_lags(batch: Batch, order: int) -> Tensor:
    """(B, T, 1): the steps whose lags are all known. Only these are scored."""
    return ~batch.lagged(order).flatten(2).isnan().any(-1, keepdim=True)


def check_has_lags(batch: Batch, order: int) -> None:
    """Refuse to learn from data in which no step would be scored."""
    if not torch.any(has_lags(batch, order) & batch.observed):
        raise ValueError(
            f"y must hold an observation that follows order={order} steps with no value missing, "
            "got none. Lower the order, or drop columns that are mostly missing."
        )
