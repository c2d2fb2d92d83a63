"""Joining the processes of a run before Lightning would, so that they agree on a folder."""

from pytorch_lightning import Trainer


def join_ranks(trainer: Trainer) -> None:
    """Start the trainer's other processes, if it has any, and wait until all are connected."""
    strategy = trainer.strategy
    if strategy.launcher is not None:
        strategy.launcher.launch(lambda: None, trainer=trainer)
        strategy.setup_environment()


def check_strategy(trainer: Trainer) -> None:
    if getattr(trainer.strategy, "_start_method", "popen") != "popen":
        raise ValueError(
            "Every process must go through the whole run, which spawned and forked ones do not. "
            "Write trainer=ddp, and start the run from a script."
        )
