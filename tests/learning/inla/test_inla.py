"""Sequential INLA against dense offline grids, and against each model's own filter."""

import functools
import io
import math

import pytest
import torch
from torch.distributions import Gamma, InverseGamma, LogNormal, Normal, Poisson, VonMises
from torch.utils._pytree import tree_leaves

from torchssm import LinearGaussianSSM, ParticleFilter, StateSpaceModel, filters, structural
from torchssm.data import load_dataset
from torchssm.learning import SequentialINLA
from torchssm.learning._inla import sequential as _inla
from torchssm.learning._inla.filters import filters_for
from torchssm.learning._inla.grid import Grid
from torchssm.learning._inla.start import find_peak
from torchssm.learning._priors.coordinates import Coordinates
from torchssm.models import ARMA
from torchssm.parameters import Positive, Real

close = functools.partial(torch.testing.assert_close, rtol=1e-8, atol=1e-8)
linspace = functools.partial(torch.linspace, dtype=torch.float64)
tensor = functools.partial(torch.tensor, dtype=torch.float64)

NILE_PRIORS = {"noise_variance": LogNormal(9.0, 2.0), "level.variance": LogNormal(7.0, 2.0)}
SENSOR_PRIORS = {
    "transition": Normal(0.0, 1.0),
    "transition_cov": InverseGamma(1.0, 0.01),
    "observation_cov": InverseGamma(1.0, 0.001),
}


def with_priors(model, priors):
    for name, prior in priors.items():
        model.set_prior(name, prior)
    return model


def local_level():
    return with_priors(structural.Structural(structural.Level()), NILE_PRIORS)


def nile():
    return load_dataset("nile").y[0].double()


def dense(axes, logs, priors, log_likelihood):
    """Return the evidence and each marginal's mean, deviation and interval, on a product grid."""
    values = [x.exp() if log else x for x, log in zip(axes, logs, strict=True)]
    mesh = torch.meshgrid(*values, indexing="ij")
    density = log_likelihood(*mesh)
    for x, log, prior in zip(mesh, logs, priors.values(), strict=True):
        density = density + prior.log_prob(x) + (x.log() if log else 0)
    evidence = density.flatten().logsumexp(0)
    weights, marginals = (density - evidence).exp(), {}
    for axis, (name, x) in enumerate(zip(priors, values, strict=True)):
        mass = weights.movedim(axis, 0).flatten(1).sum(1)
        assert mass[0] + mass[-1] < 1e-4
        cdf, mean = mass.cumsum(0) - mass / 2, mass @ x
        levels = tensor([0.025, 0.975])
        above = torch.searchsorted(cdf, levels)
        share = (levels - cdf[above - 1]) / (cdf[above] - cdf[above - 1])
        marginals[name] = mean, (mass @ (x - mean) ** 2).sqrt(), *x[above - 1].lerp(x[above], share)
    return evidence + sum((x[1] - x[0]).log() for x in axes), marginals, weights


def scalar_filter(y, mean, variance, slope, drift, noise):
    """Filter y, from the moments of the state a step before. Also return the last ones."""
    total = 0.0
    for value in y.tolist():
        mean, variance = slope * mean, slope**2 * variance + drift
        error, spread = value - mean, variance + noise
        total = total - 0.5 * ((math.tau * spread).log() + error**2 / spread)
        mean, variance = mean + variance / spread * error, variance * noise / spread
    return total, mean, variance


@functools.cache
def nile_offline():
    y, last = nile()[:, 0], []

    def log_likelihood(noise, drift):
        total, *moments = scalar_filter(y[1:], y[0], noise, 1.0, drift, noise)
        last.extend([*moments, drift, noise])
        return total - 0.5 * math.log(math.tau)

    axes = linspace(7.5, 11, 150), linspace(1, 11, 150)
    return *dense(axes, (True, True), NILE_PRIORS, log_likelihood), last


@functools.cache
def sensors():
    """The three sensors of Bhattacharya and Wilson, whitened so that its noise is spherical."""
    distances = tensor([[0, 1, 3], [1, 0, 10**0.5], [3, 10**0.5, 0]])
    rows = torch.linalg.cholesky((-2 / 3 * distances).exp()).inverse().sum(1, keepdim=True)
    kinds = {"transition_covariance": "spherical", "observation_covariance": "spherical"}
    one = tensor([[1.0]])
    model = LinearGaussianSSM.from_parameters(
        0 * one[0], 0.04 * one, 0.35 * one, one / 28.5, rows, torch.eye(3).double() / 250, **kinds
    )
    y = model.sample(1000, seed=0).y.detach()
    model.transition, model.transition_cov, model.observation_cov = 0.0, 1.0, 1.0
    return with_priors(model.freeze().unfreeze(*SENSOR_PRIORS), SENSOR_PRIORS), y, rows[:, 0]


