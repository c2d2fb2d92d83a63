"""Gaussian filters that read an observation through its `log_prob` alone."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchssm._core import check_count, push, symmetrize
from torchssm.filters._engine.timeline import Frame
from torchssm.filters._gaussian.base import GaussianFilter
from torchssm.filters._gaussian.checks import Precision
from torchssm.filters._gaussian.moments import (
    MOST_NODES,
    POINTS_BY_SIZE,
    square_root,
)
from torchssm.filters._tilted.mode import LogDensity, Mode, find_mode
from torchssm.filters._tilted.summaries import Tilted, by_curvature, by_quadrature, whitened
from torchssm.functional.internal import Gaussian
from torchssm.models import StateSpaceModel
from torchssm.models.internal import ROUNDING_SHARE, Laws

_FEWEST_POINTS = 3  # With fewer, not even a Gaussian's gradients would be exact.
_MOST_POINTS = 256  # Beyond this, the outer weights underflow.


class TiltedFilter(GaussianFilter):
    """Updates by summarising the prediction times the likelihood, starting from its peak."""

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        max_iter: int = 20,
        rule: str = "unscented",
        state_angles: Iterable[int] = (),
    ) -> None:
        super().__init__(model, rule, state_angles)
        self.max_iter = check_count("max_iter", max_iter)

    def extra_repr(self) -> str:
        return f"max_iter={self.max_iter}, {super().extra_repr()}"

    def update_belief(self, model: Laws, prior: Gaussian, frame: Frame) -> tuple[Gaussian, Tensor]:
        root = square_root(prior.cov)[0]
        tilted = self._tilt(model, prior.mean, root, frame)
        mean = prior.mean + (root @ tilted.mean[..., None])[..., 0]
        belief = Gaussian(mean, symmetrize(push(root, tilted.cov)))
        log_evidence = tilted.log_mass.masked_fill(frame.y.isnan().all(2), 0.0)
        return belief, log_evidence.where(tilted.is_sound, torch.nan)

    def _precision(self, dtype: torch.dtype, state_dim: int) -> Precision:
        """The likelihood's curvature is rounded, which hides the prior's in other directions."""
        precision = super()._precision(dtype, state_dim)
        least = precision.eps / ROUNDING_SHARE if state_dim > 1 else 0.0
        return precision._replace(least_share=max(precision.least_share, least))

    def _tilt(self, model: Laws, mean: Tensor, root: Tensor, frame: Frame) -> Tilted:
        """Condition the states `mean + root @ z` on y, and describe z, which is standard normal."""

        def log_fit(x: Tensor) -> Tensor:
            return model.emission_law(x, frame.moment).log_prob_observed(frame.y)

        log_density = whitened(log_fit, mean, root)
        origin, eps = torch.zeros_like(mean), torch.finfo(frame.y.dtype).eps
        mode = find_mode(log_density, origin, eps, self.max_iter, frame.needs_gradient)
        return self._summarize(log_density, mode)

    def _summarize(self, log_density: LogDensity, mode: Mode) -> Tilted:
        raise NotImplementedError


class LaplaceFilter(TiltedFilter):
    """Fits a normal distribution at the peak of each step's posterior, for any smooth emission.

    Newton's method finds the peak. A line search keeps it from overshooting, and it climbs out of
    regions where the log-density is not concave.

    `filter` and `smooth` give `.mean` (*batch, T, n), `.cov` (*batch, T, n, n) and
    `.log_likelihood` (*batch,); `smooth` adds `.cross_cov` (*batch, T-1, n, n).

    Args:
        max_iter: the most steps of that search. On the CPU it stops at the peak; on an accelerator
            and under `vmap` it takes them all.
        rule: how moments pass through the dynamics: "unscented", "cubature" or "extended".
        state_angles: the coordinates of the state that are angles, in radians.
    """

    update_fault = (
        "Newton's method found no peak at {where}. The emission's log_prob must be finite at the "
        "predicted mean, and smooth. Try float64, a larger max_iter, or "
        "AssumedDensityFilter(model) if it has a kink."
    )

    def _summarize(self, log_density: LogDensity, mode: Mode) -> Tilted:
        return by_curvature(log_density, mode)


class AssumedDensityFilter(TiltedFilter):
    """Matches the mean and covariance of each step's posterior by adaptive quadrature.

    Nodes are centred at the posterior's peak, scaled by its curvature and stretched over heavy
    tails, so a likelihood may be far sharper than the prediction, or far from it. Results are
    as for `LaplaceFilter`.

    Args:
        num_points: nodes along each axis of the state. By default 64, 24, 8 and 5 for states of
            1 to 4 values, and 3 for larger ones.
        max_iter, rule, state_angles: as for `LaplaceFilter`.
    """

    update_fault = (
        "Quadrature failed at {where}: the emission gave NaN, or one node took all the weight. "
        "Give the emission valid parameters wherever the state may lie, or try float64 or a larger "
        "max_iter."
    )

    def __init__(
        self,
        model: StateSpaceModel,
        num_points: int | None = None,
        *,
        max_iter: int = 20,
        rule: str = "unscented",
        state_angles: Iterable[int] = (),
    ) -> None:
        super().__init__(model, max_iter=max_iter, rule=rule, state_angles=state_angles)
        if num_points is not None:
            num_points = check_count("num_points", num_points, least=_FEWEST_POINTS)
            if num_points > _MOST_POINTS:
                raise ValueError(f"num_points must be at most {_MOST_POINTS}, got {num_points}.")
        self.num_points = num_points

    def extra_repr(self) -> str:
        return f"num_points={self.num_points}, {super().extra_repr()}"

    def _summarize(self, log_density: LogDensity, mode: Mode) -> Tilted:
        size = mode.point.shape[-1]
        count = self.num_points or POINTS_BY_SIZE.get(size, _FEWEST_POINTS)
        if count**size > MOST_NODES:
            raise ValueError(
                f"Quadrature over a state of {size} values needs {count}**{size} nodes, and at "
                f"most {MOST_NODES} are allowed. Lower num_points, or use LaplaceFilter(model)."
            )
        return by_quadrature(log_density, mode, count)
