"""Choosing the number of states."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import torch

from torchssm._core import check_choice
from torchssm.learning._fit.fit import FitResult, fit, training_mode
from torchssm.models import SequenceModel
from torchssm.models.internal import Data


class Selection(NamedTuple):
    """The best number of states, and how every candidate did.

    Attributes:
        model: The fitted model with that many states.
        scores: The criterion for each candidate; lower is better.
        fits: What `fit` returned for each.
    """

    num_states: int
    model: SequenceModel
    scores: dict[int, float]
    fits: dict[int, FitResult]


def choose_num_states(
    make_model: Callable[[int], SequenceModel],
    candidates: Iterable[int],
    y: Data,
    lengths: Data | None = None,
    inputs: Data | None = None,
    times: Data | None = None,
    *,
    criterion: str | Callable[[SequenceModel, FitResult], float] = "bic",
    held_out: Data | Mapping[str, Data] | None = None,
    **options: Any,
) -> Selection:
    """Fit `make_model(k)` for each candidate k, and keep the best.

    Args:
        y: (*batch, T, D), with the other data as for `fit`.
        criterion: "bic", "aic", or "held_out" for the negative log-likelihood of `held_out`.
            Or your own `criterion(model, result)` of a fitted model, for which lower is better.
        held_out: Other sequences: a `y`, or a dict of the model's keyword arguments.
        options: Passed to `fit`, such as `labels`, `restarts` and `seed`.
    """
    if not callable(criterion):
        check_choice("criterion", criterion, ("bic", "aic", "held_out"))
    if (criterion == "held_out") != (held_out is not None):
        raise ValueError("Pass held_out data and criterion='held_out' together, or neither.")
    models = {count: make_model(count) for count in candidates}
    if not models:
        raise ValueError(
            "candidates is empty; give the numbers of states to try, like range(1, 6)."
        )
    fits = {
        count: fit(model, y, lengths, inputs, times, **options) for count, model in models.items()
    }
    if callable(criterion):
        scores = {count: float(criterion(models[count], fits[count])) for count in fits}
        if any(map(math.isnan, scores.values())) or min(scores.values()) == math.inf:
            raise ValueError(f"criterion must give no NaN, and some finite score; got {scores}.")
    elif held_out is None:
        scores = {count: getattr(result, criterion) for count, result in fits.items()}
    else:
        scores = {count: _loss(model, held_out) for count, model in models.items()}
    if not any(map(math.isfinite, scores.values())):
        raise ValueError(
            f"No candidate gives the held-out data a finite likelihood: {scores}. Check that data, "
            "and the models' zero probabilities."
        )
    best = min(scores, key=scores.__getitem__)
    return Selection(best, models[best], scores, fits)


@torch.no_grad()
def _loss(model: SequenceModel, data: Data) -> float:
    arguments = data if isinstance(data, Mapping) else {"y": data}
    with training_mode(model, False):
        return -model(**arguments).sum().item()
