"""Posteriors that cannot fit in memory are refused, and the message names the size."""

import pytest
import torch
from torch.distributions import Gamma, LogNormal

from torchssm import HMM, emissions, learning, structural

Y = torch.arange(12.0)[:, None] % 5
HUGE = 10**12


@pytest.fixture(autouse=True)
def small_machine(monkeypatch):
    monkeypatch.setenv("TORCHSSM_MAX_GIGABYTES", "0.02")


def counts(num_states=2):
    model = HMM(emissions.Poisson(num_states, 1)).freeze("transitions")
    return model.set_prior("emission.rate", Gamma(1.0, 0.1))


@pytest.mark.parametrize("name", ["num_draws", "num_chains"])
@pytest.mark.parametrize("sampler", ["gibbs", "metropolis", "importance_sample"])
def test_samplers(sampler, name):
    with pytest.raises(ValueError, match=f"{name}={HUGE}.* needs at least"):
        getattr(learning, sampler)(counts(), Y, **{name: HUGE})


@pytest.mark.parametrize("name", ["num_draws", "num_chains"])
def test_the_changepoint_sampler(name):
    with pytest.raises(ValueError, match=f"{name}={HUGE}.* needs at least"):
        learning.gibbs_changepoint(Y, prior=Gamma(1.0, 0.1), **{name: HUGE})


def test_kept_paths_count():
    with pytest.raises(ValueError, match="num_draws=1000 needs at least"):
        learning.gibbs(counts(), Y.repeat(100, 1), keep_states=True)


def test_draws_from_a_result():
    weighted = learning.WeightedDraws({"rate": torch.ones(2, 1)}, torch.ones(2) / 2, 0.0)
    for draw in (weighted.resample, learning.variational_bayes(counts(), Y, seed=0).sample):
        with pytest.raises(ValueError, match=f"num_draws={HUGE} needs at least"):
            draw(HUGE)


def test_variational_states():
    with pytest.raises(ValueError, match="Variational Bayes with num_states=50"):
        learning.variational_bayes(counts(50), Y.repeat(5000, 1))


def test_a_grid_and_its_forecast():
    def follow(*parts):
        model = structural.Structural(structural.Level(), *parts).freeze()
        for name in ("noise_variance", "level.variance"):
            model.unfreeze(name).set_prior(name, LogNormal(0.0, 1.0))
        return learning.SequentialINLA(model, warmup=12, max_points=HUGE).update(Y)

    with pytest.raises(ValueError, match=r"grid with points=\d+, horizon=100000 needs"):
        follow().forecast(10**5)
    with pytest.raises(ValueError, match=f"grid with max_points={HUGE}, state_dim=100 needs"):
        follow(structural.AR(99))
