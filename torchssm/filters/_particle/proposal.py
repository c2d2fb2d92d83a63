"""Where a particle filter draws its particles from."""

import math
from contextlib import suppress

import torch
from torch import Tensor

from torchssm._core import Batch, may_peek
from torchssm.models import Law, Moment, StateSpaceModel
from torchssm.parameters import Part

_DEFENSIVE_SHARE = 0.1


class Proposal(Part):
    """The model's own transition, which makes a bootstrap filter. Subclass it to guide one.

    In both methods `previous` is (B, N, n) and `y` is (B, 1, D), with NaN where it is missing.
    """

    def propose(
        self, model: StateSpaceModel, prior: Law, previous: Tensor | None, y: Tensor, moment: Moment
    ) -> Law:
        """Return the law to draw this step's states from, as `Law(distribution, prior.shape)`.

        `prior` is the model's law for them. At the first step `previous` is None.
        """
        return prior

    def look_ahead(
        self, model: StateSpaceModel, previous: Tensor, y: Tensor, moment: Moment
    ) -> Tensor:
        """Guess the log-density (B, N) of `y` from each particle, for the auxiliary filter.

        The guess here is the density at the transition's mean, or at a draw if that is no
        state. It ignores the transition's noise, so a tenth of the average guess is added to
        each: a particle written off too soon would bring an unbounded weight.
        """
        states = _typical(model.dynamics_law(previous, moment))
        guess = model.emission_law(states, moment).log_prob_observed(y)
        guess = guess.where(guess.amax(1, keepdim=True) != -torch.inf, 0.0)
        share = math.log(_DEFENSIVE_SHARE / guess.shape[1])
        return guess.logaddexp(guess.logsumexp(1, keepdim=True) + share)

    def initialize_batch(self, model: StateSpaceModel, batch: Batch) -> None:
        """Take units from the data, after the model has."""


def _typical(law: Law) -> Tensor:
    with suppress(NotImplementedError):
        if not law.is_discrete:
            mean = law.mean
            exists = mean.isfinite().all()
            return mean if may_peek(mean) and exists else mean.where(exists, law.draw())
    return law.draw()
