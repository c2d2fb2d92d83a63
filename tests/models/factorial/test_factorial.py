"""Models with several chains, against their flattened HMM and against enumeration."""

import itertools
import math
from functools import reduce

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.func import functional_call
from torch.testing import assert_close

import torchssm
from tests.models import test_conformance as conformance
from tests.models.families import Family
from tests.models.families.factorial import FAMILIES, two_sources
from tests.oracles import enumerate_paths
from torchssm import HMM, FactorialHMM, SwitchingHMM, emissions, transitions
from torchssm.functional._product import inference
from torchssm.functional._product.reference import Product
from torchssm.learning._fit.em import em
from torchssm.learning._fit.shard import Shard

LENGTHS = torch.tensor([7, 4, 1])
BACKENDS = pytest.mark.parametrize("backend", ["cpu", "torch"])


def factorial(sizes=(2, 3, 2), dim=3, seed=0, **options):
    return Family("", lambda: FactorialHMM(list(sizes), dim, **options)).model(seed)


def data(model, num_steps=7, seed=0):
    y = model.sample(num_steps, num_samples=3, seed=seed).y.detach()
    y[0, 2], y[1, 1, 0], y[0, 3, -1] = (torch.nan,) * 3
    return y


def combinations(model):
    return torch.tensor(list(itertools.product(*map(range, model.sizes))))


def flattened(model):
    """The same model as one chain with a Kronecker product for its matrix."""
    states = combinations(model).tolist()
    if isinstance(model, SwitchingHMM):
        emission = emissions.Gaussian(len(states), model.obs_dim).double()
        shown = [(model.emissions[s[0]], s[s[0] + 1]) for s in states]
        emission.mean = torch.stack([source.mean[k] for source, k in shown])
        emission.cov = torch.stack([source.cov[k] for source, k in shown])
    else:
        emission = emissions.Gaussian(len(states), model.obs_dim, "tied").double()
        columns = [
            [k == j for k, n in zip(s, model.sizes, strict=True) for j in range(1, n)]
            for s in states
        ]
        emission.mean = (
            model.emission.offset + torch.tensor(columns).double() @ model.emission.effects.T
        )
        emission.cov = model.emission.cov
    flat = HMM(emission)
    flat.transitions.initial = reduce(torch.kron, [chain.initial for chain in model.chains])
    flat.transitions.matrix = reduce(torch.kron, [chain.matrix for chain in model.chains])
    return flat


def assert_equals_flattened(model, y):
    flat, table = flattened(model), combinations(model)
    members = torch.nn.functional.one_hot(table).double()
    for verb in ("filter", "smooth"):
        ours, theirs = getattr(model, verb)(y, LENGTHS), getattr(flat, verb)(y, LENGTHS)
        assert_close(ours.log_likelihood, theirs.log_likelihood)
        assert_close(ours.joint.flatten(2), theirs.probs)
        assert_close(ours.probs, torch.einsum("btj,jmk->btmk", theirs.probs, members))
    ours, theirs = model.decode(y, LENGTHS), flat.decode(y, LENGTHS)
    assert_close(ours.log_prob, theirs.log_prob)
    assert_close(model(y, LENGTHS, labels=ours.states), theirs.log_prob)
    assert_close(model.impute(y, LENGTHS), flat.impute(y, LENGTHS))
    ours, theirs = model.forecast(y, 3, LENGTHS), flat.forecast(y, 3, LENGTHS)
    assert_close((ours.mean, ours.variance), (theirs.mean, theirs.variance))
    assert_close(ours.quantile([0.1, 0.7]), theirs.quantile([0.1, 0.7]))


@BACKENDS
@settings(max_examples=8, deadline=None, derandomize=True)
@given(sizes=st.lists(st.integers(1, 4), min_size=1, max_size=3), seed=st.integers(0, 99))
def test_factorial_equals_the_flattened_hmm(backend, sizes, seed):
    model = factorial(sizes, seed=seed, backend=backend)
    assert_equals_flattened(model, data(model))


@BACKENDS
def test_switching_equals_the_flattened_hmm(backend):
    def make():
        return SwitchingHMM([emissions.Gaussian(k, 2) for k in (2, 1, 3)], backend=backend)

    model = Family("", make).model()
    assert_equals_flattened(model, data(model))