@functools.cache
def sensors_offline():
    _, y, rows = sensors()
    size = rows.square().sum()
    signal = y @ rows / size  # sufficient for the state; the rest is pure noise
    rest = (y - signal[:, None] * rows).square().sum()

    def log_likelihood(slope, drift, noise):
        zero, seen = torch.zeros_like(slope), noise / size
        first, *state = scalar_filter(signal[:1], zero, zero, 0.0, 0.04, seen)
        total = first + scalar_filter(signal[1:], *state, slope, drift, seen)[0]
        return total - len(y) * ((math.tau * noise).log() + size.log() / 2) - rest / noise / 2

    axes = linspace(0.16, 0.54, 40), linspace(-3.65, -3.05, 40), linspace(-5.72, -5.32, 40)
    return dense(axes, (False, True, True), SENSOR_PRIORS, log_likelihood)


def assert_matches(report, offline):
    for name, (mean, std, lower, upper) in offline[1].items():
        assert abs(report.mean[name].flatten()[0] - mean) < 0.1 * std
        width = (report.upper[name] - report.lower[name]).flatten()[0]
        assert abs(width / (upper - lower) - 1) < 0.1
    assert abs(report.log_evidence - offline[0]) < 0.1


def misplace_first_grid(monkeypatch, shift, shrink):
    """Move and narrow the first grid, and keep it from settling before the next observation."""

    def misplaced(*arguments):
        mode, cov = find_peak(*arguments)
        return mode + shift * cov.diagonal().sqrt(), cov * shrink**2

    monkeypatch.setattr(_inla, "find_peak", misplaced)
    monkeypatch.setattr(Grid, "start", functools.partial(Grid.start, settle=False))


@pytest.fixture(scope="module")
def after_nile():
    return SequentialINLA(local_level()).update(nile())


@pytest.mark.slow
@pytest.mark.parametrize(("misses", "replay"), [(False, 0), (True, 200)])
@pytest.mark.parametrize("problem", ["nile", "sensors"])
def test_matches_a_dense_offline_grid(problem, misses, replay, monkeypatch):
    model, y = (local_level(), nile()) if problem == "nile" else sensors()[:2]
    offline = nile_offline() if problem == "nile" else sensors_offline()
    if misses:
        misplace_first_grid(monkeypatch, shift=4.0, shrink=0.5)
    inla = SequentialINLA(model, replay=replay).update(y[:20])
    if misses:
        values = inla._values(inla._grid.points)
        lowest = {name: x.flatten(1)[:, 0].min() for name, x in values.items()}
        assert any(lowest[name] > marginal[0] for name, marginal in offline[1].items())
    assert_matches(inla.update(y[20:]).report(), offline)


def test_a_miss_that_no_kept_data_can_mend_warns(monkeypatch):
    misplace_first_grid(monkeypatch, shift=4.0, shrink=0.5)
    with pytest.warns(RuntimeWarning, match="edge of the grid"):
        SequentialINLA(local_level(), replay=0).update(nile()[:22])


def test_states_and_forecasts_average_over_parameters(after_nile):
    assert_matches(after_nile.report(), nile_offline())
    *_, weights, (mean, variance, drift, noise) = nile_offline()
    report, forecast = after_nile.report(), after_nile.forecast(3, seed=0)
    average = (weights * mean).sum()
    spread = (weights * (variance + (mean - average) ** 2)).sum()
    near = functools.partial(torch.testing.assert_close, rtol=1e-3, atol=0)
    near(report.state_mean[0], average)
    near(report.state_cov[0, 0], spread)
    third = Normal(mean, (variance + 3 * drift + noise).sqrt())
    near(forecast.variance[2, 0], spread + (weights * (3 * drift + noise)).sum())
    near((weights * third.cdf(forecast.quantile(0.1)[2, 0])).sum(), tensor(0.1))
    density = (weights * third.log_prob(tensor(900.0)).exp()).sum()
    near(forecast.log_prob([math.nan, math.nan, 900.0]), density.log())
    draws = forecast.sample(2000, seed=0)
    assert ((draws.mean(0) - forecast.mean).abs() < 4 * (forecast.variance / 2000).sqrt()).all()
    assert ((draws.var(0) / forecast.variance - 1).abs() < 0.15).all()


