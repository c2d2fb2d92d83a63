"""Markov chains whose states are the observations themselves."""

from collections.abc import Sequence
from typing import NamedTuple, cast

from torch import Tensor
from torch.distributions import Dirichlet

from torchssm import emissions
from torchssm._core import as_tensor, broadcast_shape, widen
from torchssm.models._discrete.hmm import HMM
from torchssm.models._protocol.prepare import Data
from torchssm.parameters import Simplex


class MarkovChainPosterior(NamedTuple):
    """A Dirichlet distribution for each row of a chain's table.

    Attributes:
        concentration: (S, ..., S), prior plus counts; 0 at the table's assigned zeros.
        predictive: (S, ..., S), the probability of the next symbol, with the table integrated out.
        log_evidence: (), the log-probability of all the data, likewise.
    """

    concentration: Tensor
    predictive: Tensor
    log_evidence: Tensor

    @property
    def distribution(self) -> Dirichlet:
        """The posterior, from which to draw tables."""
        return Dirichlet(self.concentration, validate_args=False)


class MarkovChain(HMM):
    """Symbols that depend on the `order` symbols before them. It is an `HMM` with one state.

    A table's likelihood is conditional on the first `order` symbols, and on those after each gap.
    A network scores them all.

    Args:
        hidden: The widths of a network's hidden layers. The network reads the last `order`
            symbols in place of a table, so its size is linear in the order.

    Attributes:
        probs: (S, ..., S), the table, indexed `[y[t - order], ..., y[t - 1], y[t]]`.
    """

    def __init__(
        self, num_symbols: int, order: int = 1, *, hidden: Sequence[int] | None = None
    ) -> None:
        super().__init__(
            emissions.CategoricalAutoregressive(1, num_symbols, order)
            if hidden is None
            else emissions.Neural(
                1,
                1,
                order=order,
                distribution="categorical",
                num_symbols=num_symbols,
                hidden=hidden,
            )
        )
        self.num_symbols = num_symbols
        self.transitions.freeze()

    @property
    def probs(self) -> Tensor:
        return self._table().probs[0]

    @probs.setter
    def probs(self, value: Data) -> None:
        table, probs = self._table(), as_tensor("probs", value)
        if probs.shape != self.probs.shape:
            raise ValueError(
                f"probs must have shape {tuple(self.probs.shape)}, got {tuple(probs.shape)}."
            )
        table.probs = probs[None]

    def posterior(
        self, y: Data, lengths: Data | None = None, *, concentration: Data | float = 1.0
    ) -> MarkovChainPosterior:
        """Update a Dirichlet prior on each row by the data. The chain itself does not change.

        `y` is (*batch, T, 1). `concentration` is a number, or broadcasts to the table. An earlier
        posterior's concentration carries the update on.
        """
        table, batch = self._table(), self.prepare_batch(y, lengths)
        (counts,) = table.statistics(batch, widen(batch.valid[..., None]))
        allowed = cast(Simplex, table.constrained("probs")).support[0]
        prior = _checked_prior(concentration, allowed, counts)
        updated = prior + counts[0]
        if len(ruled_out := ((prior == 0) & (updated > 0)).nonzero()):
            raise ValueError(
                f"y holds the symbols {ruled_out[0].tolist()} in a row, to which probs assigns "
                "probability 0. Allow that move, or mark the step as missing."
            )
        log_evidence = _log_beta(updated) - _log_beta(prior)
        fields = updated, updated / updated.sum(-1, keepdim=True), log_evidence
        return MarkovChainPosterior(*(field.to(batch.y.dtype) for field in fields))

    def _table(self) -> emissions.CategoricalAutoregressive:
        if not isinstance(self.emission, emissions.CategoricalAutoregressive):
            raise TypeError("This chain has a network, not a table; build it with hidden=None.")
        return self.emission


def _checked_prior(concentration: Data | float, allowed: Tensor, like: Tensor) -> Tensor:
    prior = as_tensor("concentration", concentration).to(like)
    if broadcast_shape(prior.shape, allowed.shape) != allowed.shape:
        raise ValueError(
            f"concentration must broadcast to the table's shape {tuple(allowed.shape)}, "
            f"got {tuple(prior.shape)}."
        )
    prior = prior.where(allowed, 0.0)
    wrong = allowed & ~((prior > 0) & prior.isfinite())
    if wrong.any():
        raise ValueError(
            f"concentration must be positive and finite, got {prior[wrong][0].item():g}. "
            "To rule a move out, assign 0 to it in probs."
        )
    return prior


def _log_beta(concentration: Tensor) -> Tensor:
    """Sum the log-normalisers of all rows, over the entries that are not ruled out."""
    terms = concentration.where(concentration > 0, 1.0).lgamma()
    return terms.sum() - concentration.sum(-1).lgamma().sum()
