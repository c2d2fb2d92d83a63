"""Unconstrained coordinates: their number, their density, and the samplers' return to the prior."""

import copy
import math

import pytest
import torch
from torch import distributions as D

from torchssm import HMM, LinearGaussianSSM, emissions
from torchssm import parameters as P
from torchssm.learning import LogPosterior, importance_sample, metropolis
from torchssm.models import SequenceModel
from torchssm.parameters._coefficients import StableMatrix
from torchssm.parameters._stationary import StationaryCoefficients

NO_DATA = torch.full((2, 1), torch.nan)
SCALE = torch.tensor([[2.0, 0.6], [0.6, 1.0]])


class Holder(SequenceModel):
    """One parameter, of which the data say nothing."""

    obs_dim = 1

    def __init__(self, parameter, prior):
        super().__init__()
        self.value = parameter
        self.set_prior("value", prior).double()

    def log_likelihood_batch(self, batch):
        return batch.y.new_zeros(len(batch.y))


def rescaled_and_pinned():
    parameter = P.Real([3.0, 7.0])
    parameter.set_units(5.0, 2.0)
    parameter.pin(torch.tensor([False, True]), True)
    return parameter


def floored():
    parameter = P.DiagonalCovariance(torch.eye(2))
    parameter.set_floor(torch.full((2,), 0.9))
    return parameter


# kind: parameter, prior, degrees of freedom, the value's mean under that prior
KINDS = {
    "real": (rescaled_and_pinned(), D.Normal(1.0, 4.0), 1, [1.0, 7.0]),
    "real, narrow prior": (P.Real([1.0]), D.Exponential(2.0), 1, [0.5]),
    "positive": (P.Positive(1.0), D.Gamma(3.0, 2.0), 1, 1.5),
    "interval": (P.Interval([0.0], -1.0, 3.0), D.Uniform(-1.0, 3.0), 1, [1.0]),
    "simplex with a zero": (
        P.Simplex([0.2, 0.3, 0.5, 0.0]),
        D.Dirichlet(torch.tensor([0.5, 1.5, 3.0, 1.0])),
        2,
        [0.1, 0.3, 0.6, 0.0],
    ),
    "full": (P.FullCovariance(SCALE / 6), P.InverseWishart(9.0, SCALE), 3, SCALE / 6),
    "diagonal": (floored(), D.InverseGamma(5.0, 2.0), 2, torch.eye(2) / 2),
    "spherical": (
        P.SphericalCovariance(torch.eye(2)),
        D.InverseGamma(5.0, 2.0),
        1,
        torch.eye(2) / 2,
    ),
    # Uniform on the triangle of stationary pairs, whose area is a quarter of the prior's square.
    "stationary": (StationaryCoefficients([0.0, 0.0]), D.Uniform(-2.0, 2.0), 2, [0.0, -1 / 3]),
    "stable": (StableMatrix([[0.5]]), D.Beta(3.0, 2.0), 1, [[0.6]]),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_with_no_data_the_samplers_return_the_prior(kind):
    parameter, prior, size, mean = KINDS[kind]
    model, mean = Holder(parameter, prior), torch.as_tensor(mean).double()
    assert LogPosterior(model, NO_DATA).start.shape == (size,)
    options = {"vectorize": True, "seed": 0}
    draws = metropolis(model, NO_DATA, num_chains=300, num_draws=25, warmup=100, **options)
    chains = draws["value"].mean(1)
    assert ((chains.mean(0) - mean).abs() <= 4 * chains.std(0) / 300**0.5 + 1e-6).all()

    wide = D.StudentT(1.0, LogPosterior(model, NO_DATA).start, 0.5)
    weighted = importance_sample(model, NO_DATA, num_draws=20_000, proposal=wide, **options)
    error = weighted.weights.norm().item()
    assert error < 0.05
    spread = draws["value"].flatten(0, 1).std(0)
    assert ((weighted.mean("value") - mean).abs() <= 4 * error * spread + 1e-6).all()
    mass = 0.25 if kind == "stationary" else 1.0
    assert weighted.log_evidence == pytest.approx(math.log(mass), abs=4 * error)


def test_the_density_is_the_map_objective_times_the_jacobian():
    torch.manual_seed(0)
    model = HMM(emissions.Gaussian(2, 3)).double().freeze("transitions.initial")
    model.set_prior("transitions.matrix", D.Dirichlet(torch.tensor([2.0, 3.0])))
    model.set_prior("emission.mean", P.ConditionalNormal(torch.ones(3), 0.5))
    model.set_prior("emission.cov", P.InverseWishart(5.0, torch.eye(3)))
    y, lengths = torch.randn(2, 5, 3).double(), torch.tensor([5, 3])
    y[0, 1, 2] = torch.nan
    posterior, upper = LogPosterior(model, y, lengths), torch.ones(3, 3).triu().bool()
    vector = posterior.start + 0.3 * torch.randn_like(posterior.start)

    def distinct(vector):
        mean, cov, matrix = posterior.values(vector).values()
        return torch.cat([mean.flatten(), cov[:, upper].flatten(), matrix[:, 0]])

    moved = copy.deepcopy(model)
    for name, value in posterior.values(vector).items():
        moved.constrained(name).assign(value)
    jacobian = torch.autograd.functional.jacobian(distinct, vector).slogdet().logabsdet
    expected = moved(y, lengths).sum() + moved.log_prior() + jacobian
    torch.testing.assert_close(posterior(vector), expected)
    assert torch.autograd.gradcheck(posterior, vector.requires_grad_(), fast_mode=True)


def test_tied_parameters_share_coordinates_and_frozen_ones_have_none():
    model = LinearGaussianSSM(1, 1).tie("transition_cov", "observation_cov").freeze()
    model.unfreeze("transition_cov").set_prior("transition_cov", D.InverseGamma(2.0, 1.0))
    posterior, vectors = LogPosterior(model, torch.arange(4.0)), torch.tensor([[-0.5], [0.7]])
    values = posterior.values(vectors)
    assert set(values) == {"transition_cov", "observation_cov"}
    torch.testing.assert_close(*values.values())
    batched = LogPosterior(model, torch.arange(4.0), vectorize=True)
    torch.testing.assert_close(batched(vectors), posterior(vectors), rtol=1e-5, atol=0)


def test_what_cannot_be_inferred_is_named():
    model = Holder(P.Real([0.0]), None)
    with pytest.raises(ValueError, match=r"none on value.*set_prior"):
        LogPosterior(model, NO_DATA)
    with pytest.raises(ValueError, match="no free parameter"):
        LogPosterior(model.freeze(), NO_DATA)
    model.network = torch.nn.Linear(1, 1)
    with pytest.raises(ValueError, match=r"network\.weight is a plain"):
        LogPosterior(model, NO_DATA)
    singular = Holder(P.FullCovariance(torch.ones(2, 2), singular=True), P.InverseWishart(4, SCALE))
    with pytest.raises(ValueError, match="singular or low-rank"):
        LogPosterior(singular, NO_DATA)
    with pytest.raises(ValueError, match="prior of value gives its present value"):
        metropolis(Holder(P.Real([0.0]), D.Uniform(2.0, 3.0)), NO_DATA)
