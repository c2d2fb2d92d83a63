import itertools

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import NegativeBinomial, Poisson
from torch.testing import assert_close

import torchssm
from torchssm import HMM, SemiMarkovHMM, emissions, transitions
from torchssm.functional._semi_markov import cpu, reference
from torchssm.functional._semi_markov.operands import Segments
from torchssm.transitions import FreeDurations, NegativeBinomialDurations, PoissonDurations

BACKENDS = pytest.mark.parametrize("backend", ["cpu", "torch"])


def randn(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def generic(size=3, longest=3, backend="cpu"):
    model = SemiMarkovHMM(
        emissions.Gaussian(size, 1), FreeDurations(size, longest), backend=backend
    ).double()
    with torch.no_grad():
        for seed, parameter in enumerate(model.parameters()):
            parameter.copy_(0.5 * randn(*parameter.shape, seed=seed))
    return model


def enumerate_paths(model, y):
    """Return every path (N, T), and its log-probability from the segments that it falls into."""
    log_emission = model.emission.log_prob(model.prepare_batch(y))[0]
    durations, moves = model.durations.log_probs().exp(), model.transitions.matrix
    paths, scores = list(itertools.product(range(model.num_states), repeat=len(y))), []
    for path in paths:
        runs = [(state, len(list(run))) for state, run in itertools.groupby(path)]
        prior = model.transitions.initial[path[0]] * durations[path[-1], runs[-1][1] - 1 :].sum()
        for (state, steps), (following, _) in itertools.pairwise(runs):
            prior = prior * durations[state, steps - 1 : steps].sum() * moves[state, following]
        scores.append(prior.log() + log_emission[range(len(y)), path].sum())
    return torch.tensor(paths), torch.stack(scores)


@BACKENDS
@pytest.mark.parametrize(("num_steps", "longest"), [(1, 3), (5, 1), (5, 3), (4, 6)])
@torch.no_grad()
def test_equals_enumeration(backend, num_steps, longest):
    model, y = generic(3, longest, backend), randn(num_steps, 1)
    paths, scores = enumerate_paths(model, y)
    probs = torch.einsum("n,ntk->tk", scores.softmax(0), torch.eye(3).double()[paths])
    assert_close(model(y), scores.logsumexp(0), rtol=0, atol=1e-10)
    assert_close(model.smooth(y).probs, probs, rtol=0, atol=1e-10)
    assert_close(model.filter(y).probs[-1], probs[-1], rtol=0, atol=1e-10)
    assert_close(tuple(model.decode(y)), (paths[scores.argmax()], scores.max()))
    assert_close(model(y, labels=paths[scores.argmax()]), scores.max())
    draws = model.sample_posterior(y, num_samples=20000, seed=0)
    shares = (draws * 3 ** torch.arange(num_steps).flip(0)).sum(1).bincount(minlength=len(paths))
    assert_close(shares.double() / 20000, scores.softmax(0), rtol=0, atol=0.015)
    assert not shares[scores.isneginf()].any()


@BACKENDS
def test_geometric_durations_give_an_hmm(backend):
    hmm = HMM(generic().emission).double()
    matrix = torch.tensor([[6, 3, 1], [2, 7, 1], [4, 1, 5]]).double() / 10
    hmm.transitions.matrix, stay = matrix, matrix.diagonal()
    model = SemiMarkovHMM(hmm.emission, NegativeBinomialDurations(3, 99), backend=backend).double()
    model.durations.concentration, model.durations.rate = 1.0, stay / (1 - stay)
    model.transitions.matrix = (matrix - stay.diag()) / (1 - stay[:, None])
    y, lengths = randn(2, 99, 1), [99, 31]
    for verb in ("filter", "smooth", "decode"):
        assert_close(*(tuple(getattr(m, verb)(y, lengths))[:2] for m in (model, hmm)))


def random_segments(seed, size, longest, num_steps, spread, zeros):
    def table(offset, *shape):
        values = spread * randn(*shape, seed=seed + offset)
        return values.where(randn(*shape, seed=seed + offset + 1) < zeros, -torch.inf)

    def normalized(values):
        return reference.log_normalize(values)[0]

    return Segments(
        normalized(table(0, 3, size * longest)).view(3, size, longest),
        normalized(table(2, size, size).fill_diagonal_(-torch.inf)),
        normalized(table(4, size, longest)),
        table(6, 3, num_steps, size),
        torch.tensor([num_steps, (num_steps + 1) // 2, 1]),
    )


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10_000),
    size=st.integers(2, 4),
    longest=st.integers(1, 9),
    num_steps=st.integers(1, 25),
    spread=st.sampled_from([1, 30, 150, 1000]),
    zeros=st.sampled_from([1.0, 2.0, torch.inf]),
)
def test_kernels_equal_log_space_under_underflow(seed, size, longest, num_steps, spread, zeros):
    segments = random_segments(seed, size, longest, num_steps, spread, zeros)
    durations = segments.log_durations  # every state needs some duration
    segments = segments._replace(
        log_durations=durations.where(durations.isfinite().any(1, keepdim=True), -3.0)
    )
    assert_close(cpu.filter(segments), reference.filter(segments), rtol=1e-9, atol=1e-9)
    assert_close(cpu.smooth(segments), reference.smooth(segments), rtol=1e-9, atol=1e-9)
    unused = torch.zeros(1, 3, num_steps, 2)
    assert torch.equal(cpu.paths(segments, unused, True), reference.paths(segments, unused, True))


@BACKENDS
def test_a_stay_too_long_in_float32_takes_the_unlikely_detour(backend):
    model = generic(2, 4, backend)
    model.emission.mean = [[0.0], [60.0]]
    y = randn(9, 1)
    with torch.no_grad():
        expected, probs = enumerate_paths(model, y)[1].logsumexp(0), model.smooth(y).probs
    found = model.float()(y)
    found.backward()
    assert_close(found, expected.float())
    assert_close(model.smooth(y).probs, probs.float(), rtol=0, atol=1e-3)
    assert all(parameter.grad.isfinite().all() for parameter in model.parameters())


@BACKENDS
def test_an_impossible_sequence_leaves_the_others_alone(backend):
    model, y = generic(2, 3, backend), randn(2, 5, 1)
    labels = torch.tensor([[0] * 5, [-1] * 5])
    scores = model(y, labels=labels)
    assert scores[0] == -torch.inf
    parameters = list(model.parameters())
    assert_close(*(torch.autograd.grad(s, parameters) for s in (scores.sum(), model(y[1]))))
    assert (model.decode(y, labels=labels).states[0] == -1).all()
    assert not model.smooth(y, labels=labels).probs[0].any()
    with pytest.raises(ValueError, match="sequence 0 becomes -inf at step 3"):
        torchssm.fit(model, y, labels=labels)


@pytest.mark.parametrize("verb", [cpu.log_likelihood, cpu.filter, cpu.smooth])
def test_first_and_second_derivatives(verb):
    *tables, lengths = random_segments(0, 3, 3, 4, 1, torch.inf)
    diagonal = torch.eye(3, dtype=torch.bool)

    def results(first, moves, *rest):
        found = verb(Segments(first, moves.masked_fill(diagonal, -torch.inf), *rest, lengths))
        return found if isinstance(found, torch.Tensor) else tuple(found)

    tables = [table.nan_to_num(neginf=0.0).requires_grad_() for table in tables]
    assert torch.autograd.gradcheck(results, tables, fast_mode=True)
    assert torch.autograd.gradgradcheck(results, tables, fast_mode=True)


def test_gradients_flow_through_a_carried_state():
    model, y = generic(), randn(9, 1)
    first, state = model.advance(y[:4])
    totals = first.log_likelihood + model(y[4:], state=state), model(y)
    assert_close(*(torch.autograd.grad(total, list(model.parameters())) for total in totals))


def test_count_durations_are_shifted_and_cut_distributions():
    rate, concentration = torch.tensor([[0.5], [7.0]]), torch.tensor([[0.3], [4.0]])
    poisson, negative_binomial = PoissonDurations(2, 8), NegativeBinomialDurations(2, 8)
    poisson.rate = negative_binomial.rate = rate[:, 0]
    negative_binomial.concentration = concentration[:, 0]
    for durations, law in (
        (poisson, Poisson(rate)),
        (negative_binomial, NegativeBinomial(concentration, rate / (rate + concentration))),
    ):
        expected = law.log_prob(torch.arange(8.0)).log_softmax(-1)
        assert_close(durations.log_probs(), expected)
        assert_close(durations.expected_durations(), expected.exp() @ torch.arange(1.0, 9))


@pytest.mark.parametrize("kind", [PoissonDurations, NegativeBinomialDurations, FreeDurations])
def test_m_step_is_stationary_and_spares_an_unvisited_state(kind):
    durations, counts = kind(3, 6).double(), randn(3, 6).exp() * torch.linspace(2, 1, 6)
    counts[2], before = 0, durations.log_probs()[2]
    durations.maximize((counts,))
    (parameter,) = durations.closed_form()
    (slope,) = torch.autograd.grad((counts * durations.log_probs()).sum(), parameter.raw)
    assert slope.abs().max() < 1e-9
    assert_close(durations.log_probs()[2], before)


class Bell(transitions.Durations):
    def __init__(self):
        super().__init__(2, 6)
        self.peak = torch.nn.Parameter(torch.tensor([[1.5], [1.5]]))

    def log_probs(self):
        return (-((torch.arange(6) - self.peak) ** 2) / 2).log_softmax(-1)


def test_em_trains_a_distribution_of_ones_own():
    truth, model = (SemiMarkovHMM(emissions.Gaussian(2, 1), Bell()).double() for _ in range(2))
    truth.durations.peak.data = torch.tensor([[1.0], [4.0]]).double()
    y, states = truth.sample(2000, seed=0)
    torchssm.fit(model, y.detach(), labels=states, max_iter=5, seed=0)
    assert_close(model.durations.peak, truth.durations.peak, rtol=0, atol=0.25)


def test_operators_trace():
    *tables, lengths = random_segments(0, 3, 3, 4, 1, torch.inf)
    for op, extra in (
        (cpu._filter_op, ()),
        (cpu._smooth_op, ()),
        (cpu._paths_op, (torch.zeros(2, 3, 4, 2), True)),
    ):
        checks = ("test_schema", "test_faketensor")
        results = torch.library.opcheck(op.overload, (*tables, lengths, *extra), test_utils=checks)
        assert set(results.values()) == {"SUCCESS"}


def test_bad_arguments_are_named():
    emission, durations = emissions.Gaussian(2, 1), PoissonDurations(2, 4)
    with pytest.raises(ValueError, match="max_duration"):
        FreeDurations(2, 0)
    with pytest.raises(TypeError, match="durations must be a Durations"):
        SemiMarkovHMM(emission, transitions.Dense(2))
    with pytest.raises(ValueError, match="emission's 2 states"):
        SemiMarkovHMM(emission, PoissonDurations(3, 4))
    with pytest.raises(ValueError, match="at least 2 states"):
        SemiMarkovHMM(emissions.Gaussian(1, 1), PoissonDurations(1, 4))
    with pytest.raises(ValueError, match="zero diagonal"):
        SemiMarkovHMM(emission, durations, transitions.Dense(2))
    with pytest.raises(TypeError, match="one matrix for all steps"):
        SemiMarkovHMM(emission, durations, transitions.ContinuousTime(2))
    with pytest.raises(ValueError, match="state must come from this SemiMarkovHMM"):
        SemiMarkovHMM(emission, durations).step([0.0], HMM(emission).step([0.0])[1])
