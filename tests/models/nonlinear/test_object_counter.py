"""The Poisson assumed-density filter, against sums over truncated counts."""

import numpy as np
import pytest
import torch
from scipy.stats import binom, poisson
from torch.testing import assert_close

import torchssm
from torchssm import functional as F
from torchssm.models import ObjectCounter

RATES = {"survival": 0.75, "birth": 1.5, "detection": 0.5, "clutter": 1.0}
COUNTS = np.arange(60)


def table(chance, rate):
    """[n, k]: the probability that Binomial(n, chance) + Poisson(rate) is k."""
    return binom.pmf(COUNTS, COUNTS[:, None], chance) @ poisson.pmf(COUNTS - COUNTS[:, None], rate)


MOVES, SEEN = table(0.75, 1.5), table(0.5, 1.0)


@pytest.fixture
def model():
    model = ObjectCounter().double()
    for name, value in RATES.items():
        setattr(model, name, value)
    return model.requires_grad_(False)


def test_each_step_is_the_exact_update_projected_on_a_poisson(model):
    y, rate, total, rates = [3, 0, -1, 9, 2], 0.0, 0.0, []
    for count in y:
        joint = poisson.pmf(COUNTS, rate) @ MOVES * (SEEN[:, count] if count >= 0 else 1)
        rate, total = joint @ COUNTS / joint.sum(), total + np.log(joint.sum())
        rates.append(rate)
    filtered = model.filter(torch.tensor(y))
    assert_close(filtered.mean[:, 0], torch.tensor(rates), rtol=0, atol=1e-10)
    assert filtered.log_likelihood.item() == pytest.approx(total, abs=1e-10)


def test_looking_back_is_exact(model):
    y = torch.tensor([2, -1, 30, 0, 4])
    log_emission = torch.tensor(SEEN).log().T[y].where(y[:, None] >= 0, 0.0)
    moves = torch.tensor(MOVES).log()
    exact, smoothed = F.hmm_smooth(moves[0], moves, log_emission), model.smooth(y)
    mean, square = (exact.probs @ torch.tensor(COUNTS).double() ** power for power in (1, 2))
    assert_close(smoothed.mean[:, 0], mean, rtol=0, atol=1e-8)
    assert_close(smoothed.cov[:, 0, 0], square - mean**2, rtol=0, atol=1e-8)
    assert_close(smoothed.log_likelihood, exact.log_likelihood, rtol=0, atol=1e-8)
    best = F.hmm_viterbi(moves[0], moves, log_emission)
    assert_close(model.decode(y).log_prob, best.log_prob, rtol=0, atol=1e-8)


def test_looking_back_survives_a_burst_of_false_alarms(model):
    # At the first step, the objects seen are a binomial share of the count, and the rest Poisson.
    model.clutter, share = 6.0, 0.75 / 6.75
    smoothed = model.smooth(torch.tensor([2000, 3])[:, None, None])
    assert_close(smoothed.log_likelihood, torch.tensor(poisson.logpmf([2000, 3], 6.75)))
    assert_close(smoothed.mean.flatten(), torch.tensor([2000, 3]).double() * share + 0.75)


def test_huge_counts_are_filtered_but_not_smoothed():
    model = ObjectCounter(birth=1e5)
    y = model.sample(5, seed=0).y
    assert model(y).item() == pytest.approx(model.double()(y).item(), abs=1e-2)
    with pytest.raises(ValueError, match="Use `filter`"):
        model.smooth(y)


def test_it_tracks_almost_as_well_as_an_hmm_on_truncated_counts(model):
    y, states = model.sample(50, num_samples=40, seed=0)
    moves, seen = torch.tensor(MOVES).log(), torch.tensor(SEEN).log()
    exact = F.hmm_filter(moves[0], moves, seen.T[y[..., 0]], backend="torch")
    means = model.filter(y).mean[..., 0], exact.probs @ torch.tensor(COUNTS).double()
    error, least = ((mean - states[..., 0]).square().mean().sqrt() for mean in means)
    assert error < 1.05 * least
    assert 0 < (exact.log_likelihood - model(y)).mean() / 50 < 0.03


def test_rates_are_learnt_when_the_detector_is_known(model):
    y = model.sample(25, num_samples=1000, seed=0).y
    fitted = ObjectCounter(detection=0.5).freeze("detection")
    torchssm.fit(fitted, y, method="lbfgs")
    assert fitted.survival.item() == pytest.approx(0.75, abs=0.05)
    assert fitted.birth.item() == pytest.approx(1.5, rel=0.25)
    assert fitted.clutter.item() == pytest.approx(1.0, rel=0.25)


def test_bad_counts_and_chances_are_refused(model):
    with pytest.raises(ValueError, match="whole numbers"):
        model([1.0, 2.5])
    with pytest.raises(ValueError, match="survival must lie strictly between 0 and 1"):
        ObjectCounter(survival=1.2)
