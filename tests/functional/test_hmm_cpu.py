"""The compiled HMM back end against the plain torch one, run in float64 log space."""

import pytest
import torch

from torchssm.functional._hmm import cpu, cpu_ops, reference
from torchssm.functional._hmm.operands import Potentials
from torchssm.kernels.cpu import threads
from torchssm.kernels.cpu.hmm.batch import Batch

DTYPES = [torch.float32, torch.float64]
LAYOUTS = {"shared": (False, False), "each": (True, False), "timed": (False, True)}
LAYOUTS["each-timed"] = (True, True)
QUERIES = {
    "score": lambda backend, p: [backend.log_likelihood(p)],
    "filter": lambda backend, p: backend.filter(p),
    "smooth": lambda backend, p: backend.smooth(p, "none")[::2],
    "pair-sum": lambda backend, p: backend.smooth(p, "sum"),
    "pair-steps": lambda backend, p: backend.smooth(p, "steps"),
}


def draw(size, dtype=torch.float64, layout="shared", lengths=(35, 1, 32, 33, 2), seed=0):
    generator = torch.Generator().manual_seed(seed)
    batch, steps = len(lengths), max(lengths)
    each, timed = LAYOUTS[layout]
    sequences = batch if each else 1
    shapes = [
        (sequences, size),
        (sequences, max(steps - 1, 1) if timed else 1, size, size),
        (batch, steps, size),
    ]
    operands = [torch.randn(shape, dtype=dtype, generator=generator) for shape in shapes]
    for sequence, length in enumerate(lengths):
        operands[2][sequence, length:] = torch.nan
        if each and timed:
            operands[1][sequence, length - 1 :] = torch.nan
    return Potentials(*operands, torch.tensor(lengths))


def left_to_right(p):
    allowed = torch.ones(p.log_transition.shape[2:]).triu().tril(1).bool()
    p.log_transition.masked_fill_(~allowed, -torch.inf)
    p.log_initial[:, 1:] = -torch.inf
    return p


def in_log_space(p):
    return cpu_ops.filter(*p, False, False)[3].tolist()


def widen(p):
    return Potentials(*(operand.double() for operand in p[:3]), p.lengths)


def values_and_gradients(query, backend, p):
    leaves = [operand.clone().requires_grad_() for operand in p[:3]]
    results = QUERIES[query](backend, Potentials(*leaves, p.lengths))
    generator = torch.Generator().manual_seed(1)
    weights = [torch.randn(r.shape, generator=generator).to(r.dtype) for r in results]
    loss = sum((result * weight).sum() for result, weight in zip(results, weights, strict=True))
    return [*results, *torch.autograd.grad(loss, leaves, materialize_grads=True)]


def assert_matches(p, queries=QUERIES):
    tolerance = 1e-10 if p.log_emission.dtype == torch.float64 else 5e-5
    for query in queries:
        found = values_and_gradients(query, cpu, p)
        expected = values_and_gradients(query, reference, widen(p))
        for ours, theirs in zip(found, expected, strict=True):
            assert ours.dtype == p.log_emission.dtype
            torch.testing.assert_close(ours.double(), theirs, atol=tolerance, rtol=tolerance)


def assert_paths_match(p):
    states, scores = cpu.viterbi(p)
    expected_states, expected_scores = reference.viterbi(widen(p))
    assert torch.equal(states, expected_states)
    torch.testing.assert_close(scores, expected_scores.to(scores.dtype))
    generator = torch.Generator().manual_seed(2)
    uniforms = torch.rand(3, *states.shape, dtype=scores.dtype, generator=generator)
    assert torch.equal(cpu.sample(p, uniforms)[0], reference.sample(widen(p), uniforms.double())[0])


