"""NumPy files."""

from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pandas as pd
import torch

from torchssm.data._formats import check_unpacked_size, parsing
from torchssm.data._options import Options, as_list
from torchssm.data._roles import Roles
from torchssm.data._table import Table

_KEYS = ("y", "lengths", "times", "inputs", "labels")


def read_arrays(
    path: Path, roles: Roles, options: Options, schema: dict[str, Any]
) -> Table | pd.DataFrame:
    """Return a table, or a DataFrame if the file holds columns that are yet to be given roles."""
    arrays = _load(path, options)
    first = next(iter(arrays.values()), np.empty(0))
    if len(arrays) == 1 and first.dtype.names:
        return pd.DataFrame(first.ravel())
    shapes = {name: array.shape for name, array in arrays.items()}
    batched = {"y"} <= set(arrays) <= set(_KEYS)
    by_name = not set(arrays).isdisjoint(roles.names())
    if len(arrays) == 1 and (first.ndim > 1 or not by_name):
        arrays = {"y": first}
    elif first.ndim == 1 and len(set(shapes.values())) == 1 and (by_name or not batched):
        return pd.DataFrame(arrays)
    elif not batched:
        raise ValueError(
            f"{path} holds {shapes}. Expected columns of one length, or `y` with any of "
            f"{', '.join(_KEYS[1:])}."
        )
    return _unnamed(path, arrays, roles, options, schema)


def _unnamed(
    path: Path, arrays: dict[str, np.ndarray], roles: Roles, options: Options, schema: dict
) -> Table | pd.DataFrame:
    """Number the columns of `y`, or name them as the schema does."""
    y = arrays["y"]
    if not 1 <= y.ndim <= 3 or not y.size:
        raise ValueError(f"{path} has shape {y.shape}. Expected (T,), (T, D) or (B, T, D).")
    if options.layout == "wide" and y.ndim == 2:
        if len(arrays) == 1 and (roles.unobserved() or options.missing or options.symbols):
            return pd.DataFrame(y.astype(y.dtype.newbyteorder("=")))
        y = y[..., None]
        arrays = arrays | {"y": y}
    names = [str(index) for index in range(y.shape[-1] if y.ndim > 1 else 1)]
    if len(schema.get("columns", ())) == len(names):
        names = list(schema["columns"])
    asked = [*roles.unobserved(), *as_list(options.missing), *as_list(options.symbols)]
    if roles.columns in (None, names) and not asked and y.dtype.kind in "biuf":
        return _table(path, arrays, names, options, schema)
    if y.ndim == 3 or len(arrays) > 1:
        raise ValueError(
            f"{path} is read whole and must hold numbers, so leave out `missing` and the names of "
            "columns. An npz file can hold `times`, `inputs` and `labels` beside `y`."
        )
    options.check_size(str(path), 8 * y.size, "Leave out the names of columns to map it,")
    return pd.DataFrame(y.astype(y.dtype.newbyteorder("=")), columns=names)


def _load(path: Path, options: Options) -> dict[str, np.ndarray]:
    if path.suffix.lower() == ".npz":
        check_unpacked_size(path, "npz", options)
        with parsing(path, "npz"), np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    with parsing(path, "npy"):
        try:
            return {"y": np.lib.format.open_memmap(path, mode="c")}
        except OSError:  # copy-on-write is refused for a file larger than memory
            return {"y": np.lib.format.open_memmap(path, mode="r")}


def _sharing(array: np.ndarray) -> torch.Tensor:
    """Return a tensor on an array's memory. Torch would warn of a map that is read-only."""
    if not array.flags.writeable:
        interface = array.__array_interface__ | {"data": (array.ctypes.data, False)}
        array = np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))
    return torch.from_numpy(array)


def _table(
    path: Path, arrays: dict[str, np.ndarray], names: list[str], options: Options, schema: dict
) -> Table:
    y = arrays["y"]
    steps = y.shape[:2] if y.ndim == 3 else y.shape[:1]
    if y.dtype not in (np.float32, np.float64) or not isinstance(y, np.memmap):
        options.check_size(f"{path}, in float64,", 8 * y.size)
        y = np.array(y, np.float64)
    y = y.reshape(-1, steps[-1], len(names)) if y.ndim < 3 else y
    lengths = arrays.get("lengths", np.full(len(y), steps[-1])).reshape(-1)
    counted = lengths.dtype.kind in "iu" and len(lengths) == len(y)
    if not counted or lengths.min() < 1 or lengths.max() > steps[-1]:
        raise ValueError(f"{path}: `lengths` must be {len(y)} integers from 1 to {steps[-1]}.")
    table = Table(_sharing(y), torch.tensor(lengths).long(), None, None, names)
    symbols = {name: tuple(known) for name, known in schema.get("symbols", {}).items()}
    table = table._replace(schema=schema or {"columns": names}, symbols=symbols)
    if options.layout is not None:
        table = table._replace(schema=table.schema | {"layout": options.layout})
    return table if len(arrays) == 1 else _with_companions(path, table, arrays, steps)


def _with_companions(
    path: Path, table: Table, arrays: dict[str, np.ndarray], steps: tuple[int, ...]
) -> Table:
    padding = torch.arange(steps[-1]) >= table.lengths[:, None]
    table.y[padding] = torch.nan

    def companion(name: str, filler: float) -> Any:
        if (array := arrays.get(name)) is None:
            return None
        extra = array.ndim - len(steps)
        if array.shape[: len(steps)] != steps or extra > (name == "inputs"):
            raise ValueError(
                f"{path}: `{name}` has shape {array.shape}, but `y` has {steps} steps."
            )
        if array.dtype.kind not in ("iu" if name == "labels" else "biuf"):
            raise ValueError(f"{path}: `{name}` cannot be of type {array.dtype}. Save numbers.")
        values = torch.from_numpy(array.astype(np.float64)).reshape(*padding.shape, -1)
        if not values[~padding].isfinite().all():
            raise ValueError(f"{path}: `{name}` holds NaN or infinity. Fill it in.")
        values[padding] = filler
        return values if name == "inputs" else values[..., 0]

    table = table._replace(times=companion("times", torch.nan), inputs=companion("inputs", 0))
    if table.times is not None and (table.times.diff() <= 0).any():
        raise ValueError(f"{path}: `times` must increase within each sequence. Sort the steps.")
    if (labels := companion("labels", -1)) is None:
        return table
    known = table.schema.get("label_names") or [str(int(x)) for x in labels[labels != -1].unique()]
    numbers = pd.Index([*map(str, known)]).get_indexer(labels.long().numpy().ravel().astype(str))
    indices = torch.from_numpy(numbers).reshape(labels.shape)
    if ((indices < 0) & (labels != -1)).any():
        raise ValueError(f"{path}: `labels` holds values other than the model's {list(known)}.")
    schema = table.schema | {"label_names": list(known)}
    return table._replace(labels=indices, label_names=tuple(known), schema=schema)
