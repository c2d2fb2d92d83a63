"""Applying a trained model to a new table."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from torchssm._core import TooLargeError, check_count, check_coverage
from torchssm.data import Table
from torchssm.models import Classifies, SequenceModel
from torchssm.models.internal import verb_scope
from torchssm.training._predict import future, past
from torchssm.training._predict.surprise import surprise, without_impossible

PARTS = ("states", "classes", "imputed", "anomalies", "forecast")


class Predictions(NamedTuple):
    """What `predict` found, and what it has to add.

    Attributes:
        frames: Under "states" or "classes", "imputed", "anomalies" and "forecast".
        notes: Each part that was skipped or cut short, with the cause and the remedy.
    """

    frames: dict[str, pd.DataFrame]
    notes: list[str]


@torch.no_grad()
def predict(
    model: SequenceModel,
    table: Table,
    horizon: int = 10,
    *,
    coverage: float = 0.95,
    undifferenced: Table | None = None,
    num_samples: int = 1000,
    seed: int = 0,
) -> Predictions:
    """Answer the usual questions about a table, in its own names, units and dates.

    Read the table with the model's schema, so that its symbols have the numbers that the model
    knows. Its labels are never looked at.

    Args:
        horizon: The least number of steps to forecast; 0 for no forecast. Rows after a sequence's
            last observation are all forecast, and give a model its future inputs.
        coverage: The probability of each central interval.
        undifferenced: The same rows with the plain columns behind any `:diff` or `:growth` ones,
            whose forecasts are then also added up to levels.
        num_samples: Simulated futures, for a forecast that has no closed form.
    """
    if not isinstance(table, Table):
        raise TypeError(f"table must be what `read_table` returns, got a {type(table).__name__}.")
    check_count("horizon", horizon, least=0), check_count("seed", seed, least=0)
    check_count("num_samples", num_samples), check_coverage(coverage)
    batch = model.prepare_batch(table.y, _history(table, undifferenced), table.inputs, table.times)
    with verb_scope(batch, None, seed):
        scores = surprise(model, batch)
    given = model, table, without_impossible(batch, scores)
    schema = model.metadata.get("schema", table.schema)
    labels = schema.get("label_names") or table.label_names
    parts: dict[str, Callable[[], pd.DataFrame]] = {}
    if isinstance(model, Classifies):
        column = schema.get("labels") or "class"
        parts["classes"] = partial(past.classes, model, *given[1:], labels, column)
    else:
        parts["states"] = partial(past.states, *given, labels, coverage)
    parts["imputed"] = partial(past.imputed, *given)
    parts["anomalies"] = partial(past.anomalies, table, batch, scores)
    if horizon:
        parts["forecast"] = partial(
            future.forecast, *given, horizon, coverage, num_samples, undifferenced
        )

    result = Predictions({}, _impossible_note(scores))
    for name, part in parts.items():
        try:
            with verb_scope(batch, None, seed):
                result.frames[name] = part()
        except TooLargeError:  # a mistake in the call, and nothing that the model lacks
            raise
        except (NotImplementedError, ValueError) as error:
            result.notes.append(f"Skipped {name}. {error}")
    if "forecast" in result.frames:
        result.notes.extend(_inputs_note(table, table.lengths - batch.lengths))
    return result


def _history(table: Table, undifferenced: Table | None) -> Tensor:
    """Return the number of rows of each sequence that come before its forecast."""
    if table.y.isnan().all():
        raise ValueError(f"The table has no value of {', '.join(table.columns)} to start from.")
    lengths = future.history_lengths(table)
    if undifferenced is None:
        return lengths
    if not torch.equal(undifferenced.lengths, table.lengths):
        raise ValueError("undifferenced must hold the rows of table. Read both from the same file.")
    # A level after a gap has no change, but is no part of the future.
    return lengths.maximum(future.history_lengths(undifferenced))


def _impossible_note(scores: Tensor) -> list[str]:
    if not (count := int(scores.isinf().sum())):
        return []
    return [
        f"The model rules out {count} of the steps. Their surprise is inf, and all other results "
        "treat them as missing."
    ]


def _inputs_note(table: Table, counts: Tensor) -> list[str]:
    """Say where the rows of future inputs, and not the horizon, ended the forecast."""
    if not (unknown := future.unknown_inputs(table)):
        return []
    note = f"The forecast goes as far as the file gives {', '.join(unknown)}"
    if lacking := int((counts == 0).sum()):
        note += f", so {lacking} of the {len(counts)} sequences have none"
    return [f"{note}."]
