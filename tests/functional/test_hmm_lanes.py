"""The HMM kernels with sequences in the lanes, against plain torch in float64 log space."""

import numpy as np
import pytest
import torch

from torchssm.functional._hmm import cpu, cpu_ops, reference
from torchssm.functional._hmm.operands import Potentials
from torchssm.kernels.cpu.hmm_lanes import windows

DTYPES = [torch.float32, torch.float64]


@pytest.fixture(autouse=True)
def small_problems_take_the_lanes(monkeypatch):
    monkeypatch.setattr(cpu, "_MIN_LANE_STEPS", 0)
    monkeypatch.setattr(windows, "_MAX_WASTE", 1e9)
    monkeypatch.setattr(windows, "_ENTRIES_PER_THREAD", 1)
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)


@pytest.fixture
def attempts(monkeypatch):
    """Record the overlap of each attempt."""
    overlaps, attempt = [], windows._attempt

    def record(potentials, chosen, plan, found):
        overlaps.append(plan.overlap)
        return attempt(potentials, chosen, plan, found)

    monkeypatch.setattr(windows, "_attempt", record)
    return overlaps


def draw(size, dtype, lengths, each=False):
    generator = torch.Generator().manual_seed(0)
    batch = len(lengths)
    sequences = batch if each else 1
    shapes = (sequences, size), (sequences, 1, size, size), (batch, max(lengths), size)
    operands = [torch.randn(shape, dtype=dtype, generator=generator) for shape in shapes]
    operands[2][:, 3::10] = 0
    for sequence, length in enumerate(lengths):
        operands[2][sequence, length:] = torch.nan
    return Potentials(*operands, torch.tensor(lengths))


def handed_over(p, smooth=True):
    found = windows.marginals(tuple(operand.numpy() for operand in p), smooth, 2)
    return np.isnan(found.scores).nonzero()[0].tolist()


def score_gradients(backend, p):
    leaves = [operand.clone().requires_grad_() for operand in p[:3]]
    scores = backend.log_likelihood(Potentials(*leaves, p.lengths))
    weights = torch.linspace(-1, 2, len(scores)).to(scores.dtype)
    return torch.autograd.grad(scores, leaves, weights)


def assert_matches(p, oracle=reference, gradients=False):
    wide = Potentials(*(operand.double() for operand in p[:3]), p.lengths)
    found, expected = list(cpu.smooth(p, "sum")), list(oracle.smooth(wide, "sum"))
    found, expected = [*found, cpu.log_likelihood(p)], [*expected, expected[-1]]
    if gradients:
        found += score_gradients(cpu, p)
        expected += score_gradients(oracle, wide)
    tolerance = 1e-11 if p.log_emission.dtype == torch.float64 else 2e-5
    for ours, theirs in zip(found, expected, strict=True):
        assert ours.dtype == p.log_emission.dtype
        torch.testing.assert_close(ours.double(), theirs, atol=tolerance, rtol=tolerance)


class ByState:
    """The kernels with states in the lanes, for sequences too long for plain torch."""

    @staticmethod
    def smooth(p, pairs):
        scores, probs, pairwise, *_ = cpu_ops.smooth(*p, pairs)
        return probs, pairwise, scores


