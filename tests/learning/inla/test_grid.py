"""The dynamic grid alone, on streams whose posteriors are known."""

import io
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from torchssm.learning._inla.grid import Grid, check_size
from torchssm.learning._inla.interpolation import Interpolant, Stencil, blend

close = torch.testing.assert_close


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def randn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def standard_prior(points):
    return -(points.square() + math.log(math.tau)).sum(1) / 2


class Stream:
    """Feeds a grid. The state of a point is the point itself, so that it can be checked."""

    log_prior = staticmethod(standard_prior)

    def exact(self, count):
        return lambda points: (self.log_likelihood(points, 0, count), (points.clone(),))

    def start(self, centre, cov, **options):
        self.count, self.moves, self.largest = 20, 0, 0
        self.grid = Grid.start(centre, cov, self.exact(20), self.log_prior, ["free"], **options)
        return self.grid

    def advance(self, end, replay=0, stride=1):
        for t in range(self.count + stride, end + 1, stride):
            gain = self.log_likelihood(self.grid.points, t - stride, t)
            exact = self.exact(t) if t <= replay else None
            self.moves += self.grid.update(gain, self.grid.states, exact)
            self.count, self.largest = t, max(self.largest, len(self.grid))


class Regression(Stream):
    """Unit noise and nearly collinear regressors: a narrow, straight ridge."""

    def __init__(self, size, steps=2000):
        self.x = 1 + 0.05 * randn(steps, size)
        self.y = self.x.sum(1) / 2 + randn(steps, seed=1)

    def log_likelihood(self, points, first, end):
        return standard_prior(self.y[first:end] - points @ self.x[first:end].T)

    def posterior(self, count):
        x = self.x[:count]
        cov = (x.T @ x + torch.eye(x.shape[1])).inverse()
        return cov @ x.T @ self.y[:count], cov


class NormalGamma(Stream):
    """An unknown mean and log-precision: a skewed funnel, with Student and gamma marginals."""

    y = 1 + 2 * randn(1000)

    @staticmethod
    def log_prior(points):
        mean, log_precision = points.T
        return (
            2.5 * log_precision - log_precision.exp() * (1 + mean**2 / 2) - math.log(math.tau) / 2
        )

    def log_likelihood(self, points, first, end):
        errors = (self.y[first:end] - points[:, :1]) * (points[:, 1:] / 2).exp()
        return standard_prior(errors) + (end - first) * points[:, 1] / 2

    def check(self, tolerance):
        n, y = self.count, self.y[: self.count].numpy()
        centre, shape = y.sum() / (n + 1), 2 + n / 2
        rate = 1 + (y @ y - (n + 1) * centre**2) / 2
        laws = (
            stats.t(2 * shape, centre, (rate / shape / (n + 1)) ** 0.5),
            stats.gamma(shape, scale=1 / rate),
        )
        found = self.grid.summarize(lambda x: torch.stack([x[:, 0], x[:, 1].exp()], 1))
        for i, (law, mode) in enumerate(zip(laws, (centre, (shape - 1) / rate), strict=True)):
            expected = tensor([mode, law.mean(), law.std(), *law.interval(0.95)])
            close(torch.stack(found)[:, i], expected, rtol=0, atol=tolerance * law.std())
        evidence = math.lgamma(shape) - shape * math.log(rate) - math.log(n + 1) / 2
        evidence -= n / 2 * math.log(math.tau)
        assert self.grid.log_evidence == pytest.approx(evidence, abs=tolerance)


class Banana(Stream):
    """One sensor sees a, and a far sharper one sees b - a^2: a narrow, curved ridge."""

    noise = tensor([1.0, 0.2])
    y = tensor([0.3, -0.2]) + noise * randn(1000, 2)

    @staticmethod
    def log_prior(points):
        return standard_prior(Banana.straighten(points))

    @staticmethod
    def straighten(points):
        return torch.stack([points[:, 0], points[:, 1] - points[:, 0] ** 2], 1)

    def log_likelihood(self, points, first, end):
        errors = (self.y[first:end] - self.straighten(points)[:, None]) / self.noise
        return -errors.square().sum((1, 2)) / 2


