"""Metropolis-Hastings over a model's parameters."""

import torch
from torch import Tensor

from torchssm._core import check_count, check_nonnegative, random_scope, widen
from torchssm.learning._fit.objective import is_noisy
from torchssm.learning._sampling.draws import Draws, check_draws
from torchssm.learning._sampling.posterior import Target, warn
from torchssm.learning._sampling.proposals import AdaptiveWalk, Mixture
from torchssm.models import SequenceModel
from torchssm.models.internal import Data

_ADAPTING_SHARE = 0.8  # of warm-up; in the rest the chains settle under the frozen proposal
_START_ATTEMPTS = 30
_STUCK = 0.02  # an acceptance rate
_UNMIXED = 1.5  # a split R-hat that no chance explains
_LEAST_JUDGED = 100  # draws in a chain


def metropolis(
    model: SequenceModel,
    y: Data,
    lengths: Data | None = None,
    inputs: Data | None = None,
    times: Data | None = None,
    *,
    labels: Data | None = None,
    num_draws: int = 1000,
    warmup: int = 1000,
    num_chains: int = 4,
    spread: float = 1.0,
    jump_rate: float = 0.3,
    vectorize: bool = False,
    seed: int | None = None,
    generator: torch.Generator | None = None,
) -> Draws:
    """Draw the free parameters from their posterior. The model is left unchanged.

    With a `ParticleFilter` as the model this is particle-marginal Metropolis-Hastings. The result's
    `.stats` are `lp`, the log posterior in unconstrained coordinates, and `accepted`.

    Args:
        y: (*batch, T, D), with the other data as for `fit`.
        warmup: Steps that tune the proposals and are discarded.
        spread: How far the chains start from the model's values, in unconstrained units.
        jump_rate: The share of proposals that jump to wherever some chain warmed up.
        vectorize: Score all chains in one call under `torch.func.vmap`.
    """
    check_count("num_draws", num_draws), check_count("warmup", warmup, least=0)
    if check_nonnegative("jump_rate", jump_rate) > 1:
        raise ValueError(f"jump_rate must be a share from 0 to 1, got {jump_rate!r}.")
    posterior = Target(model, y, lengths, inputs, times, labels=labels, vectorize=vectorize)
    counts = {"num_chains": check_count("num_chains", num_chains), "num_draws": num_draws}
    check_draws(2 * (len(posterior.start) + 1), widen(posterior.start), **counts)
    with random_scope(generator, seed, posterior.start.device), posterior.sampling():
        chains, adapting = Chains(posterior, num_chains, spread), int(_ADAPTING_SHARE * warmup)
        mixture = chains.adapt(adapting)
        for _ in range(warmup - adapting):
            chains.move(*mixture.propose(chains.vectors, jump_rate))
        posterior.failures.clear()  # Warm-up has no bearing on the draws.
        steps = []
        for _ in range(num_draws):
            chains.move(*mixture.propose(chains.vectors, jump_rate))
            steps.append((chains.vectors, chains.scores, chains.accepted))
        vectors, scores, accepted = (torch.stack(x, dim=1) for x in zip(*steps, strict=True))
        values = posterior.values(vectors)
    posterior.warn_of_bias(chains.vectors)
    if not _warn_if_stuck(accepted, is_noisy(model)):
        _warn_if_unmixed(vectors)
    return Draws(values, {"lp": scores, "accepted": accepted})


class Chains:
    """Positions (N, P), each with the score (N,) that it got when it was proposed.

    Keeping that score, never to estimate it again, is what makes a noisy likelihood exact.
    """

    def __init__(self, posterior: Target, num_chains: int, spread: float) -> None:
        self.posterior = posterior
        start, num_chains = widen(posterior.start), check_count("num_chains", num_chains)
        # Each chain learns a covariance of its own.
        check_draws(len(start) * (len(start) + 3), start, num_chains=num_chains)
        start = start.repeat(num_chains, 1)
        self.vectors, self.scores = start.clone(), torch.full_like(start[:, 0], -torch.inf)
        self.accepted = torch.zeros_like(self.scores, dtype=torch.bool)
        check_nonnegative("spread", spread)
        for attempt in range(_START_ATTEMPTS):
            lost = self.scores.isneginf()
            self.vectors[lost] = start[lost] + spread / 2**attempt * torch.randn_like(start[lost])
            self.scores[lost] = posterior.score(self.vectors[lost])
            if self.scores.isfinite().all():
                return
        raise ValueError(
            "No start with a finite posterior density was found near the model's values. "
            "Fit the model first, or assign values well inside their priors."
        )

    def move(self, proposed: Tensor, correction: Tensor | float = 0.0) -> Tensor:
        """Accept or reject each chain's proposal, and return the chances (N,) of acceptance."""
        scores = self.posterior.score(proposed)
        chances = (scores - self.scores + correction).clamp(max=0).exp()
        self.accepted = torch.rand_like(chances) < chances
        self.vectors = proposed.where(self.accepted[:, None], self.vectors)
        self.scores = scores.where(self.accepted, self.scores)
        return chances

    def adapt(self, num_steps: int) -> Mixture:
        """Let each chain explore by itself, and return what they learned as a fixed proposal."""
        walk = AdaptiveWalk(self.vectors, num_steps, is_noisy(self.posterior.model))
        for _ in range(num_steps):
            chances = self.move(walk.propose(self.vectors))
            walk.learn(self.vectors, chances)
        return walk.frozen()


def _warn_if_stuck(accepted: Tensor, noisy: bool) -> bool:
    stuck = accepted.sum(1) < _STUCK * accepted.shape[1] - 1
    if stuck.any():
        remedy = "Use more particles, or a" if noisy else "Fit the model first, or use a"
        warn(
            f"{int(stuck.sum())} of {len(stuck)} chains accepted under {_STUCK:.0%} of their "
            f"proposals, so the draws are unreliable. {remedy} longer warmup."
        )
    return bool(stuck.any())


def _warn_if_unmixed(vectors: Tensor) -> None:
    """Compare the halves of all chains (N, draws, P). Tiny steps are accepted, but go nowhere."""
    if vectors.shape[1] < _LEAST_JUDGED:
        return
    half = vectors.shape[1] // 2
    halves = torch.cat([vectors[:, :half], vectors[:, -half:]])
    r_hat = (1 + halves.mean(1).var(0) / halves.var(1).mean(0)).sqrt().max()
    if r_hat > _UNMIXED:
        warn(
            f"The chains have not mixed (split R-hat {r_hat:.3g}), so the draws are unreliable. "
            "Fit the model first, centre its inputs, lower spread, or use a longer warmup."
        )
