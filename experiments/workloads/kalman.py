"""Linear-Gaussian models: value and gradient."""

from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch

from torchssm import functional as F
from workloads.common import (
    Contender,
    Cost,
    Run,
    jitted,
    optional_tensor,
    ragged_lengths,
    sequences,
    tensor,
    with_gradient,
)

LOG_2PI = float(np.log(2 * np.pi))


class Linear(NamedTuple):
    y: np.ndarray  # (B, T, m)
    initial_mean: np.ndarray
    initial_cov: np.ndarray
    transition: np.ndarray
    transition_cov: np.ndarray
    observation: np.ndarray
    observation_cov: np.ndarray  # (m, m) or (B, m, m)
    lengths: np.ndarray | None = None

    @property
    def system(self) -> tuple[np.ndarray, ...]:
        return self[1:7]

    @property
    def timed_system(self) -> tuple[np.ndarray, ...]:
        """The system, with a time axis after any batch axis."""
        noise = self.observation_cov
        return *self[1:6], noise[:, None] if noise.ndim == 3 else noise

    @property
    def has_gaps(self) -> bool:
        return bool(np.isnan(self.y).any())

    @property
    def within_length(self) -> np.ndarray:
        batch, steps, _ = self.y.shape
        lengths = np.full(batch, steps) if self.lengths is None else self.lengths
        return np.arange(steps) < lengths[:, None]


def linear(
    batch: int,
    steps: int,
    n: int,
    m: int,
    own_noise: bool = False,
    ragged: bool = False,
    missing: float = 0,
) -> Linear:
    rng = np.random.default_rng(0)

    def covariance(*shape: int) -> np.ndarray:
        factor = rng.normal(size=(*shape, shape[-1]))
        return factor @ factor.swapaxes(-1, -2) / shape[-1] + np.eye(shape[-1]) / 2

    transition = 0.95 * np.linalg.qr(rng.normal(size=(n, n)))[0]
    dynamics = rng.normal(size=n), covariance(n), transition, covariance(n) / 10
    sensors = rng.normal(size=(m, n)), covariance(batch, m) if own_noise else covariance(m)
    y = rng.normal(size=(batch, steps, m))
    y[rng.random(y.shape) < missing] = np.nan
    return Linear(y, *dynamics, *sensors, ragged_lengths(rng, batch, steps) if ragged else None)


def cost(problem: Linear) -> Cost:
    """The filter's products, and twice as many for their gradient.

    Without gaps, covariances count once for each system, and only until they settle.
    """
    (m, n), steps = problem.observation.shape, problem.within_length.sum()
    noises = problem.observation_cov.reshape(-1, m, m)
    cov_steps = steps if problem.has_gaps else sum(settling_time(problem, R) for R in noises)
    for_mean, for_cov = step_operations(n, m)
    return Cost(3 * (steps * for_mean + cov_steps * for_cov), steps * problem.y[0, 0].nbytes)


def step_operations(n: int, m: int) -> tuple[float, float]:
    """Return the operations of one step, for the mean and for the covariance."""
    return 2 * n**2 + 4 * n * m + m**2, 3 * n**3 + 3 * n**2 * m + 2 * n * m**2 + m**3 / 3


def settling_time(problem: Linear, R: np.ndarray) -> int:
    _, cov, A, Q, C, _ = problem.system
    for step in range(1, problem.y.shape[1]):
        filtered = cov - cov @ C.T @ np.linalg.solve(C @ cov @ C.T + R, C @ cov)
        previous, cov = cov, A @ filtered @ A.T + Q
        if abs(cov - previous).max() < 1e-14 * abs(cov).max():
            return step
    return problem.y.shape[1]


def torchssm_kalman(problem: Linear) -> Run:
    y, lengths = tensor(problem.y), optional_tensor(problem.lengths)
    return with_gradient(
        lambda *parts: F.kalman_log_likelihood(y, F.LinearGaussian(*parts), lengths),
        problem.timed_system,
    )


