"""Forecasts averaged over a grid of parameters."""

from typing import cast

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchssm._core import Batch, State, check_count, check_memory
from torchssm.learning._inla.filters import Filters, States
from torchssm.models import Sample
from torchssm.models.internal import Hooks, Mixture


class Averaged(Hooks):
    """The mixture of a grid's models, with the hooks that a `Forecast` calls."""

    def __init__(self, filters: Filters, states: States, weights: Tensor) -> None:
        super().__init__()
        self._filters, self._states, self._weights = filters, states, weights
        self.is_discrete = filters.model.is_discrete

    def check_observations(self, y: Tensor) -> Tensor:
        return self._filters.model.check_observations(y)

    def check_batch(self, batch: Batch) -> Batch:
        return self._filters.model.check_batch(batch)

    @torch.no_grad()
    def predict_batch(self, batch: Batch) -> Distribution | None:
        y, points = batch.y, len(self._weights)
        num_bytes = 2 * points * y.numel() * y.itemsize
        check_memory("A forecast over the grid", num_bytes, y, points=points, horizon=y.shape[1])
        marginals = self._filters.predict(self._states, batch)
        return None if marginals is None else Mixture(self._weights[None, None], marginals)

    @torch.no_grad()
    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        each = self._filters.run(batch, self._states)[0]
        return (self._weights.log() + each).logsumexp(0, keepdim=True)

    @torch.no_grad()
    def sample_batch(self, batch: Batch, num_samples: int | None) -> Sample:
        """Draw a point for each future, and let the model simulate those that share one."""
        count = 1 if num_samples is None else check_count("num_samples", num_samples)
        rows, shares = self._weights.multinomial(count, replacement=True).unique(return_counts=True)
        groups = [
            self._draw_at(batch, *x) for x in zip(rows.tolist(), shares.tolist(), strict=True)
        ]
        order = torch.randperm(count, device=rows.device)
        y, states = (torch.cat(x)[order] for x in zip(*groups, strict=True))
        return Sample(y[0], states[0]) if num_samples is None else Sample(y, states)

    def _draw_at(self, batch: Batch, row: int, count: int) -> Sample:
        filters, past = self._filters, cast(State, batch.state)
        belief = filters.belief(tuple(x[row, None] for x in self._states), past)
        batch = batch.replace(state=State(belief, past.past, past.time))
        with filters.coordinates.at(filters.points[row]):
            return filters.model.sample_batch(batch, count)
