"""Lightning's Trainer, as the `trainer` config group builds it."""

from typing import Any

import torch
from pytorch_lightning import Trainer


def make_trainer(accelerator: str, precision: str | int, **options: Any) -> Trainer:
    """Refuse a device or a precision that cannot work, rather than run on another."""
    if accelerator == "cuda" and not torch.cuda.is_available():
        cause = "finds none" if torch.version.cuda else "is built without CUDA"
        raise ValueError(
            f"This trainer needs an NVIDIA GPU, and torch {torch.__version__} {cause}. Write "
            "trainer=cpu, or install a CUDA build of torch on a machine with a GPU."
        )
    if str(precision) in ("16-true", "bf16-true"):
        raise ValueError(
            f"trainer.precision={precision} would hold probabilities and covariances in 16 bits. "
            "Write bf16-mixed, which keeps that to the networks, or 32-true."
        )
    given: dict[str, Any] = {"accelerator": accelerator, "precision": precision}
    return Trainer(**given, **options)
