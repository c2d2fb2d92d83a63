import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.func import functional_call
from torch.testing import assert_close

from tests.models.families import Family
from tests.oracles import condition_densely
from tests.oracles_switching import enumerate_switches
from torchssm import LinearGaussianSSM, fit, transitions
from torchssm import functional as F
from torchssm.data._simulated import simulate_turns
from torchssm.models import SwitchingChains, SwitchingLDS
from torchssm.training._predict.past import states

KINDS = pytest.mark.parametrize("kind", [SwitchingLDS, SwitchingChains])
METHODS = pytest.mark.parametrize(
    "options", [{}, {"num_components": 3}, {"inference": "imm"}], ids=["one", "three", "imm"]
)


def setting(kind, *sizes, num_steps=5, size=1, seed=0, **options):
    family = Family("", lambda: kind(*sizes, **options))
    model = family.model(seed)
    y, conditions = family.simulate(model, size, num_steps, seed)
    return model, y.squeeze(0), {name: value.squeeze(0) for name, value in conditions.items()}


def same(actual, expected, fields=("probs", "mean", "cov", "log_likelihood"), atol=1e-9):
    for field in fields:
        assert_close(getattr(actual, field), getattr(expected, field), rtol=0, atol=atol)


@KINDS
@pytest.mark.parametrize("shared", [False, True])
def test_every_verb_equals_enumeration_when_nothing_is_merged(kind, shared):
    model, y, given = setting(kind, 2, 2, 3, 1, num_components=16, shared_emission=shared)
    y[1], y[3, 0] = torch.nan, torch.nan
    exact, filtered = enumerate_switches(model, y, **given), model.filter(y, **given)
    same(model.smooth(y, **given), exact)
    for t in (1, 2, 4):
        so_far = enumerate_switches(model, y[:t], given["inputs"][:t])
        for field in ("probs", "mean", "cov"):
            expected = getattr(so_far, field)[-1]
            assert_close(getattr(filtered, field)[t - 1], expected, rtol=0, atol=1e-9)
    path = model.decode(y, **given)
    assert torch.equal(path.states, exact.paths[exact.scores.argmax()])
    assert_close(path.log_prob, exact.scores.max(), rtol=0, atol=1e-9)


@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(st.integers(1, 3), st.integers(1, 3), st.integers(1, 3), st.integers(0, 99))
def test_any_sizes_equal_enumeration(count, state_dim, num_steps, seed):
    options = {"num_steps": num_steps, "seed": seed, "num_components": count ** (num_steps - 1)}
    model, y, _ = setting(SwitchingLDS, count, state_dim, 2, **options)
    same(model.smooth(y), enumerate_switches(model, y))


def test_forbidden_moves_and_singular_noise_stay_exact():
    model, y, _ = setting(SwitchingLDS, 2, 2, 1, num_components=16)
    model.transitions.initial, model.transitions.matrix = [1.0, 0.0], [[0.7, 0.3], [0.0, 1.0]]
    model.initial_cov = 0.0
    model.transition_cov = [[[1.0, 0.0], [0.0, 0.0]], [[0.0, 0.0], [0.0, 0.0]]]
    smoothed = model.smooth(y)
    same(smoothed, enumerate_switches(model, y))
    (smoothed.log_likelihood + smoothed.mean.sum()).backward()
    assert all(p.grad.isfinite().all() for p in model.parameters())


def test_an_impossible_sequence_has_no_path():
    model, y, _ = setting(SwitchingLDS, 2, 1, 1, num_steps=3, size=2)
    model.transitions.matrix = [[0.5, 0.5], [0.0, 1.0]]
    path = model.decode(y, labels=[[0, 1, 0], [0, 1, 1]])
    assert path.states.tolist() == [[-1, -1, -1], [0, 1, 1]]
    assert path.log_prob.isneginf().tolist() == [True, False]


@METHODS
def test_alike_regimes_equal_the_kalman_filter_and_smoother(options):
    linear, y, given = setting(LinearGaussianSSM, 2, 3, 1, num_steps=12)
    y[0], y[4, 1], y[7, :2], y[-1] = (torch.nan,) * 4
    model = setting(SwitchingLDS, 3, 2, 3, 1, **options)[0]
    for name, value in linear.named_values():
        setattr(model, name, value.expand(3, *value.shape))
    fields = ("mean", "cov", "log_likelihood")
    same(model.filter(y, **given), linear.filter(y, **given), fields)
    same(model.smooth(y, **given), linear.smooth(y, **given), fields)
    assert_close(model.impute(y, **given), linear.impute(y, **given), rtol=0, atol=1e-9)
    chain = model.transitions
    prior = torch.stack([chain.initial @ chain.matrix.matrix_power(t) for t in range(12)])
    assert_close(model.smooth(y, **given).probs, prior, rtol=0, atol=1e-9)


