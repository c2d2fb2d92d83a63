"""What a model implements, on checked batches, for the public verbs to call."""

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple, NoReturn, TypeVar

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchssm._core import (
    Batch,
    State,
    check_count,
    check_index,
    full_precision,
    hold_values,
    naming_undefined,
    random_scope,
    reads_times,
)
from torchssm.models._protocol import prepare, resolution
from torchssm.models._protocol.job import Driver
from torchssm.models._protocol.prepare import Data
from torchssm.parameters import Part, Statistics

Belief = tuple[Tensor, ...]
"""A filtered distribution in a model's own form, best a named tuple. Each tensor is (B, ...)."""

# Models written for torchssm 0.1 define and call the hooks under these names.
_UNDERSCORE_NAMES = {
    "_filter": "filter_batch",
    "_log_likelihood": "log_likelihood_batch",
    "_smooth": "smooth_batch",
    "_decode": "decode_batch",
    "_impute": "impute_batch",
    "_sample_posterior": "sample_posterior_batch",
    "_simulate": "simulate_batch",
    "_predict": "predict_batch",
    "_initialize": "initialize_batch",
    "_expect": "expect_batch",
    "_default_method": "default_method",
    "_check_observations": "check_observations",
    "_check_batch": "check_batch",
    "_check_labels": "check_labels",
}


class Sample(NamedTuple):
    """Simulated observations, and the states behind them.

    Attributes:
        y: (*batch, T, D).
        states: (*batch, T) if discrete, (*batch, T, M) for M chains, else (*batch, T, n).
    """

    y: Tensor
    states: Tensor


class Expectation(NamedTuple):
    """The outcome of an E-step.

    Attributes:
        log_likelihood: (B,).
        statistics: Pairs of a part and what its `maximize` takes, or None to move that part by
            gradient. A part may come more than once; its statistics are added.
    """

    log_likelihood: Tensor
    statistics: list[tuple[Part, Statistics | None]]


@contextmanager
def verb_scope(batch: Batch, generator: torch.Generator | None, seed: int | None) -> Iterator[None]:
    """Seed a hook's draws, and keep autocast away from its densities and covariances.

    A stream's count of steps goes into the seed: the same draws at each step would bias it.
    """
    belief = None if seed is None or batch.state is None else batch.state.belief
    steps = getattr(belief, "steps", None)
    position = int(steps.max()) if steps is not None and hold_values(steps) else 0
    seeded = random_scope(generator, seed, batch.y.device, position)
    with seeded, full_precision(batch.y.device), naming_undefined():
        yield


