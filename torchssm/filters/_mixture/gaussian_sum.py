"""The Gaussian-sum filter and smoother."""

import math
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from torchssm._core import Batch, Noise, after, check_count, keep, log_normalize
from torchssm.filters._engine.angles import aligned, wrap
from torchssm.filters._engine.laws import as_states, check_carried
from torchssm.filters._engine.timeline import Frame, Timeline, steps_before
from torchssm.filters._gaussian.checks import check_faults, doubts, encoded
from torchssm.filters._gaussian.linearized import LinearizedFilter, complete
from torchssm.filters._gaussian.moments import Linearization
from torchssm.filters._gaussian.trace import Prediction
from torchssm.filters._gaussian.wide import wide_laws
from torchssm.filters._mixture import steps
from torchssm.filters._mixture.branches import branches, branching
from torchssm.filters._mixture.reduction import reduce
from torchssm.filters._mixture.splitting import split
from torchssm.filters._mixture.steps import Stage
from torchssm.functional.internal import Components, Gaussian, merge
from torchssm.models import Law, Moment, StateSpaceModel
from torchssm.models.internal import (
    Belief,
    Laws,
    either,
    in_dtype,
    stacked,
    stepping,
    total_evidence,
)

_MOST_PIECES = 1000


class MixtureEstimate(NamedTuple):
    """Each step's state: its moments, and the N components behind them. Unused ones are 0.

    Attributes:
        mean: (*batch, T, n).
        cov: (*batch, T, n, n).
        log_likelihood: (*batch,).
        weights: (*batch, T, N).
        means: (*batch, T, N, n).
        covs: (*batch, T, N, n, n).
    """

    mean: Tensor
    cov: Tensor
    log_likelihood: Tensor
    weights: Tensor
    means: Tensor
    covs: Tensor


class MixtureBelief(NamedTuple):
    log_weights: Tensor  # (B, N)
    mean: Tensor  # (B, N, n)
    cov: Tensor  # (B, N, n, n)
    steps: Tensor | None = None

    @property
    def components(self) -> Components:
        return Components(self.log_weights, self.mean, self.cov)


