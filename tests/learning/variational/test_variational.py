"""Variational Bayes against hmmlearn, enumeration, quadrature and the bound's own definition."""

import itertools
import math

import numpy as np
import pytest
import torch
from torch.distributions import (
    Dirichlet,
    Gamma,
    InverseGamma,
    Laplace,
    MultivariateNormal,
    Normal,
)
from torch.testing import assert_close

import torchssm
from torchssm import HMM, LinearGaussianSSM, emissions, transitions
from torchssm import functional as F
from torchssm.learning import variational_bayes
from torchssm.parameters import ConditionalNormal, InverseWishart

STRUCTURES = ["full", "diagonal", "spherical", "tied"]


@pytest.fixture(autouse=True)
def _float64():
    previous = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    with torch.random.fork_rng([]):
        torch.manual_seed(0)
        yield
    torch.set_default_dtype(previous)


def noise_prior(structure, dim=2):
    is_full = structure in ("full", "tied")
    return InverseWishart(dim + 3.0, 2 * torch.eye(dim)) if is_full else InverseGamma(3.0, 2.0)


def hmm(kind, conditional=True, chain=None):
    if kind == "categorical":
        model = HMM(emissions.Categorical(2, 3), chain)
        model.set_prior("emission.probs", Dirichlet(torch.full((3,), 0.7)))
    elif kind == "poisson":
        model = HMM(emissions.Poisson(2, 2), chain).set_prior("emission.rate", Gamma(2.0, 0.5))
    else:
        model = HMM(emissions.Gaussian(2, 2, kind), chain)
        guess = torch.tensor([0.5, -0.5])
        prior = ConditionalNormal(guess, 0.3) if conditional else Normal(guess, 2.0)
        model.set_prior("emission.mean", prior).set_prior("emission.cov", noise_prior(kind))
    model.set_prior("transitions.initial", Dirichlet(torch.full((2,), 1.5)))
    return model.set_prior("transitions.matrix", Dirichlet(0.8 + 2 * torch.eye(2)))


