import math

import numpy as np
import pytest
import torch
from hmmlearn.hmm import CategoricalHMM
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import chi2

from tests.functional.cases import (
    BACKENDS,
    assert_close,
    double,
    each_backend,
    gradients,
    leaves,
    normal,
    random_potentials,
    seeded,
)
from tests.oracles import enumerate_paths
from torchssm import functional as F


def every_output(*operands, backend):
    return (
        F.hmm_log_likelihood(*operands, backend=backend),
        *F.hmm_filter(*operands, backend=backend),
        *F.hmm_smooth(*operands, backend=backend)[:2],
        *F.hmm_smooth(*operands, pairwise=True, backend=backend),
        *F.hmm_smooth(*operands, pairwise="sum", backend=backend),
        F.hmm_viterbi(*operands, backend=backend).log_prob,
    )


def banded(size, ring):
    stay = torch.eye(size, dtype=torch.float64)
    matrix = stay + stay.roll(1, 1)
    matrix = matrix if ring else matrix.triu()
    return (matrix / matrix.sum(1, keepdim=True)).log()


@each_backend
@pytest.mark.parametrize("num_steps", [1, 2, 3, 6])
@pytest.mark.parametrize("size", [1, 3])
def test_equals_enumeration(backend, num_steps, size):
    initial, moves, emitted = operands = random_potentials(num_steps, size)
    exact = enumerate_paths(*operands)
    prefixes = [enumerate_paths(initial, moves[:t], emitted[: t + 1]) for t in range(num_steps)]
    filtered = torch.stack([prefix.probs[-1] for prefix in prefixes])
    total, smoothed = exact.log_likelihood, (exact.probs, exact.log_likelihood)
    expected = (
        *(total, filtered, total, *smoothed),
        *(*smoothed, exact.pairwise, *smoothed, exact.pairwise.sum(0), exact.scores.max()),
    )
    assert_close(every_output(*operands, backend=backend), expected)
    path = F.hmm_viterbi(*operands, backend=backend).states
    assert torch.equal(path, exact.paths[exact.scores.argmax()])


@each_backend
def test_agrees_with_hmmlearn(backend):
    rng = np.random.default_rng(0)
    peer = CategoricalHMM(4, n_features=6)
    peer.startprob_ = rng.dirichlet(np.ones(4))
    peer.transmat_ = rng.dirichlet(np.ones(4), 4)
    peer.emissionprob_ = rng.dirichlet(np.ones(6), 4)
    symbols = rng.integers(6, size=(300, 1))
    probs = peer.startprob_, peer.transmat_, peer.emissionprob_.T[symbols[:, 0]]
    operands = [np.log(value) for value in probs]
    smoothed = F.hmm_smooth(*operands, backend=backend)
    assert_close(smoothed.log_likelihood.item(), peer.score(symbols))
    assert_close(smoothed.probs.numpy(), peer.predict_proba(symbols))
    assert_close(F.hmm_viterbi(*operands, backend=backend).log_prob.item(), peer.decode(symbols)[0])


@each_backend
@pytest.mark.parametrize("filler", [math.nan, math.inf, -math.inf])
def test_padding_changes_nothing_and_gets_zero_gradient(backend, filler):
    initial, moves, emitted = random_potentials(5, 3, batch=(3,))
    lengths = [5, 1, 3]
    for row, length in enumerate(lengths):
        moves[row, length - 1 :] = emitted[row, length:] = filler
    inputs = leaves([initial, moves, emitted])
    grads = gradients(every_output(*inputs, lengths, backend=backend), inputs)
    smoothed = F.hmm_smooth(*inputs, lengths, pairwise=True, backend=backend)
    filtered = F.hmm_filter(*inputs, lengths, backend=backend).probs
    best = F.hmm_viterbi(*inputs, lengths, backend=backend)
    assert all(grad.isfinite().all() for grad in grads)
    for row, length in enumerate(lengths):
        exact = enumerate_paths(initial[row], moves[row, : length - 1], emitted[row, :length])
        assert_close(smoothed.log_likelihood[row], exact.log_likelihood)
        assert_close(smoothed.probs[row, :length], exact.probs)
        assert_close(smoothed.pairwise[row, : length - 1], exact.pairwise)
        assert_close(best.log_prob[row], exact.scores.max())
        for values in (smoothed.probs, filtered, grads[2], best.states + 1):
            assert not values[row, length:].any()
        for values in (smoothed.pairwise, grads[1]):
            assert not values[row, length - 1 :].any()


