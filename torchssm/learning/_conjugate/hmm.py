"""Gibbs sweeps and variational updates for a hidden Markov model."""

from collections.abc import Iterable
from typing import cast

import torch
from torch import Tensor

from torchssm import functional as F
from torchssm._core import Batch
from torchssm.learning._conjugate.emissions import EMISSIONS, Known
from torchssm.learning._conjugate.factors import Factor, Probabilities
from torchssm.learning._conjugate.gibbs_regression import Values
from torchssm.learning._conjugate.priors import dirichlet_posterior, dirichlet_prior
from torchssm.models import HMM
from torchssm.models.internal import clamped
from torchssm.parameters import Part
from torchssm.transitions import Dense, LeftToRight, Masked, Sticky

TRANSITIONS = (Dense, Sticky, Masked, LeftToRight)  # those that are plain Dirichlet rows


class HMMBlocks:
    """Observations `y` are (chains or 1, B, T, D), with the gaps of `batch.y`."""

    def __init__(self, model: HMM, batch: Batch) -> None:
        for part, kinds in ((model.emission, EMISSIONS), (model.transitions, TRANSITIONS)):
            if type(part) not in kinds:
                raise TypeError(_refusal("Gibbs sampling", part, kinds))
        self.batch, self.backend = batch, model.backend
        self.emission = EMISSIONS[type(model.emission)](model, batch)
        names = ("transitions.initial", "transitions.matrix")
        self.priors = {name: dirichlet_prior(model, name) for name in names}
        self.numbers = torch.arange(model.num_states, device=batch.y.device)

    def draw_states(self, values: Values, y: Tensor) -> Tensor:
        """Draw paths (chains, B, T)."""
        logs = self.emission.log_prob(values, y.flatten(1, 2)).unflatten(1, y.shape[1:3])
        logs = clamped(logs, self.batch.labels)
        initial = values["transitions.initial"].log()[:, None]
        moves = values["transitions.matrix"].log()[:, None, None]
        return F.hmm_sample_posterior(
            initial, moves, logs, self.batch.lengths, backend=self.backend
        )

    def draw_parameters(self, values: Values, states: Tensor, y: Tensor) -> Values:
        members = states[..., None] == self.numbers  # false throughout past a length
        drawn = self.emission.draw(values, members.flatten(1, 2).mT, y.flatten(1, 2))
        visits = members.to(y)
        pairs = visits[:, :, :-1].flatten(1, 2).mT @ visits[:, :, 1:].flatten(1, 2)
        statistics = visits[:, :, 0].sum(1), pairs
        for (name, prior), counts in zip(self.priors.items(), statistics, strict=True):
            if prior is not None:
                drawn[name] = dirichlet_posterior(prior, counts).sample()
        return drawn


class VariationalHMM:
    """Forward-backward on expected log-probabilities. It changes the model that it is given."""

    def __init__(self, model: HMM, batch: Batch) -> None:
        if type(model.transitions) not in TRANSITIONS:
            raise ValueError(_refusal("Variational Bayes", model.transitions, TRANSITIONS))
        self.model, self.batch = model, batch
        self.initial = Probabilities(model, "transitions.initial")
        self.matrix = Probabilities(model, "transitions.matrix")
        self.emission = _emission_of(model)(model, batch)
        self.factors: list[Factor] = [self.initial, self.matrix]
        if self.emission.factor is not None:
            self.factors.append(self.emission.factor)

    def infer_states(self) -> F.HMMSmoothed:
        emitted = clamped(self.emission.expected_log_prob(), self.batch.labels)
        operands = self.initial.log, self.matrix.log, emitted
        posterior = F.hmm_smooth(
            *operands, self.batch.lengths, pairwise="sum", backend=self.model.backend
        )
        self.states = posterior
        return posterior

    def update_parameters(self) -> None:
        self.initial.update(self.states.probs[:, 0].sum(0))
        self.matrix.update(cast(Tensor, self.states.pairwise).sum(0))
        self.emission.update(self.states.probs)


def _emission_of(model: HMM) -> type[Known]:
    if not any(parameter.requires_grad for parameter in model.emission.parameters()):
        return Known
    if type(model.emission) not in EMISSIONS:
        refusal = _refusal("Variational Bayes", model.emission, EMISSIONS)
        raise ValueError(f"{refusal} Freeze the emission to learn the transitions alone.")
    return EMISSIONS[type(model.emission)]


def _refusal(method: str, part: Part, kinds: Iterable[type]) -> str:
    return (
        f"{method} has no conjugate update for {type(part).__name__}. Use one of "
        f"{', '.join(kind.__name__ for kind in kinds)}, or metropolis, which takes any model."
    )
