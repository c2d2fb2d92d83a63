"""Methods, criteria and parts that a user writes, on public names only."""

import copy
import math

import pytest
import torch
from torch.distributions import Normal
from torch.testing import assert_close

from torchssm import HMM, emissions, fit, transitions
from torchssm.filters import ParticleFilter
from torchssm.learning import choose_num_states
from torchssm.models import StochasticVolatility
from torchssm.parameters import Interval, Positive

Y = torch.randn(40, 1, generator=torch.Generator().manual_seed(0)) * 2 + 5


def gaussian(num_states=1):
    return HMM(emissions.Gaussian(num_states, 1))


def rprop(model, loss):
    optimizer = torch.optim.Rprop(model.parameters(), lr=0.05)
    while True:
        optimizer.step(loss)
        yield


def test_an_optimiser_finds_the_map_value():
    model = gaussian().set_prior("emission.mean", Normal(0.0, 1.0))
    model.emission.cov = 4.0
    result = fit(model.freeze("emission.cov"), Y, method=rprop, tol=1e-8, seed=0)
    assert result.converged
    assert model.emission.mean.item() == pytest.approx(Y.sum().item() / 44, abs=1e-3)
    assert result.log_likelihood == pytest.approx(model(Y).item(), abs=1e-3)
    assert result.history[-1] == pytest.approx((model(Y) + model.log_prior()).item(), abs=1e-3)
    assert model.emission.mean.dtype == torch.float32


def test_the_loss_is_per_step_and_its_gradient_is_left_alone_without_grad():
    def probe(model, loss):
        expected = -model(Y) / 40
        raw = model.constrained("emission.mean").raw
        assert loss() == pytest.approx(expected.item())
        yield
        with torch.no_grad():
            assert loss() == pytest.approx(expected.item())
        assert_close(raw.grad, torch.autograd.grad(expected, raw)[0])

    model = gaussian()
    model.emission.mean = 1.0
    result = fit(model, Y, method=probe)
    assert (len(result.history), result.converged) == (1, True)


def test_the_best_start_is_kept_and_a_move_after_the_last_yield_counts():
    means = iter([0.0, 5.0, 9.0])

    def jump(model, loss):
        yield
        model.emission.mean = next(means)

    model = gaussian()
    result = fit(model, Y, method=jump, restarts=3, seed=0)
    assert model.emission.mean.item() == pytest.approx(5.0)
    assert result.history[-1] == pytest.approx(model(Y).item(), abs=1e-3)


def test_a_noisy_likelihood_keeps_its_dtype_and_stops_at_max_iter():
    def checked(model, loss):
        assert next(model.parameters()).dtype == torch.float32
        yield from rprop(model, loss)

    model = ParticleFilter(StochasticVolatility(), num_particles=8)
    result = fit(model, Y[:5], method=checked, max_iter=3, seed=0)
    assert (len(result.history), result.converged) == (3, False)


def diverging(model, loss):
    model.constrained("emission.mean").raw.detach().fill_(math.nan)
    yield


def failing(model, loss):
    yield
    raise KeyError("my own")


@pytest.mark.parametrize(
    ("method", "error", "message"),
    [
        (3, TypeError, "a name or a generator function"),
        (lambda model: iter([None]), TypeError, "too many positional"),
        (torch.optim.SGD, TypeError, "cannot be the class SGD"),
        (lambda model, loss: loss(), TypeError, "it returned float"),
        (lambda model, loss: iter([]), ValueError, "before its first yield"),
        (diverging, ValueError, "lower the method's step size"),
        (failing, KeyError, "my own"),
    ],
)
def test_a_bad_method_leaves_the_model_as_it_was(method, error, message):
    model = gaussian()
    before = copy.deepcopy(model.state_dict())
    with pytest.raises(error, match=message):
        fit(model, Y, method=method)
    assert_close(model.state_dict(), before, atol=0, rtol=0)


def test_a_criterion_chooses_the_number_of_states():
    def choose(criterion):
        return choose_num_states(gaussian, [1, 2], Y, criterion=criterion, max_iter=2, seed=0)

    chosen = choose(lambda model, result: model.num_states - result.num_parameters)
    assert (chosen.num_states, chosen.scores) == (2, {1: -1.0, 2: -5.0})
    with pytest.raises(ValueError, match="no NaN"):
        choose(lambda model, result: math.nan)


class Symmetric(transitions.Transitions):
    """Starts anywhere, stays with one probability, and else moves to any other state alike."""

    def __init__(self, num_states):
        super().__init__(num_states)
        self.stay = Interval(0.8)

    def log_initial(self, batch):
        return -batch.y.new_full((self.num_states,), self.num_states).log()

    def log_matrices(self, batch):
        same = torch.eye(self.num_states, dtype=torch.bool, device=batch.y.device)
        return torch.where(same, self.stay, (1 - self.stay) / (self.num_states - 1)).log()

    def statistics(self, first, pairs):
        return pairs.trace(), pairs.sum()

    def closed_form(self):
        return [self.constrained("stay")]

    def maximize(self, statistics):
        stays, moves = statistics
        self.constrained("stay").update(stays / moves)


class Exponential(emissions.Emission):
    def __init__(self, num_states, dim):
        super().__init__(num_states, dim)
        self.rate = Positive(torch.ones(num_states, dim))

    def marginals(self, batch):
        return torch.distributions.Exponential(self.rate)

    def statistics(self, batch, weights):
        values = batch.observed.to(weights), batch.y.nan_to_num(0.0)
        return tuple(torch.einsum("btk,btd->kd", weights, value) for value in values)

    def closed_form(self):
        return [self.constrained("rate")]

    def maximize(self, statistics):
        counts, totals = statistics
        self.constrained("rate").update(counts / totals)


def test_parts_of_your_own_get_exact_m_steps():
    y = torch.tensor([1.0, 3.0, 2.0, 8.0, 12.0, 0.5])[:, None]
    model = HMM(Exponential(3, 1), Symmetric(3))
    fit(model, y, labels=torch.tensor([0, 0, 0, 1, 1, 2]), max_iter=1, seed=0)
    assert model.transitions.stay.item() == pytest.approx(3 / 5)
    assert_close(model.emission.rate, torch.tensor([[0.5], [0.1], [2.0]]))
    assert model.sample(4, seed=0).y.shape == (4, 1)
    assert model.forecast(y, 2).mean.shape == (2, 1)
