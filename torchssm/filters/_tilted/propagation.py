"""Expectation propagation: a smoother that refits each observation in the light of all others."""

import warnings
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from torchssm._core import Batch, check_count, check_nonnegative
from torchssm.filters._engine.timeline import Frame, Timeline
from torchssm.filters._engine.warnings import ConvergenceWarning
from torchssm.filters._gaussian.moments import square_root
from torchssm.filters._gaussian.trace import Trace
from torchssm.filters._gaussian.wide import wide_laws
from torchssm.filters._tilted.filters import AssumedDensityFilter
from torchssm.filters._tilted.sites import Sites, distance, matching, multiply
from torchssm.filters._tilted.summaries import Tilted
from torchssm.functional.internal import Gaussian
from torchssm.models import StateSpaceModel
from torchssm.models.internal import Laws, in_dtype, stepping, total_evidence


class PropagationEstimate(NamedTuple):
    """Smoothed states, and for each sequence a report of the sweeps behind them.

    Attributes:
        mean: (*batch, T, n).
        cov: (*batch, T, n, n).
        cross_cov: (*batch, T-1, n, n); entry [t, i, j] is Cov(x[t][i], x[t+1][j]).
        log_likelihood: (*batch,), the filter's, as from every other verb.
        refined_log_likelihood: (*batch,), the estimate from the last sites.
        converged: (*batch,), whether the residual is within `sweep_tol`, with no site skipped.
        residual: (*batch,), the largest gap between a marginal and its refit, in deviations.
        num_sweeps: (*batch,), sweeps after the first pass.
        num_skipped: (*batch,), sites that cannot be refitted, for want of a proper cavity.
    """

    mean: Tensor
    cov: Tensor
    cross_cov: Tensor
    log_likelihood: Tensor
    refined_log_likelihood: Tensor
    converged: Tensor
    residual: Tensor
    num_sweeps: Tensor
    num_skipped: Tensor


class Review(NamedTuple):
    """Sites held against the likelihoods that they stand for."""

    targets: Sites
    is_usable: Tensor  # (B, T)
    residual: Tensor  # (B,)
    log_scales: Tensor  # (B, T): what gives each site its likelihood's mass


