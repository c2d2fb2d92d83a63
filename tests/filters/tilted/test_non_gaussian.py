"""The Laplace filter, the assumed-density filter and expectation propagation."""

import math

import pytest
import torch
from scipy.optimize import brentq
from torch.distributions import (
    Bernoulli,
    Categorical,
    Cauchy,
    Laplace,
    MultivariateNormal,
    Normal,
    Poisson,
    StudentT,
)
from torch.func import functional_call, vmap
from torch.testing import assert_close

from tests.oracles_grid import on_grid
from torchssm import StateSpaceModel
from torchssm import functional as F
from torchssm.filters import (
    AssumedDensityFilter,
    ConvergenceWarning,
    ExpectationPropagation,
    LaplaceFilter,
)
from torchssm.models import PoissonAR

FILTERS = [LaplaceFilter, AssumedDensityFilter]
ENGINES = [*FILTERS, ExpectationPropagation]


@pytest.fixture(autouse=True)
def in_float64():
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(before)


def counts(x):
    return Poisson(x.exp())


def coin(x):
    return Bernoulli(logits=x)


def heavy(scale):
    return lambda x: StudentT(3.0, x, scale)


def scalar(emission, mean=0.0, spread=1.0, rho=0.9):
    """A stationary AR(1) state."""
    noise = spread * (1 - rho**2) ** 0.5
    return StateSpaceModel(
        lambda: Normal(mean, spread), lambda x: Normal(mean + rho * (x - mean), noise), emission
    )


def column(*values):
    return torch.tensor(values, dtype=torch.float64)[:, None]


def linear(state_dim, obs_dim, noise):
    generator = torch.Generator().manual_seed(0)

    def draw(*shape):
        return torch.randn(shape, generator=generator)

    def cov(size):
        root = draw(size, size)
        return root @ root.T + 0.1 * torch.eye(size)

    n, m = state_dim, obs_dim
    mean, start, a, q, c, r = 20 + draw(n), cov(n), draw(n, n) / 2, cov(n), draw(m, n), cov(m)
    model = StateSpaceModel(
        lambda: MultivariateNormal(mean, start),
        lambda x: MultivariateNormal(x @ a.T, q),
        lambda x: MultivariateNormal(x @ c.T, noise * r),
    )
    return model, F.LinearGaussian(mean, start, a, q, c, noise * r)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.parametrize("sizes", [(1, 2, 1.0), (2, 3, 1e-3), (5, 2, 1.0)])
def test_equals_kalman_on_a_linear_model_with_gaps(engine, sizes):
    model, system = linear(*sizes)
    y, lengths = engine(model).sample(6, num_samples=2, seed=0).y, torch.tensor([6, 4])
    y[0, 1, 0], y[0, 3], y[1, 0], y[0, 5, 1] = (torch.nan,) * 4
    for verb, exact in (("filter", F.kalman_filter), ("smooth", F.kalman_smooth)):
        expected = exact(y, system, lengths, backend="torch")
        actual = getattr(engine(model), verb)(y, lengths)
        assert_close(actual[: len(expected)], tuple(expected), rtol=0, atol=1e-8)
    if engine is ExpectationPropagation:
        assert_close(actual.refined_log_likelihood, expected.log_likelihood, rtol=0, atol=1e-8)
        assert actual.num_sweeps.tolist() == [0, 0]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_coordinate_known_exactly(engine):
    scale, a = torch.tensor([1.0, 0.0]), torch.tensor([[0.8, 1.0], [0.0, 1.0]])
    model = StateSpaceModel(
        lambda: Normal(torch.ones(2), scale),
        lambda x: Normal(x @ a.T, scale),
        lambda x: Normal(x[..., :1], 1.0),
    )
    one, y = torch.eye(1), column(1, 3, 2)
    system = F.LinearGaussian(torch.ones(2), scale.diag(), a, scale.diag(), torch.eye(1, 2), one)
    expected = F.kalman_smooth(y, system, backend="torch")
    assert_close(engine(model).smooth(y)[:4], tuple(expected), rtol=0, atol=1e-8)


@pytest.mark.parametrize(("mean", "count"), [(0, 0), (0, 3), (0, 10**6), (40, 0), (-30, 50)])
def test_laplace_finds_the_peak_where_newton_would_overshoot_or_crawl(mean, count):
    peak = brentq(lambda x: count - math.exp(x) - (x - mean) / 4, -50, 50, xtol=1e-14)
    curvature = math.exp(peak) + 1 / 4
    height = count * peak - math.exp(peak) - math.lgamma(count + 1) - (peak - mean) ** 2 / 8
    result = LaplaceFilter(scalar(counts, float(mean), 2.0)).filter(column(count))
    assert result.mean.item() == pytest.approx(peak, abs=1e-9)
    assert result.cov.item() == pytest.approx(1 / curvature, rel=1e-8)
    assert result.log_likelihood.item() == pytest.approx(height - math.log(4 * curvature) / 2)


