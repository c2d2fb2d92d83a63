"""Prediction at any times, by smoothing over them as missing steps."""

from collections.abc import Callable
from typing import cast

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch, psd_solve, widen
from torchssm.models._linear.base import read_out
from torchssm.models._protocol import prepare
from torchssm.models._protocol.prepare import Data
from torchssm.models._protocol.rounding import in_dtype
from torchssm.models.structural._summand import Contribution, Summand


def signal_at(
    smooth: Callable[[Batch], tuple[F.KalmanSmoothed, Tensor | None, Tensor]],
    parts: dict[str, Summand],
    batch: Batch,
    new: Batch,
) -> Contribution:
    """Return the moments (B, N, D) of the sum of a model's parts at the steps of `new`.

    `smooth` gives the smoothed states, the shift that centred them, and the observation matrix.
    """
    first, asked = cast(Tensor, batch.times)[:, :1], cast(Tensor, new.times)
    early = new.valid & (asked < first)
    merged, places = _merged(batch, new.replace(times=asked.where(~early, first)))
    for name, part in parts.items():
        _check_part(name, part, batch, early)
    states, shift, rows = smooth(merged)
    at = torch.arange(len(places), device=places.device)[:, None], places
    rows = rows.expand(*merged.y.shape, -1)[at]
    added = torch.zeros_like(new.y)
    if early.any():
        # Smoothing from a distant early time would cost every prediction its precision.
        spans = _spans(new, early, first)
        readings, noises = zip(*(_rewound(p, spans) for p in parts.values()), strict=True)
        rows = rows.index_put((early,), torch.cat(readings, -1))
        added = added.index_put((early,), torch.stack(noises).sum(0))
    if shift is not None:
        rows = widen(rows) - widen(rows) @ shift[:, None]
    mean, variance = in_dtype(read_out(rows, states.mean[at], states.cov[at]), batch.y.dtype)
    return Contribution(*(x.where(new.valid[..., None], 0.0) for x in (mean, variance + added)))


def new_steps(batch: Batch, times: Data, inputs: Data | None, input_dim: int | None) -> Batch:
    """Return the new steps, all missing, in the caller's order."""
    given, lengths = prepare.as_column("new_times", times)
    if given.ndim < 2 or not given.numel():
        raise ValueError("new_times must have shape (*batch, N) with N above 0, as in [2.5].")
    new = prepare.unobserved(batch.shape, given.shape[-2], batch.y.shape[-1], batch.y)
    flat = prepare.aligned("new_times", given, None, new)[..., 0].to(cast(Tensor, batch.times))
    if lengths is not None:
        new = new.replace(lengths=lengths.to(new.lengths).expand(batch.shape).flatten())
    if not flat[new.valid].isfinite().all():
        raise ValueError("new_times must be finite. For unequal numbers of them, pass a list.")
    return new.replace(times=flat, inputs=prepare.inputs("new_inputs", inputs, input_dim, new))


def _merged(batch: Batch, new: Batch) -> tuple[Batch, Tensor]:
    """Return the steps of both in order of time, and where (B, N) the new ones went."""

    def joined(name: str) -> Tensor:
        return torch.cat([getattr(batch, name), getattr(new, name)], dim=1)

    times, order = joined("times").where(joined("valid"), torch.inf).sort(dim=1, stable=True)
    names = ("y",) if batch.inputs is None else ("y", "inputs")
    steps = {name: joined(name).take_along_dim(order[..., None], dim=1) for name in names}
    merged = batch.replace(**steps, lengths=batch.lengths + new.lengths)
    times = times.where(merged.valid, merged.last(times)[:, None])
    return merged.replace(times=times), order.argsort(dim=1)[:, batch.y.shape[1] :]


def _spans(new: Batch, early: Tensor, first: Tensor) -> Batch:
    """Return a sequence of two steps for each early time: that time, and the data's first."""
    times = torch.stack([cast(Tensor, new.times)[early], first.expand_as(early)[early]], dim=1)
    inputs = None if new.inputs is None else new.inputs[early][:, None].expand(-1, 2, -1)
    spans = prepare.unobserved((len(times),), 2, new.y.shape[-1], new.y)
    return spans.replace(times=times, inputs=inputs)


def _rewound(part: Summand, spans: Batch) -> tuple[Tensor, Tensor]:
    """Return a part's output at the start of M spans, given its state at their end.

    That is rows (M, D, n) to apply to the state, and the variance (M, D) that remains.
    """
    _, start, *operands = part.block(spans)
    transition, cov, rows = (x.expand(len(spans.y), 2, -1, -1)[:, 1] for x in operands)
    if part.diffuse:  # under a flat prior, the transition is simply undone
        back = torch.linalg.solve(transition, rows, left=False)
        return back, _variance(back, cov)
    back = psd_solve(start, transition @ start @ rows.mT).mT
    return back, _variance(rows - back @ transition, start) + _variance(back, cov)


def _variance(rows: Tensor, cov: Tensor) -> Tensor:
    return ((rows @ cov) * rows).sum(-1).clamp(min=0)


@torch.no_grad()
def _check_part(name: str, part: Summand, batch: Batch, early: Tensor) -> None:
    """Refuse a part that the added steps would turn into another process."""
    block = part.block(batch.window(0, 1, None))  # over a gap of 0, nothing may move
    identity = batch.y.new_ones(part.state_dim).diag()
    if (block.transition != identity).any() or block.transition_cov.any():
        raise ValueError(
            f"{name} moves step by step, so it has no value between steps. Use parts in "
            "continuous time, such as Wiener for Level, or call forecast or impute."
        )
    if getattr(part, "start", None) in ("known", "diffuse") and early.any():
        raise ValueError(
            f"{name} starts at the first of times, and new_times holds an earlier one. Use "
            'start="stationary", or begin y with a NaN at the time when the process starts.'
        )
