"""Writing a checkpoint whole or not at all, and opening it from its path alone."""

import io
import os
import pickle
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import torch
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException
from pytorch_lightning.plugins import TorchCheckpointIO
from torch import Tensor

from torchssm._core import TooLargeError, building_for, check_memory
from torchssm.models import SequenceModel
from torchssm.storage.internal import write_atomically
from torchssm.training._building import build, check_listed
from torchssm.training._methods.task import CONFIG_KEY, SequenceTask

FORMAT_VERSION = 1
_VERSION_KEY = "format_version"
_MALFORMED = (AttributeError, LookupError, RuntimeError, TypeError, ValueError)
_UNREADABLE = (OSError, EOFError, pickle.UnpicklingError, zipfile.BadZipFile, zlib.error)


class CheckpointFiles(TorchCheckpointIO):
    """Makes a Trainer use `write_checkpoint` and `read_checkpoint`.

    Lightning's own writer moves a file from the temporary folder, which is a copy that a kill can
    cut short if that folder is on another disk.
    """

    def save_checkpoint(
        self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None
    ) -> None:
        # Lightning writes these in mid-epoch as SLURM requeues a job. A run resumes from its own.
        if not Path(path).name.startswith("hpc_ckpt_"):
            write_checkpoint(checkpoint, path)

    def load_checkpoint(self, path: Any, *_: Any, **__: Any) -> dict[str, Any]:
        return read_checkpoint(path)


def load_checkpoint(
    path: str | os.PathLike[str], model: SequenceModel | None = None
) -> SequenceModel:
    """Return the model in a run's checkpoint, on the CPU and in evaluation mode.

    The stored config builds the model if it names only this library's model classes and presets,
    with plain values. Otherwise, pass a `model` of the same form to load the values into.
    """
    checkpoint = read_checkpoint(path)
    if model is None:
        model = _stored_model(path, checkpoint)
        try:
            SequenceTask(model).load_state_dict(checkpoint["state_dict"])
        except RuntimeError as error:
            raise ValueError(f"{path} is damaged: its values do not fit its config.") from error
    else:
        SequenceTask(model).load_state_dict(checkpoint["state_dict"])
    return model.eval()


def write_checkpoint(checkpoint: dict[str, Any], path: str | os.PathLike[str]) -> None:
    buffer = io.BytesIO()
    torch.save(checkpoint | {_VERSION_KEY: FORMAT_VERSION}, buffer)
    write_atomically(Path(path), buffer.getvalue())


def read_checkpoint(path: str | os.PathLike[str]) -> dict[str, Any]:
    with open(path, "rb") as file:
        try:
            _check_archive(file)
            checkpoint = torch.load(file, map_location="cpu", weights_only=True)
        except TooLargeError:
            raise
        except (*_UNREADABLE, *_MALFORMED) as error:
            raise ValueError(f"{path} is damaged, or is no checkpoint of a run.") from error
    if not isinstance(checkpoint, dict) or not isinstance(checkpoint.get("state_dict"), dict):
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
    model = build(config["model"]["module"], _convert_="all")
    return model.to(torch.float64 if is_double else torch.float32)


def _stored_model(path: str | os.PathLike[str], checkpoint: dict[str, Any]) -> SequenceModel:
    """Build what a checkpoint describes, which may come from anyone."""
    config: Any = checkpoint.get(CONFIG_KEY)
    try:
        for group, key in (("model", "module"), ("trainer", "precision")):  # all that is read
            check_listed(config[group][key], most_values=os.path.getsize(path))
        tensors = (x for x in checkpoint["state_dict"].values() if isinstance(x, Tensor))
        with building_for(tensors):
            model = build_model(config)
        if not isinstance(model, SequenceModel):
            raise TypeError(f"it builds a {type(model).__name__}")
    except (*_MALFORMED, HydraException, OmegaConfBaseException) as error:
        cause = error.__cause__ if isinstance(error, HydraException) and error.__cause__ else error
        if isinstance(cause, TooLargeError):
            raise ValueError(f"Cannot load {path}: {cause}") from None
        reason = "it holds no model config" if config is None else str(cause).rstrip(".")
        raise ValueError(
            f"{path} does not describe a model made of torchssm's own parts: {reason}. Build the "
            "model yourself, and pass it as model=."
        ) from error
    return model


def _check_archive(file: BinaryIO) -> None:
    """Verify the checksums that `torch.save` writes, and `torch.load` ignores."""
    if zipfile.is_zipfile(file):
        with zipfile.ZipFile(file) as archive:
            check_memory(f"Unpacking {file.name}", sum(x.file_size for x in archive.infolist()))
            for member in archive.infolist():
                if member.CRC:  # torch can be told to write none
                    archive.read(member)
    file.seek(0)
