"""Writing a checkpoint whole or not at all, and opening it from its path alone."""

import io
import os
import pickle
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from hydra.utils import get_object, instantiate
from pytorch_lightning.plugins import TorchCheckpointIO

from torchssm.models import SequenceModel
from torchssm.storage.internal import write_atomically
from torchssm.training._methods.task import CONFIG_KEY, SequenceTask

FORMAT_VERSION = 1
_VERSION_KEY = "format_version"


class CheckpointFiles(TorchCheckpointIO):
    """Makes a Trainer use `write_checkpoint` and `read_checkpoint`.

    Lightning's own writer moves a file from the temporary folder, which is a copy that a kill can
    cut short if that folder is on another disk.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        write_checkpoint(checkpoint, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)


def load_checkpoint(
    path: str | os.PathLike[str], model: SequenceModel | None = None
) -> SequenceModel:
    """Return the model in a run's checkpoint, on the CPU and in evaluation mode.

    The stored config builds the model if it names only this library's classes. Otherwise, pass a
    `model` of the same form to load the values into.
    """
    checkpoint = read_checkpoint(path)
    if model is None:
        config = checkpoint.get(CONFIG_KEY)
        if config is None or not all(map(_is_own, _targets(config["model"]["module"]))):
            raise ValueError(
                f"{path} does not describe a model made of torchssm's own parts. Build the model "
                "yourself, and pass it as model=."
            )
        model = build_model(config)
    SequenceTask(model).load_state_dict(checkpoint["state_dict"])
    return model.eval()


def write_checkpoint(checkpoint: dict[str, Any], path: str | os.PathLike[str]) -> None:
    buffer = io.BytesIO()
    torch.save(checkpoint | {_VERSION_KEY: FORMAT_VERSION}, buffer)
    write_atomically(Path(path), buffer.getvalue())


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
        except (OSError, RuntimeError, EOFError, LookupError, pickle.UnpicklingError) as error:
            raise ValueError(f"{path} is damaged, or is no checkpoint of a run.") from error
    if not isinstance(checkpoint, dict) or "state_dict" not in checkpoint:
        raise ValueError(f"{path} is no checkpoint of a run: it holds no state_dict.")
    version = checkpoint.get(_VERSION_KEY, FORMAT_VERSION)  # a user's own Trainer writes none
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} is in checkpoint format {version}, and this release reads format "
            f"{FORMAT_VERSION}. Upgrade torchssm."
        )
    return checkpoint


def build_model(config: dict[str, Any]) -> SequenceModel:
    """Build the model of a resolved config, in the dtype that its trainer works in."""
    is_double = str(config["trainer"]["precision"]).startswith("64")
    model = instantiate(config["model"]["module"], _convert_="all")
    return model.to(torch.float64 if is_double else torch.float32)


def _targets(node: Any) -> Iterator[str]:
    if isinstance(node, dict):
        if "_target_" in node:
            yield str(node["_target_"])
        node = list(node.values())
    if isinstance(node, list | tuple):
        for child in node:
            yield from _targets(child)


def _is_own(target: str) -> bool:
    # The second test rules out what the library merely imports.
    prefix = "torchssm."
    return target.startswith(prefix) and getattr(get_object(target), "__module__", "").startswith(
        prefix
    )
