"""Particle smoothers: each chooses, for every step, which of the filter's particles to keep."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import check_choice, check_count, random_scope, refuse, under_transform
from torchssm.filters._particle.resampling import everyone, multinomial, systematic

# (t, previous (B, M, n), following (B, M, n)) -> (B, M): the log-density of the move into step t.
LogTransition = Callable[[int, Tensor, Tensor], Tensor]
# The same, plus the log-density of what was observed at step t; 0 past a length.
LogStep = LogTransition

SMOOTHERS = ("ancestral", "fixed_lag", "backward", "backward_linear")
_PAIR_ENTRIES = 2**20  # Backward simulation scores about this many state coordinates at once.
_METROPOLIS_MOVES = 4


class History(NamedTuple):
    """What a filter saw at each step. Whatever lies past a length is ignored."""

    particles: Tensor  # (B, T, N, n)
    log_weights: Tensor  # (B, T, N): normalised filtering weights
    ancestors: Tensor  # (B, T, N): [:, t] indexes step t - 1
    lengths: Tensor  # (B,)


def smooth_particles(
    name: str,
    history: History,
    log_transition: LogTransition,
    lag: int,
    log_step: LogStep | None = None,
    truncate: int | None = None,
) -> tuple[Tensor, Tensor]:
    """Return particles (B, T, N, n) and log-weights (B, T, N) for each step's smoothed marginal.

    Only "fixed_lag" reads `lag`. Steps past a length repeat the last one. Backward simulation
    needs `log_step` for its gradient, which it cuts every `truncate` steps.
    """
    check_choice("smoother", name, SMOOTHERS)
    history = _hold_last_step(history)
    final = history.log_weights[:, -1]
    if name == "fixed_lag":
        picks, log_weights = _fixed_lag(history, check_count("lag", lag, least=0))
    elif name == "ancestral":
        picks = _trace(_ancestor, history, log_transition, everyone(final))
        log_weights = final[:, None].expand_as(picks)
    else:
        picks = _trace(_KERNELS[name], history, log_transition, systematic(final.exp()))
        if log_step is not None and (torch.is_grad_enabled() or under_transform()):
            return _differentiable_paths(history, picks, log_step, truncate or picks.shape[1])
        log_weights = torch.zeros_like(history.log_weights).log_softmax(2)
    return _take(history.particles, picks), log_weights


def sample_paths(
    name: str, history: History, log_transition: LogTransition, num_samples: int
) -> Tensor:
    """Draw whole paths (S, B, T, n), independent given the history.

    A fixed lag defines marginals only, so its paths are the ancestral ones.
    """
    check_choice("smoother", name, SMOOTHERS)
    history = _hold_last_step(history)
    last = multinomial(history.log_weights[:, -1].exp(), num_draws=num_samples)
    picks = _trace(_KERNELS[name], history, log_transition, last)
    return _take(history.particles, picks).movedim(2, 0)


def all_moves(
    log_transition: LogTransition, t: int, previous: Tensor, following: Tensor
) -> Iterator[tuple[slice, Tensor]]:
    """Yield a block of M following particles, and the log-densities (B, M, N) of moves to them.

    Write each block's result into a tensor made beforehand. Small results kept in a list settle in
    the holes that the blocks leave, so that malloc cannot reuse those, and memory grows as N².
    """
    count, most = previous.shape[1], max(1, _PAIR_ENTRIES // previous.numel())
    for start in range(0, following.shape[1], most):
        chunk = following[:, start : start + most]
        size = chunk.shape[1]
        moves = log_transition(t, previous.repeat(1, size, 1), chunk.repeat_interleave(count, 1))
        yield slice(start, start + size), moves.unflatten(1, (size, count))


def _differentiable_paths(
    history: History, picks: Tensor, log_step: LogStep, window: int
) -> tuple[Tensor, Tensor]:
    """Return the picked paths, with equal log-weights that carry the gradient of their density.

    A path joins particles of different lineages, so their own gradients do not apply, and the
    score-function estimator takes over. Step 0 keeps the filter's, which cover a carried state.
    Each step gets the score of its own `window` of steps.
    """
    paths = _take(history.particles, picks)
    paths = torch.cat([paths[:, :1], paths[:, 1:].detach()], dim=1)
    gains, steps = [history.log_weights[:, 0].gather(1, picks[:, 0])], paths.unbind(1)
    with random_scope(None, 0, paths.device):  # Stand-ins for gaps must spend no random number.
        for t in range(1, len(steps)):
            previous = steps[t - 1] if t % window else steps[t - 1].detach()
            gains.append(log_step(t, previous, steps[t]))
    windows = torch.stack(gains, 1).split(window, 1)
    score = torch.cat([each.sum(1, keepdim=True).expand_as(each) for each in windows], 1)
    score = score.where(score.isfinite(), 0.0)  # an impossible sequence has no gradient
    return paths, (score - score.detach()).to(history.log_weights).log_softmax(2)


def _hold_last_step(history: History) -> History:
    """Fill the padding with each sequence's last step, every particle its own ancestor."""
    particles, log_weights, ancestors, lengths = history
    steps = torch.arange(particles.shape[1], device=lengths.device)
    is_valid = steps < lengths[:, None]
    if is_valid.all():
        return history
    rows = torch.arange(len(lengths), device=lengths.device)[:, None]
    held = steps.minimum(lengths[:, None] - 1)
    ancestors = torch.where(is_valid[..., None], ancestors, everyone(ancestors))
    return History(particles[rows, held], log_weights[rows, held], ancestors, lengths)


