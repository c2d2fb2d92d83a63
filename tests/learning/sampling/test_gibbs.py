"""Gibbs samplers against their own joint distributions, and against exact posteriors.

The joint-distribution test (Geweke's) starts many chains at exact draws of parameters, states and
data. Right updates keep that distribution, so every statistic's mean change over chains is 0.
"""

import itertools

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from torch.distributions import (
    Categorical,
    Dirichlet,
    Gamma,
    InverseGamma,
    LogNormal,
    MultivariateNormal,
    Normal,
)

from torchssm import HMM, LinearGaussianSSM, emissions, transitions
from torchssm.data import load_dataset
from torchssm.learning import gibbs, gibbs_changepoint, poisson_changepoint
from torchssm.learning._conjugate.table import updates_of
from torchssm.learning._sampling.changepoint import _Splits
from torchssm.parameters import ConditionalNormal, InverseWishart

CHAINS, SWEEPS, LIMIT = 2000, 5, 4.5  # |z| passes 4.5 by chance once in 150000
LENGTHS = torch.tensor([4, 2])
WISHART = InverseWishart(7.0, torch.tensor([[4.0, 2.5], [2.5, 4.0]]))
NOISES = {"full": WISHART, "tied": WISHART}


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng([]), torch.no_grad():
        torch.manual_seed(0)
        yield


def largest_z(before, after):
    """Compare bounded first and second moments of everything, chain by chain."""
    ends = [torch.cat([x.reshape(CHAINS, -1).double() for x in end], 1) for end in (before, after)]
    center, scale = ends[0].median(0).values, ends[0].std(0)
    old, new = (((end - center) / scale)[:, scale > 1e-9].tanh() for end in ends)
    old, new = (torch.cat([x, torch.ones_like(x[:, :1])], 1) for x in (old, new))
    change = (new.T @ new - old.T @ old) / CHAINS
    squares = sum(sign * (x.T @ x) for sign, x in ((1, new * new), (1, old * old), (-2, new * old)))
    error = ((squares / CHAINS - change.square()).clamp(min=1e-12) / CHAINS).sqrt()
    assert (old != new).any(0)[:-1].all(), "something never moved"
    return (change / error).abs().max().item()


def normal(mean, cov):
    return MultivariateNormal(mean, cov, validate_args=False).sample()


def from_prior(model):
    values = {}
    for name, parameter in reversed(list(model.named_constrained())):  # a cov before its mean
        prior, shape = parameter.prior, (CHAINS, *parameter.shape)
        current = parameter().expand(shape)
        if parameter.frozen:
            value = current
        elif isinstance(prior, ConditionalNormal):
            cov = values["emission.cov"].reshape(CHAINS, -1, 2, 2)
            value = normal(prior.loc.expand(shape), cov / prior.count)
        elif isinstance(prior, InverseGamma):
            variances = prior.expand((*shape[:-2], parameter.raw.shape[-1])).sample()
            value = torch.diag_embed(variances.expand(shape[:-1]))
        else:
            value = prior.expand(shape[: len(shape) - len(prior.event_shape)]).sample()
        if isinstance(prior, Dirichlet):
            value = value * (current > 0) / (value * (current > 0)).sum(-1, keepdim=True)
        values[name] = current.where(getattr(parameter, "pinned", torch.tensor(False)), value)
    return values


def joint_z(model, draw_path, draw_data, inputs=None):
    template = torch.zeros(2, 4, 2)
    template[0, 1, 0] = template[0, 2] = template[1, 0, 1] = torch.nan
    batch = model.double().prepare_batch(template, LENGTHS, inputs)
    blocks, values = updates_of(model).gibbs(model, batch), from_prior(model)
    states = draw_path(values)

    def snapshot():
        return [*values.values(), states[:, batch.valid], y[:, batch.observed]]

    y = draw_data(values, states).where(batch.observed, torch.nan)
    before = snapshot()
    for _ in range(SWEEPS):
        y = draw_data(values, states).where(batch.observed, torch.nan)
        states = blocks.draw_states(values, y)
        values = values | blocks.draw_parameters(values, states, y)
    return largest_z(before, snapshot())


