import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.functional.cases import (
    assert_close,
    each_backend,
    gradients,
    leaves,
    normal,
    random_problem,
    seeded,
)
from tests.functional.test_kalman import dense_smooth, every_output
from torchssm import functional as F

WIDE = 24  # enough series for them to be collapsed


def problem(*shape, **options):
    """Return y and the parts of a system, with variances in place of `observation_cov`."""
    y, system = random_problem(*shape, **options)
    variances = system.observation_cov.diagonal(dim1=-2, dim2=-1).clone()
    return y, system._replace(observation_cov=variances)


def both(parts):
    system = F.LinearGaussian(*parts)
    noise = F.Diagonal(system.observation_cov)
    return system._replace(observation_cov=noise), system._replace(observation_cov=noise.dense())


@each_backend
@pytest.mark.parametrize("variance", [1.0, 1e-30, 0.0])
@pytest.mark.parametrize("m", [5, WIDE])
def test_values_and_gradients_equal_dense_conditioning(backend, variance, m):
    y, parts = problem(4, 3, m)
    y[0, ::2] = y[1] = y[2, 1:] = math.nan  # step 2 sees less than the whole state
    parts.observation_cov[:, [1, 4]] = variance
    parts.observation[3, :, 0] = 0  # and so does step 3, through all its series
    y, *parts = inputs = leaves([y, *parts])
    diagonal, dense = both(parts)
    found, expected = F.kalman_smooth(y, diagonal, backend=backend), dense_smooth(y, dense)
    assert_close(tuple(found), expected, 1e-8)
    pairs = zip(gradients(found, inputs), gradients(expected, inputs), strict=True)
    for index, (grad, exact) in enumerate(pairs):
        assert_close(grad, (exact + exact.mT) / 2 if index in (2, 4) else exact, 1e-7)


@settings(max_examples=12, deadline=None, derandomize=True, database=None)
@given(data=st.data(), num_steps=st.integers(1, 4), n=st.integers(1, 3))
def test_ragged_batches_agree_with_dense_noise(data, num_steps, n):
    lengths = data.draw(st.lists(st.integers(1, num_steps), min_size=1, max_size=3))
    y, parts = problem(num_steps, n, WIDE, (len(lengths),), varying=data.draw(st.booleans()))
    y[torch.rand(y.shape, generator=seeded()) < data.draw(st.sampled_from([0, 0.5]))] = math.nan
    y[torch.arange(num_steps) >= torch.tensor(lengths)[:, None]] = math.inf
    y, *parts = inputs = leaves([y, *parts])
    found, expected = (every_output(y, system, lengths, backend="auto") for system in both(parts))
    assert_close(found, expected, 1e-8)
    assert_close(gradients(found, inputs), gradients(expected, inputs), 1e-8)


def test_second_derivatives_equal_those_of_dense_noise():
    y, parts = problem(2, 2, WIDE)
    y, *parts = inputs = leaves([y, *parts])
    results = []
    for system in both(parts):
        total = F.kalman_log_likelihood(y, system)
        results.append(gradients(torch.autograd.grad(total, inputs, create_graph=True), inputs))
    assert_close(*results, 1e-7)


def test_more_exact_series_than_states_are_skipped_or_impossible():
    _, parts = problem(3, 2, WIDE, varying=False)
    parts.observation_cov[3:9] = 0
    y = (normal(seeded(), 3, 2) @ parts.observation.T + parts.observation_offset).repeat(2, 1, 1)
    y[1, 1, 7] += 1
    y, *parts = inputs = leaves([y, *parts])
    found, expected = (F.kalman_log_likelihood(y, system) for system in both(parts))
    assert_close(found, expected)
    assert found.isneginf().tolist() == [False, True]
    assert not any(grad.any() for grad in torch.autograd.grad(found[1], inputs))


@pytest.mark.slow
def test_float32_square_root_and_samples():
    y, parts = problem(3, 2, WIDE)
    exact = F.kalman_smooth(y, both(parts)[1])
    single = F.kalman_smooth(y.float(), both([x.float() for x in parts])[0], square_root=True)
    assert {x.dtype for x in single} == {torch.float32}
    assert_close(single, exact, 1e-5)
    paths = F.kalman_sample_posterior(y, both(parts)[0], num_samples=2000, generator=seeded())
    scores = (paths - exact.mean) / exact.cov.diagonal(dim1=-2, dim2=-1).sqrt()
    assert scores.mean(0).abs().max() < 0.1
    assert (scores.std(0) - 1).abs().max() < 0.1


class Elements(TorchDispatchMode):
    """Count the numbers that tensor operations read and write."""

    count = 0

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        self.count += sum(x.numel() for x in tree_leaves((args, result)) if torch.is_tensor(x))
        return result


def test_work_is_linear_in_the_number_of_series():
    counts = []
    for m in (200, 2000):
        y, sensors = normal(seeded(), 3, m), normal(seeded(), m, 2).requires_grad_()
        variances, eye = torch.ones(3, m).double(), torch.eye(2).double()
        y[:, 1::3], variances[:, 0] = math.nan, 0
        system = F.LinearGaussian(eye[0], eye, eye, eye, sensors, F.Diagonal(variances))
        with Elements() as elements:
            F.kalman_log_likelihood(y, system, backend="torch").backward()
        counts.append(elements.count)
    assert 5 * counts[0] < counts[1] <= 10 * counts[0]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"observation_cov": F.Diagonal([1.0, -1.0])}, "variances must not be negative"),
        ({"observation_cov": F.Diagonal([1.0, math.nan])}, "variances must be finite"),
        ({"observation_cov": F.Diagonal([1.0])}, r"variances must end in axes \(m\)"),
        ({"observation_cov": F.Diagonal(torch.eye(2))}, "variances must have a time axis"),
        ({"transition_cov": F.Diagonal([1.0, 1.0])}, "Only observation_cov may be Diagonal"),
    ],
)
def test_errors(change, message):
    y, system = random_problem(5, 2, 2, varying=False)
    with pytest.raises((ValueError, TypeError), match=message):
        F.kalman_filter(y, system._replace(**change))
