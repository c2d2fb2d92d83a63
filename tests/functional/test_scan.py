"""What is particular to the scan. It also runs in the tables of test_hmm and test_kalman."""

import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode

from tests.accelerator import DEVICE, Accelerator
from tests.functional.cases import (
    assert_close,
    double,
    gradients,
    leaves,
    map_system,
    normal,
    random_potentials,
    random_problem,
    seeded,
)
from tests.functional.test_hmm import banded
from tests.functional.test_kalman import dense_smooth, zeroed
from torchssm import functional as F
from torchssm.functional import _scan
from torchssm.functional._hmm import accelerator, reference, scan
from torchssm.functional._hmm.checks import prepare

quick = settings(max_examples=10, deadline=None, derandomize=True, database=None)
HMM_FUNCTIONS = [F.hmm_log_likelihood, F.hmm_smooth, F.hmm_viterbi, F.hmm_sample_posterior]


class Usage(TorchDispatchMode):
    """Counts operators, and notes the most entries that one of them wrote."""

    launches = largest = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        if not func.is_view:
            self.launches += 1
            self.largest = max(self.largest, result.numel() if torch.is_tensor(result) else 0)
        return result


def hmm_answers(inputs, lengths, backend):
    options = {"lengths": lengths, "backend": backend}
    outputs = (
        *F.hmm_filter(*inputs, **options),
        *F.hmm_smooth(*inputs, pairwise=True, **options),
        F.hmm_smooth(*inputs, pairwise="sum", **options).pairwise,
    )
    paths = F.hmm_sample_posterior(*inputs, num_samples=2, generator=seeded(), **options)
    return outputs, gradients(outputs, inputs), F.hmm_viterbi(*inputs, **options).log_prob, paths


def kalman_answers(inputs, lengths, backend):
    outputs = F.kalman_smooth(inputs[0], F.LinearGaussian(*inputs[1:]), lengths, backend=backend)
    return outputs, gradients(outputs, inputs)


@quick
@given(data=st.data(), num_steps=st.integers(8, 30), chunk=st.sampled_from([1, 7, 99]))
def test_hmm_equals_the_loop_in_chunks_of_any_size(data, num_steps, chunk):
    lengths = [num_steps, data.draw(st.integers(1, num_steps))]
    initial, moves, emitted = random_potentials(num_steps, 3, (2,), data.draw(st.integers(0, 99)))
    sharing = st.sampled_from([1, None])
    moves = moves[: data.draw(sharing), : data.draw(sharing)] + banded(3, ring=True)
    inputs = leaves([initial, moves, emitted * data.draw(st.sampled_from([1, 300]))])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_scan, "CHUNK_ENTRIES", chunk * 2 * 3**2)
        found = hmm_answers(inputs, lengths, "scan")
    assert_close(found, hmm_answers(inputs, lengths, "torch"))


@quick
@given(data=st.data(), num_steps=st.integers(8, 24), chunk=st.sampled_from([7, 11, 99]))
def test_kalman_equals_the_loop_in_chunks_of_any_size(data, num_steps, chunk):
    lengths = [num_steps, data.draw(st.integers(1, num_steps))]
    y, system = random_problem(num_steps, 2, 2, (2,), data.draw(st.integers(0, 99)))
    y[torch.rand(y.shape, generator=seeded()) < 0.3] = math.nan
    sharing = st.sampled_from([1, None])
    parts = [part[: data.draw(sharing), : data.draw(sharing)] for part in system[2:]]
    inputs = leaves([y, *system[:2], *parts])
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_scan, "CHUNK_ENTRIES", chunk * 8 * 2 * 2**2)
        found = kalman_answers(inputs, lengths, "scan")
    assert_close(found, kalman_answers(inputs, lengths, "torch"), 1e-8)


def test_kalman_second_derivatives_through_chunks(monkeypatch):
    monkeypatch.setattr(_scan, "CHUNK_ENTRIES", 6 * 8 * 2**2)
    y, system = random_problem(9, 2, 1, varying=False)
    inputs, results = leaves([y, *system]), []
    for backend in ("scan", "torch"):
        outputs = F.kalman_smooth(inputs[0], F.LinearGaussian(*inputs[1:]), backend=backend)
        loss = sum(output.square().sum() for output in outputs)
        results.append(gradients(torch.autograd.grad(loss, inputs, create_graph=True), inputs))
    assert_close(*results, 1e-8)


def test_float32_left_to_right_over_a_long_sequence():
    initial, moves = double([0] + [-math.inf] * 3).float(), banded(4, ring=False).float()
    emitted = -300 * torch.rand(20_000, 4, generator=seeded())
    wide = initial.double(), moves.double(), emitted.double()
    found = F.hmm_smooth(initial, moves, emitted, backend="scan")
    assert_close(found, F.hmm_smooth(*wide, backend="cpu"), 1e-6)
    path = F.hmm_viterbi(initial, moves, emitted, backend="scan").states
    assert torch.equal(path, F.hmm_viterbi(*wide, backend="cpu").states)


def test_viterbi_keeps_to_one_path_among_ties():
    swap = double([[-math.inf, 0], [0, -math.inf]])
    states = F.hmm_viterbi(double([0, 0]), swap, torch.zeros(21, 2), backend="scan").states
    assert states.diff().abs().eq(1).all()


@pytest.mark.parametrize("names", [[], ["observation_cov"], ["transition_cov"]])
def test_kalman_takes_a_vague_start_and_one_zero_covariance(names):
    y, system = random_problem(40, 3, 2, varying=False)
    system = zeroed(system, names)._replace(initial_cov=1e6 * system.initial_cov)
    found, expected = (F.kalman_smooth(y, system, backend=name) for name in ("scan", "torch"))
    assert_close(found, expected, 1e-6)


