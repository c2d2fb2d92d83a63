"""Linear dynamics behind a neural emission, trained by a bound through the Kalman smoother."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Normal

from torchssm import functional as F
from torchssm._core import (
    Batch,
    center_and_scale,
    check_choice,
    check_count,
    check_network,
    check_nonnegative,
    is_frozen,
    may_restart,
    psd_cholesky,
    refuse,
    scatter_steps,
)
from torchssm.models._linear.base import KalmanBelief, continued
from torchssm.models._neural.codecs import Codec, Decoder, Encoder
from torchssm.models._neural.deep_markov import check_binary, principal_loading
from torchssm.models._nonlinear.law import Law
from torchssm.models._protocol.hooks import Belief, Sample
from torchssm.models._protocol.verbs import SequenceModel
from torchssm.parameters import Constrained, Real
from torchssm.parameters.internal import identity_covariance

Evidence = tuple[Tensor, Tensor]
"""Readings (..., k) and a matrix (..., k, n), which stand for N(readings; matrix @ x, I)."""

_START_MEMORY = 0.8  # the first transition is this multiple of the identity


class EncodedKalman(SequenceModel):
    """Linear-Gaussian dynamics, and a decoder that gives the distribution of each observation.

        x[0] ~ N(initial_mean, initial_cov)
        x[t] ~ N(transition x[t-1] + transition_input u[t], transition_cov)
        y[t] ~ decoder(x[t])

    An encoder turns each observation into Gaussian evidence on its state, and the Kalman smoother
    joins that with the dynamics. The verbs use this approximate posterior. What they call the
    log-likelihood is a random estimate whose mean is a **lower bound** on it.

    Args:
        encoder: Your own module, called as `encoder(y, observed)` on N steps (N, D), with 0 where
            a value is missing. It returns a `Normal` over (N, n), or a pair of readings (N, k)
            and a matrix (N, k, n) that stands for N(readings; matrix @ x, I).
        decoder: Your own module, which maps states (N, S, n) to a `torch.distributions` object
            over (N, S, D). With inputs, both modules get them as a last argument.
        hidden: The widths of the hidden layers of each ready network.
        distribution: "normal" or "bernoulli". With your own decoder it only says what y may hold:
            any number, or 0 and 1.
        num_samples: Draws of each state behind the bound and `impute`.
        variance_floor: For "normal", the least variance as a share of the column's in the data.
        backend: Passed to `torchssm.functional`.

    Attributes:
        initial_mean: (n,), for n = `state_dim`.
        initial_cov, transition, transition_cov: (n, n).
        transition_input: (n, U), if there are inputs.
    """

    initial_mean: Tensor
    initial_cov: Tensor
    transition: Tensor
    transition_input: Tensor
    transition_cov: Tensor
    is_stochastic = True

    def __init__(
        self,
        state_dim: int,
        obs_dim: int,
        input_dim: int = 0,
        *,
        encoder: nn.Module | None = None,
        decoder: nn.Module | None = None,
        hidden: Sequence[int] = (32,),
        distribution: str = "normal",
        num_samples: int = 4,
        variance_floor: float = 1e-6,
        backend: str = "auto",
    ) -> None:
        super().__init__()
        self.state_dim = check_count("state_dim", state_dim)
        self.obs_dim = check_count("obs_dim", obs_dim)
        self.input_dim = check_count("input_dim", input_dim, least=0)
        self.distribution = check_choice("distribution", distribution, ("normal", "bernoulli"))
        self.num_samples, self.backend = check_count("num_samples", num_samples), backend
        self.is_discrete = distribution == "bernoulli"
        self._initial_mean = Real(torch.zeros(state_dim))
        self._initial_cov = identity_covariance("full", (state_dim,))
        self._transition = Real(_START_MEMORY * torch.eye(state_dim))
        self._transition_cov = identity_covariance("full", (state_dim,), singular=True)
        if input_dim:
            self._transition_input = Real(torch.zeros(state_dim, input_dim))
        sizes = (state_dim, obs_dim, input_dim, hidden)
        floor = check_nonnegative("variance_floor", variance_floor)
        self.encoder = Encoder(*sizes) if encoder is None else check_network(encoder, "encoder")
        self.decoder = (
            Decoder(*sizes, self.is_discrete, floor)
            if decoder is None
            else check_network(decoder, "decoder")
        )

    def extra_repr(self) -> str:
        sizes = f"state_dim={self.state_dim}, obs_dim={self.obs_dim}, input_dim={self.input_dim}"
        return f"{sizes}, distribution={self.distribution!r}, num_samples={self.num_samples}"

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        return self.smooth_batch(batch).log_likelihood

    def filter_batch(self, batch: Batch) -> tuple[F.KalmanFiltered, Belief]:
        evidence = self._evidence(batch)
        mean, cov, _ = F.kalman_filter(*self._operands(batch, evidence), backend=self.backend)
        bound = self._bounded(batch, evidence).log_likelihood
        return F.KalmanFiltered(mean, cov, bound), KalmanBelief(batch.last(mean), batch.last(cov))

    def smooth_batch(self, batch: Batch) -> F.KalmanSmoothed:
        return self._bounded(batch, self._evidence(batch))

    def decode_batch(self, batch: Batch) -> F.KalmanSmoothed:
        return self.smooth_batch(batch)

    def sample_posterior_batch(self, batch: Batch, num_samples: int) -> Tensor:
        operands = self._operands(batch, self._evidence(batch))
        return F.kalman_sample_posterior(*operands, num_samples=num_samples, backend=self.backend)

    def impute_batch(self, batch: Batch) -> Tensor:
        operands, steps = self._operands(batch, self._evidence(batch)), batch.valid
        states = self._draws(F.kalman_smooth(*operands, backend=self.backend), steps)
        law = self._emission(batch, states, steps)
        guess = law.expected(batch.y[steps][:, None]).mean(1)
        if guess.ndim == 3:  # the probabilities of symbols
            guess = guess.argmax(-1).to(batch.y.dtype)
        return scatter_steps(guess.round() if self.is_discrete else guess, steps)

    def simulate_batch(self, batch: Batch) -> Sample:
        # With no evidence, the posterior is the prior.
        states, steps = self.sample_posterior_batch(batch, 1)[0], batch.valid
        y = self._emission(batch, states[steps][:, None], steps).draw()[:, 0]
        return Sample(scatter_steps(y.to(batch.y.dtype), steps), states)

    def _bounded(self, batch: Batch, evidence: Evidence) -> F.KalmanSmoothed:
        """Smooth the evidence e. With Z its likelihood, the bound is log Z + E log(p(y|x) / e(x)).

        Both densities are taken at the same draws, so the noise vanishes as e nears p.
        """
        posterior = F.kalman_smooth(*self._operands(batch, evidence), backend=self.backend)
        steps, (readings, matrix) = batch.observed.any(-1), evidence
        if not len(readings):
            return posterior
        states = self._draws(posterior, steps)
        actual = self._emission(batch, states, steps).log_prob_observed(batch.y[steps][:, None])
        errors = readings[:, None] - states @ matrix.mT
        assumed = -0.5 * (errors.square() + math.log(2 * math.pi)).sum(-1)
        correction = scatter_steps((actual - assumed).mean(1), steps).sum(1)
        bound = posterior.log_likelihood + correction
        message = (
            "The bound is NaN. Check that the decoder gives finite means and positive scales; "
            "if training has diverged, lower the learning rate or use float64."
        )
        return posterior._replace(log_likelihood=refuse(bound, bound.isnan(), message))

    def _evidence(self, batch: Batch) -> Evidence:
        """Encode the N steps at which anything is observed."""
        steps = batch.observed.any(-1)
        y, observed = batch.y[steps], batch.observed[steps]
        if not len(y):
            return y.new_zeros(0, 1), y.new_zeros(0, 1, self.state_dim)
        inputs = () if batch.inputs is None else (batch.inputs[steps],)
        given = self.encoder(y.where(observed, 0.0), observed, *inputs)
        return _as_evidence(given, len(y), self.state_dim)

    def _operands(
        self, batch: Batch, evidence: Evidence
    ) -> tuple[Tensor, F.LinearGaussian, Tensor]:
        steps = batch.observed.any(-1)
        readings, matrix = (scatter_steps(part, steps) for part in evidence)
        noise = torch.eye(readings.shape[-1], dtype=readings.dtype, device=readings.device)
        push = readings.new_zeros(1, steps.shape[1], self.state_dim)
        if batch.inputs is not None:
            push = batch.inputs @ self.transition_input.T
        dynamics = self.initial_mean, self.initial_cov, self.transition, self.transition_cov
        system = F.LinearGaussian(*dynamics, matrix, noise, push)
        if batch.state is not None:
            system = continued(system, *batch.state.belief)
        system = system._replace(transition_offset=None if batch.inputs is None else push[:, 1:])
        return readings.where(steps[..., None], torch.nan), system, batch.lengths

    def _draws(self, posterior: F.KalmanSmoothed, steps: Tensor) -> Tensor:
        """(N, S, n): reparameterised draws from the marginals of the chosen steps."""
        mean, factor = posterior.mean[steps], psd_cholesky(posterior.cov[steps])
        shape = (len(mean), check_count("num_samples", self.num_samples), self.state_dim)
        noise = torch.randn(shape, dtype=mean.dtype, device=mean.device)
        return mean[:, None] + noise @ factor.mT

    def _emission(self, batch: Batch, states: Tensor, steps: Tensor) -> Law:
        shape = tuple(states.shape[:2])
        inputs = () if batch.inputs is None else (batch.inputs[steps][:, None].expand(*shape, -1),)
        law = Law(self.decoder(states, *inputs), shape, states.dtype, "decoder")
        if law.size != self.obs_dim:
            raise ValueError(
                f"decoder must describe obs_dim={self.obs_dim} values a step, got {law.size}."
            )
        return law

    def check_observations(self, y: Tensor) -> Tensor:
        return check_binary(y) if self.is_discrete else y

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        """Start at the principal components, with states of variance 1 that change slowly."""
        y, identity = batch.y[batch.valid], torch.eye(self.state_dim).to(batch.y)
        inputs = None if batch.inputs is None else batch.inputs[batch.valid]
        loading = principal_loading(y, self.state_dim)
        keep = all(child.fixed for child in self.children() if isinstance(child, Constrained))
        for network in (self.encoder, self.decoder):
            if not isinstance(network, Codec) or is_frozen(network):
                continue
            if may_restart(network.mlp, network.units, keep):
                network.restart(y, inputs, loading)
        self._initial_mean.update(identity.new_zeros(self.state_dim))
        self._initial_cov.update(identity)
        self._transition.update(_START_MEMORY * identity)
        self._transition_cov.update((1 - _START_MEMORY**2) * identity)
        if inputs is not None:
            size = torch.hypot(*center_and_scale(inputs))
            self._transition_input.set_units((1 / size).expand(self.state_dim, -1))
            self._transition_input.update(torch.zeros_like(self.transition_input))


def _as_evidence(given: Any, count: int, state_dim: int) -> Evidence:
    if isinstance(given, Normal):
        given = given.loc / given.scale, torch.diag_embed(1 / given.scale)
    if not (isinstance(given, tuple) and len(given) == 2 and all(map(torch.is_tensor, given))):
        raise TypeError(
            "encoder must return a Normal or a pair of tensors (readings, matrix), got "
            f"{type(given).__name__}."
        )
    readings, matrix = given
    if readings.ndim != 2 or len(readings) != count or matrix.shape != (*readings.shape, state_dim):
        raise ValueError(
            f"encoder must return a Normal over ({count}, {state_dim}), or readings ({count}, k) "
            f"and a matrix ({count}, k, {state_dim}); got what amounts to {tuple(readings.shape)} "
            f"and {tuple(matrix.shape)}."
        )
    if not (readings.isfinite().all() and matrix.isfinite().all()):  # NaN would read as a gap
        raise ValueError(
            "encoder must return finite evidence, got NaN or infinity. Keep its scales above 0, "
            "and lower the learning rate if training has diverged."
        )
    return readings, matrix
