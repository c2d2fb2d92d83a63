"""Labels that name one class for each sequence."""

import torch
from torch import Tensor

from torchssm._core import Batch, as_tensor, standardized
from torchssm.models._discrete.clustering import guess_labels
from torchssm.models._protocol import prepare
from torchssm.models._protocol.prepare import Data


def class_labels(labels: Data, num_classes: int, batch: Batch) -> Tensor:
    """Return checked classes (B,), from one label a sequence or one a step."""
    is_nested = isinstance(labels, list | tuple) and any(
        as_tensor("labels", item).ndim for item in labels
    )
    if not (is_nested and len(batch.shape) == 1):
        labels = as_tensor("labels", labels)
        if labels.shape == batch.shape:
            return prepare.check_labels(labels.flatten().to(batch.y.device), num_classes)
        if labels.shape != (*batch.shape, batch.y.shape[1]):
            raise ValueError(
                f"labels must hold one class for each sequence, shape {batch.shape}; got shape "
                f"{tuple(labels.shape)}. Write -1 where the class is unknown."
            )
    return _one_class_each(prepare.step_labels(labels, num_classes, batch))


def starting_classes(batch: Batch, num_classes: int) -> Tensor:
    """(B,): the labels. If a class has none, all start from clusters of the sequences' means."""
    labels = torch.full_like(batch.lengths, -1) if batch.labels is None else batch.labels
    absent = set(range(num_classes)) - set(labels.tolist())
    if not absent:
        return labels
    if (labels >= 0).all():
        raise ValueError(
            f"labels hold no sequence of class {min(absent)}. Number the classes from 0 to "
            f"{num_classes - 1}, and give each at least one sequence."
        )
    means = standardized(batch.y.nanmean(1, keepdim=True))
    return guess_labels(means, batch.replace(labels=labels[:, None]), num_classes, 0)[:, 0]


def _one_class_each(steps: Tensor) -> Tensor:
    classes = steps.amax(1)
    for sequence, step in ((steps >= 0) & (steps != classes[:, None])).nonzero().tolist():
        raise ValueError(
            f"labels must name one class for each sequence, but sequence {sequence} has both "
            f"{int(steps[sequence, step])} and {int(classes[sequence])}. Labels that change from "
            "step to step are the states of an HMM."
        )
    return classes
