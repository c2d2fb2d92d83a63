"""The density that samplers of parameters aim at."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import torch
from torch import Tensor

from torchssm._core import full_precision, naming_undefined, widen
from torchssm.filters.internal import expecting_collapse
from torchssm.learning._fit.objective import finite_total, is_noisy
from torchssm.learning._priors.charts import log_density
from torchssm.learning._priors.coordinates import Coordinates
from torchssm.models import SequenceModel
from torchssm.models.internal import Data, check_resolution

_CHUNK = 2048  # vectors in one vectorised call
_FAR_TAIL = 10.0  # nats of log prior below the draws', past which overflow is no news


class LogPosterior:
    """The unnormalised log posterior of a model's free parameters, over unconstrained vectors.

    Calling it on vectors (..., P) gives the log-likelihood plus the log prior with its Jacobian,
    differentiably. It borrows the model during a call, and leaves it unchanged.

    Args:
        y: (*batch, T, D), with the other data as for `fit`.
        vectorize: Score many vectors in one call under `torch.func.vmap`, rather than one by one.

    Attributes:
        start: (P,) the vector of the model's own values.
    """

    def __init__(
        self,
        model: SequenceModel,
        y: Data,
        lengths: Data | None = None,
        inputs: Data | None = None,
        times: Data | None = None,
        *,
        labels: Data | None = None,
        vectorize: bool = False,
    ) -> None:
        if not isinstance(model, SequenceModel):
            raise TypeError(
                f"model must be a torchssm model with a likelihood, got {type(model).__name__}. "
                "Wrap a StateSpaceModel in an engine, such as ParticleFilter(model)."
            )
        self.model, self._coordinates, self._vectorize = model, Coordinates(model), vectorize
        self.start = self._coordinates.start
        with torch.no_grad():
            self._batch = model.prepare_batch(y, lengths, inputs, times, labels=labels)
        check_resolution(y, inputs, self._batch)

    def __call__(self, vectors: Tensor) -> Tensor:
        rows = self._checked(vectors).reshape(-1, len(self.start))
        return self._terms(rows, self._log_likelihoods)[1].reshape(vectors.shape[:-1])

    def values(self, vectors: Tensor) -> dict[str, Tensor]:
        """Return the parameters' values (..., *shape) at vectors (..., P), by name."""
        return self._coordinates.values(self._checked(vectors))

    def _checked(self, vectors: Tensor) -> Tensor:
        if vectors.shape[-1:] != self.start.shape:
            raise ValueError(
                f"vectors must have shape (..., {len(self.start)}), like `start`; "
                f"got {tuple(vectors.shape)}."
            )
        return vectors

    def _terms(self, vectors: Tensor, score: Callable[[Tensor], Tensor]) -> tuple[Tensor, Tensor]:
        """Return the log prior and the log posterior (N,). `score` gives log-likelihoods."""
        prior = self._coordinates.log_prior(vectors.squeeze(0))  # One vector needs no vmap.
        prior = widen(prior).reshape(-1)
        rows = prior.isfinite().nonzero()[:, 0]
        if not len(rows):
            return prior, prior
        scores = torch.cat([score(chunk) for chunk in vectors[rows].split(_CHUNK)])
        return prior, prior.index_add(0, rows, scores)

    def _log_likelihood(self) -> Tensor:
        with full_precision(self.start.device):
            return widen(self.model.log_likelihood_batch(self._batch)).sum()

    def _log_likelihoods(self, vectors: Tensor) -> Tensor:
        return self._coordinates.map(self._log_likelihood, vectors, vectorize=self._vectorize)


class Target(LogPosterior):
    """The same for a sampler, which must carry on where the model breaks down."""

    @cached_property
    def failures(self) -> list[float]:
        """The log prior wherever the model broke down."""
        return []

    def score(self, vectors: Tensor) -> Tensor:
        """Score (N, P). A vector at which the model breaks down is noted, at -inf."""
        prior, total = self._terms(vectors, self._attempt)
        broken = ~(total < torch.inf)
        self.failures.extend(prior[broken].tolist())
        return total.masked_fill(broken, -torch.inf)

    @contextmanager
    def sampling(self) -> Iterator[None]:
        # Poor proposals make particles collapse. The estimate stays unbiased.
        with torch.no_grad(), expecting_collapse(), naming_undefined():
            self._check_start()
            yield

    def warn_of_bias(self, typical: Tensor) -> None:
        """Report what may have bent the draws, given some vectors (N, P) from the posterior."""
        if is_noisy(self.model) and not _is_unbiased(self.model):
            warn(
                f"The likelihood of this {type(self.model).__name__} is a biased estimate, so the "
                "draws follow only an approximate posterior. A ParticleFilter that does not use "
                'gradient="transport" gives the exact one.'
            )
        least = self._coordinates.log_prior(typical).min().item() - _FAR_TAIL
        if count := sum(log_prior > least for log_prior in self.failures):
            warn(
                f"The model broke down at {count} proposals that the prior finds plausible, and "
                "they were given no weight. Use model.double(), or priors and constraints that "
                "keep its parameters valid."
            )

    def _attempt(self, vectors: Tensor) -> Tensor:
        """Return log-likelihoods, and NaN where the model refuses its values."""
        try:
            if len(vectors) > 1 and not self._vectorize:
                return torch.cat([self._attempt(one) for one in vectors.split(1)])
            return self._log_likelihoods(vectors)
        except (ValueError, torch.linalg.LinAlgError):
            if len(vectors) > 1:  # One member spoils a whole vectorised call.
                return torch.cat([self._attempt(half) for half in vectors.chunk(2)])
            return widen(self.start.new_full((1,), torch.nan))

    def _check_start(self) -> None:
        with self._coordinates.at(self.start):
            for block in self._coordinates.blocks:
                if not log_density(block.parameter, block.free).isfinite():
                    raise ValueError(
                        f"The prior of {block.name} gives its present value no finite density. "
                        "Assign a value that the prior covers, or choose another prior."
                    )
            finite_total(self.model, self._batch, self.model.log_likelihood_batch(self._batch))
        if self._vectorize:
            try:
                self._log_likelihoods(self.start.expand(2, -1))
            except (RuntimeError, ValueError) as error:
                raise ValueError(
                    f"This {type(self.model).__name__} does not run under torch.func.vmap. "
                    "Pass vectorize=False."
                ) from error


def warn(message: str) -> None:
    """Warn at the user's call, from a helper of the sampler."""
    warnings.warn(message, RuntimeWarning, stacklevel=4)


def _is_unbiased(model: SequenceModel) -> bool:
    return model.is_unbiased and getattr(model, "gradient", None) != "transport"
