"""A digest of all that a run learns from and is scored on."""

import hashlib
import json
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

import torch

from torchssm._core import valid_steps
from torchssm.data import Table
from torchssm.training._data.subset import Subset


def fingerprint(parts: Mapping[str, Subset], table: Table) -> str:
    """Hash each part's values in order, and what symbols and labels stand for.

    Stored runs hold the result, so it must not depend on padding or on the size of the pieces.
    """
    digests: dict[str, Any] = defaultdict(hashlib.sha256)
    for name, part in parts.items():
        for piece in part.pieces():
            valid = valid_steps(piece["lengths"], piece["y"].shape[1])
            for field in piece.keys() - {"lengths"}:
                values = piece[field][valid].double()
                values.masked_fill_(values.isnan(), torch.inf)  # NaN has many bit patterns
                digests[f"{name}/{field}"].update(values.numpy().data)
        digests[f"{name}/lengths"].update(part.lengths.contiguous().numpy().data)
    hashed = {key: digest.hexdigest() for key, digest in digests.items()}
    text = json.dumps([hashed, list(table.symbols.values()), table.label_names], sort_keys=True)
    return f"sha256:{hashlib.sha256(text.encode()).hexdigest()}"
