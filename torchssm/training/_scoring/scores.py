"""The metrics of a held-out part, by the kind of model and labels."""

from typing import Any

import torch
from torch import Tensor
from torchmetrics import MeanMetric, Metric

from torchssm._core import State
from torchssm.learning.internal import gathered
from torchssm.models import Classifies, SequenceModel
from torchssm.training._data.splits import model_arguments, scored_lengths
from torchssm.training._data.subset import Arguments
from torchssm.training._scoring.metrics import MatchedAccuracy, NegativeLogLikelihood

SCORING_SEED = 0  # noisy likelihoods are compared on the same random numbers


class Scores(torch.nn.Module):
    """Adds up "nll", and what the labels allow. No prediction sees the labels."""

    def __init__(self, model: SequenceModel) -> None:
        super().__init__()
        self.nll = NegativeLogLikelihood()
        self.accuracy, self.cross_entropy = MeanMetric(), NegativeLogLikelihood()
        self.state_accuracy = MatchedAccuracy(getattr(model, "num_states", 1))

    def forward(
        self,
        model: SequenceModel,
        batch: Arguments,
        log_likelihood: Tensor,
        state: State | None = None,
    ) -> dict[str, Metric]:
        """Take in a batch that follows `state`, and return the metrics that it changed."""
        self.nll.update(log_likelihood, scored_lengths(batch))
        if "labels" not in batch:
            return {"nll": self.nll}
        steps = torch.arange(batch["labels"].shape[1], device=log_likelihood.device)
        scored = steps >= (batch["lengths"] - scored_lengths(batch))[:, None]
        labels, data = batch["labels"].where(scored, -1), model_arguments(batch, labelled=False)
        if not any(gathered(bool((labels >= 0).any()))):  # all must log the same metrics
            return {"nll": self.nll}
        if isinstance(model, Classifies):
            return {"nll": self.nll} | self._of_classes(model, data, labels.amax(1))
        self.state_accuracy.update(model.decode(**data, state=state).states, labels)
        return {"nll": self.nll, "state_accuracy": self.state_accuracy}

    def _of_classes(
        self, model: Classifies, data: dict[str, Any], classes: Tensor
    ) -> dict[str, Metric]:
        known = classes >= 0
        log_probs, classes = model.class_log_probs(**data)[known], classes[known]
        self.accuracy.update(log_probs.argmax(-1) == classes)
        self.cross_entropy.update(log_probs.gather(-1, classes[:, None]), torch.ones_like(classes))
        return {"accuracy": self.accuracy, "cross_entropy": self.cross_entropy}
