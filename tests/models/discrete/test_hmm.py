import numpy as np
import pytest
import torch
from hmmlearn.hmm import CategoricalHMM, GaussianHMM
from torch.testing import assert_close

import torchssm
from tests.models.families import Family
from torchssm import HMM, emissions, transitions
from torchssm.transitions import InputDriven


def copy_chain(model, peer):
    peer.startprob_ = model.transitions.initial.detach().numpy()
    peer.transmat_ = model.transitions.matrix.detach().numpy()


def test_gaussian_verbs_and_baum_welch_equal_hmmlearn():
    model = Family("", lambda: HMM(emissions.Gaussian(3, 2))).model()
    y = model.sample(200, seed=0).y.detach().numpy()
    peer = GaussianHMM(3, "full", init_params="", n_iter=3, tol=0, covars_prior=0)
    copy_chain(model, peer)
    peer.means_, peer.covars_ = (
        model.emission.mean.numpy(force=True),
        model.emission.cov.numpy(force=True),
    )
    assert model(y).item() == pytest.approx(peer.score(y), abs=1e-9)
    assert np.array_equal(model.decode(y).states, peer.predict(y))
    np.testing.assert_allclose(model.smooth(y).probs.detach(), peer.predict_proba(y), atol=1e-9)

    for _, parameter in model.named_constrained():
        parameter.assign(parameter())
    torchssm.fit(model, y, max_iter=3)
    peer.fit(y)
    np.testing.assert_allclose(model.emission.cov.detach(), peer.covars_, atol=1e-9)
    np.testing.assert_allclose(model.transitions.matrix.detach(), peer.transmat_, atol=1e-9)


def test_categorical_likelihood_equals_hmmlearn():
    model = Family("", lambda: HMM(emissions.Categorical(3, 4))).model()
    y, peer = model.sample(100, seed=0).y, CategoricalHMM(3, n_features=4)
    copy_chain(model, peer)
    peer.emissionprob_ = model.emission.probs.detach().numpy()
    assert y.dtype == torch.int64
    assert model(y[:, 0]).item() == pytest.approx(peer.score(y.numpy()), abs=1e-9)


def test_a_declared_symbol_stays_possible_and_an_undeclared_one_is_refused():
    model = HMM(emissions.Categorical(2, 4))
    torchssm.fit(model, [0, 2, 2, -1, 0, 0, 2, 0], seed=0)
    assert model([0, 3]).isfinite()
    with pytest.raises(ValueError, match=r"num_symbols=4, got 4 at sequence 0, step 1"):
        model([0, 4])
    with pytest.raises(ValueError, match=r"whole numbers.*got 0.5"):
        model([0.5])


def test_a_far_outlier_is_finite_and_right():
    model = HMM(emissions.Gaussian(2, 1))
    model.emission.mean = [[0.0], [1.0]]
    y = torch.tensor([0.0, 101.0, 1.0])
    value = model(y)
    value.backward()
    assert all(p.grad.isfinite().all() for p in model.parameters())
    assert_close(value, model.double()(y).float())
    assert value < -5000


def test_a_stream_recovers_a_state_whose_probability_underflowed():
    model = HMM(emissions.Gaussian(2, 1))
    model.emission.mean, model.transitions.matrix = [[0.0], [30.0]], [[0.5, 0.5], [0.0, 1.0]]
    y, state, total = torch.tensor([30.0, 0.0, 0.0]), None, 0
    for value in y:
        out, state = model.step(value, state)
        total += out.log_likelihood
    assert_close(total, model(y))
    assert out.probs[0] > 0.99
    y = torch.tensor([0.0, 30.0, 0.0, 0.0])
    assert_close(model(y[:2]) + model.forecast(y[:2], 2).log_prob(y[2:]), model(y))


def test_lists_of_equal_length_are_still_sequences():
    model = HMM(emissions.Categorical(2, 3))
    assert_close(model([[0, 1, 2], [1, 1, 0]])[0], model([[0, 1, 2], [1, 1]])[0])


def test_a_state_from_another_kind_of_model_is_refused():
    _, state = torchssm.LinearGaussianSSM(2, 1).step(0.0)
    with pytest.raises(ValueError, match="from this HMM, got one from a LinearGaussianSSM"):
        HMM(emissions.Gaussian(2, 1)).step(0.0, state)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"y": torch.zeros(4, 3)}, r"y must have shape \(\*batch, T, 2\).*got \(4, 3\)"),
        ({"y": torch.zeros(0, 2)}, "y"),
        ({"y": torch.full((4, 2), torch.inf)}, "y must be finite.*sequence 0, step 0"),
        ({"y": torch.zeros(3, 4, 2), "lengths": [4, 5, 1]}, "lengths"),
        ({"y": torch.zeros(3, 4, 2), "lengths": [4, 4]}, "lengths"),
        ({"y": torch.zeros(4, 2), "inputs": torch.zeros(4, 1)}, "inputs must have input_dim=0"),
        ({"y": torch.zeros(3, 2), "times": [0, 2, 1]}, "times must be in increasing order.*step 2"),
    ],
)
def test_bad_data_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        HMM(emissions.Gaussian(2, 2))(**arguments)


def test_bad_parts_are_named():
    with pytest.raises(ValueError, match="emission's 2 states, got 3"):
        HMM(emissions.Gaussian(2, 1), transitions.Dense(3))
    with pytest.raises(ValueError, match="covariance must be one of"):
        emissions.Gaussian(2, 1, "diag")
    with pytest.raises(ValueError, match="num_states must be an integer of at least 1, got 0"):
        emissions.Gaussian(0, 1)


@pytest.mark.parametrize("input_dim", [0, 1])
def test_a_large_batch_carries_on_as_one_pass_does(input_dim):
    """Many sequences of many states move on by a matrix product."""
    with torch.random.fork_rng():
        torch.manual_seed(0)
        moves = InputDriven(32, 1) if input_dim else None
        model = HMM(emissions.Gaussian(32, 1), moves).double()
        for parameter in model.parameters():
            parameter.data += 0.3 * torch.randn_like(parameter)
        y = torch.randn(80, 2, 1)
    first, second, both = (part if input_dim else None for part in (y[:, :1], y[:, 1:], y))
    state = model.advance(y[:, :1], inputs=first)[1]
    found = model.filter(y[:, 1:], inputs=second, state=state).probs
    torch.testing.assert_close(found, model.filter(y, inputs=both).probs[:, 1:])


def test_slips_in_a_call_are_named():
    model, y = HMM(emissions.Gaussian(2, 1)), torch.zeros(3)
    with pytest.raises(TypeError, match=r"smooth\(\) got an unexpected keyword argument 'mask'"):
        model.smooth(y, mask=None)
    with pytest.raises(ValueError, match="backend must be one of"):
        HMM(model.emission, backend="cuda")
    with pytest.raises(TypeError, match="must be float32 or float64"):
        model.half()(y)


def test_a_forecast_ignores_the_infinite_variance_of_a_state_left_behind():
    model = HMM(emissions.StudentT(2, 1), transitions.LeftToRight(2))
    model.emission.df, model.emission.cov = [1.5, 4.0], 1.0
    forecast = model.forecast(torch.zeros(2), 1, labels=[0, 1])
    assert forecast.variance.item() == pytest.approx(4 / (4 - 2))
