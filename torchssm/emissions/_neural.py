"""Observations whose distribution comes from a neural network."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Distribution, Independent, VonMises

from torchssm._core import (
    Batch,
    Context,
    broadcast_shape,
    check_choice,
    check_count,
    check_network,
    check_nonnegative,
    may_restart,
    one_hot,
    random_scope,
    refuse,
    scatter_steps,
)
from torchssm.emissions._base import (
    Emission,
    average,
    check_symbols,
    of_states,
    whole_steps,
    y_must_hold,
)
from torchssm.emissions._categorical import Symbols
from torchssm.emissions._heads import BernoulliHead, CategoricalHead, Head, NormalHead, PoissonHead
from torchssm.emissions._regression_features import regression_features
from torchssm.emissions._shifted_bernoulli import shifted_log_prob
from torchssm.emissions._von_mises import Angles

_DISCRETE_HEADS = {
    "bernoulli": BernoulliHead,
    "poisson": PoissonHead,
    "categorical": CategoricalHead,
}


class Neural(Emission):
    """A network gives each state's distribution, from the inputs and the last `order` observations.

    The network reads a context (B, T, F): the lags, latest first and one-hot if categorical; the
    inputs; then one flag for each lagged value, 1 if it is missing or precedes the sequence.
    Such a value reads 0. Every step is scored, the first included.

    Args:
        network: Your own module, in place of the MLP. It gets the context in the data's units,
            must treat each step on its own, and returns a `torch.distributions` object: either
            element-wise with batch shape (B, T, K, D), or (B, T, K) with events (D,).
        distribution: "normal", "bernoulli", "poisson", or "categorical" with `num_symbols`. With
            your own network it only says what y may hold: reals, 0 and 1, counts, or symbols.
        hidden: The widths of the MLP's hidden layers, each followed by `dropout`.
        shared: Whether the MLP shifts the parameters of all states alike, so that its size does
            not grow with K. By default, each state has its own outputs.
        variance_floor: For "normal", the least variance as a share of the column's in the data.
    """

    def __init__(
        self,
        num_states: int,
        dim: int,
        input_dim: int = 0,
        order: int = 0,
        *,
        network: nn.Module | None = None,
        distribution: str = "normal",
        num_symbols: int | None = None,
        hidden: Sequence[int] = (32,),
        dropout: float = 0.0,
        shared: bool = False,
        variance_floor: float = 1e-6,
    ) -> None:
        super().__init__(num_states, dim)
        self.distribution = check_choice("distribution", distribution, ["normal", *_DISCRETE_HEADS])
        self.num_symbols = _check_alphabet(distribution, num_symbols)
        self._reader = Context(input_dim, order, dim, num_symbols)
        self.input_dim, self.order, self.shared = input_dim, order, shared
        self.is_discrete = distribution != "normal"
        if network is None:
            floor = check_nonnegative("variance_floor", variance_floor)
            network = self._head(hidden, dropout, floor)
        self.network = check_network(network)

    def marginals(self, batch: Batch) -> Distribution:
        given = self.network(self._context(batch))
        return _checked(given, torch.Size((*batch.y.shape[:2], self.num_states, self.dim)))

    def check(self, y: Tensor) -> Tensor:
        y = super().check(y)
        if self.distribution == "bernoulli":
            y = refuse(y, y > 1, y_must_hold("0 or 1", "Use distribution='poisson' for counts."))
        elif self.num_symbols is not None:
            y = check_symbols(y, self.num_symbols)
        return y

    def log_prob(self, batch: Batch) -> Tensor:
        if self.shared and isinstance(self.network, BernoulliHead):
            valid, head = batch.valid, self.network
            shifts = head.mlp(self._context(batch)[valid]).to(batch.y.dtype)
            return scatter_steps(shifted_log_prob(batch.y[valid], shifts, head.bias[..., 0]), valid)
        distribution, observed = self.marginals(batch), batch.observed[..., None, :]
        log_probs = distribution.log_prob(self._filled(batch, distribution))
        if not distribution.event_shape:
            return log_probs.where(observed, 0.0).sum(-1)
        remedy = (
            f"{type(distribution).__name__} cannot marginalise single columns: return an "
            "element-wise distribution, or mark the whole step as missing."
        )
        return log_probs.where(whole_steps(batch, remedy)[..., None], 0.0)

    def sample(self, batch: Batch, states: Tensor) -> Tensor:
        if isinstance(self.network, Head):
            return self.network.in_states(self._context(batch), states).sample().to(batch.y.dtype)
        return of_states(self.marginals(batch).sample(), states).to(batch.y.dtype)

    def impute(self, batch: Batch, weights: Tensor) -> Tensor:
        marginals = self.marginals(batch)
        if isinstance(marginals, Categorical):
            return (weights[..., None, None] * marginals.probs).sum(2).argmax(-1).to(weights.dtype)
        mean = average(marginals, weights)
        return mean.round() if isinstance(marginals, Bernoulli) else mean

    def features(self, batch: Batch) -> Tensor:
        if self.distribution == "bernoulli":
            return batch.y
        if self.num_symbols is not None:
            return one_hot(batch.y, self.num_symbols)
        if not self._reader.width:
            return super().features(batch)
        return regression_features(batch.y, self._reader.values(batch), self.order)

    def initialize(self, batch: Batch, weights: Tensor) -> None:
        head = self.network
        if not isinstance(head, Head):
            return
        bias = head.constrained("bias")
        if may_restart(head.mlp, self._reader.standardize, keep=bias.fixed):
            self._reader.initialize(self._as_read(batch))
            head.restart(batch.y)
        bias.update(head.estimate(batch.y[batch.valid], weights[batch.valid]))

    def extra_repr(self) -> str:
        reads = f"input_dim={self.input_dim}, order={self.order}"
        return f"{super().extra_repr()}, {reads}, distribution={self.distribution!r}"

    def _head(self, hidden: Sequence[int], dropout: float, variance_floor: float) -> Head:
        if not self._reader.width:
            raise ValueError(
                "Neural needs input_dim or order above 0 for its MLP to read, got 0 for both. "
                "Raise one, or use a plain emission such as emissions.Gaussian."
            )
        options = (self._reader.width, hidden, dropout, self.shared)
        if self.distribution == "normal":
            return NormalHead((self.num_states, self.dim, 2), *options, variance_floor)
        shape = (self.num_states, self.dim, self.num_symbols or 1)
        return _DISCRETE_HEADS[self.distribution](shape, *options)

    def _context(self, batch: Batch) -> Tensor:
        return self._reader(self._as_read(batch))

    def _as_read(self, batch: Batch) -> Batch:
        """A log-rate that grew in step with the counts themselves would explode under feedback."""
        if not isinstance(self.network, PoissonHead):
            return batch
        state = batch.state and replace(batch.state, past=batch.state.past.log1p())
        return batch.replace(y=batch.y.log1p(), state=state)

    def _filled(self, batch: Batch, distribution: Distribution) -> Tensor:
        """Return y (B, T, 1 or K, D), with a value inside the support wherever it is missing."""
        values, observed = batch.y[..., None, :], batch.observed[..., None, :]
        if isinstance(self.network, Head) or observed.all():
            return values.where(observed, 0.0)
        with random_scope(None, 0, values.device):
            return values.where(observed, distribution.sample().to(values.dtype))


def _check_alphabet(distribution: str, num_symbols: int | None) -> int | None:
    if (distribution == "categorical") != (num_symbols is not None):
        raise ValueError(
            "num_symbols goes with distribution='categorical', and only with it; got "
            f"num_symbols={num_symbols} and distribution={distribution!r}."
        )
    return None if num_symbols is None else check_count("num_symbols", num_symbols)


def _checked(given: Distribution, shape: torch.Size) -> Distribution:
    """Return a network's output with the whole shape (B, T, K, D), element-wise if it can be."""
    if not isinstance(given, Distribution):
        raise TypeError(
            "network must return a torch.distributions object such as Normal(mean, scale), "
            f"got {type(given).__name__}."
        )
    while isinstance(given, Independent):
        given = given.base_dist
    if type(given) is Categorical:  # which has no mean to forecast with
        given = Symbols(logits=given.logits, validate_args=False)
    if type(given) is VonMises:  # whose mean is not wrapped
        given = Angles(given.loc, given.concentration, validate_args=False)
    own, num_events = given.batch_shape + given.event_shape, len(given.event_shape)
    if num_events > 1 or own[-2:] != shape[-2:] or broadcast_shape(own, shape) != shape:
        raise ValueError(
            f"network must return a distribution over (B, T, K, D) = {tuple(shape)}, with at most "
            f"D as its event; got batch shape {tuple(given.batch_shape)} and event shape "
            f"{tuple(given.event_shape)}."
        )
    return given if own == shape else given.expand(shape[: len(shape) - num_events])
