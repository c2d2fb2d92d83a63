"""The forecast that follows the last observation of each sequence in a table."""

from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchssm._core import Batch, check_memory
from torchssm.data import Table
from torchssm.data.internal import OF_DATES
from torchssm.models import Forecast, SequenceModel
from torchssm.training._predict.frames import Column, by_step, chances, named, step_times


class _Future(NamedTuple):
    """The H steps to forecast. A sequence that wants fewer repeats its last."""

    wanted: Tensor  # (B, H)
    times: Tensor  # (B, H)
    inputs: Tensor | None  # (B, H, U)


def history_lengths(table: Table) -> Tensor:
    """(B,): the steps up to the last that holds a value. The rows after it ask for a forecast."""
    seen = ~table.y.isnan().all(-1)
    return (seen * torch.arange(1, seen.shape[1] + 1)).amax(1).clamp(min=1)


def unknown_inputs(table: Table) -> list[str]:
    """Name the inputs whose future the calendar does not give."""
    of_dates = {f"{table.schema.get('time')}:{function}" for function in OF_DATES}
    names = [] if table.inputs is None else table.schema.get("inputs") or ["inputs"]
    return [name for name in names if name not in of_dates]


def changed_column(name: str) -> str:
    """Return the column whose changes this one holds, or "" if it holds none."""
    source, _, function = name.rpartition(":")
    return source if function in ("diff", "growth") else ""


def forecast(
    model: SequenceModel,
    table: Table,
    batch: Batch,
    horizon: int,
    coverage: float,
    num_samples: int,
    undifferenced: Table | None,
) -> pd.DataFrame:
    """Cover each sequence's empty last rows, and where inputs allow at least `horizon` steps."""
    future = _future(table, batch.lengths, horizon)
    result = model.forecast(
        batch.y,
        future.times.shape[1],
        batch.lengths,
        batch.inputs,
        batch.times,
        future_inputs=future.inputs,
        future_times=None if batch.times is None else future.times,
        num_samples=num_samples,
    )
    ahead = "steps_ahead", future.wanted.cumsum(1)
    shares = [0.5, 0.5 - coverage / 2, 0.5 + coverage / 2]
    columns = [ahead, *_summaries(model, table, result, shares)]
    if undifferenced is not None:
        levels = batch.last(undifferenced.y).unbind(-1)
        latest = dict(zip(undifferenced.columns, levels, strict=True))
        columns += _added_up(table, result, latest, shares)
    return by_step(table, future.times, future.wanted, columns)


def _future(table: Table, starts: Tensor, horizon: int) -> _Future:
    times, inputs, counts = step_times(table), table.inputs, table.lengths - starts
    if unknown := unknown_inputs(table):
        if not counts.any():
            raise ValueError(
                f"The model needs future values of {', '.join(unknown)}. End the file with a row "
                "for each step to forecast, with its inputs filled in and its observations empty."
            )
    elif extra := max(horizon - int(counts.min()), 0):
        check_memory("A table of forecasts", 64 * extra * len(times), horizon=horizon)
        counts, beyond = counts.clamp(min=horizon), table.lengths[:, None] + torch.arange(extra)
        times = pad(times, (0, extra)).scatter(1, beyond, table.future_times(extra))
        inputs = None if inputs is None else _calendar_inputs(table, times)
    offsets = torch.arange(int(counts.max()))
    index = (
        torch.arange(len(times))[:, None],
        starts[:, None] + offsets.minimum(counts[:, None] - 1),
    )
    return _Future(
        offsets < counts[:, None], times[index], None if inputs is None else inputs[index]
    )


def _calendar_inputs(table: Table, times: Tensor) -> Tensor:
    functions = (OF_DATES[name.rpartition(":")[2]] for name in table.schema["inputs"])
    return torch.stack([torch.from_numpy(f(times.numpy())) for f in functions], dim=-1)


def _summaries(
    model: SequenceModel, table: Table, result: Forecast, shares: list[float]
) -> Iterator[Column]:
    alphabets = [_alphabet(model, table, name) for name in table.columns]
    if any(alphabets):
        by_symbol = result.symbol_probs(max(map(len, alphabets)))
    mean, quantiles = result.mean, result.quantile(shares)
    for i, (name, symbols) in enumerate(zip(table.columns, alphabets, strict=True)):
        if symbols:
            # Columns share an alphabet as long as the longest, so a shorter one is conditioned on.
            probs = by_symbol[:, :, i, : len(symbols)]
            probs = probs / probs.sum(-1, keepdim=True)
            yield name, named(probs.argmax(-1), symbols)
            yield from chances(f"{name}: ", probs, symbols)
            continue
        yield name, mean[..., i]
        yield from _quantiles(name, quantiles[..., i])
        if name.endswith(":log"):  # quantiles, unlike the mean, pass through exp
            yield from _quantiles(name.removesuffix(":log"), quantiles[..., i].exp())


def _added_up(
    table: Table, result: Forecast, latest: dict[str, Tensor], shares: list[float]
) -> Iterator[Column]:
    """Carry each last level (B,) along whole simulated futures, as their changes are dependent."""
    for i, name in enumerate(table.columns):
        if (source := changed_column(name)) in latest:
            start, total = latest[source][:, None], result.draws[..., i].cumsum(-1).double()
            paths = start + total if name.endswith(":diff") else start * (total / 100).exp()
            yield from _quantiles(source, paths.quantile(paths.new_tensor(shares), dim=0))


def _quantiles(name: str, values: Tensor) -> Iterator[Column]:
    return zip((f"{name}_median", f"{name}_low", f"{name}_high"), values, strict=True)


def _alphabet(model: SequenceModel, table: Table, column: str) -> tuple[str, ...]:
    """Return the names of a column's categories, or () if it holds quantities."""
    count = getattr(getattr(model, "emission", None), "num_symbols", None) or 0
    return table.symbols.get(column, tuple(map(str, range(count))))
