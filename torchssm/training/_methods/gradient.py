"""The method that trains by Adam through Lightning."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from pytorch_lightning.callbacks import EarlyStopping

from torchssm._core import check_choice, check_count, check_nonnegative
from torchssm.learning.internal import (
    NonFiniteError,
    best_start,
    blaming_divergence,
    check_trainable,
    fit_batches,
    is_noisy,
)
from torchssm.models import Classifies, SequenceModel
from torchssm.models.internal import OBJECTIVES
from torchssm.training._data.datamodule import SequenceDataModule
from torchssm.training._methods.base import Job, check_exact
from torchssm.training._methods.callbacks import Curves, EpochCheckpoints, FiniteSteps
from torchssm.training._methods.checkpoints import read_checkpoint
from torchssm.training._methods.task import SequenceTask
from torchssm.training._scoring.scores import SCORING_SEED


@dataclass(kw_only=True)
class GradientMethod:
    """Adam through Lightning, from the likeliest of several starts, with early stopping."""

    learning_rate: float
    restarts: int
    tol: float
    decay_patience: int
    patience: int
    network_learning_rate: float | None = None
    weight_decay: float = 0.0
    em_iterations: int = 0
    monitor: str = "train/loss"
    objective: str = "generative"

    @property
    def name(self) -> str:
        return "gradient" if self.objective == "generative" else self.objective

    def __post_init__(self) -> None:
        for key in ("learning_rate", "weight_decay", "tol"):
            check_nonnegative(key, getattr(self, key))
        if self.network_learning_rate is not None:
            check_nonnegative("network_learning_rate", self.network_learning_rate)
        check_count("em_iterations", self.em_iterations, least=0)
        check_choice("monitor", self.monitor, ("train/loss", "val/nll", "val/cross_entropy"))
        check_choice("objective", self.objective, OBJECTIVES)
        for key in ("restarts", "decay_patience", "patience"):
            check_count(key, getattr(self, key))

    def check(self, model: SequenceModel, data: SequenceDataModule) -> None:
        if self.em_iterations:
            check_trainable(model)
            check_exact(model, "method.em_iterations=0")
        if self.monitor.startswith("val/") and "val" not in data.parts:
            raise ValueError(
                f"monitor={self.monitor} needs a validation part. Raise data.val_fraction, or "
                "write method.monitor=train/loss."
            )
        needs_classes = self.objective == "discriminative" or self.monitor == "val/cross_entropy"
        if needs_classes and not isinstance(model, Classifies):
            raise ValueError(
                "objective=discriminative and monitor=val/cross_entropy need a classifier, got "
                f"{type(model).__name__}. Write model=hmm_classifier."
            )
        if needs_classes and "val" in data.parts and (data.parts["val"]["labels"] < 0).all():
            raise ValueError(
                "The validation part holds no label, so it has no cross-entropy. Raise "
                "data.val_fraction, or set it to 0."
            )

    def __call__(self, model: SequenceModel, job: Job) -> Curves:
        validated = "val" in job.data.parts
        resumed = job.last if job.last.exists() else None
        if resumed is None:
            self._start(model, job.data.parts["train"].sample())
        if isinstance(model, Classifies):  # only now, so that the start is generative
            model.objective = self.objective
        task = self._task(model, job)
        held_out = "val/nll" if self.objective == "generative" else "val/cross_entropy"
        monitor = held_out if validated else "train/loss"
        # The lowest of noisy training losses is only the luckiest, so the latest model is kept.
        ranking = None if is_noisy(model) and not validated else monitor
        checkpoints = EpochCheckpoints(job.checkpoint, job.last, ranking)
        stopping = EarlyStopping(monitor, min_delta=self.tol, patience=self.patience)
        callbacks = [FiniteSteps(), stopping, checkpoints]
        trainer = job.make_trainer(callbacks=callbacks, limit_val_batches=float(validated))
        with (
            _naming_checkpoint(job.checkpoint),
            blaming_divergence(lambda: trainer.global_step, "method.learning_rate"),
        ):
            trainer.fit(task, datamodule=job.data, ckpt_path=resumed, weights_only=True)
        if stopping.wait_count < self.patience and trainer.is_global_zero:
            warnings.warn(
                f"The {self.name} fit was still improving at its end; raise trainer.max_epochs.",
                stacklevel=1,
            )
        task.load_state_dict(read_checkpoint(job.checkpoint)["state_dict"])
        return checkpoints.curves

    def _start(self, model: SequenceModel, train: dict[str, Any]) -> None:
        _likeliest_start(model.eval(), train, self.restarts)
        if self.em_iterations:  # only a start, so it need not converge
            options: dict[str, Any] = {"max_iter": self.em_iterations, "tol": self.tol}
            fit_batches(model, [train], train, method="em", restarts=1, **options)
        model.train()

    def _task(self, model: SequenceModel, job: Job) -> SequenceTask:
        keys = ("learning_rate", "network_learning_rate", "weight_decay", "monitor")
        options = {key: getattr(self, key) for key in (*keys, "tol", "decay_patience")}
        return SequenceTask(model, config=job.stored_config, **options)


@contextmanager
def _naming_checkpoint(path: Path) -> Iterator[None]:
    try:
        yield
    except NonFiniteError as error:
        if not path.exists():
            raise
        raise NonFiniteError(f"{error} The best model so far is kept in {path}.") from error


@torch.no_grad()
def _likeliest_start(model: SequenceModel, train: dict[str, Any], restarts: int) -> None:
    """Initialise several times, and keep the start with the highest training likelihood."""
    if restarts == 1:
        model.initialize(**train, overwrite=False)
        return

    def run(attempt: int) -> dict[str, Any]:
        model.initialize(**train, attempt=attempt, overwrite=attempt > 0)
        return {"history": [model(**train, seed=SCORING_SEED).sum().nan_to_num(-math.inf).item()]}

    best_start(model, restarts, run)