class GaussianSumFilter(LinearizedFilter):
    """Keeps a weighted sum of normal distributions, for a state with several explanations.

    Each component branches wherever a law is a `MixtureSameFamily`. After each observation the
    closest are merged, until `num_components` are left. `filter` and `smooth` return a
    `MixtureEstimate`.

    Args:
        rule: how each component passes through a law: "unscented", "cubature" or "extended".
        split: cut the initial state into this many narrower pieces along every coordinate, or
            along each in turn if it is a list. A curved law is straighter across a narrow piece.
        resplit: cut every step's predicted state like that, and not only the first.
        iterations: the number of times that an update is linearised.
        state_angles: the coordinates of the state that are angles, in radians.
        obs_angles: the same for the observation.
    """

    belief_type = MixtureBelief

    def __init__(
        self,
        model: StateSpaceModel,
        num_components: int = 8,
        *,
        rule: str = "unscented",
        split: int | Sequence[int] = 1,
        resplit: bool = False,
        iterations: int = 1,
        state_angles: Iterable[int] = (),
        obs_angles: Iterable[int] = (),
    ) -> None:
        super().__init__(
            model,
            rule,
            iterations=iterations,
            state_angles=state_angles,
            obs_angles=obs_angles,
        )
        self.num_components = check_count("num_components", num_components)
        check = partial(check_count, "split")
        self.split = tuple(map(check, split)) if isinstance(split, Sequence) else check(split)
        self.resplit = resplit
        if resplit and self.split == 1:
            raise ValueError("resplit=True needs a number of pieces too, such as split=3.")

    def extra_repr(self) -> str:
        split = "" if self.split == 1 else f", split={self.split}, resplit={self.resplit}"
        return f"num_components={self.num_components}{split}, {super().extra_repr()}"

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        return self._filtered("likelihood", batch, lambda _: ())[2].to(batch.y.dtype)

    def filter_batch(self, batch: Batch) -> tuple[MixtureEstimate, Belief]:  # type: ignore[override]
        belief, parts, total = self._filtered("filter", batch, self._padded)
        return self._estimate(parts, total, batch), self._counted(belief, batch)

    def smooth_batch(self, batch: Batch) -> MixtureEstimate:  # type: ignore[override]
        stages, total = self._stages(batch)
        smoothed = steps.smooth(stages, batch.valid, self.state_angles)
        return self._estimate(stacked(list(map(self._padded, smoothed))), total, batch)

    def decode_batch(self, batch: Batch) -> NoReturn:
        raise NotImplementedError(
            "GaussianSumFilter cannot answer `decode`, as a mixture's mean is not its most "
            "probable path. ParticleFilter can, for the same model."
        )

    def sample_posterior_batch(self, batch: Batch, num_samples: int) -> Tensor:
        stages, angles = self._stages(batch)[0], self.state_angles
        paths = steps.sample_paths(stages, batch.valid, angles, num_samples)
        return as_states(wrap(paths, angles), batch.valid).to(batch.y.dtype)

    def _expected_observations(self, batch: Batch) -> Tensor:
        stages = self._stages(batch)[0]
        smoothed = steps.smooth(stages, batch.valid, self.state_angles)
        given = Timeline(batch).frames()
        with stepping(self):
            guesses = [
                self._guess(steps.by_branch(stage, parts), frame.y, frame.moment)
                for stage, parts, frame in zip(stages, smoothed, given, strict=True)
            ]
        return torch.stack(guesses, 1)

    def check_belief(self, belief: Any, state_dim: int) -> None:
        _, count, size = belief.mean.shape
        check_carried("state_dim", size, state_dim)
        if count > self.num_components:  # It may hold fewer, until its branches fill the room.
            check_carried("num_components", count, self.num_components)

    def draw_states(self, belief: Any, count: int) -> Tensor:
        return steps.draw(belief.components, count)[0]

    def step_belief(self, model: Laws, belief: Any, frame: Frame, noise: Noise) -> tuple[Any, Any]:
        model = wide_laws(model, frame.y)
        log_weights, predicted = self._branch_ahead(model, belief, frame.moment)
        prior = Components(log_weights, *predicted.gaussian)
        if self.split != 1 and (belief is None or self.resplit):
            prior = split(prior, self._pieces(prior.mean.shape[2]))
        log_weights, around = _branch(prior, partial(model.emission_law, moment=frame.moment))
        updated, fits = self.update_belief(model, around, frame)
        log_weights, log_evidence = log_normalize(log_weights + fits)
        grown = aligned(Components(log_weights, *updated), self.state_angles)
        filtered, groups = reduce(grown, self.num_components)
        totals = filtered.log_weights.gather(1, groups)
        log_shares = log_weights - totals.masked_fill(totals.isneginf(), 0.0)
        precision = self._precision(frame.y.dtype, around.mean.shape[2])
        doubtful = doubts(around, updated, precision, frame.y.shape[2])
        doubtful = (doubtful & (log_weights > math.log(precision.eps))[..., None]).any(1)
        stage = Stage(predicted, groups, log_shares, filtered, log_evidence, doubtful)
        return MixtureBelief(*filtered), stage

    def _linearize_emission(
        self, model: Laws, around: Gaussian, size: int, moment: Moment
    ) -> Linearization:
        law = partial(model.emission_law, moment=moment)
        emission = branching(law, around.mean.shape[1], size, self.obs_angles)
        return self._rule.linearize(emission, around)

    def _filtered(
        self, name: str, batch: Batch, kept: Callable[[Components], Any]
    ) -> tuple[MixtureBelief, Any, Tensor]:
        """Return the last belief, what is `kept` of each one, and the log-likelihood."""

        def summarize(belief: MixtureBelief, stage: Stage) -> tuple[Any, ...]:
            return kept(belief.components), *_checks(_as_held(belief, stage))

        belief, (parts, *checks) = self._scan(
            self._job(name, batch, hold=_hold, summarize=summarize)
        )
        return belief, parts, self._total(batch, *checks)

    def _stages(self, batch: Batch) -> tuple[list[Stage], Tensor]:
        """Return every step whole, for a pass back through them, and the log-likelihood."""
        job = self._job("the Gaussian-sum smoother", batch, hold=_hold, summarize=_as_held)
        stages = self._sweep(job)[1]
        return stages, self._total(batch, *stacked(list(map(_checks, stages))))

    def _total(self, batch: Batch, evidence: Tensor, sums: Tensor, doubtful: Tensor) -> Tensor:
        receipt = check_faults(
            encoded(~sums.isfinite(), doubtful), batch.valid, steps_before(batch), self.update_fault
        )
        return total_evidence(after(receipt, keep(batch.valid, evidence)))

    def _padded(self, parts: Components) -> Components:
        return steps.pad(parts, self.num_components)

    def _branch_ahead(
        self, model: Laws, belief: MixtureBelief | None, moment: Moment
    ) -> tuple[Tensor, Prediction]:
        """Return the log-weights and the components of the state at `moment`, before its data."""
        if belief is None:
            initial = branches(model.initial_law(moment, (len(moment.dt), 1)))
            log_weights, mean, cov = (x[:, 0] for x in initial)
            return log_weights, Prediction.first(mean, cov)
        law = partial(model.dynamics_law, moment=moment)
        log_weights, around = _branch(belief.components, law)
        dynamics = branching(law, log_weights.shape[1], around.mean.shape[2], self.state_angles)
        line = self._rule.linearize(dynamics, around)
        return log_weights, Prediction.after(around, line, self.state_angles)

    def _pieces(self, size: int) -> tuple[int, ...]:
        """Return the number of pieces along each coordinate of the state."""
        counts = (self.split,) * size if isinstance(self.split, int) else tuple(self.split)
        if len(counts) != size or math.prod(counts) > _MOST_PIECES:
            raise ValueError(
                f"split must give a count for each of the state's {size} coordinates, and make at "
                f"most {_MOST_PIECES} pieces in all; got {list(counts)}. Give 1 to those that "
                "need no splitting."
            )
        return counts

    def _guess(self, parts: Components, y: Tensor, moment: Moment) -> Tensor:
        """Return the mean (B, D) of an observation, given its step's branches and what was seen."""
        model, angles = wide_laws(self.model, y), self.obs_angles
        around = Gaussian(parts.mean, parts.cov)
        expected, _, noise = self._linearize_emission(model, around, y.shape[2], moment)
        expected = complete(expected, noise, y, angles)
        guesses = aligned(Components(parts.log_weights, expected, noise), angles)
        return wrap(merge(*guesses).mean, angles)

    def _estimate(self, parts: Components, total: Tensor, batch: Batch) -> MixtureEstimate:
        overall = merge(*aligned(parts, self.state_angles))
        used = batch.valid[..., None] & ~parts.log_weights.isneginf()
        estimate = MixtureEstimate(
            *self._report(Gaussian(overall.mean, overall.cov), batch),
            total,
            keep(batch.valid, parts.log_weights.exp()),
            keep(used, wrap(parts.mean, self.state_angles)),
            keep(used, parts.cov),
        )
        return in_dtype(estimate, batch.y.dtype)


