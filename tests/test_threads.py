"""No call changes what another thread sees, and seeded calls repeat in threads."""

import contextvars
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
import torch
from torch import distributions as D
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.parametrizations import weight_norm
from torch.testing import assert_close

import torchssm
from torchssm._core import random_scope, random_state, seeding, set_random_state
from torchssm.filters import (
    CollapseWarning,
    EnsembleKalmanFilter,
    ExtendedKalmanFilter,
    ParticleFilter,
)
from torchssm.learning import LogPosterior, metropolis
from torchssm.models import StateSpaceModel
from torchssm.models.internal import stepping
from torchssm.parameters import Positive

CPU = torch.device("cpu")
Y = torch.tensor([0.3, -0.2, 0.9, 1.4, 0.7, 1.1])
WAIT = 60  # seconds; only a failing test waits so long


class Walk(StateSpaceModel):
    """Calls `meanwhile` from within each step."""

    def __init__(self):
        super().__init__()
        self.scale = Positive(torch.tensor([0.7]))
        self.meanwhile = lambda: None

    def initial(self):
        return D.Normal(torch.zeros(1), 1.0)

    def dynamics(self, x):
        self.meanwhile()
        return D.Normal(x, self.scale)

    def emission(self, x):
        return D.Normal(x, 1.0)


@pytest.fixture
def elsewhere():
    """Run a function to its end in a second thread, which lives as long as the test."""
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        yield lambda function: pool.submit(function).result(WAIT)


@contextmanager
def interrupting(model, elsewhere, function):
    """Have the second thread run a function at each step that this one takes."""
    results, caller = [], threading.current_thread()

    def meanwhile():
        if threading.current_thread() is caller:
            results.append(elsewhere(function))

    model.meanwhile = meanwhile
    yield results
    model.meanwhile = lambda: None
    assert results


def gradient(engine, **options):
    return torch.autograd.grad(engine(Y, **options), list(engine.parameters()))


def test_scoring_leaves_another_threads_gradients_alone(elsewhere):
    model = Walk()
    model.layer = weight_norm(nn.Linear(1, 1))
    model.emission = lambda x: D.Normal(model.layer(x), 1.0)
    engine = ExtendedKalmanFilter(model)
    expected = gradient(engine)
    with interrupting(model, elsewhere, lambda: gradient(engine)) as found, torch.no_grad():
        engine(Y)
    for each in found:
        assert_close(each, expected)


def test_a_pass_keeps_one_value_that_copies_of_its_context_share(elsewhere):
    model = Walk()
    model.layer = weight_norm(nn.Linear(1, 1))

    def values():
        return model.scale, model.layer.weight

    with stepping(model):
        kept, copied = values(), contextvars.copy_context().run(values)
        assert all(a is b for a, b in zip(kept, copied, strict=True))
        assert not any(a is b for a, b in zip(kept, elsewhere(values), strict=True))
    assert not any(a is b for a, b in zip(kept, values(), strict=True))


def validates():
    try:
        D.Normal(0.0, -1.0)
    except ValueError:
        return True
    return False


def test_validation_is_off_only_inside_a_pass(elsewhere, monkeypatch):
    monkeypatch.setattr(D.Distribution, "_validate_args", True)
    theirs = stepping(Walk())
    with stepping(Walk()):
        assert not validates()
        assert elsewhere(validates)
        elsewhere(theirs.__enter__)
    assert validates()
    assert not elsewhere(validates)
    elsewhere(lambda: theirs.__exit__(None, None, None))
    assert vars(D.Distribution)["_validate_args"] is True
    with stepping(Walk()):
        elsewhere(lambda: D.Distribution.set_default_validate_args(False))
    assert vars(D.Distribution)["_validate_args"] is False