@pytest.mark.parametrize("dtype", DTYPES)
class TestAgainstLogSpace:
    @pytest.mark.slow
    @pytest.mark.parametrize("each", [False, True])
    @pytest.mark.parametrize("size", [1, 3, 5, 8, 15])
    def test_ragged_whole_sequences(self, dtype, size, each, attempts):
        p = draw(size, dtype, range(1, 38), each)
        assert not handed_over(p)
        assert attempts == [0]
        assert_matches(p, gradients=True)

    @pytest.mark.parametrize(("size", "each"), [(3, False), (7, True)])
    def test_ragged_windows(self, dtype, size, each, attempts, monkeypatch):
        monkeypatch.setattr(windows, "_BLOCK_BYTES", 0)  # Narrow vectors would leave them whole.
        p = draw(size, dtype, (500, 1, 97, 193, 333), each)
        assert not handed_over(p)
        assert len(attempts) == 1
        assert attempts[0] > 0
        assert_matches(p, gradients=size == 3)

    def test_a_long_sequence_does_not_drift(self, dtype):
        p = draw(4, dtype, (100_000,))
        p.log_emission.sub_(1e3)
        assert not handed_over(p)
        assert_matches(p, ByState)

    def test_slow_forgetting_gets_a_longer_overlap(self, dtype, attempts):
        p = draw(2, dtype, (6000,))
        p.log_transition[:] = torch.tensor([[0.96, 0.04], [0.05, 0.95]]).log()
        p.log_emission.mul_(0.1)
        assert not handed_over(p)
        assert attempts[1] > attempts[0]
        assert_matches(p, ByState)

    @pytest.mark.parametrize("evidence", [0, -1])
    def test_a_chain_that_never_forgets_is_handed_over(self, dtype, evidence):
        p = draw(2, dtype, (3000,))
        p.log_transition[:] = torch.eye(2).log()
        p.log_initial.zero_()
        p.log_emission.zero_()[0, evidence, 0] = 1
        assert handed_over(p) == [0]
        assert_matches(p, ByState)

    def test_left_to_right_stays_while_the_data_follow_it(self, dtype):
        p = draw(4, dtype, (80,) * 20)
        p.log_transition.masked_fill_(torch.ones(4, 4).triu().tril(1) == 0, -torch.inf)
        p.log_initial[:, 1:] = -torch.inf
        p.log_emission.add_(300 * torch.eye(4).repeat_interleave(20, 0))
        p.log_emission[3] = p.log_emission[3].flip(0) * 10
        p.log_emission[17, 4] = -torch.inf
        assert handed_over(p) == [3, 17]
        assert_matches(p, gradients=True)

    def test_a_state_dropped_at_both_ends_wins_in_the_middle(self, dtype):
        p = draw(2, dtype, (60,))
        p.log_transition[:] = torch.eye(2).log()
        p.log_emission[0, :, 1] += torch.tensor([-50.0] * 16 + [60.0] * 28 + [-50.0] * 16)
        assert handed_over(p) == [0]
        assert_matches(p)

    def test_separated_emissions_and_large_offsets_stay(self, dtype):
        p = draw(5, dtype, (35, 20))
        p.log_emission.mul_(1000).sub_(1e5)
        p.log_transition.add_(3000)
        p.log_initial[:, 1:] = -690
        assert not handed_over(p)
        assert_matches(p)

    def test_underflow_is_noticed_at_every_scale(self, dtype):
        p = draw(3, dtype, (14,) * 400, each=True)
        scales = torch.logspace(0, 3, 400, dtype=dtype)[:, None, None]
        p.log_emission.mul_(scales)
        p.log_transition[::2].mul_(scales[::2, None])
        p.log_transition[1::2].masked_fill_(p.log_transition[1::2] < -0.3, -torch.inf)
        assert 20 < len(handed_over(p)) < 380
        assert_matches(p)

    @pytest.mark.parametrize("steps", [9, 900])
    @pytest.mark.parametrize("value", [torch.nan, torch.inf])
    @pytest.mark.parametrize("operand", range(3))
    def test_an_invalid_potential_spoils_only_its_own_score(self, dtype, operand, value, steps):
        p = draw(3, dtype, (steps, steps), each=True)
        p[operand][0].view(-1)[-1] = value
        assert (cpu.log_likelihood(p) < torch.inf).tolist() == [False, True]


@pytest.mark.slow
def test_first_and_second_derivatives_match_finite_differences():
    p = draw(2, torch.float64, (4, 2))
    leaves = [operand.nan_to_num().requires_grad_() for operand in p[:3]]
    for function in (
        lambda *operands: cpu_ops.marginals(*operands, p.lengths, True),
        lambda *operands: cpu_ops.marginals(*operands, p.lengths, False)[0],
    ):
        assert torch.autograd.gradcheck(function, leaves, fast_mode=True)
        assert torch.autograd.gradgradcheck(function, leaves, fast_mode=True)


@pytest.mark.slow
def test_the_operator_passes_opcheck():
    p = draw(2, torch.float64, (4, 4))
    live = *(operand.clone().requires_grad_() for operand in p[:3]), p.lengths
    for args in [(*live, True), (*p, False)]:
        assert set(torch.library.opcheck(cpu_ops.marginals.overload, args).values()) == {"SUCCESS"}


def test_the_calling_thread_keeps_its_subnormals_afterwards():
    assert handed_over(draw(4, torch.float32, [40] * 64)) == []
    tiny = torch.tensor(torch.finfo(torch.float32).tiny)
    assert (tiny / 2 > 0).all()