@pytest.mark.parametrize("family", FAMILIES[1:3], ids=lambda family: family.name)
def test_moves_that_vary_in_time_equal_enumeration(family):
    model, y, conditions = conformance.setting(family, num_steps=4)
    y, conditions = y[0], conformance.pick(conditions, 0)
    batch, moves = model.prepare_batch(y, **conditions), []
    for chain in model.chains:
        size, tilt = chain.num_states, chain.log_tilt(batch)
        logits = chain.log_matrices(batch).expand(1, 4, size, size)[0]
        moves.append((logits if tilt is None else logits + tilt[0, :, None]).softmax(-1))
    initial = reduce(torch.kron, [c.log_initial(batch).exp().flatten() for c in model.chains])
    matrices = torch.stack([torch.kron(moves[0][t], moves[1][t]) for t in range(1, 4)])
    exact = enumerate_paths(initial.log(), matrices.log(), model.emission.log_prob(batch)[0])
    for model.backend in ("cpu", "torch"):
        smoothed, best = model.smooth(y, **conditions), model.decode(y, **conditions)
        assert_close(smoothed.log_likelihood, exact.log_likelihood)
        assert_close(smoothed.joint.flatten(1), exact.probs)
        assert_close(best.log_prob, exact.scores.max())
        assert torch.equal(best.states, combinations(model)[exact.paths[exact.scores.argmax()]])


@BACKENDS
def test_whole_paths_are_drawn_as_often_as_enumeration_says(backend):
    model = factorial((2, 2), backend=backend)
    y, flat = data(model)[0, :3], flattened(model)
    potentials = flat.transitions.initial.log(), flat.transitions.matrix.log()
    exact = enumerate_paths(*potentials, flat.emission.log_prob(flat.prepare_batch(y))[0])
    paths = model.sample_posterior(y, num_samples=20_000, seed=0).flatten(1)
    counts = (paths * 2 ** torch.arange(5, -1, -1)).sum(1).bincount(minlength=64)
    assert_close(counts.double() / 20_000, exact.scores.softmax(0), rtol=0, atol=0.012)


@pytest.mark.parametrize("moves_shape", [(1, 1), (2, 3)])
@pytest.mark.parametrize("verb", [inference.filter, inference.smooth, inference.viterbi])
def test_every_result_has_the_right_derivatives(verb, moves_shape):
    generator = torch.Generator().manual_seed(0)
    shapes = (2, 6), (*moves_shape, 2, 3, 3), (2, 3, 6)
    operands = [torch.randn(s, generator=generator).double().requires_grad_() for s in shapes]

    def results(*operands):
        found = verb(Product(*operands, torch.tensor([3, 2]), (3, 2)), "cpu")
        return tuple(x.clamp(min=-1e3) for x in found if x.is_floating_point())

    assert torch.autograd.gradcheck(results, operands, fast_mode=True)
    assert torch.autograd.gradgradcheck(results, operands, fast_mode=True)


@BACKENDS
def test_zeros_and_emissions_thousands_of_nats_apart_in_float32(backend):
    model = FactorialHMM([transitions.LeftToRight(3), 2], 1, backend=backend).double()
    model.emission.effects = [[60.0, 120.0, 5.0]]
    y = torch.tensor([0.0, 120.0, 125.0, 0.0, 0.0, 0.0, 5.0, 0.0, 60.0]).double()
    expected = flattened(model).smooth(y)
    model.float()(y).backward()
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())
    found = model.smooth(y)
    assert_close(found.log_likelihood, expected.log_likelihood.float())
    assert_close(found.joint.flatten(1), expected.probs.float(), rtol=0, atol=1e-3)


