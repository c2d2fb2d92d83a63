"""The file: a safetensors container whose header holds the description and its format version."""

import hashlib
import json
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from safetensors import SafetensorError, safe_open
from torch import Tensor

Description = dict[str, Any]
Tensors = dict[str, Tensor]

FORMAT_VERSION = 1
MIGRATIONS: dict[int, Callable[[Description, Tensors], None]] = {}
"""Entry n rewrites the contents of a version n file, in place, as those of version n + 1."""

_KEY, _CHECKSUM = "torchssm", "torchssm.sha256"
_HEADER_START = 8  # safetensors begins with the header's length


def write(path: Path, description: Description, tensors: Tensors) -> None:
    header = {"format_version": FORMAT_VERSION, **description}
    text = json.dumps(header, allow_nan=False, separators=(",", ":"))
    metadata = {_KEY: text, _CHECKSUM: _checksum(text, tensors)}
    write_atomically(path, _in_order(safetensors.torch.save(tensors, metadata)))


def _checksum(text: str, tensors: Tensors) -> str:
    digest = hashlib.sha256(text.encode())
    for name, tensor in sorted(tensors.items()):
        dtype = str(tensor.dtype).removeprefix("torch.")
        digest.update(json.dumps([name, dtype, list(tensor.shape)]).encode())
        if tensor.numel():
            digest.update(tensor.flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()


def _in_order(content: bytes) -> bytes:
    """Sort the header, so that one model gives one file: safetensors shuffles the metadata."""
    end = _HEADER_START + int.from_bytes(content[:_HEADER_START], "little")
    header = json.loads(content[_HEADER_START:end])
    text = json.dumps(header, sort_keys=True, separators=(",", ":")).encode()
    text += b" " * (-len(text) % 8)  # the tensors stay aligned
    return b"".join([len(text).to_bytes(_HEADER_START, "little"), text, memoryview(content)[end:]])


def write_atomically(path: Path, content: bytes) -> None:
    """Replace a file in one step, so that it never holds part of the content."""
    path = path.resolve()
    _refuse_folder(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            partial.chmod(path.stat().st_mode)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def read(path: Path) -> tuple[Description, Tensors]:
    """Return a file's contents in the current format version."""
    _refuse_folder(path)
    with path.open("rb") as raw:
        start = raw.read(_HEADER_START + 1)
    try:
        with safe_open(path, framework="pt") as file:
            header = file.metadata() or {}
            description = _description(path, header)
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
    except SafetensorError as error:
        raise ValueError(f"{path} {_diagnosis(start)}") from error
    if _CHECKSUM in header and header[_CHECKSUM] != _checksum(header[_KEY], tensors):
        raise ValueError(
            f"{path} is damaged: its contents do not match their checksum. Copy it again, or save "
            "the model again."
        )
    for version in range(description["format_version"], FORMAT_VERSION):
        MIGRATIONS[version](description, tensors)
    return description, tensors


def _description(path: Path, header: dict[str, str]) -> Description:
    if _KEY not in header:
        raise ValueError(
            f"{path} holds tensors but no model, so torchssm.save did not write it. "
            "Read bare weights with safetensors.torch.load_file and model.load_state_dict."
        )
    try:
        description = json.loads(header[_KEY])
        version = description["format_version"]
    except (ValueError, KeyError, TypeError, RecursionError):
        version = None
    if type(version) is not int or version < 1:
        raise ValueError(f"{path} is damaged: its description is unreadable. Copy it again.")
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, which is newer than this torchssm reads "
            f"(up to {FORMAT_VERSION}). Upgrade torchssm."
        )
    return description


def _diagnosis(start: bytes) -> str:
    if start[_HEADER_START:] in (b"", b"{"):
        return "is truncated or damaged. Copy it again, or save the model again."
    if start.startswith((b"PK\x03\x04", b"\x80")):
        return (
            "is not a torchssm model file: it looks like a pickle or a torch.save archive, "
            "which torchssm.load never opens. Give a file that torchssm.save wrote."
        )
    return "is not a torchssm model file. Give a file that torchssm.save wrote."


def _refuse_folder(path: Path) -> None:
    if path.is_dir():
        raise IsADirectoryError(
            f"{path} is a folder. Name a file, such as {path / 'model.safetensors'}."
        )