ONES = torch.ones(4, 5, 6)
DRAWS = {
    "factories": lambda: torch.rand(3) + torch.randn(3) + torch.randperm(3) + torch.randint(9, [3]),
    "seed": lambda: torch.randint(2**63 - 1, ()),
    "like": lambda: torch.rand_like(ONES) + torch.randn_like(ONES) + torch.randint_like(ONES, 9),
    "methods": lambda: ONES[0].multinomial(1) + (ONES / 2).bernoulli() + ONES.clone().random_(9),
    "real": lambda: torch.stack(
        [
            kind(ONES, ONES).sample()
            for kind in (D.Normal, D.Gamma, D.Beta, D.Cauchy, D.Laplace, D.VonMises, D.Weibull)
        ]
    ),
    "counts": lambda: D.Poisson(ONES).sample() + D.Binomial(9, ONES / 2).sample(),
    "dropout": lambda: F.dropout(ONES) + F.dropout1d(ONES) + F.alpha_dropout(ONES, training=True),
    "compound": lambda: F.gumbel_softmax(ONES) + F.rrelu(-ONES, training=True),
    "recurrent": lambda: nn.LSTM(6, 3, 2, dropout=0.5)(ONES)[0],
    "attention": lambda: nn.TransformerEncoderLayer(6, 2, 4, dropout=0.5)(ONES.cumsum(2)),
    "vmap": lambda: torch.vmap(
        lambda x: torch.randn_like(x) + torch.rand(6) + x.clone().normal_() + F.dropout(x),
        randomness="different",
    )(ONES),
}


@pytest.mark.parametrize("inference", [False, True])
@pytest.mark.parametrize("alone", [False, True])
@pytest.mark.parametrize("name", DRAWS)
def test_a_scope_draws_what_the_seeded_default_generator_does(name, alone, inference, monkeypatch):
    monkeypatch.setattr(seeding, "_is_only_thread", lambda: alone)
    with torch.inference_mode(inference):
        torch.manual_seed(5)
        expected = DRAWS[name]()
        before = torch.manual_seed(6).get_state()
        with random_scope(None, 5, CPU):
            found = DRAWS[name]()
            assert alone or torch.equal(torch.get_rng_state(), before)
    assert_close(found, expected)
    assert torch.equal(torch.get_rng_state(), before)


def test_nested_scopes_and_saved_states_stay_private(elsewhere):
    before = torch.get_rng_state()
    with random_scope(None, 1, CPU):
        state, first = random_state(CPU), F.dropout(torch.rand(9))
        set_random_state(state, CPU)
        with random_scope(None, 2, CPU):
            inner = F.dropout(torch.rand(9))
        assert torch.equal(F.dropout(torch.rand(9)), first)
        assert torch.equal(elsewhere(torch.get_rng_state), before)
    torch.manual_seed(2)
    assert torch.equal(F.dropout(torch.rand(9)), inner)


@pytest.mark.parametrize("checkpoint", [None, 2])
def test_a_seeded_call_and_another_threads_draws_do_not_meet(checkpoint, elsewhere):
    model = Walk()
    torch.manual_seed(3)
    expected = gradient(ParticleFilter(model, 30))
    torch.manual_seed(4)
    with interrupting(model, elsewhere, lambda: torch.rand(())) as theirs:
        found = gradient(ParticleFilter(model, 30, checkpoint=checkpoint), seed=3)
    assert_close(found, expected)
    theirs.append(torch.rand(()))
    torch.manual_seed(4)
    assert theirs == [torch.rand(()) for _ in theirs]


def test_an_unseeded_checkpoint_replays_its_draws_among_other_threads(elsewhere):
    model, seen = Walk(), []
    model.emission = lambda x: (seen.append(x.detach()), D.Normal(x, 1.0))[1]
    with interrupting(model, elsewhere, lambda: torch.rand(()).item()) as theirs:
        total = ParticleFilter(model, 30, checkpoint=len(Y))(Y)
        forward = seen[-len(Y) :]
        seen.clear()
        total.backward()
    assert_close(seen, forward)
    assert len(set(theirs)) == len(theirs)


