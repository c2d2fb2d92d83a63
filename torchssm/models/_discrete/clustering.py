"""First guesses at discrete states. Each kind finds optima that the others miss."""

import torch
from torch import Tensor

from torchssm._core import Batch, moving_average, standardized

_MAX_POINTS = 20_000  # centres are found on a random subset of this size
_LLOYD_STEPS = 20


def guess_labels(
    features: Tensor, batch: Batch, num_states: int, attempt: int, ordered: bool = False
) -> Tensor:
    """Return states (B, T), -1 where unknown, from features (B, T, F) that may hold NaN."""
    if ordered:
        labels = _in_time_order(features, batch, num_states, attempt)
    else:
        labels = _KINDS[attempt % len(_KINDS)](features, num_states)
    return labels if batch.labels is None else _agreeing(labels, batch.labels, num_states)


def soft_weights(labels: Tensor, valid: Tensor, num_states: int) -> Tensor:
    """Spread labels (B, T), -1 where unknown, into weights (B, T, K) that leave no state empty."""
    hard = labels[..., None] == torch.arange(num_states, device=labels.device)
    return never_empty(hard, valid)


def never_empty(probs: Tensor, valid: Tensor) -> Tensor:
    """Give each state of (B, T, K) one more step's weight, spread over all the valid steps."""
    return (probs + 1 / valid.sum()) * valid[..., None]


def _agreeing(guessed: Tensor, known: Tensor, num_states: int) -> Tensor:
    """Rename clusters after the labels they overlap most, and let the labels overrule them."""
    both = (guessed >= 0) & (known >= 0)
    overlap = (guessed * num_states + known)[both].bincount(minlength=num_states**2)
    overlap, names = overlap.view(num_states, -1), guessed.new_full((num_states + 1,), -1)
    for _ in range(num_states):
        cluster, label = divmod(int(overlap.argmax()), num_states)
        names[cluster], overlap[cluster], overlap[:, label] = label, -1, -1
    return known.where(known >= 0, names[guessed])


def _in_time_order(features: Tensor, batch: Batch, num_states: int, attempt: int) -> Tensor:
    """Left-to-right chains: equal shares of each sequence, then clusters numbered by their time."""
    steps = torch.arange(batch.y.shape[1], device=batch.y.device)
    positions = ((steps + 0.5) / batch.lengths[:, None]).to(features.dtype)
    if attempt == 0:
        return (positions * num_states).long()
    # Later attempts let time help to separate stages that look alike, each to its own degree.
    weight = float(torch.rand(())) * min(attempt - 1, 1) * features.shape[-1] ** 0.5
    timing = weight * positions.where(batch.valid, torch.nan)[..., None]
    labels = _by_value(torch.cat([features, 3 * timing], dim=-1), num_states)
    weights = soft_weights(labels, batch.valid, num_states)
    when = (weights * positions[..., None]).sum((0, 1)) / weights.sum((0, 1))
    return when.argsort().argsort()[labels].where(labels >= 0, -1)


def _by_value(features: Tensor, num_states: int) -> Tensor:
    return _k_means(features, num_states, _LLOYD_STEPS, trials=3)


def _by_local_average(features: Tensor, num_states: int) -> Tensor:
    """Persistent regimes that overlap at any one step."""
    return _k_means(_moving_average(features), num_states, _LLOYD_STEPS)


def _by_local_spread(features: Tensor, num_states: int) -> Tensor:
    """Regimes that differ only in variance."""
    deviations = (features - features.nanmean((0, 1))).abs()
    return _k_means(standardized(_moving_average(deviations).sqrt()), num_states, _LLOYD_STEPS)


def _by_far_points(features: Tensor, num_states: int) -> Tensor:
    """Rare states: k-means++ seeds favour outliers until Lloyd's steps pull them in."""
    return _k_means(features, num_states, steps=0)


def _by_some_features(features: Tensor, num_states: int) -> Tensor:
    """States that show in a few columns only."""
    return _k_means(features * torch.randn_like(features[0, 0]), num_states, _LLOYD_STEPS)


_KINDS = (_by_value, _by_local_average, _by_local_spread, _by_far_points, _by_some_features)


def _moving_average(features: Tensor) -> Tensor:
    return moving_average(features, reach=int(torch.randint(1, 8, ())))


def _k_means(features: Tensor, count: int, steps: int, trials: int = 1) -> Tensor:
    """Label (B, T) each step with its nearest centre, or -1 if nothing is known of it."""
    known = ~features.isnan().all(-1)
    filled = (features - features.nanmean((0, 1))).nan_to_num(0.0)
    points = filled[known]
    if not len(points):
        return torch.randint_like(known, count, dtype=torch.long)
    points = points[torch.randperm(len(points), device=points.device)[:_MAX_POINTS]]
    candidates = [_lloyd(points, _seeds(points, count), steps) for _ in range(trials)]
    centers = min(candidates, key=lambda c: float(torch.cdist(points, c).amin(1).square().sum()))
    labels = torch.cdist(filled.flatten(0, 1), centers).argmin(-1).view(known.shape)
    return labels.where(known, -1)


def _seeds(points: Tensor, count: int) -> Tensor:
    """k-means++: draw each centre in proportion to its squared distance from the earlier ones."""
    centers, nearest = [points[0]], torch.full_like(points[:, 0], torch.inf)
    for _ in range(count - 1):
        nearest = nearest.minimum((points - centers[-1]).square().sum(-1))
        centers.append(points[torch.multinomial(nearest + (nearest.sum() == 0), 1)[0]])
    return torch.stack(centers)


def _lloyd(points: Tensor, centers: Tensor, steps: int) -> Tensor:
    for _ in range(steps):
        labels = torch.cdist(points, centers).argmin(-1)
        sizes = labels.bincount(minlength=len(centers))[:, None]
        sums = torch.zeros_like(centers).index_add_(0, labels, points)
        centers = torch.where(sizes > 0, sums / sizes, centers)
    return centers
