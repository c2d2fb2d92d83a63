"""Numbering states the same way in every fit."""

import copy

import torch
from torch import Tensor

from torchssm._core import Batch, check_choice, widen
from torchssm.models import DiscreteModel, SequenceModel
from torchssm.models.internal import Data
from torchssm.parameters import Constrained, Covariance
from torchssm.parameters.internal import permute
from torchssm.transitions import Transitions
from torchssm.transitions.internal import Drive


@torch.no_grad()
def order_states(
    model: SequenceModel,
    y: Data,
    lengths: Data | None = None,
    inputs: Data | None = None,
    times: Data | None = None,
    *,
    by: str = "mean",
    column: int = 0,
    in_place: bool = True,
) -> Tensor:
    """Renumber a fitted model's states by the data that each one explains, in rising order.

    Args:
        y: (*batch, T, D), with the other data as for `fit`.
        by: The "mean" or "variance" of `column`, or "occupancy", the time spent in the state.
        in_place: Whether to permute the parameters. Those of a network cannot be.

    Returns:
        The old number (K,) of each new state: `old_probs[..., order]` are the new probabilities.
    """
    if not isinstance(model, DiscreteModel):
        raise TypeError(f"model must have discrete states, got {type(model).__name__}.")
    check_choice("by", by, ("mean", "variance", "occupancy"))
    if not 0 <= column < model.obs_dim:
        raise ValueError(f"column must be from 0 to {model.obs_dim - 1}, got {column}.")
    batch, trial = model.prepare_batch(y, lengths, inputs, times), copy.deepcopy(model).eval()
    before = trial.smooth_batch(batch)
    if before.probs.ndim != 3:
        raise TypeError(f"model must have one chain of states, got {type(model).__name__}.")
    if by != "occupancy" and not batch.observed[..., column].any():
        raise ValueError(f"Column {column} of y holds no value to order by. Choose another column.")
    order = _summaries(before.probs, batch, column)[by].argsort(stable=True)
    if in_place:
        _permute(trial, order)
        # Parts are free in how they lay out their states, so the result is checked, not trusted.
        # Where the observations alone decide the states, only the likelihood shows a wrong move.
        after = trial.smooth_batch(batch)
        if not (
            torch.allclose(after.probs, before.probs[..., order], atol=1e-3)
            and _agree(after.log_likelihood, before.log_likelihood, batch.lengths)
            and _agree(trial.log_prior(), model.log_prior(), 1)
        ):
            raise ValueError(
                "This model has parameters or priors that cannot be permuted, such as a network's. "
                "Pass in_place=False, and index its probabilities with the order returned."
            )
        _permute(model, order)
    return order


def _agree(first: Tensor, second: Tensor, num_terms: Tensor | int) -> bool:
    """Tell whether two sums of log-densities differ by no more than rounding."""
    rounding = 1e-4 * (num_terms + second.abs())
    return bool(((first == second) | ((first - second).abs() <= rounding)).all())


def _summaries(probs: Tensor, batch: Batch, column: int) -> dict[str, Tensor]:
    seen = batch.observed[..., column]
    weights, values = widen(probs[seen]), widen(batch.y[..., column][seen])[:, None]
    weights = weights / weights.sum(0)
    mean = (weights * values).sum(0)
    variance = (weights * (values - mean).square()).sum(0)
    return {"mean": mean, "variance": variance, "occupancy": probs.sum((0, 1))}


def _permute(model: DiscreteModel, order: Tensor) -> None:
    axes = {}
    for part in model.modules():
        is_move = isinstance(part, Transitions) or (isinstance(part, Drive) and len(part.shape) > 1)
        for parameter in part.children():
            if isinstance(parameter, Constrained):
                axes[parameter] = _state_axes(parameter, len(order), is_move)
    for parameter, state_axes in axes.items():
        for axis in state_axes:
            permute(parameter, order, axis)


def _state_axes(parameter: Constrained, num_states: int, is_move: bool) -> list[int]:
    """States come first; a transition matrix has them twice, and a tied covariance not at all."""
    shape = parameter.shape[:-2] if isinstance(parameter, Covariance) else parameter.shape
    if is_move and shape[:2] == (num_states, num_states):
        return [0, 1]
    return [0] if shape[:1] == (num_states,) else []
