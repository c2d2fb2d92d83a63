"""Plots, each drawn on an axis that the caller owns.

Values are tensors or arrays. `times` is (T,), numbers or dates; by default the steps are counted.
"""

from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from torchssm._core import check_coverage
from torchssm.reporting._text import add_legend, set_names

_MOST_NAMED = 20  # classes in a confusion matrix


def plot_series(ax: Axes, values: Any, times: Any = None, states: Any = None) -> None:
    """Draw values (T,), as dots in the colours of their `states` (T,) if those are given.

    A step whose state is -1, for unknown, gets no dot.
    """
    values = _array("values", values, "T")
    times = _times(times, len(values))
    if states is None:
        ax.plot(times, values, ".-", color="0.45", linewidth=0.6, markersize=3, label="data")
        return
    states = _array("states", states, "T").astype(int)
    ax.plot(times, values, color="0.8", linewidth=0.5, zorder=1)
    for state in np.unique(states[states >= 0]):
        chosen = states == state
        ax.plot(times[chosen], values[chosen], ".", color=f"C{state}", markersize=3)


def plot_probabilities(ax: Axes, probs: Any, times: Any = None) -> None:
    """Stack the probabilities (T, K) of discrete states, in the colours of `plot_series`."""
    probs = _array("probs", probs, "T", "K")
    states = range(probs.shape[1])
    labels, colors = [f"state {state}" for state in states], [f"C{state}" for state in states]
    times = _times(times, len(probs))
    ax.stackplot(times, probs.T, labels=labels, colors=colors, step="mid", linewidth=0)
    ax.set(ylim=(0, 1), ylabel="probability")


def plot_image(ax: Axes, values: Any, times: Any = None) -> None:
    """Draw many columns (T, D), such as a piano roll, as rows that are darker where larger."""
    values = _array("values", values, "T", "D")
    times, rows = _times(times, len(values)), np.arange(values.shape[1])
    ax.pcolormesh(times, rows, values.T, cmap="Greys", shading="nearest", rasterized=True)


def plot_estimate(
    ax: Axes, mean: Any, variance: Any, times: Any = None, *, coverage: float = 0.95
) -> None:
    """Draw a Gaussian estimate from its mean (T,) and variance (T,), with a central interval."""
    check_coverage(coverage)
    mean, variance = _array("mean", mean, "T"), _array("variance", variance, "T")
    times = _times(times, len(mean))
    reach = NormalDist().inv_cdf((1 + coverage) / 2) * np.sqrt(variance.clip(min=0))
    ax.plot(times, mean, color="C0", label="state")
    label = f"{100 * coverage:g}% interval"
    ax.fill_between(times, mean - reach, mean + reach, color="C0", alpha=0.2, lw=0, label=label)


def plot_forecast(
    ax: Axes,
    forecast: Any,
    times: Any = None,
    column: int = 0,
    *,
    coverages: Sequence[float] = (0.5, 0.8, 0.95),
) -> None:
    """Draw one column of what `model.forecast` returned for one sequence, as a fan.

    Args:
        times: (H,), those of the steps ahead.
        coverages: The probabilities of the central intervals around the mean.
    """
    mean = _array("forecast", forecast.mean, "H", "D")[:, column]
    times, widest_first = _times(times, len(mean)), sorted(coverages, reverse=True)
    for coverage in coverages:
        check_coverage(coverage)
    levels = [(1 + side * coverage) / 2 for coverage in widest_first for side in (-1, 1)]
    ends = forecast.quantile(levels)[..., column].numpy(force=True)
    lone = len(mean) == 1  # an area over one step would have no width
    ax.plot(times, mean, color="C0", marker="o" if lone else "", zorder=3, label="forecast mean")
    for index, coverage in enumerate(widest_first):
        # Opaque tints look the same in the legend as where they overlap.
        tint = 1 - (1 - np.array(to_rgb("C0"))) * 0.5 * (index + 1) / len(coverages)
        style: dict[str, Any] = {"color": tint, "label": f"{100 * coverage:g}% interval"}
        draw = ax.vlines if lone else ax.fill_between
        draw(times, ends[2 * index], ends[2 * index + 1], lw=8 * lone, zorder=1, **style)


def plot_learning_curve(ax: Axes, curves: Mapping[str, Any]) -> None:
    """Draw named series of one value (N,) for each epoch or iteration, with a legend."""
    lines = []
    for name, values in curves.items():
        values = _array(name, values, "N").astype(float)
        steps = np.arange(1, len(values) + 1)
        lines += ax.plot(steps, values, marker="." if len(values) <= 60 else "", linewidth=1.2)
    ax.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
    add_legend(ax, lines, curves)


def plot_confusion(ax: Axes, labels: Any, predicted: Any, names: Sequence[str]) -> None:
    """Count the sequences of each class (B,) by their predicted class (B,), skipping -1."""
    labels, predicted = _array("labels", labels, "B"), _array("predicted", predicted, "B")
    size = len(names)
    if len(labels) != len(predicted) or np.r_[labels, predicted].max(initial=0) >= size:
        raise ValueError(
            f"labels and predicted must be equally long, with classes below the {size} of names."
        )
    known = (labels >= 0) & (predicted >= 0)
    counts = np.bincount((labels * size + predicted)[known], minlength=size**2).reshape(size, size)
    ax.imshow(counts, cmap="Blues", vmin=0, vmax=1.8 * max(counts.max(), 1))  # pale, for text
    ax.set(xlabel="predicted class", ylabel="true class")
    if size <= _MOST_NAMED:
        slanted = {"rotation": 45, "ha": "right", "rotation_mode": "anchor"}
        set_names(ax.xaxis, names, **(slanted if max(map(len, names)) * size > 30 else {}))
        set_names(ax.yaxis, names)
        for row, column in np.argwhere(counts):
            ax.text(column, row, str(counts[row, column]), ha="center", va="center", size="small")


def _array(name: str, values: Any, *axes: str) -> np.ndarray:
    array = values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
    if array.ndim != len(axes):
        raise ValueError(
            f"{name} must have the axes ({', '.join(axes)}) of one sequence, "
            f"got shape {array.shape}."
        )
    return array


def _times(times: Any, num_steps: int) -> np.ndarray:
    times = np.arange(num_steps) if times is None else _array("times", times, "T")
    if len(times) != num_steps:
        raise ValueError(
            f"times must have one entry for each of {num_steps} steps, got {len(times)}."
        )
    return times
