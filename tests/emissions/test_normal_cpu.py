"""The compiled Gaussian densities and moments, against torch.distributions and plain torch."""

import pytest
import torch
from torch.distributions import MultivariateNormal

from torchssm import emissions
from torchssm._core.batch import Batch
from torchssm.emissions import _normal_cpu as cpu
from torchssm.parameters.internal import perturb


def problem(states, dim, covariance="full", rows=30, missing=0.3):
    torch.manual_seed(states + dim)
    emission = emissions.Gaussian(states, dim, covariance).double()
    perturb(emission._cov, 0.3)
    y = torch.randn(rows, dim, dtype=torch.float64)
    y[torch.rand(rows, dim) < missing] = torch.nan
    y[1] = torch.nan
    return emission, y


def as_batch(y):
    return Batch(y[None], torch.tensor([len(y)]), (1,))


def expected_density(emission, y):
    mean, cov, rows = emission.mean.double(), emission._cov.factor().double(), []
    cov = cov @ cov.mT
    for row in y.double():
        seen = ~row.isnan()
        if seen.any():
            marginal = MultivariateNormal(mean[:, seen], cov[..., seen, :][..., seen])
        rows.append(marginal.log_prob(row[seen]) if seen.any() else mean.new_zeros(len(mean)))
    return torch.stack(rows)


@pytest.mark.parametrize("covariance", ["full", "diagonal", "tied"])
@pytest.mark.parametrize(("states", "dim"), [(1, 1), (3, 2), (9, 3), (8, 4), (17, 9), (2, 32)])
def test_values_and_gradients_match_marginal_normals(states, dim, covariance):
    emission, y = problem(states, dim, covariance, rows=12)
    leaves, weights = [y.requires_grad_(), *emission.parameters()], torch.randn(len(y), states)
    found, expected = emission.log_prob(as_batch(y))[0], expected_density(emission, y)
    torch.testing.assert_close(found, expected, rtol=1e-9, atol=1e-9)
    gradients = (torch.autograd.grad((x * weights).sum(), leaves) for x in (found, expected))
    torch.testing.assert_close(*gradients, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_moments_of_many_rows_match_plain_torch(covariance, missing):
    emission, y = problem(11, 9, covariance, rows=3001, missing=missing)
    weights = torch.rand(1, len(y), 11, dtype=y.dtype)
    expected = list(emission.statistics(as_batch(y), weights))  # differentiable, so plain torch
    if covariance == "diagonal":
        expected[-1] = expected[-1] * torch.eye(9)
    with torch.no_grad():
        found = list(emission.statistics(as_batch(y), weights))
    torch.testing.assert_close(found, expected, rtol=1e-10, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_float32_loses_nothing_to_offsets_or_outliers(covariance):
    emission, y = problem(3, 3, covariance)
    emission.float().mean = emission.mean + torch.tensor([[1e5], [1e5], [-1e5]])
    y = (y + 1e5).float()
    y[0] = 1e12
    found = emission.log_prob(as_batch(y))[0]
    torch.testing.assert_close(found, expected_density(emission, y).float(), rtol=2e-7, atol=1e-7)


@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_second_derivatives_and_vmap(covariance):
    emission, y = problem(2, 3, covariance, rows=6)
    factor = cpu._factor(emission.mean, emission._cov)

    def density(mean, factor):
        return cpu._density_op(y, mean, factor.tril() if factor.ndim == 3 else factor)[0]

    assert torch.autograd.gradgradcheck(density, (emission.mean, factor), fast_mode=True)
    for rows in (y, y.nan_to_num(0.0)):
        mapped = torch.func.vmap(lambda part: emission.log_prob(as_batch(part)))(rows.view(2, 3, 3))
        torch.testing.assert_close(mapped.view(6, 2), expected_density(emission, rows))


@pytest.mark.slow
@pytest.mark.parametrize("covariance", ["full", "diagonal"])
def test_operators_describe_their_results(covariance):
    emission, y = problem(3, 2, covariance)
    with torch.no_grad():
        operands = y, emission.mean, cpu._factor(emission.mean, emission._cov)
    checks = {"test_utils": "test_faketensor"}
    torch.library.opcheck(torch.ops.torchssm.normal_log_density, operands, **checks)
    for wants_slopes in (False, True):
        arguments = *operands, torch.rand(len(y), 3).double(), wants_slopes
        torch.library.opcheck(torch.ops.torchssm.normal_moments, arguments, **checks)
