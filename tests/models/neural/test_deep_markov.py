import math

import pytest
import torch

from torchssm import ParticleFilter
from torchssm import functional as F
from torchssm.data import simulate_oscillator
from torchssm.filters import NeuralProposal, OptimalProposal
from torchssm.models import DeepMarkovModel
from torchssm.training import compose_config, load_checkpoint, run


def engine(**options):
    torch.manual_seed(0)
    return ParticleFilter(DeepMarkovModel(2, 3, hidden=[8], **options), 8).double()


def shaken(module):
    torch.manual_seed(1)
    with torch.no_grad():
        for parameter in module.parameters():
            parameter += 0.2 * torch.randn_like(parameter)
    return module


@torch.no_grad()
def test_starts_as_a_linear_gaussian_model():
    y = simulate_oscillator(4, 6).y
    model, identity = engine(variance_floor=0).initialize(y).model, torch.eye(2).double()
    scale = model.units.scale
    system = F.LinearGaussian(
        model.initial_mean,
        identity,
        identity / 2,
        math.log(2) ** 2 * identity,
        scale[:, None] * model.loading,
        (scale * model.noise).square().diag(),
        observation_offset=model.units.inverse(model.bias),
    )
    estimates = ParticleFilter(model, 32, proposal=OptimalProposal())(y[0].expand(400, -1, -1))
    ratios = (estimates - F.kalman_log_likelihood(y[0], system, backend="torch")).exp()
    assert (ratios.mean() - 1).abs() < 4 * ratios.std() / 20


def test_units_of_the_data_change_only_the_jacobian():
    y = simulate_oscillator(4, 6).y
    inputs, unit = y[..., :1].roll(1, 1), torch.tensor([1e-4, 1.0, 1e5]).double()

    def score(y, inputs):
        model = shaken(engine(input_dim=1).initialize(y, inputs=inputs, seed=0))
        return model(y, inputs=inputs, seed=0)

    scaled = score(unit * (y + 7), 300 * inputs - 20)
    torch.testing.assert_close(scaled + 6 * unit.log().sum(), score(y, inputs))


def test_a_fitted_model_survives_initialisation_and_a_frozen_network_stays():
    y = simulate_oscillator(4, 6).y
    model = shaken(engine().initialize(y))
    before, weight = model(y, seed=0), model.model.emission_network.output.weight.clone()
    torch.testing.assert_close(model.initialize(9 * y, overwrite=False)(y, seed=0), before)
    model.freeze("model.emission_network").initialize(y, attempt=1)
    assert torch.equal(model.model.emission_network.output.weight, weight)
    assert not model.model.dynamics_network.output.weight.any()


def test_binary_probabilities_add_up_to_one():
    model = shaken(engine(distribution="bernoulli"))
    outcomes = torch.cartesian_prod(*[torch.arange(2)] * 3)
    total = sum(model(outcome[None], seed=0).exp() for outcome in outcomes)
    torch.testing.assert_close(total, torch.tensor(1.0).double())
    assert set(model.sample(30, seed=0).y.unique().tolist()) == {0, 1}
    with pytest.raises(ValueError, match="0 or 1"):
        model(torch.full((2, 3), 2))


@pytest.mark.parametrize("distribution", ["normal", "bernoulli"])
def test_every_parameter_gets_a_gradient_from_ragged_data_with_gaps(distribution):
    y = (simulate_oscillator(3, 6).y > 0).double()
    y[0, 0], y[1, 2, 1] = torch.nan, torch.nan
    data = {"y": y, "lengths": [6, 4, 2], "inputs": torch.randn(3, 6, 1)}
    model = DeepMarkovModel(4, 3, 1, distribution=distribution)
    guided = ParticleFilter(model, 8, proposal=NeuralProposal(4, 3, 1), gradient="drop")
    shaken(guided.initialize(**data))(**data).sum().backward()
    assert all(p.grad.isfinite().all() and p.grad.any() for p in guided.parameters())


@pytest.mark.parametrize("option", [{"state_dim": 0}, {"distribution": "poisson"}, {"hidden": 4}])
def test_bad_options_are_named(option):
    with pytest.raises(ValueError, match=next(iter(option))):
        DeepMarkovModel(**{"state_dim": 2, "obs_dim": 3} | option)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_experiment_learns_and_its_checkpoint_loads(tmp_path):
    small = ("data.table.num_sequences=320", "data.table.num_steps=4", "trainer.max_epochs=5")
    config = compose_config("experiment=neural_particle_filter", f"output_dir={tmp_path}", *small)
    metrics = run(config)
    deviations = simulate_oscillator(320, 4).y.flatten(0, 1).std(0)
    independent = (deviations.log() + math.log(2 * math.pi * math.e) / 2).sum()
    assert metrics["test/nll"] < independent
    assert load_checkpoint(tmp_path / "best.ckpt").proposal.network.output.weight.any()
