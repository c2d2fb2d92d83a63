"""The `torch` back end: a log-space recursion over the state and the steps that it has left."""

import torch
from torch import Tensor

from torchssm._core import keep, log_normalize, logsumexp, valid_steps
from torchssm.functional._hmm.reference import draw_states, finite_shift
from torchssm.functional._semi_markov.operands import Counts, Filtered, Segments


def log_likelihood(segments: Segments) -> Tensor:
    return filter(segments).log_likelihood


def filter(segments: Segments) -> Filtered:
    belief, log_moves, log_durations, log_emission, lengths = segments
    valid = valid_steps(lengths, log_emission.shape[1])
    log_emission = keep(valid, log_emission)
    # An outlier's huge potentials would round away whatever they were added to.
    shifts = finite_shift(log_emission.detach().amax(2))
    probs, gains = [], []
    for step, emitted in enumerate((log_emission - shifts[..., None]).unbind(1)):
        predicted = predict(belief, log_moves, log_durations) if step else belief
        joint, gain = log_normalize((predicted + emitted[..., None]).flatten(1))
        belief = keep(valid[:, step], joint.view_as(belief), belief)
        probs.append(belief.exp().sum(2))
        gains.append(gain)
    total = keep(valid, torch.stack(gains, 1) + shifts).sum(1)
    total = keep(~total.isneginf(), total, -torch.inf)
    return Filtered(total, keep(valid, torch.stack(probs, 1)), belief)


def smooth(segments: Segments) -> Counts:
    log_first, log_moves, log_durations, log_emission, lengths = segments

    def score(first: Tensor, moves: Tensor, durations: Tensor, emission: Tensor) -> Tensor:
        return log_likelihood(Segments(first, moves, durations, emission, lengths))

    # With its own copy of the shared tables, each sequence gets its own counts.
    copies = (table.expand(len(lengths), -1, -1) for table in (log_moves, log_durations))
    total, pull_back, *_ = torch.func.vjp(score, log_first, *copies, log_emission)
    return Counts(total, *pull_back(torch.ones_like(total)))


def predict(log_belief: Tensor, log_moves: Tensor, log_durations: Tensor) -> Tensor:
    """Move (B, K, D) on by a step: a segment has one step fewer left, or a new one begins."""
    begun = logsumexp(log_belief[..., :1] + log_moves, dim=1)[..., None] + log_durations
    return logsumexp(torch.stack([_count_down(log_belief), begun]), dim=0)


@torch.no_grad()
def paths(segments: Segments, uniforms: Tensor, best: bool) -> Tensor:
    log_first, log_moves, log_durations, log_emission, lengths = segments
    size, longest = log_durations.shape
    log_emission = log_emission - finite_shift(log_emission.amax(2, keepdim=True))
    reduce = torch.amax if best else torch.logsumexp

    def choose(log_weights: Tensor, uniform: Tensor) -> Tensor:
        return log_weights.argmax(-1) if best else draw_states(log_weights.softmax(-1), uniform)

    belief, history = _censor(log_first, lengths), []
    for step, emitted in enumerate(log_emission.unbind(1)):
        staying, durations = belief, _censor(log_durations, lengths - step)
        begun = torch.full_like(belief, -torch.inf)
        if step:
            staying = _count_down(belief)
            begun = reduce(belief[..., :1] + log_moves, 1)[..., None] + durations
        belief = reduce(torch.stack([staying, begun]), 0) + emitted[..., None]
        belief = belief - finite_shift(belief.amax((1, 2), keepdim=True))
        history.append((belief[..., 0], staying, begun))

    rows = torch.arange(len(lengths), device=lengths.device)
    state = left = lengths.new_zeros(uniforms.shape[:2])
    ends_here, path = torch.ones_like(state, dtype=torch.bool), []
    for step, (ends, staying, begun) in reversed(list(enumerate(history))):
        is_last = step >= lengths - 1
        ends_here = ends_here | is_last
        origins = ends + log_moves.T[state].where(~is_last[:, None], 0.0)
        state = choose(origins, uniforms[..., step, 0]).clamp(max=size - 1).where(ends_here, state)
        left = (left + 1).clamp(max=longest - 1).where(~ends_here, 0)
        options = torch.stack([staying[rows, state, left], begun[rows, state, left]], -1)
        ends_here = choose(options, uniforms[..., step, 1]) == 1
        path.append(state)
    possible = torch.stack([ends for ends, *_ in history], 1)[rows, lengths - 1].isfinite().any(1)
    live = valid_steps(lengths, len(history)) & possible[:, None]
    return torch.stack(path[::-1], -1).where(live, -1)


def _count_down(log_belief: Tensor) -> Tensor:
    return torch.nn.functional.pad(log_belief[..., 1:], (0, 1), value=-torch.inf)


def _censor(log_durations: Tensor, room: Tensor) -> Tensor:
    """Pool the durations that reach the end, `room` (B,) steps away: they make the same path."""
    spare = room[:, None, None] - 1 - torch.arange(log_durations.shape[-1], device=room.device)
    tails = log_durations.flip(-1).logcumsumexp(-1).flip(-1)
    return log_durations.where(spare > 0, tails.where(spare == 0, -torch.inf))
