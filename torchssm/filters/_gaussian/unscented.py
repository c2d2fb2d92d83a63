"""The unscented, cubature and Gauss-Hermite Kalman filters."""

import math
from collections.abc import Iterable
from numbers import Real

from torchssm._core import check_choice, check_count
from torchssm.filters._gaussian.linearized import LinearizedFilter
from torchssm.filters._gaussian.moments import GaussHermite, SigmaPoints, Unscented
from torchssm.models import StateSpaceModel

_OPTIONS = {
    "unscented": ("alpha", "beta", "kappa"),
    "cubature": (),
    "gauss_hermite": ("num_points",),
}


class UnscentedKalmanFilter(LinearizedFilter):
    """A Gaussian filter and smoother that match moments on weighted points, with no Jacobian.

    Noise that depends on the state is averaged over the points.

    `filter` and `smooth` give `.mean` (*batch, T, n), `.cov` (*batch, T, n, n) and
    `.log_likelihood` (*batch,); `smooth` adds `.cross_cov` (*batch, T-1, n, n).

    Args:
        rule: "unscented", "cubature" or "gauss_hermite".
        alpha: the points of "unscented" lie alpha * sqrt(n + kappa) deviations out. Default 1.
        beta: added to the centre's weight in covariances. Default 2.
        kappa: default 0.
        num_points: on each axis for "gauss_hermite", num_points ** n in all. Default 3.
        iterations: the number of times that an update is linearised, each around the result of
            the last. More than 1 is the iterated posterior linearisation filter.
        state_angles: the coordinates of the state that are angles, in radians.
        obs_angles: the same for the observation.
    """

    def __init__(
        self,
        model: StateSpaceModel,
        *,
        rule: str = "unscented",
        alpha: float | None = None,
        beta: float | None = None,
        kappa: float | None = None,
        num_points: int | None = None,
        iterations: int = 1,
        state_angles: Iterable[int] = (),
        obs_angles: Iterable[int] = (),
    ) -> None:
        points = _sigma_points(rule, alpha=alpha, beta=beta, kappa=kappa, num_points=num_points)
        super().__init__(
            model, points, iterations=iterations, state_angles=state_angles, obs_angles=obs_angles
        )


def _sigma_points(rule: str, **options: float | None) -> SigmaPoints:
    check_choice("rule", rule, tuple(_OPTIONS))
    given = {name: value for name, value in options.items() if value is not None}
    for name, value in given.items():
        if name not in _OPTIONS[rule]:
            owner = next(other for other, names in _OPTIONS.items() if name in names)
            raise ValueError(f'{name} belongs to rule="{owner}"; leave it out for rule="{rule}".')
        if not isinstance(value, Real) or not math.isfinite(value):
            raise ValueError(f"{name} must be a finite number, got {value!r}.")
    if rule == "gauss_hermite":
        return GaussHermite(check_count("num_points", given.get("num_points", 3), least=2))  # type: ignore[arg-type]
    if given.get("alpha", 1) <= 0:
        raise ValueError(f"alpha must be positive, got {given['alpha']}.")
    return Unscented(beta=0.0) if rule == "cubature" else Unscented(**given)
