"""Models that configs build from measurements of the data."""

import copy

from torchssm._core import check_count, check_memory
from torchssm.models import SequenceClassifier, SequenceModel
from torchssm.models.structural import (
    AR,
    Component,
    Cycle,
    Level,
    Regression,
    Seasonal,
    Structural,
    Trend,
)

_MODULE_BYTES = 2000  # the dicts of one empty nn.Module


def structural_model(
    dim: int,
    input_dim: int = 0,
    trend: bool = True,
    period: float | None = None,
    harmonics: int | None = None,
    cycle: bool = False,
    ar_order: int = 0,
) -> Structural:
    """Return a level, plus the parts that the arguments ask for."""
    if harmonics is not None and period is None:
        raise ValueError("harmonics shape a season; give its length in steps as model.period.")
    parts: list[Component] = [Level(dim)]
    if trend:
        parts.append(Trend(dim))
    if period is not None:
        parts.append(Seasonal(period, harmonics, dim))
    if cycle:
        parts.append(Cycle(dim=dim))
    if check_count("ar_order", ar_order, least=0):
        parts.append(AR(ar_order, dim))
    if input_dim:
        parts.append(Regression(input_dim, dim))
    return Structural(*parts)


def one_per_class(
    model: SequenceModel, num_classes: int, temperature: float = 1.0
) -> SequenceClassifier:
    """Return a classifier with a copy of the model for each class."""
    if num_classes < 2:
        raise ValueError(
            f"A classifier needs 2 or more classes, got {num_classes}. Name the column that holds "
            "each sequence's class in data.labels."
        )
    each = _MODULE_BYTES + sum(tensor.nbytes for tensor in model.state_dict().values())
    check_memory("Building a classifier", each * num_classes, num_classes=num_classes)
    copies = [copy.deepcopy(model) for _ in range(num_classes)]
    return SequenceClassifier(copies, temperature=temperature)
