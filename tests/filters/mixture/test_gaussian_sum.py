"""The Gaussian-sum filter, against Kalman filters, enumeration and a grid."""

import itertools
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Categorical, MixtureSameFamily, MultivariateNormal, Normal
from torch.testing import assert_close

from torchssm import LinearGaussianSSM, StateSpaceModel
from torchssm import functional as F
from torchssm.filters import GaussianSumFilter
from torchssm.filters._mixture.reduction import reduce
from torchssm.filters._mixture.splitting import split
from torchssm.functional._mixture import Components, merge

EXACT = {"rtol": 0, "atol": 1e-8}


def randn(*shape, seed):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def covariances(*shape, seed):
    root = randn(*shape, shape[-1], seed=seed)
    return root @ root.mT + 0.2 * torch.eye(shape[-1])


def mixture(logits, *parts):
    return MixtureSameFamily(Categorical(logits=logits), MultivariateNormal(*parts))


# Two components for each law, with maps and noises of their own.
M, A, C = randn(2, 2, seed=0), 0.7 * randn(2, 2, 2, seed=1), randn(2, 2, 2, seed=2)
P, Q, R = covariances(3, 2, 2, seed=3)
LOGITS = randn(3, 2, seed=4).log_softmax(1)
MIXED = StateSpaceModel(
    lambda: mixture(LOGITS[0], M, P),
    lambda x: mixture(LOGITS[1], torch.einsum("kij,...j->...ki", A, x), Q),
    lambda x: mixture(LOGITS[2], torch.einsum("kij,...j->...ki", C, x), R),
)


def enumerated(y):
    """Mix the Kalman smoothers of all paths of components. Returns the mixture and the guesses."""
    steps = len(y)
    paths = torch.tensor(list(itertools.product((0, 1), repeat=2 * steps)))
    first, moves, views = paths[:, 0], paths[:, 1:steps], paths[:, steps:]
    system = F.LinearGaussian(M[first], P[first], A[moves], Q[moves], C[views], R[views])
    each = F.kalman_smooth(y.expand(len(paths), -1, -1), system, backend="torch")
    scores = each.log_likelihood + LOGITS[0, first]
    scores = scores + LOGITS[1, moves].sum(1) + LOGITS[2, views].sum(1)
    weights = scores.softmax(0)
    mean = torch.einsum("p,pti->ti", weights, each.mean)
    offsets = each.mean - mean
    cov = torch.einsum("p,ptij->tij", weights, each.cov + offsets[..., None] * offsets[:, :, None])
    expected, noise = (C[views] @ each.mean[..., None])[..., 0], R[views]
    lean = noise[..., 0, 1] / noise[..., 1, 1] * (y[:, 1] - expected[..., 1])
    return mean, cov, scores.logsumexp(0), weights @ (expected[..., 0] + lean)


@pytest.mark.parametrize("rule", ["unscented", "cubature", "extended"])
def test_a_linear_model_gives_the_kalman_filter_and_smoother(rule):
    model = StateSpaceModel(
        lambda: MultivariateNormal(M[0], P[0]),
        lambda x: MultivariateNormal(x @ A[0].T, Q[0]),
        # Equal components branch and merge, and change nothing.
        lambda x: mixture(LOGITS[2], torch.stack([x @ C[0].T] * 2, -2), R[0]),
    )
    exact = LinearGaussianSSM.from_parameters(M[0], P[0], A[0], Q[0], C[0], R[0])
    y, engine = randn(2, 6, 2, seed=5), GaussianSumFilter(model, 3, rule=rule)
    y[0, 0], y[0, 2, 1], y[1, 3, 0] = (torch.nan,) * 3
    for verb in ("filter", "smooth"):
        found, expected = (getattr(m, verb)(y, [6, 4]) for m in (engine, exact))
        for name in ("mean", "cov", "log_likelihood"):
            assert_close(getattr(found, name), getattr(expected, name), **EXACT)
    assert_close(engine.impute(y, [6, 4]), exact.impute(y, [6, 4]), **EXACT)


