"""The `scan` back end: HMM recursions as associative scans over time.

A run of steps is a (K, K) matrix of log-weights from the state before it to its last state. Its
rows can lie as far apart as the run is long, so it is held in the device's widest dtype. Past a
length, potentials are 0: those steps tell nothing about the earlier ones.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchssm._core import keep, log_normalize, logsumexp, widen
from torchssm.functional._hmm.operands import Pairs, Potentials
from torchssm.functional._hmm.reference import draw_states, finite_shift
from torchssm.functional._scan import Parts, in_chunks, scan, scan_back

_Reduce = Callable[[Tensor, int], Tensor]  # logsumexp sums over paths; amax takes the best one


def log_likelihood(potentials: Potentials) -> Tensor:
    return _forward(potentials, logsumexp)[1]


def filter(potentials: Potentials) -> tuple[Tensor, Tensor]:
    log_filtered, total = _forward(potentials, logsumexp)
    return keep(potentials.valid(), log_filtered.exp()).to(total.dtype), total


def smooth(potentials: Potentials, pairs: Pairs) -> tuple[Tensor, Tensor | None, Tensor]:
    log_filtered, total = _forward(potentials, logsumexp)
    live, last = potentials.live(total), log_filtered[:, -1:].exp()
    operands = log_filtered[:, :-1], potentials.log_transition, live[:, 1:]
    pair_sum = torch.diag_embed(torch.zeros_like(last[:, 0]))
    (_, pair_sum), (earlier, *joints) = in_chunks(
        partial(_smooth_chunk, pairs), (last, pair_sum), operands, pair_sum.numel(), reverse=True
    )
    probs = keep(live, torch.cat([earlier, last], 1)).to(total.dtype)
    if pairs == "none":
        return probs, None, total
    return probs, (pair_sum if pairs == "sum" else joints[0]).to(total.dtype), total


@torch.no_grad()
def viterbi(potentials: Potentials) -> tuple[Tensor, Tensor]:
    best, score = _forward(potentials, torch.amax)

    def trace(last: Parts, chunk: Parts) -> tuple[Parts, Parts]:
        return _follow(last, _arrivals(*chunk).argmax(2)[:, :, None])

    operands = best[:, :-1], potentials.log_transition, potentials.valid()[:, 1:]
    paths = _trace_back(trace, best[:, -1:].argmax(2, keepdim=True), operands)
    return paths[0].where(potentials.live(score), -1), score


@torch.no_grad()
def sample(potentials: Potentials, uniforms: Tensor) -> tuple[Tensor, Tensor]:
    log_filtered, total = _forward(potentials, logsumexp)
    uniforms = uniforms.permute(1, 2, 0)

    def trace(last: Parts, chunk: Parts) -> tuple[Parts, Parts]:
        given_next = _look_back(*chunk[:3]).mT
        return _follow(last, draw_states(given_next[:, :, None], chunk[3][..., None]))

    last = draw_states(log_filtered[:, -1:, None].exp(), uniforms[:, -1:])
    taken = potentials.valid()[:, 1:]
    operands = log_filtered[:, :-1], potentials.log_transition, taken, uniforms[:, :-1]
    return _trace_back(trace, last, operands).where(potentials.live(total), -1), total


def _forward(potentials: Potentials, reduce: _Reduce) -> tuple[Tensor, Tensor]:
    """Return each step's normalised log-weights (B, T, K), and the score of the whole (B,)."""
    valid = potentials.valid()
    log_emission = widen(keep(valid, potentials.log_emission))
    # An outlier's huge potentials would round away whatever they were added to.
    shifts = finite_shift(log_emission.detach().amax(2))
    log_emission = log_emission - shifts[..., None]
    first, gain = _normalize(reduce, potentials.log_initial[:, None] + log_emission[:, :1])
    operands = log_emission[:, 1:], potentials.log_transition, valid[:, 1:]
    entries = first.numel() * first.shape[-1] ** 2
    _, (later, gains) = in_chunks(partial(_forward_chunk, reduce), [first], operands, entries)
    total = keep(valid, torch.cat([gain, gains], 1) + shifts).sum(1)
    total = keep(~total.isneginf(), total, -torch.inf)
    return torch.cat([first, later], 1), total.to(potentials.log_emission.dtype)


def _forward_chunk(reduce: _Reduce, first: Parts, chunk: Parts) -> tuple[Parts, Parts]:
    log_emission, log_transition, taken = chunk
    steps = keep(taken, log_transition) + log_emission[:, :, None]

    def combine(earlier: Parts, later: Parts) -> Parts:
        run = reduce(earlier[0][..., None] + later[0][:, :, None], 3)
        return [run - finite_shift(run.detach().amax((2, 3), keepdim=True))]

    def advance(state: Parts, run: Parts) -> Parts:
        return [reduce(state[0][..., None] + run[0], 2)]

    # The scan drops constants. One more step from each of its states recovers that step's share.
    before = _normalize(reduce, scan(first, [steps[:, :-1]], combine, advance)[0])[0]
    after, gains = _normalize(reduce, advance([before], [steps])[0])
    return [after[:, -1:]], (after, gains)


def _smooth_chunk(pairs: Pairs, carry: Parts, chunk: Parts) -> tuple[Parts, Parts]:
    last, pair_sum = carry
    given_next = _look_back(*chunk)
    probs = scan_back([last[..., None]], [given_next], _multiply, _multiply)[0][..., 0]
    outputs = [probs[:, :-1]]
    if pairs != "none":
        joint = keep(chunk[2], given_next * probs[:, 1:, None])
        if pairs == "sum":
            pair_sum = pair_sum + joint.sum(1)
        else:
            outputs.append(joint)
    return (probs[:, :1], pair_sum), outputs


def _multiply(right: Parts, left: Parts) -> Parts:
    return [left[0] @ right[0]]


def _trace_back(
    trace: Callable[[Parts, Parts], tuple[Parts, Parts]], last: Tensor, operands: Parts
) -> Tensor:
    """Return paths (S, B, T) that end in the states `last` (B, 1, S)."""
    entries = last.numel() * operands[0].shape[-1] ** 2
    _, (earlier,) = in_chunks(trace, [last], operands, entries, reverse=True)
    return torch.cat([earlier, last], 1).permute(2, 0, 1).contiguous()


def _follow(last: Parts, origins: Tensor) -> tuple[Parts, Parts]:
    """Follow `origins` (B, T, S, K), which name the state that comes before each next state."""
    states = scan_back([last[0][..., None]], [origins], _look_up, _look_up)[0][..., 0]
    return [states[:, :1]], [states[:, :-1]]


def _look_up(indices: Parts, table: Parts) -> Parts:
    return [table[0].gather(3, indices[0])]


def _arrivals(log_weights: Tensor, log_transition: Tensor, taken: Tensor) -> Tensor:
    return log_weights[..., None] + keep(taken, log_transition)


def _look_back(log_filtered: Tensor, log_transition: Tensor, taken: Tensor) -> Tensor:
    """Return P(state | next state, observations so far) as (B, T, from, to)."""
    return log_normalize(_arrivals(log_filtered, log_transition, taken), dim=2)[0].exp()


def _normalize(reduce: _Reduce, log_weights: Tensor) -> tuple[Tensor, Tensor]:
    gain = reduce(log_weights, 2)
    return log_weights - finite_shift(gain)[..., None], gain
