"""A model's parameters as small tables, labelled with the user's names."""

import re
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice, product
from typing import NamedTuple

import torch
from torch import Tensor

from torchssm.data import Table
from torchssm.models import Classifies, SequenceModel
from torchssm.parameters import Constrained
from torchssm.reporting._sequence import state_names

_MOST_LINES = 12  # rows of a table, and again columns
_MOST_SLICES = 6  # tables of a parameter with more than two axes
_MOST_CELLS = 5000  # shared among the parameters, though each gets one table
_MOST_PARAMETERS = 60
_PROBABILITIES = ("probs", "matrix", "initial", "class_probs")

# What the last axes of a parameter run over, by the end of its name. The first match holds.
_ROLES = {
    r"transitions\.(.*\.)?matrix": ("from", "to"),
    r"transitions\.drive\.weights": ("input",),
    r"transitions\..*": (),
    r"class_probs": ("class",),
    r"transition": ("to", "from"),
    r"initial_mean|initial_scale|transition_offset": ("state",),
    r"initial_cov|transition_cov": ("state", "state"),
    r"transition_input": ("state", "input"),
    r"observation|loading": ("column", "state"),
    r"observation_input|input_weights": ("column", "input"),
    r"lag_weights": ("column", "lag"),
    r"ar|ma|coefficients": ("delay",),
    r"emission\.network\.bias": ("column", "index"),
    r"cov|observation_cov|emission\.scale": ("column", "column"),
    r"variance": ("input", "column"),
    r"mean|rate|probs|concentration|intercept|offset|observation_offset": ("column",),
    r"noise|noise_variance|mu|rho|sigma|model\.bias": ("column",),
}


class Grid(NamedTuple):
    """A parameter, or its last two axes at one place along the others."""

    caption: str
    rows: list[str]
    columns: list[str]
    values: list[list[float]]


class Parameter(NamedTuple):
    name: str
    shape: tuple[int, ...]
    frozen: bool
    probabilities: bool
    grids: list[Grid]

    @property
    def num_shown(self) -> int:
        return sum(len(grid.rows) * len(grid.columns) for grid in self.grids)

    @property
    def is_cut(self) -> bool:
        return self.num_shown < torch.Size(self.shape).numel()


@torch.no_grad()
def labelled_parameters(model: SequenceModel, table: Table) -> tuple[list[Parameter], int]:
    """Return as many parameters as suit a page, and the number left out."""
    named = list(model.named_constrained())
    shown: list[Parameter] = []
    for name, parameter in named[:_MOST_PARAMETERS]:
        value, title = parameter().cpu(), _with_class(name, model, table)
        grids = list(islice(_grids(value, _roles(model, name, value.ndim), table), _MOST_SLICES))
        cells = sum(len(row) for grid in grids[:1] for row in grid.values)
        grids = grids[: max(1, _MOST_CELLS // (len(named) * max(cells, 1)))]
        shaded = name.rpartition(".")[2] in _PROBABILITIES
        shown.append(Parameter(title, tuple(value.shape), parameter.frozen, shaded, grids))
    return shown, len(named) - len(shown)


def count_network_weights(model: SequenceModel) -> int:
    """Count the numbers in plain `nn.Parameter`s, which mean nothing one by one."""
    holders = (module for module in model.modules() if isinstance(module, Constrained))
    constrained = {id(raw) for holder in holders for raw in holder.parameters()}
    return sum(raw.numel() for raw in model.parameters() if id(raw) not in constrained)


def _with_class(name: str, model: SequenceModel, table: Table) -> str:
    match = re.fullmatch(r"models\.(\d+)\.(.*)", name)
    if match and isinstance(model, Classifies) and int(match[1]) < len(table.label_names):
        return f"class {table.label_names[int(match[1])]}: {match[2]}"
    return name


def _roles(model: SequenceModel, name: str, ndim: int) -> list[str]:
    """Say what each axis runs over. In the parts of an HMM, the first is the state."""
    *path, last = name.split(".")
    owner: object = model
    for key in path:
        owner = getattr(owner, key, None)
    known: tuple[str, ...]
    if last == "probs" and getattr(owner, "num_symbols", None):
        lags = getattr(owner, "order", 0)
        known = ("symbol",) * (lags + 1) if lags or ndim == 2 else ("column", "symbol")
    else:
        matches = (roles for end, roles in _ROLES.items() if re.search(rf"(^|\.)({end})$", name))
        known = next(matches, ())
    roles = ["index"] * ndim + list(known)
    roles = roles[len(roles) - ndim :]
    if roles[:1] == ["index"] and {"emission", "transitions"} & set(path):
        roles[0] = "state"
    # Labels name a classifier's classes, not the states of the model of each.
    return [f"own {role}" for role in roles] if isinstance(model, Classifies) else roles


def _grids(value: Tensor, roles: list[str], table: Table) -> Iterator[Grid]:
    while value.ndim < 2:
        value, roles = value[..., None], [*roles, "value"]
    # A table has the last two axes that are worth one. Columns differ in their symbols.
    apart = [size == 1 for size in value.shape]
    if [role.removeprefix("own ") for role in roles[-2:]] == ["column", "symbol"]:
        apart[-2] = True
    order = sorted(range(value.ndim), key=lambda axis: value.ndim > 2 and not apart[axis])
    order[-2:] = sorted(order[-2:])
    value, roles = value.permute(order), [roles[axis] for axis in order]
    for place in product(*map(range, value.shape[:-2])):
        at = dict(zip((role.removeprefix("own ") for role in roles), place, strict=False))
        label: Callable[..., list[str]] = partial(_labels, table, at.get("column", 0))
        *outer, rows, columns = map(label, roles, value.shape)
        caption = ", ".join(dict.fromkeys(n[i] for n, i in zip(outer, place, strict=True)))
        values = value[place][:_MOST_LINES, :_MOST_LINES].tolist()
        yield Grid(caption, rows[:_MOST_LINES], columns[:_MOST_LINES], values)


def _labels(table: Table, column: int, role: str, size: int) -> list[str]:
    """Name the entries of an axis, or number them if the names do not fit its size."""
    states = state_names(table._replace(label_names=()) if "own " in role else table, size)
    lags = range(1, size // len(table.columns) + 1)
    names = {
        "value": ["value"],
        "state": states,
        "from": [f"from {state}" for state in states],
        "to": [f"to {state}" for state in states],
        "class": table.label_names,
        "column": table.columns,
        "input": table.schema.get("inputs") or (),
        "lag": [f"{name}, lag {lag}" for lag in lags for name in table.columns],
        "delay": [f"lag {lag + 1}" for lag in range(size)],
        "symbol": table.symbols.get(table.columns[min(column, len(table.columns) - 1)], ()),
    }.get(role := role.removeprefix("own "), ())
    if len(names) == size or (role == "symbol" and 0 < len(names) < size):
        return [*names, *["(unused)"] * (size - len(names))]
    return [f"{role} {index}".removeprefix("index ") for index in range(size)]
