"""What makes a gradient run safe to stop: exact checkpoints, and no step that is not finite."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import Callback, Checkpoint
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from torchssm.learning.internal import NonFiniteError, gathered, random_state, set_random_state

Curves = dict[str, list[float]]  # by name, a value for each epoch or iteration


class EpochCheckpoints(Checkpoint):
    """Saves the best epoch and the latest, with what Lightning's own checkpoints leave out.

    That is the random state, the decision to stop, the learning curves, and the step of a plateau
    scheduler, which Lightning takes only after saving. No path is stored, so a folder can move.

    Args:
        monitor: What the best epoch has the least of. With None, the latest is the best.
    """

    def __init__(self, best: Path, last: Path, monitor: str | None) -> None:
        self.best, self.last, self.monitor = best, last, monitor
        self.curves: Curves = {}
        self._least = math.inf
        self._resumed: dict[str, Any] = {}
        self._epoch_end: dict[str, Any] = {}

    def state_dict(self) -> dict[str, Any]:
        return self._epoch_end | {"curves": self.curves, "least": self._least}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self.curves, self._least, self._resumed = state["curves"], state["least"], state

    def on_fit_start(self, trainer: Trainer, task: LightningModule) -> None:
        if self._resumed:  # before the first loader draws its seed
            set_random_state(self._resumed["random"][trainer.global_rank], task.device)

    def on_train_start(self, trainer: Trainer, task: LightningModule) -> None:
        if self._resumed:
            trainer.should_stop = self._resumed["stopped"]
            for config in trainer.lr_scheduler_configs:
                if isinstance(config.scheduler, ReduceLROnPlateau):
                    config.scheduler.step(self.curves[str(config.monitor)][-1])

    def on_train_epoch_start(self, trainer: Trainer, task: LightningModule) -> None:
        for logger in trainer.loggers:  # a killed run keeps its log
            logger.save()

    def on_train_epoch_end(self, trainer: Trainer, task: LightningModule) -> None:
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        if name := _first_not_finite(task.named_parameters(), allow_infinite=True):
            raise NonFiniteError(f"The parameter {name} has become NaN.")
        for name, value in metrics.items():
            self.curves.setdefault(name, []).append(value)
        self._epoch_end = {"random": gathered(random_state(task.device))}
        self._epoch_end["stopped"] = trainer.should_stop
        score = metrics.get(self.monitor or "", math.inf)
        # The best goes first: after a kill between the two, this epoch is run and saved again.
        if score < self._least or self._least == math.inf:
            self._least = score
            trainer.save_checkpoint(self.best, weights_only=False)
        trainer.save_checkpoint(self.last, weights_only=False)


class FiniteSteps(Callback):
    """Stops training before a loss or a gradient that is not finite reaches the parameters."""

    def on_before_backward(self, trainer: Trainer, task: LightningModule, loss: Tensor) -> None:
        if not loss.isfinite() and not _scales_loss(trainer):
            raise NonFiniteError(
                f"The loss is {loss.item()} though the log-likelihood is finite. Choose priors "
                "that cover the values' range, or write trainer.precision=64-true."
            )

    def on_before_optimizer_step(
        self, trainer: Trainer, task: LightningModule, optimizer: Any
    ) -> None:
        gradients = ((name, p.grad) for name, p in task.named_parameters() if p.grad is not None)
        if not _scales_loss(trainer) and (name := _first_not_finite(gradients)):
            raise NonFiniteError(
                f"The gradient of {name} is not finite. Look for a root or a logarithm of 0 in "
                "the model, or write trainer.precision=64-true."
            )


def _scales_loss(trainer: Trainer) -> bool:
    """In float16, Lightning finds the loss's scale by overflowing, and skips those steps."""
    return getattr(trainer.precision_plugin, "scaler", None) is not None


def _first_not_finite(
    tensors: Iterable[tuple[str, Tensor]], allow_infinite: bool = False
) -> str | None:
    """A parameter may be infinite: that is how a probability of 0 is stored."""
    flags = {k: (t.isnan() if allow_infinite else ~t.isfinite()).any() for k, t in tensors}
    if not flags or not torch.stack(list(flags.values())).any():  # one wait for the device
        return None
    return next(name for name, flag in flags.items() if flag).removeprefix("model.")