@pytest.mark.parametrize("rule", ["unscented", "extended"])
def test_it_equals_enumeration_when_nothing_is_merged(rule):
    y, engine = 2 * randn(3, 2, seed=6), GaussianSumFilter(MIXED, 64, rule=rule)
    y[1, 0] = torch.nan
    *expected, guesses = enumerated(y)
    assert_close(engine.smooth(y)[:3], tuple(expected), **EXACT)
    assert_close(engine.impute(y)[1, 0], guesses[1], **EXACT)
    filtered, (mean, cov, _, _) = engine.filter(y), enumerated(y[:2])
    assert_close((filtered.mean[1], filtered.cov[1]), (mean[1], cov[1]), **EXACT)
    assert (filtered.weights > 0).sum(1).tolist() == [4, 16, 64]


def test_more_components_come_closer_to_enumeration():
    y = 2 * randn(5, 2, seed=7)
    mean, _, total, _ = enumerated(y)
    few, many = (GaussianSumFilter(MIXED, count).smooth(y) for count in (1, 16))
    assert (many.mean - mean).norm() < 0.3 * (few.mean - mean).norm()
    assert abs(many.log_likelihood - total) < 0.02


def test_ragged_posterior_samples_have_the_smoothers_moments():
    y, engine = 2 * randn(2, 4, 2, seed=8), GaussianSumFilter(MIXED, 6)
    smoothed = engine.smooth(y, [4, 1])
    paths = engine.sample_posterior(y, [4, 1], num_samples=10_000, seed=0)
    assert_close(paths.mean(0), smoothed.mean, rtol=0, atol=0.05)
    assert_close(paths.var(0), smoothed.cov.diagonal(dim1=2, dim2=3), rtol=0.1, atol=0)


def test_each_coordinate_may_have_its_own_outliers():
    scales, y = torch.tensor([0.3, 5.0]).double(), torch.tensor([[0.2, 9.0]]).double()

    def emission(x):
        sensors = Normal(torch.cat([x, x], -1)[..., None], scales)
        return MixtureSameFamily(Categorical(logits=LOGITS[0]), sensors)

    model = StateSpaceModel(lambda: Normal(0.0, 1.0), lambda x: Normal(x, 1.0), emission)
    grid = torch.linspace(-8, 8, 801, dtype=torch.float64)[:, None]
    joint = (Normal(0.0, 1.0).log_prob(grid)[:, 0] + emission(grid).log_prob(y).sum(1)).exp()
    found = GaussianSumFilter(model).filter(y)
    assert_close(found.log_likelihood, (0.02 * joint.sum()).log(), **EXACT)
    assert_close(found.mean[0], joint @ grid / joint.sum(), **EXACT)


def test_a_split_prior_finds_both_roots_of_a_square():
    model = StateSpaceModel(
        lambda: Normal(0.5, 2.0), lambda x: Normal(x, 0.1), lambda x: Normal(x.square(), 1.0)
    )
    grid, y = torch.linspace(-8, 8, 801, dtype=torch.float64), torch.tensor([4.0]).double()
    exact = (Normal(0.5, 2.0).log_prob(grid) + Normal(grid**2, 1.0).log_prob(y)).softmax(0)
    found = GaussianSumFilter(model, 4, split=100).filter(y)
    positive = found.weights[found.means[..., 0] > 0].sum()
    assert abs(positive - exact[grid > 0].sum()) < 0.02
    assert abs(found.mean - exact @ grid) < 0.05


def test_a_heading_is_tracked_across_pi():
    model = StateSpaceModel(
        lambda: Normal(2.8, 0.2), lambda x: Normal(x + 0.1, 0.1), lambda x: Normal(x, 0.2)
    )
    y = 2.8 + 0.1 * torch.arange(8.0).double() + 0.1 * randn(8, seed=9)
    options = {"num_components": 3, "split": 2, "resplit": True}
    straight = GaussianSumFilter(model, **options).smooth(y)
    turning = GaussianSumFilter(model, **options, state_angles=[0], obs_angles=[0])
    found = turning.smooth((y + math.pi) % math.tau - math.pi)
    assert_close(found.mean % math.tau, straight.mean, **EXACT)
    assert_close(found.cov, straight.cov, **EXACT)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(1, 7), st.booleans())
