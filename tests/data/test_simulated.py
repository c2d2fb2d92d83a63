import pytest
import torch

from torchssm import ParticleFilter
from torchssm.data import simulate_oscillator
from torchssm.models import Oscillator


def test_the_seed_alone_decides_the_table():
    state = torch.get_rng_state()
    table = simulate_oscillator(3, 5, seed=1)
    assert torch.equal(torch.get_rng_state(), state)
    assert table.y.shape == (3, 5, 3)
    assert table.y.dtype == torch.float64
    assert table.lengths.tolist() == [5, 5, 5]
    torch.rand(1)
    assert torch.equal(simulate_oscillator(3, 5, seed=1).y, table.y)
    assert not torch.equal(simulate_oscillator(3, 5, seed=2).y, table.y)


@torch.no_grad()
def test_samples_follow_the_stated_equations():
    y, states = ParticleFilter(Oscillator(process_noise=0.2, observation_noise=0.05)).sample(
        100, num_samples=100, seed=0
    )
    p, v = states.unbind(-1)
    readings = torch.stack([p, 2 * torch.tanh(v / 2), p * v / 2], dim=-1)
    v = v + 0.4 * (v * (1 - p**2) / (1 + p**2) - p)
    moves = states[:, 1:] - torch.stack([p + 0.4 * v, v], dim=-1)[:, :-1]
    for noise in (moves / 0.2, (y - readings) / 0.05):  # 4 standard errors of a mean
        assert noise.mean((0, 1)).abs().max() < 0.04
        assert (noise.std((0, 1)) - 1).abs().max() < 0.04


def test_strong_noise_does_not_blow_it_up():
    assert simulate_oscillator(8, 500, process_noise=5).y[..., 0].abs().max() < 100


@pytest.mark.parametrize(
    "name", ["num_sequences", "num_steps", "process_noise", "observation_noise"]
)
def test_zero_is_refused_by_name(name):
    with pytest.raises(ValueError, match=name):
        simulate_oscillator(**{"num_sequences": 2, "num_steps": 3, name: 0})
