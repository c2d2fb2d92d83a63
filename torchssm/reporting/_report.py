"""What a run shows when it ends."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from pathlib import Path, PurePath
from typing import TYPE_CHECKING, Any

import torch
from matplotlib.figure import Figure

from torchssm.data import Table
from torchssm.models import Classifies, SequenceModel
from torchssm.models.internal import best_class
from torchssm.reporting._fans import backtest_figure, forecast_figure, forecast_span
from torchssm.reporting._figures import states_figure
from torchssm.reporting._page import Picture, picture, render
from torchssm.reporting._panels import MOST_COLORS, MOST_PANELS, MOST_STEPS, tidy
from torchssm.reporting._parameters import count_network_weights, labelled_parameters
from torchssm.reporting._plots import plot_confusion, plot_learning_curve
from torchssm.reporting._sequence import state_names
from torchssm.reporting._tables import format_table
from torchssm.reporting._text import set_title, shorten

if TYPE_CHECKING:  # plots alone should not load Lightning
    from torchssm.training import Outcome, SequenceDataModule

_MOST_NAMES = 12  # in a list of columns
_UNITS = dict.fromkeys(("loss", "nll"), "the loss in nats, lower is better") | {
    "objective": "the training log-likelihood plus any log prior, higher is better"
}


def report_run(outcome: "Outcome", *, dpi: int = 130) -> None:
    """Print the fits side by side, and write report.html and the figures of the first."""
    fits, data, folder = outcome.fits, outcome.data, outcome.folder
    naive = {"seasonal naive": outcome.seasonal_naive.metrics} if outcome.seasonal_naive else {}
    print(format_table({k: fit.metrics | _scalars(fit.model) for k, fit in fits.items()} | naive))
    model, table = next(iter(fits.values())).model, data.table
    show = partial(_show, folder, dpi)
    marks = {k: int(part["context"][0]) for k, part in data.parts.items() if "context" in part}
    states = partial(states_figure, model, table, marks=marks)
    parameters, num_omitted = labelled_parameters(model, table)
    page = render(
        scores={name: fit.metrics for name, fit in fits.items()} | naive,
        config=outcome.config,
        title=_title(model, outcome.config),
        facts=_facts(data, list(fits)),
        states=[_attempt(show, "states", states, _states_caption(model, table))],
        forecasts=_forecasts(show, outcome, marks),
        confusion=_confusion(show, model, data),
        curves=list(_curves(outcome.curves, dpi)),
        parameters=parameters,
        num_omitted=num_omitted,
        num_weights=count_network_weights(model),
    )
    (folder / "report.html").write_text(page, encoding="utf-8", errors="replace")
    print(f"\nThe model, its metrics and figures are in {folder}\nOpen {folder / 'report.html'}")


def _show(folder: Path, dpi: int, name: str, figure: Figure, caption: str) -> Picture:
    """Save a figure as a PNG of its own, and return it for the page."""
    figure.savefig(folder / f"{name}.png", dpi=dpi)
    return picture(figure, caption, dpi)


def _attempt(
    show: Callable[..., Picture], name: str, draw: Callable[[], Figure], caption: str
) -> Picture | str:
    """Return a figure, or the reason that the model gives for having none."""
    try:
        figure = draw()
    except (NotImplementedError, ValueError) as error:
        reason = f"There is no figure of the {name}: {error}"
        print(reason)
        return reason
    return show(name, figure, caption)


def _forecasts(
    show: Callable[..., Picture], outcome: "Outcome", marks: Mapping[str, int]
) -> list[Picture | str]:
    fit, table = next(iter(outcome.fits.values())), outcome.data.table
    options = outcome.config.get("forecast") or {}
    horizon = options.get("horizon") and min(options["horizon"], MOST_STEPS)
    count = forecast_span(table, horizon)[1]
    caption = f"The {count} steps after the end of the data, given all before them."
    if table.inputs is not None:
        caption = (
            f"The last {count} steps, given those before them and their own inputs, as inputs are "
            "not known past the end of the data."
        )
    caption += " The parameters are taken as certain."
    if len(table.lengths) > 1:
        caption += " This is the first sequence."
    items = [
        _attempt(show, "forecast", partial(forecast_figure, fit.model, table, horizon), caption)
    ]
    if fit.forecasts and outcome.seasonal_naive:
        bands = {"forecast": fit.forecasts.band, "seasonal naive": outcome.seasonal_naive.band}
        caption = (
            f"The forecasts that were scored: the held-out steps in stretches of {horizon}, with "
            f"{100 * options.get('coverage', 0.95):g}% intervals."
        )
        items.append(show("backtest", backtest_figure(table, bands, marks), caption))
    return items


@torch.no_grad()
def _confusion(
    show: Callable[..., Picture], model: SequenceModel, data: "SequenceDataModule"
) -> Picture | None:
    if not isinstance(model, Classifies) or data.table.labels is None:
        return None
    name, part = list(data.parts.items())[-1]  # the test part, if there is one
    labels, predicted = [], []
    for index in torch.arange(len(part.rows)).split(part.most_sequences):
        batch: dict[str, Any] = part.read(part.whole(index))
        labels.append(batch.pop("labels").amax(1))
        predicted.append(best_class(model.class_log_probs(**batch)))
    classes = state_names(data.table, model.num_classes)
    figure = Figure(figsize=(4.8, 4.8), layout="tight")
    plot_confusion(ax := figure.subplots(), torch.cat(labels), torch.cat(predicted), classes)
    set_title(ax, f"{name} sequences")
    return show("confusion", figure, f"The {name} sequences by true and predicted class.")


def _curves(fits: Mapping[str, Mapping[str, Sequence[float]]], dpi: int) -> Iterator[Picture]:
    """Yield a figure for each fit and each unit that its curves come in."""
    for fit, curves in fits.items():
        groups: dict[str, dict[str, Sequence[float]]] = {}
        for name, values in curves.items():
            score = name.rpartition("/")[2]
            groups.setdefault(_UNITS.get(score, score), {})[name] = values
        step = "epoch" if "train/loss" in curves else "iteration"
        for unit, group in groups.items():
            figure = Figure(figsize=(4.5, 2.6))
            tidy(ax := figure.add_axes((0.17, 0.18, 0.8, 0.72)))
            plot_learning_curve(ax, group)
            set_title(ax, fit)
            ax.set_xlabel(step)
            yield picture(figure, f"The {fit} fit by {step}: {unit}.", dpi)


def _title(model: SequenceModel, config: Mapping[str, Any]) -> str:
    data = config.get("data") or {}
    source = data.get("name") or PurePath(str(data.get("path") or "")).name
    inner = getattr(model, "model", model)  # what a filter runs on
    return type(inner).__name__ + (f" fitted to {shorten(source, 80)}" if source else "")


def _facts(data: "SequenceDataModule", fits: Sequence[str]) -> dict[str, str]:
    table, count = data.table, len(data.table.lengths)
    steps = {k: int((p["lengths"] - p.get("context", 0)).sum()) for k, p in data.parts.items()}
    facts = {
        "columns": _listing(table.columns),
        "inputs": _listing(table.schema.get("inputs") or ()),
        "sequences": f"{count:,}" if count > 1 else "",
        "steps": ", ".join(f"{number:,} {part}" for part, number in steps.items()),
        "method": fits[0],
        "baseline": ", ".join(fits[1:]),
    }
    return {key: text for key, text in facts.items() if text}


def _listing(names: Sequence[str]) -> str:
    rest = f" and {len(names) - _MOST_NAMES:,} more" if len(names) > _MOST_NAMES else ""
    return ", ".join(shorten(name, 120) for name in names[:_MOST_NAMES]) + rest


def _states_caption(model: SequenceModel, table: Table) -> str:
    length, width = int(table.lengths[0]), len(table.columns)
    what = "The first sequence" if len(table.lengths) > 1 else "The data"
    if table.sequence_names and len(table.lengths) > 1:
        what += f", {shorten(table.sequence_names[0], 60)},"
    how = "with the states inferred from all its steps."
    if isinstance(model, Classifies):
        how = "with the probability of each class as the steps come in."
    cuts = [f"the last {MOST_STEPS:,} of {length:,} steps"] * (length > MOST_STEPS)
    cuts += [f"the first {MOST_PANELS} of {width} columns"] * (MOST_PANELS < width <= MOST_COLORS)
    return f"{what} {how}" + (f" Shown are {' and '.join(cuts)}." if cuts else "")


def _scalars(model: SequenceModel) -> dict[str, float]:
    """Return the learnt parameters that are single numbers, and so fit in a table."""
    learnt = ((name, p()) for name, p in model.named_constrained() if not p.frozen)
    return {name: value.item() for name, value in learnt if value.numel() == 1}
