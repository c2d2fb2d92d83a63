"""Labels, the number of states, and their order."""

import pytest
import torch
from torch.distributions import Dirichlet, MultivariateNormal
from torch.testing import assert_close

from tests.oracles_hmm import by_enumeration
from torchssm import HMM, emissions, fit, transitions
from torchssm.learning import choose_num_states, order_states


def gaussian(num_states, covariance="full"):
    return HMM(emissions.Gaussian(num_states, 3, covariance)).double()


@pytest.fixture(scope="module")
def data():
    truth = gaussian(3)
    truth.emission.mean = [[5.0, 0, 0], [-5.0, 0, 1], [0.0, 2, 0]]
    y, states = truth.sample(50, num_samples=12, seed=0)
    return y.detach(), states


def test_labels_keep_only_the_paths_that_agree(data):
    model, y = gaussian(3), data[0][0, :4]
    exact = by_enumeration(model, y)
    agree = (exact.paths[:, 1] == 2) & (exact.paths[:, 3] == 0)
    assert_close(model(y, labels=[-1, 2, -1, 0]), exact.scores[agree].logsumexp(0))
    with pytest.raises(ValueError, match=r"from 0 to 2, or -1 where unknown; got 3"):
        model(y, labels=[0, 1, 2, 3])


def test_full_labels_give_the_supervised_estimates(data):
    (y, states), model = data, gaussian(3)
    assert len(fit(model, y, labels=states).history) <= 2
    assert_close(model.emission.mean, torch.stack([y[states == k].mean(0) for k in range(3)]))


@pytest.mark.parametrize("seed", range(3))
def test_a_few_labels_name_the_states(data, seed):
    (y, states), model = data, gaussian(3)
    labels = torch.full_like(states, -1)
    labels[:, 7] = states[:, 7]
    fit(model, y, labels=labels, seed=seed)
    assert (model.decode(y).states == states).double().mean() > 0.97


def test_both_criteria_find_the_true_size(data):
    y, options = data[0], {"seed": 0, "max_iter": 20}
    by_bic = choose_num_states(gaussian, range(1, 6), y, **options)
    assert by_bic.num_states == by_bic.model.num_states == 3
    held = choose_num_states(
        gaussian, [1, 3, 8], y[:6], criterion="held_out", held_out=y[6:], **options
    )
    assert held.num_states == 3
    assert held.model.training  # as `fit` leaves it
    assert held.scores[3] == pytest.approx(-held.model(y[6:]).sum().item())


@pytest.mark.parametrize("covariance", ["full", "tied"])
def test_ordered_fits_agree(data, covariance):
    values = []
    for seed in range(3):
        model = gaussian(3, covariance)
        fit(model, data[0], tol=1e-9, seed=seed)
        model.set_prior("transitions.matrix", Dirichlet(torch.tensor([2.0, 3.0, 4.0])))
        before = model(data[0]) + model.log_prior()
        order_states(model, data[0])
        assert_close(model(data[0]) + model.log_prior(), before)
        assert (model.emission.mean[:, 0].diff() > 0).all()
        values.append(dict(model.named_values()))
    assert_close(values[0], values[1], atol=1e-4, rtol=0)
    assert_close(values[0], values[2], atol=1e-4, rtol=0)


def test_what_cannot_be_permuted_is_left_alone(data):
    class Opaque(emissions.Emission):
        def __init__(self):
            super().__init__(2, 3)
            self.centers = torch.nn.Parameter(torch.tensor([[4.0], [-4.0]]))

        def marginals(self, batch):
            return torch.distributions.Normal(self.centers, 1.0)

    model = HMM(Opaque())
    with pytest.raises(ValueError, match="in_place=False"):
        order_states(model, data[0])
    assert order_states(model, data[0], in_place=False).tolist() == [1, 0]


def driven(**options):
    """Return a model whose observations alone decide its states, and some data."""
    torch.manual_seed(0)
    model = HMM(emissions.Gaussian(2, 1), transitions.InputDriven(2, 1, **options))
    model.emission.mean = [[20.0], [-20.0]]
    for parameter in model.transitions.drive.parameters():
        torch.nn.init.normal_(parameter)
    return model, {"y": 20 * torch.randn(30, 1).sign(), "inputs": torch.randn(30, 1)}


def test_ordering_keeps_the_likelihood_under_a_drive_or_refuses():
    model, data = driven(pairwise=True)
    before = model(**data)
    assert order_states(model, **data).tolist() == [1, 0]
    assert_close(model(**data), before)
    model, data = driven(hidden=[4])
    with pytest.raises(ValueError, match="in_place=False"):
        order_states(model, **data)


def test_a_prior_that_all_states_share_is_not_permuted(data):
    model = gaussian(3)
    model.emission.mean = [[5.0, 0, 0], [-5.0, 0, 1], [0.0, 2, 0]]
    model.set_prior("emission.mean", MultivariateNormal(torch.zeros(3), torch.eye(3) + 1))
    before = model.log_prior()
    assert order_states(model, data[0]).tolist() == [1, 2, 0]
    assert_close(model.log_prior(), before)


def test_data_that_cannot_decide_is_refused():
    with pytest.raises(ValueError, match="Column 0 of y holds no value"):
        order_states(gaussian(2), [[torch.nan, 0.0, 1.0]])

    def binary(num_states):
        model = HMM(emissions.Categorical(num_states, 3))
        model.emission.probs = [[0.5, 0.5, 0.0]] * num_states
        return model

    with pytest.raises(ValueError, match="No candidate"):
        choose_num_states(binary, [1, 2], [0, 1], criterion="held_out", held_out=[2], max_iter=1)
