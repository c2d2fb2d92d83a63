"""A progress bar for epochs too short to deserve one each."""

from typing import Any

from pytorch_lightning import LightningModule, Trainer
from pytorch_lightning.callbacks import ProgressBar
from tqdm.auto import tqdm


class EpochProgress(ProgressBar):
    """Counts epochs and shows the latest losses, on a terminal only."""

    _bar: Any

    def on_train_start(self, trainer: Trainer, task: LightningModule) -> None:
        hidden = None if trainer.is_global_zero else True
        self._bar = tqdm(desc="gradient", unit=" epochs", disable=hidden, leave=False)

    def on_train_epoch_end(self, trainer: Trainer, task: LightningModule) -> None:
        losses = {name: f"{value:.5f}" for name, value in trainer.progress_bar_metrics.items()}
        self._bar.set_postfix(losses, refresh=False)
        self._bar.update()

    def on_train_end(self, trainer: Trainer, task: LightningModule) -> None:
        self._bar.close()

    def disable(self) -> None:
        """Lightning calls this on all processes but the first, whose bars are hidden anyway."""