def hide_gaps(observation: Any, noise: Any, seen: Any, identity: Any) -> tuple[Any, Any]:
    """Make each unseen coordinate pure unit noise, so that a 0 there only adds a constant."""
    rows, columns = seen[..., :, None], seen[..., None, :]
    return observation * rows, noise * rows * columns + identity * ~rows


def dynamax_kalman(problem: Linear) -> Run:
    """It takes neither gaps nor lengths, so gaps are hidden and padded steps are not summed."""
    import jax
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
    from jax import numpy as jnp
    from jax.scipy.stats.multivariate_normal import logpdf

    def whole(shared: Any, noise: Any, _: Any, y: Any) -> Any:
        return lgssm_filter(make_lgssm_params(*shared, noise), y).marginal_loglik

    def with_gaps(shared: Any, noise: Any, _: Any, y: Any) -> Any:
        seen = ~jnp.isnan(y)
        observation, noise = hide_gaps(shared[-1], noise, seen, jnp.eye(y.shape[-1]))
        padded = whole((*shared[:-1], observation), noise, None, jnp.nan_to_num(y))
        return padded + (~seen).sum() * LOG_2PI / 2

    def ragged(shared: Any, noise: Any, counts: Any, y: Any) -> Any:
        mean, cov, A, Q, C = shared
        result = lgssm_filter(make_lgssm_params(*shared, noise), y)
        means = jnp.vstack([mean, result.filtered_means[:-1] @ A.T])
        covs = jnp.vstack([cov[None], A @ result.filtered_covariances[:-1] @ A.T + Q])
        return (jax.vmap(logpdf)(y, means @ C.T, C @ covs @ C.T + noise) * counts).sum()

    single = with_gaps if problem.has_gaps else whole if problem.lengths is None else ragged
    batched = jax.vmap(single, (None, 0 if problem.observation_cov.ndim == 3 else None, 0, 0))
    gradient = jax.value_and_grad(lambda *arrays: batched(*arrays).sum(), (0, 1))
    *shared, noise = problem.system
    return jitted(gradient, shared, noise, problem.within_length, problem.y)


def statsmodels_smoother(problem: Linear) -> Run:
    """Its compiled smoother, asked only for what an E-step needs, with no results object."""
    from statsmodels.tsa.statespace import kalman_smoother as module

    (m, n), smoothers = problem.observation.shape, []
    wanted = module.SMOOTHER_STATE | module.SMOOTHER_STATE_COV | module.SMOOTHER_STATE_AUTOCOV
    noises = np.broadcast_to(problem.observation_cov, (len(problem.y), m, m))
    for y, noise in zip(sequences(problem.y, problem.lengths), noises, strict=True):
        smoother = module.KalmanSmoother(k_endog=m, k_states=n, smoother_output=wanted)
        smoother.bind(y)
        smoother.initialize_known(problem.initial_mean, problem.initial_cov)
        names = "transition", "state_cov", "design", "obs_cov", "selection"
        for name, value in zip(names, (*problem[3:6], noise.copy(), np.eye(n)), strict=True):
            smoother[name] = value
        smoothers.append(smoother)

    def smooth(smoother: Any) -> float:
        total = np.sum(smoother.filter_batch().loglikelihood)
        smoother.smooth_batch()
        return total

    return lambda: sum(map(smooth, smoothers))


def pyro_kalman(problem: Linear) -> Run | None:
    """Its state moves before the first observation, so it starts one step earlier."""
    from pyro.distributions import GaussianHMM, MultivariateNormal

    if problem.has_gaps or problem.lengths is not None:
        return None
    y, normal = tensor(problem.y), partial(MultivariateNormal, validate_args=False)

    def total(mean: Any, cov: Any, A: Any, Q: Any, C: Any, R: Any) -> torch.Tensor:
        moves, errors = normal(Q.new_zeros(len(A)), Q), normal(R.new_zeros(len(C)), R)
        model = GaussianHMM(normal(mean, cov), A.T, moves, C.T, errors, validate_args=False)
        return model.log_prob(y)

    mean, cov, A, Q, *sensors = problem.timed_system
    back = np.linalg.inv(A)
    return with_gradient(total, (back @ mean, back @ (cov - Q) @ back.T, A, Q, *sensors))