def test_splitting_and_reduction_keep_the_moments(seed, size, singular):
    cov = covariances(2, 3, 2, seed=seed) * (torch.tensor([[1, 0], [0, 0]]) if singular else 1)
    parts = Components(3 * randn(2, 3, seed=seed), randn(2, 3, 2, seed=seed + 1), cov)
    parts.log_weights[0, 1] = -torch.inf
    reduced, groups = reduce(split(parts, (3, 2)), size)
    assert_close(merge(*reduced), merge(*parts), **EXACT)
    assert all(row.unique().tolist() == list(range(size)) for row in groups)


def test_reduction_is_the_greedy_rule_in_any_units():
    parts = Components(randn(1, 9, seed=1), randn(1, 9, 2, seed=2), covariances(1, 9, 2, seed=3))

    def spread(group):
        log_weight, _, cov = merge(*(x[0, group] for x in parts))
        return log_weight.exp() * cov.logdet()

    groups = [[i] for i in range(9)]
    while len(groups) > 3:
        pairs = itertools.combinations(groups, 2)
        a, b = min(pairs, key=lambda p: spread(p[0] + p[1]) - spread(p[0]) - spread(p[1]))
        groups = [group for group in groups if group not in (a, b)] + [sorted(a + b)]
    units = torch.tensor([1e-9, 1e6]).double()
    scaled = Components(parts.log_weights, parts.mean * units, parts.cov * units.outer(units))
    found = reduce(scaled, 3)[1][0]
    assert sorted((found == i).nonzero()[:, 0].tolist() for i in range(3)) == sorted(groups)


def test_gradients_pass_splitting_merging_and_smoothing():
    def run(scale):
        model = StateSpaceModel(
            lambda: Normal(0.3, scale), lambda x: Normal(x.sin(), scale), lambda x: Normal(x**2, 1)
        )
        engine = GaussianSumFilter(model, 3, split=2, resplit=True)
        return engine.smooth(randn(2, 3, 1, seed=0), [3, 1])[:3]

    scale = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(run, (scale,), fast_mode=True)


def test_mistakes_are_named():
    model = StateSpaceModel(
        lambda: Normal(0.0, 1.0),
        lambda x: Normal(x, 1.0),
        lambda x, time: Normal(x, (1.5 - time).sqrt()),
    )
    with pytest.raises(ValueError, match="update failed at sequence 0, step 2"):
        GaussianSumFilter(model, 2, split=3, resplit=True)(torch.zeros(4))
    with pytest.raises(ValueError, match="each of the state's 1 coordinates"):
        GaussianSumFilter(model, split=[2, 2])(torch.zeros(1))
    with pytest.raises(ValueError, match="split=3"):
        GaussianSumFilter(model, resplit=True)
    model.dynamics = lambda x, time: MultivariateNormal(x, 0.5 - time[..., None])
    with pytest.raises(ValueError, match="could not factor a covariance at step 1"):
        GaussianSumFilter(model)(torch.zeros(2))


def test_float32_survives_a_known_start_a_barred_branch_and_a_wild_reading():
    def run(dtype):
        scale = torch.tensor(0.5, dtype=dtype, requires_grad=True)
        kinds = Categorical(logits=torch.tensor([0.0, -1.0, -torch.inf], dtype=dtype))
        model = StateSpaceModel(
            lambda: Normal(0 * scale, 0.0),
            lambda x: MixtureSameFamily(kinds, Normal(x, scale * torch.arange(3.0))),
            lambda x: Normal(x, scale),
        )
        out = GaussianSumFilter(model, 4).smooth([0.1, 0.4, 100.0, 99.0, 100.0])
        return out.mean, *torch.autograd.grad(out.log_likelihood + out.mean.sum(), scale)

    assert_close(run(torch.float32), run(torch.float64), rtol=1e-3, atol=1e-3, check_dtype=False)
