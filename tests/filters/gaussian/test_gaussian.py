"""The extended and unscented filters against the Kalman filter, filterpy and quadrature."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from filterpy import kalman as filterpy
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn
from torch.distributions import (
    Categorical,
    Cauchy,
    Dirichlet,
    MixtureSameFamily,
    MultivariateNormal,
    Normal,
    Poisson,
    VonMises,
)
from torch.func import functional_call, vmap
from torch.testing import assert_close

from tests.models.families.particle import Driven
from torchssm import ExtendedKalmanFilter, LinearGaussianSSM, StateSpaceModel, UnscentedKalmanFilter
from torchssm import functional as F

tensor = partial(torch.tensor, dtype=torch.float64)
exact = partial(assert_close, rtol=0, atol=1e-8)
ENGINES = {
    "extended": ExtendedKalmanFilter,
    "iterated-extended": partial(ExtendedKalmanFilter, iterations=3),
    "unscented": UnscentedKalmanFilter,
    "scaled": partial(UnscentedKalmanFilter, alpha=0.1, kappa=1.0),
    "iterated-cubature": partial(UnscentedKalmanFilter, rule="cubature", iterations=2),
    "gauss-hermite": partial(UnscentedKalmanFilter, rule="gauss_hermite"),
}
every_engine = pytest.mark.parametrize("engine", ENGINES.values(), ids=ENGINES)
both_engines = pytest.mark.parametrize("engine", [ExtendedKalmanFilter, UnscentedKalmanFilter])


def noise(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def linear(n, m, seed=0):
    """A system with a large dense Q and a start far from 0, and the same as three laws."""
    sizes = [(n, n), (n, n), (m, m), (n, n), (m, n)]
    *roots, A, C = (noise(*size, seed=5 * seed + i) for i, size in enumerate(sizes))
    P, Q, R = (root @ root.T + 0.1 * torch.eye(len(root)) for root in roots)
    start, A, Q = 20 + A[0], 0.5 * A, 100 * Q
    model = StateSpaceModel(
        lambda: MultivariateNormal(start, P),
        lambda x: MultivariateNormal(x @ A.T, Q),
        lambda x: MultivariateNormal(x @ C.T, R),
    )
    return F.LinearGaussian(start, P, A, Q, C, R), model


def gappy(m, seed=0):
    y = 10 * noise(3, 6, m, seed=seed)
    y[0, 0], y[0, 3, 0], y[1, :, -1], y[0, -1] = (torch.nan,) * 4
    return y, torch.tensor([6, 4, 1])


def walk(emission=lambda x: Normal(x, 1.0), dynamics=lambda x: Normal(x, 1.0)):
    return StateSpaceModel(lambda: Normal(tensor([1.0]), 0.5), dynamics, emission)


@every_engine
@settings(max_examples=4, deadline=None, derandomize=True)
@given(n=st.integers(1, 4), m=st.integers(1, 3), seed=st.integers(0, 99))
def test_linear_models_give_the_kalman_filter_and_smoother(engine, n, m, seed):
    (system, model), (y, lengths) = linear(n, m, seed), gappy(m, seed)
    exact(engine(model).filter(y, lengths), F.kalman_filter(y, system, lengths, backend="torch"))
    exact(engine(model).smooth(y, lengths), F.kalman_smooth(y, system, lengths, backend="torch"))


@both_engines
def test_imputation_and_paths_follow_the_exact_posterior(engine):
    (system, model), (y, lengths) = linear(3, 2), gappy(2)
    reference = LinearGaussianSSM.from_parameters(*system[:6])
    reference.backend = "torch"
    exact(engine(model).impute(y, lengths), reference.impute(y, lengths))
    smoothed = engine(model).smooth(y[0])
    paths = engine(model).sample_posterior(y[0], num_samples=20000, seed=0) - smoothed.mean
    scale = smoothed.cov.diagonal(dim1=1, dim2=2).sqrt()
    error = torch.einsum("sti,stj->tij", paths[:, :-1], paths[:, 1:]) / 20000 - smoothed.cross_cov
    assert (error.abs() < 0.04 * scale[:-1, :, None] * scale[1:, None]).all()


@every_engine
def test_singular_covariances_need_no_jitter(engine):
    A, start, q, r = tensor([[1, 1], [0, 0.9]]), tensor([1, 2]), tensor([0, 1]), tensor([0.5, 0])
    model = StateSpaceModel(
        lambda: Normal(start, q), lambda x: Normal(x @ A.T, q), lambda x: Normal(x, r)
    )
    system = F.LinearGaussian(start, q.diag(), A, q.diag(), torch.eye(2).double(), r.diag() ** 2)
    y = noise(5, 2)
    y[2, 1] = torch.nan
    exact(engine(model).smooth(y), F.kalman_smooth(y, system, backend="torch"))


def swing(x, lib=torch):
    speed = x[..., 1] - 0.3 * lib.sin(x[..., 0])
    return lib.stack([x[..., 0] + 0.3 * speed, speed], -1)


def sense(x, lib=torch):
    return lib.stack([lib.sin(x[..., 0]), x[..., 0] * x[..., 1]], -1)


def pendulum(peer):
    """Set up a filterpy filter, and return the same model and some of its data."""
    peer.x, peer.P = np.array([1.0, 0.5]), 0.2 * np.eye(2)
    peer.Q, peer.R = np.array([[0.05, 0.02], [0.02, 0.1]]), np.array([[0.1, 0.03], [0.03, 0.2]])
    start, P, Q, R = map(tensor, (peer.x, peer.P, peer.Q, peer.R))
    model = StateSpaceModel(
        lambda: MultivariateNormal(start, P),
        lambda x: MultivariateNormal(swing(x), Q),
        lambda x: MultivariateNormal(sense(x), R),
    )
    return model, ExtendedKalmanFilter(model).sample(15, seed=0).y


def assert_same_steps(result, steps):
    means, covs, terms = (tensor(np.array(x)) for x in zip(*steps, strict=True))
    exact(tuple(result), (means, covs, terms.sum()))


def test_extended_filter_agrees_with_filterpy():
    peer, steps = filterpy.ExtendedKalmanFilter(2, 2), []
    model, y = pendulum(peer)
    peer.predict_x = lambda u: setattr(peer, "x", swing(peer.x, np))
    for z in y.numpy():
        peer.update(z, lambda x: np.array([[np.cos(x[0]), 0], x[::-1]]), partial(sense, lib=np))
        steps.append((peer.x.copy(), peer.P.copy(), peer.log_likelihood))
        pull = -0.3 * np.cos(peer.x[0])
        peer.F = np.array([[1 + 0.3 * pull, 0.3], [pull, 1]])
        peer.predict()
    assert_same_steps(ExtendedKalmanFilter(model).filter(y), steps)


@pytest.mark.parametrize(
    ("options", "scales"),
    [({"alpha": 0.5, "beta": 1.5, "kappa": 1}, (0.5, 1.5, 1)), ({"rule": "cubature"}, (1, 0, 0))],
)
def test_unscented_filter_and_smoother_agree_with_filterpy(options, scales):
    points, steps = filterpy.MerweScaledSigmaPoints(2, *scales), []
    peer = filterpy.UnscentedKalmanFilter(
        2, 2, 1.0, partial(sense, lib=np), lambda x, dt: swing(x, np), points
    )
    model, y = pendulum(peer)
    for z in y.numpy():
        # Left alone, filterpy reuses the propagated points, which lack the process noise.
        peer.sigmas_f = points.sigma_points(peer.x, peer.P)
        peer.update(z)
        steps.append((peer.x.copy(), peer.P.copy(), peer.log_likelihood))
        peer.predict()
    engine = UnscentedKalmanFilter(model, **options)
    assert_same_steps(engine.filter(y), steps)
    means, covs, _ = peer.rts_smoother(*(np.array(x) for x in list(zip(*steps, strict=True))[:2]))
    exact(engine.smooth(y)[:2], (tensor(means), tensor(covs)))


def test_iterations_reach_the_mode():
    model, y = walk(lambda x: Normal(x**3, 0.5)), tensor([6.0])
    roots = np.roots([3, 0, 0, -18, 1, -1])  # of the log-posterior's slope
    mode = roots[roots.imag == 0].real.max()
    assert abs(ExtendedKalmanFilter(model).filter(y).mean.item() - mode) > 0.5
    exact(ExtendedKalmanFilter(model, iterations=15).filter(y).mean.item(), mode)


def test_noise_that_depends_on_the_state():
    model, y = walk(dynamics=lambda x: Normal(x**2, 3 * x)), tensor([torch.nan] * 2)
    square, fourth = 1 + 0.25, 1 + 6 * 0.25 + 3 * 0.25**2  # moments of N(1, 0.25)
    matched = UnscentedKalmanFilter(model, rule="gauss_hermite").filter(y)
    exact(matched.mean[1].item(), square)
    exact(matched.cov[1].item(), fourth - square**2 + 9 * square)
    exact(ExtendedKalmanFilter(model).filter(y).cov[1].item(), 4 * 0.25 + 9)


def test_counts_are_matched_by_their_lognormal_moments():
    engine = UnscentedKalmanFilter(
        walk(lambda x: Poisson(x.exp())), rule="gauss_hermite", num_points=20
    )
    rate = math.exp(1.125)
    variance = rate + rate**2 * math.expm1(0.25)
    exact(engine.filter(tensor([5.0])).mean.item(), 1 + 0.25 * rate / variance * (5 - rate))


@both_engines
def test_a_mixture_over_vectors_counts_by_its_moments(engine):
    jump, identity, y = tensor([1.0, 2.0]), torch.eye(2).double(), noise(3, 2)

    def mixed(x):
        parts = MultivariateNormal(torch.stack([x - jump, x + 3 * jump], -2), identity)
        return MixtureSameFamily(Categorical(tensor([0.75, 0.25])), parts)

    def matched(x):
        return MultivariateNormal(x, identity + 3 * jump.outer(jump))

    models = (StateSpaceModel(lambda: Normal(jump, 1.0), law, law) for law in (mixed, matched))
    exact(*(engine(model).smooth(y) for model in models))


def wrapped(angle):
    return torch.atan2(angle.sin(), angle.cos())


@pytest.mark.slow
@every_engine
@pytest.mark.parametrize("fold", [wrapped, lambda angle: angle], ids=["folded", "plain"])
def test_a_heading_that_crosses_pi_equals_the_unwrapped_kalman_filter(engine, fold):
    """The first heading is so vague that sigma points lie more than half a turn away."""
    A, C = tensor([[1, 0], [1, 1]]), tensor([[0, 1]])
    start, spread, q = tensor([0.5, 2.5]), tensor([0.2, 2.5]), tensor([0.05, 0.1])
    model = StateSpaceModel(
        lambda: Normal(start, spread),
        lambda x: Normal(torch.stack([x[..., 0], fold(x.sum(-1))], -1), q),
        lambda x: Normal(fold(x[..., 1:]), 0.25),
    )
    system = F.LinearGaussian(start, spread.diag() ** 2, A, q.diag() ** 2, C, tensor([[0.25**2]]))
    y = 2.6 + 0.5 * torch.arange(16)[:, None] + 0.25 * noise(16, 1)
    y[2] = torch.nan
    tracker = engine(model, state_angles=[-1], obs_angles=[0])
    for verb, kalman in ((tracker.filter, F.kalman_filter), (tracker.smooth, F.kalman_smooth)):
        expected = kalman(y, system, backend="torch")
        expected.mean[:, 1] = wrapped(expected.mean[:, 1])
        exact(verb(wrapped(y)), expected)
    exact(tracker.impute(wrapped(y))[2, 0], expected.mean[2, 1])
    headings = tracker.sample_posterior(wrapped(y), num_samples=50, seed=0)[..., 1]
    assert headings.abs().max() <= math.pi
    assert wrapped(headings - expected.mean[:, 1]).abs().max() < 1


@both_engines
def test_von_mises_noise_is_an_angle(engine):
    model, y = walk(lambda x: VonMises(x, tensor(100.0))), tensor([2.0, 3.0, -3.0])
    with pytest.raises(ValueError, match=r"obs_angles=\[0\]"):
        engine(model)(y)
    normal = engine(walk(lambda x: Normal(x, 0.1)), obs_angles=[0]).filter(y)
    assert_close(engine(model, obs_angles=[0]).filter(y), normal, rtol=0, atol=0.02)


@pytest.mark.slow
@every_engine
def test_gradients_of_the_smoother(engine):
    def smoothed(y, gain, scale):
        model = StateSpaceModel(
            lambda: Normal(gain, scale),
            lambda x: Normal(gain * swing(x), scale * (1 + x.square()).sqrt()),
            lambda x: Normal(sense(x), scale),
        )
        return tuple(engine(model, state_angles=[0]).smooth(y.where(seen, torch.nan), [3, 2]))

    seen = noise(2, 3, 2, seed=1) > -0.7
    values = [x.requires_grad_() for x in (noise(2, 3, 2), tensor([0.9, 0.7]), tensor([0.3, 0.4]))]
    assert torch.autograd.gradcheck(smoothed, values, fast_mode=True)


@both_engines
def test_inference_mode_changes_nothing(engine):
    layer, y, inputs = engine(Driven()).double(), noise(4, 2), noise(4, 1)
    with torch.inference_mode():
        result = layer.smooth(y, inputs=inputs)
    exact(result, layer.smooth(y, inputs=inputs))


class Stream(nn.Module):
    def __init__(self, engine):
        super().__init__()
        self.engine = engine

    def forward(self, y, inputs):
        state, total = None, 0
        for row, given_inputs in zip(y, inputs, strict=True):
            out, state = self.engine.step(row, state, given_inputs)
            total = total + out.log_likelihood
        return total, state.belief[:2]


@both_engines
def test_step_runs_for_many_parameter_values_at_once(engine):
    stream, data = Stream(engine(Driven()).double()), (noise(3, 2), noise(3, 1))
    data[0][1, 0] = torch.nan
    values = {name: p + 0.1 * noise(2, *p.shape) for name, p in stream.named_parameters()}
    total, (mean, cov) = vmap(lambda member: functional_call(stream, member, data))(values)
    for i in range(2):
        alone = functional_call(stream, {name: p[i] for name, p in values.items()}, data)
        exact((total[i], (mean[i], cov[i])), alone)


@both_engines
def test_a_failure_names_its_step(engine):
    y = torch.zeros(2, 5, 1).double()
    broken = engine(walk(dynamics=lambda x, time: Normal(x, (2.5 - time).sqrt())))
    with pytest.raises(ValueError, match="predicted state is not finite at sequence 1, step 3"):
        broken(y, [3, 5])
    with pytest.raises(ValueError, match="sequence 0, step 3"):
        broken(y[:, 2:], state=broken.advance(y[:, :2])[1])
    with pytest.raises(ValueError, match=r"update failed at sequence 0, step 0.*ParticleFilter"):
        engine(walk(lambda x: Cauchy(x, 1.0)))(y)
    shrinking = walk(lambda x, time: MultivariateNormal(x, 1.5 - time[..., None]))
    with pytest.raises(ValueError, match="could not factor a covariance at step 2"):
        engine(shrinking)(y)
    with pytest.raises(ValueError, match="not positive definite"):
        engine(walk(lambda x: Normal(0 * x, 0.0)))(y)


def test_negative_weights_that_spoil_a_covariance_are_reported():
    model = walk(dynamics=lambda x: Normal((x - 1) ** 2, 0.01))
    with pytest.raises(ValueError, match="semi-definite at sequence 0, step 1"):
        UnscentedKalmanFilter(model, beta=0, kappa=-0.5)(tensor([torch.nan] * 2))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rule": "sparse"}, "rule must"),
        ({"alpha": 0}, "alpha must be positive"),
        ({"beta": math.nan}, "finite"),
        ({"kappa": -1}, "kappa must exceed"),
        ({"rule": "cubature", "alpha": 0.5}, 'belongs to rule="unscented"'),
        ({"rule": "gauss_hermite", "num_points": 1}, "num_points must"),
        ({"iterations": 0}, "iterations must"),
        ({"state_angles": [1]}, "must index the 1 values"),
        ({"obs_angles": [True]}, "must list the indices"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        UnscentedKalmanFilter(walk(), **options)(tensor([0.0]))


def test_errors_name_an_engine_that_can_answer():
    discrete = StateSpaceModel(lambda: Categorical(tensor([0.5, 0.5])), Categorical, Poisson)
    with pytest.raises(ValueError, match=r"continuous states.*ParticleFilter"):
        ExtendedKalmanFilter(discrete)(tensor([0.0]))
    shares = walk(lambda x: Dirichlet(x.exp().expand(-1, -1, 2)))
    with pytest.raises(ValueError, match=r"Dirichlet.*ParticleFilter"):
        UnscentedKalmanFilter(shares)(tensor([[0.5, 0.5]]))
    with pytest.raises(AttributeError, match="UnscentedKalmanFilter"):
        walk().smooth(tensor([0.0]))
