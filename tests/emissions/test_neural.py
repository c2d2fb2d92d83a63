import copy
import math

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import distributions, nn
from torch.testing import assert_close

import torchssm
from torchssm import HMM, emissions, transitions
from torchssm.emissions._shifted_bernoulli import shifted_log_prob


class Wrapped(nn.Module):
    def __init__(self, function):
        super().__init__()
        self.function, self.unused = function, nn.Parameter(torch.zeros(()))

    def forward(self, values):
        return self.function(values)


def custom(function, dim=2, **options):
    return HMM(emissions.Neural(2, dim, network=Wrapped(function), **options)).double()


def perturbed(model):
    with torch.no_grad():
        for parameter in model.parameters():
            parameter += torch.randn_like(parameter)
    return model.double().eval()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 11), st.sampled_from([0.1, 3.0, 15.0, 300.0]), st.integers(0, 99))
def test_product_form_equals_torch_bernoulli(dim, spread, seed):
    torch.manual_seed(seed)
    shifts, logits = ((spread * torch.randn(n, dim)).requires_grad_() for n in (6, 3))
    y = torch.randint(2, (6, dim)).float().where(torch.rand(6, dim) < 0.8, torch.nan)
    exact = distributions.Bernoulli(logits=shifts[:, None].double() + logits.double())
    expected = (exact.log_prob(y.nan_to_num(0).double()[:, None]) * ~y.isnan()[:, None]).sum(-1)
    found = shifted_log_prob(y, shifts, logits)
    assert_close(found.double(), expected, rtol=1e-5, atol=1e-5 * max(spread, 1))
    gradients = [torch.autograd.grad(value.sum(), (shifts, logits)) for value in (found, expected)]
    assert_close(*gradients, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("shared", [False, True])
def test_probabilities_of_all_sequences_sum_to_one(shared):
    emission = emissions.Neural(3, 2, order=2, distribution="bernoulli", shared=shared)
    model = perturbed(HMM(emission, transitions.InputDriven(3, order=2, dim=2, hidden=[4])))
    every = torch.cartesian_prod(*[torch.arange(2)] * 8).view(-1, 4, 2)
    assert model(every).logsumexp(0).item() == pytest.approx(0, abs=1e-10)


def test_context_holds_lags_then_inputs_then_flags():
    seen = []

    def network(context):
        seen.append(context)
        return distributions.Normal(torch.zeros(2, 1), 1.0)

    model = custom(network, dim=1, input_dim=1, order=2)
    model([[5.0], [math.nan], [7.0], [8.0]], inputs=torch.tensor([[1.0], [2.0], [3.0], [4.0]]))
    expected = [[0, 0, 1, 1, 1], [5, 0, 2, 0, 1], [0, 5, 3, 1, 0], [7, 0, 4, 0, 1]]
    assert seen[0][0].tolist() == expected


def test_joint_distribution_equals_gaussian_and_refuses_partial_steps():
    plain = HMM(emissions.Gaussian(2, 2)).double()
    plain.emission.cov = [[[1.0, 0.5], [0.5, 2.0]], [[3.0, -1.0], [-1.0, 1.0]]]
    model = custom(
        lambda _: distributions.MultivariateNormal(plain.emission.mean, plain.emission.cov)
    )
    y = torch.randn(6, 2).double()
    y[2] = torch.nan
    assert_close(model(y), plain(y))
    assert_close(model.forecast(y, 2).variance, plain.forecast(y, 2).variance)
    y[4, 1] = torch.nan
    with pytest.raises(ValueError, match=r"step 4, column 1.*MultivariateNormal cannot"):
        model(y)


def test_missing_values_stay_inside_any_support():
    shape = torch.tensor([[2.0, 3.0], [4.0, 2.0]], dtype=torch.float64, requires_grad=True)
    model = custom(lambda _: distributions.Independent(distributions.Beta(shape, 2.0), 1))
    before = torch.get_rng_state()
    value = model(torch.tensor([[0.25, torch.nan]]))
    expected = distributions.Beta(shape[:, 0], 2.0).log_prob(torch.tensor(0.25)).exp().mean().log()
    assert_close(torch.autograd.grad(value, shape), torch.autograd.grad(expected, shape))
    assert torch.equal(before, torch.get_rng_state())


def test_learns_a_rule_that_no_linear_model_can():
    bits = [0, 1]
    for flip in (torch.rand(600) < 0.1).tolist():
        bits.append(bits[-1] ^ bits[-2] ^ flip)
    model = HMM(emissions.Neural(1, 1, order=2, distribution="bernoulli", hidden=[8]))
    result = torchssm.fit(model, torch.tensor(bits), method="lbfgs", max_iter=40, seed=0)
    entropy = -(0.1 * math.log(0.1) + 0.9 * math.log(0.9))
    assert -result.log_likelihood / 602 == pytest.approx(entropy, abs=0.05)


def autoregressive():
    emission = emissions.Neural(2, 1, 1, 1, hidden=[4])
    return HMM(emission, transitions.InputDriven(2, 1, 1, 1, hidden=[4])).double()


def test_fit_does_not_depend_on_units_or_on_the_global_seed():
    y, inputs = torch.randn(2, 40, 1).double()
    options = {"method": "adam", "max_iter": 5, "seed": 0}
    small = torchssm.fit(autoregressive(), y, inputs=inputs, **options)
    large = torchssm.fit(autoregressive(), 1e4 * y + 1e6, inputs=inputs / 1e3 - 5, **options)
    expected = small.log_likelihood - 40 * math.log(1e4)
    assert large.log_likelihood == pytest.approx(expected, abs=1e-3)


def test_initialize_spares_a_fitted_or_frozen_model():
    y, inputs = torch.randn(2, 40, 1).double()
    model = perturbed(autoregressive().initialize(y, inputs=inputs))
    expected = model(y, inputs=inputs)
    model.initialize(3 * y + 1, inputs=inputs + 2, overwrite=False)
    assert_close(model(y, inputs=inputs), expected)
    model.freeze().initialize(3 * y + 1, inputs=inputs + 2, attempt=1)
    assert_close(model(y, inputs=inputs), expected)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda: emissions.Neural(2, 1), "input_dim or order"),
        (lambda: emissions.Neural(2, 1, 1, hidden=8), "hidden must list"),
        (lambda: emissions.Neural(2, 1, 1, dropout=1), "dropout must"),
        (lambda: emissions.Neural(2, 1, 1, distribution="categorical"), "num_symbols goes"),
        (lambda: emissions.Neural(2, 1, network=print), "nn.Module"),
        (lambda: HMM(emissions.Neural(2, 1, 0, 1, distribution="bernoulli"))([0, 2]), "0 or 1"),
        (lambda: custom(lambda context: context)(torch.zeros(3, 2)), "torch.distributions"),
        (
            lambda: custom(lambda _: distributions.Normal(torch.zeros(2), 1))(torch.zeros(3, 2)),
            r"\(1, 3, 2, 2\)",
        ),
        (lambda: emissions.Hybrid(2, 1, network=nn.Linear(1, 2), priors=[1, 1]), "sum to 1"),
        (lambda: HMM(emissions.Hybrid(2, 1, network=nn.Linear(1, 3)))([0.5]), "logits"),
        (lambda: HMM(emissions.Hybrid(2, 2))(torch.tensor([[1, torch.nan]])), "or none"),
    ],
)
def test_mistakes_are_named(action, message):
    with pytest.raises((TypeError, ValueError), match=message):
        action()


