"""The long-run behaviour of a chain, from its probabilities or its rates of moving."""

import torch
from torch import Tensor

from torchssm._core import widen


def off_diagonal(matrix: Tensor) -> Tensor:
    return matrix - torch.diag(matrix.diagonal())


def stationary(moves: Tensor) -> Tensor:
    """Return the distribution (K,) that balances the flows of (K, K), whose diagonal is ignored.

    This is Grassmann, Taksar and Heyman's state reduction. It never subtracts, so it stays
    accurate for chains that hardly ever switch.
    """
    recurrent = _recurrent_states(moves)
    flows, inflows = widen(moves)[recurrent][:, recurrent], []
    while len(flows) > 1:
        inflows.append(flows[:-1, -1] / flows[-1, :-1].sum())
        flows = flows[:-1, :-1] + torch.outer(inflows[-1], flows[-1, :-1])
    weights = flows.new_ones(1)
    for inflow in reversed(inflows):
        weights = torch.cat([weights, (weights @ inflow)[None]])
        weights = weights / weights.sum()
    return torch.zeros_like(moves[0]).masked_scatter(recurrent, weights.to(moves.dtype))


def _recurrent_states(moves: Tensor) -> Tensor:
    """Return the states (K,) that every state can reach."""
    reaches = (moves > 0) | torch.eye(len(moves), dtype=torch.bool, device=moves.device)
    for _ in range(len(moves).bit_length()):
        reaches = reaches.float() @ reaches.float() > 0
    if not reaches.all(0).any():
        raise ValueError(
            "The chain has several groups of states that it can never leave, so it has no single "
            "stationary distribution. Allow a move between them."
        )
    return reaches.all(0)
