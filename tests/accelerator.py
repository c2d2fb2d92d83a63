"""A pretend accelerator, for machines that have none.

Its tensors say that they are on the meta device, so the library takes the paths that it would on
a GPU. Unlike true meta tensors they hold values, so checks run and results can be compared.
"""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from torchssm._core.guards import readable

aten = torch.ops.aten
DEVICE, HOST = torch.device("meta"), torch.device("cpu")

_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# Their results are Python values or have shapes that depend on the data, or CUDA reads a status.
_WAITING = {
    aten._local_scalar_dense,
    aten.is_nonzero,
    aten.equal,
    aten.allclose,
    aten.nonzero,
    aten.masked_select,
    aten.bincount,
    aten._unique2,
    aten.unique_dim,
    aten.unique_consecutive,
    aten._linalg_check_errors,
    aten._linalg_eigh,
    aten._linalg_svd,
    aten.linalg_eig,
    aten.linalg_matrix_exp,
}


class OnDevice(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        new = torch.Tensor._make_wrapper_subclass(
            cls, held.shape, held.stride(), held.storage_offset(), dtype=held.dtype, device=DEVICE
        )
        new.held = held
        return new

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        raise RuntimeError("Use this tensor within `with Accelerator():`.")

    def __repr__(self):
        return f"OnDevice({self.held})"

    def tolist(self):
        return self.cpu().tolist()


class Accelerator(TorchDispatchMode):
    """Runs operators on `DEVICE`, and refuses those that mix it with the host as CUDA would.

    `waits` names each operator at which the host would wait for the device, copies either way
    included. `launches` counts all that are not views.
    """

    def __init__(self):
        super().__init__()
        self.waits, self.launches, self._literals = [], 0, _Literals()

    def __enter__(self):
        self._literals.__enter__()
        # The library would take this for tracing, and skip the reads that it makes on a GPU.
        self._readable, readable.__code__ = readable.__code__, (lambda *values: True).__code__
        return super().__enter__()

    def __exit__(self, *error):
        super().__exit__(*error)
        self._literals.__exit__(*error)
        readable.__code__ = self._readable

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        placed, strays, packet = {}, [], func.overloadpacket

        def unwrap(value):
            if isinstance(value, OnDevice):
                placed[id(value.held)] = value
                return value.held
            if isinstance(value, torch.Tensor) and value.ndim:
                strays.append(value)
            return [unwrap(item) for item in value] if isinstance(value, list | tuple) else value

        def wrap(value):
            if isinstance(value, torch.Tensor):
                in_place = func._schema.is_mutable and id(value) in placed
                return placed[id(value)] if in_place else OnDevice(value)
            return type(value)(map(wrap, value)) if isinstance(value, list | tuple) else value

        held, options = unwrap(args), {key: unwrap(x) for key, x in (kwargs or {}).items()}
        target = options.get("device") or (DEVICE if placed else HOST)
        if target == HOST and not placed:
            return func(*args, **options)
        if "device" in options:
            options["device"] = HOST
        indexes = packet in _INDEXING and isinstance(args[0], OnDevice)
        if strays and placed and not (indexes or packet is aten.copy_):
            raise RuntimeError(f"{func} got a host tensor of shape {tuple(strays[0].shape)}.")
        masks = indexes and any(i is not None and i.dtype == torch.bool for i in args[1])
        if packet in _WAITING or masks or strays or target == HOST:
            self.waits.append(str(func))
        self.launches += not func.is_view
        result = func(*held, **options)
        stays = target == HOST or (packet is aten.copy_ and not isinstance(args[0], OnDevice))
        return result if stays else wrap(result)


class _Literals(TorchFunctionMode):
    """Keeps the values of Python numbers, which torch drops on their way to the meta device."""

    def __torch_function__(self, func, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if func is torch.Tensor.new_tensor and args[0].is_meta:
            func, kwargs = torch.tensor, {"dtype": args[0].dtype, "device": DEVICE, **kwargs}
            args = args[1:]
        is_literal = func in (torch.tensor, torch.as_tensor) and not torch.is_tensor(args[0])
        if is_literal and kwargs.get("device") == DEVICE:
            return func(*args, **{**kwargs, "device": HOST}).to(DEVICE)
        if func is torch.Tensor.__setitem__ and isinstance(args[2], int | float):
            args = (*args[:2], args[0].new_full((), args[2]))
        if func is torch.Tensor.__getitem__ and args[0].is_meta and isinstance(args[1], tuple):
            args = args[0], tuple(torch.tensor(i) if isinstance(i, list) else i for i in args[1])
        return func(*args, **kwargs)