@pytest.mark.parametrize("dtype", DTYPES)
class TestAgainstLogSpace:
    @pytest.mark.parametrize("layout", LAYOUTS)
    @pytest.mark.parametrize("size", [1, 3, 8, 45])
    def test_sizes_around_the_vector_width(self, dtype, layout, size):
        p = draw(size, dtype, layout)
        assert not any(in_log_space(p))
        assert_matches(p)
        assert_paths_match(p)

    def test_one_step(self, dtype):
        p = draw(3, dtype, lengths=(1, 1))
        assert_matches(p)
        assert_paths_match(p)

    @pytest.mark.parametrize("layout", LAYOUTS)
    def test_scaled_exact_and_impossible_sequences_share_a_batch(self, dtype, layout):
        p = left_to_right(draw(4, dtype, layout, lengths=(12, 11, 9, 12)))
        p.log_emission[1] *= 2000
        p.log_emission[2, 4] = -torch.inf
        assert in_log_space(p) == [False, True, True, False]
        assert_matches(p)
        assert_paths_match(p)

    def test_a_state_dropped_at_both_ends_wins_in_the_middle(self, dtype):
        p = draw(2, dtype, lengths=(60,))
        p.log_transition[:] = torch.eye(2).log()
        p.log_emission[0, :, 1] += torch.tensor([-50.0] * 16 + [60.0] * 28 + [-50.0] * 16)
        assert cpu.smooth(p, "none")[0][0, :, 1].min() > 0.99
        assert_matches(p)

    def test_separated_emissions_and_tiny_initial_probabilities_stay_scaled(self, dtype):
        p = draw(5, dtype)
        p.log_emission.mul_(1000)
        p.log_initial[:, 1:] = -690
        assert not any(in_log_space(p))
        assert_matches(p)

    def test_left_to_right_stays_scaled_when_the_data_follow_it(self, dtype):
        p = left_to_right(draw(4, dtype, lengths=(80,)))
        p.log_emission[0] += 300 * torch.eye(4).repeat_interleave(20, 0)
        assert not any(in_log_space(p))
        assert_matches(p)

    def test_large_offsets_stay_scaled(self, dtype):
        p = draw(5, dtype)
        p.log_transition.add_(3000)
        p.log_emission.sub_(1e5)
        assert not any(in_log_space(p))
        assert_matches(p)

    def test_underflow_is_noticed_at_every_scale(self, dtype):
        p = draw(3, dtype, "each", lengths=(14,) * 400)
        scales = torch.logspace(0, 3, 400, dtype=dtype)[:, None, None]
        p.log_emission.mul_(scales)
        p.log_transition[::2].mul_(scales[::2, None])
        p.log_transition[1::2].masked_fill_(p.log_transition[1::2] < -0.3, -torch.inf)
        assert 20 < sum(in_log_space(p)) < 380
        assert_matches(p, ["filter", "pair-sum"])

    @pytest.mark.parametrize("value", [torch.nan, torch.inf])
    @pytest.mark.parametrize("operand", range(3))
    def test_an_invalid_potential_spoils_only_its_own_score(self, dtype, operand, value):
        p = left_to_right(draw(3, dtype, "each", lengths=(4, 4)))
        p[operand][0].view(-1)[-1] = value
        for scores in (cpu.log_likelihood(p), cpu.viterbi(p)[1]):
            assert (scores < torch.inf).tolist() == [False, True]


