"""A method of `fit` that the user wrote."""

import inspect
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import torch

from torchssm.learning._fit.gradient import NoisyPlateaus, backward, trainable
from torchssm.learning._fit.objective import (
    blaming_divergence,
    finite_prior,
    finite_total,
    is_noisy,
)
from torchssm.learning._fit.shard import Shard
from torchssm.models import SequenceModel

CustomMethod = Callable[[SequenceModel, Callable[[], float]], Iterator[Any]]

_WINDOW = 5  # an optimiser with momentum may pause at a turn, so one small change says little
_FORM = (
    "a generator function `method(model, loss)` that yields after each step, such as "
    "`while True: optimizer.step(loss); yield`"
)


def check_method(method: Any) -> None:
    if isinstance(method, type) and issubclass(method, torch.optim.Optimizer):
        raise TypeError(f"method cannot be the class {method.__name__}. Build it inside {_FORM}.")
    try:
        inspect.signature(method).bind("model", "loss")
    except (TypeError, ValueError) as error:
        raise TypeError(f"method must be a name or {_FORM}; got {method!r}: {error}.") from None


def custom(
    method: CustomMethod, model: SequenceModel, shard: Shard, tol: float, _memory: object
) -> Iterator[float]:
    """Yield the objective at the start and after each of the method's steps, until it settles."""
    parameters, num_steps = trainable(model), 0

    def objective() -> float:
        with blaming_divergence(lambda: num_steps, "the method's step size"):
            if torch.is_grad_enabled():
                return backward(model, shard, parameters)
            total = shard.sum(lambda b: finite_total(model, b, model.log_likelihood_batch(b)))
            return (total + finite_prior(model)).item()

    measure, is_plateau = torch.no_grad()(objective), NoisyPlateaus(tol)
    recent = deque([measure()], maxlen=_WINDOW + 1)
    yield recent[-1]
    steps = method(model, lambda: -objective() / shard.num_steps)
    if not isinstance(steps, Iterator):
        raise TypeError(f"method must be {_FORM}; it returned {type(steps).__name__}.")
    for _ in steps:
        num_steps += 1
        recent.append(measure())
        yield recent[-1]
        is_flat = len(recent) > _WINDOW and max(recent) - min(recent) < tol
        if is_plateau(recent[-1]) if is_noisy(model) else is_flat:
            return
    if not num_steps:
        raise ValueError(f"method ended before its first yield. It must be {_FORM}.")
    if (last := measure()) != recent[-1]:  # it has moved the model since its last yield
        yield last
