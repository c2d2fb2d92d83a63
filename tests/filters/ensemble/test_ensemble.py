import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from torch.distributions import Categorical, MultivariateNormal, Normal, Poisson, VonMises
from torch.testing import assert_close
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchssm
from tests.models.test_devices import on_device, run
from torchssm import EnsembleKalmanFilter, LinearGaussianSSM, ParticleFilter, StateSpaceModel
from torchssm.filters import Localization, Noise
from torchssm.filters._ensemble.analysis import rotated, symmetric_root
from torchssm.models import Deterministic, Lorenz96

UPDATES = ("square_root", "perturbed")


def normal(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def ring(dim, radius=1.0):
    return Localization(range(dim), radius, period=dim)


def with_gaps(num_steps, size):
    """The first step is missing, so that the first members show the prior as it was drawn."""
    y = normal(num_steps, size, seed=9)
    y[0] = y[3] = y[1, 0] = y[-1, 1:] = math.nan
    return y


class Linear:
    """One system of 3 states, for the ensemble filter and for the Kalman filter."""

    def __init__(self, size, noise, sharpness=1.0):
        self.move, self.read = 0.5 * normal(3, 3, seed=1), normal(size, 3, seed=2)
        self.eye, self.noise = torch.eye(3).double(), noise
        mixing = normal(size, size, seed=3)
        self.cov = (mixing @ mixing.T / size + torch.eye(size)) / sharpness**2

    def model(self):
        def dynamics(x):
            mean = x @ self.move.T
            return Normal(mean, self.noise) if self.noise else Deterministic(mean)

        return StateSpaceModel(
            lambda: Normal(self.eye[0], 1.0),
            dynamics,
            lambda x: MultivariateNormal(x @ self.read.T, self.cov),
        )

    def exact(self, members=None):
        start = (self.eye[0], self.eye) if members is None else (members.mean(0), members.T.cov())
        return LinearGaussianSSM.from_parameters(
            *start, self.move, self.noise**2 * self.eye, self.read, self.cov
        )


def walk(dim=1, **pieces):
    defaults = {
        "initial": lambda: Normal(torch.zeros(dim).double(), 1.0),
        "dynamics": lambda x: Normal(x, 0.5),
        "emission": lambda x: Normal(x, 0.7),
    }
    return StateSpaceModel(**defaults | pieces)


@pytest.mark.parametrize("rotate", [False, True])
@pytest.mark.parametrize(("count", "size"), [(8, 2), (5, 7), (2, 2)])
def test_square_root_is_exact_from_its_first_members_without_process_noise(count, size, rotate):
    system, y = Linear(size, 0.0), with_gaps(6, size)
    engine = EnsembleKalmanFilter(system.model(), count, rotate=rotate)
    exact = system.exact(engine.filter(y, seed=0).members[0])
    for verb in ("filter", "smooth", "decode"):
        found, expected = getattr(engine, verb)(y, seed=0), getattr(exact, verb)(y)
        for field in ("mean", "cov", "log_likelihood"):
            assert_close(getattr(found, field), getattr(expected, field), rtol=0, atol=1e-9)
        assert_close(found.variance, expected.cov.diagonal(dim1=1, dim2=2))
    assert_close(engine.impute(y, seed=0), exact.impute(y))


@pytest.mark.parametrize("lag", [0, 2, 5, 6])
def test_the_smoother_reads_lag_later_steps(lag):
    system, y = Linear(2, 0.0), with_gaps(6, 2)
    engine = EnsembleKalmanFilter(system.model(), 6, lag=lag)
    exact = system.exact(engine.filter(y, seed=0).members[0])
    expected = [exact.smooth(y[: t + lag + 1]).mean[t] for t in range(6)]
    assert_close(engine.smooth(y, seed=0).mean, torch.stack(expected))


@pytest.mark.parametrize("update", UPDATES)
def test_converges_to_the_kalman_filter_at_the_monte_carlo_rate(update):
    system, y = Linear(2, 0.6), with_gaps(6, 2).expand(16, -1, -1)
    expected, errors = system.exact().filter(y), []
    for count in (50, 5000):
        found = EnsembleKalmanFilter(system.model(), count, update=update).filter(y, seed=0)
        gaps = (getattr(found, x) - getattr(expected, x) for x in ("mean", "cov", "log_likelihood"))
        errors.append(torch.stack([gap.square().mean().sqrt() for gap in gaps]))
    assert (errors[1] < errors[0] / 5).all()  # 10 in theory
    assert (errors[1] < 0.05).all()


@pytest.mark.slow
@pytest.mark.parametrize(("count", "size"), [(8, 2), (5, 7)])
def test_perturbed_members_have_the_kalman_mean_and_on_average_its_covariance(count, size):
    system, y = Linear(size, 0.0), normal(1, size).expand(4000, 1, -1)
    engine = EnsembleKalmanFilter(system.model(), count, update="perturbed")
    state = engine.step(torch.full((1, size), math.nan).double(), seed=0)[1]
    exact = system.exact(state.belief[0][0] @ system.move.T).filter(y)
    found = engine.filter(y, state=state.map(lambda x: x.expand(4000, *x.shape[1:])), seed=0)
    assert_close(found.mean, exact.mean)
    assert_close(found.cov.mean(0), exact.cov[0], rtol=0, atol=0.03 * exact.cov.max().item())


@pytest.mark.parametrize("count", [4, 20])
def test_each_coordinate_gets_the_kalman_update_with_tapered_precisions(count):
    sensors, y = torch.tensor([0, 1, 4, 7, 9, 11]), normal(2, 6)
    y[0] = y[1, 2] = math.nan
    model = walk(12, dynamics=Deterministic, emission=lambda x: Normal(x[..., sensors], 0.7))
    local = Localization(range(12), 1.2, obs_positions=sensors, period=12)
    found = EnsembleKalmanFilter(model, count, localization=local).filter(y, seed=0)
    mean, cov = found.mean[0], found.cov[0]
    for i in range(12):
        r = ((sensors - i + 6) % 12 - 6).abs().double() / (1.2 * math.sqrt(10 / 3))
        inner = np.polyval([-1 / 4, 1 / 2, 5 / 8, -5 / 3, 0, 1], r.numpy())
        outer = np.polyval([1 / 12, -1 / 2, 5 / 8, 5 / 3, -5, 4], r.numpy()) - (2 / 3 / r).numpy()
        used = (r < 2) & ~y[1].isnan()
        taper, near = torch.tensor(np.where(r <= 1, inner, outer))[used], sensors[used]
        gain = torch.linalg.solve(cov[near][:, near] + (0.49 / taper).diag(), cov[near, i])
        assert_close(found.mean[1, i], mean[i] + gain @ (y[1, used] - mean[near]))
        assert_close(found.variance[1, i], cov[i, i] - gain @ cov[near, i])


@pytest.mark.parametrize("update", UPDATES)
def test_an_endless_radius_changes_nothing(update):
    y, options = with_gaps(6, 5), {"update": update, "rotate": True, "inflation": 1.1, "lag": 2}
    results = [
        EnsembleKalmanFilter(walk(5), 4, localization=local, **options).smooth(y, seed=0)
        for local in (None, ring(5, 1e7))
    ]
    assert_close(*results)


@pytest.mark.parametrize("update", UPDATES)
def test_blocks_of_local_analyses_change_nothing(update, monkeypatch):
    engine = EnsembleKalmanFilter(walk(9), 4, update=update, localization=ring(9))
    whole = engine.smooth(with_gaps(5, 9), seed=0)
    monkeypatch.setattr("torchssm.filters._ensemble.step._BLOCK", 4)
    assert_close(engine.smooth(with_gaps(5, 9), seed=0), whole)


def test_a_tiny_radius_scores_coordinates_apart():
    y = with_gaps(6, 5)[:2]
    engine = EnsembleKalmanFilter(walk(5, dynamics=Deterministic), 4, localization=ring(5, 0.1))
    found = engine.filter(y, seed=0)
    alone = Normal(found.mean[0], (found.variance[0] + 0.49).sqrt(), validate_args=False)
    assert_close(found.log_likelihood, alone.log_prob(y[1]).nansum())


def test_only_the_axes_with_a_period_wrap():
    local = Localization([[0, 0], [9, 0], [0, 9]], 1.0, period=[10, 0])
    index, weight = local._of_states
    assert sorted(index[0][weight[0] > 0].tolist()) == [0, 1]
    assert index[2][weight[2] > 0].tolist() == [2]


def test_inflation_scales_the_spread_only_after_an_observation():
    plain, wide = (
        EnsembleKalmanFilter(walk(2), 5, inflation=factor).filter(with_gaps(6, 2)[:2], seed=0)
        for factor in (1, 1.5)
    )
    assert_close(wide.mean, plain.mean)
    assert_close(wide.variance, plain.variance * torch.tensor([[1], [2.25]]))


def test_counts_are_matched_by_their_mean_and_average_variance():
    model = walk(dynamics=Deterministic, emission=lambda x: Poisson(x.exp()))
    found = EnsembleKalmanFilter(model, 30).filter(torch.tensor([-1, 3]), seed=0)
    x = found.members[0, :, 0]
    cov, rate = torch.stack([x, x.exp()]).cov(), x.exp().mean()
    assert_close(found.mean[1, 0], x.mean() + cov[0, 1] / (cov[1, 1] + rate) * (3 - rate))


@settings(max_examples=25, derandomize=True, deadline=None)
@given(st.integers(1, 12), st.integers(1, 12), st.floats(-3, 5), st.integers(0, 99))
def test_symmetric_root_agrees_with_the_singular_values(size, rank, exponent, seed):
    spread = 10**exponent * normal(size, rank, seed=seed)
    vectors, values, _ = torch.linalg.svd(spread)
    values = torch.nn.functional.pad(values, (0, size - len(values)))
    expected = vectors * (1 + values**2).sqrt() @ vectors.T
    found = symmetric_root(torch.linalg.cholesky(torch.eye(size) + spread @ spread.T))
    assert_close(found, expected, rtol=0, atol=1e-13 * (1 + values.max().item() ** 2))


def test_rotations_favour_no_member():
    anomalies = torch.tensor([3.0, -1, -1, -1]).double().expand(4000, 4)[..., None]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        mixed = rotated(anomalies, Noise())[..., 0]
    assert mixed.mean(0).abs().max() < 0.12
    assert_close(mixed.square().mean(0), torch.full((4,), 3.0).double(), rtol=0.06, atol=0)


@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize(("count", "local"), [(3, None), (8, None), (3, ring(5))])
def test_gradients_are_right_at_repeated_eigenvalues(update, count, local):
    y = with_gaps(5, 5).expand(2, -1, -1)

    def outputs(slope, scale):
        model = walk(
            5,
            dynamics=lambda x: Deterministic(slope * x.sin()),
            emission=lambda x: Normal(x, scale),
        )
        options = {"update": update, "inflation": 1.05, "rotate": True, "localization": local}
        out = EnsembleKalmanFilter(model, count, **options).smooth(y, [5, 2], seed=0)
        return out.log_likelihood.sum() + out.members.square().sum()

    values = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (0.9, 0.7)]
    assert torch.autograd.gradcheck(outputs, values)


