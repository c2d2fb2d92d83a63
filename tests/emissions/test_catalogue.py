import itertools
import math

import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchssm
from tests.models.families.emissions import FAMILIES
from torchssm import HMM
from torchssm import emissions as E

ROWS = {family.name: family for family in FAMILIES}
DENSITIES = {
    "bernoulli": lambda y, probs: stats.bernoulli.logpmf(y, probs).sum(-1),
    "poisson": lambda y, rate: stats.poisson.logpmf(y, rate).sum(-1),
    "negative-binomial": lambda y, mean, n: stats.nbinom.logpmf(y, n, n / (n + mean)).sum(-1),
    "multinomial": lambda y, probs: stats.multinomial.logpmf(y, 6, probs),
    "gamma": lambda y, mean, a: stats.gamma.logpdf(y, a, scale=mean / a).sum(-1),
    "von-mises": lambda y, mean, kappa: stats.vonmises.logpdf(y, kappa, mean).sum(-1),
    "student-t": lambda y, mean, cov, df: stats.multivariate_t.logpdf(y, mean, cov, df),
    "low-rank": stats.multivariate_normal.logpdf,
}


@pytest.mark.parametrize("name", DENSITIES)
def test_density_equals_scipy(name):
    model = ROWS[name].model().requires_grad_(False)
    y = model.sample(20, seed=0).y.double()
    scores = model.emission.log_prob(model.prepare_batch(y))[0]
    for state in range(2):
        values = [value[state].numpy() for _, value in model.emission.named_values()]
        assert_close(scores[:, state], torch.tensor(DENSITIES[name](y.numpy(), *values)))


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in ROWS if name != "product-lags"])
def test_em_survives_constant_stretches_and_spare_states(name):
    model = ROWS[name].new()
    y = ROWS[name].model().sample(40, seed=0).y.detach().double()
    y[10:] = y[10]
    for data in (y, y[10:]):
        history = torchssm.fit(model, data, max_iter=12, tol=0, seed=0).history
        assert all(after >= before - 1e-6 for before, after in itertools.pairwise(history))
        assert model(y).isfinite()


@pytest.mark.parametrize("kind", [E.Bernoulli, E.Poisson, E.NegativeBinomial])
def test_all_zeros_leave_other_values_possible(kind):
    model = HMM(kind(3, 1))
    assert torchssm.fit(model, torch.zeros(30), seed=0).log_likelihood > -1e-3
    assert model(torch.ones(3)).isfinite()


def test_conjugate_priors_give_the_posterior_mode():
    y = torch.tensor([1.0, 0.0, 1.0, 1.0])
    counts = E.Poisson(1, 1).set_prior("rate", torch.distributions.Gamma(3.0, 2.0))
    bits = E.Bernoulli(1, 1).set_prior("probs", torch.distributions.Beta(2.0, 4.0))
    for emission in (counts, bits):
        torchssm.fit(HMM(emission), y, max_iter=2)
    assert (counts.rate.item(), bits.probs.item()) == pytest.approx((5 / 6, 4 / 8))


def test_large_counts_in_float32():
    model = HMM(E.Poisson(1, 1))
    model.emission.rate = 1e6
    expected = stats.poisson.logpmf(1_000_500, model.emission.rate.item())
    assert model(torch.tensor([1_000_500])).item() == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize(
    ("kind", "value"), [(E.Bernoulli, 2), (E.Poisson, 0.5), (E.Gamma, 0), (E.VonMises, 90)]
)
def test_values_outside_the_support_are_located(kind, value):
    with pytest.raises(ValueError, match="step 1, column 0"):
        HMM(kind(2, 1))(torch.tensor([1.0, value]))


@pytest.mark.parametrize("name", [name for name in ROWS if name != "product-lags"])
def test_em_with_gaps_keeps_frozen_values(name):
    model = ROWS[name].model()
    y = model.sample(30, seed=0).y.detach().double()
    y[::4, 0] = torch.nan
    path, before = next(model.emission.named_values())
    model.emission.freeze(path)
    history = torchssm.fit(model, y, max_iter=4, tol=0, seed=0).history
    assert all(after >= earlier - 1e-8 for earlier, after in itertools.pairwise(history))
    assert torch.equal(model.emission.constrained(path)(), before)


