"""The predictive distribution of future observations."""

from collections.abc import Sequence
from contextlib import AbstractContextManager, suppress
from functools import cached_property

import torch
from torch import Generator, Tensor
from torch.distributions import Distribution, Normal
from torch.nn.functional import pad

from torchssm._core import Batch, check_count, check_index, check_memory, reads_times, widen
from torchssm.emissions.internal import moment_of_draws
from torchssm.models._protocol import prepare
from torchssm.models._protocol.hooks import Hooks, verb_scope
from torchssm.models._protocol.prepare import Data


class Forecast:
    """What a model expects of the next H steps. Summaries are (*batch, H, D).

    They are exact where the model has a closed form, and otherwise come from simulated futures.
    A forecast refers to its model: make a new one after changing the parameters.
    """

    def __init__(self, model: Hooks, future: Batch, num_samples: int) -> None:
        self._model, self._future, self._num_samples = model, future, num_samples
        self._marginals = model.predict_batch(future)
        self._seed = int(torch.randint(2**62, ()))

    @property
    def mean(self) -> Tensor:
        """(*batch, H, D): the expected value of each future observation."""
        exact = _moment(self._marginals, "mean")
        return self._future.unflatten(self._draws.mean(0) if exact is None else exact)

    @property
    def variance(self) -> Tensor:
        """(*batch, H, D): the variance of each, its own noise included."""
        exact = _moment(self._marginals, "variance")
        return self._future.unflatten(self._draws.var(0) if exact is None else exact)

    @property
    def draws(self) -> Tensor:
        """(S, *batch, H, D): the same simulated futures at every call, for your own summaries."""
        return self._draws.reshape(-1, *self._future.shape, *self._future.y.shape[1:])

    def symbol_probs(self, num_symbols: int) -> Tensor:
        """Return the probabilities (*batch, H, D, num_symbols) of symbols or counts 0, 1, ..."""
        exact, symbols = self._marginals, range(check_count("num_symbols", num_symbols))
        like = self._future.y
        num_bytes = 3 * like.numel() * like.itemsize * symbols.stop
        check_memory("A table of probabilities", num_bytes, like, num_symbols=num_symbols)
        if exact is not None and _has_cdf(exact):
            below = [exact.cdf(torch.full_like(exact.mean, symbol)) for symbol in symbols]
        else:
            below = [widen((self._draws < symbol + 0.5).float()).mean(0) for symbol in symbols]
        return self._future.unflatten(pad(torch.stack(below, -1), (1, 0)).diff().clamp(min=0))

    def quantile(self, levels: float | Sequence[float] | Tensor) -> Tensor:
        """Return quantiles of each value: (*batch, H, D), after a first axis for many levels."""
        like = self._future.y
        levels = torch.as_tensor(levels, dtype=like.dtype, device=like.device)
        if not ((levels > 0) & (levels < 1)).all():
            raise ValueError(f"levels must lie strictly between 0 and 1, got {levels.tolist()}.")
        values = self._quantiles(levels.reshape(-1, 1, 1, 1))
        return values.reshape(*levels.shape, *self._future.shape, *like.shape[1:])

    def sample(
        self,
        num_samples: int | None = None,
        *,
        generator: Generator | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """Draw whole futures (*batch, H, D), after a first axis for `num_samples` if given."""
        like = self._future.y
        prepare.check_simulation(like.shape, like, "horizon", num_samples)
        with self._scope(generator, seed):
            return self._model.sample_batch(self._future, num_samples).y

    def log_prob(self, y: Data) -> Tensor:
        """Return the joint log-density (*batch,) of a future (*batch, H, D), gaps allowed."""
        future = self._future
        given = prepare.observations(y, None, future.y.shape[2], future.y, check_dates=False)
        if (given.shape, given.y.shape) != (future.shape, future.y.shape):
            raise ValueError(
                f"y must have the forecast's shape {(*future.shape, *future.y.shape[1:])}, "
                f"got {(*given.shape, *given.y.shape[1:])}. Pad a shorter future with NaN."
            )
        future = future.replace(y=self._model.check_observations(given.y))
        future = self._model.check_batch(future)
        check_index({"y": y}, None, lambda: reads_times(self._model, future))
        with self._scope(None, self._seed):
            return future.unflatten(self._model.log_likelihood_batch(future))

    def __repr__(self) -> str:
        return f"Forecast(shape={(*self._future.shape, *self._future.y.shape[1:])})"

    def _scope(self, generator: Generator | None, seed: int | None) -> AbstractContextManager[None]:
        """A future is no step of a stream, so the steps before it stay out of the seed."""
        return verb_scope(self._future.replace(state=None), generator, seed)

    @cached_property
    def _draws(self) -> Tensor:
        """(S, B, H, D): the futures behind every summary that has no closed form."""
        like = self._future.y
        return self.sample(self._num_samples, seed=self._seed).to(like).reshape(-1, *like.shape)

    def _quantiles(self, levels: Tensor) -> Tensor:
        if isinstance(self._marginals, Normal):
            return self._marginals.icdf(levels)
        if self._marginals is not None and _has_cdf(self._marginals):
            values = _invert_cdf(self._marginals, levels)
            return values.round().abs() if self._model.is_discrete else values
        ranks = (levels.flatten() * self._num_samples).ceil().long() - 1
        return self._draws.sort(0).values[ranks]


class Mixture(Distribution):
    """Marginals (B, T, D) that mix components (..., K, D) with weights (B, T, K)."""

    def __init__(self, weights: Tensor, components: Distribution) -> None:
        super().__init__(validate_args=False)
        self._weights, self._components = weights[..., None], components

    @property
    def mean(self) -> Tensor:
        return self._average(moment_of_draws(self._components, "mean"))

    @property
    def variance(self) -> Tensor:
        offsets = self._components.mean - self.mean[..., None, :]
        return self._average(moment_of_draws(self._components, "variance") + offsets.square())

    def cdf(self, value: Tensor) -> Tensor:
        return self._average(self._components.cdf(value[..., None, :]))

    def _average(self, values: Tensor) -> Tensor:
        # A component that is ruled out may have no finite moments.
        return (self._weights * values.where(self._weights > 0, 0.0)).sum(-2)


def _moment(marginals: Distribution | None, name: str) -> Tensor | None:
    """Return the mean or variance, or None if it has to be simulated."""
    with suppress(NotImplementedError):
        return None if marginals is None else moment_of_draws(marginals, name)
    return None


def _has_cdf(marginals: Distribution) -> bool:
    with suppress(NotImplementedError):
        marginals.cdf(moment_of_draws(marginals, "mean"))
        return bool(moment_of_draws(marginals, "variance").isfinite().all())
    return False


@torch.no_grad()
def _invert_cdf(marginals: Distribution, levels: Tensor) -> Tensor:
    """Bisect, inside the bracket that Cantelli's inequality puts on any quantile."""
    odds, scale = (levels / (1 - levels)).sqrt(), marginals.variance.sqrt()
    low, high = marginals.mean - 2 * scale / odds, marginals.mean + 2 * scale * odds
    for _ in range(torch.finfo(levels.dtype).bits):
        middle = (low + high) / 2
        reached = marginals.cdf(middle) >= levels
        low, high = low.where(reached, middle), middle.where(reached, high)
    return high
