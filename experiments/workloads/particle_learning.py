"""The bootstrap filter on the pendulum: the value and its stop-gradient estimate of the score."""

import math
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from torchssm import ParticleFilter
from workloads.common import Contender, Cost, Run
from workloads.engines import ENGINE_CONTENDERS, differentiated
from workloads.nonlinear import (
    DT,
    PENDULUM_OPERATIONS,
    START,
    START_SCALE,
    STATE_NOISE,
    Pendulum,
    swings,
)


class Swarming(NamedTuple):
    y: np.ndarray  # (B, T, 1)
    engine: ParticleFilter

    @property
    def belief_size(self) -> int:
        return self.engine.num_particles * (len(START) + 1)


def pendulum(batch: int, steps: int, particles: int) -> Swarming:
    return Swarming(swings(batch, steps), ParticleFilter(Pendulum(), particles))


def cost(problem: Swarming) -> Cost:
    """For each particle: its means, 2 operations a coordinate for noise, and 8 for its weight."""
    each = PENDULUM_OPERATIONS + 2 * len(START) + 8
    return Cost(3 * each * problem.y.size * problem.engine.num_particles, problem.y.nbytes)


def jax_bootstrap(problem: Swarming, forward: bool, together: bool) -> Run:
    """Sequences go `together`, or one by one so that each can skip its own resampling.

    All noise is drawn before the loop, and in float32, which is faster.
    """
    import jax
    import jax.numpy as jnp
    from jax import lax

    count, share = problem.engine.num_particles, problem.engine.ess_threshold
    uniform = -math.log(count)

    def systematic(weights: Any, offset: Any) -> Any:
        """Count the offspring up to each particle, in O(N) time."""
        ends = jnp.ceil(count * jnp.cumsum(weights[:-1]) - offset).astype(jnp.int32)
        return jnp.cumsum(jnp.zeros(count, jnp.int32).at[ends].add(1, mode="drop"))

    def resample(cloud: Any, weights: Any, offsets: Any, is_due: Any) -> Any:
        picks = jax.vmap(systematic)(weights, offsets)
        angle, speed, chosen = (
            jnp.take_along_axis(x, picks, 1, mode="promise_in_bounds") for x in cloud
        )
        fresh = angle, speed, chosen - lax.stop_gradient(chosen) + uniform
        return tuple(jnp.where(is_due[:, None], *pair) for pair in zip(fresh, cloud, strict=True))

    def run(parameters: Any, y: Any, noise: Any, offsets: Any) -> Any:
        """Filter y (T, B, 1), with noise (T, 2, B, N) and offsets (T, B)."""
        gravity, log_noise = parameters
        precision, peak = jnp.exp(-log_noise), -log_noise - 0.5 * math.log(math.tau)

        def weigh(angle: Any, speed: Any, log_weights: Any, seen: Any) -> tuple[Any, Any]:
            joint = log_weights + peak - 0.5 * ((seen - jnp.sin(angle)) * precision) ** 2
            evidence = jax.nn.logsumexp(joint, 1, keepdims=True)
            return (angle, speed, joint - evidence), evidence.sum()

        def step(cloud: Any, given: Any) -> tuple[Any, Any]:
            seen, white, offset = given
            weights = jnp.exp(lax.stop_gradient(cloud[2]))
            is_due = 1 / (weights**2).sum(1) < share * count
            angle, speed, log_weights = lax.cond(
                is_due.any(), resample, lambda same, *_: same, cloud, weights, offset, is_due
            )
            push, kick = STATE_NOISE * white.astype(y.dtype)
            moved = angle + DT * speed + push, speed - DT * gravity * jnp.sin(angle) + kick
            return weigh(*moved, log_weights, seen)

        start = jnp.array(START)[:, None, None] + START_SCALE * noise[0].astype(y.dtype)
        cloud, first = weigh(*start, uniform, y[0])
        return first + lax.scan(step, cloud, (y[1:], noise[1:], offsets[1:]))[1].sum()

    def log_likelihood(parameters: Any, y: Any, seed: Any) -> Any:
        def group(given: Any) -> Any:
            (series, key), (size, steps) = given, given[0].shape[:2]
            first, second = jax.random.split(key)
            noise = jax.random.normal(first, (steps, 2, size, count), jnp.float32)
            offsets = jax.random.uniform(second, (steps, size))
            return run(parameters, series.swapaxes(0, 1), noise, offsets)

        key = jax.random.key(seed, impl="rbg")  # a little faster than the default
        if together:
            return group((y, key))
        return lax.map(group, (y[:, None], jax.random.split(key, len(y)))).sum()

    return differentiated(log_likelihood, problem, forward, is_random=True)


WORKLOADS = {
    "particle-few": partial(pendulum, batch=4, steps=300, particles=32),
    "particle-many": partial(pendulum, batch=8, steps=200, particles=1000),
}
JAX_WAYS = [
    partial(jax_bootstrap, forward=forward, together=together)
    for forward, together in product((False, True), repeat=2)
]
CONTENDERS = [*ENGINE_CONTENDERS, Contender("jax", JAX_WAYS)]
