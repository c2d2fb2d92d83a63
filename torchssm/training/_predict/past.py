"""What a model makes of the steps that a table holds: their states, gaps and surprises."""

from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from torchssm._core import Batch, state_variance
from torchssm.data import Table
from torchssm.models import Classifies, Decomposes, KalmanModel, SequenceModel
from torchssm.models.internal import observation_mean, read_out
from torchssm.training._predict.frames import (
    Column,
    as_read,
    by_sequence,
    by_step,
    chances,
    named,
    step_times,
)


def classes(
    model: Classifies, table: Table, batch: Batch, labels: Sequence[str], column: str
) -> pd.DataFrame:
    probs = model.class_log_probs(batch.y, batch.lengths, batch.inputs, batch.times).exp()
    names = _names(labels, model.num_classes)
    best = column, named(probs.argmax(-1), names)
    return by_sequence(table, [best, *chances("", probs, names)])


def states(
    model: SequenceModel, table: Table, batch: Batch, labels: Sequence[str], coverage: float
) -> pd.DataFrame:
    smoothed = model.smooth_batch(batch)
    columns: list[Column] = []
    if hasattr(smoothed, "probs"):
        names, path = _names(labels, smoothed.probs.shape[-1]), model.decode_batch(batch).states
        best = "state", named(path, names) if labels else path
        columns = [best, *chances("" if labels else "state ", smoothed.probs, names)]
    if hasattr(smoothed, "mean"):  # a switching linear model has both kinds of state
        columns += _continuous(model, table, batch, smoothed, coverage)
    if isinstance(model, Decomposes):
        columns += _parts(model, table, batch, coverage)
    return by_step(table, step_times(table), batch.valid, [*as_read(table, table.y), *columns])


def imputed(model: SequenceModel, table: Table, batch: Batch) -> pd.DataFrame:
    given = table.y.to(batch.y)
    gaps = given.isnan() | (~batch.observed & (given == -1))
    filled = model.impute_batch(batch).where(gaps, given) if gaps[batch.valid].any() else given
    flags = [(f"{name}_imputed", gaps[..., i].long()) for i, name in enumerate(table.columns)]
    return by_step(table, step_times(table), batch.valid, [*as_read(table, filled), *flags])


def anomalies(table: Table, batch: Batch, surprise: Tensor) -> pd.DataFrame:
    unscored = surprise.isnan()
    order = surprise.masked_fill(unscored, -torch.inf).flatten().argsort(descending=True)
    rank = (order.argsort() + 1).view_as(surprise).to(surprise).masked_fill(unscored, torch.nan)
    columns = [*as_read(table, table.y), ("surprise", surprise), ("surprise_rank", rank)]
    return by_step(table, step_times(table), batch.valid, columns)


def _names(labels: Sequence[str], count: int) -> list[str]:
    """States that training never saw labelled go by their numbers."""
    spare = (f"state {k}" if labels else str(k) for k in range(len(labels), count))
    return [*labels[:count], *spare]


def _continuous(
    model: SequenceModel, table: Table, batch: Batch, smoothed: Any, coverage: float
) -> Iterator[Column]:
    """Yield the signal behind each column, then the state's coordinates unless it has parts."""
    mean = smoothed.mean
    if isinstance(model, KalmanModel):
        system = model.build_system(batch)
        variance = read_out(system.observation, mean, smoothed.cov)[1]
        names = [f"{name}_smoothed" for name in table.columns]
        yield from _bands(names, observation_mean(system, mean), variance, coverage)
    if not isinstance(model, Decomposes):
        names = [f"state_{i}" for i in range(mean.shape[-1])]
        yield from _bands(names, mean, state_variance(smoothed), coverage)


def _parts(model: Decomposes, table: Table, batch: Batch, coverage: float) -> Iterator[Column]:
    parts = model.decompose(batch.y, batch.lengths, batch.inputs, batch.times)
    if len(parts) > 1 or not isinstance(model, KalmanModel):  # a lone part repeats its signal
        for part, (center, variance) in parts.items():
            names = [f"{name}_{part}" for name in table.columns]
            yield from _bands(names, center, variance, coverage)


def _bands(names: list[str], mean: Tensor, variance: Tensor, coverage: float) -> Iterator[Column]:
    reach = torch.special.ndtri(mean.new_tensor(0.5 + coverage / 2)) * variance.clamp(min=0).sqrt()
    for name, center, half in zip(names, mean.unbind(-1), reach.unbind(-1), strict=True):
        yield from [(name, center), (f"{name}_low", center - half), (f"{name}_high", center + half)]