@METHODS
def test_labelled_chains_are_separate_kalman_smoothers(options):
    model, y, _ = setting(SwitchingChains, 2, 2, 2, num_steps=8, **options)
    labels, total = torch.tensor([0, 0, 1, 0, 1, 1, 1, 0]), 0
    smoothed = model.smooth(y, labels=labels)
    for k in range(2):
        system = F.LinearGaussian(*(getattr(model, name)[k] for name in F.LinearGaussian._fields))
        alone = condition_densely(y.where(labels[:, None] == k, torch.nan), system)
        assert_close(smoothed.mean.chunk(2, -1)[k], alone.mean, rtol=0, atol=1e-9)
        total += alone.log_likelihood
    chain = model.transitions
    total += chain.initial[0].log() + chain.matrix[labels[:-1], labels[1:]].log().sum()
    assert_close(smoothed.log_likelihood, total, rtol=0, atol=1e-9)


@torch.no_grad()
def test_imm_equals_filterpy():
    kalman = pytest.importorskip("filterpy.kalman")
    model, y, _ = setting(SwitchingLDS, 3, 2, 2, num_steps=20, inference="imm")
    model.transition_offset, model.observation_offset = 0.0, 0.0
    # filterpy starts from a filtered state, so give it ours after the first step.
    first, state = model.advance(y[:1])
    bank = [kalman.KalmanFilter(2, 2) for _ in range(3)]
    for k, each in enumerate(bank):
        each.x, each.P = (value[0, k, 0].numpy() for value in state.belief[1:])
        each.F, each.Q = model.transition[k].numpy(), model.transition_cov[k].numpy()
        each.H, each.R = model.observation[k].numpy(), model.observation_cov[k].numpy()
    peer = kalman.IMMEstimator(bank, first.probs[0].numpy(), model.transitions.matrix.numpy())
    ours = model.filter(y)
    for t in range(1, 20):
        peer.predict()
        peer.update(y[t].numpy())
        for value, expected in zip(ours, (peer.mu, peer.x, peer.P), strict=False):
            np.testing.assert_allclose(value[t], expected, rtol=0, atol=1e-9)


@KINDS
@torch.no_grad()
def test_merged_smoother_is_nearer_the_truth_than_the_filter(kind):
    model, y, _ = setting(kind, 2, 2, 2, num_steps=7)
    exact = enumerate_switches(model, y)
    for model.inference in ("gaussian_sum", "imm"):
        for field in ("probs", "mean"):
            truth = getattr(exact, field)
            early, late = (getattr(verb(y), field) - truth for verb in (model.filter, model.smooth))
            assert late.norm() < early.norm()


def test_a_narrow_beam_scores_its_own_path_exactly():
    model, y, _ = setting(SwitchingLDS, 3, 2, 2, num_steps=9)
    path = model.decode(y)
    assert_close(path.log_prob, model(y, labels=path.states), rtol=0, atol=1e-9)


class Smoothed(torch.nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, y):
        return tuple(self.model.smooth(y, torch.tensor([4, 2])))


@pytest.mark.slow
@METHODS
def test_gradients_of_the_smoother(options):
    model, y, _ = setting(SwitchingLDS, 2, 2, 2, num_steps=4, size=2, **options)
    y[0, 1, 0], y[1, 2:] = torch.nan, torch.nan
    layer = Smoothed(model)
    names, values = zip(*layer.named_parameters(), strict=True)

    def smoothed(*values):
        fields = functional_call(layer, dict(zip(names, values, strict=True)), y)
        return torch.cat([field.flatten() for field in fields])

    assert torch.autograd.gradcheck(smoothed, values, fast_mode=True)


@KINDS
def test_samples_have_the_moments_of_the_prior(kind):
    model = setting(kind, 2, 2, 2, num_components=4)[0]
    prior = model.smooth(torch.full((3, 2), torch.nan))
    sample = model.sample(3, num_samples=8000, seed=0)
    assert_close(sample.states.double().mean(0), prior.probs[:, 1], rtol=0, atol=0.03)
    assert_close(sample.continuous.mean(0), prior.mean, rtol=0, atol=0.1)
    assert_close(sample.continuous[:, -1].T.cov(), prior.cov[-1], rtol=0.1, atol=0.15)