def _hold(active: Tensor, new: MixtureBelief, old: MixtureBelief) -> MixtureBelief:
    """A mixture grows until its branches fill the room."""
    return either(active, new, MixtureBelief(*steps.pad(old.components, new.mean.shape[1])))


def _as_held(belief: MixtureBelief, stage: Stage) -> Stage:
    return stage._replace(filtered=belief.components)


def _branch(parts: Components, law: Callable[[Tensor], Law]) -> tuple[Tensor, Gaussian]:
    """Copy each component for each of the law's, whose weights are read at its mean."""
    log_weights = (parts.log_weights[..., None] + branches(law(parts.mean)).log_weights).flatten(1)
    return log_weights, steps.repeat(Gaussian(parts.mean, parts.cov), log_weights.shape[1])


def _checks(stage: Stage) -> tuple[Tensor, Tensor, Tensor]:
    """Return the log-evidence, sums (B, 2) that show NaN in prediction and update, and `doubts`."""
    predicted, evidence = stage.predicted, stage.log_likelihood
    before = predicted.mean.sum((1, 2)) + predicted.cov.sum((1, 2, 3))
    sums = torch.stack([before, evidence + stage.filtered.cov.sum((1, 2, 3))], 1)
    return evidence, sums.detach(), stage.doubts