class Hooks(Part):
    """The hooks behind the verbs of `SequenceModel`.

    Each takes a `Batch`, carries on from `batch.state` if there is one, and returns tensors or
    named tuples of them with one batch axis. Random hooks draw from torch's default generator,
    which the verbs seed.
    """

    obs_dim: int  # 0 leaves it to `check_batch`
    input_dim: int | None = 0  # None takes any inputs, or none
    order = 0  # earlier observations that a step reads
    is_discrete = False  # whether samples are integers
    is_stochastic = False  # whether the likelihood is a random estimate
    is_unbiased = False  # whether that estimate's mean is the likelihood, as a particle filter's is
    is_compilable = False  # whether it has a loop over time that `torchssm.compile` can take
    _driver = Driver()
    _checks_own_noise = False  # whether it holds y against its noise, rather than the data's

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        _give_both_names(cls)

    def filter_batch(self, batch: Batch) -> tuple[Any, Belief]:
        """Return the filtered record, and the belief after each sequence's last step."""
        raise NotImplementedError

    def _quick_step(self, y: Data, state: State, inputs: Data | None) -> tuple[Any, State] | None:
        """Answer `step` from unchecked arguments, or return None to leave it to `filter_batch`."""
        return None

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        """Return (B,). Define it where that costs less than `filter_batch`."""
        return self.filter_batch(batch)[0].log_likelihood

    def smooth_batch(self, batch: Batch) -> Any:
        """Return a record like the filter's, given the whole sequences."""
        self._cannot("smooth")

    def decode_batch(self, batch: Batch) -> Any:
        """Return a record of the most probable path."""
        self._cannot("decode")

    def impute_batch(self, batch: Batch) -> Tensor:
        """Return guesses (B, T, D); only those at missing values are used."""
        self._cannot("impute")

    def sample_posterior_batch(self, batch: Batch, num_samples: int) -> Tensor:
        """Return state paths (S, B, T, ...)."""
        self._cannot("sample_posterior")

    def simulate_batch(self, batch: Batch) -> Sample:
        """Draw the observations of a batch in which all are missing."""
        self._cannot("sample")

    def predict_batch(self, batch: Batch) -> Distribution | None:
        """Return the exact marginals (B, T, D) of such a batch, or None to rely on simulation."""
        return None

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        """Give parameters their units and starting values. Attempts should differ in kind."""

    def expect_batch(self, batch: Batch) -> Expectation:
        """Take an E-step. Parameters that no statistics cover move by gradient."""
        return Expectation(self.log_likelihood_batch(batch), [])

    def default_method(self) -> str:
        """Name the method of `fit` that suits the model, if its likelihood is not random."""
        return "em"

    def check_observations(self, y: Tensor) -> Tensor:
        """Refuse values in (B, T, D) that the model cannot score; mark missing ones with NaN."""
        return y

    def check_batch(self, batch: Batch) -> Batch:
        """Finish the checks that need the inputs, the times or the state."""
        return batch

    def check_labels(self, labels: Data, batch: Batch) -> Tensor:
        """Return the caller's labels as integers (B, T) or (B,), -1 where unknown."""
        raise ValueError(f"{type(self).__name__} takes no labels; they name the states of an HMM.")

    def _cannot(self, verb: str) -> NoReturn:
        raise NotImplementedError(
            f"{type(self).__name__} cannot answer `{verb}`; HMM and LinearGaussianSSM can."
        )

    def reference_tensor(self, y: Data = None) -> Tensor:
        """Return a tensor with the model's dtype and device. One that has none may follow `y`."""
        for tensor in chain(self.parameters(), self.buffers()):
            if tensor.is_floating_point():
                return tensor.detach()
        return torch.empty(0)

    def prepare_batch(
        self,
        y: Data,
        lengths: Data | None = None,
        inputs: Data | None = None,
        times: Data | None = None,
        *,
        labels: Data | None = None,
        state: State | None = None,
    ) -> Batch:
        """Check and convert a verb's arguments into what the hooks take."""
        like = self.reference_tensor(y)
        batch = prepare.observations(y, lengths, self.obs_dim, like, check_dates=False)
        batch = batch.replace(
            y=self.check_observations(batch.y),
            state=prepare.state(state, batch, type(self).__name__),
        )
        batch = batch.replace(
            inputs=prepare.inputs("inputs", inputs, self.input_dim, batch),
            times=prepare.times("times", times, batch),
            labels=None if labels is None else self.check_labels(labels, batch),
        )
        batch = self.check_batch(batch)
        given = {"y": y, "inputs": inputs, "times": times, "labels": labels}
        check_index(given, batch.lengths, lambda: reads_times(self, batch))
        if not (self.is_discrete or self._checks_own_noise):
            resolution.check_apparent_noise(y, batch)
        resolution.check_conditions(inputs, times, batch)
        return batch

    def prepare_unobserved(
        self,
        shape: tuple[int, ...],
        num_steps: int,
        inputs: Data | None,
        times: Data | None,
        state: State | None = None,
        prefix: str = "",
    ) -> Batch:
        """Return a batch with axes `shape` in which all is missing, to simulate or predict.

        Errors put `prefix` before the names of `inputs` and `times`.
        """
        like = self.reference_tensor(state.past if isinstance(state, State) else None)
        name = "horizon" if prefix else "num_steps"
        prepare.check_simulation((math.prod(shape), num_steps, self.obs_dim), like, name)
        batch = prepare.unobserved(shape, num_steps, self.obs_dim, like)
        batch = batch.replace(state=prepare.state(state, batch, type(self).__name__))
        batch = batch.replace(
            inputs=prepare.inputs(f"{prefix}inputs", inputs, self.input_dim, batch),
            times=prepare.times(f"{prefix}times", times, batch),
        )
        batch = self.check_batch(batch)
        given = {f"{prefix}inputs": inputs, f"{prefix}times": times}
        check_index(given, None, lambda: reads_times(self, batch))
        resolution.check_conditions(inputs, times, batch)
        return batch

    def advance_batch(self, batch: Batch) -> tuple[Any, State]:
        """Return the filtered record, and the state from which to carry on."""
        filtered, belief = self.filter_batch(batch)
        return filtered, replace(batch.final_state(belief, self.order), owner=type(self).__name__)

    def sample_batch(self, batch: Batch, num_samples: int | None) -> Sample:
        """Simulate, with the caller's batch axes and the dtype of the model's observations."""
        if num_samples is not None:
            batch = batch.repeat(check_count("num_samples", num_samples))
        sample = self.simulate_batch(batch)
        return batch.unflatten(sample._replace(y=sample.y.long()) if self.is_discrete else sample)


_Model = TypeVar("_Model", bound=Hooks)


def driver_of(model: Hooks) -> Driver:
    return model._driver  # noqa: SLF001


def with_driver(model: _Model, driver: Driver) -> _Model:
    """Return a module with the very same parameters and submodules, and another driver."""
    twin = copy.copy(model)
    tables = {name: copy.copy(x) for name, x in vars(model).items() if isinstance(x, dict | set)}
    vars(twin).update(tables, _driver=driver)
    return twin


def _give_both_names(cls: type) -> None:
    """Let a hook be overridden and called under either name. A mixin may have defined it."""
    for old, new in _UNDERSCORE_NAMES.items():
        nearest = next(vars(base) for base in cls.__mro__ if {old, new} & vars(base).keys())
        if old not in nearest or new not in nearest:
            hook = nearest[new if new in nearest else old]
            setattr(cls, old, hook)
            setattr(cls, new, hook)


_give_both_names(Hooks)
