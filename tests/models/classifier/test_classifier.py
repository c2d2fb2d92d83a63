import copy
import itertools

import pytest
import torch
from torch.distributions import Normal, Poisson
from torch.testing import assert_close

from tests.oracles_hmm import by_enumeration
from torchssm import HMM, ParticleFilter, SequenceClassifier, StateSpaceModel, emissions, fit
from torchssm.filters import RaoBlackwellizedFilter
from torchssm.models import AR, SwitchingLDS


def classifier(num_states=2, num_classes=3, **options):
    torch.manual_seed(0)
    models = [HMM(emissions.Gaussian(num_states, 1)) for _ in range(num_classes)]
    for label, model in enumerate(models):
        model.emission.mean = label + torch.randn(num_states, 1) / 2
    return SequenceClassifier(models, **options).double()


def draw(size, num_steps=4):
    y, states = classifier().sample(num_steps, num_samples=size, seed=0)
    return y.detach(), states[:, 0]


def test_posterior_and_objectives_equal_path_enumeration():
    model, (y, _) = classifier(temperature=2.0), draw(3)
    model.class_probs = [0.2, 0.3, 0.5]
    evidence = [[by_enumeration(m, row).log_likelihood.detach() for m in model.models] for row in y]
    joint = torch.tensor(evidence) + model.class_probs.log()
    assert_close(model(y), joint.logsumexp(-1))
    assert_close(model.class_log_probs(y), joint.log_softmax(-1))
    assert torch.equal(model.predict(y), joint.argmax(-1))
    assert torch.equal(model.decode(y).states[:, -1], joint.argmax(-1))
    labels = [2, 0, -1]
    assert_close(model(y, labels=labels), torch.stack([joint[0, 2], joint[1, 0], model(y[2])]))
    model.objective, tempered = "discriminative", (joint / 2).log_softmax(-1)
    assert_close(
        model(y, labels=labels), torch.stack([tempered[0, 2], tempered[1, 0], 0 * y.sum()])
    )


def test_labels_a_step_mean_the_same_as_one_a_sequence():
    model, (y, _) = classifier(), draw(2)
    expected = model(y, [4, 2], labels=[1, 2])
    assert_close(model(y, [4, 2], labels=[[-1, 1, 1, -1], [2, 2, 0, 0]]), expected)
    assert_close(model([y[0], y[1, :2]], labels=[[1] * 4, [2] * 2]), expected)
    assert_close(model(y[0], labels=1), expected[0])


def test_em_finds_each_class_s_own_moments_in_one_step():
    model, (y, labels) = classifier(num_states=1), draw(30)
    result = fit(model, y, labels=labels, max_iter=1)
    assert_close(model.class_probs, labels.bincount().double() / 30)
    for label, own in enumerate(model.models):
        assert_close(own.emission.mean.sum(), y[labels == label].mean())
        assert_close(own.emission.cov.sum(), y[labels == label].var(correction=0))
    assert result.history[-1] == pytest.approx(model(y, labels=labels).sum().item())


def test_each_class_starts_from_its_own_sequences():
    y = torch.randn(6, 10, 1, generator=torch.Generator().manual_seed(0))
    labels = torch.tensor([1, 0, 1, 0, 1, 1])
    model = classifier(num_classes=2).initialize(y + 100 * labels[:, None, None], labels=labels)
    assert model.models[0].emission.mean.max() < 5 < 95 < model.models[1].emission.mean.min()


def test_unlabelled_sequences_help_and_never_lower_the_objective():
    y, labels = draw(60, 20)
    model = SequenceClassifier([HMM(emissions.Gaussian(1, 1)) for _ in range(3)])
    result = fit(model, y, labels=labels.where(torch.arange(60) < 12, -1), max_iter=5, seed=0)
    assert all(after >= before for before, after in itertools.pairwise(result.history))
    assert (model.predict(y) == labels).double().mean() > 0.75