def hmm(kind, moves=None):
    if kind == "categorical":
        model = HMM(emissions.Categorical(2, 3, dim=2), moves)
        model.set_prior("emission.probs", Dirichlet(torch.tensor([0.5, 1.0, 2.0])))
    elif kind == "poisson":
        model = HMM(emissions.Poisson(2, 2), moves)
        model.set_prior("emission.rate", Gamma(torch.tensor([[2.0], [4.0]]), 1.5))
    else:
        structure, _, independent = kind.partition("-")
        model = HMM(emissions.Gaussian(2, 2, structure), moves)
        loc = torch.tensor([1.0, -1.0])
        model.set_prior("emission.cov", NOISES.get(structure, InverseGamma(4.0, 3.0)))
        prior = Normal(loc, 1.5) if independent else ConditionalNormal(loc, 0.5)
        model.set_prior("emission.mean", prior)
    model.set_prior("transitions.initial", Dirichlet(torch.tensor([1.0, 2.0])))
    return model.set_prior("transitions.matrix", Dirichlet(torch.tensor([[2.0, 0.7], [1.5, 1.0]])))


def hmm_z(kind, moves=None):
    chain = torch.arange(CHAINS)[:, None]

    def draw_path(values):
        path = [Categorical(values["transitions.initial"][:, None].expand(-1, 2, -1)).sample()]
        for _ in range(3):
            path.append(Categorical(values["transitions.matrix"][chain, path[-1]]).sample())
        return torch.stack(path, -1)

    def draw_data(values, states):
        at = chain[..., None], states
        if kind == "categorical":
            return Categorical(values["emission.probs"][at]).sample().double()
        if kind == "poisson":
            return torch.poisson(values["emission.rate"][at])
        cov = values["emission.cov"].reshape(CHAINS, -1, 2, 2).expand(-1, 2, -1, -1)
        return normal(values["emission.mean"][at], cov[at])

    return joint_z(hmm(kind, moves), draw_path, draw_data)


def linear(structure, input_dim=1):
    structures = {"transition_covariance": structure, "observation_covariance": structure}
    model = LinearGaussianSSM(2, 2, input_dim, backend="torch", **structures).unfreeze()
    for name, _ in model.named_constrained():
        noise = WISHART if name == "initial_cov" else NOISES.get(structure, InverseGamma(4.0, 3.0))
        model.set_prior(name, noise if name.endswith("cov") else Normal(0.2, 0.5))
    model.observation = [[1.0, 0.0], [0.5, 1.0]]
    return model.freeze("observation", where=torch.tensor([[True, False], [False, False]]))


def linear_z(structure, frozen=()):
    inputs, model = 2 * torch.randn(2, 4, 1).double(), linear(structure)
    for name in frozen:
        model.freeze(name)

    def step(values, name, x, u):
        mean = x @ values[name].mT + u @ values[f"{name}_input"].mT
        return normal(mean + values[f"{name}_offset"][:, None], values[f"{name}_cov"][:, None])

    def draw_path(values):
        start = values["initial_mean"][:, None].expand(-1, 2, -1)
        path = [normal(start, values["initial_cov"][:, None])]
        for t in range(1, 4):
            path.append(step(values, "transition", path[-1], inputs[:, t]))
        return torch.stack(path, 2)

    def draw_data(values, states):
        y = step(values, "observation", states.flatten(1, 2), inputs.flatten(0, 1))
        return y.unflatten(1, (2, 4))

    return joint_z(model, draw_path, draw_data, inputs)


