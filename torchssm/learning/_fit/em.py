"""Expectation-maximisation for any model: Baum-Welch, EM for linear systems, and their mixes."""

import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from torchssm._core import (
    Batch,
    module_table,
)
from torchssm.learning._fit.gradient import LineSearch, trainable
from torchssm.learning._fit.objective import finite_prior, finite_total
from torchssm.learning._fit.shard import Shard, Terms
from torchssm.models import SequenceModel
from torchssm.parameters import Constrained, Part, Statistics
from torchssm.parameters.internal import constrained_in, holding

_GRADIENT_STEPS = 5


def em(model: SequenceModel, shard: Shard, tol: float, memory: dict[str, Any]) -> Iterator[float]:
    """Yield the objective at the current parameters, then raise it, until it gains under `tol`.

    Parameters with a closed form get their exact M-step. The rest (networks, tied parameters,
    those under a non-conjugate prior) then climb the likelihood itself by line search, so no
    iteration can lower it.
    """
    modules: list[Any] = list(model.modules())
    uses = Counter(child for module in modules for child in module_table(module).values())
    constrained, parameters = constrained_in(model), trainable(model)
    names = {id(parameter): name for name, parameter in model.named_parameters()}
    while True:
        value, totals = _expect(model, shard, modules)
        yield value
        if abs(value - memory.get("previous", -math.inf)) < tol:
            return
        memory["previous"] = value
        done = {id(parameter.raw) for parameter in _maximize(totals, constrained, uses)}
        rest = [parameter for parameter in parameters if id(parameter) not in done]
        memory["climbed"] = [names[id(parameter)] for parameter in rest]
        if rest:
            _climb(LineSearch(model, shard, rest))


@torch.no_grad()
def _expect(
    model: SequenceModel, shard: Shard, modules: list[Any]
) -> tuple[float, dict[Part, Statistics]]:
    """Return the objective, and each part's statistics summed over all the data."""
    numbers = {module: number for number, module in enumerate(modules)}  # alike in all processes

    def terms(batch: Batch) -> Terms:
        expectation = model.expect_batch(batch)
        yield "total", finite_total(model, batch, expectation.log_likelihood)
        for part, statistics in expectation.statistics:
            for position, entry in enumerate(statistics or ()):
                yield (numbers[part], position), entry

    sums: dict[Any, Tensor] = shard.sums(terms)
    value = (sums.pop("total") + finite_prior(model)).item()
    totals: dict[Part, Statistics] = {}
    for (number, _), entry in sums.items():
        totals[modules[number]] = (*totals.get(modules[number], ()), entry)
    return value, totals


@torch.no_grad()
def _maximize(
    totals: dict[Part, Statistics], constrained: list[Constrained], uses: Counter[Any]
) -> set[Constrained]:
    """Take every closed-form M-step, and return the parameters that these covered."""
    solved = {
        p for part in totals for p in part.closed_form() if p.has_closed_form and uses[p] == 1
    }
    with holding(p for p in constrained if p not in solved):
        for part, statistics in totals.items():
            part.maximize(statistics)
    return solved


def _climb(search: LineSearch) -> None:
    for _ in range(_GRADIENT_STEPS):
        search.step()