@pytest.mark.parametrize("dtype", DTYPES)
class TestPacks:
    """Wide models with one matrix, whose sequences advance four at a time."""

    @pytest.fixture(autouse=True)
    def two_threads(self, monkeypatch):
        monkeypatch.setattr(torch, "get_num_threads", lambda: 2)
        monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)

    @pytest.mark.slow
    @pytest.mark.parametrize("size", [17, 32, 37])
    def test_ragged_packs_and_a_partial_one(self, dtype, size):
        p = draw(size, dtype, lengths=(3, 66, 1, 32, 33, 2, 64, 1, 1, 9))
        p = p._replace(log_initial=p.log_emission[:, 0].flip(0))
        assert Batch(tuple(operand.numpy() for operand in p), 2).packed
        assert not any(in_log_space(p))
        assert_matches(p, ["filter", "smooth", "pair-sum"])
        assert_paths_match(p)

    @pytest.mark.parametrize("shape", ["band", "ring", "scattered", "unreachable"])
    def test_zeros_with_every_route_in_one_pack(self, dtype, shape):
        p = draw(37, dtype, lengths=(12, 11, 9, 12, 5, 12, 1))
        stay = torch.eye(37).bool()
        allowed = {
            "band": torch.ones(37, 37).triu().tril(2).bool(),
            "ring": stay | stay.roll(1, 1),
            "scattered": stay | (p.log_transition[0, 0] > 1.5),
            "unreachable": (torch.arange(37) < 5).expand(37, 37),
        }[shape]
        p.log_transition.masked_fill_(~allowed, -torch.inf)
        p.log_initial[:, 1:] = -torch.inf
        p.log_emission[1] *= 2000
        p.log_emission[2, 4] = -torch.inf
        assert in_log_space(p) == [False, True, True, False, False, False, False]
        assert_matches(p, ["score", "filter", "smooth", "pair-sum"])
        assert_paths_match(p)

    def test_underflow_is_noticed_at_every_scale(self, dtype):
        p = left_to_right(draw(18, dtype, lengths=(10,) * 60))
        p.log_emission.mul_(torch.logspace(0, 3, 60, dtype=dtype)[:, None, None])
        assert 5 < sum(in_log_space(p)) < 55
        assert_matches(p, ["filter", "smooth"])

    @pytest.mark.parametrize("value", [torch.nan, torch.inf])
    def test_an_invalid_potential_spoils_only_the_scores_that_use_it(self, dtype, value):
        p = draw(20, dtype, lengths=(4, 4, 1, 4, 4, 4))
        p.log_emission[1, 2, -1] = value
        for scores in (cpu.log_likelihood(p), cpu.viterbi(p)[1]):
            assert (scores < torch.inf).tolist() == [True, False, True, True, True, True]
        p.log_transition[..., -1, 0] = value
        for scores in (cpu.log_likelihood(p), cpu.viterbi(p)[1]):
            assert (scores < torch.inf).tolist() == (p.lengths == 1).tolist()

    def test_viterbi_ties_go_to_the_lowest_state(self, dtype):
        p = draw(37, dtype, lengths=(5,))
        for operand in p[:3]:
            operand.zero_()
        p.log_emission[..., [7, 18, 23]] = 1
        assert cpu.viterbi(p)[0].tolist() == [[7] * 5]


def test_float32_does_not_drift_over_a_long_sequence():
    p = draw(4, torch.float32, lengths=(100_000,))
    for ours, theirs in zip(cpu.smooth(p, "sum"), cpu.smooth(widen(p), "sum"), strict=True):
        torch.testing.assert_close(ours.double(), theirs, atol=3e-6, rtol=3e-6)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_threads_change_nothing(monkeypatch, layout):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    monkeypatch.setattr(threads, "_WORK_PER_THREAD", 1)
    p = left_to_right(draw(4, layout=layout))
    p.log_emission[2:4] *= 2000
    assert_matches(p, ["score", "pair-steps"])
    assert_paths_match(p)


@pytest.mark.parametrize("query", QUERIES)
def test_first_and_second_derivatives_match_finite_differences(query):
    p = draw(2, lengths=(3, 2))
    leaves = [operand.nan_to_num().requires_grad_() for operand in p[:3]]

    def function(*operands):
        return tuple(QUERIES[query](cpu, Potentials(*operands, p.lengths)))

    assert torch.autograd.gradcheck(function, leaves)
    assert torch.autograd.gradgradcheck(function, leaves, fast_mode=True)


@pytest.mark.slow
def test_operators_pass_opcheck():
    p = draw(3, lengths=(4, 2))
    p.log_emission.nan_to_num_()
    live = *(operand.clone().requires_grad_() for operand in p[:3]), p.lengths
    scores, probs, pairs, *forward = cpu_ops.smooth(*p, "sum")
    for op, args in [
        (cpu_ops.filter, (*live, True, True)),
        (cpu_ops.filter, (*p, False, False)),
        (cpu_ops.smooth, (*live, "none")),
        (cpu_ops.smooth, (*live, "steps")),
        (cpu_ops.filter_backward, (*p, *forward, scores, None, False)),
        (cpu_ops.smooth_backward, (*p, *forward, probs, None, probs, pairs, True)),
        (cpu_ops.viterbi, tuple(p)),
        (cpu_ops.sample, (*p, torch.full((2, 2, 4), 0.5, dtype=torch.float64))),
    ]:
        assert set(torch.library.opcheck(op.overload, args).values()) == {"SUCCESS"}