def two_gaussians():
    model = HMM(emissions.Gaussian(2, 1)).double()
    model.emission.mean = [[-1.0], [1.0]]
    model.transitions.matrix = [[0.95, 0.05], [0.2, 0.8]]
    return model


def test_hybrid_with_the_bayes_classifier_equals_the_generative_model():
    truth, priors = two_gaussians(), torch.tensor([0.8, 0.2]).double()
    y = truth.sample(30, seed=0).y.detach()

    def joint(y):
        return (
            distributions.Normal(torch.tensor([-1.0, 1.0]).double(), 1).log_prob(y) + priors.log()
        )

    emission = emissions.Hybrid(2, 1, network=Wrapped(joint).double(), priors=priors)
    model = HMM(emission, truth.transitions).initialize(y, overwrite=False)
    assert_close(model.smooth(y).probs, truth.smooth(y).probs)
    assert_close(model(y) + joint(y).logsumexp(-1).sum(), truth(y))


@pytest.mark.parametrize("labelled", [True, False])
def test_hybrid_fit_finds_the_states_and_keeps_its_scores_normalised(labelled):
    truth, model = two_gaussians(), HMM(emissions.Hybrid(2, 1, hidden=[2])).double()
    y, states = truth.sample(100, num_samples=20, seed=0)
    torchssm.fit(model, y.detach(), labels=states if labelled else None, max_iter=8, seed=0)
    scores = model.emission.log_prob(model.prepare_batch(y)).exp()
    assert_close(scores.mean((0, 1)), torch.ones(2).double())
    fresh = truth.sample(500, seed=1).y
    error = (model.smooth(fresh).probs[:, 0] - truth.smooth(fresh).probs[:, 0]).abs().mean()
    assert (error if labelled else min(error, 1 - error)) < 0.04


