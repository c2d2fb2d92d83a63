import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.distributions import Dirichlet, Gamma, MultivariateNormal, Normal
from torch.testing import assert_close

from tests.models.families import all_families
from torchssm import HMM, LinearGaussianSSM, emissions
from torchssm.parameters import FullCovariance, Interval, Part, Positive, Simplex
from torchssm.parameters._part import count_free


@pytest.fixture
def model():
    return HMM(emissions.Gaussian(2, 2)).double()


def shaken(parameter):
    with torch.no_grad():
        parameter.raw += torch.randn(
            parameter.raw.shape, generator=torch.Generator().manual_seed(0)
        )
    return parameter()


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.integers(1, 5), st.integers(0, 5), st.integers(0, 1000), st.sampled_from([1e-8, 1, 1e8]))
def test_covariance_reads_back_and_keeps_its_rank(dim, rank, seed, unit):
    root = torch.randn(dim, rank, generator=torch.Generator().manual_seed(seed)).double()
    cov = FullCovariance(unit * root @ root.T, singular=True)
    assert_close(cov() / unit, root @ root.T)
    assert torch.linalg.matrix_rank(shaken(cov)) == min(dim, rank)


def test_zeros_and_bounds_survive_any_step():
    assert shaken(Simplex([[0.5, 0.5, 0.0], [0.0, 0.0, 1.0]])).count_nonzero() == 3
    assert (shaken(Positive([1e-3, 5.0])) > 0).all()
    assert (shaken(Interval([-0.99, 0.5], -1, 1)).abs() < 1).all()


def test_values_are_attributes():
    part = Part()
    part.rate = Positive([1.0, 2.0])
    part.rate = 3
    assert_close(part.rate, torch.tensor([3.0, 3.0]))
    assert [name for name, _ in part.named_values()] == ["rate"]
    part.rate.sum().backward()
    assert part.constrained("rate").raw.grad.count_nonzero() == 2


@pytest.mark.parametrize(
    ("part", "name", "value", "message"),
    [
        ("emission", "mean", [1.0, 2.0], r"mean must have shape \(2, 2\), got \(2,\)"),
        ("emission", "mean", torch.nan, "mean must be finite"),
        ("emission", "cov", torch.ones(2, 2), r"cov must have shape \(2, 2, 2\)"),
        ("emission", "cov", [[[1, 0.5], [0, 1]]] * 2, "cov must be symmetric"),
        ("emission", "cov", [[[1, 2], [2, 1]]] * 2, "semi-definite, got an eigenvalue of -1"),
        ("emission", "cov", torch.ones(2, 2, 2), "cov must be positive definite"),
        ("transitions", "matrix", [[1, 1], [0, 1]], "matrix must sum to 1 .* sum of 2"),
        ("transitions", "initial", [1.5, -0.5], "initial must hold probabilities"),
    ],
)
def test_a_bad_value_is_refused_and_changes_nothing(model, part, name, value, message):
    part = getattr(model, part)
    before = getattr(part, name)
    with pytest.raises(ValueError, match=message):
        setattr(part, name, value)
    assert torch.equal(getattr(part, name), before)


def test_a_structure_refuses_what_it_cannot_hold():
    with pytest.raises(ValueError, match="must be diagonal"):
        emissions.Gaussian(1, 2, "diagonal").cov = [[[2, 1], [1, 2]]]
    with pytest.raises(ValueError, match="multiple of the identity"):
        emissions.Gaussian(1, 2, "spherical").cov = [[[2, 0], [0, 1]]]


def test_trained_and_assigned_values_survive_a_start_that_keeps_them():
    model, y = HMM(emissions.Gaussian(2, 1)), torch.linspace(0, 1e6, 20)
    model.emission.mean, trained = [[0.001], [3.0]], shaken(model.constrained("transitions.matrix"))
    model.initialize(y, overwrite=False)
    assert torch.equal(model.emission.mean, torch.tensor([[0.001], [3.0]]))
    assert torch.equal(model.transitions.matrix, trained)


@pytest.mark.parametrize("family", all_families(), ids=lambda family: family.name)
def test_defaults_are_not_mistaken_for_trained_values(family):
    assert all(p._written or not p.is_set for _, p in family.new().named_constrained())


def test_names_are_checked(model):
    with pytest.raises(AttributeError, match="Did you mean 'mean'"):
        model.emission.means = torch.zeros(2, 2)
    with pytest.raises(AttributeError, match=r"its part 'transitions': .*matrix"):
        model.transition = [[0.9, 0.1], [0.1, 0.9]]
    with pytest.raises(TypeError, match="an argument of its own"):
        model.freeze(["emission.mean"])
    with pytest.raises(ValueError, match=r"no parameter 'emission.covs'.*emission.cov,"):
        model.freeze("emission.covs")
    with pytest.raises(ValueError, match="agree in kind and shape"):
        model.tie("emission.mean", "transitions.matrix")


def test_degrees_of_freedom(model):
    assert count_free(model) == 4 + 6 + 1 + 2
    model.transitions.matrix = [[0.5, 0.5], [0.0, 1.0]]
    assert count_free(model.freeze("emission")) == 1 + 1
    linear = LinearGaussianSSM(2, 2)
    assert count_free(linear) - count_free(linear.tie("transition_cov", "observation_cov")) == 3


def test_priors_score_constrained_values_and_follow_the_dtype(model):
    rows, means = (
        Dirichlet(torch.tensor([2.0, 3.0])),
        MultivariateNormal(torch.zeros(2), torch.eye(2)),
    )
    model.set_prior("transitions.matrix", rows).set_prior("emission.mean", means)
    assert model.log_prior().dtype == torch.float64
    model.float()
    expected = rows.log_prob(model.transitions.matrix) + means.log_prob(model.emission.mean)
    assert_close(model.log_prior(), expected.sum())


def test_a_prior_must_fit(model):
    with pytest.raises(ValueError, match=r"broadcast to shape \(2, 2\)"):
        model.set_prior("emission.mean", Normal(torch.zeros(3), 1.0))
    with pytest.raises(TypeError, match="distributions object"):
        model.set_prior("emission.mean", Gamma)
