"""Forecasts of a user's emission whose distribution lacks the moments of its draws."""

import math

import pytest
import torch
from scipy import stats
from torch import distributions as D

from torchssm import HMM, ParticleFilter, emissions
from torchssm.models import StochasticVolatility

CROSSING = stats.vonmises(4.0, loc=3.0)


class Fixed(emissions.Emission):
    def __init__(self, law):
        super().__init__(1, 1)
        self.law = law

    def marginals(self, batch):
        return self.law


class OnlySampled(emissions.Emission):
    def log_prob(self, batch):
        return D.Normal(2.0, 1.0).log_prob(batch.y.nan_to_num()).where(batch.observed, 0.0)

    def sample(self, batch, states):
        return 2 + torch.randn_like(batch.y)


def angle_moment(power):
    return CROSSING.expect(
        lambda x: ((x + math.pi) % math.tau - math.pi) ** power, points=[math.pi]
    )


@pytest.mark.parametrize(
    ("emission", "mean", "variance"),
    [
        (
            Fixed(D.TransformedDistribution(D.Normal(0.0, 0.3), [D.ExpTransform()])),
            *stats.lognorm(0.3).stats(),
        ),
        (
            Fixed(D.VonMises(3.0 + math.tau, 4.0)),
            angle_moment(1),
            angle_moment(2) - angle_moment(1) ** 2,
        ),
        (Fixed(D.Categorical(torch.tensor([0.2, 0.3, 0.5]))), 1.3, 0.61),
        (emissions.Product([Fixed(D.Categorical(torch.tensor([0.2, 0.3, 0.5])))]), 1.3, 0.61),
        (OnlySampled(1, 1), 2.0, 1.0),
    ],
    ids=["no mean", "angle", "symbol", "symbol in a product", "no marginals"],
)
def test_moments_are_simulated(emission, mean, variance):
    model = HMM(emission)
    model.log_emission = lambda batch: batch.y.new_zeros(batch.y.shape)  # one state: y is no news
    forecast = model.forecast(torch.ones(3, 1), 1, num_samples=20_000, seed=0)
    assert forecast.mean.item() == pytest.approx(mean, abs=4 * math.sqrt(variance / 20_000))
    assert forecast.variance.item() == pytest.approx(variance, rel=0.07)
    assert forecast.quantile(0.5).item() == forecast.draws.median().item()


def test_a_seed_gives_the_same_futures_after_any_number_of_steps():
    engine = ParticleFilter(StochasticVolatility(), 10)
    engine.model.rho = 0.0  # so that the past has no bearing
    short, long = (engine.forecast(torch.ones(n, 1), 3, seed=0).sample(4, seed=1) for n in (2, 5))
    torch.testing.assert_close(short, long)