def hmm_data(kind, steps=30, gaps=False):
    states = ((torch.arange(steps) // 6 + torch.arange(3)[:, None]) % 2)[..., None]
    if kind == "categorical":
        y = (states + (torch.rand(3, steps, 1) < 0.2)).double()
    elif kind == "poisson":
        y = torch.poisson(1.0 + 5.0 * states.expand(-1, -1, 2))
    else:
        y = 2.5 * states + torch.randn(3, steps, 2) @ torch.tensor([[1.0, 0.5], [0.0, 0.7]])
    return y.where(torch.rand_like(y) > 0.25 * gaps, torch.nan)


def linear(structure="full", input_dim=0):
    options = {"transition_covariance": structure, "observation_covariance": structure}
    model = LinearGaussianSSM(2, 2, input_dim, **options).unfreeze("transition_offset")
    for name, _ in model.named_constrained():
        kind = "full" if name == "initial_cov" else structure
        model.set_prior(name, noise_prior(kind) if name.endswith("cov") else Normal(0.1, 0.7))
    return model


def test_labelled_states_give_the_conjugate_posterior():
    y, labels = torch.tensor([0, 2, 2, 1, 0]), torch.tensor([1, 1, 0, 0, 0])
    posterior = variational_bayes(hmm("categorical"), y, labels=labels, seed=0).posterior
    moves, symbols = torch.tensor([[2, 0], [1, 1]]), torch.tensor([[1, 1, 1], [1, 0, 1]])
    assert_close(posterior["transitions.matrix"].concentration, 0.8 + 2 * torch.eye(2) + moves)
    assert_close(posterior["emission.probs"].concentration.view(2, 3), 0.7 + symbols)


def assert_rises(result):
    assert len(result.history) > 2
    assert np.diff(result.history).min() > -1e-9
    assert result.bound == result.history[-1] > result.history[0]


@pytest.mark.parametrize("kind", ["categorical", "full", "tied"])
def test_agrees_with_hmmlearn(kind):
    vhmm = pytest.importorskip("hmmlearn.vhmm")
    y, lengths = hmm_data(kind), [30, 17, 24]
    result = variational_bayes(hmm(kind), y, lengths, tol=1e-12, seed=0)
    ours = result.posterior
    rows = torch.cat([sequence[:n] for sequence, n in zip(y, lengths, strict=True)]).numpy()

    # The peer starts from rough values of its own, in the same order of states.
    options = {"n_iter": 500, "tol": 1e-12, "init_params": "", "implementation": "scaling"}
    if kind == "categorical":
        rows, peer = rows.astype(int), vhmm.VariationalCategoricalHMM(2, n_features=3, **options)
        peer.emissionprob_prior_ = np.full((2, 3), 0.7)
        peer.emissionprob_posterior_ = 1 + (10 * ours["emission.probs"].mean).round().numpy()
    else:
        peer = vhmm.VariationalGaussianHMM(2, kind, **options)
        peer.means_prior_, peer.beta_prior_ = np.tile([0.5, -0.5], (2, 1)), np.full(2, 0.3)
        peer.dof_prior_ = 5.0 if kind == "tied" else np.full(2, 5.0)
        peer.scale_prior_ = 2 * (np.eye(2) if kind == "tied" else np.tile(np.eye(2), (2, 1, 1)))
        peer.means_posterior_ = ours["emission.mean"].mean.round().numpy()
        peer.beta_posterior_ = np.ones(2)
        peer.dof_posterior_, peer.scale_posterior_ = peer.dof_prior_, peer.scale_prior_
    peer.startprob_prior_ = peer.startprob_posterior_ = np.full(2, 1.5)
    peer.transmat_prior_ = peer.transmat_posterior_ = 0.8 + 2 * np.eye(2)
    peer.fit(rows, lengths)

    pairs = [
        (ours["transitions.initial"].concentration, peer.startprob_posterior_),
        (ours["transitions.matrix"].concentration, peer.transmat_posterior_),
    ]
    if kind == "categorical":
        pairs.append((ours["emission.probs"].concentration, peer.emissionprob_posterior_))
    else:
        mean, cov = ours["emission.mean"], ours["emission.cov"]
        counts = cov.scale.diagonal(dim1=-2, dim2=-1) / (mean.df * mean.scale**2)
        pairs += [(mean.loc, peer.means_posterior_), (counts[:, 0], peer.beta_posterior_)]
        pairs += [(cov.df, peer.dof_posterior_), (cov.scale, peer.scale_posterior_)]
    for value, expected in pairs:
        np.testing.assert_allclose(value, expected, atol=1e-4)
    omitted = 0 if kind == "categorical" else rows.size * math.log(2 * math.pi) / 2
    assert result.bound == pytest.approx(peer.monitor_.history[-1] - omitted, abs=1e-8)


@pytest.mark.parametrize(
    ("kind", "conditional"),
    [("categorical", False), ("poisson", False), *itertools.product(STRUCTURES, [True, False])],
)
def test_hmm_bound_rises_on_messy_data(kind, conditional):
    model, y = hmm(kind, conditional), hmm_data(kind, gaps=True)
    result = variational_bayes(model, y, [30, 1, 19], max_iter=15, seed=0)
    assert_rises(result)
    assert_close(result.states.probs.sum((1, 2)), torch.tensor([30.0, 1.0, 19.0]))
    draws = result.sample(4000, seed=0)
    assert draws.keys() == result.posterior.keys() == dict(model.named_values()).keys()
    for name, marginal in result.posterior.items():
        values = draws[name][0]
        assert values.shape[1:] == model.constrained(name).shape
        if isinstance(marginal, InverseGamma):
            values = values.diagonal(dim1=-2, dim2=-1)
        assert ((values.mean(0) - marginal.mean).abs() < 5 * values.std(0) / 4000**0.5).all()
        if not isinstance(marginal, InverseWishart):
            assert_close(values.std(0), marginal.stddev.expand_as(values[0]), rtol=0.1, atol=0)


def log_polya(concentration, counts):
    def log_beta(values):
        return (values.lgamma().sum(-1) - values.sum(-1).lgamma()).sum()

    return log_beta(concentration + counts) - log_beta(concentration)


def log_marginal(kind, y):
    """The evidence of the observations (N, D) that one state emitted."""
    if kind == "categorical":
        return log_polya(torch.full((3,), 0.7), (y == torch.arange(3)).sum(0))
    if kind == "poisson":
        shape, rate = 2 + y.nansum(0), 0.5 + (~y.isnan()).sum(0)
        columns = shape.lgamma() - shape * rate.log() + 2 * math.log(0.5)
        return columns.sum() - (y + 1).lgamma().nansum()
    residuals, rows = y - torch.tensor([0.5, -0.5]), torch.eye(len(y)) + 1 / 0.3

    def matrix_t(residuals, df, scale):
        n, d = residuals.shape
        updated = scale + residuals.T @ torch.linalg.solve(rows[:n, :n], residuals)
        gammas = torch.tensor([df + n, df]).div(2).mvlgamma(d)
        spread = df * scale.logdet() - (df + n) * updated.logdet() - d * rows[:n, :n].logdet()
        return gammas[0] - gammas[1] + (spread - n * d * math.log(math.pi)) / 2

    if kind == "full":
        return matrix_t(residuals, 5.0, 2 * torch.eye(2))
    return sum(matrix_t(r[~r.isnan(), None], 6.0, 4 * torch.eye(1)) for r in residuals.T)


@pytest.mark.parametrize("kind", ["categorical", "poisson", "full", "diagonal"])
def test_hmm_bound_is_below_the_enumerated_evidence_and_exact_for_a_known_path(kind):
    y = hmm_data(kind, 12, gaps=kind != "full")[0, 3:9]
    terms = []
    for path in map(torch.tensor, itertools.product([0, 1], repeat=len(y))):
        moves = torch.bincount(2 * path[:-1] + path[1:], minlength=4).view(2, 2)
        emitted = sum(log_marginal(kind, y[path == state]) for state in (0, 1))
        terms.append(math.log(0.5) + log_polya(0.8 + 2 * torch.eye(2), moves) + emitted)
    assert variational_bayes(hmm(kind), y, seed=0).bound < torch.stack(terms).logsumexp(0)

    alternating = hmm(kind, chain=transitions.Masked(1 - torch.eye(2), [True, False]))
    exact = (log_marginal(kind, y[::2]) + log_marginal(kind, y[1::2])).item()
    assert variational_bayes(alternating, y, seed=0).bound == pytest.approx(exact, abs=1e-9)


def test_structural_zeros_and_tiny_concentrations_survive():
    model = hmm("categorical", chain=transitions.LeftToRight(2))
    model.set_prior("emission.probs", Dirichlet(torch.full((3,), 1e-4)))
    result = variational_bayes(model, hmm_data("categorical", 12)[0], restarts=2, seed=0)
    draws = result.sample(50, seed=0)
    assert math.isfinite(result.bound)
    assert "transitions.initial" not in draws
    assert (draws["transitions.matrix"][0, :, 1] == torch.tensor([0.0, 1.0])).all()
    assert_close(draws["emission.probs"].sum(-1), torch.ones(1, 50, 2))


@pytest.mark.parametrize("structure", STRUCTURES[:3])
def test_linear_bound_rises_on_messy_data(structure):
    model, y = linear(structure, input_dim=1), hmm_data("full", 20, gaps=True)
    model.observation = [[1.0, 0.0], [0.5, 1.0]]
    model.freeze("observation", where=torch.tensor([[True, True], [False, False]]))
    result = variational_bayes(model, y, [20, 1, 13], torch.randn(3, 20, 1), max_iter=25, seed=0)
    assert_rises(result)
    loadings = result.sample(10, seed=0)["observation"][0]
    assert_close(loadings[:, 0], torch.tensor([1.0, 0.0]).expand(10, 2))
    assert (loadings[:, 1].std(0) > 0).all()


@pytest.mark.parametrize("structure", ["full", "diagonal"])
def test_linear_states_and_normaliser_match_the_averaged_dense_density(structure):
    """log p(x, y | parameters) is quadratic in x; average its coefficients over draws."""
    y, u = hmm_data("full", 3)[0], torch.randn(3, 1)
    y[1, 0 if structure == "diagonal" else slice(None)] = torch.nan
    result = variational_bayes(linear(structure, 1), y, inputs=u, max_iter=4, seed=0)
    draws = {name: value[0] for name, value in result.sample(40_000, seed=0).items()}
    form, constant = torch.zeros(7, 7), 0.0  # over (x[0], x[1], x[2], 1)
    pick, one = torch.eye(7)[:6].view(3, 2, 7), torch.eye(7)[6]

    def residual(name, target, state, step):
        known = draws[f"{name}_offset"] + draws[f"{name}_input"] @ u[step]
        return target - draws[name] @ state - known[..., None] * one

    terms = [(pick[0] - draws["initial_mean"][..., None] * one, draws["initial_cov"])]
    for t in range(3):
        if t:
            terms.append((residual("transition", pick[t], pick[t - 1], t), draws["transition_cov"]))
        if (seen := ~y[t].isnan()).any():
            errors = residual("observation", y[t, :, None] * one, pick[t], t)[:, seen]
            terms.append((errors, draws["observation_cov"][:, seen][:, :, seen]))
    for errors, cov in terms:
        form += torch.einsum("nia,nib->ab", errors, torch.linalg.solve(cov, errors)) / len(cov)
        constant -= (2 * math.pi * cov).logdet().mean() / 2
    cov = form[:6, :6].inverse()
    mean = -cov @ form[:6, 6]
    total = constant + ((2 * math.pi * cov).logdet() - form[6, 6] - form[6, :6] @ mean) / 2
    assert_close(result.states.mean.flatten(), mean, atol=0.01, rtol=0)
    assert_close(result.states.cov[1], cov[2:4, 2:4], atol=0.01, rtol=0)
    assert result.states.log_likelihood.item() == pytest.approx(total.item(), abs=0.05)


def test_linear_bound_is_just_below_the_evidence_by_quadrature():
    model = LinearGaussianSSM.from_parameters([0.0], [[1.0]], [[0.5]], [[1.0]], [[1.0]], [[0.05]])
    y = model.sample(8, seed=0).y.detach()
    y[3] = torch.nan
    slope, noise = Normal(0.3, 0.5), InverseGamma(3.0, 2.0)
    model.freeze().unfreeze("transition", "transition_cov")
    model.set_prior("transition", slope).set_prior("transition_cov", noise)
    slopes, logs = torch.linspace(-2, 2.5, 40), torch.linspace(-3, 4, 40)
    a, q = torch.cartesian_prod(slopes, logs.exp()).T
    system = model.system()._replace(
        transition=a.view(-1, 1, 1, 1), transition_cov=q.view(-1, 1, 1, 1)
    )
    joint = F.kalman_log_likelihood(y, system, backend="torch") + slope.log_prob(a)
    cell = (slopes[1] - slopes[0]) * (logs[1] - logs[0])
    evidence = (joint + noise.log_prob(q) + (q * cell).log()).logsumexp(0).item()
    assert evidence - 0.5 < variational_bayes(model, y).bound < evidence


def test_sharp_priors_give_the_kalman_likelihood():
    model, y = linear(input_dim=1), hmm_data("full", 10, gaps=True)
    data = y, [10, 4, 7], torch.randn(3, 10, 1)
    values = {name: value.detach() for name, value in model.named_values()}
    errors = []
    for count in (1e4, 1e6, 1e8):
        for name, value in values.items():
            is_cov = name.endswith("cov")
            prior = InverseWishart(count, count * value) if is_cov else Normal(value, count**-0.5)
            model.set_prior(name, prior)
        result = variational_bayes(model, *data, seed=0)
        errors.append(abs(result.bound - model(*data).sum().item()))
    assert errors[2] < errors[1] / 50 < errors[0] / 2500
    assert errors[2] < 1e-3
    assert_close(result.states.mean, model.smooth(*data).mean, atol=1e-4, rtol=0)


def test_model_is_untouched_and_a_seed_repeats():
    model, y = hmm("full").float(), hmm_data("full")
    before = {name: value.clone() for name, value in model.state_dict().items()}
    first, second = (variational_bayes(model, y, max_iter=3, restarts=2, seed=1) for _ in range(2))
    assert first.history == second.history
    assert not first.converged
    assert_close(dict(model.state_dict()), before, atol=0, rtol=0)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: hmm("poisson").set_prior("emission.rate", None), "emission.rate is free"),
        (lambda: hmm("full").set_prior("emission.mean", Laplace(0, 1)), "must be Normal or"),
        (lambda: HMM(emissions.StudentT(2, 2)).freeze("transitions"), "Freeze the emission"),
        (lambda: linear().tie("transition_cov", "initial_cov"), "are tied"),
        (lambda: LinearGaussianSSM(2, 2, start="diffuse"), "start='known'"),
        (lambda: LinearGaussianSSM(2, 2, stable=True).freeze().unfreeze("transition"), "stable"),
    ],
)
def test_refusals_name_a_remedy(build, message):
    with pytest.raises(ValueError, match=message):
        variational_bayes(build(), torch.ones(5, 2))