@pytest.mark.parametrize(
    ("emission", "value"),
    [(heavy(0.1), 1.0), (heavy(0.01), 5.0), (heavy(0.5), 100.0), (lambda x: Normal(x * x, 0.3), 4)],
)
def test_laplace_finds_the_highest_peak_where_the_density_is_not_concave(emission, value):
    grid = torch.linspace(0, 6, 60001)
    peak = grid[(emission(grid).log_prob(torch.tensor(value)) - grid**2 / 2).argmax()]
    result = LaplaceFilter(scalar(emission)).filter(column(value))
    assert result.mean.abs().item() == pytest.approx(peak.item(), abs=1e-4)
    assert result.cov.item() > 0


@pytest.mark.parametrize(
    ("emission", "spread", "value", "tolerance"),
    [
        (counts, 1.0, 0, 1e-8),
        (counts, 1.0, 10**5, 1e-8),
        (counts, 10.0, 0, 1e-3),
        (coin, 3.0, 1, 1e-5),
        (heavy(0.5), 1.0, 4.0, 1e-4),
        (heavy(0.01), 1.0, 1.0, 1e-3),
        (heavy(0.01), 1.0, 5.0, 2e-2),
        (lambda x: Laplace(x, 0.01), 1.0, 1.0, 5e-2),
    ],
)
def test_one_quadrature_update_matches_a_fine_grid(emission, spread, value, tolerance):
    grid = torch.linspace(-8 * spread - 5, 8 * spread + 5, 100001)
    log_joint = Normal(0.0, spread).log_prob(grid) + emission(grid).log_prob(column(value)[0])
    mean = log_joint.softmax(0) @ grid
    deviation = (log_joint.softmax(0) @ (grid - mean).square()).sqrt()
    result = AssumedDensityFilter(scalar(emission, 0.0, spread)).filter(column(value))
    assert abs(result.mean - mean) / deviation < tolerance
    assert abs(result.cov.sqrt() / deviation - 1) < tolerance
    assert abs(result.log_likelihood - log_joint.logsumexp(0) - grid.diff()[0].log()) < tolerance


@pytest.mark.slow
@pytest.mark.parametrize("emission", [counts, coin, heavy(0.7)], ids=["counts", "coin", "heavy"])
def test_propagation_beats_its_first_pass(emission):
    model = scalar(emission, spread=1.5, rho=0.95)
    y = LaplaceFilter(model).sample(20, seed=0).y.double()
    y[4] = torch.nan
    exact = on_grid(model, y, torch.linspace(-10, 10, 400))
    first, last = AssumedDensityFilter(model).smooth(y), ExpectationPropagation(model).smooth(y)
    assert last.converged
    assert last.num_sweeps > 0
    for field, truth in zip(("mean", "cov"), exact.smoothed, strict=True):
        before, after = ((getattr(x, field).flatten() - truth).norm() for x in (first, last))
        assert after < before
    assert abs(last.refined_log_likelihood - exact.log_likelihood) < 0.05


def test_damping_changes_the_path_but_not_the_fixed_point():
    model, y = scalar(counts), column(0, 0, 7, 1)
    quick, slow = (
        ExpectationPropagation(model, damping=d, sweep_tol=1e-7).smooth(y) for d in (0, 0.5)
    )
    assert quick.num_sweeps < slow.num_sweeps
    assert_close(quick[:5], slow[:5], rtol=0, atol=1e-6)


def test_a_sequence_that_has_not_converged_is_named():
    y = torch.stack([column(*[math.nan] * 3), column(0, 0, 9)])
    with pytest.warns(ConvergenceWarning, match="sequence 1: after 1 sweeps"):
        result = ExpectationPropagation(scalar(counts), max_sweeps=1).smooth(y)
    assert result.converged.tolist() == [True, False]


def test_a_sweep_that_would_give_a_negative_variance_is_undone():
    # Each square has two roots, so every site has negative precision, and together too much.
    model = scalar(lambda x: Normal(x * x, 1.0), mean=0.1, rho=0.99)
    with pytest.warns(ConvergenceWarning):
        result = ExpectationPropagation(model, damping=0, max_sweeps=8).smooth(column(*[2] * 6))
    assert (result.cov > 0).all()
    assert result.residual < 0.1


def test_a_site_with_no_proper_cavity_is_reported():
    model = scalar(lambda x: Cauchy(x, 0.5), spread=2.0, rho=0.99)
    with pytest.warns(ConvergenceWarning, match="1 sites cannot"):
        result = ExpectationPropagation(model, damping=0).smooth(column(0, -4, 4, -4, 4))
    assert not result.converged
    assert result.refined_log_likelihood.isfinite()


