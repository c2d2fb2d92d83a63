"""Models written on the public bases, with public names only, agree with the library's own."""

import pytest
import torch
from torch import nn
from torch.testing import assert_close

import torchssm
from torchssm import HMM, LinearGaussianSSM, emissions
from torchssm import functional as F
from torchssm.models import DiscreteBelief, DiscreteModel, KalmanModel


class Mixture(DiscreteModel):
    """States that are drawn afresh at every step."""

    def __init__(self, emission):
        super().__init__(emission)
        self.logits = nn.Parameter(torch.linspace(0, 1, self.num_states))

    def log_prior_belief(self, step):
        return self.logits.log_softmax(-1).expand(len(step.y), -1)

    def joint(self, batch):
        return self.logits.log_softmax(-1) + self.log_emission(batch)

    def filter_batch(self, batch):
        joint = self.joint(batch)
        total = (joint.logsumexp(-1) * batch.valid).sum(1)
        belief = DiscreteBelief(batch.last(joint.log_softmax(-1)))
        return F.HMMFiltered(joint.softmax(-1), total), belief

    def smooth_batch(self, batch):
        return self.filter_batch(batch)[0]

    def sample_posterior_batch(self, batch, num_samples):
        return torch.distributions.Categorical(logits=self.joint(batch)).sample((num_samples,))


def as_hmm(mixture):
    hmm, weights = HMM(mixture.emission), mixture.logits.detach().softmax(-1)
    hmm.transitions.initial, hmm.transitions.matrix = weights, weights.expand(2, 2)
    return hmm


def gappy():
    y = torch.randn(2, 7, 1, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    y[0, 3] = torch.nan
    return y


def assert_same_answers(ours, theirs, y, field):
    assert_close(ours(y, [7, 5]), theirs(y, [7, 5]))
    assert_close(getattr(ours.smooth(y), field), getattr(theirs.smooth(y), field))
    assert_close(ours.impute(y), theirs.impute(y))
    assert_close(ours.forecast(y, 3).quantile(0.9), theirs.forecast(y, 3).quantile(0.9))
    out = ours.step(y[:, -1], ours.advance(y[:, :-1])[1])[0]
    assert_close(getattr(out, field), getattr(theirs.filter(y), field)[:, -1])


def test_a_discrete_model_agrees_with_an_hmm():
    model = Mixture(emissions.Gaussian(2, 1)).double()
    model.emission.mean = [[-1.0], [2.0]]
    assert_same_answers(model, as_hmm(model), gappy(), "probs")
    labels = torch.tensor([0, -1, 1, 1, -1, -1, 0]).expand(2, -1)
    assert_close(model(gappy(), labels=labels), as_hmm(model)(gappy(), labels=labels))


@pytest.mark.parametrize("order", [0, 1])
def test_a_discrete_model_samples_its_prior(order):
    model = Mixture(emissions.Autoregressive(2, 1, order)).double()
    share = model.sample(4, num_samples=2000, seed=0).states.double().mean()
    assert share.item() == pytest.approx(model.logits.softmax(-1)[1].item(), abs=0.02)


@pytest.mark.slow
def test_a_discrete_model_is_started_and_fitted():
    y = gappy().flatten()[4:, None]
    y[:3] += 50
    model = Mixture(emissions.Gaussian(2, 1)).double()
    torchssm.fit(model, y, seed=0)
    order = model.emission.mean[:, 0].argsort()
    assert_close(model.emission.mean[order], torch.stack([y[3:].mean(0), y[:3].mean(0)]), **LOOSE)
    assert_close(model.logits.softmax(-1)[order], y.new_tensor([0.7, 0.3]), **LOOSE)


LOOSE = {"atol": 0.01, "rtol": 0}


class Decay(KalmanModel):
    """x[t] = rate x[t-1] + noise. `axes` says which axes to put in front of the rate."""

    def __init__(self, axes=lambda size, steps: ()):
        super().__init__(state_dim=1, obs_dim=1)
        self.rate, self.axes = nn.Parameter(torch.tensor(0.7, dtype=torch.float64)), axes

    def build_system(self, batch):
        one = batch.y.new_ones(1, 1)
        rate = self.rate.expand(*self.axes(*batch.y.shape[:2]), 1, 1)
        return F.LinearGaussian(0 * one[0], one, rate, one, one, 0.5 * one)


def as_linear(rate, start="known"):
    one = torch.ones(1, 1, dtype=torch.float64)
    first = (0 * one[0], one) if start == "known" else (None, None)
    return LinearGaussianSSM.from_parameters(*first, rate * one, one, one, 0.5 * one, start=start)


AXES = {
    "shared": lambda size, steps: (),
    "by step": lambda size, steps: (steps,),
    "by sequence": lambda size, steps: (size, 1),
    "by both": lambda size, steps: (size, steps),
}


@pytest.mark.parametrize("axes", AXES)
def test_a_kalman_model_agrees_with_a_linear_gaussian_one(axes):
    ours, theirs = Decay(AXES[axes]), as_linear(0.7)
    assert_same_answers(ours, theirs, gappy(), "mean")
    assert_close(ours.innovations(gappy()), theirs.innovations(gappy()), equal_nan=True)
    assert_close(ours.sample(5, seed=0), theirs.sample(5, seed=0))


def test_a_kalman_model_may_start_diffuse():
    class Unanchored(Decay):
        def diffuse_mask(self, batch):
            return torch.tensor([True])

    assert_same_answers(Unanchored(AXES["by step"]), as_linear(0.7, "diffuse"), gappy(), "mean")


def test_a_kalman_model_is_fitted():
    ours, theirs = Decay(), as_linear(0.7).freeze().unfreeze("transition")
    y = theirs.sample(60, seed=0).y.detach()
    torchssm.fit(ours, y), torchssm.fit(theirs, y)
    assert_close(ours.rate, theirs.transition[0, 0], **LOOSE)
    assert ours.rate != 0.7


def test_transitions_that_lack_the_first_step_are_refused():
    with pytest.raises(ValueError, match="T=7: entry t leads into step t"):
        Decay(lambda size, steps: (size, steps - 1))(gappy())
