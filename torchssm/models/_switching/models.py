"""Linear-Gaussian systems under a hidden Markov switch."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch, apply, check_choice, check_count, check_nonnegative, push
from torchssm.functional.internal import Components
from torchssm.models._discrete.base import check_transitions
from torchssm.models._discrete.chain import chain_statistics
from torchssm.models._linear.equations import Equation, LinearEquations
from torchssm.models._protocol import prepare
from torchssm.models._protocol.hooks import Belief, Expectation
from torchssm.models._protocol.prepare import Data
from torchssm.models._protocol.resolution import check_noise
from torchssm.models._protocol.rounding import in_dtype
from torchssm.models._protocol.verbs import SequenceModel
from torchssm.models._switching.filter import GaussianSum, InteractingModels
from torchssm.models._switching.simulation import simulate
from torchssm.models._switching.start import start_switching
from torchssm.models._switching.statistics import regime_moments
from torchssm.models._switching.system import (
    SwitchingEstimate,
    SwitchingSystem,
    regime_terms,
    side_by_side,
)
from torchssm.models._switching.variational import Variational
from torchssm.parameters import Constrained, Statistics
from torchssm.parameters.internal import (
    Coefficients,
    Moments,
    identity_covariance,
    maximize_regression,
)
from torchssm.transitions import Dense, Transitions

_METHODS = ("gaussian_sum", "imm", "variational")


class SwitchingLinearModel(SequenceModel, LinearEquations):
    """K sets of the parameters of `LinearGaussianSSM`, under the same names, and a switch."""

    _separate_chains: bool  # whether each regime has a state of its own, which always moves

    is_compilable = True

    def __init__(
        self,
        num_states: int,
        state_dim: int,
        obs_dim: int,
        input_dim: int = 0,
        *,
        transitions: Transitions | None = None,
        shared_emission: bool = False,
        transition_covariance: str = "full",
        observation_covariance: str = "full",
        variance_floor: float = 1e-6,
        inference: str = "gaussian_sum",
        num_components: int = 1,
        max_sweeps: int = 50,
        sweep_tol: float = 1e-6,
    ) -> None:
        super().__init__()
        self.num_states = check_count("num_states", num_states)
        self.state_dim = check_count("state_dim", state_dim)
        self.obs_dim = check_count("obs_dim", obs_dim)
        self._is_driven = check_count("input_dim", input_dim, least=0) > 0
        self.transitions = check_transitions(
            Dense(num_states) if transitions is None else transitions, num_states
        )
        if input_dim and self.transitions.input_dim not in (0, input_dim):
            raise ValueError(
                f"transitions must read the model's {input_dim} inputs or none, "
                f"got input_dim={self.transitions.input_dim}."
            )
        self.input_dim, self.order = input_dim or self.transitions.input_dim, self.transitions.order
        self.shared_emission = shared_emission
        self.variance_floor = check_nonnegative("variance_floor", variance_floor)
        self.inference = check_choice("inference", inference, _METHODS)
        self.num_components = check_count("num_components", num_components)
        self.max_sweeps = check_count("max_sweeps", max_sweeps)
        self.sweep_tol = check_nonnegative("sweep_tol", sweep_tol)
        self._add_parameters(input_dim, transition_covariance, observation_covariance)
        if transitions is not None:
            self.to(next(transitions.parameters(), torch.empty(0)))

    def extra_repr(self) -> str:
        return (
            f"num_states={self.num_states}, state_dim={self.state_dim}, obs_dim={self.obs_dim}, "
            f"input_dim={self.input_dim}, inference={self.inference!r}"
        )

    def closed_form(self) -> list[Constrained]:
        return [parameter for blocks, cov in self._regressions() for parameter in (*blocks, cov)]

    def maximize(self, statistics: Statistics) -> None:
        size = len(Moments._fields)
        for index, (blocks, cov) in enumerate(self._regressions()):
            sums, is_shared = statistics[index * size :][:size], len(cov.shape) == 2
            maximize_regression(Moments(*(x.sum(0) if is_shared else x for x in sums)), blocks, cov)

    def _add_parameters(self, input_dim: int, state_noise: str, noise: str) -> None:
        states = (self.num_states, self.state_dim)
        seen = (self.obs_dim,) if self.shared_emission else (self.num_states, self.obs_dim)
        self._initial_mean = Coefficients(torch.zeros(states))
        self._initial_cov = identity_covariance("full", states, singular=True)
        self._transition = Coefficients(torch.diag_embed(torch.full(states, 0.9)))
        self._transition_offset = Coefficients(torch.zeros(states))
        self._transition_offset.requires_grad_(self.shared_emission or not self._separate_chains)
        self._transition_cov = identity_covariance(
            state_noise, states, name="transition_covariance", singular=True
        )
        self._observation = Coefficients(torch.randn(*seen, self.state_dim) / self.state_dim**0.5)
        self._observation_offset = Coefficients(torch.zeros(seen))
        self._observation_cov = identity_covariance(
            noise, seen, name="observation_covariance", singular=True
        )
        if input_dim:
            self._transition_input = Coefficients(torch.zeros(*states, input_dim))
            self._observation_input = Coefficients(torch.zeros(*seen, input_dim))

    def _regressions(self) -> list[Equation]:
        """Return the coefficients and noise of the first state, the moves and the observations."""
        return [([self._initial_mean], self._initial_cov), *self._step_equations(self._is_driven)]

    def _method(self) -> GaussianSum:
        if check_choice("inference", self.inference, _METHODS) == "imm":
            return InteractingModels(self)
        count = check_count("num_components", self.num_components)
        if self.inference == "variational":
            return Variational(self, count, self.max_sweeps, self.sweep_tol)
        return GaussianSum(self, count)

    def _regimes(self, batch: Batch) -> SwitchingSystem:
        """Return each regime's own parameters, on a state of size `state_dim`."""
        count, steps = self.num_states, batch.y.shape[:2]
        drive, shift = self.transition_offset, self.observation_offset
        if self._is_driven and batch.inputs is not None:
            drive = drive + apply(self.transition_input, batch.inputs[:, :, None])
            shift = shift + apply(self.observation_input, batch.inputs[:, :, None])
        return SwitchingSystem(
            *regime_terms(self.transitions, batch),
            self.initial_mean,
            self.initial_cov,
            self.transition,
            drive.expand(*steps, count, -1),
            self.transition_cov,
            self.observation.expand(count, -1, -1),
            shift.expand(*steps, count, -1),
            self.observation_cov.expand(count, -1, -1),
        )

    def _system(self, batch: Batch) -> SwitchingSystem:
        regimes = self._regimes(batch)
        return side_by_side(regimes) if self._separate_chains else regimes

    def check_batch(self, batch: Batch) -> Batch:
        size = self.state_dim * (self.num_states if self._separate_chains else 1)
        if batch.state is not None:
            count, found = Components(*batch.state.belief).mean.shape[1::2]
            if (count, found) != (self.num_states, size):
                raise ValueError(
                    f"state must hold {self.num_states} regimes and {size} continuous states, got "
                    f"{count} and {found}. Pass a state that this model made."
                )
        return batch

    def check_labels(self, labels: Data, batch: Batch) -> Tensor:
        return prepare.step_labels(labels, self.num_states, batch)

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        total = self._method().log_likelihood(switching_system(self, batch), batch)
        return total.to(batch.y.dtype)

    def filter_batch(self, batch: Batch) -> tuple[SwitchingEstimate, Belief]:
        filtered, belief = self._method().filter(switching_system(self, batch), batch)
        return filtered.overall(batch), belief

    def smooth_batch(self, batch: Batch) -> SwitchingEstimate:
        return self._method().smooth(switching_system(self, batch), batch).overall(batch)

    def decode_batch(self, batch: Batch) -> F.HMMPath:
        return in_dtype(self._method().decode(switching_system(self, batch), batch), batch.y.dtype)

    def sample_posterior_batch(self, batch: Batch, num_samples: int) -> Tensor:
        return self._method().sample_posterior(switching_system(self, batch), batch, num_samples)

    def impute_batch(self, batch: Batch) -> Tensor:
        system = switching_system(self, batch)
        return self._method().smooth(system, batch).filled(system, batch)

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        start_switching(self, batch, attempt, self._separate_chains)

    def default_method(self) -> str:
        return "em" if self.inference == "variational" else "lbfgs"  # the filters have no M-step

    def expect_batch(self, batch: Batch) -> Expectation:
        if not isinstance(method := self._method(), Variational):
            return super().expect_batch(batch)
        found = method.expect(switching_system(self, batch), batch)
        probs, states = found.switch.probs, found.states.smoothed
        driven = batch if self._is_driven else batch.replace(inputs=None)
        moments = regime_moments(driven, self._regimes(batch), probs, states, self._separate_chains)
        counts = chain_statistics(self.transitions, found.switch)
        return Expectation(found.bound, [(self, moments), (self.transitions, counts)])

    def simulate_batch(self, batch: Batch) -> Any:
        return simulate(self._system, batch, self.order)


