"""What the functions accept, and what they say about the rest."""

import math

import numpy as np
import pytest
import torch

from tests.functional.cases import (
    assert_close,
    double,
    each_backend,
    map_system,
    random_potentials,
    random_problem,
    seeded,
)
from torchssm import functional as F
from torchssm._core.sequences import as_sequences
from torchssm.functional._hmm import reference as hmm_reference
from torchssm.functional._hmm.operands import Potentials
from torchssm.functional._kalman import reference as kalman_reference
from torchssm.functional._kalman import sampling
from torchssm.functional._kalman.operands import Operands


@each_backend
def test_hmm_batch_axes_broadcast(backend):
    initial, moves, emitted = random_potentials(4, 3, batch=(3,))
    lengths = torch.tensor([4, 2])[:, None]
    operands = initial[:2, None], moves[:, :1], emitted[0], lengths
    found = F.hmm_smooth(*operands, pairwise="sum", backend=backend)
    for row, column in np.ndindex(2, 3):
        own = initial[row], moves[column, 0], emitted[0], lengths[row, 0]
        expected = F.hmm_smooth(*own, pairwise="sum", backend=backend)
        assert_close([value[row, column] for value in found], expected)
    assert F.hmm_sample_posterior(*operands, backend=backend).shape == (2, 3, 4)
    assert F.hmm_sample_posterior(*operands, num_samples=5, backend=backend).shape == (5, 2, 3, 4)


@each_backend
def test_kalman_batch_axes_broadcast(backend):
    y, system = random_problem(4, 3, 2, batch=(2, 1), varying=False)
    noises = double([1, 2, 3])[:, None, None, None] * system.observation_cov
    batched = system._replace(observation_cov=noises)
    found = F.kalman_smooth(y, batched, backend=backend)
    for row, column in np.ndindex(2, 3):
        own = system._replace(observation_cov=noises[column, 0])
        expected = F.kalman_smooth(y[row, 0], own, backend=backend)
        assert_close([value[row, column] for value in found], expected)
    assert F.kalman_sample_posterior(y, batched, backend=backend).shape == (2, 3, 4, 3)


@each_backend
def test_arrays_and_lists_serve_as_tensors(backend):
    y, system = random_problem(4, 3, 1, batch=(2,), varying=False)
    expected = F.kalman_log_likelihood(y, system, [4, 2], backend=backend)
    backwards = y.flip(1).numpy()[:, ::-1]
    backwards.flags.writeable = False
    for data, lengths, convert in [
        (backwards, np.array([4, 2], np.int32), torch.Tensor.numpy),
        (y.numpy().astype(">f8"), (4, 2), torch.Tensor.numpy),
        ([y[0], y[1, :2].numpy()], None, torch.Tensor.tolist),
        ([y[0, :, 0].tolist(), y[1, :2, 0].tolist()], None, torch.Tensor.tolist),
    ]:
        found = F.kalman_log_likelihood(data, map_system(convert, system), lengths, backend=backend)
        assert_close(found, expected, 1e-14)


def test_equal_lists_are_one_sequence_and_equal_arrays_are_several():
    assert as_sequences("y", [[1.0, 2.0], [3.0, 4.0]])[0].shape == (2, 2)
    assert as_sequences("y", [np.ones(2), np.ones(2)])[0].shape == (2, 2, 1)


def test_masked_cells_are_missing():
    values, _ = as_sequences("y", np.ma.array([1, 2], mask=[False, True]))
    assert values.isnan().tolist() == [[False], [True]]


def test_tensors_inside_lists_keep_their_gradients():
    variance = double(2.0).requires_grad_()
    system = F.LinearGaussian([0], [[0]], [[1]], [[1]], [[1]], [[variance]])
    F.kalman_log_likelihood([0.0], system).backward()
    assert_close(variance.grad.item(), -0.25)


@each_backend
def test_dtypes_promote_and_never_fall_below_float32(backend):
    initial, moves, emitted = (value.bfloat16() for value in random_potentials(5, 3))
    y, system = random_problem(5, 3, 2, varying=False)
    y, system = y.float(), map_system(torch.Tensor.float, system)

    def results(dtype):
        return (
            F.hmm_smooth(initial, moves, emitted.to(dtype), backend=backend).probs,
            F.kalman_smooth(y.to(dtype), system, backend=backend).mean,
            F.kalman_sample_posterior(y.to(dtype), system, generator=seeded(), backend=backend),
        )

    assert {value.dtype for value in results(torch.float64)} == {torch.float64}
    assert {value.dtype for value in results(torch.float16)} == {torch.float32}
    with torch.autocast("cpu"):
        inside = results(torch.float32)
    torch.testing.assert_close(inside, results(torch.float32), atol=0, rtol=0)