def test_hybrid_reloads_and_finalizes():
    y = torch.randn(30, 1)
    model = HMM(emissions.Hybrid(2, 1)).initialize(y)
    final = copy.deepcopy(model)
    assert len(final.emission.finalize()._frames) == 0
    for source in (model, final):
        other = HMM(emissions.Hybrid(2, 1))
        other.load_state_dict(source.state_dict())
        assert_close(other(y), model(y))


def test_hybrid_measures_the_priors_of_a_frozen_classifier():
    network, y = nn.Linear(1, 2).requires_grad_(False), torch.randn(30, 1) + 2
    emission = HMM(emissions.Hybrid(2, 1, network=network)).initialize(y).emission
    assert_close(emission.priors, network(y).softmax(-1).mean(0))
    assert len(emission._frames) == 0


@pytest.mark.parametrize("shared", [False, True])
@pytest.mark.parametrize(("distribution", "num_symbols"), [("normal", None), ("categorical", 4)])
def test_sampling_uses_the_given_states_own_distributions(shared, distribution, num_symbols):
    torch.manual_seed(0)
    options = {"distribution": distribution, "num_symbols": num_symbols, "shared": shared}
    head = emissions.Neural(3, 2, input_dim=2, **options).network
    context, states = torch.randn(2, 5, 2), torch.randint(3, (2, 5))
    chosen = head.in_states(context, states)
    y = chosen.sample()
    every = head(context).log_prob(y[:, :, None])
    expected = every.take_along_dim(states[..., None, None], 2)[:, :, 0]
    torch.testing.assert_close(chosen.log_prob(y), expected)


@pytest.mark.parametrize("log_rates", [(-200.0, 1.0), (13.0, 14.0), (1e3, 1.0)])
def test_extreme_counts_score_in_float32_as_torch_does_in_float64(log_rates):
    model = HMM(emissions.Neural(2, 1, 1, distribution="poisson"))
    log_rate = torch.tensor(log_rates)
    model.emission.network.mlp.restart()
    model.emission.network.bias = log_rate.view(2, 1, 1)
    y, inputs = log_rate[1].exp().round() + torch.arange(4.0).view(1, 4, 1), torch.ones(1, 4, 1)
    exact = torchssm.functional.hmm_log_likelihood(
        model.transitions.initial.double().log(),
        model.transitions.matrix.double().log(),
        distributions.Poisson(log_rate.double().clamp(max=700).exp()).log_prob(y.double()),
    )
    found = model(y, inputs=inputs)
    assert_close(found, exact.float())
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(found, [*model.parameters()]))


@pytest.mark.parametrize("outlier", [-1e5, 1e5])
def test_an_outlier_among_the_inputs_leaves_the_gradient_finite(outlier):
    model = perturbed(HMM(emissions.Neural(3, 2, input_dim=1))).float()
    y, inputs = torch.randn(1, 6, 2), torch.randn(1, 6, 1)
    inputs[0, 3] = outlier
    found = model(y, inputs=inputs)
    assert_close(found, copy.deepcopy(model).double()(y.double(), inputs=inputs.double()).float())
    assert all(grad.isfinite().all() for grad in torch.autograd.grad(found, [*model.parameters()]))
