"""One LightningModule for all models."""

from typing import Any

import torch
from pytorch_lightning import LightningModule
from pytorch_lightning.utilities.types import OptimizerLRScheduler
from torch import Tensor
from torchmetrics import Metric

from torchssm._core import State, full_precision, random_scope
from torchssm.learning.internal import check_finite, is_noisy, locating
from torchssm.models import SequenceModel
from torchssm.parameters.internal import constrained_in
from torchssm.training._data.splits import model_arguments, scored_lengths
from torchssm.training._data.subset import Arguments, cut
from torchssm.training._methods.precision import networks_autocast
from torchssm.training._scoring.metrics import NegativeLogLikelihood
from torchssm.training._scoring.scores import SCORING_SEED, Scores

CONFIG_KEY = "config"
_DECAY = 0.5


class SequenceTask(LightningModule):
    """Maximises a model's log-likelihood plus its log prior, by Adam.

    It logs "train/loss", "val/nll" and "test/nll", all in nats per time step. Labels count in the
    loss alone. Held-out ones add "accuracy" and "cross_entropy" for a classifier, and
    "state_accuracy" for other models. A noisy likelihood is scored with the same seed each time.

    Args:
        model: Already initialised from the data.
        tol: The learning rate halves when `monitor` has fallen by less than this for
            `decay_patience` epochs running. It is a difference, so it has no units.
        config: Plain values to store in checkpoints, from which `load_checkpoint` builds the model.
        network_learning_rate, weight_decay: For plain `nn.Parameter`s, such as a network's weights,
            as in AdamW. Constrained parameters never decay. The rate is `learning_rate` by default.
    """

    def __init__(
        self,
        model: SequenceModel,
        *,
        learning_rate: float = 0.05,
        tol: float = 1e-5,
        decay_patience: int = 2,
        config: dict[str, Any] | None = None,
        network_learning_rate: float | None = None,
        weight_decay: float = 0.0,
        monitor: str = "train/loss",
    ) -> None:
        super().__init__()
        self.model, self.config = model, config
        self.learning_rate, self.tol, self.decay_patience = learning_rate, tol, decay_patience
        self.network_learning_rate, self.weight_decay = network_learning_rate, weight_decay
        self.monitor = monitor
        self.train_loss = NegativeLogLikelihood()
        self.val_scores, self.test_scores = Scores(model), Scores(model)
        self._carried: dict[bool, State] = {}  # what the latest window left, by `training`

    def forward(self, batch: Arguments, labelled: bool = False) -> Tensor:
        """Return the log-likelihood (B,) of each sequence's scored steps, given its context."""
        arguments, context = model_arguments(batch, labelled), batch.get("context")
        with locating(batch.get("rows"), batch.get("start")):
            if "turn" in batch:
                scored = self._carry_on(arguments, self._state_before(batch))
            elif context is None:
                return self._checked(self.model(**arguments), arguments)
            else:
                scored = self._after(arguments, context)
        return scored * (scored_lengths(batch) > 0)

    def training_step(self, batch: Arguments) -> Tensor:
        with networks_autocast(self.model, self.device), full_precision(self.device):
            log_likelihood = self(batch, labelled=True).sum()
            objective = log_likelihood + batch.get("share", 1) * self.model.log_prior()
        self.train_loss.update(objective, scored_lengths(batch))
        self._log("train/loss", self.train_loss)
        # A batch's own count would give the steps of short sequences more weight.
        return -objective / batch.get("mean_steps", scored_lengths(batch).sum())

    def validation_step(self, batch: Arguments) -> None:
        self._score("val", self.val_scores, batch)

    def test_step(self, batch: Arguments) -> None:
        self._score("test", self.test_scores, batch)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.AdamW(self._groups(), lr=self.learning_rate, weight_decay=0)
        scheduler = torch.optim.lr_scheduler.ReduceLROnPlateau(
            optimizer,
            factor=_DECAY,
            patience=self.decay_patience - 1,
            threshold=self.tol,
            threshold_mode="abs",
        )
        schedule: Any = {"scheduler": scheduler, "monitor": self.monitor}
        return {"optimizer": optimizer, "lr_scheduler": schedule}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint[CONFIG_KEY] = self.config

    def _state_before(self, batch: Arguments) -> State | None:
        return self._carried[self.training] if batch.get("turn", 0) else None

    def _carry_on(self, arguments: dict[str, Any], state: State | None) -> Tensor:
        filtered, after = self.model.advance(**arguments, state=state)
        self._carried[self.training] = after.detach()
        return self._checked(filtered.log_likelihood, arguments | {"state": state})

    def _after(self, arguments: dict[str, Any], context: Tensor) -> Tensor:
        # A sequence cannot be empty, so with no context the first step is cut off and added back.
        edge, is_scored = context.clamp(min=1), context == 0
        if is_noisy(self.model):
            before, after = self._in_one_pass(arguments, edge)
            self._checked(before + after, arguments)
            return after + before * is_scored
        total = self._checked(self.model(**arguments), arguments)
        return total - self.model(**arguments | {"lengths": edge}) * ~is_scored

    def _in_one_pass(self, arguments: dict[str, Any], edge: Tensor) -> tuple[Tensor, Tensor]:
        """Score the steps before and after `edge`. A difference of two passes would be noisier."""
        rows = torch.arange(len(edge), device=edge.device)
        head: dict[str, Any] = cut(arguments, rows, torch.zeros_like(edge), edge)
        tail: dict[str, Any] = cut(arguments, rows, edge, arguments["lengths"])
        filtered, state = self.model.advance(**head)
        return filtered.log_likelihood, self.model(**tail, state=state)

    def _checked(self, log_likelihood: Tensor, arguments: dict[str, Any]) -> Tensor:
        check_finite(self.model, log_likelihood, **arguments)
        return log_likelihood

    def _groups(self) -> list[dict[str, Any]]:
        raw = {parameter.raw for parameter in constrained_in(self)}
        trainable = [parameter for parameter in self.parameters() if parameter.requires_grad]
        plain = {
            "params": [p for p in trainable if p not in raw],
            "weight_decay": self.weight_decay,
        }
        if self.network_learning_rate is not None:
            plain["lr"] = self.network_learning_rate
        return [{"params": [p for p in trainable if p in raw]}, plain]

    def _score(self, part: str, scores: Scores, batch: Arguments) -> None:
        state, seed = self._state_before(batch), SCORING_SEED + int(batch.get("turn", 0))
        with random_scope(None, seed, self.device), full_precision(self.device):
            metrics = scores(self.model, batch, self(batch), state)
        for name, metric in metrics.items():
            self._log(f"{part}/{name}", metric)

    def _log(self, name: str, metric: Metric) -> None:
        self.log(name, metric, on_step=False, on_epoch=True, prog_bar=True)
