"""A Gaussian-mixture start for any linear-Gaussian model."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Categorical, Normal

from torchssm import functional as F
from torchssm._core import Batch, center_and_scale, check_count, has_weight, keep
from torchssm.functional.internal import innovations
from torchssm.models._linear.base import KalmanModel
from torchssm.models._linear.beliefs import KalmanBelief
from torchssm.models._protocol.forecast import Mixture
from torchssm.models._protocol.hooks import Belief, Expectation, Sample
from torchssm.models._protocol.verbs import SequenceModel
from torchssm.parameters import Constrained, Real, Simplex, Statistics
from torchssm.parameters.internal import identity_covariance


class MixtureBelief(NamedTuple):
    """A Gaussian for each of the K starts."""

    log_weights: Tensor  # (B, K)
    mean: Tensor  # (B, K, n)
    cov: Tensor  # (B, K, n, n)


class MixtureStart(SequenceModel):
    """A linear-Gaussian model whose first state comes from one of K Gaussians.

    `weights` (K,), `initial_mean` (K, n) and `initial_cov` (K, n, n) replace the start of `model`,
    whose own initial parameters are frozen. Inference is exact, at the cost of K filters; `filter`
    and `smooth` return the moments of the posterior mixture.
    """

    weights: Tensor
    initial_mean: Tensor
    initial_cov: Tensor

    def __init__(self, model: KalmanModel, num_components: int) -> None:
        super().__init__()
        if not isinstance(model, KalmanModel):
            raise TypeError(
                f"model must be Gaussian, like LinearGaussianSSM; got {type(model).__name__}."
            )
        if model.order:
            raise ValueError(
                f"{type(model).__name__} takes its first steps as given, so it has no start to "
                "replace. Use ARMA or LinearGaussianSSM."
            )
        self.num_components = count = check_count("num_components", num_components)
        self.state_dim, self.obs_dim = model.state_dim, model.obs_dim
        self.input_dim = model.input_dim
        self._weights = Simplex(torch.full((count,), 1 / count))
        self._initial_mean = Real(torch.randn(count, model.state_dim))
        self._initial_cov = identity_covariance("full", (count, model.state_dim), singular=True)
        self.to(model.reference_tensor())
        self.model = model
        for name, parameter in model.named_constrained():
            if name.rpartition(".")[2] in ("initial_mean", "initial_cov"):
                parameter.requires_grad_(False)

    def closed_form(self) -> list[Constrained]:
        moments: list[Constrained] = [self._initial_mean, self._initial_cov]
        solvable = not self._initial_cov.is_singular and all(p.prior is None for p in moments)
        return [self._weights, *(moments if solvable else [])]

    def maximize(self, statistics: Statistics) -> None:
        counts, sums, squares = statistics  # of offsets from the current means
        self._weights.update(counts)
        if len(self.closed_form()) == 1:
            return
        used, before = has_weight(counts)[:, None], self.initial_mean
        counts = counts[:, None].where(used, 1.0)
        shift = sums / counts
        self._initial_mean.update(before + shift)
        rest = before + shift - self.initial_mean  # 0 unless the mean is frozen
        cov = squares / counts[..., None] - _outer(shift) + _outer(rest)
        self._initial_cov.update(cov.where(used[..., None], self.initial_cov))

    def expect_batch(self, batch: Batch) -> Expectation:
        model, copies, prior = self._branches(batch)
        means, covs, _, scores = map(self._split, model.smooth_batch(copies))
        weights = _posterior(prior + scores).exp()
        offsets = means[:, :, 0] - self.initial_mean[:, None]
        sums = (weights[..., None] * offsets).sum(1)
        squares = (weights[..., None, None] * (covs[:, :, 0] + _outer(offsets))).sum(1)
        return Expectation((prior + scores).logsumexp(0), [(self, (weights.sum(1), sums, squares))])

    def check_batch(self, batch: Batch) -> Batch:
        return self.model.check_batch(batch)

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        model, copies, prior = self._branches(batch)
        return (prior + model.log_likelihood_batch(copies).view_as(prior)).logsumexp(0)

    def filter_batch(self, batch: Batch) -> tuple[F.KalmanFiltered, Belief]:
        model, copies, prior = self._branches(batch)
        filtered, last = model.filter_batch(copies)
        scores = model.step_scores(copies, filtered)
        weights = (prior[..., None] + self._split(scores).cumsum(-1)).softmax(0)
        mean, cov, _ = _moments(weights, self._split(filtered.mean), self._split(filtered.cov))
        joint = prior + filtered.log_likelihood.view_as(prior)
        belief = MixtureBelief(_posterior(joint).T, *(self._split(x).transpose(0, 1) for x in last))
        return F.KalmanFiltered(mean, cov, joint.logsumexp(0)), belief

    def smooth_batch(self, batch: Batch) -> F.KalmanSmoothed:
        model, copies, prior = self._branches(batch)
        means, covs, crosses, scores = map(self._split, model.smooth_batch(copies))
        weights = _posterior(prior + scores).exp()[..., None]
        mean, cov, offsets = _moments(weights, means, covs)
        crosses = crosses + offsets[:, :, :-1, :, None] * offsets[:, :, 1:, None, :]
        cross_cov = (weights[..., None, None] * crosses).sum(0)
        return F.KalmanSmoothed(mean, cov, cross_cov, (prior + scores).logsumexp(0))

    def impute_batch(self, batch: Batch) -> Tensor:
        model, copies, prior = self._branches(batch)
        weights = _posterior(prior + model.log_likelihood_batch(copies).view_as(prior)).exp()
        return (weights[..., None, None] * self._split(model.impute_batch(copies))).sum(0)

    def sample_posterior_batch(self, batch: Batch, num_samples: int) -> Tensor:
        model, copies, prior = self._branches(batch)
        posterior = _posterior(prior + model.log_likelihood_batch(copies).view_as(prior))
        chosen = Categorical(logits=posterior.T).sample((num_samples,))
        paths = model.sample_posterior_batch(copies, num_samples).unflatten(1, prior.shape)
        return paths.take_along_dim(chosen[:, None, :, None, None], dim=1)[:, 0]

    def simulate_batch(self, batch: Batch) -> Sample:
        model, copies, prior = self._branches(batch)
        chosen = Categorical(logits=prior.T).sample()[None, :, None, None]
        draws = model.simulate_batch(copies)
        return Sample(*(self._split(x).take_along_dim(chosen, dim=0)[0] for x in draws))

    def predict_batch(self, batch: Batch) -> Mixture:
        model, copies, prior = self._branches(batch)
        normal = model.predict_batch(copies)
        mean, scale = (self._split(x).movedim(0, 2) for x in (normal.loc, normal.scale))
        return Mixture(prior.T.exp()[:, None], Normal(mean, scale, validate_args=False))

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        """Centre the components on the first states of sequences picked at random."""
        self.model.initialize_batch(batch, attempt)
        smoothed = self.model.smooth_batch(batch)
        first, count = smoothed.mean[:, 0], self.num_components
        center, scale = center_and_scale(smoothed.mean[batch.valid])
        picks = torch.randperm(max(len(first), count), device=first.device)[:count] % len(first)
        self._initial_mean.set_units(scale, center)
        self._initial_mean.update(first[picks] + 0.1 * scale * torch.randn_like(first[picks]))
        self._initial_cov.update(torch.diag(scale.square()).expand(count, -1, -1))

    def _branches(self, batch: Batch) -> tuple["_Restarted", Batch, Tensor]:
        """Return a model of K copies of the batch, those copies, and their log-weights (K, B)."""
        size, copies = len(batch.y), batch.repeat(self.num_components)
        prior = self._weights.log()[:, None].expand(-1, size)
        if batch.state is not None and copies.state is not None:
            weights, *moments = (x.transpose(0, 1) for x in batch.state.belief)
            belief = KalmanBelief(*(x.flatten(0, 1) for x in moments))
            prior, copies = weights, copies.replace(state=replace(copies.state, belief=belief))
        mean, cov = (x.repeat_interleave(size, 0) for x in (self.initial_mean, self.initial_cov))
        return _Restarted(self.model, mean, cov), copies, prior

    def _split(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (self.num_components, -1))


class _Restarted(KalmanModel):
    """Another model's system, with a given start for each sequence."""

    def __init__(self, model: KalmanModel, mean: Tensor, cov: Tensor) -> None:
        super().__init__(model.state_dim, model.obs_dim, model.backend, model.square_root)
        self.model, self.mean, self.cov = model, mean, cov

    def build_system(self, batch: Batch) -> F.LinearGaussian:
        return self.model.build_system(batch)._replace(initial_mean=self.mean, initial_cov=self.cov)

    def step_scores(self, batch: Batch, filtered: F.KalmanFiltered) -> Tensor:
        """(B, T): each step's log-likelihood, up to a constant that all starts share."""
        steps = innovations(*self._operands(batch), filtered)
        return -0.5 * (steps.values.square() + steps.variances.log()).sum(-1)


def _posterior(joint: Tensor) -> Tensor:
    """Normalise log-weights (K, B). A sequence that no component allows gets equal ones."""
    return keep(~joint.isneginf().all(0), joint.T).T.log_softmax(0)


def _moments(weights: Tensor, means: Tensor, covs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a mixture's mean and covariance, and each component's offset from that mean."""
    mean = (weights[..., None] * means).sum(0)
    offsets = means - mean
    covs = covs + _outer(offsets)
    return mean, (weights[..., None, None] * covs).sum(0), offsets


def _outer(vectors: Tensor) -> Tensor:
    return vectors[..., None] * vectors[..., None, :]