@pytest.mark.parametrize(("count", "size"), [(8, 2), (5, 7)])
def test_float32_with_tiny_noise(count, size):
    read = normal(size, 3).float()
    model = StateSpaceModel(
        lambda: Normal(torch.zeros(3), 1.0), Deterministic, lambda x: Normal(x @ read.T, 1e-4)
    )
    y = read.sum(1).expand(3, -1)
    found = EnsembleKalmanFilter(model, count).filter(y, seed=0)
    assert found.members.dtype == torch.float32
    assert ((found.members @ read.T - y[:, None]).abs() < 5e-4).all()


class Largest(TorchDispatchMode):
    size = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.size = max(
            [self.size, *(x.numel() for x in tree_leaves(result) if torch.is_tensor(x))]
        )
        return result


@pytest.mark.slow
@pytest.mark.parametrize("update", UPDATES)
@pytest.mark.parametrize("is_local", [False, True])
def test_the_largest_tensor_is_linear_in_the_state_size(update, is_local):
    sizes = []
    for dim in (400, 4000):
        with Largest() as largest:
            options = {"update": update, "localization": ring(dim) if is_local else None}
            engine = EnsembleKalmanFilter(Lorenz96(dim), 5, rotate=True, **options)
            engine.smooth(normal(2, dim), seed=0).log_likelihood.backward()
        sizes.append(largest.size)
    assert sizes[1] <= 10 * sizes[0]
    assert sizes[1] <= 4000 * 5 * 2  # the members of both steps


