"""Small nonlinear and switching systems whose truth is known."""

import cmath
import math

import torch

from torchssm._core import check_count, check_memory, check_nonnegative
from torchssm.data._table import Table
from torchssm.filters import ParticleFilter
from torchssm.models import Oscillator, SwitchingLDS

_SENSORS = ["position", "velocity", "product"]
_NUM_BEACONS, _BEACON_RADIUS = 6, 1.5
_TURN, _DAMPING = 0.3, 0.97


@torch.no_grad()
def simulate_oscillator(
    num_sequences: int,
    num_steps: int,
    *,
    process_noise: float = 0.3,
    observation_noise: float = 0.1,
    seed: int = 0,
) -> Table:
    """Return the sensor readings of an `Oscillator`, as `read_table` would."""
    check_count("num_sequences", num_sequences), check_count("seed", seed, least=0)
    system = ParticleFilter(
        Oscillator(process_noise=process_noise, observation_noise=observation_noise)
    ).double()
    y = system.sample(num_steps, num_samples=num_sequences, seed=seed).y
    return Table(y, torch.full((num_sequences,), num_steps), None, None, list(_SENSORS))


@torch.no_grad()
def simulate_beacons(
    num_sequences: int, num_steps: int, *, observation_noise: float = 0.1, seed: int = 0
) -> Table:
    """Return a circling point's noisy distances to six beacons, as `read_table` would.

    The dynamics are linear: a step turns the point by 0.3 radians about the origin, shrinks it by
    0.97 and adds the noise that keeps it N(0, I). The beacons lie evenly on a circle of radius 1.5.
    """
    check_count("num_sequences", num_sequences), check_count("num_steps", num_steps)
    check_nonnegative("observation_noise", observation_noise)
    generator = torch.Generator().manual_seed(check_count("seed", seed, least=0))
    shape = (num_sequences, num_steps, 2 + _NUM_BEACONS)
    check_memory("Simulating", 24 * math.prod(shape), sequences=num_sequences, num_steps=num_steps)
    noise = torch.randn(shape, generator=generator, dtype=torch.float64)
    points = torch.complex(noise[..., 0], noise[..., 1])
    for t in range(1, num_steps):
        kick = math.sqrt(1 - _DAMPING**2) * points[:, t]
        points[:, t] = cmath.rect(_DAMPING, _TURN) * points[:, t - 1] + kick
    angles = torch.arange(_NUM_BEACONS, dtype=noise.dtype) * (math.tau / _NUM_BEACONS)
    distances = (points[..., None] - _BEACON_RADIUS * (1j * angles).exp()).abs()
    y = distances + observation_noise * noise[..., 2:]
    columns = [f"beacon_{index}" for index in range(_NUM_BEACONS)]
    return Table(y, torch.full((num_sequences,), num_steps), None, None, columns)


@torch.no_grad()
def simulate_turns(
    num_sequences: int, num_steps: int, *, observation_noise: float = 0.3, seed: int = 0
) -> Table:
    """Return the noisy positions of a point that circles one way or the other.

    A step turns it by 0.3 radians about the origin, shrinks it by 0.97 and adds the noise that
    keeps it N(0, I). The direction reverses with probability 0.05 a step.
    """
    check_count("num_sequences", num_sequences), check_count("seed", seed, least=0)
    cos, sin = _DAMPING * math.cos(_TURN), _DAMPING * math.sin(_TURN)
    system = SwitchingLDS(2, 2, 2, shared_emission=True).double()
    system.transitions.constrained("matrix").assign([[0.95, 0.05], [0.05, 0.95]])
    values = {
        "transition": [[[cos, -sin], [sin, cos]], [[cos, sin], [-sin, cos]]],
        "transition_cov": 1 - _DAMPING**2,
        "observation": torch.eye(2),
        "observation_cov": check_nonnegative("observation_noise", observation_noise) ** 2,
    }
    for name, value in values.items():
        setattr(system, name, value)
    y = system.sample(num_steps, num_samples=num_sequences, seed=seed).y
    return Table(y, torch.full((num_sequences,), num_steps), None, None, ["east", "north"])
