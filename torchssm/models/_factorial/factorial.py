"""The factorial hidden Markov model."""

import math
from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchssm import functional as F
from torchssm._core import Batch, State, check_choice, check_count, check_nonnegative, safe_log
from torchssm.emissions import Emission
from torchssm.models._discrete.base import check_emission
from torchssm.models._discrete.clustering import guess_labels, soft_weights
from torchssm.models._factorial.additive import Additive
from torchssm.models._factorial.coupled import (
    ChainProbs,
    CoupledModel,
    as_chains,
    check_belief,
    check_joint_size,
    labelled_for,
    outer_sum,
)
from torchssm.models._factorial.mean_field import MeanField
from torchssm.models._protocol.hooks import Belief, Expectation
from torchssm.transitions import Transitions

_GUESSES = 6


class FactorialHMM(CoupledModel):
    """M independent Markov chains whose states add up in the mean of a Gaussian.

    `.probs` is (*batch, T, M, K), with zeros past the size of a smaller chain. `.states` and
    `labels` are (*batch, T, M).

    Args:
        chains: For each chain, its number of states or its `Transitions`.
        dim: The number of observed columns, D.
        emission: In place of `dim`, any emission with a state for each combination of the chains'
            states, the last chain running fastest. It needs exact inference.
        covariance: With `dim`: "full", "diagonal" or "spherical".
        variance_floor: With `dim`: as for `emissions.Gaussian`.
        inference: "exact" costs O(T M K^(M+1)). "mean_field" costs O(T M K^2) a sweep, and makes
            every log-likelihood of whole sequences, `forward` included, a lower bound.
        max_joint_states: Exact inference refuses more combinations of states than this.
        max_sweeps: The most passes over the chains that mean field takes after its start.
        sweep_tol: Mean field stops when a pass gains less than this, in nats a step.
        backend: "auto", "cpu" or "torch".

    Attributes:
        sizes: (K_1, ..., K_M), whose product is `num_states`.
        emission: With `dim`, it has `offset` (D,), the mean when every chain is in state 0;
            `effects` (D, sum(K_m - 1)), what each later state adds; and `cov` (D, D).
    """

    def __init__(
        self,
        chains: Sequence[int | Transitions],
        dim: int | None = None,
        *,
        emission: Emission | None = None,
        covariance: str = "full",
        variance_floor: float = 1e-6,
        inference: str = "exact",
        max_joint_states: int = 4096,
        max_sweeps: int = 50,
        sweep_tol: float = 1e-6,
        backend: str = "auto",
    ) -> None:
        if (dim is None) == (emission is None):
            raise ValueError(
                "Pass exactly one of dim, for an additive Gaussian mean, and emission, for any "
                f"other distribution; got {'neither' if dim is None else 'both'}."
            )
        like = torch.empty(0)
        if emission is not None:
            like = next(check_emission(emission).parameters(), like)
        parts = as_chains(chains, like)
        sizes = [part.num_states for part in parts]
        if emission is None:
            emission = Additive(sizes, cast(int, dim), covariance, variance_floor)
        elif emission.num_states != math.prod(sizes):
            raise ValueError(
                f"emission must have {math.prod(sizes)} states, one for each combination of "
                f"{sizes}; got {emission.num_states}."
            )
        super().__init__(emission, parts, backend)
        self.max_joint_states = check_count("max_joint_states", max_joint_states)
        self.max_sweeps = check_count("max_sweeps", max_sweeps)
        self.sweep_tol = check_nonnegative("sweep_tol", sweep_tol)
        self.inference = inference

    @property
    def inference(self) -> str:
        """Either "exact" or "mean_field". It can be changed at any time."""
        return self._inference

    @inference.setter
    def inference(self, name: str) -> None:
        if check_choice("inference", name, ("exact", "mean_field")) == "exact":
            remedy = "Use inference='mean_field' with the additive mean"
            check_joint_size(self._chains, self.max_joint_states, remedy)
        elif not isinstance(self.emission, Additive):
            raise ValueError(
                "inference='mean_field' needs the additive Gaussian mean, got "
                f"{type(self.emission).__name__}. Pass dim in place of emission, or use 'exact'."
            )
        self._inference = name

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, inference={self.inference!r}"

    def _mean_field(self, batch: Batch) -> MeanField | None:
        if self.inference == "exact":
            return None
        if batch.state is not None:
            check_belief(batch.state, self.sizes)
        emission = cast(Additive, self.emission)
        return MeanField(emission, self._chains, self.max_sweeps, self.sweep_tol, self.backend)

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        field = self._mean_field(batch)
        return field.smooth(batch).log_likelihood if field else super().log_likelihood_batch(batch)

    def filter_batch(self, batch: Batch) -> tuple[ChainProbs, Belief]:
        field = self._mean_field(batch)
        return field.filter(batch) if field else super().filter_batch(batch)

    def smooth_batch(self, batch: Batch) -> ChainProbs:
        field = self._mean_field(batch)
        return field.smooth(batch) if field else super().smooth_batch(batch)

    def decode_batch(self, batch: Batch) -> F.HMMPath:
        field = self._mean_field(batch)
        return field.decode(batch) if field else super().decode_batch(batch)

    def sample_posterior_batch(self, batch: Batch, num_samples: int) -> Tensor:
        field = self._mean_field(batch)
        return (field.sample if field else super().sample_posterior_batch)(batch, num_samples)

    def impute_batch(self, batch: Batch) -> Tensor:
        field = self._mean_field(batch)
        return field.impute(batch) if field else super().impute_batch(batch)

    def predict_batch(self, batch: Batch) -> Distribution | None:
        return None if self._mean_field(batch) else super().predict_batch(batch)

    def expect_batch(self, batch: Batch) -> Expectation:
        field = self._mean_field(batch)
        return field.expect(batch) if field else super().expect_batch(batch)

    def _separated(self, state: State) -> State:
        return super()._separated(state) if self.inference == "exact" else state

    def _emit(self, batch: Batch, states: Tensor) -> Tensor:
        if isinstance(self.emission, Additive):
            return self.emission.sample_given(states)
        joint = torch.zeros_like(states[..., 0])
        for column, size in zip(states.unbind(-1), self.sizes, strict=True):
            joint = joint * size + column
        return self.emission.sample(batch, joint)

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        """One greedy guess often gives a chain the wrong source, so take the best of several."""
        features = self.emission.features(batch)
        stresses = features.new_ones(_GUESSES, features.shape[-1])
        stresses[1:].normal_()
        guesses = (self._guess(batch, features, stress, attempt) for stress in stresses)
        factors, _ = min(guesses, key=lambda guess: _log_spread(guess[1]))
        for index, (chain, factor) in enumerate(zip(self._chains, factors, strict=True)):
            chain.initialize(labelled_for(batch, index), factor * batch.valid[..., None])
        if isinstance(self.emission, Additive):
            self.emission.start(batch, factors)
        else:
            joint = outer_sum([factor.log() for factor in factors]).exp()
            self.emission.initialize(batch, joint * batch.valid[..., None])

    def _guess(
        self, batch: Batch, left: Tensor, stress: Tensor, attempt: int
    ) -> tuple[list[Tensor], Tensor]:
        """Let each chain cluster what the earlier ones leave of the features (B, T, F).

        Returns the chains' probabilities, and what is left. `stress` weighs the first's columns.
        """
        factors: list[Tensor] = []
        for index, chain in enumerate(self._chains):
            given, size = labelled_for(batch, index), chain.num_states
            points = left if factors else left * stress
            labels = guess_labels(points, given, size, attempt, chain.is_ordered)
            weights = soft_weights(labels, batch.valid, size).to(batch.y.dtype)
            factors.append(safe_log(weights + ~batch.valid[..., None]).softmax(-1))
            left = left - factors[-1] @ _centers(left, weights)
        return factors, left


def _log_spread(residuals: Tensor) -> float:
    """Score unit-free residuals (B, T, F) as a Gaussian would, short of rewarding an exact fit."""
    return float((residuals.square().nanmean((0, 1)) + 1e-3).log().nansum())


def _centers(features: Tensor, weights: Tensor) -> Tensor:
    """Return the weighted means (K, F) of features (B, T, F), skipping NaN."""
    rows, weights = features.flatten(0, 1), weights.flatten(0, 1).T
    return (weights @ rows.nan_to_num(0.0) / (weights @ (~rows.isnan()).to(rows))).nan_to_num(0.0)