def test_the_torch_back_end_never_reads_a_value_or_leaves_the_device():
    lengths = torch.empty(2, dtype=torch.int64, device="meta")
    potentials = Potentials(*(x.to("meta") for x in random_potentials(3, 2, (2,))), lengths)
    y, system = random_problem(3, 3, 2, batch=(2,))
    operands = Operands(y.to("meta"), lengths, *(part.to("meta") for part in system))
    results = (
        *hmm_reference.filter(potentials),
        *hmm_reference.smooth(potentials, "sum"),
        *hmm_reference.viterbi(potentials),
        *hmm_reference.sample(potentials, torch.empty(1, 2, 3, device="meta")),
        *sampling.sample(kalman_reference, operands, 2, None),
    )
    assert all(result.is_meta for result in results)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"log_initial": torch.zeros(4)}, r"log_initial .* \(K\) = \(3,\), got shape \(4,\)"),
        ({"log_transition": torch.zeros(3)}, r"log_transition .* \(3, 3\), got shape \(3,\)"),
        ({"log_transition": torch.zeros(5, 3, 3)}, r"1 or T-1 = 4 .* got shape \(5, 3, 3\)"),
        ({"log_transition": torch.zeros(2, 3, 3)}, r"per sequence, use shape \(2, 1, 3, 3\)"),
        ({"log_initial": torch.zeros(4, 3)}, r"log_emission \(2,\), log_initial \(4,\)"),
        ({"log_emission": torch.zeros(2, 0, 3)}, r"log_emission .* no empty axis"),
        ({"log_emission": [np.zeros((2, 3)), np.zeros((2, 4))]}, r"log_emission\[1\] .* \(T, 3\)"),
        ({"log_emission": [np.zeros((2, 3))], "lengths": [2]}, "Leave out lengths"),
        ({"log_initial": "abc"}, "log_initial must be a tensor"),
        ({"log_initial": torch.zeros(3) * 1j}, "log_initial must hold real numbers"),
        ({"lengths": [5, 0]}, "lengths must be from 1 to .* 5; got 0"),
        ({"lengths": [6, 1]}, "lengths must be from 1 to .* 5; got 6"),
        ({"lengths": [5, 5, 5]}, r"batch axes of lengths .* lengths \(3,\)"),
        ({"lengths": [5.0, 2.5]}, "lengths must hold integers"),
        ({"lengths": [True, True]}, "lengths must hold integers"),
        ({"pairwise": "all"}, "pairwise must be False, True or 'sum', got 'all'"),
        ({"backend": "gpu"}, "one of 'auto', 'cpu', 'torch', 'scan', 'triton'; got 'gpu'"),
        ({"log_initial": torch.zeros(3, device="meta"), "backend": "cpu"}, "needs CPU tensors"),
    ],
)
def test_hmm_errors(change, message):
    arguments = {
        "log_initial": torch.zeros(3),
        "log_transition": torch.zeros(3, 3),
        "log_emission": torch.zeros(2, 5, 3),
    }
    with pytest.raises((ValueError, TypeError), match=message):
        F.hmm_smooth(**arguments | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"transition_cov": [1.0, 1.0]}, r"transition_cov .* got shape \(2,\).*diag_embed"),
        ({"initial_mean": 0.0}, r"initial_mean must have shape \(\*batch, n\)"),
        ({"observation": np.ones((3, 2))}, r"y must have shape \(\*batch, T, 3\)"),
        ({"observation_offset": np.ones((4, 2))}, "observation_offset .* size 1 or T = 5"),
        ({"transition": None}, "transition must be a tensor"),
        ({"transition": [[1, math.nan], [0, 1]]}, "transition must be finite"),
        ({"initial_cov": [[math.inf, 0], [0, 1]]}, "initial_cov must be finite"),
        ({"initial_cov": [[1, 0], [0.5, 1]]}, "initial_cov must be symmetric"),
        ({"observation_cov": [[1, 2], [2, 1]]}, "observation_cov must be positive semi-definite"),
        ({"observation_cov": [[1e-20, 2e-20], [2e-20, 1e-20]]}, "positive semi-definite"),
        ({"observation_cov": [[1e6, 0], [0, -1e-6]]}, "positive semi-definite"),
        ({"observation_cov": [[0, 0.1], [0.1, 1]]}, "positive semi-definite"),
        (
            {"transition_cov": np.multiply.outer([[1, 1, 1, 1], [1, 1, -1, 1]], np.eye(2))},
            "transition_cov must be positive semi-definite.* in sequence 1 at step 2",
        ),
    ],
)
def test_kalman_errors(change, message):
    y, system = random_problem(5, 2, 2, batch=(2,), varying=False)
    with pytest.raises((ValueError, TypeError), match=message):
        F.kalman_filter(y, system._replace(**change))


@pytest.mark.parametrize("values", [[math.inf, 0], [-math.inf, math.nan], [math.inf, -math.inf]])
def test_infinite_observations_are_located(values):
    y, system = random_problem(500, 2, 2, batch=(2,), varying=False)
    y[1, 3] = double(values)
    with pytest.raises(ValueError, match=r"y must be finite or NaN.* sequence 1 at step 3"):
        F.kalman_filter(y, system)


def test_swapped_arguments_and_bad_counts():
    y, system = random_problem(5, 2, 2)
    with pytest.raises(TypeError, match="system must be a LinearGaussian, got Tensor"):
        F.kalman_filter(system, y)
    with pytest.raises(ValueError, match="num_samples must be an integer of at least 1, got 0"):
        F.kalman_sample_posterior(y, system, num_samples=0)
