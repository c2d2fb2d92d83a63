"""What all models with K hidden states and one `Emission` have in common."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchssm._core import Batch, check_choice, deferring, log_normalize, refuse
from torchssm.emissions import Emission
from torchssm.functional.internal import BASIC_BACKENDS
from torchssm.models._discrete.chain import DiscreteBelief, clamped
from torchssm.models._discrete.clustering import guess_labels, never_empty, soft_weights
from torchssm.models._protocol import prepare
from torchssm.models._protocol.forecast import Mixture
from torchssm.models._protocol.hooks import Belief, Sample
from torchssm.models._protocol.prepare import Data, check_results
from torchssm.models._protocol.verbs import SequenceModel
from torchssm.parameters.internal import constrained_in
from torchssm.transitions import Transitions


class DiscreteModel(SequenceModel):
    """A base for models with K hidden states, each of which emits through one `Emission`.

    It checks observations and labels, and starts the emission from clusters. A subclass supplies
    the inference, from the densities of `log_emission`:

    - `filter_batch`: a record of `.probs` (B, T, K) and `.log_likelihood` (B,), and a
      `DiscreteBelief`. It carries on from `batch.state`. This gives the likelihood, `fit` by
      gradient, `step` and a forecast's moments.
    - `smooth_batch`: the same fields. This gives `impute` too.
    - `decode_batch`: `.states` (B, T) and `.log_prob` (B,).
    - `sample_posterior_batch`: states (S, B, T). This gives `sample` too.
    - `log_prior_belief`, only to sample from parts that read earlier observations.

    Args:
        emission: What each state emits; see `torchssm.emissions`.
        chains: Any `Transitions` that the subclass keeps, for their `order` and `input_dim`.
        backend: "auto", "cpu" or "torch", for the subclass to pass to `torchssm.functional`.

    Attributes:
        num_states: K, the emission's.
    """

    _backends: tuple[str, ...] = BASIC_BACKENDS

    def __init__(self, emission: Emission, *chains: Transitions, backend: str = "auto") -> None:
        super().__init__()
        self.emission = check_emission(emission)
        self.backend = check_choice("backend", backend, self._backends)
        self.num_states, self.obs_dim = emission.num_states, emission.dim
        self.is_discrete = emission.is_discrete
        parts: list[Emission | Transitions] = [emission, *chains]
        self.order = max(part.order for part in parts)
        widths = {part.input_dim for part in parts} - {0}
        if len(widths) > 1:
            raise ValueError(
                f"Parts that read inputs must agree in input_dim, got {sorted(widths)}."
            )
        self.input_dim = max(widths, default=0)

    def check_observations(self, y: Tensor) -> Tensor:
        return self.emission.check(y)

    def check_labels(self, labels: Data, batch: Batch) -> Tensor:
        return prepare.step_labels(labels, self.num_states, batch)

    def log_emission(self, batch: Batch) -> Tensor:
        """Return log-densities (B, T, K), and -inf for the states that a label rules out."""
        return clamped(self.emission.log_prob(batch), batch.labels)

    def impute_batch(self, batch: Batch) -> Tensor:
        return self.emission.impute(batch, self.smooth_batch(batch).probs)

    def predict_batch(self, batch: Batch) -> Distribution | None:
        if self.order and batch.y.shape[1] > 1:
            return None
        check_results(batch, 2 * self.num_states, num_states=self.num_states)
        try:
            marginals = self.emission.marginals(batch)
        except NotImplementedError:
            if type(self.emission).sample is Emission.sample:  # which needs the marginals too
                raise
            return None
        return Mixture(self.filter_batch(batch)[0].probs, marginals)

    def simulate_batch(self, batch: Batch) -> Sample:
        if self.order:
            return self._simulate_with_feedback(batch)
        # With nothing observed, the posterior is the prior.
        states = self.sample_posterior_batch(batch, 1)[0]
        return Sample(self.emission.sample(batch, states), states)

    @torch.no_grad()
    def _simulate_with_feedback(self, batch: Batch) -> Sample:
        """Draw a step at a time, each given the states and observations drawn so far."""
        state, draws = batch.state, []
        with deferring():
            for index in range(batch.y.shape[1]):
                step = batch.window(index, index + 1, state)
                (y, states), belief = self._simulate_step(step)
                problem = f"Simulation overflowed at step {index}: the model is unstable."
                draws.append((refuse(y, ~y.isfinite(), problem), states))
                state = step.replace(y=y.nan_to_num(0.0, 0.0, 0.0)).final_state(belief, self.order)
        return Sample(*(torch.cat(field, dim=1) for field in zip(*draws, strict=True)))

    def _simulate_step(self, step: Batch) -> tuple[Sample, Belief]:
        """Draw a batch of one step, and return the belief that knows its states."""
        prior = self.log_prior_belief(step)
        by_state = prior.reshape(len(prior), self.num_states, -1)
        states = draw_states(by_state.exp().sum(-1))
        others = torch.arange(self.num_states, device=states.device) != states
        belief = log_normalize(by_state.masked_fill(others[..., None], -torch.inf).flatten(1))[0]
        return Sample(self.emission.sample(step, states), states), DiscreteBelief(
            belief.view(prior.shape)
        )

    def log_prior_belief(self, step: Batch) -> Tensor:
        """Return the log-probabilities (B, K, ...) of a batch's first step, before it is seen."""
        raise NotImplementedError(
            f"{type(self).__name__} has parts that read earlier observations, so it must define "
            "`log_prior_belief` to be sampled."
        )

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        self._initialize_emission(batch, attempt)

    def _initialize_emission(self, batch: Batch, attempt: int, ordered: bool = False) -> Tensor:
        """Start the emission from a guess at the states, and return that guess (B, T, K)."""
        features = self.emission.features(batch)
        labels = guess_labels(features, batch, self.num_states, attempt, ordered)
        weights = soft_weights(labels, batch.valid, self.num_states).to(batch.y.dtype)
        self.emission.initialize(batch, weights)
        if any(parameter.fixed for parameter in constrained_in(self.emission)) and not ordered:
            # Fixed values may already say which state is which; the clusters must follow them.
            likely = log_normalize(self.log_emission(batch))[0].exp()
            weights = never_empty(likely, batch.valid)
            self.emission.initialize(batch, weights)
        return weights


def draw_states(probs: Tensor) -> Tensor:
    """Draw (B, 1) from probabilities (B, K)."""
    problem = "The state's probabilities are NaN. Check the model's parameters."
    return torch.multinomial(refuse(probs, probs.isnan(), problem).nan_to_num(1.0), 1)


def check_emission(emission: Emission) -> Emission:
    if not isinstance(emission, Emission):
        raise TypeError(
            "emission must be an Emission such as emissions.Gaussian(num_states, dim), "
            f"got {type(emission).__name__}."
        )
    return emission


def check_transitions(transitions: Transitions, num_states: int) -> Transitions:
    if not isinstance(transitions, Transitions):
        raise TypeError(
            "transitions must be a Transitions such as transitions.Dense(num_states), got "
            f"{type(transitions).__name__}. Set a matrix with model.transitions.matrix = ..."
        )
    if transitions.num_states != num_states:
        raise ValueError(
            f"transitions must have the emission's {num_states} states, "
            f"got {transitions.num_states}."
        )
    return transitions