def test_loading_leaves_other_threads_draws_alone(tmp_path, elsewhere, monkeypatch):
    torchssm.save(torchssm.models.StochasticVolatility(), tmp_path / "model.safetensors")
    theirs, build = [], Positive.__init__

    def building(*args, **kwargs):
        theirs.append(elsewhere(lambda: torch.rand(()).item()))
        build(*args, **kwargs)

    monkeypatch.setattr(Positive, "__init__", building)
    torchssm.load(tmp_path / "model.safetensors")
    assert theirs
    assert torch.rand(()).item() not in theirs


def test_a_posterior_shows_its_trial_values_to_no_other_thread(elsewhere):
    model = Walk().set_prior("scale", D.LogNormal(0.0, 1.0))
    engine = ExtendedKalmanFilter(model)
    expected, posterior = gradient(engine), LogPosterior(engine, Y)
    alone = posterior(posterior.start + 1)
    with interrupting(model, elsewhere, lambda: (gradient(engine), model.training)) as found:
        assert posterior(posterior.start + 1) == alone
    for slopes, training in found:
        assert_close(slopes, expected)
        assert training
    assert "training" not in vars(Walk)


def test_a_sampler_silences_no_other_threads_warning(elsewhere):
    model = Walk().set_prior("scale", D.LogNormal(0.0, 1.0))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        with interrupting(model, elsewhere, lambda: ParticleFilter(Walk(), 50)(Y + 99)) as runs:
            metropolis(
                ParticleFilter(model, 50), Y[:2], num_draws=1, warmup=0, num_chains=1, seed=0
            )
    assert sum(each.category is CollapseWarning for each in caught) == len(runs)


@pytest.mark.parametrize("kind", [ParticleFilter, EnsembleKalmanFilter])
def test_one_seed_at_every_step_does_not_bias_a_stream(kind):
    y = torch.tensor([0.3, *[torch.nan] * 6, 2.5])

    def stream():
        engine, terms = kind(Walk(), 4000), []
        out, state = engine.advance(y[:1], seed=0)
        for value in y[1:]:
            terms.append(out.log_likelihood)
            out, state = engine.step(value, state, seed=0)
        return sum(terms) + out.log_likelihood

    # The same noise at each step would be 0.5 nats off.
    assert_close(stream(), ExtendedKalmanFilter(Walk())(y), atol=0.08, rtol=0)
    assert stream() == stream()


def test_a_stream_of_regime_particles_counts_its_steps_into_the_seed():
    draws = []

    def resampler(weights, noise):
        draws.append(noise.uniform((), weights.dtype, weights.device).item())
        return torch.multinomial(weights, weights.shape[1], replacement=True)

    model, state = torchssm.models.SwitchingLDS(2, 1, 1), None
    engine = torchssm.filters.RaoBlackwellizedFilter(model, 5, resampler=resampler)
    for value in Y:
        state = engine.step(value, state, seed=0)[1]
    assert len(set(draws)) == len(Y) - 1


@pytest.mark.slow
def test_torch_compile_traces_the_steps_of_a_pass(monkeypatch):
    monkeypatch.setattr(D.Distribution, "_validate_args", True)  # The compiler turns it off.
    engine, y = ExtendedKalmanFilter(torchssm.models.PoissonAR()), torch.tensor([1.0, 0.0, 2.0])
    assert_close(torch.compile(engine, backend="eager")(y), engine(y))


@pytest.mark.slow
@pytest.mark.parametrize("make", [ExtendedKalmanFilter, torchssm.filters.LaplaceFilter])
def test_torch_compile_survives_a_graph_break_in_a_law(make, monkeypatch):
    monkeypatch.setattr(D.Distribution, "_validate_args", True)
    torch.compiler.reset()

    def law(x):
        torch._dynamo.graph_break()
        return D.Normal(x.sin(), 1.0)

    engine = make(torchssm.StateSpaceModel(lambda: D.Normal(torch.zeros(1), 1.0), law, law))
    y = torch.tensor([1.0, 0.0, 0.5])
    assert_close(torch.compile(engine, backend="eager")(y), engine(y))
