"""Samplers of parameters against quadrature."""

import copy
import math

import pytest
import torch
from torch.distributions import Normal

from experiments import metropolis as study
from torchssm import ParticleFilter, StateSpaceModel, parameters
from torchssm.learning import importance_sample, metropolis
from torchssm.models import SequenceModel

BRIEF = {"num_draws": 5, "warmup": 5, "num_chains": 2}


class Square(SequenceModel):
    """y ~ N(root^2, 0.1^2): two modes with nothing between them. It fails above `limit`."""

    obs_dim = 1

    def __init__(self, limit=torch.inf):
        super().__init__()
        self.root, self.limit = parameters.Real([0.0]), limit
        self.set_prior("root", Normal(0.25, 1.0)).double()

    def log_likelihood_batch(self, batch):
        scores = -50 * (batch.y - self.root**2).square().sum((1, 2))
        return scores.where(self.root < self.limit, torch.nan)


def within_error(chains, truth):
    return ((chains.mean(0) - truth).abs() < 4 * chains.std(0) / len(chains) ** 0.5).all()


@pytest.mark.slow
@pytest.mark.parametrize(("prior_variance", "num_chains"), [(1.2, 2000), (4.0, 200)])
def test_both_explanations_of_an_ar_step_get_their_share(prior_variance, num_chains):
    model, options = study.build(prior_variance), {"vectorize": True, "seed": 0}
    draws = metropolis(model, study.Y, num_chains=num_chains, num_draws=250, warmup=200, **options)
    found = study.summaries(draws["lag_weights"][..., 0], draws["cov"][..., 0, 0])
    assert within_error(found.mean(1), study.exact(prior_variance))
    assert (found[..., 0].diff() > 0).sum() >= 3
    assert (found[..., 0].diff() < 0).sum() >= 3


def test_every_chain_jumps_between_isolated_modes_in_proportion():
    options = {"num_chains": 32, "warmup": 200, "vectorize": True, "seed": 0}
    grid = torch.linspace(-3, 3, 6001).double()
    density = (Normal(0.25, 1.0).log_prob(grid) - 50 * (4 - grid**2) ** 2).exp()
    truth = (density[grid > 0].sum() / density.sum()).item()
    shares = (metropolis(Square(), [4.0], num_draws=300, **options)["root"] > 0).double().mean(1)
    assert within_error(shares, truth)
    assert ((shares > 0) & (shares < 1)).all()

    weighted = importance_sample(Square(), [4.0], num_draws=10_000, **options)
    error = weighted.weights.norm().item()
    assert weighted.log_evidence == pytest.approx(math.log(density.sum() / 1000), abs=4 * error)
    share = (weighted.resample(10_000, seed=0)["root"] > 0).double().mean()
    assert share.item() == pytest.approx(truth, abs=2 * (error + 0.01))


@pytest.mark.slow
def test_particle_marginal_chains_keep_their_estimate_and_find_the_exact_posterior():
    engine = ParticleFilter(study.Linear(), 10).double()
    draws = metropolis(engine, study.SERIES, num_chains=2, num_draws=500, warmup=100, seed=0)
    stayed = ~draws.stats["accepted"][:, 1:]
    assert torch.equal(draws.stats["lp"].diff() == 0, stayed)
    summary = study.arviz.summary(draws.to_arviz(), round_to="none")
    for name, (mean, std) in study.exact_linear().items():
        row = summary.loc[f"model.{name}[0]"]
        assert abs(row["mean"] - mean) < 4 * row["mcse_mean"] < std
        assert abs(row["sd"] - std) < 4 * row["mcse_sd"]


def test_a_seed_repeats_the_draws_and_the_model_is_unchanged():
    model = study.build(1.2).float().initialize(torch.tensor([0.3, 1.0, -1.0, 2.0, 0.5]))
    before, members, prior = (
        copy.deepcopy(model.state_dict()),
        [*model.parameters()],
        model._cov.prior,
    )
    first, second = (metropolis(model, study.Y, seed=1, **BRIEF) for _ in range(2))
    torch.testing.assert_close(first, second, rtol=0, atol=0)
    assert first["cov"].shape == (2, 5, 1, 1)
    assert first["cov"].dtype == torch.float32
    torch.testing.assert_close(model.state_dict(), before, rtol=0, atol=0)
    assert all(a is b for a, b in zip(members, model.parameters(), strict=True))
    assert model.training
    assert model._cov.prior is prior


def test_plain_functions_see_the_values_proposed():
    model = StateSpaceModel(
        lambda: Normal(0.0, 1.0), lambda x: Normal(x, 1.0), lambda x: Normal(model.level + 0 * x, 1)
    )
    model.level = parameters.Real([0.0])
    engine = ParticleFilter(model.set_prior("level", Normal(0.0, 1.0)), 1)
    proposal = Normal(torch.zeros(1), 1.0)
    values, weights, _ = importance_sample(engine, [0.5], num_draws=30, proposal=proposal, seed=0)
    expected = Normal(values["model.level"][:, 0], 1.0).log_prob(torch.tensor(0.5)).softmax(0)
    torch.testing.assert_close(weights.float(), expected)


def test_unreliable_draws_come_with_a_warning():
    with pytest.warns(RuntimeWarning, match="broke down"):
        draws = metropolis(Square(limit=0.1), [0.0], num_draws=30, warmup=0, seed=0)
    assert draws["root"].max() < 0.1
    with pytest.warns(RuntimeWarning, match="chains accepted under"):
        metropolis(Square(), [1e4], num_draws=700, warmup=0, num_chains=1, jump_rate=1, seed=0)
    with pytest.warns(RuntimeWarning, match="One draw holds"):
        importance_sample(Square(), [4.0], num_draws=20, proposal=Normal(torch.zeros(1), 1), seed=0)
    engine = ParticleFilter(study.Linear(), 5, gradient="transport")
    with pytest.warns(RuntimeWarning, match="biased estimate"):
        metropolis(engine, study.SERIES[:1], seed=0, **BRIEF)


def test_bad_arguments_are_named():
    for option, value in {"num_draws": 0, "num_chains": 0, "jump_rate": 2, "spread": -1}.items():
        with pytest.raises(ValueError, match=option):
            metropolis(Square(), [1.0], **{option: value})
    with pytest.raises(TypeError, match="ParticleFilter"):
        metropolis(study.Linear(), study.SERIES)
    with pytest.raises(ValueError, match="vectorize=False"):
        metropolis(ParticleFilter(study.Linear(), 5), study.SERIES, vectorize=True)
    with pytest.raises(ValueError, match=r"shape \(1,\)"):
        importance_sample(Square(), [1.0], proposal=Normal(torch.zeros(2), 1.0))


def test_chains_that_never_arrive_warn():
    model = Square().set_prior("root", Normal(0.0, 1e9))
    with pytest.warns(RuntimeWarning, match="have not mixed"):
        metropolis(model, [1e12], num_draws=100, warmup=0, num_chains=1, seed=0)
