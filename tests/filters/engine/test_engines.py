"""What every engine for a `StateSpaceModel` must do alike."""

import math
from functools import partial

import pytest
import torch
from torch.distributions import Normal, StudentT, VonMises
from torch.testing import assert_close

from torchssm import StateSpaceModel, filters

SIZED = {
    "num_particles": filters.ParticleFilter,
    "num_members": filters.EnsembleKalmanFilter,
    "num_components": partial(filters.GaussianSumFilter, split=6),
}
ENGINES = [
    filters.ExtendedKalmanFilter,
    filters.UnscentedKalmanFilter,
    filters.LaplaceFilter,
    filters.GaussianSumFilter,
    filters.EnsembleKalmanFilter,
    filters.ParticleFilter,
]


def walk(emission=lambda x: Normal(x[..., :1], 1.0), size=1):
    return StateSpaceModel(
        lambda: Normal(torch.zeros(size), 1.0), lambda x: Normal(x, 1.0), emission
    )


@pytest.mark.parametrize("engine", ENGINES)
def test_impute_refuses_a_missing_value_that_has_no_mean(engine):
    model = walk(lambda x: StudentT(torch.tensor([5.0, 1.0]), x))
    with pytest.raises(ValueError, match="finite mean"):
        engine(model).impute([[0.0, math.nan]], seed=0)


@pytest.mark.parametrize("engine", ENGINES)
def test_a_state_of_another_model_is_refused(engine):
    _, state = engine(walk(size=2)).step(0.0, seed=0)
    with pytest.raises(ValueError, match="state_dim=2, but this filter has state_dim=1"):
        engine(walk()).step(0.0, state)


@pytest.mark.parametrize("name", SIZED)
def test_a_state_of_a_larger_filter_is_refused(name):
    _, state = SIZED[name](walk(), 5).step(0.0, seed=0)
    with pytest.raises(ValueError, match=f"{name}=5, but this filter has {name}=3"):
        SIZED[name](walk(), 3).step(0.0, state)


@pytest.mark.parametrize(
    ("engine", "tolerance"),
    [
        (partial(filters.LaplaceFilter, state_angles=[0]), 5e-3),
        (partial(filters.AssumedDensityFilter, state_angles=[0]), 1e-4),
        (partial(filters.ExpectationPropagation, state_angles=[0]), 1e-4),
        (partial(filters.ParticleFilter, num_particles=10_000), 0.03),
    ],
)
def test_a_von_mises_reading_across_pi_matches_quadrature(engine, tolerance):
    def compass(x):
        return VonMises(x.sin().atan2(x.cos()), 50.0)

    first, turn = Normal(torch.tensor(3.0).double(), 0.2), 0.1
    model = StateSpaceModel(lambda: first, lambda x: Normal(x + turn, 0.1), compass)
    y = torch.tensor([-3.1, math.nan]).double()
    grid = torch.linspace(1, 5, 401).double()
    masses = (first.log_prob(grid) + compass(grid).log_prob(y[0])).exp() * 0.01
    direction = (masses @ (grid + turn).sin()).atan2(masses @ (grid + turn).cos())
    close = partial(assert_close, rtol=0, atol=tolerance)
    close(engine(model)(y, seed=0), masses.sum().log())
    close(engine(model).impute(y, seed=0)[1, 0], direction)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("engine", ENGINES)
def test_a_time_that_float32_cannot_resolve_warns_only_where_a_law_reads_it(engine):
    y, times = torch.zeros(1, 4, 1), 1.7e9 + torch.arange(4.0, dtype=torch.float64)[None]
    seasonal = engine(walk(lambda x, time: Normal(x + time.sin(), 1.0)))
    with pytest.warns(RuntimeWarning, match="Subtract the first time"):
        seasonal(y, times=times, seed=0)
    assert seasonal(y, times=times - times[0, 0], seed=0).isfinite()
    assert engine(walk())(y, times=times, seed=0).isfinite()