@pytest.mark.slow
def test_track_stacks_the_reports(after_nile):
    history = SequentialINLA(local_level()).track(nile(), every=15)
    assert history.step.tolist() == [30, 45, 60, 75, 90, 100]
    close([x[-1] for x in tree_leaves(history)], tree_leaves(after_nile.report()))


def test_resuming_equals_not_stopping():
    inla = SequentialINLA(local_level(), replay=30)
    for piece in nile().tensor_split([7, 25, 60]):  # in the warm-up, in the replay, and after
        torch.save(inla.update(piece).state_dict(), file := io.BytesIO())
        file.seek(0)
        inla = SequentialINLA(local_level()).load_state_dict(torch.load(file, weights_only=True))
    whole = SequentialINLA(local_level(), replay=30).update(nile())
    close(tuple(inla.report()), tuple(whole.report()), rtol=1e-12)
    assert not inla.state_dict()["kept"]


class Counts(StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.slope, self.variance = Real(0.3), Positive(0.2)
        self.set_prior("slope", Normal(0.0, 0.5)).set_prior("variance", Gamma(4.0, 20.0))

    def initial(self):
        return Normal(2 + self.slope, 1.0)

    def dynamics(self, x, time):
        return Normal(2 + self.slope * x + 0.2 * time.sin(), self.variance.sqrt())

    def emission(self, x):
        return Poisson(x.exp())


class Heading(StateSpaceModel):
    def __init__(self):
        super().__init__()
        self.turn = Real(0.0)
        self.set_prior("turn", Normal(0.0, 0.1))

    def initial(self):
        return Normal(math.pi + 0 * self.turn, 0.1)

    def dynamics(self, x):
        return Normal(x + self.turn, 0.05)

    def emission(self, x):
        return VonMises(x, 100.0)


def assert_filters_agree(model, y, tolerance, **given):
    for name, parameter in model.named_constrained():
        if parameter.prior is None:
            model.freeze(name)
    coordinates = Coordinates(model)
    points = coordinates.start + tensor([[0.0], [0.2], [-0.3]])
    with torch.no_grad():
        at_points = filters_for(model)(coordinates, points)
        total, (mean, cov) = at_points.start(model.prepare_batch(y, **given), warmup=12)
        for row, point in enumerate(points):
            with coordinates.at(point):
                own = model.filter(y, **given)
            expected = own.log_likelihood, own.mean[-1], own.cov[-1]
            close((total[row], mean[row], cov[row]), expected, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize(
    "engine",
    [
        filters.ExtendedKalmanFilter,
        filters.UnscentedKalmanFilter,
        filters.LaplaceFilter,
        filters.AssumedDensityFilter,
    ],
)
def test_each_point_runs_the_engine_s_own_filter(engine):
    y = tensor([9, 25, math.nan, 14, 30])
    assert_filters_agree(engine(Counts().double()), y, 1e-4)


@pytest.mark.parametrize("kind", ["inputs", "stationary", "diffuse", "times", "arma"])
def test_each_point_runs_the_model_s_own_kalman_filter(kind):
    torch.manual_seed(0)
    y, inputs = torch.randn(14, 2).double(), torch.randn(14, 1).double()
    y[0, 1] = y[3] = y[5, 0] = math.nan
    given = {"inputs": inputs}
    if kind in ("inputs", "stationary"):
        model = LinearGaussianSSM(2, 2, 1, start="known" if kind == "inputs" else kind)
        model.observation_cov, model.transition_input = [[1, 0.5], [0.5, 2]], [[1.0], [-1.0]]
        model.set_prior("observation", Normal(0.0, 1.0))
    elif kind == "arma":
        model, y, given = ARMA(2, 1).set_prior("ar", Normal(0.0, 1.0)), y[:, 1], {}
    else:
        y = y[:, 1]
        if kind == "diffuse":
            model = structural.Trend() + structural.Seasonal(4) + structural.Regression(1)
        else:
            model = structural.Structural(structural.OrnsteinUhlenbeck())
            given = {"times": torch.rand(14).cumsum(0)}
        model.set_prior("noise_variance", LogNormal(0.0, 1.0))
    assert_filters_agree(model.double(), y, 1e-7, **given)


@pytest.mark.parametrize(("time_unit", "input_unit"), [(86400.0, 1.0), (1.0, 1e6), (1e-6, 1e-6)])
def test_units_do_not_bend_a_diffuse_start(time_unit, input_unit):
    y, inputs = torch.randn(2, 14, 1, generator=torch.Generator().manual_seed(0)).double()
    model = (structural.IntegratedWiener(2) + structural.Regression(1)).double()
    model.integrated_wiener.variance = time_unit**-5
    model.set_prior("noise_variance", LogNormal(0.0, 1.0))
    times = time_unit * linspace(0, 13, 14) ** 1.2
    assert_filters_agree(model, y, 1e-7, inputs=input_unit * inputs, times=times)


def test_a_point_that_overflows_under_a_diffuse_start_spoils_no_other():
    model, y = local_level().double(), nile()[:5]
    coordinates = Coordinates(model)
    points = coordinates.start + tensor([[0.0], [1e3], [0.0]])
    with torch.no_grad():
        total, _ = filters_for(model)(coordinates, points).start(model.prepare_batch(y), warmup=3)
        close(total, tensor([model(y), -math.inf, model(y)]))


def test_an_engine_resumes_forecasts_and_keeps_its_model():
    engine = filters.UnscentedKalmanFilter(Counts())
    y, before = engine.sample(12, seed=0).y, [x.clone() for x in engine.state_dict().values()]
    first = SequentialINLA(engine, warmup=5, replay=0).update(y[:8])
    second = SequentialINLA(engine).load_state_dict(first.state_dict())
    close(tuple(second.update(y[8:]).report()), tuple(first.update(y[8:]).report()))
    close(list(engine.state_dict().values()), before)
    assert first.report().mean.keys() == {"slope", "variance"}
    forecast, evidence = first.forecast(1), first.report().log_evidence
    assert forecast.sample(5, seed=0).shape == (5, 1, 1)
    gain = first.update(y[-1:]).report().log_evidence - evidence
    close(forecast.log_prob(y[-1:]), gain, atol=1e-3)
    engine.model.set_prior("slope", Normal(1.0, 1.0)).constrained("slope").set_units(2.0)
    with pytest.raises(ValueError, match="have changed"):
        first.update(y)


def test_a_heading_is_averaged_on_the_circle():
    engine = filters.ExtendedKalmanFilter(Heading().double(), state_angles=[0], obs_angles=[0])
    report = SequentialINLA(engine, warmup=4).update([3.1, -3.1, 3.13, -3.13, math.nan]).report()
    assert report.state_mean.abs() > 3.1
    assert report.state_cov < 0.05


def test_a_failed_step_changes_nothing():
    inla = SequentialINLA(local_level()).update(nile()[:25])
    before = inla.report()
    with pytest.raises(ValueError, match="step 25"):
        inla.update([1e200])
    close(tuple(inla.report()), tuple(before))


def test_refusals(after_nile):
    wide = LinearGaussianSSM(3, 1).freeze().unfreeze("transition")
    with pytest.raises(ValueError, match=r"got 9.*Freeze"):
        SequentialINLA(wide.set_prior("transition", Normal(0.0, 1.0)))
    with pytest.raises(ValueError, match="needs a prior"):
        SequentialINLA(structural.Structural(structural.Level()))
    with pytest.raises(TypeError, match="LaplaceFilter"):
        SequentialINLA(ParticleFilter(Counts()))
    with pytest.raises(ValueError, match="warmup=20"):
        SequentialINLA(local_level()).update(nile()[:5]).report()
    with pytest.raises(ValueError, match="unidentified"):
        SequentialINLA(local_level(), warmup=2).update([math.nan, math.nan])
    with pytest.raises(ValueError, match="one stream"):
        after_nile.update(torch.zeros(2, 5, 1))
    with pytest.raises(ValueError, match="had times"):
        after_nile.update([1.0], times=[0.0])
    other = local_level().set_prior("noise_variance", LogNormal(0.0, 1.0))
    with pytest.raises(ValueError, match="another model"):
        SequentialINLA(other).load_state_dict(after_nile.state_dict())
