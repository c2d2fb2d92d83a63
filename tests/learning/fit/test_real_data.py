"""Best known log-likelihoods, from hmmlearn's best of 20 starts."""

import pytest
import torch

from torchssm import HMM, emissions, fit
from torchssm.data import load_dataset


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "num_states", "restarts", "best"),
    [
        ("seattle_weather", 2, 1, -9957.61),
        ("seattle_weather", 4, 20, -9376.01),
        ("geyser", 2, 1, -1092.40),
        ("geyser", 3, 20, -1050.33),
    ],
)
def test_em_reaches_the_best_known_optimum(name, num_states, restarts, best):
    y = load_dataset(name).y
    model = HMM(emissions.Gaussian(num_states, y.shape[-1]))
    assert fit(model, y, restarts=restarts, tol=1e-3, seed=0).log_likelihood > best - 0.1


@pytest.mark.parametrize("kind", ["rare", "variance"])
def test_restarts_find_subtle_states(kind):
    truth, model = (HMM(emissions.Gaussian(3, 1)).double() for _ in range(2))
    if kind == "rare":
        truth.emission.mean = [[0.0], [3.0], [12.0]]
        truth.transitions.matrix = [[0.9, 0.096, 0.004], [0.096, 0.9, 0.004], [0.5, 0.5, 0]]
    else:
        truth.emission.mean, truth.emission.cov = 0.0, [[[1.0]], [[9.0]], [[81.0]]]
        truth.transitions.matrix = 0.97 * torch.eye(3) + 0.01
    y = truth.sample(1500, seed=0).y.detach()
    assert fit(model, y, restarts=5, max_iter=40, seed=0).log_likelihood > truth(y)
