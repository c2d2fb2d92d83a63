"""Find or build a module for each one that a file describes, and then fill them in."""

import inspect
import os
from pathlib import Path
from types import MethodType
from typing import Any, NamedTuple, NoReturn, TypeVar, overload

import torch
from torch import Tensor, nn

from torchssm._core import (
    TooLargeError,
    buffer_table,
    building_for,
    check_stored,
    module_table,
    parameter_table,
    random_scope,
    reads_own_state,
)
from torchssm.parameters import Constrained, Part
from torchssm.parameters.internal import is_library
from torchssm.storage import _classes as classes
from torchssm.storage import _file as file
from torchssm.storage import _names as names
from torchssm.storage import _soundness as soundness
from torchssm.storage._values import decode

Model = TypeVar("Model", bound=nn.Module)

_SUPPLY = "Build the model as it was when saved, and call torchssm.load(path, model)."


@overload
def load(path: str | os.PathLike[str], model: None = None) -> Any: ...
@overload
def load(path: str | os.PathLike[str], model: Model) -> Model: ...
def load(path: str | os.PathLike[str], model: nn.Module | None = None) -> Any:
    """Read a model that `save` wrote, in the dtype it had. Nothing is imported or unpickled.

    Args:
        model: An instance to fill in place and return, which a model with your own modules or
            functions needs. It keeps its device, and is left as it was if it does not fit.
            Without one, the model is built on the CPU.
    """
    if model is not None and not isinstance(model, nn.Module):
        raise TypeError(f"model must be an nn.Module to load into, got {type(model).__name__}.")
    description, tensors = file.read(Path(path).expanduser())
    try:
        soundness.check_contents(description["modules"], tensors)
        spare = torch.empty(soundness.allowance(tensors), device="meta")  # takes no memory
        # Constructors draw starting values.
        with random_scope(None, 0, torch.device("cpu")), building_for([*tensors.values(), spare]):
            return _Reader(description["modules"], tensors, model).read()
    except (_MisfitError, TooLargeError) as error:
        raise ValueError(f"Cannot load {path}: {error}") from None
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        raise ValueError(
            f"{path} is damaged, or comes from a newer torchssm: {type(error).__name__}: {error}. "
            "Copy it again, or upgrade torchssm."
        ) from error


class _MisfitError(Exception):
    """The file is sound, but describes something that is not at hand."""


class _External(NamedTuple):
    """An option that the supplied instance keeps."""

    kind: str


class _MethodOf(NamedTuple):
    """A method that a constructor handed to a part. The file says whose it is, never which."""

    path: str


class _Plan(NamedTuple):
    """A module, and all that is to be written into it."""

    module: nn.Module
    parts: dict[str, nn.Module]
    tensors: dict[str, tuple[Tensor, Tensor]]  # the tensor to keep, and its values
    options: dict[str, Any]
    frozen: set[str]
    training: bool
    extra_state: list[Any]  # one or none


