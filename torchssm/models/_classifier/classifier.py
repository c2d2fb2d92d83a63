"""Classifying whole sequences, with one model for each class."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from typing import Any, Self, cast

import torch
from torch import Generator, Tensor, nn

from torchssm import functional as F
from torchssm._core import Batch, State, check_above, check_choice, log_normalize, logsumexp
from torchssm.models._classifier.class_labels import class_labels, starting_classes
from torchssm.models._discrete.chain import DiscreteBelief, clamped
from torchssm.models._protocol.hooks import Expectation, Sample, verb_scope
from torchssm.models._protocol.prepare import Data
from torchssm.models._protocol.verbs import SequenceModel
from torchssm.parameters import Constrained, Simplex, Statistics

OBJECTIVES = ("generative", "discriminative")


class ClassifierBelief(tuple[Tensor, ...]):
    """The belief about the class, and the state of each class's model.

    A belief is flat, so this holds `log_probs`, then how many tensors belong to each model, then
    each model's past and belief. Their number varies, which a named tuple's cannot.
    """

    @classmethod
    def _make(cls, tensors: Iterable[Tensor]) -> Self:
        return cls(tensors)

    @classmethod
    def of(cls, log_probs: Tensor, states: Sequence[State]) -> Self:
        kept = [(state.past, *state.belief) for state in states]
        sizes = torch.tensor([len(own) for own in kept], device=log_probs.device)
        return cls((log_probs, sizes.expand(len(log_probs), -1), *chain(*kept)))

    @property
    def log_probs(self) -> Tensor:
        """(B, C), of the classes."""
        return self[0]

    def states(self, shared: State) -> list[State]:
        """Give each model back its own past, with any gaps that a forecast has since filled."""
        _, sizes, *rest = self
        tensors, states = iter(rest), []
        for size in sizes[0].tolist():
            past, *belief = islice(tensors, size)
            filled = shared.past[:, shared.past.shape[1] - past.shape[1] :]
            states.append(State(tuple(belief), past.where(~past.isnan(), filled), shared.time))
        return states


class SequenceClassifier(SequenceModel):
    """Each sequence belongs to one of C classes, and comes from that class's model.

    The class is the hidden state of the shared verbs, and never changes within a sequence. Their
    `labels=` are (*batch,) or (*batch, T), -1 where unknown. Without labels, a call returns the
    log-likelihood of the mixture. With them, it returns what `objective` names.

    Args:
        models: One for each class. They may differ in kind and size, but not in the data they take.
        objective: "generative" is log p(y, class), and "discriminative" is log p(class | y).
        temperature: Divides the classes' scores in the discriminative objective. Above 1, sequences
            that are already classified rightly still count, which widens the margin.

    Attributes:
        class_probs: (C,), the classes' prior probabilities.
    """

    class_probs: Tensor

    def __init__(
        self,
        models: Sequence[SequenceModel],
        *,
        objective: str = "generative",
        temperature: float = 1.0,
    ) -> None:
        super().__init__()
        _check_models(models)
        self.objective = check_choice("objective", objective, OBJECTIVES)
        self.temperature = check_above("temperature", temperature)
        self.models = cast(Sequence[SequenceModel], nn.ModuleList(models))
        self.num_classes, first = len(models), models[0]
        self._class_probs = Simplex(
            first.reference_tensor().new_full((len(models),), 1 / len(models))
        )
        self.obs_dim, self.input_dim = first.obs_dim, first.input_dim
        self.order, self.is_discrete = max(model.order for model in models), first.is_discrete

    def class_log_probs(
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
        """Return the differentiable log posterior (*batch, C). Takes the data that a call does."""
        batch = self.prepare_batch(y, lengths, inputs, times, labels=labels, state=state)
        with verb_scope(batch, generator, seed):
            return batch.unflatten(self._posterior(batch)[0])

    @torch.no_grad()
    def predict(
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
        """Return the most probable class (*batch,), or -1 if no class can produce the sequence."""
        log_probs = self.class_log_probs(
            y, lengths, inputs, times, labels=labels, state=state, generator=generator, seed=seed
        )
        return best_class(log_probs)

    def closed_form(self) -> list[Constrained]:
        return [self._class_probs]

    def maximize(self, statistics: Statistics) -> None:
        self._class_probs.update(statistics[0])

    def extra_repr(self) -> str:
        return f"objective={self.objective!r}"

    def check_observations(self, y: Tensor) -> Tensor:
        for model in self.models:
            y = model.check_observations(y)
        return y

    def check_batch(self, batch: Batch) -> Batch:
        y = batch.y
        for model, own in self._views(batch):
            y = model.check_batch(own.replace(y=y)).y
        return batch.replace(y=y)

    def check_labels(self, labels: Data, batch: Batch) -> Tensor:
        return class_labels(labels, self.num_classes, batch)

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        scores = self._scores(batch)
        objective = check_choice("objective", self.objective, OBJECTIVES)  # both can be assigned
        if objective == "discriminative" and batch.labels is not None:
            scores = log_normalize(scores / check_above("temperature", self.temperature))[0]
        return logsumexp(clamped(scores, batch.labels), dim=-1)

    def filter_batch(self, batch: Batch) -> tuple[F.HMMFiltered, DiscreteBelief]:
        """The belief is that of the class alone; `advance_batch` adds the models' states."""
        return self._combined(
            batch, [model.filter_batch(own)[0] for model, own in self._views(batch)]
        )

    def advance_batch(self, batch: Batch) -> tuple[F.HMMFiltered, State]:
        results = [model.advance_batch(own) for model, own in self._views(batch)]
        filtered, belief = self._combined(batch, [own for own, _ in results])
        whole = ClassifierBelief.of(belief.log_probs, [state for _, state in results])
        state = batch.final_state(whole, self.order)
        return filtered, replace(state, owner=type(self).__name__)

    def _combined(self, batch: Batch, by_model: list[Any]) -> tuple[F.HMMFiltered, DiscreteBelief]:
        """Filter the class, given each model's filtered record."""
        evidence = torch.stack([filtered.log_likelihood for filtered in by_model], dim=-1)
        log_prior = clamped(self._log_class_probs(batch), batch.labels)
        log_probs, log_likelihood = log_normalize(log_prior + evidence)
        running = evidence[:, None] if batch.y.shape[1] == 1 else self._running_evidence(batch)
        probs = log_normalize(log_prior[:, None] + running)[0].exp() * batch.valid[..., None]
        return F.HMMFiltered(probs, log_likelihood), DiscreteBelief(log_probs)

    def smooth_batch(self, batch: Batch) -> F.HMMSmoothed:
        log_probs, log_likelihood = self._posterior(batch)
        return F.HMMSmoothed(log_probs.exp()[:, None] * batch.valid[..., None], log_likelihood)

    def decode_batch(self, batch: Batch) -> F.HMMPath:
        scores = clamped(self._scores(batch), batch.labels)
        return F.HMMPath(best_class(scores)[:, None].where(batch.valid, -1), scores.amax(-1))

    def impute_batch(self, batch: Batch) -> Tensor:
        """The likeliest class guesses alone, as symbols and angles cannot be averaged."""
        guesses = torch.stack(
            [model.impute_batch(own) for model, own in self._views(batch)], dim=-1
        )
        classes = self._posterior(batch)[0].argmax(-1)
        return guesses.take_along_dim(classes[:, None, None, None], dim=-1)[..., 0]

    def sample_posterior_batch(self, batch: Batch, num_samples: int) -> Tensor:
        log_probs = self._posterior(batch)[0].detach()
        noise = log_probs.new_empty(num_samples, *log_probs.shape).exponential_().log()
        return best_class(log_probs - noise)[..., None].where(batch.valid, -1)

    def simulate_batch(self, batch: Batch) -> Sample:
        classes = self._log_class_probs(batch).exp().multinomial(1)[:, 0]
        y = batch.y.clone()
        for members, model, own in self._by_class(batch, classes):
            y[members] = model.sample_batch(own, None).y.to(y)
        return Sample(y, classes[:, None].where(batch.valid, -1))

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        if self.objective == "discriminative" and (batch.labels is None or batch.labels.max() < 0):
            raise ValueError("The discriminative objective needs labels=, one class a sequence.")
        classes = starting_classes(batch, self.num_classes)
        counts = classes[classes >= 0].bincount(minlength=self.num_classes)
        for label, (model, own) in enumerate(self._views(batch)):
            members = (classes == label).nonzero()[:, 0]
            model.initialize_batch(own.select(members) if len(members) else own, attempt)
        self.maximize((counts.clamp(min=1).to(batch.y),))

    def expect_batch(self, batch: Batch) -> Expectation:
        """Only known classes under the generative objective make the models' M-steps separate."""
        if batch.labels is None or (batch.labels < 0).any() or self.objective != "generative":
            return super().expect_batch(batch)
        counts = batch.labels.bincount(minlength=self.num_classes).to(batch.y)
        result = Expectation(self._class_probs.log()[batch.labels], [(self, (counts,))])
        for members, model, own in self._by_class(batch, batch.labels):
            log_likelihood, statistics = model.expect_batch(own)
            result.log_likelihood[members] += log_likelihood
            result.statistics.extend(statistics)
        return result

    def _log_class_probs(self, batch: Batch) -> Tensor:
        """(B, C): before the batch's first step."""
        if batch.state is None:
            return self._class_probs.log().expand(len(batch.y), -1)
        return ClassifierBelief(batch.state.belief).log_probs

    def _scores(self, batch: Batch) -> Tensor:
        """(B, C): log p(y, class)."""
        evidence = [model.log_likelihood_batch(own) for model, own in self._views(batch)]
        return self._log_class_probs(batch) + torch.stack(evidence, dim=-1)

    def _posterior(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return log_normalize(clamped(self._scores(batch), batch.labels))

    def _running_evidence(self, batch: Batch) -> Tensor:
        """(B, T, C): log p(y up to each step | class)."""
        steps = [torch.stack(list(_by_step(model, own)), 1) for model, own in self._views(batch)]
        return torch.stack(steps, dim=-1).cumsum(1)

    def _views(self, batch: Batch) -> Iterator[tuple[SequenceModel, Batch]]:
        """Yield each model with the batch as it should see it: unlabelled, in its own state."""
        states: Sequence[State | None] = [None] * self.num_classes
        if batch.state is not None:
            states = ClassifierBelief(batch.state.belief).states(batch.state)
        for model, state in zip(self.models, states, strict=True):
            yield model, batch.replace(labels=None, state=state)

    def _by_class(
        self, batch: Batch, classes: Tensor
    ) -> Iterator[tuple[Tensor, SequenceModel, Batch]]:
        """Yield the indices, the model and the sequences of each class that has any."""
        for label, (model, own) in enumerate(self._views(batch)):
            if len(members := (classes == label).nonzero()[:, 0]):
                yield members, model, own.select(members)


def _by_step(model: SequenceModel, batch: Batch) -> Iterator[Tensor]:
    """Yield the log-likelihood (B,) of each step given the earlier ones."""
    state = batch.state
    for step in range(batch.y.shape[1]):
        filtered, state = model.advance_batch(batch.window(step, step + 1, state))
        yield filtered.log_likelihood


def best_class(scores: Tensor) -> Tensor:
    """Pick from (..., C), or give -1 where every class is ruled out."""
    return scores.argmax(-1).where(scores.amax(-1) > -torch.inf, -1)


def _check_models(models: Sequence[SequenceModel]) -> None:
    is_list = isinstance(models, Sequence | nn.ModuleList)
    if not is_list or not all(isinstance(model, SequenceModel) for model in models):
        raise TypeError(
            f"models must be a list of models such as HMM, one for each class; got {models!r:.60}."
        )
    if len(set(models)) < max(len(models), 2):
        raise ValueError(
            "models must hold a separate model for each of 2 or more classes, got "
            f"{len(set(models))} in a list of {len(models)}. [model] * n repeats a single one."
        )
    kinds = {(model.obs_dim, model.input_dim, model.is_discrete) for model in models}
    if len(kinds) > 1:
        raise ValueError(
            "models must agree in (obs_dim, input_dim, is_discrete) to be compared on the same "
            f"data, got {' and '.join(sorted(map(str, kinds)))}."
        )
