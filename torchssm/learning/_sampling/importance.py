"""Self-normalised importance sampling of a model's parameters."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchssm._core import check_count, random_scope
from torchssm.learning._sampling.draws import Draws, check_draws
from torchssm.learning._sampling.metropolis import Chains
from torchssm.learning._sampling.posterior import Target, warn
from torchssm.learning._sampling.proposals import Mixture
from torchssm.models import SequenceModel
from torchssm.models.internal import Data
from torchssm.parameters.internal import is_angle

_HEAVIEST = 0.1  # the share of the weight that one draw may hold without a warning


class _Values(dict[str, Tensor]):
    angles: frozenset[str] = frozenset()  # the names of those that lie on a circle


class WeightedDraws(NamedTuple):
    """Independent draws from a proposal, and the weights that make them a posterior.

    Attributes:
        values: Each (N, ...).
        weights: (N,), summing to 1.
        log_evidence: The logarithm of an unbiased estimate of p(y).
    """

    values: dict[str, Tensor]
    weights: Tensor
    log_evidence: float

    def mean(self, name: str) -> Tensor:
        """Return a parameter's posterior mean, in its value's shape. An angle's is circular."""
        used = self.weights > 0  # The others may have overflowed.
        values = self.values[name][used]

        def average(terms: Tensor) -> Tensor:
            return torch.tensordot(self.weights[used], terms.to(self.weights), dims=1).to(values)

        if name in getattr(self.values, "angles", ()):
            return average(values.sin()).atan2(average(values.cos()))
        return average(values)

    def resample(
        self, num_draws: int, *, seed: int | None = None, generator: torch.Generator | None = None
    ) -> Draws:
        """Pick draws by weight, with replacement, as one unweighted chain (1, num_draws, ...)."""
        like = next(iter(self.values.values()), self.weights)
        width = sum(value[0].numel() for value in self.values.values())
        check_draws(width + 1, like, num_draws=check_count("num_draws", num_draws))
        with random_scope(generator, seed, self.weights.device):
            picks = self.weights.multinomial(num_draws, replacement=True)
        return Draws({name: value[picks][None] for name, value in self.values.items()})


def importance_sample(
    model: SequenceModel,
    y: Data,
    lengths: Data | None = None,
    inputs: Data | None = None,
    times: Data | None = None,
    *,
    labels: Data | None = None,
    num_draws: int = 4000,
    proposal: Distribution | None = None,
    warmup: int = 500,
    num_chains: int = 4,
    spread: float = 1.0,
    vectorize: bool = False,
    seed: int | None = None,
    generator: torch.Generator | None = None,
) -> WeightedDraws:
    """Weigh independent draws of the free parameters by posterior over proposal density.

    Args:
        y: (*batch, T, D), with the other data as for `fit`.
        proposal: A distribution over the vectors (P,) of `LogPosterior`. By default, a mixture of
            Student t's that `num_chains` pilot chains learn in `warmup` steps, as in `metropolis`.
        vectorize: Score many draws in one call under `torch.func.vmap`.
    """
    check_count("num_draws", num_draws), check_count("warmup", warmup, least=0)
    posterior = Target(model, y, lengths, inputs, times, labels=labels, vectorize=vectorize)
    check_draws(2 * len(posterior.start) + 3, posterior.start, num_draws=num_draws)
    with random_scope(generator, seed, posterior.start.device), posterior.sampling():
        source: Distribution | Mixture
        if proposal is None:
            source = Chains(posterior, num_chains, spread).adapt(warmup)
            posterior.failures.clear()
        else:
            source = _checked(proposal, posterior.start.shape)
        vectors = source.sample((num_draws,))
        log_proposal = source.log_prob(vectors).reshape(num_draws, -1).sum(1)
        vectors = vectors.to(posterior.start.device)
        log_weights = posterior.score(vectors) - log_proposal.to(vectors.device)
        values = _Values(posterior.values(vectors))
    values.angles = frozenset(name for name, p in model.named_constrained() if is_angle(p))
    log_evidence = log_weights.logsumexp(0).item() - math.log(num_draws)
    if not math.isfinite(log_evidence):
        raise ValueError("No draw has any weight. Choose a proposal that covers the posterior.")
    weights = log_weights.softmax(0)
    posterior.warn_of_bias(vectors[weights.argmax(0, keepdim=True)])
    _warn_if_uneven(weights)
    return WeightedDraws(values, weights, log_evidence)


def _warn_if_uneven(weights: Tensor) -> None:
    if weights.max() > _HEAVIEST:
        warn(
            f"One draw holds {weights.max():.0%} of the weight, so the estimates are unreliable. "
            "Use more draws, a proposal closer to the posterior, or `metropolis`."
        )


def _checked(proposal: Distribution, shape: torch.Size) -> Distribution:
    if not isinstance(proposal, Distribution):
        raise TypeError(
            f"proposal must be a torch.distributions object, got {type(proposal).__name__}."
        )
    if (given := proposal.batch_shape + proposal.event_shape) != shape:
        raise ValueError(
            f"proposal must be over vectors of shape {tuple(shape)}, like "
            f"LogPosterior(model, y).start; got {tuple(given)}."
        )
    return proposal
