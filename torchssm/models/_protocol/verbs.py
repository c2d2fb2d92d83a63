"""The verbs that every model answers."""

from typing import Any, Self, cast

import torch
from torch import Generator, Tensor

from torchssm._core import State, check_count, check_memory, check_sequel, readable, reads_times
from torchssm.models._protocol import prepare
from torchssm.models._protocol.forecast import Forecast
from torchssm.models._protocol.hooks import Hooks, Sample, verb_scope
from torchssm.models._protocol.prepare import Data
from torchssm.models._protocol.resolution import check_resolution
from torchssm.models._protocol.start import start


class SequenceModel(Hooks):
    """A layer that maps sequences to their log-likelihoods, and answers questions about them.

    The verbs share their arguments:

    - `y`: (*batch, T, D), (T,), or a list of unequal sequences. NaN marks a missing value, and so
      does -1 among symbols and counts. Data is converted to the model's dtype and device.
      Each row of a Series or DataFrame is one step; dates that say otherwise get a warning.
    - `lengths`: (*batch,). Whatever lies past a length is ignored.
    - `inputs`: (*batch, T, U); `inputs[t]` drives the move into step t and the emission at t.
    - `times`: (*batch, T), for models in continuous time.
    - `labels=`: (*batch, T) known discrete states, -1 where unknown.
    - `state=`: carry on from what `step` or `advance` returned, rather than start afresh.
    - `generator=` or `seed=`: make the draws repeatable.

    A subclass answers the verbs through hooks, whose names end in `_batch`. `filter_batch` alone
    gives the likelihood, `filter`, `step`, `advance` and `fit`.

    Attributes:
        obs_dim: D, the number of observed columns.
        metadata: Your own notes, as JSON values. `torchssm.save` keeps them with the model.
    """

    def __init__(self) -> None:
        super().__init__()
        self.metadata: dict[str, Any] = {}

    def forward(
        self,
        y: Data,
        lengths: Data | None = None,
        inputs: Data | None = None,
        times: Data | None = None,
        *,
        labels: Data | None = None,
        state: State | None = None,
        generator: Generator | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """Return the differentiable log-likelihood (*batch,) of each sequence."""
        batch = self.prepare_batch(y, lengths, inputs, times, labels=labels, state=state)
        with verb_scope(batch, generator, seed):
            return batch.unflatten(self.log_likelihood_batch(batch))

    def initialize(
        self,
        y: Data,
        lengths: Data | None = None,
        inputs: Data | None = None,
        times: Data | None = None,
        *,
        overwrite: bool = True,
        attempt: int = 0,
        labels: Data | None = None,
        state: State | None = None,
        generator: Generator | None = None,
        seed: int | None = None,
    ) -> Self:
        """Take starting values, and the units that optimisers work in, from the data.

        Frozen values always stay. With `overwrite=False`, so do those already set or fitted.
        Successive values of `attempt` give different kinds of start.
        """
        batch = self.prepare_batch(y, lengths, inputs, times, labels=labels, state=state)
        check_resolution(y, inputs, batch)
        with verb_scope(batch, generator, seed):
            start(self, batch, check_count("attempt", attempt, least=0), overwrite)
        return self

    def filter(
        self,
        y: Data,
        lengths: Data | None = None,
        inputs: Data | None = None,
        times: Data | None = None,
        *,
        labels: Data | None = None,
        state: State | None = None,
        generator: Generator | None = None,
        seed: int | None = None,
    ) -> Any:
        """Infer each state from the steps up to it.

        Returns `.log_likelihood` (*batch,), and `.probs` (*batch, T, K) for discrete states or
        `.mean` (*batch, T, n) and `.cov` (*batch, T, n, n) for continuous ones.
        """
        batch = self.prepare_batch(y, lengths, inputs, times, labels=labels, state=state)
        with verb_scope(batch, generator, seed):
            return batch.unflatten(self.filter_batch(batch)[0])

    def advance(
        self,
        y: Data,
        lengths: Data | None = None,
        inputs: Data | None = None,
        times: Data | None = None,
        *,
        labels: Data | None = None,
        state: State | None = None,
        generator: Generator | None = None,
        seed: int | None = None,
    ) -> tuple[Any, State]:
        """Return what `filter` does, and the state from which to carry on."""
        batch = self.prepare_batch(y, lengths, inputs, times, labels=labels, state=state)
        with verb_scope(batch, generator, seed):
            filtered, state = self.advance_batch(batch)
        return batch.unflatten(filtered), state

    def step(
        self,
        y: Data,
        state: State | None = None,
        inputs: Data | None = None,
        times: Data | None = None,
        *,
        generator: Generator | None = None,
        seed: int | None = None,
    ) -> tuple[Any, State]:
        """Filter one more observation (*batch, D), in constant time and memory.

        Returns the fields of `filter` without their time axis, and the next state.
        `.log_likelihood` is that of this step given the earlier ones. The state carries no
        gradient, so a stream never piles up a graph; `advance` keeps it.
        """
        resumes = isinstance(state, State) and state.owner == type(self).__name__
        is_plain = times is None and generator is None and seed is None and readable()
        if resumes and is_plain and (answer := self._quick_step(y, cast(State, state), inputs)):
            return answer
        y, inputs = prepare.one_step("y", y, 1), prepare.one_step("inputs", inputs, 1)
        batch = self.prepare_batch(
            y, None, inputs, prepare.one_step("times", times, 0), state=state
        )
        with verb_scope(batch, generator, seed):
            filtered, state = self.advance_batch(batch)
        fields = (x[:, 0] if isinstance(x, Tensor) and x.ndim > 1 else x for x in filtered)
        return batch.unflatten(type(filtered)(*fields)), state.detach()

    def smooth(
        self,
        y: Data,
        lengths: Data | None = None,
        inputs: Data | None = None,
        times: Data | None = None,
        *,
        labels: Data | None = None,
        state: State | None = None,
        generator: Generator | None = None,
        seed: int | None = None,
    ) -> Any:
        """Infer each state from its whole sequence. Returns the fields of `filter`, or more."""
        batch = self.prepare_batch(y, lengths, inputs, times, labels=labels, state=state)
        with verb_scope(batch, generator, seed):
            return batch.unflatten(self.smooth_batch(batch))

    def decode(
        self,
        y: Data,
        lengths: Data | None = None,
        inputs: Data | None = None,
        times: Data | None = None,
        *,
        labels: Data | None = None,
        state: State | None = None,
        generator: Generator | None = None,
        seed: int | None = None,
    ) -> Any:
        """Find the most probable path.

        Returns `.states` (*batch, T) and `.log_prob` (*batch,) for discrete states. For Gaussian
        ones the path is the `.mean` (*batch, T, n) of the smoothed record.
        """
        batch = self.prepare_batch(y, lengths, inputs, times, labels=labels, state=state)
        with verb_scope(batch, generator, seed):
            return batch.unflatten(self.decode_batch(batch))

    def impute(
        self,
        y: Data,
        lengths: Data | None = None,
        inputs: Data | None = None,
        times: Data | None = None,
        *,
        labels: Data | None = None,
        state: State | None = None,
        generator: Generator | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """Return `y` as (*batch, T, D) with its missing values filled in, and 0 past each length.

        A number becomes its posterior mean, and a symbol its most probable value.
        """
        batch = self.prepare_batch(y, lengths, inputs, times, labels=labels, state=state)
        with verb_scope(batch, generator, seed):
            filled = batch.y.where(batch.observed, self.impute_batch(batch))
        return batch.unflatten(filled.where(batch.valid[..., None], 0.0))

    def forecast(
        self,
        y: Data,
        horizon: int,
        lengths: Data | None = None,
        inputs: Data | None = None,
        times: Data | None = None,
        *,
        future_inputs: Data | None = None,
        future_times: Data | None = None,
        num_samples: int = 1000,
        labels: Data | None = None,
        state: State | None = None,
        generator: Generator | None = None,
        seed: int | None = None,
    ) -> Forecast:
        """Predict the `horizon` observations after the end of each sequence.

        `future_inputs` is (*batch, horizon, U) and `future_times` (*batch, horizon). Summaries
        that have no closed form come from `num_samples` simulated futures.
        """
        horizon = check_count("horizon", horizon)
        num_samples = check_count("num_samples", num_samples)
        batch = self.prepare_batch(y, lengths, inputs, times, labels=labels, state=state)
        if times is not None and future_times is None:
            raise ValueError("times were given, so pass future_times of shape (*batch, horizon).")
        with verb_scope(batch, generator, seed):
            state = self.advance_batch(batch)[1]
            if state.past.isnan().any():  # carry on from the best guess at missing lags
                filled = batch.replace(y=batch.y.where(batch.observed, self.impute_batch(batch)))
                state = filled.final_state(state.belief, self.order)
            future = self.prepare_unobserved(
                batch.shape, horizon, future_inputs, future_times, state, prefix="future_"
            )
            check_sequel(y, "future_inputs", future_inputs, lambda: reads_times(self, batch))
            return Forecast(self, future, num_samples)

    def sample(
        self,
        num_steps: int,
        inputs: Data | None = None,
        times: Data | None = None,
        *,
        num_samples: int | None = None,
        generator: Generator | None = None,
        seed: int | None = None,
    ) -> Sample:
        """Simulate `.y` (*batch, T, D), and `.states` (*batch, T) if discrete, else (*batch, T, n).

        The batch axes are those of `inputs` or `times`, after one for `num_samples` if given.
        """
        shape = prepare.batch_shape(inputs, times)
        batch = self.prepare_unobserved(shape, check_count("num_steps", num_steps), inputs, times)
        if num_samples is not None:
            prepare.check_simulation(batch.y.shape, batch.y, "num_steps", num_samples)
        with verb_scope(batch, generator, seed):
            return self.sample_batch(batch, num_samples)

    def sample_posterior(
        self,
        y: Data,
        lengths: Data | None = None,
        inputs: Data | None = None,
        times: Data | None = None,
        *,
        num_samples: int | None = None,
        labels: Data | None = None,
        state: State | None = None,
        generator: Generator | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """Draw state paths given the data: (*batch, T) if discrete, else (*batch, T, n).

        `num_samples` adds a first axis.
        """
        batch = self.prepare_batch(y, lengths, inputs, times, labels=labels, state=state)
        count = 1 if num_samples is None else check_count("num_samples", num_samples)
        size, steps, _ = batch.y.shape
        width = 8 * (vars(self).get("state_dim") or 1)  # an index, or noise and a state made of it
        check_memory("Sampling paths", count * size * steps * width, batch.y, num_samples=count)
        with verb_scope(batch, generator, seed):
            paths = self.sample_posterior_batch(batch, count)
        paths = torch.reshape(paths, (count, *batch.shape, *paths.shape[2:]))
        return paths[0] if num_samples is None else paths