def changepoint_z():
    prior, steps = Gamma(torch.tensor([[3.0], [1.0]]), 1.0), torch.arange(6)
    last_step, rate = torch.randint(5, (CHAINS,)), prior.sample((CHAINS,)).double()

    def draw_data():
        y = torch.poisson(rate[:, 0].where(steps <= last_step[:, None], rate[:, 1]))
        return y.where(steps != 2, -1)[..., None]

    before = [last_step, rate, draw_data()]
    for _ in range(SWEEPS):
        splits = _Splits(y := draw_data(), None, prior)
        rate = splits.draw_rate(last_step[None])[0]
        last_step = splits.draw_last_step(rate[None])[0]
    return largest_z(before, [last_step, rate, y])


@pytest.mark.parametrize(
    "kind", ["categorical", "poisson", "full", "tied", "diagonal", "spherical", "full-independent"]
)
def test_hmm_sweeps_keep_the_joint_distribution(kind):
    assert hmm_z(kind) < LIMIT


def test_sweeps_keep_the_joint_distribution_under_forbidden_moves():
    assert hmm_z("poisson", transitions.Masked([[True, True], [False, True]])) < LIMIT


@pytest.mark.slow
@pytest.mark.parametrize(
    ("structure", "frozen"), [("full", ()), ("diagonal", ("transition", "initial_cov"))]
)
def test_linear_sweeps_keep_the_joint_distribution(structure, frozen):
    assert linear_z(structure, frozen) < LIMIT


def test_changepoint_sweeps_keep_the_joint_distribution():
    assert changepoint_z() < LIMIT


def assert_mean(draws, exact):
    """Chains are independent, so the spread of their means is the Monte Carlo error."""
    means = draws.double().mean(1)
    assert ((means.mean(0) - exact).abs() <= LIMIT * means.std(0) / len(means) ** 0.5).all()


def test_exact_changepoint_gives_the_known_coal_posterior():
    exact = poisson_changepoint(load_dataset("coal").y[0], prior=Gamma(2.0, 1.0))
    assert 1851 + exact.probs.argmax() == 1891
    assert exact.probs.max().item() == pytest.approx(0.2383, abs=5e-5)
    assert exact.rate_mean[:, 0].tolist() == pytest.approx([3.0928, 0.9377], abs=5e-5)


@pytest.mark.slow
@pytest.mark.parametrize("data", ["coal", "simulated"])
def test_sampled_changepoint_matches_the_exact_one(data):
    falling = torch.poisson(torch.where(torch.arange(50) < 26, 3.2, 1.2))
    y, prior = load_dataset("coal").y[0] if data == "coal" else falling, Gamma(2.0, 1.0)
    exact = poisson_changepoint(y, prior=prior)
    draws = gibbs_changepoint(y, prior=prior, num_chains=100, num_draws=300, warmup=200, seed=0)
    likely = (exact.probs > 0.005).nonzero()[:, 0]
    assert_mean(draws["last_step"][..., None] == likely, exact.probs[likely])
    assert_mean(draws["rate"], exact.rate_mean)
    assert_mean((draws["rate"] - exact.rate_mean).square(), exact.rate_variance)


def test_exact_changepoint_matches_quadrature_with_gaps_and_padding():
    def evidence(counts):
        seen = [count for count in counts if count >= 0]
        rates = np.linspace(0, 30, 6001)
        density = stats.poisson.pmf(seen, rates[:, None]).prod(1) * stats.gamma.pdf(rates, 2, 0, 2)
        return integrate.simpson(density, x=rates)

    sequences = [[4, -1, 5, 0, 1], [2, 0, 3]]
    exact = poisson_changepoint([torch.tensor(y)[:, None] for y in sequences], prior=Gamma(2, 0.5))
    for y, probs, log_evidence in zip(sequences, exact.probs, exact.log_evidence, strict=True):
        joint = np.array([evidence(y[:t]) * evidence(y[t:]) for t in range(1, len(y))])
        np.testing.assert_allclose(probs[: len(joint)], joint / joint.sum(), rtol=1e-6)
        assert log_evidence.item() == pytest.approx(np.log(joint.mean()), abs=1e-6)


