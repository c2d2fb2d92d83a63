import math

import pytest
import torch
from torch.testing import assert_close

from tests.models.families.transitions import RING, gaussian
from torchssm import fit, transitions


@pytest.mark.parametrize("method", ["em", "lbfgs", "adam"])
def test_left_to_right_keeps_its_zeros(method):
    truth, model = (gaussian(transitions.LeftToRight(4, max_jump=2)).double() for _ in range(2))
    truth.emission.mean = [[0.0], [4.0], [-4.0], [8.0]]
    y, states = truth.sample(12, num_samples=30, seed=0)
    assert not states[:, 0].any()
    assert set(states.diff().unique().tolist()) == {0, 1, 2}
    fit(model, y, method=method, max_iter=20, restarts=2, seed=0)
    assert torch.equal(model.transitions.matrix > 0, truth.transitions.matrix > 0)
    assert model.transitions.initial.tolist() == [1, 0, 0, 0]


def test_masks_are_checked_and_binding():
    with pytest.raises(ValueError, match=r"mask forbids, got 0.5 at \[0, 2\]"):
        transitions.Masked(RING).matrix = [[0.5, 0, 0.5], [0, 1, 0], [0, 0, 1]]
    with pytest.raises(ValueError, match="row that allows nothing"):
        transitions.Masked([[1, 1], [0, 0]])
    with pytest.raises(ValueError, match=r"shape \(2, 2\), got \(2, 3\)"):
        transitions.Masked(RING[:2])


def test_sticky_adds_imagined_stays():
    model = gaussian(transitions.Sticky(2, stickiness=3, concentration=2))
    fit(model, [0.0, 0.1, 5.0, 0.2, 5.1], labels=[0, 0, 1, 0, 1], seed=0)
    assert_close(model.transitions.matrix, torch.tensor([[5 / 8, 3 / 8], [2 / 6, 4 / 6]]))


def test_long_run_of_a_matrix():
    chain = transitions.Dense(4).double()
    chain.matrix = torch.rand(4, 4, generator=torch.Generator().manual_seed(0)).double().softmax(-1)
    assert_close(chain.stationary_distribution(), chain.matrix.matrix_power(500)[0])
    assert_close(chain.expected_durations(), 1 / (1 - chain.matrix.diagonal()))

    rare = transitions.Dense(2)
    rare.matrix = [[1.0, 1e-12], [3e-12, 1.0]]
    assert_close(rare.stationary_distribution(), torch.tensor([0.75, 0.25]))
    assert transitions.LeftToRight(3).stationary_distribution().tolist() == [0, 0, 1]
    assert transitions.LeftToRight(3).expected_durations().tolist() == [2, 2, math.inf]
    with pytest.raises(ValueError, match="no single stationary"):
        transitions.Masked(torch.eye(2)).stationary_distribution()


def test_continuous_time_matches_the_two_state_formula_at_unix_times():
    model = gaussian(transitions.ContinuousTime(2))
    model.transitions.rates = [[0.0, 0.3], [0.1, 0.0]]
    gaps = torch.tensor([0, 0, 0.25, 3, 1e9], dtype=torch.float64)
    batch = model.prepare_batch(torch.zeros(5), times=1.7e9 + gaps.cumsum(0))
    left = model.transitions.log_matrices(batch)[0, :, 0, 1].exp()
    assert_close(left, 0.75 * (1 - (-0.4 * gaps).exp()).float())
    assert_close(model.transitions.stationary_distribution(), torch.tensor([0.25, 0.75]))
    assert_close(model.transitions.expected_durations(), torch.tensor([1 / 0.3, 10]))
    model(batch.y, times=batch.times).backward()
    assert all(p.grad.isfinite().all() for p in model.parameters())


def test_continuous_time_names_bad_arguments():
    model = gaussian(transitions.ContinuousTime(2))
    with pytest.raises(ValueError, match="pass times"):
        model(torch.zeros(3))
    with pytest.raises(ValueError, match="each row sum to 0"):
        model.transitions.rates = [[0.9, 0.1], [0.1, 0.9]]