def _fixed_lag(history: History, lag: int) -> tuple[Tensor, Tensor]:
    """Follow the particles of step t + lag back to step t, for all t at once."""
    num_steps = history.ancestors.shape[1]
    lag = min(lag, num_steps - 1)
    picks = everyone(history.ancestors).clone()
    for ahead in range(lag, 0, -1):
        picks[:, :-ahead] = history.ancestors[:, ahead:].gather(2, picks[:, :-ahead])
    sources = (torch.arange(num_steps, device=picks.device) + lag).clamp(max=num_steps - 1)
    return picks, history.log_weights[:, sources]


@torch.no_grad()
def _trace(
    kernel: Callable[..., Tensor], history: History, log_transition: LogTransition, last: Tensor
) -> Tensor:
    """(B, T, S): walk back from the final particles `last` (B, S), a kernel step at a time."""
    picks = [last]
    for t in range(history.particles.shape[1] - 1, 0, -1):
        earlier = kernel(history, log_transition, t, picks[-1])
        picks.append(torch.where(t < history.lengths[:, None], earlier, picks[-1]))
    return torch.stack(picks[::-1], dim=1)


def _ancestor(history: History, _: LogTransition, t: int, picks: Tensor) -> Tensor:
    return history.ancestors[:, t].gather(1, picks)


def _exact(history: History, log_transition: LogTransition, t: int, picks: Tensor) -> Tensor:
    """Draw each predecessor in proportion to its weight times the density of the move."""
    previous = history.particles[:, t - 1]
    following = _take(history.particles[:, t], picks)
    draws = torch.empty_like(picks)
    for block, moves in all_moves(log_transition, t, previous, following):
        scores = moves + history.log_weights[:, t - 1, None]
        _check_reachable(scores.amax(2), t, history.lengths)
        drawn = multinomial(scores.softmax(2).flatten(0, 1), num_draws=1)
        draws[:, block] = drawn.view(scores.shape[:2])
    return draws


def _metropolis(history: History, log_transition: LogTransition, t: int, picks: Tensor) -> Tensor:
    """Start at the ancestor and propose by filtering weight: O(1) densities for each path.

    The ancestor is already a properly weighted draw from the exact kernel, so the moves need no
    burn-in. They only part the paths that share it.
    """
    previous, weights = history.particles[:, t - 1], history.log_weights[:, t - 1].exp()
    following = _take(history.particles[:, t], picks)
    current = _ancestor(history, log_transition, t, picks)
    score = log_transition(t, _take(previous, current), following)
    for _ in range(_METROPOLIS_MOVES):
        proposed = multinomial(weights, num_draws=picks.shape[1])
        proposed_score = log_transition(t, _take(previous, proposed), following)
        is_accepted = torch.rand_like(score).log() < proposed_score - score
        current = torch.where(is_accepted, proposed, current)
        score = torch.where(is_accepted, proposed_score, score)
    _check_reachable(score, t, history.lengths)
    return current


_KERNELS = {
    "ancestral": _ancestor,
    "fixed_lag": _ancestor,
    "backward": _exact,
    "backward_linear": _metropolis,
}


def _check_reachable(scores: Tensor, t: int, lengths: Tensor) -> None:
    problem = (
        "Backward simulation needs a finite transition density, but in sequence {sequence} "
        f"a particle of step {t} has none from the step before. "
        'Give the dynamics noise in every coordinate, or use smoother="fixed_lag".'
    )
    refuse(scores, ~scores.isfinite().all(1) & (t < lengths), problem)


def _take(particles: Tensor, picks: Tensor) -> Tensor:
    """Select (..., S, n) from particles (..., N, n) by indices (..., S)."""
    return particles.gather(-2, picks[..., None].expand(*picks.shape, particles.shape[-1]))
