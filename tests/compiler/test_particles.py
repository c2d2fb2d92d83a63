"""Compiled particle filters equal eager ones on the same noise, and exact answers on average."""

import math
from functools import partial
from unittest import mock

import pytest
import torch
from scipy import stats
from torch import distributions as D
from torch.testing import assert_close

import torchssm
from tests.compiler.tools import Apply, Pendulum, assert_compiled_equals_eager, messy, outcome
from torchssm import ParticleFilter, StateSpaceModel, filters, models
from torchssm.compiler import explain
from torchssm.data import load_dataset

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
slow = partial(pytest.param, marks=pytest.mark.slow)
RESAMPLERS = ["systematic", "stratified", "multinomial", "residual"]


@pytest.mark.parametrize(
    "options",
    [
        *({"resampler": name} for name in RESAMPLERS),
        *({"gradient": name, "ess_threshold": 0.8} for name in ("soft", "drop")),
        *({"ess_threshold": share} for share in (0.0, 1.0)),
        *({"truncate": 2}, {"checkpoint": 3}, {"num_particles": 1}, {"num_particles": 16}),
    ],
    ids=str,
)
def test_options(options):
    engine = ParticleFilter(Pendulum().double(), **{"num_particles": 13} | options)
    assert_compiled_equals_eager(engine, "filter", messy())


@pytest.mark.parametrize("verb", ["forward", "smooth"])
def test_verbs(verb):
    assert_compiled_equals_eager(ParticleFilter(Pendulum().double(), 13), verb, messy())


def test_float32():
    assert_compiled_equals_eager(
        ParticleFilter(Pendulum(), 13), "filter", messy(dtype=torch.float32), 1e-3
    )


@pytest.mark.parametrize("gradient", ["stop", slow("soft")])
def test_a_learned_proposal(gradient):
    torch.manual_seed(0)
    proposal = filters.NeuralProposal(2, 2, input_dim=1, hidden=[4])
    engine = ParticleFilter(Pendulum(), 11, proposal=proposal, gradient=gradient).double()
    for parameter in proposal.parameters():
        parameter.data += 0.1 * torch.randn_like(parameter)
    assert_compiled_equals_eager(engine, "forward", messy())


@pytest.mark.parametrize(
    ("resampler", "verb"), [("systematic", "filter"), slow("residual", "forward")]
)
def test_rao_blackwell(resampler, verb):
    torch.manual_seed(0)
    model = torchssm.SwitchingLDS(2, 2, 2, input_dim=1).double()
    engine = filters.RaoBlackwellizedFilter(model, 11, resampler=resampler)
    assert_compiled_equals_eager(engine, verb, messy() | {"times": None})


@pytest.mark.parametrize("kind", ["particle", slow("rao-blackwell")])
def test_a_carried_state_and_its_gradient(kind):
    torch.manual_seed(0)
    switching = filters.RaoBlackwellizedFilter(torchssm.SwitchingLDS(2, 1, 2), 5)
    engine = (ParticleFilter(Pendulum(), 13) if kind == "particle" else switching).double()
    state = engine.advance(messy()["y"][:, 3:], seed=0)[1].detach()
    also = [x.requires_grad_() for x in state.belief if x.is_floating_point()]
    assert_compiled_equals_eager(engine, "filter", {"y": messy()["y"], "state": state}, also=also)


@torch.no_grad()
def test_windows_of_time_change_nothing():
    fast = torchssm.compile(ParticleFilter(Pendulum().double(), 13))
    whole = outcome(fast, "filter", messy())
    with mock.patch("torchssm.compiler._particles._WINDOW", 400):
        assert_close(outcome(fast, "filter", messy()), whole)


def test_a_seed_repeats_from_the_first_call_and_no_seed_does_not():
    fast, y = torchssm.compile(ParticleFilter(Pendulum(), 13)), torch.zeros(2, 5, 2)
    first = fast(y, seed=1)
    assert first[0] != first[1]
    assert torch.equal(first, fast(y, seed=1))
    assert not torch.equal(fast(y), fast(y))


def test_an_impossible_observation_gives_minus_infinity_and_a_warning():
    model = StateSpaceModel(
        lambda: D.Normal(0.0, 1.0), lambda x: D.Normal(x, 1.0), lambda x: D.Uniform(x - 9, x + 9)
    )
    fast, y = torchssm.compile(ParticleFilter(model, 13)), torch.zeros(2, 9, 1)
    y[1, 6] = 99
    with pytest.warns(filters.CollapseWarning, match="sequence 1, step 6"):
        assert fast(y, seed=0).isneginf().tolist() == [False, True]


@pytest.mark.parametrize(
    ("law", "reference"),
    [
        (lambda one: D.Normal(one, 2.0), stats.norm(1, 2)),
        (lambda one: D.Uniform(one, 3.0), stats.uniform(1, 2)),
        (lambda one: D.Exponential(2 * one), stats.expon(0, 0.5)),
        (lambda one: D.Cauchy(one, 2.0), stats.cauchy(1, 2)),
        (lambda one: D.Beta(2 * one, 3.0), stats.beta(2, 3)),
        (lambda one: D.Gamma(3 * one, 1.0), stats.gamma(3)),
        (lambda one: D.Gamma(0.4 * one, 1.0), stats.gamma(0.4)),
    ],
)
def test_draws_follow_their_distribution_and_are_uncorrelated(law, reference):
    fast = torchssm.compile(Apply(lambda y: law(y).sample(), 2))
    draws = fast.filter(torch.ones(100, 200, 2), seed=0).value
    assert explain(fast).startswith("compiled")
    assert stats.kstest(draws.flatten(), reference.cdf).pvalue > 1e-4
    ranks = torch.from_numpy(reference.cdf(draws)) - 0.5
    for axis in range(3):  # sequences, steps and coordinates
        assert abs((ranks * ranks.roll(1, axis)).mean() * 12) < 4 / math.sqrt(20_000)


def test_discrete_draws_have_their_probabilities():
    def draw(y):
        return D.Categorical(y).sample(), D.Bernoulli(y[:, 0]).sample()

    probs = torch.tensor([0.2, 0.0, 0.8])
    draws = torchssm.compile(Apply(draw, 3)).filter(probs.expand(100, 200, 3), seed=0).value
    shares = [*((draws[..., 0] == k).double().mean() for k in range(3)), draws[..., 1].mean()]
    assert_close(
        torch.stack(shares).float(), probs[[0, 1, 2, 0]], rtol=0, atol=4 * 0.4 / math.sqrt(20_000)
    )


@pytest.mark.slow
@torch.no_grad()
def test_the_volatility_of_the_sp500_meets_quadrature():
    model = models.StochasticVolatility().double()
    model.mu, model.rho, model.sigma = -0.4, 0.985, 0.13
    fast = torchssm.compile(ParticleFilter(model, 5000))
    runs = fast(load_dataset("sp500").y.expand(8, -1, -1), seed=0)
    assert explain(fast).startswith("compiled")
    # The estimate is unbiased, so its logarithm is low by half its variance.
    assert abs(runs.mean() + runs.var() / 2 + 3438.133) < 4 * runs.std() / math.sqrt(8)
    assert runs.std() < 0.6