def funnel(**options):
    stream = NormalGamma()
    stream.start(tensor([1.0, -1.4]), tensor([0.2, 0.1]).diag(), **options)
    return stream


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 2, 3, 4])
def test_a_normal_posterior_stays_exact_under_the_cap_with_rare_moves(size):
    stream = Regression(size)
    grid = stream.start(*stream.posterior(20), max_points=3000)
    stream.advance(2000, stride=10)
    mean, cov = stream.posterior(2000)
    found, std = grid.summarize(), cov.diag().sqrt()
    expected = torch.stack([mean, mean, std, mean - 1.96 * std, mean + 1.96 * std])
    errors = ((torch.stack(found) - expected) / std).abs()
    assert errors[1:3].max() < 0.005
    assert errors[3:].max() < 0.03
    assert errors[0].max() < 0.1
    at_mean = stream.log_likelihood(mean[None], 0, 2000) + standard_prior(mean[None])
    assert grid.log_evidence == pytest.approx(at_mean + (math.tau * cov).logdet() / 2, abs=2e-3)
    close(grid.states[0], grid.points, rtol=0, atol=1e-5)
    assert 0 < stream.moves <= 20
    assert stream.largest <= 3000


def test_a_skewed_posterior_is_summarised_well_below_the_spacing():
    stream = funnel()
    for end in (20, 100, 1000):
        stream.advance(end)
        stream.check(0.03)
    assert stream.moves <= 12


def test_a_curved_ridge_is_followed():
    stream = Banana()
    grid = stream.start(tensor([0.3, -0.1]), 0.05 * torch.eye(2))
    for end in (20, 100, 1000):
        stream.advance(end)
        variance = 1 / (1 + end / stream.noise**2)
        mean, std = variance * stream.y[:end].sum(0) / stream.noise**2, variance.sqrt()
        found = grid.summarize(stream.straighten)
        for value, score in ((found.mean, 0), (found.lower, -1.96), (found.upper, 1.96)):
            assert ((value - mean) / std - score).abs().max() < 0.05


def test_a_first_grid_that_misses_heals_while_the_data_can_be_replayed():
    stream = NormalGamma()
    grid = stream.start(tensor([3.0, 0.5]), tensor([0.02, 0.01]).diag(), settle=False)
    assert grid.points[:, 0].min() > 2
    stream.advance(100, replay=30)
    stream.check(0.03)


def test_without_replay_an_edge_advances_one_spacing_a_step_and_warns():
    stream = Regression(1)
    mean, cov = stream.posterior(20)
    grid = stream.start(mean + 15 * cov[0].sqrt(), cov, settle=False)
    before = grid.points[:, 0].sort().values
    with pytest.warns(RuntimeWarning, match="edge of the grid"):
        stream.advance(21)
    close(grid.points.min(), 2 * before[0] - before[1])
    assert grid.points.max() < before[-1]
    with pytest.warns(RuntimeWarning, match="edge of the grid"):
        stream.advance(200)
    mean, cov = stream.posterior(200)
    assert (grid.summarize().mean - mean).abs() < 0.01 * cov.sqrt()


def test_one_coarse_axis_gets_midpoints_and_old_points_stay():
    def exact(points):
        return points[:, 0] * 0, ()

    def log_prior(points):
        return standard_prior(points / tensor([1.0, 2.0]))

    grid = Grid.start(tensor([0.0, 0.0]), tensor([1.0, 4.0]).diag(), exact, log_prior, [])
    assert grid.update(-(grid.points[:, 0] ** 2), ())
    close(grid.points[:, 0].round(decimals=6).unique().diff().mean(), tensor(0.4))
    close(grid.points[:, 1].round(decimals=6).unique().diff().mean(), tensor(1.6))
    close(grid.log_density, log_prior(grid.points) - grid.points[:, 0] ** 2)


