"""Metrics that add up over batches and processes."""

from typing import Any

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor
from torchmetrics import MeanSquaredError, Metric, MetricCollection
from torchmetrics.regression import ContinuousRankedProbabilityScore

from torchssm._core import check_count, check_coverage, widen

_NUM_QUANTILES = 100


class NegativeLogLikelihood(Metric):
    """Nats per time step, over all the sequences seen."""

    higher_is_better = False
    full_state_update = False
    log_likelihood: Tensor
    num_steps: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("log_likelihood", torch.zeros(()), dist_reduce_fx="sum")
        self.add_state("num_steps", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, log_likelihood: Tensor, lengths: Tensor) -> None:
        """Add the log-likelihoods (B,) of sequences with `lengths` (B,) steps."""
        # Not in place, so that the sum takes the wider dtype.
        self.log_likelihood = self.log_likelihood + widen(log_likelihood.detach()).sum()
        self.num_steps = self.num_steps + lengths.sum()

    def compute(self) -> Tensor:
        return -self.log_likelihood / self.num_steps


class MatchedAccuracy(Metric):
    """The share of labelled steps that are right under the best one-to-one naming of states.

    An unsupervised fit numbers its states arbitrarily. With more states than labels, the steps of
    those left over count as wrong.

    Args:
        num_labels: By default, as many as there are states.
    """

    higher_is_better = True
    full_state_update = False
    counts: Tensor  # [state, label]

    def __init__(self, num_states: int, num_labels: int | None = None, **options: Any) -> None:
        super().__init__(**options)
        rows = check_count("num_states", num_states)
        columns = rows if num_labels is None else check_count("num_labels", num_labels)
        self.add_state("counts", torch.zeros(rows, columns, dtype=torch.long), dist_reduce_fx="sum")

    def update(self, states: Tensor, labels: Tensor) -> None:
        """Add decoded states and labels of one shape. A step with -1 in either is skipped."""
        if states.shape != labels.shape:
            raise ValueError(
                f"states and labels must have one shape, got {tuple(states.shape)} and "
                f"{tuple(labels.shape)}. Pass decode(y).states rather than probabilities."
            )
        rows, columns = self.counts.shape
        states, labels = _indices("states", states, rows), _indices("labels", labels, columns)
        cells = (states * columns + labels)[(states >= 0) & (labels >= 0)]
        self.counts += cells.bincount(minlength=rows * columns).view(rows, columns)

    def matching(self) -> Tensor:
        """Return the label (K,) of each state, or -1 for a state that is left over."""
        states, labels = linear_sum_assignment(self.counts.numpy(force=True), maximize=True)
        matched = self.counts.new_full(self.counts.shape[:1], -1)
        matched[states] = torch.as_tensor(labels).to(matched)
        return matched

    def compute(self) -> Tensor:
        if not self.counts.any():
            raise ValueError("No labelled step was seen, so there is no accuracy. Pass labels.")
        labels = torch.arange(self.counts.shape[1], device=self.counts.device)
        return widen(self.counts[self.matching()[:, None] == labels].sum()) / self.counts.sum()


class IntervalCoverage(Metric):
    """The share of values that lie within their intervals, ends included."""

    full_state_update = False
    covered: Tensor
    total: Tensor

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.add_state("covered", torch.tensor(0), dist_reduce_fx="sum")
        self.add_state("total", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, low: Tensor, high: Tensor, target: Tensor) -> None:
        """Add intervals and true values, all of one shape. A value that is NaN is skipped."""
        if not low.shape == high.shape == target.shape:
            raise ValueError(
                f"low, high and target must have one shape, got {tuple(low.shape)}, "
                f"{tuple(high.shape)} and {tuple(target.shape)}."
            )
        self.covered += ((low <= target) & (target <= high)).sum()
        self.total += (~target.isnan()).sum()

    def compute(self) -> Tensor:
        if not self.total:
            raise ValueError("No observed value was seen, so there is no coverage. Pass some.")
        return widen(self.covered) / self.total


class ForecastMetrics(MetricCollection):
    """The "rmse", "crps" and "coverage" of forecasts, over all their observed values.

    The CRPS is that of 100 evenly spread quantiles, so exact forecasts get no Monte Carlo error.

    Args:
        coverage: The probability of the central interval whose coverage is counted.
    """

    def __init__(self, coverage: float = 0.95, **options: Any) -> None:
        check_coverage(coverage)
        metrics: dict[str, Any] = {
            "rmse": MeanSquaredError(squared=False),
            "crps": ContinuousRankedProbabilityScore(),
            "coverage": IntervalCoverage(),
        }
        super().__init__(metrics, compute_groups=False, **options)
        self.interval = [(1 - coverage) / 2, (1 + coverage) / 2]

    @torch.no_grad()
    def update(self, forecast: Any, target: Tensor) -> None:  # type: ignore[override]
        """Add what `model.forecast` returned, and the true values (*batch, H, D), gaps allowed."""
        mean = forecast.mean
        if mean.shape != target.shape:
            raise ValueError(
                f"target must have the forecast's shape {tuple(mean.shape)}, got "
                f"{tuple(target.shape)}. Pad a shorter future with NaN."
            )
        seen = ~target.isnan()
        if not seen.any():
            return
        levels = [(index + 0.5) / _NUM_QUANTILES for index in range(_NUM_QUANTILES)]
        quantiles, target = forecast.quantile(self.interval + levels)[:, seen], target[seen]
        self["rmse"].update(mean[seen], target)
        self["coverage"].update(quantiles[0], quantiles[1], target)
        # In pieces, because torchmetrics holds every pair of quantiles at once.
        for piece in zip(quantiles[2:].T.split(256), target.split(256), strict=True):
            self["crps"].update(*piece)

    def forward(self, forecast: Any, target: Tensor) -> dict[str, Tensor]:
        """Update, and return the metrics of this forecast alone."""
        self.update(forecast, target)
        alone = self.clone()
        alone.reset()
        alone.update(forecast, target)
        return alone.compute()


def _indices(name: str, values: Tensor, count: int) -> Tensor:
    wrong = (values < -1) | (values >= count) | (values != values.long())
    if wrong.any():
        raise ValueError(
            f"{name} must be whole numbers from -1 to {count - 1}, got {values[wrong][0].item():g}."
            f" Declare them all in num_{name}."
        )
    return values.long()
