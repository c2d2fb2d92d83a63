"""A hidden population, counted by a detector that misses some and invents others."""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torchssm import functional as F
from torchssm._core import Batch, check_count, widen
from torchssm.emissions.internal import Counts, check_whole_numbers
from torchssm.functional import KalmanFiltered
from torchssm.models._nonlinear.latent_ar import Values
from torchssm.models._protocol.hooks import Belief, Sample
from torchssm.models._protocol.verbs import SequenceModel
from torchssm.parameters import Interval, Positive

# By attempt: survival, detection, and the share of the counts that are false alarms.
_STARTS = ((0.8, 0.6, 0.2), (0.5, 0.8, 0.1), (0.95, 0.3, 0.4), (0.9, 0.9, 0.6))
_MOST_STATES = 2000
_NEGLIGIBLE = 1e-12

Operands = tuple[Tensor, Tensor, Tensor, Tensor]


class PoissonBelief(NamedTuple):
    """A Poisson distribution over each column's number of objects."""

    rate: Tensor  # (B, D)


class ObjectCounter(SequenceModel):
    """Objects that come and go, tracked by the Poisson assumed-density filter.

    The belief in their number is kept Poisson, so `.mean` (*batch, T, D) is its rate and `.cov`
    (*batch, T, D, D) holds the same on its diagonal. That is an approximation; `smooth` and the
    other verbs that look back are exact, through an HMM on truncated counts. Each of the `dim`
    columns is its own population, empty before the first step, so `.states` is (*batch, T, D).
    Parameters that are not given come from the data.

    Attributes:
        survival: (D,) the chance that an object stays for the next step.
        birth: (D,) the mean number of new objects a step.
        detection: (D,) the chance that an object is counted.
        clutter: (D,) the mean number of false alarms a step.
    """

    survival: Tensor
    birth: Tensor
    detection: Tensor
    clutter: Tensor
    is_discrete = True

    def __init__(
        self,
        dim: int = 1,
        *,
        survival: Values | None = None,
        birth: Values | None = None,
        detection: Values | None = None,
        clutter: Values | None = None,
    ) -> None:
        super().__init__()
        self.obs_dim = check_count("dim", dim)
        self._survival = Interval(torch.full((dim,), 0.8))
        self._birth = Positive(torch.ones(dim))
        self._detection = Interval(torch.full((dim,), 0.6))
        self._clutter = Positive(torch.ones(dim))
        given = {"survival": survival, "birth": birth, "detection": detection, "clutter": clutter}
        for name, value in given.items():
            if value is not None:
                setattr(self, name, value)

    def extra_repr(self) -> str:
        return f"dim={self.obs_dim}"

    def check_observations(self, y: Tensor) -> Tensor:
        return check_whole_numbers(y)

    def initialize_batch(self, batch: Batch, attempt: int) -> None:
        """Pick the two rates so that the long-run mean count is the data's."""
        survival, detection, share = _STARTS[attempt % len(_STARTS)]
        mean = batch.y.nanmean((0, 1))
        mean = mean.where(mean > 0, 1.0)
        self._survival.update(torch.full_like(mean, survival))
        self._detection.update(torch.full_like(mean, detection))
        self._clutter.update(share * mean)
        self._birth.update((1 - share) * mean * (1 - self.survival) / self.detection)

    def log_likelihood_batch(self, batch: Batch) -> Tensor:
        return self._score(batch, self._rates(batch)[0])

    def filter_batch(self, batch: Batch) -> tuple[KalmanFiltered, Belief]:
        predicted, filtered = self._rates(batch)
        rates = filtered.where(batch.valid[..., None], 0.0)
        record = KalmanFiltered(rates, rates.diag_embed(), self._score(batch, predicted))
        return record, PoissonBelief(batch.last(filtered))

    def smooth_batch(self, batch: Batch) -> KalmanFiltered:
        smoothed = self._truncated(batch)[1]
        probs, log_likelihood = smoothed.probs, smoothed.log_likelihood.sum(0)
        counts = torch.arange(probs.shape[-1], dtype=probs.dtype, device=probs.device)
        mean = probs @ counts
        variance = (probs * (counts - mean[..., None]).square()).sum(-1)
        fields = mean.movedim(0, -1), variance.movedim(0, -1).diag_embed(), log_likelihood
        return KalmanFiltered(*(field.to(batch.y.dtype) for field in fields))

    def decode_batch(self, batch: Batch) -> F.HMMPath:
        states, log_prob = F.hmm_viterbi(*self._truncated(batch)[0])
        return F.HMMPath(states.movedim(0, -1), log_prob.sum(0).to(batch.y.dtype))

    @torch.no_grad()
    def sample_posterior_batch(self, batch: Batch, num_samples: int) -> Tensor:
        paths = F.hmm_sample_posterior(*self._truncated(batch)[0], num_samples=num_samples)
        return paths.movedim(1, -1).clamp(min=0).to(batch.y.dtype)

    def impute_batch(self, batch: Batch) -> Tensor:
        return self._expected_count(self.smooth_batch(batch).mean)

    def predict_batch(self, batch: Batch) -> Counts:
        return Counts(self._expected_count(self._rates(batch)[0]), validate_args=False)

    @torch.no_grad()
    def simulate_batch(self, batch: Batch) -> Sample:
        count, survival, counts = torch.poisson(self._rate_before(batch)), self.survival, []
        for born in torch.poisson(self.birth.expand_as(batch.y)).unbind(1):
            count = _thin(count, survival) + born
            counts.append(count)
        states = torch.stack(counts, 1)
        false_alarms = torch.poisson(self.clutter.expand_as(states))
        return Sample(_thin(states, self.detection) + false_alarms, states)

    def _rate_before(self, batch: Batch) -> Tensor:
        if batch.state is None:
            return torch.zeros_like(batch.y[:, 0])
        return PoissonBelief(*batch.state.belief).rate

    def _rates(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the predicted and the filtered rates (B, T, D)."""
        survival, birth, clutter = self.survival, self.birth, self.clutter
        detection = self.detection
        unseen, evidence = 1 - detection * batch.observed, detection * batch.y.nan_to_num(0.0)
        rate, predicted, filtered = self._rate_before(batch), [], []
        for missed, counted in zip(unseen.unbind(1), evidence.unbind(1), strict=True):
            prior = torch.addcmul(birth, survival, rate)
            rate = prior * torch.addcdiv(missed, counted, torch.addcmul(clutter, detection, prior))
            predicted.append(prior)
            filtered.append(rate)
        return torch.stack(predicted, 1), torch.stack(filtered, 1)

    def _truncated(self, batch: Batch) -> tuple[Operands, F.HMMSmoothed]:
        """Return an HMM for each column and sequence, with enough counts to be exact, smoothed.

        A backward pass through Poisson beliefs would be less accurate than the filter itself.
        """
        peak = max(float(rates.detach().max()) for rates in self._rates(batch))
        size = int(peak + 8 * peak**0.5) + 16
        while size <= _MOST_STATES:
            operands = self._operands(batch, size)
            smoothed = F.hmm_smooth(*operands)
            if smoothed.probs[..., -1].max() < _NEGLIGIBLE:
                return operands, smoothed
            size *= 2
        raise ValueError(
            f"Looking back needs an HMM with a state for each count, and about {peak:.0f} objects "
            f"need more than the {_MOST_STATES} allowed. Use `filter`, or a LinearGaussianSSM, "
            "which suits counts so large."
        )

    def _operands(self, batch: Batch, size: int) -> Operands:
        """Return the potentials (D, B, ...) of the counts below `size`, and the lengths."""
        y = widen(batch.y).movedim(-1, 0)
        counts = torch.arange(size, dtype=y.dtype, device=y.device)
        values, index = y.nan_to_num(0.0).unique(return_inverse=True)
        survival, birth = widen(self.survival), widen(self.birth)
        moves = _thinned_plus_poisson(size, counts, widen(self._survival.raw), birth)
        seen = _thinned_plus_poisson(size, values, widen(self._detection.raw), widen(self.clutter))
        columns = torch.arange(len(y), device=y.device)[:, None, None]
        log_emission = seen.mT[columns, index].masked_fill(y.isnan()[..., None], 0.0)
        first = (birth + survival * self._rate_before(batch)).T[..., None]
        log_initial = Counts(first, validate_args=False).log_prob(counts)
        return log_initial, moves[:, None, None], log_emission, batch.lengths

    def _expected_count(self, rate: Tensor) -> Tensor:
        return self.detection * rate + self.clutter

    def _score(self, batch: Batch, predicted: Tensor) -> Tensor:
        # For large counts the density's terms cancel to a few nats, which float32 would lose.
        law = Counts(widen(self._expected_count(predicted)), validate_args=False)
        terms = law.log_prob(widen(batch.y.nan_to_num(0.0)))
        return terms.where(batch.observed, 0.0).sum((1, 2)).to(batch.y.dtype)


def _thin(counts: Tensor, chance: Tensor) -> Tensor:
    """Keep each object with a chance."""
    return torch.binomial(counts, chance.expand_as(counts))


def _thinned_plus_poisson(size: int, totals: Tensor, logit: Tensor, rate: Tensor) -> Tensor:
    """Return (D, size, M): log P(Binomial(count, chance) + Poisson(rate) = total).

    Objects join one at a time, in log space: a product of the two tables would underflow on a
    burst of false alarms.
    """
    # A total depends only on the `size` numbers up to it, so the grid may skip all others.
    grid = (totals[:, None] - torch.arange(size).to(totals)).clamp(min=0).unique()
    places = torch.searchsorted(grid, totals)
    log_kept, log_lost = logsigmoid(logit)[:, None], logsigmoid(-logit)[:, None]
    row, rows = Counts(rate[:, None], validate_args=False).log_prob(grid), []
    for _ in range(size):
        rows.append(row[:, places])
        row = (row + log_lost).logaddexp(pad(row[:, :-1] + log_kept, (1, 0), value=-torch.inf))
    return torch.stack(rows, 1)
