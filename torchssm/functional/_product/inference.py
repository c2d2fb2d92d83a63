"""The product-chain recursions on the chosen back end, in the widest dtype."""

from typing import Any

import torch
from torch import Tensor

from torchssm._core import keep, valid_steps, widen
from torchssm.functional._backends import resolve_backend
from torchssm.functional._product import reference
from torchssm.functional._product.reference import Product, split_states


def filter(product: Product, backend: str) -> tuple[Tensor, Tensor]:
    """Return filtered log-probabilities (B, T, J) and the log-likelihood (B,)."""
    return _like(product, *_backend(product, backend).filter(_checked(product)))


def smooth(product: Product, backend: str) -> tuple[Tensor, Tensor, Tensor]:
    """Return probabilities (B, T, J), expected moves (B, M, K, K) and the log-likelihood (B,)."""
    return _like(product, *_backend(product, backend).smooth(_checked(product)))


def viterbi(product: Product, backend: str) -> tuple[Tensor, Tensor]:
    """Return the best path (B, T, M) and its differentiable score (B,)."""
    unused = product.log_emission.new_zeros(1, *product.log_emission.shape[:2])
    joint = _paths(product, unused, backend, best=True)[0]
    return split_states(joint, product.sizes), _path_score(product, joint)


def sample(product: Product, num_samples: int, backend: str) -> Tensor:
    """Draw paths (S, B, T, M) from the posterior."""
    like = product.log_emission
    uniforms = torch.rand(num_samples, *like.shape[:2], dtype=like.dtype, device=like.device)
    return split_states(_paths(product, uniforms, backend, best=False), product.sizes)


def _paths(product: Product, uniforms: Tensor, backend: str, best: bool) -> Tensor:
    joint, total = _backend(product, backend).paths(_checked(product), widen(uniforms), best)
    return joint.where(valid_steps(product.lengths, joint.shape[2]) & total.isfinite()[:, None], -1)


def _path_score(product: Product, joint: Tensor) -> Tensor:
    present, joint = joint >= 0, joint.clamp(min=0)
    states = split_states(joint, product.sizes)
    rows, steps, chains = (torch.arange(size, device=joint.device) for size in states.shape)
    moves = product.log_moves
    moved = moves[
        rows[:, None, None] % moves.shape[0],
        steps[1:, None] % moves.shape[1],
        chains,
        states[:, :-1],
        states[:, 1:],
    ]
    emitted = product.log_emission[rows[:, None], steps, joint]
    score = keep(present, emitted).sum(1) + keep(present[:, 1:], moved).sum((1, 2))
    return keep(present[:, 0], product.log_initial[rows, joint[:, 0]] + score, -torch.inf)


def _backend(product: Product, name: str) -> Any:
    if resolve_backend(name, product.lengths.device) == "torch":
        return reference
    from torchssm.functional._product import cpu  # loads Numba

    return cpu


def _checked(product: Product) -> Product:
    log_initial, log_moves, log_emission, lengths, sizes = product
    valid = valid_steps(lengths, log_emission.shape[1])
    log_emission = keep(valid, log_emission)
    if log_moves.shape[1] > 1:
        log_moves = keep(valid, log_moves)
    for name, values in (
        ("log_initial", log_initial[:, None]),
        ("log_transition", log_moves),
        ("log_emission", log_emission),
    ):
        if not values.detach().max() < torch.inf:
            index = (~(values < torch.inf)).nonzero()[0].tolist()
            raise ValueError(
                f"{name} must be finite or -inf, got {values[tuple(index)].item()} in sequence "
                f"{index[0]} at step {index[1]}. Check the model's parameters for divergence."
            )
    return Product(widen(log_initial), widen(log_moves), widen(log_emission), lengths, list(sizes))


def _like(product: Product, *results: Tensor) -> Any:
    dtype = torch.promote_types(product.log_initial.dtype, product.log_emission.dtype)
    return tuple(result.to(dtype) for result in results)
