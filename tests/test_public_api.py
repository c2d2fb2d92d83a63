"""Public names, signatures, attributes and config keys are promises: public_api.txt lists them.

After a change that is meant, run `python -m tests.test_public_api` and commit the new list.
"""

import dataclasses
import difflib
import importlib
import inspect
import pkgutil
import re
from collections import defaultdict
from functools import cached_property
from pathlib import Path
from typing import get_args, get_origin

import yaml

from tests.storage.write_samples import FAMILIES
from torchssm.parameters import Part
from torchssm.storage._names import options_of, parts_of, tensors_of

ROOT = Path(__file__).parents[1]
PINNED = Path(__file__).with_name("public_api.txt")
UPDATE = "python -m tests.test_public_api"
HEADER = f"# The public surface of torchssm. To update this file: {UPDATE}"
PACKAGES = [
    "torchssm.functional",
    "torchssm.parameters",
    "torchssm.emissions",
    "torchssm.transitions",
    "torchssm.models",
    "torchssm.models.structural",
    "torchssm.filters",
    "torchssm.compiler",
    "torchssm.learning",
    "torchssm.storage",
    "torchssm.convert",
    "torchssm.data",
    "torchssm.training",
    "torchssm.reporting",
    "torchssm",
]
CONFIGS = sorted(ROOT.glob("configs/**/*.yaml"))
PLUMBING = {"defaults", "hydra"}
OPERATORS = {"__call__", "__add__", "__getitem__", "__iter__", "__len__"}


def exports():
    """Yield the package, name and value of every export."""
    for package in PACKAGES:
        module = importlib.import_module(package)
        yield from ((package, name, getattr(module, name)) for name in sorted(module.__all__))


def is_ours(value):
    return getattr(value, "__module__", "").startswith("torchssm.")


class Named:
    """A default shown by name, because its repr holds an address."""

    def __init__(self, value):
        self.name = getattr(value, "__name__", type(value).__name__)

    def __repr__(self):
        return self.name


def signature(function, method=False):
    """Return the arguments and defaults. Annotations print differently in each Python version."""
    arguments = []
    for argument in list(inspect.signature(function).parameters.values())[method:]:
        if argument.name.startswith("_"):
            continue
        default = argument.default
        if " at 0x" in repr(default):
            default = Named(default)
        arguments.append(argument.replace(annotation=argument.empty, default=default))
    return str(inspect.Signature(arguments))


def is_record(cls):
    return dataclasses.is_dataclass(cls) or hasattr(cls, "_fields")


def members(cls):
    """Return what the library's own classes give `cls`, by name."""
    found = {}
    for base in filter(is_ours, reversed(cls.__mro__)):
        found |= {k: v for k, v in vars(base).items() if k[0] != "_" or k in OPERATORS}
    found.pop("extra_repr", None)
    return found


def member_lines(cls):
    for name, member in members(cls).items():
        if isinstance(member, property | cached_property):
            yield f".{name}"
        elif isinstance(member, classmethod | staticmethod):
            yield f".{name}{signature(getattr(cls, name))}"
        elif inspect.isfunction(member):
            yield f".{name}{signature(member, method=True)}"


def attributes(homes):
    """Return what instances hold, by class: the names that users read, freeze and have in files.

    The values of a part whose class is private are listed with its owner, as `emission.effects`.
    """
    found = defaultdict(set)
    for module in (module for family in FAMILIES for module in family.new().modules()):
        parts = parts_of(module)
        found[type(module)] |= {*parts, *tensors_of(module), *options_of(module)}
        for name, part in parts.items():
            if isinstance(part, Part) and is_ours(part) and type(part) not in homes:
                found[type(module)] |= {f"{name}.{path}" for path, _ in part.named_constrained()}
    return {cls: sorted(name for name in names if name[0] != "_") for cls, names in found.items()}


def promised():
    """Return the pinned lines of each class, by package and name."""
    found, package = defaultdict(list), None
    for line in PINNED.read_text("utf-8").splitlines():
        if line.startswith("["):
            package = line[1:-1]
        elif not line.startswith(" "):
            name = re.match(r"(?:class |record )?(\w*)", line)[1]
        found[package, name].append(line)
    return found


