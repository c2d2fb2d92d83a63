"""The most probable path through a filter's particles, by the Viterbi recursion."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchssm.filters._particle.smoothing import History, LogTransition, all_moves


@torch.no_grad()
def best_path(
    history: History, log_transition: LogTransition, log_node: Callable[[int, Tensor], Tensor]
) -> tuple[Tensor, Tensor]:
    """Return the best path (B, T, n) and its log-density (B,), in O(N²) time a step.

    `log_node(t, particles)` is (B, N): the observation's density, times the prior's at step 0.
    """
    particles, lengths = history.particles, history.lengths
    score, pointers = log_node(0, particles[:, 0]), []
    stay = torch.arange(particles.shape[2], device=particles.device)
    for t in range(1, particles.shape[1]):
        best, pointer = _best_moves(particles[:, t - 1], particles[:, t], score, log_transition, t)
        active = t < lengths[:, None]
        score = (best + log_node(t, particles[:, t])).where(active, score)
        pointers.append(pointer.where(active, stay))
    log_prob, pick = score.max(1, keepdim=True)
    if not (log_prob < torch.inf).all():
        raise ValueError(
            "decode needs finite densities, but the initial distribution or the dynamics have "
            "none. Give them noise in every coordinate, or use `smooth`."
        )
    picks = [pick]
    for pointer in reversed(pointers):
        picks.append(pointer.gather(1, picks[-1]))
    index = torch.stack(picks[::-1], dim=1)[..., None]
    return particles.take_along_dim(index, dim=2)[:, :, 0], log_prob[:, 0]


def _best_moves(
    previous: Tensor, following: Tensor, score: Tensor, log_transition: LogTransition, t: int
) -> tuple[Tensor, Tensor]:
    """Return each following particle's best score (B, N), and the predecessor that gives it."""
    best, pointer = torch.empty_like(score), torch.empty_like(score, dtype=torch.long)
    for block, moves in all_moves(log_transition, t, previous, following):
        best[:, block], pointer[:, block] = (moves + score[:, None]).max(2)
    return best, pointer
