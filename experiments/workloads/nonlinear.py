"""Extended and unscented filters on a pendulum and a neural model: the value and its gradient."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.distributions import Normal

from torchssm import ExtendedKalmanFilter, StateSpaceModel, UnscentedKalmanFilter
from workloads.common import Contender, Cost, Run
from workloads.engines import ENGINE_CONTENDERS, differentiated
from workloads.kalman import step_operations

DT, GRAVITY, START, START_SCALE, STATE_NOISE, SENSOR_NOISE = 0.02, 9.81, (1.0, 0.0), 0.3, 0.05, 0.3
PENDULUM_OPERATIONS = 4  # of its two mean functions, without the sines
TOLERANCE = 1e-6  # dynamax adds 1e-9 to the innovation's covariance when it solves for the gain


class Pendulum(StateSpaceModel):
    def __init__(self) -> None:
        super().__init__()
        self.gravity = nn.Parameter(torch.tensor(GRAVITY, dtype=torch.float64))
        self.log_noise = nn.Parameter(torch.tensor(np.log(SENSOR_NOISE)))
        self.register_buffer("start", torch.tensor(START, dtype=torch.float64))

    def initial(self) -> Normal:
        return Normal(self.start, START_SCALE)

    def dynamics(self, x: Tensor) -> Normal:
        angle, speed = x.unbind(-1)
        mean = torch.stack([angle + DT * speed, speed - DT * self.gravity * angle.sin()], -1)
        return Normal(mean, STATE_NOISE)

    def emission(self, x: Tensor) -> Normal:
        return Normal(x[..., :1].sin(), self.log_noise.exp())


class Neural(StateSpaceModel):
    def __init__(self, n: int, m: int, units: int) -> None:
        super().__init__()
        self.log_state_noise = nn.Parameter(torch.full((n,), -1.0))
        self.log_sensor_noise = nn.Parameter(torch.full((m,), -1.0))
        self.network = nn.Sequential(nn.Linear(n, units), nn.Tanh(), nn.Linear(units, n))
        self.sensor = nn.Linear(n, m, bias=False)

    def initial(self) -> Normal:
        return Normal(torch.zeros_like(self.log_state_noise), 1.0)

    def dynamics(self, x: Tensor) -> Normal:
        return Normal(self.network(x), self.log_state_noise.exp())

    def emission(self, x: Tensor) -> Normal:
        return Normal(self.sensor(x), self.log_sensor_noise.exp())


class Filtering(NamedTuple):
    y: np.ndarray  # (B, T, m)
    engine: Any
    state_dim: int

    @property
    def belief_size(self) -> int:
        return self.state_dim**2


def swings(batch: int, steps: int) -> np.ndarray:
    """Return a pendulum's observations (B, T, 1)."""
    rng, angles = np.random.default_rng(0), []
    angle, speed = rng.normal(START, START_SCALE, (batch, 2)).T
    for push, kick in rng.normal(0, STATE_NOISE, (steps, 2, batch)):
        angles.append(angle)
        angle, speed = angle + DT * speed + push, speed - DT * GRAVITY * np.sin(angle) + kick
    return rng.normal(np.sin(np.stack(angles, 1)), SENSOR_NOISE)[..., None]


def pendulum(kind: type, batch: int, steps: int) -> Filtering:
    return Filtering(swings(batch, steps), kind(Pendulum()), 2)


def neural(batch: int, steps: int, n: int, m: int, units: int) -> Filtering:
    torch.manual_seed(0)
    engine = ExtendedKalmanFilter(Neural(n, m, units)).double()
    return Filtering(engine.sample(steps, num_samples=batch, seed=0).y.numpy(force=True), engine, n)


def cost(problem: Filtering) -> Cost:
    """A Kalman step, and the means at a point and along n tangents or at 2n + 1 points."""
    (batch, steps, m), n, model = problem.y.shape, problem.state_dim, problem.engine.model
    weights = sum(p.numel() for p in model.parameters() if p.ndim == 2)
    means = 2 * weights if isinstance(model, Neural) else PENDULUM_OPERATIONS
    points = 2 * n + 1 if isinstance(problem.engine, UnscentedKalmanFilter) else n + 1
    return Cost(3 * batch * steps * (sum(step_operations(n, m)) + points * means), problem.y.nbytes)


def pendulum_parts(gravity: Any, log_noise: Any) -> tuple[Any, ...]:
    """Return the start, the dynamics and the emission, each as a mean and a covariance."""
    import jax.numpy as jnp

    def move(x: Any) -> Any:
        return jnp.stack([x[0] + DT * x[1], x[1] - DT * gravity * jnp.sin(x[0])])

    return (
        *(jnp.array(START), START_SCALE**2 * jnp.eye(2)),
        *(move, STATE_NOISE**2 * jnp.eye(2)),
        *(lambda x: jnp.sin(x[:1]), jnp.exp(2 * log_noise) * jnp.eye(1)),
    )


def neural_parts(log_q: Any, log_r: Any, W: Any, b: Any, V: Any, c: Any, C: Any) -> tuple[Any, ...]:
    import jax.numpy as jnp

    return (
        *(jnp.zeros(len(c)), jnp.eye(len(c))),
        *(lambda x: V @ jnp.tanh(W @ x + b) + c, jnp.diag(jnp.exp(2 * log_q))),
        *(lambda x: C @ x, jnp.diag(jnp.exp(2 * log_r))),
    )


def dynamax_filter(problem: Filtering, forward: bool) -> Run | None:
    import jax
    from dynamax import nonlinear_gaussian_ssm as nonlinear

    is_neural = isinstance(problem.engine.model, Neural)
    if forward and is_neural:  # It would carry a tangent for each of some 300 parameters.
        return None
    run: Callable[..., Any] = nonlinear.extended_kalman_filter
    if isinstance(problem.engine, UnscentedKalmanFilter):
        ours = nonlinear.UKFHyperParams(alpha=1.0, beta=2, kappa=0)
        run = partial(nonlinear.unscented_kalman_filter, hyperparams=ours)

    def log_likelihood(parameters: Any, y: Any) -> Any:
        model = nonlinear.ParamsNLGSSM(
            *(neural_parts if is_neural else pendulum_parts)(*parameters)
        )

        def one(series: Any) -> Any:
            return run(model, series, output_fields=[]).marginal_loglik

        return one(y[0]) if len(y) == 1 else jax.vmap(one)(y).sum()

    return differentiated(log_likelihood, problem, forward)


WORKLOADS = {
    "ekf-long": partial(pendulum, ExtendedKalmanFilter, batch=1, steps=1000),
    "ukf-long": partial(pendulum, UnscentedKalmanFilter, batch=1, steps=1000),
    "ekf-batch": partial(pendulum, ExtendedKalmanFilter, batch=32, steps=200),
    "ukf-batch": partial(pendulum, UnscentedKalmanFilter, batch=32, steps=200),
    "ekf-neural": partial(neural, batch=32, steps=200, n=4, m=2, units=32),
}
CONTENDERS = [
    *ENGINE_CONTENDERS,
    Contender("dynamax", [partial(dynamax_filter, forward=mode) for mode in (False, True)]),
]