class ExpectationPropagation(AssumedDensityFilter):
    """An assumed-density filter whose smoother iterates to a fixed point.

    The filter replaces each likelihood by a Gaussian site, judged on the past alone. A sweep
    refits all sites at once, each against the posterior without it (its cavity), and smooths
    again. `smooth`, `decode`, `impute` and `sample_posterior` use the sweeps; the other verbs are
    the filter's. `smooth` and `decode` return a `PropagationEstimate`.

    Args:
        damping: the share of its old value that a site keeps in a sweep. A sequence halves its
            own steps whenever a sweep would leave it with a negative variance.
        max_sweeps: the most sweeps after the first pass.
        sweep_tol: a sequence stops when no mean or covariance would change by more than this, in
            units of the posterior's standard deviations.
        num_points, max_iter, rule, state_angles: as for `AssumedDensityFilter`.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        num_points: int | None = None,
        *,
        damping: float = 0.3,
        max_sweeps: int = 50,
        sweep_tol: float = 1e-4,
        max_iter: int = 20,
        rule: str = "unscented",
        state_angles: Iterable[int] = (),
    ) -> None:
        super().__init__(model, num_points, max_iter=max_iter, rule=rule, state_angles=state_angles)
        if check_nonnegative("damping", damping) >= 1:
            raise ValueError(f"damping must be at least 0 and below 1, got {damping!r}.")
        self.damping, self.sweep_tol = float(damping), check_nonnegative("sweep_tol", sweep_tol)
        self.max_sweeps = check_count("max_sweeps", max_sweeps)

    def extra_repr(self) -> str:
        sweeps = f"damping={self.damping}, max_sweeps={self.max_sweeps}"
        return f"{sweeps}, sweep_tol={self.sweep_tol}, {super().extra_repr()}"

    def _posterior(self, batch: Batch) -> Trace:
        return self._propagate(batch)[0]

    def smooth_batch(self, batch: Batch) -> PropagationEstimate:  # type: ignore[override]
        return in_dtype(self._propagate(batch)[1], batch.y.dtype)

    def _propagate(self, batch: Batch) -> tuple[Trace, PropagationEstimate]:
        first = trace = self._forward(batch)
        sites = self._first_sites(batch, first)
        rate = first.log_evidence.new_full(batch.lengths.shape, 1 - self.damping)
        num_sweeps = torch.zeros_like(batch.lengths)
        for sweep in range(self.max_sweeps + 1):
            smoothed, cross_cov = self._smoothed(trace)
            review = self._review(batch, smoothed, sites)
            is_moving = ~(review.residual <= self.sweep_tol)
            if sweep == self.max_sweeps or (sweep and not is_moving.any()):
                break
            num_sweeps = num_sweeps + is_moving
            trace, sites, is_proper = self._move_sites(batch, sites, review, rate * is_moving)
            rate = rate.where(is_proper, rate / 2)
        num_skipped = (batch.observed.any(2) & ~review.is_usable).sum(1)
        result = PropagationEstimate(
            *self._report(smoothed, batch),
            cross_cov,
            first.log_likelihood,
            total_evidence(trace.log_evidence + review.log_scales),
            ~is_moving & (num_skipped == 0),
            review.residual,
            num_sweeps,
            num_skipped,
        )
        _warn_unless_converged(result)
        return trace, result

    def _move_sites(
        self, batch: Batch, sites: Sites, review: Review, rate: Tensor
    ) -> tuple[Trace, Sites, Tensor]:
        """Step towards the targets and filter, unless (B,) that leaves a belief improper."""
        share = rate[:, None] * review.is_usable
        trace, is_proper = self._absorb(batch, sites.towards(review.targets, share))
        sites = sites.towards(review.targets, share * is_proper[:, None])
        if not is_proper.all():
            trace = self._absorb(batch, sites)[0]
        return trace, sites, is_proper

    def _first_sites(self, batch: Batch, trace: Trace) -> Sites:
        """Return the sites that the filter applied: its cavities were its predictions."""
        centre, cov = trace.filtered.mean.detach(), trace.filtered.cov
        flat = Sites(centre, torch.zeros_like(centre), torch.zeros_like(cov))
        fitted = self._refit(batch, trace.predicted.gaussian, centre)[0]
        return flat.towards(fitted, batch.observed.any(2).to(cov))

    def _review(self, batch: Batch, smoothed: Gaussian, sites: Sites) -> Review:
        cavity = multiply(smoothed, sites.inverse(), self.state_angles)
        targets, tilted = self._refit(batch, cavity.belief, sites.centre)
        is_usable = cavity.is_proper & tilted.is_sound & batch.observed.any(2)
        matched = multiply(cavity.belief, targets, self.state_angles).belief
        residual = distance(smoothed, matched).where(is_usable, 0.0).amax(1)
        # Without a cavity, the marginal is all that there is to compare the two masses under.
        undivided = multiply(smoothed, sites, self.state_angles).log_mass
        log_scales = tilted.log_mass + cavity.log_mass.where(cavity.is_proper, -undivided)
        return Review(targets, is_usable, residual, log_scales.where(batch.observed.any(2), 0.0))

    def _refit(self, batch: Batch, cavity: Gaussian, centre: Tensor) -> tuple[Sites, Tilted]:
        """Fit the sites of all steps in one call."""
        root, inverse_root = square_root(cavity.cov)
        mean, root, y = (x.flatten(0, 1)[:, None] for x in (cavity.mean, root, batch.y))
        model = wide_laws(self.model, y)
        with stepping(self):
            rows = self._tilt(model, mean, root, Frame(y, Timeline(batch).flattened()))
        tilted = Tilted(*(x[:, 0].unflatten(0, centre.shape[:2]) for x in rows))
        return matching(cavity.mean, inverse_root, tilted, centre, self.state_angles), tilted

    def _absorb(self, batch: Batch, sites: Sites) -> tuple[Trace, Tensor]:
        """Filter with sites for likelihoods, and tell (B,) whether every belief was proper."""
        each_step, checks = list(zip(*(x.split(1, dim=1) for x in sites), strict=True)), []

        def update(_: Laws, prior: Gaussian, frame: Frame) -> tuple[Gaussian, Tensor]:
            product = multiply(prior, Sites(*each_step[frame.position]), self.state_angles)
            checks.append(product.is_proper)
            return product.belief, product.log_mass

        return self._forward(batch, update), torch.cat(checks, dim=1).all(1)


def _warn_unless_converged(result: PropagationEstimate) -> None:
    if result.converged.all():
        return
    sequence = int((~result.converged).nonzero()[0, 0])
    warnings.warn(
        f"Expectation propagation did not converge for sequence {sequence}: after "
        f"{int(result.num_sweeps[sequence])} sweeps the residual is "
        f"{float(result.residual[sequence]):.2g}, and {int(result.num_skipped[sequence])} sites "
        "cannot be refitted. Try more damping, more sweeps or float64. If the posterior has "
        "several peaks, use ParticleFilter(model).",
        ConvergenceWarning,
        stacklevel=2,
    )
