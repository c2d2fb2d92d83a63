"""Gradient ascent. Each method yields the objective at the current parameters, then moves them.

What a method keeps in `memory` lets another call carry on from the latest value that it yielded.
"""

import math
import statistics
from collections import deque
from collections.abc import Iterator
from functools import partial
from itertools import count
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector

from torchssm.learning._fit.objective import (
    NonFiniteError,
    blaming_divergence,
    finite_prior,
    finite_total,
    is_noisy,
)
from torchssm.learning._fit.shard import Shard, Terms
from torchssm.models import SequenceModel

NOISE_WINDOW = 20  # noisy objectives are compared by their means over this many steps
_LBFGS_WINDOW = 5  # one short step says little, so gains are judged over this many
_STEEP = 3.0  # times the slope at which a parameter of usual curvature could gain `tol`
_LEAST_TOL = 1e-5  # for that purpose: rounding may leave more slope than a finer one allows
_ADAM_PATIENCE = 20
_ADAM_DECAY = 0.3
_ADAM_DECAYS = 4


def lbfgs(
    model: SequenceModel, shard: Shard, tol: float, memory: dict[str, Any]
) -> Iterator[float]:
    search = LineSearch(model, shard, trainable(model))
    if memory:
        search.optimizer.load_state_dict(memory["optimizer"])
    recent = deque(memory.get("recent") or [search.value()], maxlen=_LBFGS_WINDOW + 1)
    yield recent[-1]
    while True:
        is_stalled = len(recent) > _LBFGS_WINDOW and recent[-1] - recent[0] < tol
        value = search.climb_apart(tol) if is_stalled else search.step()
        if is_stalled and value - recent[-1] < tol:
            return
        recent.append(value)
        memory.update(recent=list(recent), optimizer=search.optimizer.state_dict())
        yield recent[-1]


def adam(
    model: SequenceModel, shard: Shard, tol: float, _memory: object, learning_rate: float
) -> Iterator[float]:
    """Full-batch Adam, whose rate falls at each plateau. The last plateau is convergence."""
    parameters = trainable(model)
    optimizer = torch.optim.Adam(parameters, lr=learning_rate)
    is_plateau, decays = (NoisyPlateaus if is_noisy(model) else _Plateaus)(tol), 0
    for step in count():
        with blaming_divergence(partial(int, step), "learning_rate"):
            value = backward(model, shard, parameters)
        yield value
        if is_plateau(value):
            decays += 1
            optimizer.param_groups[0]["lr"] *= _ADAM_DECAY
        if decays > _ADAM_DECAYS:
            return
        optimizer.step()


class _Plateaus:
    """Takes each value of an objective, and says when a run of them has set no record."""

    def __init__(self, tol: float) -> None:
        self._tol, self._best, self._stalled = tol, -math.inf, 0

    def __call__(self, value: float) -> bool:
        self._stalled += 1
        is_record = value > self._best + self._tol
        is_plateau = not is_record and self._stalled == _ADAM_PATIENCE
        if is_record or is_plateau:
            self._best, self._stalled = value, 0
        return is_plateau


class NoisyPlateaus:
    """The same for estimates: one lucky value would be a record, so only means count."""

    def __init__(self, tol: float) -> None:
        self._tol, self._best = tol, -math.inf
        self._values: list[float] = []

    def __call__(self, value: float) -> bool:
        self._values.append(value)
        if len(self._values) < NOISE_WINDOW:
            return False
        mean, best = statistics.fmean(self._values), self._best
        self._values, self._best = [], max(mean, best)
        return mean <= best + self._tol


def trainable(model: nn.Module) -> list[nn.Parameter]:
    return [parameter for parameter in model.parameters() if parameter.requires_grad]


class LineSearch:
    """L-BFGS steps on some parameters that never lower the objective."""

    def __init__(self, model: SequenceModel, shard: Shard, parameters: list[nn.Parameter]) -> None:
        self._model, self._shard, self._parameters = model, shard, parameters
        self._num_steps = shard.num_steps
        self.optimizer = self._new_optimizer()
        self._latest: tuple[Tensor, float] | None = None

    def value(self) -> float:
        """Evaluate the objective and its gradient, unless they are those of the latest call."""
        point = parameters_to_vector(self._parameters).detach()
        if self._latest is None or not torch.equal(self._latest[0], point):
            self._latest = None
            with torch.enable_grad():
                value = backward(self._model, self._shard, self._parameters)
            self._latest = point, value
        return self._latest[1]

    def step(self) -> float:
        """Take one step, and return the objective after it."""
        before, origin = self.value(), [p.detach().clone() for p in self._parameters]
        self.optimizer.step(lambda: self._trial_loss(before))
        if self._trial_loss(before) >= -before / self._num_steps:
            # The curvature estimate has gone stale: go back, and start it afresh.
            for parameter, saved in zip(self._parameters, origin, strict=True):
                parameter.detach().copy_(saved)
            self.optimizer = self._new_optimizer()
        return self.value()

    def climb_apart(self, tol: float) -> float:
        """Move each parameter that still has a steep slope on its own, and return the objective.

        An outlier or huge counts make some so much stiffer than others that joint steps stall.
        """
        self.value()
        least = _STEEP * math.sqrt(2 * max(tol, _LEAST_TOL) / self._num_steps)
        steep = [p for p in self._parameters if p.grad is not None and (p.grad.abs() > least).any()]
        for parameter in steep:
            alone = LineSearch(self._model, self._shard, [parameter])
            for _ in range(_LBFGS_WINDOW):
                alone.step()
        self.optimizer = self._new_optimizer()
        return self.value()

    def _trial_loss(self, start: float) -> float:
        try:
            return -self.value() / self._num_steps
        except (ValueError, torch.linalg.LinAlgError):
            # An overlong trial step overflowed. A plainly worse loss makes the search back off.
            for parameter in self._parameters:
                parameter.grad = None
            return -start / self._num_steps + 1e3

    def _new_optimizer(self) -> torch.optim.LBFGS:
        return torch.optim.LBFGS(
            self._parameters,
            max_iter=1,
            max_eval=25,
            history_size=30,
            tolerance_grad=0,
            tolerance_change=1e-15,
            line_search_fn="strong_wolfe",
        )


def backward(model: SequenceModel, shard: Shard, parameters: list[nn.Parameter]) -> float:
    """Leave the gradient of the loss per time step in `.grad`, and return the objective."""
    num_steps = shard.num_steps

    def terms(value: Tensor) -> Terms:
        yield "value", value.detach()
        if value.requires_grad:
            loss = -value / num_steps
            yield from enumerate(torch.autograd.grad(loss, parameters, materialize_grads=True))

    sums = shard.sums(
        lambda batch: terms(finite_total(model, batch, model.log_likelihood_batch(batch)))
    )
    for name, term in terms(finite_prior(model)):
        sums[name] = sums.get(name, 0) + term
    gradients = [sums.get(i, torch.zeros_like(p)).contiguous() for i, p in enumerate(parameters)]
    for parameter, gradient in zip(parameters, gradients, strict=True):
        parameter.grad = gradient
    if not parameters_to_vector(gradients).isfinite().all():
        raise NonFiniteError("The gradient is not finite. Lower the learning rate, or use float64.")
    return sums["value"].item()
