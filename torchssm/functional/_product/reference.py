"""The `torch` back end for M independent chains with J joint states, numbered row-major."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import keep, log_normalize, logsumexp, valid_steps
from torchssm.functional._hmm.reference import draw_states
from torchssm.functional._layout import per_step


class Product(NamedTuple):
    """Potentials that are finite or -inf. K is the largest of `sizes`."""

    log_initial: Tensor  # (B, J)
    log_moves: Tensor  # (1|B, 1|T, M, K, K), padded; entry t leads into step t
    log_emission: Tensor  # (B, T, J)
    lengths: Tensor  # (B,)
    sizes: Sequence[int]


def split_states(joint: Tensor, sizes: Sequence[int]) -> Tensor:
    """Turn joint states (...) into each chain's (..., M). -1 stays -1."""
    strides = joint.new_tensor([math.prod(sizes[m + 1 :]) for m in range(len(sizes))])
    return (joint[..., None] // strides % joint.new_tensor(sizes)).where(joint[..., None] >= 0, -1)


def predict(log_probs: Tensor, log_moves: Tensor, sizes: Sequence[int]) -> Tensor:
    """Move log-probabilities (B, J) one step on, by matrices (1|B, M, K, K)."""
    for chain in range(len(sizes)):
        log_probs = logsumexp(_ways(log_probs, log_moves, sizes, chain), dim=2).flatten(1)
    return log_probs


def filter(product: Product, best: bool = False) -> tuple[Tensor, Tensor]:
    """Return filtered log-probabilities (B, T, J), -inf past a length, and the log-likelihood.

    With `best`, a state is weighed by the best path into it rather than by all of them.
    """
    valid = valid_steps(product.lengths, product.log_emission.shape[1])
    belief, beliefs, gains, moves = product.log_initial, [], [], _each_step(product)
    for step, log_emission in enumerate(product.log_emission.unbind(1)):
        for chain in range(len(product.sizes) if step else 0):
            ways = _ways(belief, moves[step], product.sizes, chain)
            belief = (ways.amax(2) if best else logsumexp(ways, dim=2)).flatten(1)
        belief, gain = log_normalize(belief + log_emission)
        beliefs.append(belief)
        gains.append(gain)
    total = keep(valid, torch.stack(gains, 1)).sum(1)
    total = keep(~total.isneginf(), total, -torch.inf)
    return keep(valid, torch.stack(beliefs, 1), -torch.inf), total


def smooth(product: Product) -> tuple[Tensor, Tensor, Tensor]:
    """Return probabilities (B, T, J), expected moves (B, M, K, K) and the log-likelihood."""
    beliefs, total = filter(product)
    sizes, moves, filtered = product.sizes, _each_step(product), beliefs.unbind(1)
    ends = at_last_step(beliefs.exp(), product.lengths).unbind(1)
    probs, pairs = [ends[-1]], [total.new_zeros(len(total), size, size) for size in sizes]
    for step in range(len(filtered) - 1, 0, -1):
        belief, origins, mass = filtered[step - 1], [], probs[-1]
        for chain in range(len(sizes)):
            shares, belief = log_normalize(_ways(belief, moves[step], sizes, chain), dim=2)
            origins.append(shares.exp())
        for chain, shares in reversed(list(enumerate(origins))):
            flow = shares * mass.reshape(shares[:, :, :1].shape)
            mass, pairs[chain] = flow.sum(3), pairs[chain] + flow.sum((1, 4))
        probs.append(mass.flatten(1) + ends[step - 1])
    return torch.stack(probs[::-1], 1), stack_matrices(pairs), total


@torch.no_grad()
def paths(product: Product, uniforms: Tensor, best: bool) -> tuple[Tensor, Tensor]:
    """Return joint paths, shaped like `uniforms` (S, B, T), and a score that is -inf if none is."""
    beliefs, total = filter(product, best)
    count, sizes, moves = beliefs.shape[-1], product.sizes, _each_step(product)
    states = split_states(torch.arange(count, device=total.device), sizes)
    rows = torch.arange(len(total), device=total.device)[:, None] % len(moves[0])
    path: list[Tensor] = []
    for step in reversed(range(beliefs.shape[1])):
        weights = beliefs[:, step].expand(len(uniforms), -1, -1)
        for chain in range(len(sizes) if path else 0):
            into = moves[step + 1][rows, chain, states[:, chain], states[path[-1], chain, None]]
            weights = weights + into.where(product.lengths[:, None] > step + 1, 0.0)
        probs = log_normalize(weights)[0].exp()
        path.append(weights.argmax(-1) if best else draw_states(probs, uniforms[..., step]))
    return torch.stack(path[::-1], -1), total


def at_last_step(values: Tensor, lengths: Tensor) -> Tensor:
    """Zero all of (B, T, J) but each sequence's last step."""
    return keep(torch.arange(values.shape[1], device=values.device) == lengths[:, None] - 1, values)


def stack_matrices(matrices: Sequence[Tensor]) -> Tensor:
    """Pad square matrices with zeros, broadcast them, and stack them as (..., M, K, K)."""
    size = max(matrix.shape[-1] for matrix in matrices)
    padded = (torch.nn.functional.pad(m, (0, size - m.shape[-1]) * 2) for m in matrices)
    return torch.stack(torch.broadcast_tensors(*padded), -3)


def _each_step(product: Product) -> Sequence[Tensor]:
    return per_step(product.log_moves, product.log_emission.shape[1])


def _ways(log_probs: Tensor, log_moves: Tensor, sizes: Sequence[int], chain: int) -> Tensor:
    """Return log-weights (B, earlier chains, from, to, later chains) of one chain's moves."""
    size = sizes[chain]
    fibres = log_probs.reshape(len(log_probs), math.prod(sizes[:chain]), size, 1, -1)
    return fibres + log_moves[:, chain, None, :size, :size, None]
