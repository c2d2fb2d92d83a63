"""The time scale of data at irregular times."""

from typing import cast

import torch
from torch import Tensor

from torchssm._core import Batch, standardized


def correlation_time(batch: Batch) -> Tensor:
    """Return the time over which the data lose half of the correlation that neighbours have."""
    gaps = batch.gaps()
    time = gaps[gaps > 0].median().nan_to_num(1.0)
    seen = batch.observed.any(-1)
    order = (~seen).to(torch.uint8).argsort(dim=1, stable=True)  # missing steps go last
    y = standardized(batch.y).take_along_dim(order[..., None], dim=1)
    times = cast(Tensor, batch.times).where(seen, torch.nan).gather(1, order)
    lag, nearest = 1, None
    while lag < seen.sum(1).max():
        correlation = 1 - (y[:, lag:] - y[:, :-lag]).square().nanmean() / 2
        apart = times[:, lag:] - times[:, :-lag]
        time = time.maximum(apart.nanmedian().to(time))
        nearest = correlation if nearest is None else nearest
        if correlation <= nearest / 2:
            break
        lag *= 2
    return time