@pytest.mark.parametrize("method", ["lbfgs", "adam", "em"])
def test_discriminative_training_trades_likelihood_for_the_posterior(method):
    generative, (y, labels) = classifier(num_states=1), draw(60)
    fit(generative, y, labels=labels)
    model = copy.deepcopy(generative)
    model.objective = "discriminative"
    before = model(y, labels=labels).sum()
    result = fit(model, y, labels=labels, method=method, max_iter=10, learning_rate=0.01)
    assert result.log_likelihood > before + 0.1
    model.objective = "generative"
    assert model(y, labels=labels).sum() < generative(y, labels=labels).sum()


def test_a_sequence_that_no_class_can_produce():
    model = SequenceClassifier([HMM(emissions.Categorical(1, 3)) for _ in range(2)])
    model.models[0].emission.probs, model.models[1].emission.probs = [[1, 0, 0]], [[0.5, 0.5, 0]]
    y = torch.tensor([[0, 0], [0, 1], [2, 0]])[..., None]
    assert model.predict(y).tolist() == [0, 1, -1]
    model(y)[:2].sum().backward()
    assert all(p.grad.isfinite().all() for p in model.parameters())


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda m, y: m(y, labels=[0, 3]), "from 0 to 2"),
        (lambda m, y: m(y, labels=[0, 1, 2]), "one class for each sequence"),
        (lambda m, y: m(y, labels=[[0, 0, 0, 0], [1, 2, 1, 1]]), "sequence 1 has both"),
        (lambda m, y: fit(m, y, labels=[0, 2]), "no sequence of class 1"),
        (lambda m, y: fit(classifier(objective="discriminative"), y), "needs labels"),
        (lambda m, y: classifier(temperature=0), "above 0"),
        (lambda m, y: setattr(m, "objective", "both") or m(y), "objective must be one of"),
        (lambda m, y: SequenceClassifier([m.models[0]] * 2), "separate model"),
        (lambda m, y: SequenceClassifier([m, HMM(emissions.Gaussian(1, 2))]), "obs_dim"),
    ],
)
def test_mistakes_are_named(action, message):
    with pytest.raises(ValueError, match=message):
        action(classifier(), draw(2)[0])


def test_streams_autoregressions_of_unequal_order_across_a_gap():
    model = SequenceClassifier([AR(1), AR(3)]).double()
    model.models[0].lag_weights, model.models[1].lag_weights = [0.8], [0.3, -0.4, 0.2]
    y, state, total = torch.tensor([0.5, -1.0, 2.0, 0.3, torch.nan, 1.2, -0.7]).double(), None, 0
    for t, value in enumerate(y):
        out, state = model.step(value, state)
        total = total + out.log_likelihood
        assert_close(total, model(y[: t + 1]))


def test_engines_check_the_data_as_they_do_alone():
    def counts(level):
        laws = lambda: Normal(level, 0.3), lambda x: Normal(x, 0.3), lambda x: Poisson(x.exp())
        return ParticleFilter(StateSpaceModel(*laws), 20)

    model = SequenceClassifier([counts(0.0), counts(1.0)])
    assert_close(model([2, -1, 3], seed=0), model([2, torch.nan, 3], seed=0))
    assert model.sample(3, num_samples=2, seed=0).y.shape == (2, 3, 1)
    with pytest.raises(ValueError, match="support of the emission"):
        model([2, 0.5, 3])


def test_class_log_probs_is_seeded_and_ignores_autocast():
    model = SequenceClassifier([RaoBlackwellizedFilter(SwitchingLDS(2, 2, 2), 4) for _ in range(2)])
    y = model.sample(3, num_samples=2, seed=0).y
    with torch.autocast("cpu", torch.bfloat16):
        log_probs = model.class_log_probs(y, seed=1)
    assert_close(log_probs.exp(), model.smooth(y, seed=1).probs[:, 0])
    assert torch.equal(model.predict(y, seed=1), log_probs.argmax(-1))


def test_an_assigned_temperature_is_checked():
    model = classifier(objective="discriminative")
    model.temperature = 0.0
    with pytest.raises(ValueError, match="temperature must be a finite number above 0"):
        model(draw(2)[0], labels=[0, 1])
