"""Engines turn torch's validation off, and must still let no invalid parameter pass."""

import pytest
import torch
from torch import distributions as D
from torch.testing import assert_close

from torchssm import filters
from torchssm.models import Law, StateSpaceModel

Y = torch.tensor([[0.3, 0.1], [0.5, 0.9], [1.0, 0.4]])
ENGINES = {
    "particle": lambda model: filters.ParticleFilter(model, 20),
    "optimal": lambda model: filters.ParticleFilter(model, 20, proposal=filters.OptimalProposal()),
    "ensemble": lambda model: filters.EnsembleKalmanFilter(model, 20),
    "extended": filters.ExtendedKalmanFilter,
    "unscented": filters.UnscentedKalmanFilter,
    "laplace": filters.LaplaceFilter,
    "assumed": filters.AssumedDensityFilter,
    "sum": filters.GaussianSumFilter,
}
LOPSIDED = torch.tensor([[1.0, 0.9], [0.0, 1.0]])


def mixture(x, weights, scale):
    means = torch.stack([x, x + 1], -1)
    weights = D.Categorical(torch.tensor(weights).expand_as(means))
    return D.MixtureSameFamily(weights, D.Normal(means, torch.tensor(scale)))


INVALID = {
    "scale": lambda x: D.Normal(x, torch.tensor([1.0, -1.0])),
    "nested": lambda x: D.Independent(D.Laplace(x, -1.0), 1),
    "triangle": lambda x: D.MultivariateNormal(x, scale_tril=LOPSIDED),
    "asymmetric": lambda x: D.MultivariateNormal(x, LOPSIDED),
    "component": lambda x: mixture(x, [0.5, 0.5], [1.0, -1.0]),
    "weight": lambda x: mixture(x, [1.5, -0.5], [1.0, 1.0]),
}


def model_with(**pieces):
    sound = {
        "initial": lambda: D.Normal(torch.zeros(2), 1.0),
        "dynamics": lambda x: D.Normal(x, 1.0),
        "emission": lambda x: D.Normal(x, 1.0),
    }
    return StateSpaceModel(**sound | pieces)


@pytest.mark.parametrize("piece", ["initial", "dynamics", "emission"])
@pytest.mark.parametrize("fault", INVALID)
@pytest.mark.parametrize("engine", ENGINES)
def test_every_engine_refuses(engine, fault, piece):
    law = INVALID[fault]
    model = model_with(**{piece: (lambda: law(torch.zeros(2))) if piece == "initial" else law})
    with pytest.raises(ValueError, match=r"sequence 0|OptimalProposal needs|Check its scales"):
        ENGINES[engine](model)(Y, seed=0)


@pytest.mark.parametrize(
    "emission",
    [
        lambda x: D.Poisson(x * 0 - 1),
        lambda x: D.Bernoulli(x * 0 + 1.5),
        lambda x: D.Binomial(3, x * 0 - 0.1),
        lambda x: D.Categorical(torch.tensor([1.5, -0.5]).expand(*x.shape, 2)),
        lambda x: D.VonMises(x, -1.0),
        lambda x: D.Gamma(x * 0 + 1, -1.0),
        lambda x: D.Uniform(x + 1, x),
        lambda x: D.LogNormal(x, -1.0),
        lambda x: D.TransformedDistribution(D.Normal(x, -1.0), [D.ExpTransform()]),
    ],
)
def test_other_families_are_neither_scored_nor_drawn(emission):
    engine = ENGINES["particle"](model_with(emission=emission))
    with pytest.raises(ValueError, match="valid parameters"):
        engine(torch.ones(3, 2), seed=0)
    with pytest.raises(ValueError, match="valid parameters"):
        engine.sample(3, seed=0)


@pytest.mark.parametrize("engine", ["particle", "ensemble", "extended", "unscented"])
def test_a_scale_of_zero_is_valid(engine):
    still = model_with(
        initial=lambda: D.Normal(torch.zeros(2), 0.0), dynamics=lambda x: D.Normal(x, 0.0)
    )
    assert_close(ENGINES[engine](still)(Y, seed=0), D.Normal(0.0, 1.0).log_prob(Y).sum())


def test_only_the_invalid_particle_is_marked_even_under_vmap():
    def mean(scale):
        return Law(D.Laplace(scale, scale, validate_args=False), (1, 3)).mean

    scale = torch.tensor([[[1.0], [-1.0], [0.0]]], requires_grad=True)
    for found in (mean(scale), torch.vmap(mean)(scale[None])[0]):
        assert found.isnan().flatten().tolist() == [False, True, False]
        assert torch.autograd.grad(found.nansum(), scale)[0].flatten().tolist() == [1, 0, 1]


class Bare(D.Distribution):
    def __init__(self, x):
        super().__init__(x.shape, validate_args=False)


def test_what_a_distribution_lacks_is_named():
    def positive(x):
        return D.TransformedDistribution(D.Normal(x, 1.0), [D.ExpTransform()])

    y = Y.index_fill(0, torch.tensor(1), torch.nan)
    for engine in ("particle", "laplace"):
        with pytest.raises(NotImplementedError, match="TransformedDistribution, which gives no mo"):
            ENGINES[engine](model_with(emission=positive)).impute(y, seed=0)
    with pytest.raises(NotImplementedError, match="dynamics returns a Bare, which gives no draws"):
        ENGINES["particle"](model_with(dynamics=Bare))(Y)
    with pytest.raises(NotImplementedError, match="Define its `log_prob`"):
        ENGINES["particle"](model_with(emission=Bare))(Y)
