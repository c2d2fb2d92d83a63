"""Several Gaussians in each state."""

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, MixtureSameFamily, Normal

from torchssm._core import Batch, check_count, check_nonnegative, log_normalize
from torchssm.emissions import _normal_noise as noise
from torchssm.emissions._gaussian import Gaussian
from torchssm.parameters import Constrained, Real, Simplex, Statistics


class GaussianMixture(Gaussian):
    """A mixture of M multivariate normal distributions for each state.

    Args:
        covariance, rank, variance_floor: As for `Gaussian`; "tied" spans states and components.
        probability_floor: EM estimates no component's weight below this.

    Attributes:
        weights: (K, M).
        mean: (K, M, D).
        cov: (K, M, D, D); (D, D) when tied.
    """

    weights: Tensor

    def __init__(
        self,
        num_states: int,
        dim: int,
        num_components: int = 2,
        covariance: str = "full",
        *,
        rank: int | None = None,
        variance_floor: float = 1e-6,
        probability_floor: float = 1e-12,
    ) -> None:
        super().__init__(num_states, dim, covariance, rank=rank, variance_floor=variance_floor)
        self.num_components = check_count("num_components", num_components)
        floor = check_nonnegative("probability_floor", probability_floor)
        self._mean = Real(torch.randn(num_states, num_components, dim))
        self._cov = self._new_covariance(num_states, num_components)
        self._weights = Simplex(torch.full((num_states, num_components), 1 / num_components), floor)

    def marginals(self, batch: Batch) -> Distribution:
        scale = self._cov.variances().sqrt().expand(self._mean.shape)
        logits = self._weights.log()[:, None].expand(-1, self.dim, -1)
        components = Normal(self.mean.mT, scale.mT, validate_args=False)
        choice = Categorical(logits=logits, validate_args=False)
        return MixtureSameFamily(choice, components, validate_args=False)

    def log_prob(self, batch: Batch) -> Tensor:
        return self._log_joint(batch).logsumexp(-1)

    def sample(self, batch: Batch, states: Tensor) -> Tensor:
        chosen = states * self.num_components + Categorical(self.weights[states]).sample()
        means = self._means(batch)
        return means[chosen] + noise.draw(chosen, len(means), self._cov)

    def impute(self, batch: Batch, weights: Tensor) -> Tensor:
        return super().impute(batch, self._shared_out(batch, weights).flatten(2))

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        shares = self._first_shares(batch, weights)
        self._set_units(batch)
        self.maximize(self._statistics(batch, weights[..., None] * shares))

    def statistics(self, batch: Batch, weights: Tensor) -> Statistics:
        return self._statistics(batch, self._shared_out(batch, weights))

    def closed_form(self) -> list[Constrained]:
        return [*super().closed_form(), self._weights]

    def maximize(self, statistics: Statistics) -> None:
        by_state = tuple(total.unflatten(0, self._weights.shape) for total in statistics)
        super().maximize(statistics if self.covariance == "tied" else by_state)
        self._weights.update(by_state[0])

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, num_components={self.num_components}"

    def _means(self, batch: Batch) -> Tensor:
        return self.mean.flatten(0, 1)  # to `Gaussian`, every component is a state

    def _statistics(self, batch: Batch, weights: Tensor) -> Statistics:
        return super().statistics(batch, weights.flatten(2))

    def _log_joint(self, batch: Batch) -> Tensor:
        """(B, T, K, M): the log-density of a component and the observation, given the state."""
        return super().log_prob(batch).unflatten(-1, self._weights.shape) + self._weights.log()

    def _shared_out(self, batch: Batch, weights: Tensor) -> Tensor:
        return weights[..., None] * log_normalize(self._log_joint(batch))[0].exp()

    def _first_shares(self, batch: Batch, weights: Tensor) -> Tensor:
        """(B, T, K, M): split each state's steps around a few of them, drawn far apart."""
        points, rows = self.features(batch).nan_to_num(0.0).flatten(0, 1), weights.flatten(0, 1).T
        odds, distances = rows, []
        for _ in range(self.num_components):
            seeds = (odds / torch.empty_like(odds).exponential_()).argmax(-1)
            distances.append(torch.cdist(points[seeds], points).square())
            odds = rows * torch.stack(distances).amin(0)
        nearest = torch.stack(distances, -1).argmin(-1).T.reshape(weights.shape)
        shares = torch.nn.functional.one_hot(nearest, self.num_components).to(weights)
        return 0.98 * shares + 0.02 / self.num_components  # no component starts empty
