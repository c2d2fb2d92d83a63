"""Describe a model, module by module, and write it."""

import inspect
import os
import warnings
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Distribution

from torchssm.models import SequenceModel, StateSpaceModel
from torchssm.models.internal import captured_tensors
from torchssm.parameters import Constrained
from torchssm.parameters.internal import added_attributes, is_library, recorded_arguments
from torchssm.storage import _classes as classes
from torchssm.storage import _file as file
from torchssm.storage import _names as names
from torchssm.storage._soundness import nan_parameter
from torchssm.storage._values import NotDataError, encode

_INHERITED = {"metadata": SequenceModel, "prior": Constrained}  # kept for a user's subclass too


def save(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write a model to one safetensors file, which is replaced whole or not at all.

    The file holds no code. Your own modules are saved as their tensors and plain attributes, and
    `load` needs an instance to put them in.
    """
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"save takes the model and then the path; got {type(model).__name__} first."
        )
    writer = _Writer(model)
    if broken := nan_parameter(writer.modules, writer.tensors):
        raise ValueError(
            f"Nothing was saved, as {broken} holds NaN and the file would not load. "
            "If training diverged, train again at a lower learning rate."
        )
    file.write(Path(path).expanduser(), {"modules": writer.modules}, writer.tensors)
    _warn_of_captured(model)


class _Writer:
    """Names each module and tensor after the first place it is met, so shared ones stay shared."""

    def __init__(self, model: nn.Module) -> None:
        self.modules: dict[str, dict[str, Any]] = {}
        self.tensors: dict[str, Tensor] = {}
        self._paths: dict[int, str] = {}
        self._found: list[nn.Module] = []
        self._add_module(model, names.ROOT)
        for module in self._found:  # grows if a constructor was given a part since replaced
            path = self._paths[id(module)]
            self.modules[path] |= self._describe(module, path)

    def _add_module(self, module: nn.Module, path: str) -> str:
        if id(module) not in self._paths:
            path = self._paths[id(module)] = _unused(path, self.modules)
            node = self.modules[path] = {"class": classes.class_name(type(module))}
            self._found.append(module)
            self._add_members(module, path, node)
        return self._paths[id(module)]

    def _add_members(self, module: nn.Module, path: str, node: dict[str, Any]) -> None:
        for name, tensor in names.tensors_of(module).items():
            if id(tensor) not in self._paths:
                self._paths[id(tensor)] = self._add_tensor(tensor, f"{path}.{name}")
            group = "parameters" if isinstance(tensor, nn.Parameter) else "buffers"
            node.setdefault(group, {})[name] = self._paths[id(tensor)]
            if group == "parameters" and not tensor.requires_grad:
                node.setdefault("frozen", []).append(name)
        for name, part in names.parts_of(module).items():
            node.setdefault("parts", {})[name] = self._add_module(part, f"{path}.{name}")

    def _add_tensor(self, tensor: Tensor, name: str) -> str:
        name = _unused(name, self.tensors)
        self.tensors[name] = tensor.detach().cpu().clone(memory_format=torch.contiguous_format)
        return name

    def _describe(self, module: nn.Module, path: str) -> dict[str, Any]:
        node: dict[str, Any] = {"training": module.training, "options": {}}
        arguments = recorded_arguments(module)
        if arguments is not None and classes.is_exported(type(module)):
            node["arguments"] = {
                name: self._argument(value, f"{path}({name})") for name, value in arguments.items()
            }
        for name, value in names.options_of(module).items():
            if is_library(type(module)) or isinstance(module, _INHERITED.get(name, ())):
                node["options"][name] = self._option(module, name, value)
            else:
                node["options"] |= self._if_plain(name, value, path)
        if "arguments" in node and (added := added_attributes(module) & node["options"].keys()):
            node["added"] = sorted(added)
        if type(module).get_extra_state is not nn.Module.get_extra_state:
            node["extra_state"] = encode(module.get_extra_state(), f"{path}.extra", self._data)
        return node

    def _argument(self, value: Any, name: str) -> Any:
        try:
            return encode(value, name, self._data_or_module)
        except NotDataError as error:
            return {"$external": str(error)}

    def _option(self, module: nn.Module, name: str, value: Any) -> Any:
        where = f"{self._paths[id(module)]}.{name}"
        owner = value.__self__ if inspect.ismethod(value) else None
        if isinstance(owner, nn.Module) and is_library(type(owner)):
            return {"$method_of": self._add_module(owner, f"{where}(self)")}
        try:
            return encode(value, where, self._data)
        except NotDataError as error:
            if callable(value) or isinstance(value, Distribution):
                return {"$external": type(value).__name__}
            raise TypeError(
                f"{where} cannot be saved, as it holds a {error}. "
                "Use numbers, strings, lists and dicts of them, or remove it."
            ) from None

    def _if_plain(self, name: str, value: Any, path: str) -> dict[str, Any]:
        """Encode an attribute of a user's module, unless a copy could not stand in for it."""

        def constant(item: Tensor | nn.Module, where: str) -> str:
            if isinstance(item, Tensor) and item.requires_grad:
                raise NotDataError("Tensor")
            return self._data(item, where)

        if isinstance(value, Distribution | dict) and type(value) is not dict:
            return {}
        try:
            return {name: encode(value, f"{path}.{name}", constant)}
        except NotDataError:
            return {}

    def _data(self, value: Tensor | nn.Module, name: str) -> str:
        if isinstance(value, nn.Module | nn.Parameter):
            raise NotDataError(type(value).__name__)
        return self._add_tensor(value, name)

    def _data_or_module(self, value: Tensor | nn.Module, name: str) -> str:
        if isinstance(value, nn.Module):
            return self._add_module(value, name)
        return self._add_tensor(value, name)


def _unused(name: str, taken: dict[str, Any]) -> str:
    while name in taken:
        name += "'"
    return name


def _warn_of_captured(model: nn.Module) -> None:
    owned = {id(parameter) for parameter in model.parameters()}
    processes = (module for module in model.modules() if isinstance(module, StateSpaceModel))
    if any(x.requires_grad and id(x) not in owned for p in processes for x in captured_tensors(p)):
        warnings.warn(
            "A function in the model uses trainable tensors that the model does not own, so they "
            "were not saved. Attach them, as in `model.network = network`, and save again.",
            stacklevel=3,
        )