@pytest.mark.parametrize(
    "options", [{"backend": "cpu"}, {"backend": "torch"}, {"inference": "mean_field"}], ids=str
)
def test_an_impossible_sequence_leaves_the_others_alone(options):
    model = factorial((transitions.LeftToRight(2), 2), 2, **options)
    y, labels = data(model), torch.full((3, 7, 2), -1)
    labels[1, 2:4, 0] = torch.tensor([1, 0])
    scores = model(y, labels=labels)
    assert scores[1] == -torch.inf
    gradients = [torch.autograd.grad(s.sum(), model.parameters()) for s in (scores, model(y[::2]))]
    assert_close(*gradients)
    assert (model.decode(y, labels=labels).states[1, :, 0] == -1).all()
    with pytest.raises(ValueError, match="sequence 1 becomes -inf at step 3"):
        torchssm.fit(model, y, labels=labels)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "covariance"), [("exact", "full"), ("exact", "diagonal"), ("mean_field", "full")]
)
def test_em_stops_where_the_gradient_vanishes(name, covariance):
    model = FactorialHMM([2, 3], 2, covariance=covariance, inference=name, sweep_tol=1e-12).double()
    two_sources(model)
    y = model.sample(60, num_samples=2, seed=0).y.detach()
    y[:, ::5, 0], y[0, 7] = torch.nan, torch.nan
    model.freeze("chains.0.initial", "chains.1.initial")
    shard = Shard(model, [{"y": y}])  # on EM's own batch, mean field resumes from the last E-step
    list(itertools.islice(em(model, shard, tol=1e-9, memory={}), 500))
    shard.sum(model.log_likelihood_batch).sum().backward()
    assert max(p.grad.abs().max() for p in model.parameters() if p.requires_grad) < 2e-3


def test_labels_say_which_chain_is_which():
    truth, model = factorial((2, 3), 2), factorial((2, 3), 2, seed=1)
    two_sources(truth)
    y, states = truth.sample(400, seed=0)
    labels = states.where(torch.arange(400)[:, None] < 200, -1)
    torchssm.fit(model, y.detach(), labels=labels, seed=0)
    assert_close(model.emission.effects, truth.emission.effects, rtol=0, atol=0.25)


def test_switching_imputes_the_likeliest_symbol_over_all_sources():
    for kind, count in ((emissions.Categorical, 3), (emissions.Bernoulli, 1)):
        model = Family("", lambda k=kind, n=count: SwitchingHMM([k(2, n), k(3, n)])).model()
        y = model.sample(6, num_samples=20, seed=0).y.double()
        scores = [model(y.index_fill(1, torch.tensor(2), s)) for s in range(max(count, 2))]
        filled = model.impute(y.index_fill(1, torch.tensor(2), torch.nan))
        assert torch.equal(filled[:, 2, 0].long(), torch.stack(scores).argmax(0))


def test_the_bound_rises_with_every_sweep_and_stays_below_the_likelihood():
    model = factorial((2, 3, 2, 2), 2, sweep_tol=0)
    y = data(model, 30)
    exact, bounds, model.inference = model(y), [], "mean_field"
    for model.max_sweeps in range(1, 8):
        bounds.append(model(y))
    gains = torch.stack(bounds).diff(dim=0)
    assert (gains > -1e-10).all()
    assert (gains[0] > 0).all()
    assert (bounds[-1] < exact).all()


def test_the_bound_equals_its_definition_by_enumeration():
    model = factorial((2, 2), inference="mean_field")
    y = data(model)[1, :4]
    batch, flat = model.prepare_batch(y), flattened(model)
    potentials = flat.transitions.initial.log(), flat.transitions.matrix.log()
    first, second = model._mean_field(batch).solve(batch).potentials
    tilts = (first[0, :, :, None] + second[0, :, None]).flatten(1)
    log_q = enumerate_paths(*potentials, tilts).scores.log_softmax(0)
    log_p = enumerate_paths(*potentials, flat.emission.log_prob(batch)[0]).scores
    assert_close(model(y), (log_q.exp() * (log_p - log_q)).sum())
    best, model.inference = model.decode(y), "exact"
    assert_close(best.log_prob, model(y, labels=best.states))


def test_mean_field_is_exact_when_chains_move_separate_coordinates():
    model = factorial((2, 3), 2, covariance="diagonal")
    model.emission.effects = [[2.0, 0.0, 0.0], [0.0, 1.0, -2.0]]
    y = data(model)

    def answers():
        records = (getattr(model, verb)(y, LENGTHS)[:2] for verb in ("filter", "smooth", "decode"))
        return *records, model.impute(y, LENGTHS)

    exact, model.inference = answers(), "mean_field"
    assert_close(answers(), exact)


def test_factored_moments_equal_those_over_joint_states():
    model = factorial(inference="mean_field")
    batch = model.prepare_batch(data(model), LENGTHS)
    factors = model._mean_field(batch).solve(batch).factors
    joint = torch.einsum("bti,btj,btk->btijk", *factors).flatten(2)
    emission = model.emission
    assert_close(emission.factored_statistics(batch, factors), emission.statistics(batch, joint))