def stepwise(log_densities: Any, problem: Linear) -> Run:
    """Time a torch filter that yields each step's log-density, with gaps hidden from it."""
    y, seen = tensor(np.nan_to_num(problem.y)), tensor(~np.isnan(problem.y))
    counts, identity = tensor(problem.within_length), tensor(np.eye(y.shape[-1]))
    has_gaps, constant = problem.has_gaps, np.isnan(problem.y).sum() * LOG_2PI / 2

    def total(mean: Any, cov: Any, A: Any, Q: Any, C: Any, R: Any) -> torch.Tensor:
        sensors: Any = [(C, R)] * y.shape[1]
        if has_gaps:
            sensors = zip(*hide_gaps(C, R, seen.transpose(0, 1), identity), strict=True)
        steps = zip(y[..., None].unbind(1), sensors, strict=True)
        terms = torch.stack(list(log_densities(mean[:, None], cov, A, Q, steps)), 1)
        return (terms * counts).sum() + constant

    return with_gradient(total, problem.system)


def torch_kf_steps(mean: Any, cov: Any, A: Any, Q: Any, steps: Any) -> Iterator[torch.Tensor]:
    """Covariances broadcast, and one projection serves the density and the update."""
    from torch_kf import GaussianState, KalmanFilter

    state = GaussianState(mean, cov)
    for y, (C, R) in steps:
        model = KalmanFilter(A, C, Q, R, inv_t=True)
        projection = model.project(state)
        yield projection.log_likelihood(y)
        state = model.predict(model.update(state, y, projection=projection))


def torch_loop_steps(mean: Any, cov: Any, A: Any, Q: Any, steps: Any) -> Iterator[torch.Tensor]:
    for y, (C, R) in steps:
        cross, error = C @ cov, y - C @ mean
        spread = cross @ C.mT + R
        precision = torch.linalg.inv(spread)
        weighted = precision @ error
        yield -((error * weighted).sum((-1, -2)) + spread.logdet() + y.shape[-2] * LOG_2PI) / 2
        mean = A @ (mean + cross.mT @ weighted)
        cov = A @ (cov - cross.mT @ precision @ cross) @ A.mT + Q
        cov = (cov + cov.mT) / 2


WORKLOADS = {
    "kalman-shared": partial(linear, batch=64, steps=500, n=4, m=2),
    "kalman-shared-odd": partial(linear, batch=61, steps=500, n=5, m=3),
    "kalman-ragged": partial(linear, batch=64, steps=500, n=4, m=2, ragged=True),
    "kalman-missing": partial(linear, batch=64, steps=500, n=4, m=2, missing=0.1),
    "kalman-each": partial(linear, batch=64, steps=500, n=4, m=2, own_noise=True),
    "kalman-each-odd": partial(linear, batch=61, steps=500, n=5, m=3, own_noise=True),
    "kalman-long": partial(linear, batch=1, steps=10_000, n=4, m=2),
    "kalman-long-missing": partial(linear, batch=1, steps=10_000, n=4, m=2, missing=0.1),
    "kalman-wide": partial(linear, batch=16, steps=200, n=16, m=8, own_noise=True),
    "kalman-wide-odd": partial(linear, batch=15, steps=200, n=15, m=7, own_noise=True),
}
CONTENDERS = [
    Contender("torchssm", [torchssm_kalman]),
    Contender("dynamax", [dynamax_kalman]),
    Contender("statsmodels", [statsmodels_smoother]),
    Contender("pyro", [pyro_kalman]),
    Contender("torch_kf", [partial(stepwise, torch_kf_steps)]),
    Contender("torch", [partial(stepwise, torch_loop_steps)]),
]