def test_lorenz_steps_follow_the_differential_equation():
    def velocity(_, x):
        return [(x[(i + 1) % 6] - x[i - 2]) * x[i - 1] - x[i] + 8 for i in range(6)]

    x = 3 * normal(6)
    expected = solve_ivp(velocity, (0, 0.01), x.numpy(), rtol=1e-11, atol=1e-11).y[:, -1]
    found = Lorenz96(6, step_size=0.01).double().dynamics(x).mean
    assert_close(found, torch.tensor(expected), rtol=0, atol=1e-6)


@torch.no_grad()
def test_seven_members_track_lorenz_only_with_localization():
    y, truth = EnsembleKalmanFilter(Lorenz96()).sample(200, seed=0)
    errors = []
    for local in (ring(40, 4), None):
        engine = EnsembleKalmanFilter(Lorenz96(), 7, inflation=1.04, localization=local)
        errors.append((engine.filter(y, seed=0).mean - truth)[100:].square().mean().sqrt())
    assert errors[0] < 0.35 < 1 < errors[1]


@pytest.mark.slow
def test_fit_learns_the_noise_and_a_file_keeps_the_localization(tmp_path):
    y = EnsembleKalmanFilter(Lorenz96(6, observation_noise=0.5)).sample(4, num_samples=30, seed=0).y
    engine = EnsembleKalmanFilter(Lorenz96(6), 5, localization=ring(6))
    torchssm.fit(engine, y.detach(), max_iter=40, seed=0)
    assert engine.model.observation_noise.item() == pytest.approx(0.5, abs=0.1)
    torchssm.save(engine, tmp_path / "model.safetensors")
    assert torch.equal(torchssm.load(tmp_path / "model.safetensors")(y, seed=0), engine(y, seed=0))


