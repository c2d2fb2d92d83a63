"""Figures of forecasts."""

from collections.abc import Mapping
from functools import cache
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchssm._core import check_count
from torchssm.data import Table
from torchssm.models import SequenceModel
from torchssm.reporting import _panels as draw
from torchssm.reporting._figures import marked_times
from torchssm.reporting._panels import MOST_COLORS, MOST_PANELS, MOST_ROWS, MOST_STEPS
from torchssm.reporting._plots import plot_forecast, plot_image
from torchssm.reporting._sequence import as_stamps, steps_of, time_axis, up_to
from torchssm.reporting._text import set_names, set_title, shorten

_NUM_SAMPLES = 500


@torch.no_grad()
def forecast_figure(
    model: SequenceModel, table: Table, horizon: int | None = None, sequence: int = 0
) -> Figure:
    """Draw the forecast of one sequence of a table as a fan, after its recent past.

    Inputs are not known past the data, so with inputs the last `horizon` steps are forecast from
    those before them. The first 4 columns are drawn, symbols shaded by their probability. Over 10
    discrete columns, or 200 of any kind, become an image of the mean.

    Args:
        horizon: By default a tenth of the sequence, from 5 to 50 steps.
    """
    length = int(table.lengths[sequence])
    origin, horizon = forecast_span(table, horizon, sequence)
    if not horizon:
        raise ValueError("A forecast with inputs needs a sequence of 2 or more steps.")
    ahead, future = _future(table, sequence, origin, horizon)
    seen = up_to(model, table, sequence, origin)
    forecast = model.forecast(horizon=horizon, **seen, **future, num_samples=_NUM_SAMPLES, seed=0)
    start = max(0, origin - min(max(3 * horizon, 30), MOST_STEPS))
    y, times = table.y[sequence, start:length], time_axis(table, sequence, start, length)
    past, whole = y[: origin - start], np.concatenate([times[: origin - start], ahead])
    wide = y.shape[1] > (MOST_COLORS if model.is_discrete else MOST_ROWS)
    axes = draw.panels(1 if wide else min(y.shape[1], MOST_PANELS))
    if wide:
        draw.draw_wide(axes[0], torch.cat([past, forecast.mean.to(y)]), whole)
    elif count := _num_symbols(model):
        _draw_symbols(axes, table, past, forecast.sample(_NUM_SAMPLES, seed=0), whole, count)
    else:
        draw.draw_columns(axes, table, y, times)
        _draw_fans(axes, forecast, ahead)
    draw.draw_marks(axes, {"forecast": ahead[0]})
    return draw.finish(axes, table)


def forecast_span(table: Table, horizon: int | None, sequence: int = 0) -> tuple[int, int]:
    """Return the first step that `forecast_figure` forecasts, and the number of steps."""
    length = int(table.lengths[sequence])
    horizon = min(max(length // 10, 5), 50) if horizon is None else check_count("horizon", horizon)
    if table.inputs is None:
        return length, horizon
    horizon = min(horizon, length // 2)
    return length - horizon, horizon


def backtest_figure(
    table: Table, bands: Mapping[str, Tensor], marks: Mapping[str, int] | None = None
) -> Figure:
    """Draw the scored forecasts of a table's first sequence, after half as many steps of its past.

    Args:
        bands: By name, the mean and the ends of an interval (3, T, D); NaN where there is none.
        marks: Labels for steps to draw a line at.
    """
    length = int(table.lengths[0])
    count = max(int(band[0].isfinite().any(-1).sum()) for band in bands.values())
    start = max(0, length - min(count * 3 // 2 + 10, MOST_STEPS))
    times = time_axis(table, 0, start, length)
    axes = draw.panels(min(len(table.columns), MOST_PANELS))
    draw.draw_columns(axes, table, table.y[0, start:length], times)
    for column, ax in enumerate(axes):
        for index, (name, band) in enumerate(bands.items()):
            mean, low, high = band[:, start:length, column].numpy(force=True)
            ax.plot(times, mean, color=f"C{index}", linewidth=1, label=name)
            ax.fill_between(times, low, high, color=f"C{index}", alpha=0.2, lw=0)
    draw.draw_marks(axes, marked_times(marks, times, start))
    return draw.finish(axes, table)


def _future(
    table: Table, sequence: int, origin: int, horizon: int
) -> tuple[np.ndarray, dict[str, Any]]:
    """Return the time axis of the steps ahead, and what `forecast` must know of them."""
    if table.inputs is not None:
        known = steps_of(table, sequence, origin, origin + horizon)
        future = {f"future_{name}": value for name, value in known.items() if name != "y"}
        return time_axis(table, sequence, origin, origin + horizon), future
    if table.times is None:
        return np.arange(origin, origin + horizon), {}
    times = table.future_times(horizon)[sequence]
    return as_stamps(table, times), {"future_times": times}


def _draw_fans(axes: list[Axes], forecast: Any, times: np.ndarray) -> None:
    # Quantiles may take a bisection over all columns, so the panels share them.
    quantiles = cache(forecast.quantile)
    shared = SimpleNamespace(mean=forecast.mean, quantile=lambda levels: quantiles(tuple(levels)))
    for column, ax in enumerate(axes):
        plot_forecast(ax, shared, times, column)


def _num_symbols(model: SequenceModel) -> int:
    """Return the size of the alphabet, or 0 if the observations are numbers."""
    sizes = (getattr(module, "num_symbols", None) or 0 for module in model.modules())
    return max(sizes) if model.is_discrete else 0


def _draw_symbols(
    axes: list[Axes], table: Table, past: Tensor, draws: Tensor, times: np.ndarray, count: int
) -> None:
    """Shade each symbol where it was seen (T, D), and then by its share of draws (S, H, D)."""
    for column, (ax, name) in enumerate(zip(axes, table.columns, strict=False)):
        names = table.symbols.get(name, ())
        symbols = torch.arange(min(len(names) or count, MOST_ROWS))
        seen = (past[:, column, None] == symbols).float()
        expected = (draws[..., column, None].cpu() == symbols).float().mean(0)
        plot_image(ax, torch.cat([seen, expected]), times)
        set_title(ax, f"{shorten(name, 32)}, darker where likelier")
        if len(symbols) <= MOST_COLORS:
            set_names(ax.yaxis, names or [str(int(s)) for s in symbols], fontsize="small")
