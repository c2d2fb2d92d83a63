"""A proposal that a network learns."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.distributions import LowRankMultivariateNormal, MultivariateNormal, Normal, constraints

from torchssm._core import MLP, Batch, Standardize, check_count, may_restart, refuse
from torchssm.filters._engine.base import StateSpaceEngine, trial_laws
from torchssm.filters._particle.proposal import Proposal
from torchssm.models import Law, Moment, StateSpaceModel
from torchssm.parameters import Real

_UNIT_PATHS, _UNIT_STEPS = 64, 32  # the size of the simulation that measures the states' units


class NeuralProposal(Proposal):
    """A Gaussian that a network shifts and rescales from the transition's mean and spread.

    The network reads that mean and spread, the previous state, the inputs, the observation and
    which of its values are missing. It starts at 0, so a Gaussian transition is proposed as it is,
    and it stays out of steps at which nothing was observed. It can at most double a variance.

    Args:
        input_dim: how many inputs the network reads: all of the model's, or 0 for none.
        hidden: the widths of its hidden layers.

    Attributes:
        network: gives a shift, a widening and a target for each of the n coordinates.
        bias: (3 n,), added to the network's output.
        state_units, known_units: standardise the states, and the observations and inputs.
    """

    bias: Tensor

    def __init__(
        self, state_dim: int, obs_dim: int, input_dim: int = 0, *, hidden: Sequence[int] = (32,)
    ) -> None:
        super().__init__()
        self.state_dim = check_count("state_dim", state_dim)
        self.obs_dim = check_count("obs_dim", obs_dim)
        self.input_dim = check_count("input_dim", input_dim, least=0)
        self.network = MLP(3 * state_dim + 1 + 2 * obs_dim + input_dim, 3 * state_dim, hidden)
        self.network.restart()
        self._bias = Real(torch.zeros(3 * state_dim))
        self.state_units = Standardize(state_dim)
        self.known_units = Standardize(obs_dim + input_dim)

    def propose(
        self, model: StateSpaceModel, prior: Law, previous: Tensor | None, y: Tensor, moment: Moment
    ) -> Law:
        self._check_prior(prior)
        mean, spread, base = prior.mean.to(y), prior.stddev.to(y), prior.base
        inputs = None if moment.inputs is None else moment.inputs[:, None]
        features = self._features(mean, spread, previous, self._known(y, inputs))
        # Squashed features keep a stray particle from being thrown further out at every step.
        output = (self.network(features.asinh()) + self.bias) * ~y.isnan().all(-1, keepdim=True)
        shift, widening, target = output.chunk(3, -1)
        ratio = (2 * (2 * widening).sigmoid()).sqrt()
        # As in a Kalman update, the mean moves to the target by the share of variance removed.
        mean = mean.lerp(self.state_units.inverse(target), 1 - ratio.square()) + spread * shift
        if isinstance(base, MultivariateNormal | LowRankMultivariateNormal):
            factor = ratio[..., None] * base.scale_tril.to(y)
            return Law(MultivariateNormal(mean, scale_tril=factor), prior.shape)
        return Law(Normal(mean, spread * ratio), prior.shape)

    def extra_repr(self) -> str:
        return f"state_dim={self.state_dim}, obs_dim={self.obs_dim}, input_dim={self.input_dim}"

    def _features(
        self, mean: Tensor, spread: Tensor, previous: Tensor | None, known: Tensor
    ) -> Tensor:
        units, missing = self.state_units, known.isnan()
        shared = [
            self.known_units(known.nan_to_num(0.0)).where(~missing, 0.0),
            missing[..., : self.obs_dim].to(mean.dtype),
            torch.full_like(known[..., :1], previous is None),
        ]
        own = [units(mean), units(mean if previous is None else previous)]
        own.append((spread / units.scale).log())
        return torch.cat([*own, torch.cat(shared, -1).expand(*mean.shape[:2], -1)], -1)

    def _known(self, y: Tensor, inputs: Tensor | None) -> Tensor:
        """Join observations (..., D) and the inputs that the network reads."""
        _check_size("obs_dim", self.obs_dim, y.shape[-1])
        if self.input_dim:
            _check_size("input_dim", self.input_dim, 0 if inputs is None else inputs.shape[-1])
        return torch.cat([y, inputs], -1) if self.input_dim and inputs is not None else y

    def _check_prior(self, prior: Law) -> None:
        base, kind = prior.base, type(prior.base).__name__
        if prior.support not in (constraints.real, constraints.real_vector):
            raise ValueError(
                f"NeuralProposal needs unconstrained real states, but {prior.name} returns a "
                f"{kind}. Model the logarithm of a positive state; use OptimalProposal for a "
                "discrete one."
            )
        if not isinstance(base, Normal | MultivariateNormal):
            spread = prior.stddev
            refuse(
                spread,
                ~spread.isfinite(),
                f"NeuralProposal needs a finite variance, but {prior.name} returns a {kind} "
                "that has none. Use proposal=None.",
            )
        _check_size("state_dim", self.state_dim, prior.size)

    def initialize_batch(self, model: StateSpaceModel, batch: Batch) -> None:
        if may_restart(self.network, self.state_units, keep=self._bias.fixed):
            self._check_prior(trial_laws(model, batch)[0])
            self.known_units.initialize(self._known(batch.y, batch.inputs)[batch.valid])
            start = batch.window(0, _UNIT_STEPS, None)
            count = math.ceil(_UNIT_PATHS / len(batch.y))
            paths = StateSpaceEngine(model).sample_batch(
                start.replace(shape=(len(start.y),)), count
            )
            self.state_units.initialize(paths.states[:, start.valid])
            self.network.restart()
        self._bias.update(torch.zeros_like(self.bias))


def _check_size(name: str, declared: int, actual: int) -> None:
    if declared != actual:
        raise ValueError(
            f"NeuralProposal has {name}={declared}, but the model and its data have {actual}. "
            f"Build it with {name}={actual}."
        )