def test_a_switch_that_reads_inputs_and_earlier_observations():
    switch = transitions.InputDriven(2, 1, order=1, dim=2)
    model, y, given = setting(SwitchingLDS, 2, 1, 2, transitions=switch)
    state, total = None, 0
    for t in range(5):
        out, state = model.step(y[t], state, given["inputs"][t])
        total += out.log_likelihood
    assert_close(total, model(y, **given))
    assert model.initialize(y, **given, seed=0)(y, **given).isfinite()


def turning(kind):
    model = kind(2, 2, 2).double()
    model.transitions.matrix = [[0.95, 0.05], [0.05, 0.95]]
    model.transition = [[[0.9, -0.35], [0.35, 0.9]], [[0.8, 0.5], [-0.5, 0.8]]]
    model.observation, model.observation_cov = torch.eye(2).expand(2, 2, 2), 0.01
    model.transition_cov = 0.1
    return model


@pytest.mark.slow
@KINDS
@torch.no_grad()
def test_initialize_finds_the_regimes_in_any_units(kind):
    y, regimes, _ = turning(kind).sample(60, num_samples=10, seed=0)
    y = 1000 + y * torch.tensor([100.0, 0.01])
    found = kind(2, 2, 2).double().initialize(y, seed=0).smooth(y).probs.argmax(-1)
    agreement = (found == regimes).double().mean()
    assert max(agreement, 1 - agreement) > 0.85


@torch.no_grad()
def test_initialize_tells_far_apart_chains_by_their_levels():
    truth = SwitchingChains(2, 1, 1).double()
    truth.observation, truth.observation_offset = torch.ones(2, 1, 1), [[0.0], [30.0]]
    truth.transitions.matrix = [[0.95, 0.05], [0.05, 0.95]]
    y, regimes, _ = truth.sample(60, num_samples=4, seed=0)
    found = SwitchingChains(2, 1, 1).double().initialize(y, seed=0).filter(y).probs.argmax(-1)
    assert torch.equal(found, regimes) or torch.equal(found, 1 - regimes)


@pytest.mark.slow
@pytest.mark.parametrize(("inference", "method"), [("imm", "lbfgs"), ("variational", "em")])
def test_the_default_method_suits_the_inference(inference, method):
    y = simulate_turns(4, 6).y
    default, named = (
        fit(SwitchingLDS(2, 1, 2, inference=inference), y, method=name, max_iter=2, seed=0)
        for name in (None, method)
    )
    assert default.history == pytest.approx(named.history)


@pytest.mark.slow
@torch.no_grad()
def test_initialize_follows_frozen_values():
    truth = turning(SwitchingLDS)
    y, regimes, _ = truth.sample(60, num_samples=10, seed=0)
    for order in ([0, 1], [1, 0]):
        model = SwitchingLDS(2, 2, 2, shared_emission=True).double()
        model.transition, model.observation = truth.transition[order], torch.eye(2)
        model.freeze("transition", "observation").initialize(y, seed=0)
        assert torch.equal(model.transition, truth.transition[order])
        assert (model.smooth(y).probs[..., order].argmax(-1) == regimes).double().mean() > 0.85


def test_predict_lists_both_kinds_of_state():
    table, model = simulate_turns(2, 6), turning(SwitchingLDS).requires_grad_(False)
    frame, smoothed = (
        states(model, table, model.prepare_batch(table.y), [], 0.9),
        model.smooth(table.y),
    )
    np.testing.assert_allclose(frame["P(state 1)"], smoothed.probs[..., 1].flatten(), atol=1e-3)
    np.testing.assert_allclose(frame["state_1"], smoothed.mean[..., 1].flatten(), atol=1e-5)


def test_errors_name_the_cause():
    model, y, _ = setting(SwitchingLDS, 2, 1, 2)
    with pytest.raises(ValueError, match="state must hold 3 regimes"):
        SwitchingLDS(3, 1, 2).step(y[1], model.advance(y)[1])
    with pytest.raises(ValueError, match="inference"):
        SwitchingLDS(2, 1, 2, inference="exact")
    with pytest.raises(ValueError, match="num_components"):
        SwitchingLDS(2, 1, 2, num_components=0)
    model.observation, model.observation_cov = 0.0, 0.0
    y[:2] = torch.nan
    with pytest.raises(ValueError, match=r"step 2 of sequence 0.*observation_cov"):
        model(y)
