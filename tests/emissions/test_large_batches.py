"""Shortcuts that only many rows take."""

import pytest
import torch

from torchssm import emissions
from torchssm._core.batch import Batch
from torchssm._core.summaries import center_and_scale, robust_scale


@pytest.mark.parametrize("gap", [torch.nan, 0.0])
@pytest.mark.parametrize("largest", [20.0, 1e7])
def test_poisson_densities_match_the_distribution(largest, gap):
    torch.manual_seed(0)
    emission, y = emissions.Poisson(3, 2).double(), torch.randint(20, (2, 600, 2)).double()
    y[0, 0, 0], y[1, ::3, 1] = largest, gap
    batch = Batch(y, torch.tensor([600, 600]), (2,))
    expected = emissions.Emission.log_prob(emission, batch)  # through torch.distributions
    torch.testing.assert_close(emission.log_prob(batch), expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_robust_scale_is_ten_median_deviations_under_outliers(dtype):
    torch.manual_seed(0)
    values = torch.randn(2000, 3, dtype=dtype)
    values[0], values[1:500, 1], values[:, 2] = 1e6, torch.nan, torch.nan
    expected = 10 * (values - values.nanmedian(0).values).abs().nanmedian(0).values
    expected[2] = center_and_scale(values)[1][2]
    assert torch.equal(robust_scale(values), expected)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_robust_scale_skips_the_medians_only_where_they_cannot_matter(dtype):
    torch.manual_seed(0)
    noise = torch.randn(2000, 1, dtype=dtype)
    noise[::7] = torch.nan
    for outlier in torch.logspace(1, 3.5, 40).tolist():  # The bound starts to bind near 280.
        values = noise.index_fill(0, torch.tensor(1), outlier)
        bound = 10 * (values - values.nanmedian()).abs().nanmedian()
        assert torch.equal(robust_scale(values), center_and_scale(values)[1].minimum(bound))
