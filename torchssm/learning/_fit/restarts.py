"""Random restarts: run from several starts, and keep the best."""

import copy
import statistics
import warnings
from collections.abc import Callable
from typing import Any

from torch import Tensor, nn

from torchssm.learning._fit.gradient import NOISE_WINDOW
from torchssm.learning._fit.journal import Journal
from torchssm.learning._fit.objective import is_noisy
from torchssm.models import SequenceModel

Outcome = dict[str, Any]
"""How a start went. Its "history" holds the objective after each iteration."""


def best_start(
    model: SequenceModel,
    restarts: int,
    run: Callable[[int], Outcome],
    journal: Journal | None = None,
) -> Outcome:
    """Call `run` with each start's number, and return the outcome that ends highest.

    The model is left as that start left it. A `journal` that holds progress is carried on.
    """

    def score(outcome: Outcome) -> float:
        return statistics.fmean(outcome["history"][-NOISE_WINDOW if is_noisy(model) else -1 :])

    journal = journal or Journal()
    journal.restore(model)
    while journal.attempt < restarts:
        try:
            latest = run(journal.attempt)
        except ValueError as error:
            if not journal.best:  # only a first start can show that the data is not to blame
                raise
            message = f"Start {journal.attempt + 1} failed, and is left out. {error}"
            warnings.warn(message, stacklevel=4)
        else:
            if not journal.best or score(latest) > score(journal.best):
                journal.best = latest | {"parameters": snapshot(model)}
        journal.next_start()
        if journal.attempt == restarts > 1:
            model.load_state_dict(journal.best["parameters"])
        journal.record(model, force=journal.attempt == restarts)
    return journal.best


def snapshot(model: nn.Module) -> dict[str, Tensor]:
    values = model.state_dict()
    for name, value in values.items():  # `deepcopy` takes many times as long over a tensor
        values[name] = value.clone() if isinstance(value, Tensor) else copy.deepcopy(value)
    return values
