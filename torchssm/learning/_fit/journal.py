"""Where a fit has got to, so that another process can carry it on to the same result."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torchssm._core import random_state, set_random_state
from torchssm.models import SequenceModel

SECONDS_BETWEEN_SAVES = 5.0


@dataclass
class Journal:
    """The progress of one call of `fit`, all in tensors and plain values.

    Attributes:
        attempt: The start that is under way. Those before it are finished.
        history: Its objective after each iteration so far.
        memory: What its method carries from one iteration to the next, beside the parameters.
        best: The history, convergence and parameters of the best finished start.
        save: Takes the keyword arguments that build this journal again. None keeps no record.
    """

    attempt: int = 0
    history: list[float] = field(default_factory=list)
    memory: dict[str, Any] = field(default_factory=dict)
    best: dict[str, Any] = field(default_factory=dict)
    parameters: dict[str, Any] | None = None
    random: list[Tensor] | None = None
    save: Callable[[dict[str, Any]], None] | None = None

    def __post_init__(self) -> None:
        self._saved_at = time.monotonic()

    def restore(self, model: SequenceModel) -> None:
        """Put the model and the random state back as they were at the last save, if any."""
        if self.parameters is not None and self.random is not None:
            model.load_state_dict(self.parameters)
            set_random_state(self.random, model.reference_tensor().device)

    def next_start(self) -> None:
        self.attempt, self.history, self.memory = self.attempt + 1, [], {}

    def record(self, model: SequenceModel, force: bool = False) -> None:
        is_due = force or time.monotonic() - self._saved_at >= SECONDS_BETWEEN_SAVES
        if self.save is not None and is_due:
            progress = {key: vars(self)[key] for key in ("attempt", "history", "memory", "best")}
            random = random_state(model.reference_tensor().device)
            self.save(progress | {"parameters": model.state_dict(), "random": random})
            self._saved_at = time.monotonic()