@pytest.mark.slow
@each_backend
@pytest.mark.parametrize("shared", [False, True])
def test_first_and_second_derivatives_of_every_output(backend, shared):
    initial, moves, emitted = random_potentials(3, 3, batch=(2,))
    inputs = leaves([initial[0], moves[0, 0], emitted] if shared else [initial, moves, emitted])
    forbidden = double([[0, 0, -math.inf], [0, 0, -math.inf], [-math.inf, 0, 0]])

    def outputs(initial, moves, emitted):
        operands = initial + forbidden[0], moves + forbidden, emitted, [3, 2]
        return torch.cat([value.flatten() for value in every_output(*operands, backend=backend)])

    assert torch.autograd.gradcheck(outputs, inputs, fast_mode=True)
    assert torch.autograd.gradgradcheck(outputs, inputs, fast_mode=True)


@each_backend
def test_gradients_equal_those_of_enumeration(backend):
    inputs = leaves(random_potentials(4, 3))
    exact = enumerate_paths(*inputs)
    best = F.hmm_viterbi(*inputs, backend=backend).log_prob
    found = *F.hmm_smooth(*inputs, pairwise=True, backend=backend), best
    expected = exact.probs, exact.log_likelihood, exact.pairwise, exact.scores.max()
    assert_close(gradients(found, inputs), gradients(expected, inputs))


@settings(max_examples=40, deadline=None, derandomize=True, database=None)
@given(data=st.data(), num_steps=st.integers(1, 9), size=st.integers(1, 10))
def test_back_ends_agree(data, num_steps, size):
    lengths = data.draw(st.lists(st.integers(1, num_steps), min_size=1, max_size=19))
    initial, moves, emitted = random_potentials(
        num_steps, size, (len(lengths),), seed=data.draw(st.integers(0, 999))
    )
    if data.draw(st.booleans(), "zeros"):
        moves = moves + banded(size, ring=True)
    moves = moves[: data.draw(st.sampled_from([1, None])), : data.draw(st.sampled_from([1, None]))]
    inputs = leaves([initial, moves, emitted * data.draw(st.sampled_from([1, 300]))])
    results = []
    for backend in BACKENDS:
        outputs = every_output(*inputs, lengths, backend=backend)
        paths = F.hmm_sample_posterior(*inputs, lengths, generator=seeded(), backend=backend)
        results.append((outputs, gradients(outputs, inputs), paths))
    assert_close(*results)


@each_backend
@pytest.mark.parametrize("ring", [False, True])
def test_float32_with_zeros_and_emissions_hundreds_of_nats_apart(backend, ring):
    initial = double([0] + [-math.inf] * 4)
    emitted = -300.0 * torch.rand(4, 6, 5, generator=seeded())
    inputs = leaves([initial.float(), banded(5, ring).float(), emitted])
    smoothed = F.hmm_smooth(*inputs, backend=backend)
    for row in range(4):
        exact = enumerate_paths(initial, banded(5, ring), emitted[row].double())
        assert_close(smoothed.log_likelihood[row], exact.log_likelihood, 1e-6)
        assert_close(smoothed.probs[row], exact.probs, 1e-4)
    grads = gradients(every_output(*inputs, backend=backend), inputs)
    assert all(grad.isfinite().all() for grad in grads)


