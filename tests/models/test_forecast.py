import pytest
import torch
from torch.testing import assert_close

from torchssm import MarkovChain


@pytest.mark.parametrize(("horizon", "tolerance"), [(1, 1e-6), (2, 0.03)])
def test_symbol_probabilities_are_powers_of_the_table(horizon, tolerance):
    chain, table = MarkovChain(2), torch.tensor([[0.9, 0.1], [0.4, 0.6]])
    chain.probs = table
    y = torch.tensor([[0, 0], [0, 1]])[None, ..., None]
    forecast = chain.forecast(y, horizon, num_samples=4000, seed=0)
    probs = forecast.symbol_probs(2)
    assert probs.shape == (1, 2, horizon, 1, 2)
    assert_close(probs[0, :, -1, 0], table.matrix_power(horizon).to(probs), atol=tolerance, rtol=0)
    assert forecast.draws.shape == (4000, 1, 2, horizon, 1)
    assert_close(forecast.draws.mean(0), forecast.mean, atol=0.03, rtol=0)
    assert torch.equal(forecast.draws, forecast.draws)
