"""What the choices of the `method` config group have in common."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from pytorch_lightning import Trainer

from torchssm.learning.internal import Journal, is_noisy
from torchssm.models import SequenceModel
from torchssm.training._building import escaped
from torchssm.training._data.datamodule import SequenceDataModule
from torchssm.training._methods.callbacks import Curves
from torchssm.training._methods.checkpoints import read_checkpoint, write_checkpoint
from torchssm.training._methods.task import CONFIG_KEY


@dataclass(frozen=True)
class Job:
    """What a method has to work with."""

    data: SequenceDataModule
    config: dict[str, Any]  # resolved
    checkpoint: Path  # where the fitted model goes
    last: Path  # where progress goes; if it exists, the method carries on from there
    make_trainer: Callable[..., Trainer]  # the configured Trainer, given changes to its options

    @property
    def stored_config(self) -> dict[str, Any]:
        """The config as checkpoints hold it."""
        return escaped(self.config)

    def journal(self) -> Journal:
        """Return the progress of a method that runs outside Lightning, kept in `last`."""
        is_writer = self.make_trainer(logger=False).is_global_zero
        saved = read_checkpoint(self.last)["journal"] if self.last.exists() else {}
        return Journal(**saved, save=self._save_journal if is_writer else None)

    def _save_journal(self, journal: dict[str, Any]) -> None:
        state = {f"model.{name}": value for name, value in journal["parameters"].items()}
        checkpoint = {"state_dict": state, CONFIG_KEY: self.stored_config, "journal": journal}
        write_checkpoint(checkpoint, self.last)


class Method(Protocol):
    @property
    def name(self) -> str: ...

    def check(self, model: SequenceModel, data: SequenceDataModule) -> None:
        """Refuse a model or data that the options do not suit."""

    def __call__(self, model: SequenceModel, job: Job) -> Curves:
        """Fit the model in place, leave it in `job.checkpoint`, and return its learning curves."""


def check_exact(model: SequenceModel, remedy: str, method: str = "EM") -> None:
    if is_noisy(model):
        raise ValueError(
            f"{method} needs an exact likelihood, and that of {type(model).__name__} is a noisy "
            f"estimate. Write {remedy}."
        )