@pytest.mark.parametrize("update", UPDATES)
def test_no_option_waits_for_an_accelerator_in_the_time_loop(update):
    options = {"update": update, "rotate": True, "inflation": 1.1, "localization": ring(5)}
    engine = on_device(EnsembleKalmanFilter(Lorenz96(5), 3, **options))
    y = with_gaps(5, 5).expand(2, -1, -1)
    run(engine, "smooth", y, {}, 2)  # The first call copies the tables of neighbours.
    assert not run(engine, "smooth", y, {}, 3)[1] - run(engine, "smooth", y, {}, 2)[1]


@pytest.mark.parametrize(
    ("pieces", "options", "message"),
    [
        ({"dynamics": lambda x, time: Normal(x / (time - 2), 1.0)}, {}, "not finite.*step 2"),
        ({"emission": lambda x, time: Normal(x, 1 - time)}, {}, "noise variance.*step 1"),
        ({"emission": Deterministic}, {}, "noise variance.*step 0"),
        ({"emission": lambda x: VonMises(x, 1.0)}, {}, "VonMises. Use ParticleFilter"),
        ({"initial": lambda: Categorical(torch.ones(2, 3)[None, None])}, {}, "needs real states"),
        ({}, {"localization": ring(3)}, "places 3 state coordinates"),
        (
            {"emission": lambda x: MultivariateNormal(x, torch.eye(2).double())},
            {"localization": ring(2)},
            "independent observation noise",
        ),
        ({}, {"num_members": 1}, "at least 2"),
        ({}, {"inflation": 0.05}, "factor of at least 1"),
        ({}, {"update": "etkf"}, "'square_root', 'perturbed'"),
    ],
)
def test_errors_name_the_cause(pieces, options, message):
    with pytest.raises(ValueError, match=message):
        EnsembleKalmanFilter(walk(2, **pieces), **options)(normal(4, 2))


@pytest.mark.parametrize(
    "change",
    [{"radius": 0}, {"positions": [0, math.nan]}, {"period": [1, 2]}, {"obs_positions": [[0, 1]]}],
)
def test_localization_checks_its_arguments(change):
    with pytest.raises(ValueError, match=f"{next(iter(change))} must"):
        Localization(**{"positions": [0, 1], "radius": 1} | change)


def test_a_particle_filter_runs_noiseless_dynamics_until_it_needs_their_density():
    engine = ParticleFilter(walk(dynamics=Deterministic), 20)
    assert engine(normal(3, 1), seed=0).isfinite()
    with pytest.raises(NotImplementedError, match="has no density"):
        engine.smooth(normal(3, 1), seed=0)