def test_likelihood_and_score_of_counts_match_the_grid():
    model = PoissonAR(mu=2 / 0.65, rho=0.35, sigma=0.1**0.5)
    engine = AssumedDensityFilter(model)
    y = engine.sample(25, seed=0).y.double()
    exact, estimate = on_grid(model, y, torch.linspace(0, 6, 200)).log_likelihood, engine(y)
    assert abs(estimate - exact) < 0.02
    scores = (torch.autograd.grad(x, list(model.parameters())) for x in (estimate, exact))
    assert_close(*scores, rtol=0, atol=0.06)


def tracked(values):
    """Two coupled states, seen through two heavy-tailed sensors."""
    return StateSpaceModel(
        lambda: Normal(values[:2], 1.0),
        lambda x: Normal(values[2] * x + 0.2 * x.flip(-1).sin(), values[3]),
        lambda x: StudentT(4.0, x.cumsum(-1), values[4]),
    )


@pytest.mark.slow
@pytest.mark.parametrize("engine", ENGINES)
def test_gradients_match_finite_differences(engine):
    values = torch.tensor([0.1, -0.3, 0.7, 0.5, 0.8], requires_grad=True)
    y = torch.tensor([[0.5, 1.0], [math.nan, 3.0], [math.nan, math.nan], [-1.0, 0.2]])

    def answers(values):
        if engine is ExpectationPropagation:
            return engine(tracked(values), 8, damping=0.0, sweep_tol=1e-3).smooth(y)[:5]
        return engine(tracked(values)).filter(y)

    def total(values):
        return sum(field.sin().sum() for field in answers(values))

    assert torch.autograd.gradcheck(total, values, fast_mode=True, atol=1e-6, rtol=1e-5)
    if engine is LaplaceFilter:
        assert torch.autograd.gradgradcheck(total, values, fast_mode=True)


def test_nodes_that_overflow_spoil_no_gradient():
    spread = torch.tensor(30.0, dtype=torch.float32, requires_grad=True)
    model = StateSpaceModel(lambda: Normal(0 * spread, spread), lambda x: Normal(x, 1.0), counts)
    log_likelihood = AssumedDensityFilter(model)(column(1))
    # Under so wide a prior, the evidence of one count is nearly its density at 0.
    assert log_likelihood.item() == pytest.approx(-math.log(30 * math.tau**0.5), abs=0.01)
    assert torch.autograd.grad(log_likelihood, spread)[0].item() == pytest.approx(-1 / 30, rel=0.05)


@pytest.mark.parametrize("engine", FILTERS)
def test_steps_run_under_vmap_and_in_inference_mode(engine):
    layer, y = engine(PoissonAR(mu=3.0), max_iter=4), column(20, math.nan, 45)
    stacked = {name: torch.stack([p, p + 0.2]).detach() for name, p in layer.named_parameters()}
    together = vmap(lambda values: functional_call(layer, values, (y,)))(stacked)
    second = functional_call(layer, {name: p[1] for name, p in stacked.items()}, (y,))
    with torch.inference_mode():
        first = layer(y)
    assert_close(together, torch.stack([first, second]), rtol=0, atol=1e-9)


def test_impute_averages_the_emission_over_the_smoothed_state():
    engine, y = ExpectationPropagation(scalar(counts)), column(4, math.nan, 9)
    smoothed = engine.smooth(y)
    assert_close(engine.impute(y)[1], (smoothed.mean[1] + smoothed.cov[1, 0] / 2).exp())
    symbols = scalar(lambda x: Categorical(logits=x * torch.tensor([-2.0, 0.0, 2.0])))
    assert LaplaceFilter(symbols).impute(column(2, math.nan, 2))[1] == 2
    with pytest.raises(ValueError, match="finite mean"):
        LaplaceFilter(scalar(lambda x: Cauchy(x, 1.0))).impute(column(0, math.nan))


def test_failures_name_the_step_and_a_remedy():
    with pytest.raises(ValueError, match=r"no peak at sequence 0, step 1.*AssumedDensityFilter"):
        LaplaceFilter(scalar(lambda x: Laplace(x, 0.1)))(column(math.nan, 1))
    with pytest.raises(ValueError, match=r"Quadrature failed at sequence 0, step 0.*valid"):
        AssumedDensityFilter(scalar(Poisson, mean=1.0))(column(1))
    wide = StateSpaceModel(lambda: Normal(torch.zeros(11), 1.0), lambda x: Normal(x, 1.0), counts)
    with pytest.raises(ValueError, match="use LaplaceFilter"):
        AssumedDensityFilter(wide)(torch.ones(1, 11))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("damping", 1),
        ("sweep_tol", -1),
        ("max_sweeps", 0),
        ("max_iter", 0),
        ("num_points", 2),
        ("num_points", 999),
        ("rule", "exact"),
    ],
)
def test_bad_options_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        ExpectationPropagation(scalar(counts), **{name: value})
