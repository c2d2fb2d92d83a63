import math
from collections import Counter

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchssm
from torchssm import MarkovChain

SYMBOLS = st.lists(st.integers(-1, 2), min_size=1, max_size=25)


def windows(symbols, order):
    runs = (tuple(symbols[t - order : t + 1]) for t in range(order, len(symbols)))
    return [run for run in runs if -1 not in run]


@pytest.mark.parametrize("order", [0, 1, 3])
def test_maximum_likelihood_is_counting(order):
    y = torch.randint(-1, 3, (300,), generator=torch.Generator().manual_seed(0))
    counts = Counter(windows(y.tolist(), order))
    totals = Counter(run[:-1] for run in counts.elements())
    chain = MarkovChain(3, order).double()
    result = torchssm.fit(chain, y)
    for run, count in counts.items():
        assert chain.probs[run].item() == pytest.approx(count / totals[run[:-1]])
    expected = sum(count * math.log(count / totals[run[:-1]]) for run, count in counts.items())
    assert result.log_likelihood == pytest.approx(expected)
    assert result.num_parameters == 2 * 3**order


@settings(max_examples=30, deadline=None, derandomize=True)
@given(SYMBOLS, st.integers(0, 3), st.floats(0.05, 5))
def test_evidence_is_the_product_of_urn_draws(symbols, order, concentration):
    urns, expected = torch.full((3,) * (order + 1), concentration, dtype=torch.float64), 0.0
    for run in windows(symbols, order):
        expected += math.log(urns[run] / urns[run[:-1]].sum())
        urns[run] += 1
    chain = MarkovChain(3, order).double()
    posterior = chain.posterior(torch.tensor(symbols), concentration=concentration)
    assert posterior.log_evidence.item() == pytest.approx(expected, abs=1e-10)
    assert_close(posterior.concentration, urns)
    assert_close(posterior.predictive, posterior.distribution.mean)


def test_posterior_respects_assigned_zeros_and_carries_on():
    chain = MarkovChain(2).double()
    chain.probs = [[0.5, 0.5], [1.0, 0.0]]
    first, second = torch.tensor([0, 1, 0, 0]), torch.tensor([1, 0, 1])
    early = chain.posterior(first)
    late = chain.posterior(second, concentration=early.concentration)
    together = chain.posterior([first, second])
    assert_close(early.log_evidence + late.log_evidence, together.log_evidence)
    assert together.log_evidence.item() == pytest.approx(math.log(1 / 12))
    assert together.predictive[1].tolist() == [1, 0]
    with pytest.raises(ValueError, match=r"symbols \[1, 1\]"):
        chain.posterior(torch.tensor([1, 1]))


def test_evidence_finds_the_order():
    truth = MarkovChain(2, order=2)
    truth.probs = [[[0.9, 0.1], [0.2, 0.8]], [[0.2, 0.8], [0.7, 0.3]]]
    y = truth.sample(40, num_samples=20, seed=0).y
    evidence = [MarkovChain(2, n).posterior(y[:, 4 - n :]).log_evidence for n in range(5)]
    assert torch.stack(evidence).argmax() == 2


def test_forecast_is_a_power_of_the_matrix():
    chain = MarkovChain(2).double()
    chain.probs = [[0.9, 0.1], [0.4, 0.6]]
    expected = torch.stack([chain.probs.matrix_power(n)[1, 1] for n in (1, 2, 3)])
    forecast = chain.forecast(torch.tensor([0, 1]), 3, num_samples=4000, seed=0)
    assert_close(forecast.mean[:, 0], expected, rtol=0, atol=0.03)


def test_an_unseen_context_predicts_the_overall_frequencies():
    chain = MarkovChain(3).double()
    torchssm.fit(chain, torch.tensor([0, 0, 0, 1] * 100))
    assert chain.probs[2].tolist() == pytest.approx([0.75, 0.25, 0], abs=0.01)


def test_a_delay_line_learns_a_lag_that_no_table_could_hold():
    y = torch.randint(4, (60, 14, 1), generator=torch.Generator().manual_seed(0)).repeat(1, 2, 1)
    with pytest.raises(ValueError, match="hidden"):
        MarkovChain(4, order=14)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        chain = MarkovChain(4, order=14, hidden=[16])
    torchssm.fit(chain, y[:50], method="adam", max_iter=100, seed=0)
    with torch.no_grad():
        continued = chain.eval().forecast(y[50:, :14], 14, seed=0).sample(seed=0)
    assert (continued == y[50:, 14:]).double().mean() > 0.9
    with pytest.raises(TypeError, match="network"):
        chain.posterior(y)


@pytest.mark.parametrize("concentration", [0.0, math.nan, [1.0, 1.0, 1.0]])
def test_a_bad_concentration_is_refused(concentration):
    with pytest.raises(ValueError, match="concentration must"):
        MarkovChain(2).posterior(torch.tensor([0, 1]), concentration=concentration)