@each_backend
def test_an_observation_100_deviations_from_every_state(backend):
    initial, moves, emitted = (value.float() for value in random_potentials(5, 3))
    emitted[2] -= 5000
    exact = enumerate_paths(initial.double(), moves.double(), emitted.double())
    smoothed = F.hmm_smooth(initial, moves, emitted, backend=backend)
    assert_close(smoothed[:2], (exact.probs, exact.log_likelihood), 2e-6)


@each_backend
def test_float32_does_not_drift_over_a_long_sequence(backend):
    operands = [value.float() for value in random_potentials(2000, 4)]
    exact = F.hmm_smooth(*(value.double() for value in operands), backend=backend)
    assert_close(F.hmm_smooth(*operands, backend=backend), exact, 1e-5)


@each_backend
def test_an_impossible_sequence_leaves_the_others_alone(backend):
    initial, moves = double([0, -math.inf, -math.inf]), banded(3, ring=False)
    emitted = normal(seeded(), 2, 4, 3)
    emitted[0, 1, :2] = -math.inf  # the last state is out of reach at step 1
    inputs = leaves([initial, moves, emitted])
    total = F.hmm_log_likelihood(*inputs, backend=backend)
    alone = F.hmm_log_likelihood(*inputs[:2], inputs[2][1], backend=backend)
    assert total[0] == -math.inf
    assert_close(total[1], alone)
    assert_close(torch.autograd.grad(total.sum(), inputs), torch.autograd.grad(alone, inputs))
    grads = gradients(every_output(*inputs, backend=backend), inputs)
    assert all(grad.isfinite().all() for grad in grads)
    assert F.hmm_filter(*inputs, backend=backend).probs[0].sum(-1).tolist() == [1, 0, 0, 0]
    assert not F.hmm_smooth(*inputs, backend=backend).probs[0].any()
    best = F.hmm_viterbi(*inputs, backend=backend)
    assert best.log_prob[0] == -math.inf
    assert (best.states[0] == -1).all()
    assert (F.hmm_sample_posterior(*inputs, backend=backend)[0] == -1).all()


@each_backend
def test_samples_follow_the_posterior_over_whole_paths(backend):
    initial, moves, emitted = random_potentials(4, 3, batch=(2,))
    moves[..., 0, 1] = -math.inf
    count, lengths = 50_000, [4, 2]
    paths = F.hmm_sample_posterior(
        initial, moves, emitted, lengths, num_samples=count, generator=seeded(), backend=backend
    )
    assert (paths[:, 1, 2:] == -1).all()
    for row, length in enumerate(lengths):
        exact = enumerate_paths(initial[row], moves[row, : length - 1], emitted[row, :length])
        codes = (paths[:, row, :length] * 3 ** torch.arange(length).flip(0)).sum(1)
        found, expected = codes.bincount(minlength=3**length), count * exact.scores.softmax(0)
        assert not found[expected == 0].any()
        misfit = ((found - expected).square() / expected)[expected > 5]
        assert chi2.sf(misfit.sum().item(), len(misfit)) > 1e-3


@each_backend
@pytest.mark.parametrize(
    "function",
    [F.hmm_log_likelihood, F.hmm_filter, F.hmm_smooth, F.hmm_viterbi, F.hmm_sample_posterior],
)
@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize(
    ("operand", "index", "step"), [(0, (1, 0, 1), 0), (1, (1, 0, 2, 0, 1), 2), (2, (1, 0, 3, 1), 3)]
)
def test_a_bad_potential_is_located(backend, function, value, operand, index, step):
    operands = random_potentials(5, 3, batch=(2, 2))
    operands[operand][index] = value
    name = ["log_initial", "log_transition", "log_emission"][operand]
    message = rf"{name} .* got {value} in sequence \(1, 0\) at step {step}\..*log_emission to 0"
    with pytest.raises(ValueError, match=message):
        function(*operands, backend=backend)