def test_hmm_draws_match_enumeration_with_a_known_label():
    model, y = HMM(emissions.Poisson(2, 1)), np.array([0, 1, 6, 4])
    model.freeze("transitions").set_prior("emission.rate", Gamma(2.0, 1.0))
    paths = np.array([(0, *rest) for rest in itertools.product(range(2), repeat=3)])
    members = torch.tensor(paths[:, None] == np.arange(2)[:, None]).double()
    shape, rate = 2 + members @ torch.tensor(y).double(), 1 + members.sum(-1)
    moves = model.transitions.matrix[paths[:, :-1], paths[:, 1:]].log().sum(-1)
    weights = (moves + (shape.lgamma() - shape * rate.log()).sum(-1)).softmax(0)
    options = {"num_chains": 200, "num_draws": 50, "warmup": 50, "keep_states": True, "seed": 0}
    draws = gibbs(model, y, labels=[0, -1, -1, -1], **options)
    assert set(draws) == {"emission.rate", "states"}
    assert_mean(draws["emission.rate"][..., 0], weights @ (shape / rate))
    assert_mean(draws["states"], weights @ members[:, 1])


@pytest.mark.parametrize("num_steps", [1, 6])
@pytest.mark.parametrize("build", [lambda: hmm("full"), lambda: linear("full", 0)])
def test_a_seed_repeats_the_draws_and_the_model_is_unchanged(build, num_steps):
    model, y = build(), torch.randn(3, num_steps, 2)
    before = {name: value.clone() for name, value in model.state_dict().items()}
    options = {"num_chains": 2, "num_draws": 3, "warmup": 1, "keep_states": True, "seed": 1}
    first, second = (gibbs(model, y, **options) for _ in range(2))
    torch.testing.assert_close(dict(first), dict(second), rtol=0, atol=0)
    torch.testing.assert_close(dict(model.state_dict()), before, rtol=0, atol=0)
    assert first["states"].shape[:4] == (2, 3, 3, num_steps)
    assert all(first[name].shape == (2, 3, *value.shape) for name, value in model.named_values())


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: HMM(emissions.Poisson(2, 2)), "has no prior"),
        (lambda: hmm("poisson").set_prior("emission.rate", LogNormal(0, 1)), "must be Gamma"),
        (lambda: hmm("poisson").freeze(), "Every parameter is frozen"),
        (lambda: HMM(emissions.StudentT(2, 2)), "no conjugate update for StudentT"),
        (lambda: LinearGaussianSSM(2, 2, start="diffuse"), "start='known'"),
        (lambda: linear("full", 0).tie("transition_cov", "initial_cov"), "are tied"),
    ],
)
def test_a_model_without_conjugate_updates_is_refused(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        gibbs(build(), torch.ones(5, 2))


@pytest.mark.parametrize(
    ("y", "prior", "message"),
    [
        ([1.5, 2.0], Gamma(1, 1), "whole numbers"),
        ([1], Gamma(1, 1), "at least 2 steps"),
        ([1, 2], Normal(1, 1), "Gamma"),
        ([1, 2], Gamma(torch.ones(2), 1), r"shape \(2, 1\)"),
    ],
)
def test_a_bad_changepoint_problem_is_refused(y, prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        poisson_changepoint(torch.tensor(y), prior=prior)


def test_a_draw_that_overflows_in_an_unused_state_is_reported():
    model = HMM(emissions.Gaussian(6, 1, "diagonal")).freeze("transitions")
    model.set_prior("emission.cov", InverseGamma(0.001, 1000.0))  # half its mass is past 1e308
    model.set_prior("emission.mean", Normal(0.0, 1.0))
    with pytest.raises(ValueError, match="choose a tighter one"):
        gibbs(model, torch.randn(20), num_draws=200, warmup=0, seed=0)