class _Reader:
    """Checks the whole file against the modules before it changes any that the user supplied."""

    def __init__(self, nodes: dict[str, Any], tensors: file.Tensors, model: nn.Module | None):
        self.nodes, self.tensors, self.model = nodes, tensors, model
        self.classes = classes.registry()
        self.supplied = set() if model is None else {id(module) for module in model.modules()}
        owned = [] if model is None else [*model.parameters(), *model.buffers()]
        self.device = owned[0].device if owned else torch.device("cpu")
        self.modules: dict[str, nn.Module] = {}
        self.targets: dict[str, Tensor] = {}
        self.taken: set[int] = set()  # a module or tensor stands for only one in the file
        self.plans: list[_Plan] = []

    def read(self) -> nn.Module:
        if self.model is not None and not self._is_kind(names.ROOT, self.model):
            self._wrong_kind(names.ROOT, self.model)
        root = self._module(names.ROOT, self.model)
        for plan in self.plans:
            self._write(plan)
        return root

    def _module(self, path: str, present: nn.Module | None = None) -> nn.Module:
        """Settle a module. `present` is what its parent's constructor, or the user, put there."""
        if path not in self.modules:
            module = self.modules[path] = self._choose(path, present)
            self.taken.add(id(module))
            self.plans.append(self._plan(path, module))
        return self.modules[path]

    def _choose(self, path: str, present: nn.Module | None) -> nn.Module:
        node = self.nodes[path]
        cls = self.classes.get(node["class"])
        if present is not None and self._can_keep(path, present):
            return present
        if cls is not None and issubclass(cls, Constrained):
            if isinstance(present, Constrained) and id(present) not in self.supplied:
                self._check_replaced(path, present)
            blank = cls.__new__(cls)  # it is no more than its tensors and options
            nn.Module.__init__(blank)
            return blank
        if cls is not None and "arguments" in node:
            return self._construct(path, cls)
        if id(present) in self.supplied and id(present) not in self.taken:
            self._wrong_kind(path, present)
        if node["class"].startswith(classes.EXTERNAL) or "arguments" not in node:
            self._needs_instance(path, node["class"])
        raise _MisfitError(
            f"{path} is a {node['class']}, which this torchssm does not have. Upgrade torchssm."
        )

    def _check_replaced(self, path: str, built: Constrained) -> None:
        """Tell a parameter that the user replaced from a size that was damaged."""
        if built.raw.numel() > soundness.allowance(self.tensors):
            check_stored(path, tuple(built.shape))

    def _can_keep(self, path: str, present: nn.Module) -> bool:
        """Whether the module in place will do. The saved one may have replaced its like."""
        node = self.nodes[path]
        if id(present) in self.taken or not self._is_kind(path, present):
            return False
        if id(present) in self.supplied:
            return True
        if isinstance(present, Constrained):
            # One odd shape is damage. In another parameter, both of these differ.
            saved = node["parameters"]["raw"], node["buffers"]["_default"]
            return any(self.tensors[key].shape == present.raw.shape for key in saved)
        return "arguments" not in node

    def _construct(self, path: str, cls: type[nn.Module]) -> nn.Module:
        readers = {"$module": self._module, "$external": lambda k: self._needs_instance(path, k)}
        first = len(self.plans)
        arguments = self._decode(self.nodes[path]["arguments"], readers)
        for plan in self.plans[first:]:  # a constructor may check the values of its parts
            self._write(plan)
        signature = inspect.signature(cls)
        if unknown := arguments.keys() - signature.parameters.keys():
            raise TypeError(f"{cls.__name__} takes no {', '.join(sorted(unknown))}")
        bound = signature.bind_partial()
        bound.arguments.update(arguments)
        return cls(*bound.args, **bound.kwargs)

    def _plan(self, path: str, module: nn.Module) -> _Plan:
        node, present = self.nodes[path], names.parts_of(module)
        paths = node.get("parts", {})
        if id(module) in self.supplied and not is_library(type(module)):
            self._check_names(path, paths, present)
        elif id(module) not in self.supplied and isinstance(module, Part):
            soundness.check_whole(path, node, module)
        soundness.check_options(path, node, module)
        parts = {name: self._module(at, present.get(name)) for name, at in paths.items()}
        extra = [self._decode(node["extra_state"], {})] if "extra_state" in node else []
        tensors, options = self._tensors(path, module), self._options(path, module)
        frozen = set(node.get("frozen", ()))
        return _Plan(module, parts, tensors, options, frozen, bool(node["training"]), extra)

    def _tensors(self, path: str, module: nn.Module) -> dict[str, tuple[Tensor, Tensor]]:
        node, present = self.nodes[path], names.tensors_of(module)
        parameters = node.get("parameters", {})
        keys = parameters | node.get("buffers", {})
        if present.keys() - keys.keys() or not isinstance(module, Part | Constrained):
            self._check_names(path, keys, present)
        # A module that reads its own state may size its buffers to suit.
        resizes = reads_own_state(module)
        pairs = {}
        for name, key in keys.items():
            saved, old = self.tensors[key], present.get(name)
            if old is not None and (name in parameters or not resizes):
                self._check_same(f"the shape of {key}", tuple(saved.shape), tuple(old.shape))
            if key not in self.targets:
                if old is None or id(old) in self.taken:
                    old = torch.empty(0, device=self.device)
                    old = nn.Parameter(old) if name in parameters else old
                self.targets[key] = old
                self.taken.add(id(old))
            pairs[name] = self.targets[key], saved
        return pairs

    def _options(self, path: str, module: nn.Module) -> dict[str, Any]:
        readers = {"$external": _External, "$method_of": _MethodOf}
        options, present = self._decode(self.nodes[path]["options"], readers), vars(module)
        # Lists of sizes and columns lay a part out, and cannot change once it is built.
        is_laid_out = id(module) in self.supplied and is_library(type(module))
        for name, value in options.items():
            if isinstance(value, _External):
                if present.get(name) is None and name not in module_table(module):
                    self._needs_instance(f"{path}.{name}", value.kind)
            elif isinstance(value, _MethodOf):
                if not inspect.ismethod(present.get(name)):
                    self._needs_instance(f"{path}.{name}", "method")
            elif not names.is_option(name) or callable(getattr(type(module), name, None)):
                raise ValueError(f"{path} has no option {name!r}")
            elif is_laid_out and isinstance(value, list | tuple) and name in present:
                self._check_same(f"{path}.{name}", value, present[name])
        return options

    def _write(self, plan: _Plan) -> None:
        module = plan.module
        names.set_parts(module, plan.parts)
        for name, (target, saved) in plan.tensors.items():
            # The tensor stays the same object, as an optimiser or a function may hold it.
            target.requires_grad_(False).grad = None
            device = target.device if id(module) in self.supplied else self.device
            target.data = saved.to(device, copy=True)
            vars(module).pop(name, None)
            if isinstance(target, nn.Parameter):
                target.requires_grad_(name not in plan.frozen)
                parameter_table(module)[name] = target
            else:
                buffer_table(module)[name] = target
        for name, value in plan.options.items():
            if isinstance(value, _MethodOf):
                method = getattr(module, name)
                value = MethodType(method.__func__, self.modules.get(value.path, method.__self__))
            if not isinstance(value, _External):
                object.__setattr__(module, name, value)
        for state in plan.extra_state:
            module.set_extra_state(state)
        module.training = plan.training

    def _decode(self, value: Any, readers: dict[str, Any]) -> Any:
        data = {
            "$tensor": lambda key: self.tensors[key].to(self.device, copy=True),
            "$array": lambda key: self.tensors[key].numpy().copy(),
        }
        return decode(value, data | readers)

    def _is_kind(self, path: str, module: nn.Module) -> bool:
        return classes.class_name(type(module)) == self.nodes[path]["class"]

    def _wrong_kind(self, path: str, module: Any) -> NoReturn:
        saved, given = self.nodes[path]["class"], classes.class_name(type(module))
        raise _MisfitError(f"{path} is {saved} in the file and {given} in the model. {_SUPPLY}")

    def _check_names(self, path: str, saved: dict[str, Any], present: dict[str, Any]) -> None:
        self._check_same(f"what {path} holds", sorted(saved), sorted(present))

    def _check_same(self, what: str, saved: Any, present: Any) -> None:
        if saved != present:
            raise _MisfitError(
                f"{what} is {saved} in the file and {present} in the model. {_SUPPLY}"
            )

    def _needs_instance(self, path: str, kind: str) -> NoReturn:
        kind = kind.removeprefix(classes.EXTERNAL)
        raise _MisfitError(f"{path} needs your own code ({kind}), which no file holds. {_SUPPLY}")