@pytest.mark.parametrize("structure", STRUCTURES)
def test_map_under_a_normal_wishart_prior_is_stationary_and_survives_saving(structure, tmp_path):
    model, y = hmm(structure), hmm_data("full", gaps=True)
    model.set_prior("transitions.matrix", None)
    assert np.diff(torchssm.fit(model, y, tol=1e-11, seed=0).history).min() > -1e-9
    objective = model(y).sum() + model.log_prior()
    for slope in torch.autograd.grad(objective, list(model.emission.parameters())):
        assert slope.abs().max() < 1e-3

    torchssm.save(model, tmp_path / "model.safetensors")
    loaded = torchssm.load(tmp_path / "model.safetensors")
    part = loaded.emission
    density = MultivariateNormal(torch.tensor([0.5, -0.5]), part.cov / 0.3).log_prob(part.mean)
    assert_close(part.log_prior(), density.sum() + part.constrained("cov").log_prior())
    assert_close(loaded.log_prior(), model.log_prior())


def test_conditional_normal_suits_only_a_gaussian_mean():
    with pytest.raises(ValueError, match="only the mean"):
        linear().set_prior("initial_mean", ConditionalNormal([0.0, 0.0], 1.0))
    with pytest.raises(ValueError, match="above 0"):
        ConditionalNormal([0.0], 0.0)


def test_inputs_that_rounding_cannot_tell_apart_get_a_remedy():
    model = LinearGaussianSSM(1, 1, 2).double().freeze().unfreeze("observation_input")
    model.observation_input, model.observation_cov = 0.0, 1.0
    model.set_prior("observation_input", Normal(0.0, 1e3))
    with pytest.raises(ValueError, match="Centre any data or inputs"):
        variational_bayes(model, torch.arange(4.0), inputs=torch.full((4, 2), 2.0**30))
