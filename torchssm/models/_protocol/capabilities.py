"""What some models can do beside the verbs. Training, predictions and reports test for these.

A model has a capability if it has its members; it need not inherit from anything here.
"""

from typing import Any, Protocol, runtime_checkable

from torch import Tensor

from torchssm.models._protocol.prepare import Data


@runtime_checkable
class Classifies(Protocol):
    """A model that puts each whole sequence in one of C classes.

    Its `labels=` name classes, and the `.probs` (*batch, T, C) of `filter` are theirs.

    Attributes:
        num_classes: C.
        objective: What a call with labels returns: log p(y, class) if "generative", and
            log p(class | y) if "discriminative". Training assigns it.
    """

    num_classes: int
    objective: str

    def class_log_probs(
        self,
        y: Data,
        lengths: Data | None = None,
        inputs: Data | None = None,
        times: Data | None = None,
    ) -> Tensor:
        """Return the log posterior (*batch, C) of sequences (*batch, T, D)."""


@runtime_checkable
class Decomposes(Protocol):
    """A model whose signal is a sum of named parts."""

    def decompose(
        self,
        y: Data,
        lengths: Data | None = None,
        inputs: Data | None = None,
        times: Data | None = None,
    ) -> dict[str, Any]:
        """Return each part's smoothed pair (mean, variance), both (*batch, T, D), by name."""
