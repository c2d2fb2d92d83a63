import math

import pytest
import torch
from torch.distributions import Normal, Poisson
from torch.testing import assert_close

from torchssm import ParticleFilter
from torchssm import functional as F
from torchssm.data import load_dataset
from torchssm.models import PoissonAR, StochasticVolatility

EMISSIONS = {
    StochasticVolatility: lambda x: Normal(0, x.exp().sqrt(), validate_args=False),
    PoissonAR: lambda x: Poisson(x.exp(), validate_args=False),
}


def quadrature(model, y, column=0):
    """The model as an HMM on a grid, from its three numbers alone."""
    mu, rho, sigma = model.mu[column], model.rho[column], model.sigma[column]
    spread = sigma / (1 - rho**2).sqrt()
    grid = (mu + spread * torch.linspace(-7, 7, 150, dtype=torch.float64)).detach()
    initial = Normal(mu, spread).log_prob(grid).log_softmax(-1)
    moves = Normal(mu + rho * (grid[:, None] - mu), sigma).log_prob(grid).log_softmax(-1)
    emitted = EMISSIONS[type(model)](grid).log_prob(y[:, column, None]).nan_to_num(0.0)
    return F.hmm_log_likelihood(initial, moves, emitted, backend="torch")


def test_quadrature_gives_the_known_likelihood_of_the_sp500():
    model = StochasticVolatility(mu=-0.4, rho=0.985, sigma=0.13).double().freeze()
    value = quadrature(model, load_dataset("sp500").y[0]).item()
    assert value == pytest.approx(-3438.133, abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("kind", EMISSIONS)
def test_value_and_gradient_match_quadrature_with_two_columns_and_gaps(kind):
    model = kind(2, mu=[0.5, -0.3], rho=[0.9, -0.4], sigma=[0.3, 0.5]).double()
    engine = ParticleFilter(model, 16_000)
    y = engine.sample(15, seed=0).y.detach().double()
    y[0, 0] = y[4, 1] = y[7] = torch.nan

    def with_gradient(value):
        return torch.cat([value[None], *torch.autograd.grad(value, list(model.parameters()))])

    exact = with_gradient(quadrature(model, y, 0) + quadrature(model, y, 1))
    runs = torch.stack([with_gradient(engine(y, seed=seed)) for seed in range(16)])
    errors = runs.std(0) / math.sqrt(len(runs))
    assert ((runs.mean(0) - exact).abs() < 4 * errors).all()
    assert errors.max() < 0.06


@pytest.mark.parametrize("kind", EMISSIONS)
def test_the_start_matches_the_stationary_law_and_keeps_given_values(kind):
    y = ParticleFilter(kind(mu=1.0, rho=0.6, sigma=0.56)).sample(5, num_samples=8000, seed=0).y
    model = kind(rho=0.6)
    ParticleFilter(model).initialize(y, overwrite=False)
    assert model.rho.item() == pytest.approx(0.6)
    assert [model.mu.item(), model.sigma.item()] == pytest.approx([1.0, 0.56], abs=0.06)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_volatility_follows_the_units_of_the_data(unit):
    y = load_dataset("sp500").y[0, :50].float()
    plain, scaled = (ParticleFilter(StochasticVolatility(), 50, ess_threshold=0) for _ in range(2))
    expected = plain.initialize(y)(y, seed=0) - len(y) * math.log(unit)
    assert_close(scaled.initialize(unit * y)(unit * y, seed=0), expected, rtol=0, atol=0.01)


@pytest.mark.parametrize("kind", EMISSIONS)
def test_columns_of_zeros_or_of_nothing_get_a_finite_start(kind):
    y = torch.tensor([0.0, torch.nan, 3.0]).expand(6, 3)
    assert ParticleFilter(kind(3), 50).initialize(y)(y, seed=0).isfinite()


def test_large_counts_keep_their_precision_in_float32():
    model = PoissonAR(mu=14.0, rho=0.5, sigma=1e-3)
    y = ParticleFilter(model).sample(10, seed=0).y
    estimate = ParticleFilter(model, 5000)(y, seed=0).item()
    assert estimate == pytest.approx(quadrature(model.double(), y.double()).item(), abs=0.3)


def test_bad_values_are_refused():
    with pytest.raises(ValueError, match="rho must lie strictly between -1 and 1"):
        StochasticVolatility(rho=1.0)
    with pytest.raises(ValueError, match="sigma must be positive"):
        PoissonAR(sigma=0.0)
    with pytest.raises(ValueError, match="whole numbers"):
        ParticleFilter(PoissonAR())(torch.tensor([1.0, 2.5]))
