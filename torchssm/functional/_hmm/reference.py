"""The `torch` back end: HMM recursions in log space, normalised at every step."""

import torch
from torch import Tensor

from torchssm._core import keep, log_normalize, logsumexp
from torchssm.functional._hmm.operands import Pairs, Potentials
from torchssm.functional._layout import per_step


def log_likelihood(potentials: Potentials) -> Tensor:
    return _forward(_Chain(potentials))[1]


def filter(potentials: Potentials) -> tuple[Tensor, Tensor]:
    chain = _Chain(potentials)
    log_filtered, total = _forward(chain)
    return keep(chain.valid, torch.stack(log_filtered, 1).exp()), total


def smooth(potentials: Potentials, pairs: Pairs) -> tuple[Tensor, Tensor | None, Tensor]:
    chain = _Chain(potentials)
    log_filtered, total = _forward(chain)
    live = potentials.live(total)
    probs = [keep(live[:, -1], log_filtered[-1].exp())]
    # Starting from zeros gives the pairs their shape even when T is 1.
    joints = [torch.diag_embed(torch.zeros_like(probs[0]))]
    for step in reversed(range(chain.num_steps - 1)):
        joint = _look_back(log_filtered[step], chain.transition(step)) * probs[-1][:, None]
        joint = joint / keep(live[:, step + 1], joint.sum((1, 2), keepdim=True), 1.0)
        at_end = keep(live[:, step], log_filtered[step].exp())
        probs.append(keep(live[:, step + 1], joint.sum(2), at_end))
        if pairs != "none":
            joints.append(joint)
    pairwise = None if pairs == "none" else torch.stack(joints[::-1], 1)[:, :-1]
    if pairwise is not None and pairs == "sum":
        pairwise = pairwise.sum(1)
    return torch.stack(probs[::-1], 1), pairwise, total


@torch.no_grad()
def viterbi(potentials: Potentials) -> tuple[Tensor, Tensor]:
    chain = _Chain(potentials)
    best, leaders, gains, origins = potentials.log_initial, [], [], []
    for step, log_emission in enumerate(chain.emissions):
        if step:
            best, origin = (best[:, :, None] + chain.transition(step - 1)).max(1)
            origins.append(origin)
        best = best + log_emission
        gain, leader = best.max(1, keepdim=True)
        best = best - finite_shift(gain)
        gains.append(gain[:, 0])
        leaders.append(leader)
    path = [leaders[-1]]
    for step in reversed(range(chain.num_steps - 1)):
        path.append(
            keep(chain.valid[:, step + 1], origins[step].gather(1, path[-1]), leaders[step])
        )
    score = chain.total(gains)
    return keep(potentials.live(score), torch.cat(path[::-1], 1), -1), score


@torch.no_grad()
def sample(potentials: Potentials, uniforms: Tensor) -> tuple[Tensor, Tensor]:
    chain = _Chain(potentials)
    log_filtered, total = _forward(chain)
    sequences = torch.arange(total.shape[0], device=total.device)
    path = [draw_states(log_filtered[-1].exp(), uniforms[..., -1])]
    for step in reversed(range(chain.num_steps - 1)):
        # Past a length the transition is flat, so a last step draws from its filtered law.
        given_next = _look_back(log_filtered[step], chain.transition(step))
        path.append(draw_states(given_next.mT[sequences, path[-1]], uniforms[..., step]))
    return torch.stack(path[::-1], -1).where(potentials.live(total), -1), total


class _Chain:
    """Potentials step by step, with 0 in place of whatever lies past a length."""

    def __init__(self, potentials: Potentials) -> None:
        self.num_steps = potentials.log_emission.shape[1]
        self.valid = potentials.valid()
        self.log_initial = potentials.log_initial
        log_emission = keep(self.valid, potentials.log_emission)
        # An outlier's huge potentials would round away whatever they were added to.
        self._shifts = finite_shift(log_emission.detach().amax(2))
        self.emissions = (log_emission - self._shifts[..., None]).unbind(1)
        self._transitions = per_step(potentials.log_transition, self.num_steps - 1)

    def transition(self, step: int) -> Tensor:
        return keep(self.valid[:, step + 1], self._transitions[step])

    def total(self, gains: list[Tensor]) -> Tensor:
        """Add up each step's share of the score. A total of -inf gets zero gradient."""
        total = keep(self.valid, torch.stack(gains, 1) + self._shifts).sum(1)
        return keep(~total.isneginf(), total, -torch.inf)


def _forward(chain: _Chain) -> tuple[list[Tensor], Tensor]:
    """Return each step's filtered log-probabilities (B, K), and the log-likelihood."""
    log_probs, log_filtered, gains = chain.log_initial, [], []
    for step, log_emission in enumerate(chain.emissions):
        if step:
            log_probs = _predict(log_probs, chain.transition(step - 1))
        log_probs, gain = log_normalize(log_probs + log_emission)
        log_filtered.append(log_probs)
        gains.append(gain)
    return log_filtered, chain.total(gains)


def _predict(log_probs: Tensor, log_transition: Tensor) -> Tensor:
    return logsumexp(log_probs[:, :, None] + log_transition, dim=1)


def _look_back(log_filtered: Tensor, log_transition: Tensor) -> Tensor:
    """Return P(state | next state, observations so far) as (B, from, to)."""
    return log_normalize(log_filtered[:, :, None] + log_transition, dim=1)[0].exp()


def finite_shift(shift: Tensor) -> Tensor:
    return shift.masked_fill(shift.isneginf(), 0.0)


def draw_states(probs: Tensor, uniforms: Tensor) -> Tensor:
    """Invert the cumulative distribution, never landing on a state of probability 0."""
    cumulative = probs.cumsum(-1)
    total = cumulative[..., -1:]
    return ((cumulative <= uniforms[..., None] * total) & (cumulative < total)).sum(-1)