def test_impossible_points_stay_impossible_and_their_states_are_not_read():
    stream = funnel()
    grid = stream.grid
    is_out = grid.points[:, 0] > 2.5
    states = (grid.points.masked_fill(is_out[:, None], math.nan),)
    grid.update(torch.zeros(len(grid)).masked_fill(is_out, -math.inf), states)
    stream.advance(200)
    assert stream.moves
    assert grid.states[0].isfinite().all()
    assert grid.weights[grid.points[:, 0] > 2.9].sum() == 0
    stream.check(0.05)


def test_a_posterior_too_spread_for_the_cap_warns():
    def exact(points):
        return points[:, 0] * 0, ()

    def spike_and_slab(points):
        return torch.logaddexp(standard_prior(points), standard_prior(points / 300) - 3)

    with pytest.warns(RuntimeWarning, match="does not fit on 40 points"):
        grid = Grid.start(tensor([0.0]), tensor([[1.0]]), exact, spike_and_slab, [], 40)
    assert len(grid) <= 40


@settings(max_examples=10, deadline=None, derandomize=True)
@given(seed=st.integers(0, 1000), rank=st.integers(0, 3))
def test_interpolation_is_exact_for_quadratics_and_keeps_covariances_valid(seed, rank):
    sites = torch.cartesian_prod(*[torch.arange(-3.0, 4).double()] * 2)
    queries, form = 3 * randn(20, 2, seed=seed), randn(2, 2, seed=seed + 1)

    def quadratic(x):
        return ((x @ form) * (x + 1)).sum(1)

    interpolant = Interpolant(sites, quadratic(sites), sites.square().sum(1))
    stencil = interpolant.stencil(queries)
    close(interpolant(queries, stencil), quadratic(queries))
    roots = randn(len(sites), 3, rank, seed=seed)
    (cov,) = blend((roots @ roots.mT,), ["covariance"], stencil)
    assert torch.equal(cov, cov.mT)
    assert torch.linalg.eigvalsh(cov).min() > -1e-10
    (same,) = blend((roots @ roots.mT,), ["covariance"], interpolant.stencil(sites))
    close(same, roots @ roots.mT)


def test_a_saved_grid_resumes_exactly():
    stream, resumed, file = funnel(), funnel(), io.BytesIO()
    stream.advance(60)
    torch.save(stream.grid.state_dict(), file)
    file.seek(0)
    resumed.grid = Grid.from_state_dict(torch.load(file, weights_only=True), stream.log_prior)
    resumed.count = 60
    stream.advance(300)
    resumed.advance(300)
    assert resumed.moves
    assert torch.equal(resumed.grid.log_density, stream.grid.log_density)


@pytest.mark.parametrize(("value", "message"), [(math.nan, "of nan"), (-math.inf, "impossible")])
def test_a_bad_update_is_refused_and_changes_nothing(value, message):
    grid = funnel().grid
    before = grid.log_density
    with pytest.raises(ValueError, match=message):
        grid.update(torch.full_like(before, value), ())
    assert torch.equal(grid.log_density, before)
    assert len(grid.states) == 1


@pytest.mark.parametrize(("size", "message"), [(0, "1 to 6"), (7, "1 to 6"), (5, "at least")])
def test_too_many_parameters_are_refused(size, message):
    with pytest.raises(ValueError, match=message):
        check_size(size, 4000)


def test_states_in_very_different_units_blend_as_in_equal_ones():
    roots = torch.randn(2, 3, 3, generator=torch.Generator().manual_seed(0)).double()
    covs, units = roots @ roots.mT, torch.tensor([1e-9, 1.0, 1e9]).double()
    stencil = Stencil(torch.tensor([[0, 1]]), torch.tensor([[1.0, 0.0]]).double())
    (blended,) = blend((covs * units.outer(units),), ["covariance"], stencil)
    torch.testing.assert_close(blended / units.outer(units), covs[:1])


def test_parameters_in_very_different_units_get_a_first_grid():
    units = torch.tensor([1e9, 1.0, 1e9]).double()
    cov = (torch.eye(3).double() + 1) * units.outer(units)
    target = torch.distributions.MultivariateNormal(0 * units, cov)
    grid = Grid.start(0 * units, cov, lambda x: (0 * x[:, 0], ()), target.log_prob, [])
    assert abs(grid.log_evidence) < 1e-3