@pytest.mark.slow
def test_the_gradient_of_the_converged_bound_matches_a_finite_difference():
    model = factorial((2, 3), inference="mean_field", sweep_tol=0, max_sweeps=400)
    y, (names, values) = data(model), zip(*model.named_parameters(), strict=True)
    generator = torch.Generator().manual_seed(0)
    direction = [torch.randn(value.shape, generator=generator).double() for value in values]

    def bound(size):
        moved = {n: v + size * d for n, v, d in zip(names, values, direction, strict=True)}
        return functional_call(model, moved, (y, LENGTHS)).sum()

    size = torch.zeros((), dtype=torch.float64, requires_grad=True)
    slope = torch.autograd.grad(bound(size), size)[0]
    assert_close(slope, (bound(1e-5) - bound(-1e-5)) / 2e-5, rtol=1e-5, atol=0)


def test_mean_field_steps_equal_its_filter():
    model = factorial((transitions.InputDriven(2, order=1, dim=3), 2), inference="mean_field")
    y, state = data(model), None
    filtered = model.filter(y)
    for t in range(7):
        out, state = model.step(y[:, t], state)
        assert_close(out.probs, filtered.probs[:, t])


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_variational_em_never_lowers_the_bound(seed):
    truth = factorial((2,) * 5, 2, seed)
    truth.emission.cov = 0.01  # sharp, overlapping sources give the bound many optima
    model = FactorialHMM([2] * 5, 2, inference="mean_field").double()
    y = data(truth, 30, seed)
    result = torchssm.fit(model, y, max_iter=12, tol=0, seed=seed)
    assert all(after >= before - 1e-8 for before, after in itertools.pairwise(result.history))
    model.inference = "exact"
    assert result.history[0] < result.log_likelihood <= model(y).sum()


def test_mean_field_separates_forty_chains():
    model = factorial((2,) * 40, 60, covariance="spherical", inference="mean_field")
    y, states = model.sample(30, seed=0)
    assert (model.decode(y.detach()).states == states).double().mean() > 0.97


def test_mean_field_forecasts_by_simulation():
    model = factorial((2, 2), 2, covariance="diagonal")
    model.emission.effects = 3 * torch.eye(2)
    y = data(model)
    exact, model.inference = model.forecast(y, 2), "mean_field"
    errors = model.forecast(y, 2, num_samples=4000, seed=0).mean - exact.mean
    assert (errors.abs() < 4 * (exact.variance / 4000).sqrt()).all()


def test_bic_counts_only_what_can_be_estimated():
    model = FactorialHMM([2, 3], 2)
    result = torchssm.fit(model, data(model, 20), max_iter=1, seed=0)
    assert result.num_parameters == (1 + 2) + (2 + 6) + 2 * (1 + 1 + 2) + math.comb(3, 2)


GAUSSIAN = emissions.Gaussian(4, 1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: FactorialHMM([2] * 70, 3), "inference='mean_field'"),
        (lambda: FactorialHMM(3, 2), "chains must be a list"),
        (lambda: FactorialHMM([2, 0], 2), r"chains\[1\]"),
        (lambda: FactorialHMM([2, 2]), "exactly one of dim"),
        (lambda: FactorialHMM([2, 3], emission=GAUSSIAN), "must have 6 states"),
        (lambda: FactorialHMM([2, 2], emission=GAUSSIAN, inference="mean_field"), "additive"),
        (lambda: FactorialHMM([2, 2], 1, inference="gibbs"), "inference must be one of"),
        (lambda: FactorialHMM([2, 3], 1)([0.0], labels=[[2, 0]]), "from 0 to 1"),
        (lambda: FactorialHMM([2, 3], 1)([0.0], labels=[1]), "a column for each chain"),
        (lambda: factorial().step([0.0] * 3, factorial((2,)).step([0.0] * 3)[1]), "state must"),
        (lambda: SwitchingHMM(GAUSSIAN), "emissions must be a list"),
        (lambda: SwitchingHMM([GAUSSIAN, emissions.Gaussian(2, 2)]), "agree in dim"),
        (lambda: SwitchingHMM([GAUSSIAN], [transitions.Dense(3)]), "chains must have"),
        (lambda: SwitchingHMM([GAUSSIAN], switch=transitions.Dense(3)), "switch must have"),
        (lambda: SwitchingHMM([GAUSSIAN] * 8), "Use an HMM"),
    ],
)
def test_bad_arguments_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