def class_lines(name, cls, homes, pinned):
    """Describe a class, leaving out what its public bases already say.

    A pinned line stays while it holds, even once a base that says the same has become public.
    """
    public = [base for base in cls.__mro__[1:] if base in homes]
    inherited = {line for base in public for line in member_lines(base)}
    inherited -= {line.strip() for line in pinned}
    bases = [base for base in cls.__mro__[1:] if base in homes or not is_ours(base)]
    kept = (base for base in bases if pinned and pinned[0].endswith(f" extends {base.__name__}"))
    parent = next(kept, bases[0])
    extends = "" if parent in (object, tuple) else f" extends {parent.__name__}"
    if is_record(cls):
        yield f"record {name}{signature(cls)}{extends}"
    elif is_ours(cls.__init__):
        yield f"class {name}{signature(cls.__init__, method=True)}{extends}"
    else:
        yield f"class {name}{extends}"
    if parent is not bases[0]:
        yield f"    extends {bases[0].__name__}"
    yield from (f"    {line}" for line in sorted(set(member_lines(cls)) - inherited))


def python_lines():
    homes = {}
    for package, _, value in exports():
        if callable(value):
            homes.setdefault(value, package)
    heading, held, pinned = None, attributes(homes), promised()
    for package, name, value in exports():
        if package != heading:
            heading = package
            yield from ("", f"[{package}]")
        if not callable(value) or get_origin(value):
            yield f"module {name}" if inspect.ismodule(value) else f"constant {name}"
        elif homes[value] != package:
            yield f"{name} from {homes[value]}"
        elif inspect.isclass(value):
            yield from class_lines(name, value, homes, pinned[package, name])
            if held.get(value):
                yield f"    holds {', '.join(held[value])}"
        else:
            yield f"def {name}{signature(value)}"


def outline(node):
    """Return a config's keys, nested, each group after the `_target_` that saved runs name."""
    keys = (key for key in sorted(node) if key not in PLUMBING and not key.startswith("_"))
    entries = (f"{k}={outline(node[k])}" if isinstance(node[k], dict) else k for k in keys)
    return f"{node.get('_target_', '')}({', '.join(entries)})"


def config_lines():
    """Outline each config. An experiment only sets keys, so its name is the promise."""
    yield from ("", "[configs]")
    for path in CONFIGS:
        name = path.relative_to(ROOT / "configs").with_suffix("").as_posix()
        config = yaml.safe_load(path.read_text("utf-8")) or {}
        yield name if name.startswith("experiment/") else f"{name}: {outline(config)}"


def surface():
    return [HEADER, *python_lines(), *config_lines()]


def test_the_public_surface_is_the_pinned_one():
    pinned = PINNED.read_text("utf-8").splitlines()
    changes = list(difflib.unified_diff(pinned, surface(), "pinned", "now", n=1, lineterm=""))
    assert not changes, "\n".join([f"If this change is meant, run `{UPDATE}`.", *changes])


def test_every_package_is_pinned():
    folders = (path.parent.relative_to(ROOT) for path in ROOT.glob("torchssm/**/__init__.py"))
    packages = {".".join(folder.parts) for folder in folders}
    assert {name for name in packages if "._" not in name and ".kernels" not in name} == {*PACKAGES}


def test_configs_name_only_what_is_pinned():
    """Run folders keep these paths. One that ends in an interpolation must lead into a package."""
    text = "".join(path.read_text("utf-8") for path in CONFIGS)
    targets = set(re.findall(r"_target_: (torchssm(?:\.\w+)+)", text))
    public = [value for _, _, value in exports()]
    assert targets
    for target in targets - set(PACKAGES):
        found = pkgutil.resolve_name(target)
        assert "._" not in target
        assert getattr(found, "__self__", found) in public, target


def returned(annotation):
    """Yield the library's named tuples within a return type."""
    if is_ours(annotation) and hasattr(annotation, "_fields"):
        yield annotation
    for argument in get_args(annotation):
        yield from returned(argument)


def test_records_that_users_get_can_be_imported():
    public = {value for _, _, value in exports() if callable(value)}
    functions = list(public)
    for cls in filter(inspect.isclass, public):
        functions += members(cls).values()
        functions += [
            getattr(cls, hook, None) for hook in ("filter_batch", "smooth_batch", "decode_batch")
        ]
    results = (f.__annotations__.get("return") for f in filter(inspect.isfunction, functions))
    records = {record for result in results for record in returned(result)}
    assert records
    assert records - public == set()


if __name__ == "__main__":
    PINNED.write_text("\n".join(surface()) + "\n", "utf-8")
