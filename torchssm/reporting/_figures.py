"""A sequence with its inferred states."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from torchssm._core import state_variance
from torchssm.data import Table
from torchssm.models import Classifies, Decomposes, KalmanModel, SequenceModel
from torchssm.reporting import _panels as draw
from torchssm.reporting._panels import MOST_COLORS, MOST_PANELS, MOST_STEPS
from torchssm.reporting._plots import plot_estimate, plot_probabilities
from torchssm.reporting._sequence import state_names, steps_of, time_axis, up_to
from torchssm.reporting._text import set_title, shorten


@torch.no_grad()
def states_figure(
    model: SequenceModel, table: Table, sequence: int = 0, marks: Mapping[str, int] | None = None
) -> Figure:
    """Draw one sequence of a table with its smoothed states.

    The figure shows up to 4 columns, 4 continuous states and the last 5000 steps. More than 10
    columns or discrete states are drawn as an image. For a classifier, it shows the probabilities
    of the classes as the steps come in, and for a model that `Decomposes` each part's contribution
    to the first column.

    Args:
        marks: Labels for steps to draw a line at, such as the start of the test part.
    """
    length = int(table.lengths[sequence])
    start, names = max(0, length - MOST_STEPS), []
    y, times = table.y[sequence, start:length], time_axis(table, sequence, start, length)
    classifies = isinstance(model, Classifies)
    infer = model.filter if classifies else model.smooth
    if isinstance(model, Decomposes):
        axes = _decomposed(table, y, times, model.decompose(**steps_of(table, sequence, 0, length)))
    elif hasattr(posterior := infer(**up_to(model, table, sequence, length), seed=0), "probs"):
        probs = posterior.probs[-len(y) :].flatten(1)  # several chains lie side by side
        axes = _discrete(table, y, times, probs)
        names = state_names(table, probs.shape[1]) if probs.shape[1] <= MOST_COLORS else []
        names = [f"class {name}" for name in names] if classifies and table.label_names else names
    else:
        variance = state_variance(posterior)[-len(y) :]
        direct = _is_direct(model, steps_of(table, sequence, 0, 1))
        axes = _continuous(table, y, times, posterior.mean[-len(y) :], variance, direct)
    draw.draw_marks(axes, marked_times(marks, times, start))
    return draw.finish(axes, table, names)


def marked_times(marks: Mapping[str, int] | None, times: np.ndarray, start: int) -> dict[str, Any]:
    """Return the times of those marked steps that lie among `times`, which begin at `start`."""
    offsets = {label: step - start for label, step in (marks or {}).items()}
    return {label: times[offset] for label, offset in offsets.items() if 0 <= offset < len(times)}


def _discrete(table: Table, y: Tensor, times: np.ndarray, probs: Tensor) -> list[Axes]:
    colored = probs.shape[1] <= MOST_COLORS
    axes = _data_above(1, table, y, times, probs.argmax(-1) if colored else None)
    if colored:
        plot_probabilities(axes[-1], probs, times)
    else:
        draw.draw_image(axes[-1], probs, times, "state probabilities", probs.shape[1])
    return axes


def _continuous(
    table: Table, y: Tensor, times: np.ndarray, mean: Tensor, variance: Tensor, direct: bool
) -> list[Axes]:
    overlaid = direct and y.shape[1] <= MOST_COLORS
    count = min((y if overlaid else mean).shape[1], MOST_PANELS)
    axes = _data_above(0 if overlaid else count, table, y, times)
    for index, ax in enumerate(axes[-count:]):
        plot_estimate(ax, mean[:, index], variance[:, index], times)
        if not overlaid:
            set_title(ax, f"state {index}")
    return axes


def _decomposed(table: Table, y: Tensor, times: np.ndarray, parts: Mapping[str, Any]) -> list[Axes]:
    overlaid = len(parts) == 1  # a lone part is the data less its noise
    axes = draw.panels(min(y.shape[1], MOST_PANELS) if overlaid else 1 + len(parts))
    draw.draw_columns(axes if overlaid else axes[:1], table, y, times)
    for index, (name, (mean, variance)) in enumerate(parts.items(), start=1):
        for column, ax in enumerate(axes if overlaid else [axes[index]]):
            plot_estimate(ax, mean[-len(y) :, column], variance[-len(y) :, column], times)
            if not overlaid:
                set_title(ax, f"{name} of {shorten(table.columns[0], 36)}")
    return axes


def _data_above(
    count: int, table: Table, y: Tensor, times: np.ndarray, states: Tensor | None = None
) -> list[Axes]:
    """Return panels of the data, and `count` empty ones below them."""
    wide = y.shape[1] > MOST_COLORS
    used = 1 if wide else min(y.shape[1], MOST_PANELS)
    axes = draw.panels(used + count)
    if wide:
        draw.draw_wide(axes[0], y, times)
    else:
        draw.draw_columns(axes[:used], table, y, times, states)
    return axes


def _is_direct(model: SequenceModel, step: dict[str, Any]) -> bool:
    """Whether the observations are the states plus noise, so that the two can share a panel."""
    if isinstance(model, KalmanModel) and model.order:  # the state may begin with the observation
        rows = model.build_system(model.prepare_batch(**step)).observation
        return torch.equal(rows, torch.eye(*rows.shape[-2:]).to(rows))
    values = dict(model.named_values())
    matrix = values.get("observation")
    if matrix is None or model.input_dim or values["observation_offset"].any():
        return False
    return torch.equal(matrix, torch.eye(len(matrix)).to(matrix))
