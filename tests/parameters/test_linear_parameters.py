import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import InverseGamma
from torch.testing import assert_close

import torchssm
from torchssm import HMM, LinearGaussianSSM, emissions
from torchssm._core.linalg import spectral_radius
from torchssm.parameters import InverseWishart
from torchssm.parameters._coefficients import StableMatrix
from torchssm.parameters._part import count_free


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(1, 4), st.floats(0, 0.9999), st.integers(0, 999))
def test_stable_matrices_and_raw_values_match_one_to_one(size, radius, seed):
    draw = torch.randn(size, size, generator=torch.Generator().manual_seed(seed)).double()
    matrix = draw * radius / spectral_radius(draw)
    parameter = StableMatrix(matrix)
    parameter.set_units(torch.arange(1.0, size + 1)[:, None])
    assert_close(parameter(), matrix)
    parameter.raw.data.copy_(10 * draw)
    assert spectral_radius(parameter()) < 1


def test_inverse_wishart_equals_scipy():
    scale, value = np.array([[2.0, 0.5], [0.5, 1.0]]), np.array([[1.0, -0.2], [-0.2, 0.4]])
    ours, peer = InverseWishart(9, torch.tensor(scale)), stats.invwishart(9, scale)
    assert ours.log_prob(torch.tensor(value)).item() == pytest.approx(peer.logpdf(value))
    np.testing.assert_allclose(ours.mode, peer.mode())
    np.testing.assert_allclose(ours.mean, peer.mean())
    torch.manual_seed(0)
    np.testing.assert_allclose(ours.sample((4000,)).mean(0), peer.mean(), atol=0.02)
    assert ours.expand((3,)).log_prob(torch.ones(2, 2).double()).tolist() == [-np.inf] * 3
    with pytest.raises(ValueError, match="df must exceed"):
        InverseWishart(1, scale)


def test_frozen_entries_outlast_weight_decay_and_thaw():
    model, mask = LinearGaussianSSM(2, 1), torch.eye(2).bool()
    count = count_free(model)
    model.freeze("transition", where=mask)
    assert count_free(model) == count - 2
    assert not model.constrained("transition").is_set
    model.transition = [[0.3, 0.1], [0.2, 0.4]]
    optimizer = torch.optim.AdamW(model.parameters(), lr=0.1, weight_decay=0.5)
    model(torch.arange(5.0)).backward()
    optimizer.step()
    kept = model.transition == torch.tensor([[0.3, 0.1], [0.2, 0.4]])
    assert torch.equal(kept, mask)
    assert count_free(model.unfreeze("transition")) == count
    assert count_free(model.freeze("transition").unfreeze("transition", where=mask)) == count - 2


@pytest.mark.parametrize(
    ("covariance", "prior"),
    [("full", InverseWishart(5, torch.eye(2))), ("spherical", InverseGamma(3.0, 2.0))],
)
def test_an_hmm_reaches_its_map_value_under_the_same_constraints(covariance, prior):
    y = torch.randn(60, 2, generator=torch.Generator().manual_seed(0)).double()
    y[20:40] += 6
    model = HMM(emissions.Gaussian(2, 2, covariance)).double()
    model.emission.mean = [[0.0, 0.5], [6.0, 6.0]]
    model.set_prior("emission.cov", prior)
    model.freeze("emission.mean", where=[[False, True], [False, False]])
    torchssm.fit(model, y, tol=1e-10, seed=0)
    slopes = torch.autograd.grad(model(y) + model.log_prior(), list(model.emission.parameters()))
    assert max(slope.abs().max() for slope in slopes) < 1e-3
    assert model.emission.mean[0, 1] == 0.5
