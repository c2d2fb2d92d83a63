"""The algebra of a Gaussian-sum filter's forward record, and the passes back through it."""

from collections.abc import Iterator
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor

from torchssm._core import apply, eliminate, keep, psd_cholesky, symmetrize
from torchssm.filters._engine.angles import Angles, wrap
from torchssm.filters._gaussian.trace import Prediction
from torchssm.functional.internal import Backward, Components, look_back, merge, step_back
from torchssm.models.internal import either

Record = TypeVar("Record", bound=tuple)


class Stage(NamedTuple):
    """One step. Earlier components grew into adjacent predictions, and those into M branches."""

    predicted: Prediction
    groups: Tensor  # (B, M): the filtered component that each branch was merged into
    log_shares: Tensor  # (B, M): its share of that component
    filtered: Components  # past a length, the last belief holds
    log_likelihood: Tensor  # (B,)
    doubts: Tensor  # (B, 2): those of any branch that has weight


class _Kernels(NamedTuple):
    """For each branch, the earlier state is N(start + gain @ (x - predicted), spread)."""

    start: Tensor
    predicted: Tensor
    gain: Tensor
    spread: Tensor


def repeat(record: Record, total: int) -> Record:
    """Repeat each of (B, N) entries in place, to make `total`."""
    times = total // record[0].shape[1]
    return record if times == 1 else type(record)(*(x.repeat_interleave(times, 1) for x in record))


def take(record: Record, index: Tensor) -> Record:
    """Pick entries (B, S) of (B, N)."""
    rows = torch.arange(len(index), device=index.device)[:, None]
    return type(record)(*(x[rows, index] for x in record))


def pad(parts: Components, total: int) -> Components:
    """Add components of weight 0, which copy the first so that they are safe to filter."""
    lacking = total - parts.mean.shape[1]
    if not lacking:
        return parts
    spare = parts._replace(log_weights=torch.full_like(parts.log_weights, -torch.inf))
    extra = (x[:, :1].expand(-1, lacking, *x.shape[2:]) for x in spare)
    return Components(*(torch.cat(pair, 1) for pair in zip(parts, extra, strict=True)))


def smooth(stages: list[Stage], valid: Tensor, angles: Angles) -> list[Components]:
    """Return each step's components given the whole sequence.

    Branches that were merged share the smoothed state of their group. Nothing else is lost.
    """
    smoothed = [stages[-1].filtered]
    for goes_on, filtered, following, kernels in _backwards(stages, valid):
        log_weights, mean, cov = by_branch(following, smoothed[-1])
        shift, backward = wrap(mean - kernels.predicted, angles), Backward(*kernels[2:])
        mean, cov = step_back(kernels.start, backward, shift, cov)
        cov = symmetrize(cov)
        by_parent = (x.unflatten(1, (filtered.mean.shape[1], -1)) for x in (log_weights, mean, cov))
        smoothed.append(either(goes_on, merge(*by_parent), filtered))
    return smoothed[::-1]


def by_branch(stage: Stage, parts: Components) -> Components:
    """Share out components (B, N) among the branches (B, M) that were merged into them."""
    shared = take(parts, stage.groups)
    return shared._replace(log_weights=shared.log_weights + stage.log_shares)


def sample_paths(stages: list[Stage], valid: Tensor, angles: Angles, count: int) -> Tensor:
    """Draw (S, B, T, n) from the joint distribution whose moments `smooth` gives."""
    x, slots = draw(stages[-1].filtered, count)
    path = [x]
    for goes_on, filtered, following, kernels in _backwards(stages, valid):
        is_member = following.groups[:, None] == slots[..., None]
        branch = _pick(following.log_shares[:, None].where(is_member, -torch.inf))
        start, predicted, gain, root = take(
            kernels._replace(spread=psd_cholesky(kernels.spread)), branch
        )
        x = start + apply(gain, wrap(x - predicted, angles)) + apply(root, torch.randn_like(x))
        parents = branch // (following.groups.shape[1] // filtered.mean.shape[1])
        last, last_slots = draw(filtered, count)
        x, slots = keep(goes_on, x, last), keep(goes_on, parents, last_slots)
        path.append(x)
    return torch.stack(path[::-1], dim=2).transpose(0, 1)


def draw(parts: Components, count: int) -> tuple[Tensor, Tensor]:
    """Draw states (B, count, n), and tell which component each came from."""
    slots = _pick(parts.log_weights[:, None].expand(-1, count, -1))
    _, mean, root = take(parts._replace(cov=psd_cholesky(parts.cov)), slots)
    return mean + apply(root.to(mean.dtype), torch.randn_like(mean)), slots


def _pick(log_weights: Tensor) -> Tensor:
    """Draw an index of the last axis by the Gumbel trick, which never waits for a device."""
    return (log_weights - (-torch.rand_like(log_weights).log()).log()).argmax(-1)


def _backwards(
    stages: list[Stage], valid: Tensor
) -> Iterator[tuple[Tensor, Components, Stage, _Kernels]]:
    """From the last but one step back: whether there is a next, the belief, and the way there."""
    for t in reversed(range(len(stages) - 1)):
        filtered, following = stages[t].filtered, stages[t + 1]
        predicted, predicted_cov, slope, noise = following.predicted
        _, mean, cov = repeat(filtered, predicted.shape[1])
        kernels = _Kernels(mean, predicted, *look_back(cov, slope, noise, eliminate(predicted_cov)))
        yield valid[:, t + 1], filtered, following, repeat(kernels, following.groups.shape[1])