@pytest.mark.parametrize("name", DENSITIES)
def test_m_steps_settle_where_the_gradient_vanishes(name):
    model = ROWS[name].new()
    ROWS[name].truth(model)
    y = model.sample(400, seed=0).y.detach().double()
    if name != "low-rank":  # gaps slow its convergence several times over
        y[::7, 0] = torch.nan
    emission, batch = model.emission, model.prepare_batch(y)
    weights = model.smooth(y).probs.detach()[None]

    def steepest():
        bound = (weights * emission.log_prob(batch)).sum()
        return max(g.abs().max() for g in torch.autograd.grad(bound, [*emission.parameters()]))

    first = steepest()
    with torch.no_grad():
        for _ in range(60 if name in ("student-t", "low-rank") else 12):
            emission.maximize(emission.statistics(batch, weights))
    assert steepest() < 0.02 * first


@pytest.mark.parametrize("name", ["gamma", "student-t", "mixture-full", "low-rank"])
def test_fit_is_free_of_units(name):
    y = ROWS[name].model().sample(60, seed=0).y.detach().double()
    plain, scaled = (
        torchssm.fit(ROWS[name].new(), y * unit, max_iter=3, tol=0, seed=0).log_likelihood
        for unit in (1, 2.0**20)
    )
    assert scaled + y.numel() * 20 * math.log(2) == pytest.approx(plain, abs=1e-5)


def test_missing_categories_are_summed_out():
    model, nan = ROWS["multinomial"].model(), torch.nan
    completions = torch.tensor([[[2.0, count, 4 - count]] for count in range(5)])
    assert_close(model(torch.tensor([[2, nan, nan]])), model(completions).logsumexp(0))
    with pytest.raises(ValueError, match="num_trials"):
        HMM(E.Multinomial(2, 3))(torch.tensor([[2, nan, nan]]))


def test_student_t_marginalises_missing_coordinates():
    emission = E.StudentT(1, 2).double()
    emission.mean, emission.cov, emission.df = 0.0, [[[2.0, 1.0], [1.0, 4.0]]], 3.0
    score = HMM(emission)(torch.tensor([[torch.nan, 200.0]]))
    assert score.item() == pytest.approx(stats.t.logpdf(200, 3, scale=2))


@pytest.mark.parametrize("concentration", [0.01, 3.0, 2000.0])
def test_angles_have_the_moments_of_their_wrapped_draws(concentration):
    emission = E.VonMises(1, 1).double()
    emission.mean, emission.concentration = -3.12, concentration
    grid = ((torch.arange(200_000).double() + 0.5) / 100_000 - 1) * math.pi
    mass = torch.tensor(stats.vonmises.pdf(grid, concentration, -3.12)) * math.pi / 100_000
    forecast, mean = HMM(emission).forecast(torch.zeros(1), 1), float(mass @ grid)
    assert forecast.mean.item() == pytest.approx(mean, abs=1e-5)
    assert forecast.variance.item() == pytest.approx(float(mass @ (grid - mean) ** 2), abs=1e-5)


def test_low_rank_covariance_takes_only_matrices_of_its_structure():
    emission = E.Gaussian(1, 4, "low_rank", rank=1).double()
    loadings = torch.tensor([[1.0], [2.0], [-1.0], [0.5]]).double()
    emission.cov = (matrix := (loadings @ loadings.T + torch.eye(4))[None])
    assert_close(emission.cov, matrix, rtol=0, atol=1e-4)
    with pytest.raises(ValueError, match="plus one of rank 1"):
        emission.cov = torch.block_diag(*[torch.eye(2) + 1] * 2)[None]


@pytest.mark.parametrize("name", [n for n in ROWS if n not in ("bernoulli", "multinomial")])
def test_far_outlier_under_structural_zeros_in_float32(name):
    model = ROWS[name].model()
    model.transitions.matrix = [[0.5, 0.5], [0.0, 1.0]]
    y = model.sample(10, seed=0).y.detach().double()
    y[3, -1] = 3.0 if name == "von-mises" else 1000.0
    expected = model(y).float()
    score = model.float()(y)
    assert_close(score, expected, rtol=1e-5, atol=1e-4)
    assert all(g.isfinite().all() for g in torch.autograd.grad(score, [*model.parameters()]))


def test_an_impossible_count_spares_the_other_sequences():
    model = HMM(E.Multinomial(2, 3))
    model.emission.probs = [[0.5, 0.5, 0.0], [0.2, 0.8, 0.0]]
    scores = model(torch.tensor([[[1, 2, 0]], [[1, 0, 1]]]))
    assert scores.isfinite().tolist() == [True, False]
    assert (
        torch.autograd.grad(scores[0], model.emission.constrained("probs").raw)[0].isfinite().all()
    )