def test_what_the_kalman_scan_refuses_auto_answers():
    # A noise-free sensor reads the state that the noise reaches one step later.
    eye, y = torch.eye(2, dtype=torch.float64), normal(seeded(), 16, 1)
    transition = double([[0.5, 1], [0, 0.5]])
    system = F.LinearGaussian(eye[0], eye, transition, eye[1].diag(), eye[:1], 0 * eye[:1, :1])
    with pytest.raises(ValueError, match=r"scan cannot be exact.*backend='auto'"):
        F.kalman_smooth(y, system, backend="scan")
    with Accelerator(), pytest.warns(RuntimeWarning, match="step by step"):
        found = [x.cpu() for x in F.kalman_smooth(y.to(DEVICE), system)]
    assert_close(found, dense_smooth(y, system))


def test_the_kalman_scan_notices_when_it_has_lost_digits():
    y, system = random_problem(200, 2, 1, varying=False)
    system = zeroed(system, ["transition_cov"])._replace(transition=double([[1.5, 1], [0.1, 1.2]]))
    assert F.kalman_log_likelihood(y, system, backend="cpu").isfinite()
    with pytest.raises(ValueError, match="ill-conditioned"):
        F.kalman_log_likelihood(y, system, backend="scan")


def test_auto_smooths_a_vague_start_with_precise_sensors():
    y, system = random_problem(16, 2, 2, seed=49, varying=False)
    y[0, 0] = math.nan
    system = zeroed(system, ["transition_cov"])._replace(
        initial_cov=1e6 * system.initial_cov, observation_cov=1e-5 * system.observation_cov
    )
    expected = F.kalman_smooth(y, system, square_root=True)
    with Accelerator():
        found = F.kalman_smooth(y.to(DEVICE), system).cov.cpu()
    assert (found - expected.cov).abs().max() < 1e-3 * expected.cov.abs().max()


def on_the_accelerator(function, num_steps):
    """Return the launches and waits of `auto`, backward pass included."""
    with Accelerator() as device:
        if function in HMM_FUNCTIONS:
            operands = leaves(x.to(DEVICE) for x in random_potentials(num_steps, 2, (2,)))
        else:
            y, system = random_problem(num_steps, 2, 1, (2,), varying=False)
            operands = y.to(DEVICE).requires_grad_(), map_system(lambda x: x.to(DEVICE), system)
        results = function(*operands, [num_steps, 3])
        first = results[0] if isinstance(results, tuple) else results
        if first.requires_grad:
            first.sum().backward()
    return device.launches, len(device.waits)


@pytest.mark.slow
@pytest.mark.parametrize("function", [*HMM_FUNCTIONS, F.kalman_filter, F.kalman_smooth])
def test_launches_grow_with_log_t_and_waits_do_not_grow(function):
    (short, waits), (long, later_waits) = (on_the_accelerator(function, 2**k) for k in (5, 10))
    assert short < long < 2.5 * short  # for 32 times the steps
    assert later_waits == waits


@pytest.mark.parametrize("function", [*HMM_FUNCTIONS, F.kalman_smooth])
def test_no_value_is_needed_on_the_host(function):
    y, system = random_problem(20, 2, 1, (2,))
    operands = y.to("meta"), map_system(lambda x: x.to("meta"), system)
    if function in HMM_FUNCTIONS:
        operands = [x.to("meta") for x in random_potentials(20, 3, (2,))]
    assert function(*operands, backend="scan")[0].is_meta


def test_chunks_bound_the_temporaries_and_what_autograd_keeps(monkeypatch):
    num_steps, size, kept = 256, 16, []
    monkeypatch.setattr(_scan, "CHUNK_ENTRIES", 16 * size**3)
    initial, moves, emitted = random_potentials(num_steps, size)
    inputs = leaves([initial, moves[0], emitted])

    def note(tensor):
        kept.append(tensor.numel())
        return tensor

    with Usage() as usage, torch.autograd.graph.saved_tensors_hooks(note, lambda x: x):
        total = F.hmm_log_likelihood(*inputs, backend="scan")
    assert usage.largest <= _scan.CHUNK_ENTRIES
    assert sum(kept) < 5 * emitted.numel()
    assert_close(torch.autograd.grad(total, inputs[2])[0], F.hmm_smooth(*inputs).probs)


@pytest.mark.parametrize(
    ("shape", "expected"),
    [((32, 500, 8), scan), ((32, 500, 128), reference), ((1, 4, 8), reference)],
)
def test_auto_leaves_many_states_and_few_steps_to_the_loop(shape, expected):
    size = shape[-1]
    operands = (torch.empty(x, device="meta") for x in ((size,), (size, size), shape))
    assert accelerator.choose(prepare(*operands, None)[0]) is expected


def test_vmap_and_grad():
    (initial, moves, emitted), (y, system) = random_potentials(9, 2), random_problem(9, 2, 2)

    def loss(x, backend="scan"):
        total = F.hmm_log_likelihood(initial, moves, x, backend=backend)
        return total + F.kalman_log_likelihood(x, system, backend=backend)

    both = torch.stack([emitted, y]).requires_grad_()
    (expected,) = torch.autograd.grad(loss(both, "torch").sum(), both)
    assert_close(torch.func.vmap(torch.func.grad(loss))(both), expected)


def test_square_root_is_refused():
    with pytest.raises(ValueError, match="square_root=True has no scan"):
        F.kalman_filter(*random_problem(3, 2, 1), backend="scan", square_root=True)