def switching_system(model: SwitchingLinearModel, batch: Batch) -> SwitchingSystem:
    """Return the system that inference works on, here or in a filter that wraps the model."""
    system = model._system(batch)  # noqa: SLF001

    def with_shocks() -> np.ndarray:
        cov = push(system.observation, system.transition_cov) + system.observation_cov
        return cov.diagonal(0, 1, 2).amin(0, keepdim=True).numpy(force=True)

    check_noise(batch.y, system.observation_cov.diagonal(0, 1, 2), with_shocks)
    return system.widened()


class SwitchingLDS(SwitchingLinearModel):
    """One hidden vector, whose dynamics the regime s[t] picks.

        x[0] ~ N(initial_mean[s], initial_cov[s])
        x[t] ~ N(transition[s] x[t-1] + transition_input[s] u[t] + transition_offset[s],
                 transition_cov[s])
        y[t] ~ N(observation[s] x[t] + observation_input[s] u[t] + observation_offset[s],
                 observation_cov[s])

    These are the parameters of `LinearGaussianSSM` with a first axis for the K = `num_states`
    regimes, so `transition` is (K, n, n) and `observation` (K, D, n). `filter` and `smooth` return
    a `SwitchingEstimate`. `decode`, `labels` and a sample's `.states` are regimes (*batch, T).

    Args:
        transitions: How the switch starts and moves; a free matrix by default.
        shared_emission: Whether all regimes have one `observation`, with its offset, input and
            noise. Those then lack the first axis K.
        transition_covariance, observation_covariance: "full", "diagonal" or "spherical".
        variance_floor: As for `LinearGaussianSSM`.
        inference: "gaussian_sum", or "imm" for the interacting-multiple-model filter. Both smooth
            by expectation correction. "variational" makes `forward` and `smooth` give a lower
            bound, and gives EM closed-form M-steps. It can be changed at any time.
        num_components: The Gaussians that "gaussian_sum" keeps for each regime, and the paths that
            its `decode` does. K^(T-1) of them make every answer exact.
        max_sweeps, sweep_tol: "variational" stops after this many passes over both chains, or when
            one gains less than this, in nats a step.
    """

    _separate_chains = False


class SwitchingChains(SwitchingLinearModel):
    """K independent linear-Gaussian chains that all keep moving; the regime picks the one seen.

    Chain k has entry k of each parameter of `SwitchingLDS`. In `.mean` and `.cov` the chains lie
    end to end, in K * `state_dim` coordinates. Where each chain has its own `observation_offset`,
    `transition_offset` starts frozen at 0. See `SwitchingLDS` for the arguments.
    """

    _separate_chains = True
