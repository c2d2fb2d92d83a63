import pytest
import torch
from scipy.stats import multivariate_normal
from torch.testing import assert_close

from tests.models.families import Family
from torchssm import HMM, emissions


@pytest.mark.parametrize("covariance", ["full", "diagonal", "spherical", "tied"])
def test_missing_coordinates_are_marginalised_and_imputed(covariance):
    model = Family("", lambda: HMM(emissions.Gaussian(2, 3, covariance))).model()
    patterns = torch.cartesian_prod(*[torch.tensor([True, False])] * 3)
    y = model.sample(8, seed=0).y.detach().where(patterns, torch.nan)
    means, covs = model.emission.mean.detach(), model.emission.cov.detach().expand(2, 3, 3)
    densities, guesses = torch.zeros(8, 2).double(), means.repeat(8, 1, 1)
    for t, seen in enumerate(patterns[:-1]):
        for k in range(2):
            block = covs[k][seen][:, seen]
            densities[t, k] = multivariate_normal(means[k, seen], block).logpdf(y[t, seen])
            guesses[t, k] += covs[k][:, seen] @ torch.linalg.solve(block, (y[t] - means[k])[seen])
    assert_close(model.emission.log_prob(model.prepare_batch(y))[0], densities)
    assert_close(model.impute(y), (model.smooth(y).probs[..., None] * guesses).sum(1))


def test_gradient_reaches_observed_values_only():
    y = torch.tensor([[0.5, torch.nan], [1.0, 2.0], [torch.inf, torch.nan]], requires_grad=True)
    HMM(emissions.Gaussian(2, 2))(y[None], [2]).backward()
    assert (y.grad != 0).tolist() == [[True, False], [True, True], [False, False]]
