"""Signs that a fit has ended short of a maximum, each as the text of a warning."""

import math

import torch
from torch import nn

from torchssm._core import Batch
from torchssm.learning._fit.gradient import backward, trainable
from torchssm.learning._fit.objective import finite_prior
from torchssm.learning._fit.restarts import snapshot
from torchssm.learning._fit.shard import Shard, Terms
from torchssm.models import DiscreteModel, SequenceModel
from torchssm.parameters.internal import named_members

_LEAST_GAIN = 0.5  # nats: what moving an estimate by one standard error is worth
_LEAST_USE = 0.05  # time steps


def unfinished(what: str, history: list[float]) -> str:
    latest = f" Its last gained {history[-1] - history[-2]:.3g} nats." if history[1:] else ""
    return (
        f"{what} reached max_iter={len(history)} iterations before it converged.{latest} "
        "Raise max_iter or tol."
    )


def stall(
    what: str, model: SequenceModel, shard: Shard, names: list[str] | None, tol: float
) -> str | None:
    """Try one long step for each parameter that moved by gradient; None names all of them.

    Small gains also come from steps far too short for the data's units. This one is as long as
    the slope says it must be to matter, so at a maximum it loses.
    """
    chosen = {
        name: parameter
        for name, parameter in model.named_parameters()
        if parameter.requires_grad and (names is None or name in names)
    }
    if not chosen:
        return None
    fitted, value = snapshot(model), backward(model, shard, list(chosen.values()))
    rounding = torch.finfo(model.reference_tensor().dtype).eps * abs(value)
    least = max(_LEAST_GAIN, 10 * tol, 100 * rounding)
    try:
        if abs(_objective(model, shard) - value) > 100 * rounding:  # Dropout is on.
            return None
        for name, parameter in chosen.items():
            assert parameter.grad is not None
            slope = -shard.num_steps * parameter.grad
            if not (step := 2 * least * slope / slope.square().sum()).isfinite().all():
                continue
            origin = parameter.detach().clone()
            parameter.detach().add_(step)
            if (gain := _objective(model, shard) - value) > least:
                return (
                    f"{what} stalled: one longer step of {_shown(model, parameter, name)} still "
                    f"gains {gain:.3g} nats. Standardise the data, assign starting values near "
                    "it, or try another method."
                )
            parameter.detach().copy_(origin)
    finally:
        model.load_state_dict(fitted)
    return None


@torch.no_grad()
def unused_states(what: str, model: SequenceModel, shard: Shard) -> str | None:
    """A state that explains no step has no gradient, so no method can bring it back."""
    if not isinstance(model, DiscreteModel) or not trainable(model.emission):
        return None

    def terms(batch: Batch) -> Terms:
        probs = getattr(model.filter_batch(batch)[0], "probs", None)
        if probs is not None and probs.ndim == 3:
            yield "use", probs.where(batch.observed.any(-1, keepdim=True), 0.0).sum((0, 1))

    use = shard.sums(terms).get("use")
    if use is None or not (unused := (use < _LEAST_USE).nonzero()[:, 0].tolist()):
        return None
    return (
        f"{what} left states {unused} with no observation to explain, so their parameters mean "
        "nothing. Try restarts=5, starting values near the data, or fewer states."
    )


@torch.no_grad()
def _objective(model: SequenceModel, shard: Shard) -> float:
    try:
        total = shard.sum(lambda batch: model.log_likelihood_batch(batch).sum())
        value = (total + finite_prior(model)).item()
    except (ValueError, torch.linalg.LinAlgError):  # The step overflowed.
        return -math.inf
    return value if math.isfinite(value) else -math.inf


def _shown(model: SequenceModel, parameter: nn.Parameter, default: str) -> str:
    members = named_members(model).items()
    return next((name for name, x in members if getattr(x, "raw", x) is parameter), default)
