"""A belief has named fields, and is still the tuple that it was in the first release."""

import copy
import pickle
from dataclasses import replace

import pytest
import torch
from torch.testing import assert_close

from torchssm import emissions, models, transitions

LINEAR = ("mean", "cov")


def hmm():
    return models.HMM(emissions.Gaussian(2, 1))


CASES = {
    "hmm": (hmm, ("log_probs",)),
    "semi-Markov": (
        lambda: models.SemiMarkovHMM(emissions.Gaussian(2, 1), transitions.PoissonDurations(2, 3)),
        ("log_probs",),
    ),
    "factorial": (lambda: models.FactorialHMM([2, 2], 1), ("log_probs",)),
    "linear": (lambda: models.LinearGaussianSSM(2, 1), LINEAR),
    "diffuse": (lambda: models.LinearGaussianSSM(1, 1, start="diffuse"), (*LINEAR, "flat")),
    "encoded": (lambda: models.EncodedKalman(2, 1), LINEAR),
    "mixture": (
        lambda: models.MixtureStart(models.LinearGaussianSSM(2, 1), 2),
        ("log_weights", *LINEAR),
    ),
    "counter": (models.ObjectCounter, ("rate",)),
    "classifier": (lambda: models.SequenceClassifier([hmm(), hmm()]), ("log_probs",)),
}


@pytest.mark.parametrize("name", CASES)
@torch.no_grad()
def test_fields_survive_steps_and_copies_and_a_plain_tuple_is_accepted(name):
    build, fields = CASES[name]
    model, y = build(), torch.tensor([[1.0], [0.0], [2.0]])
    advanced = model.advance(y)[1]
    stepped = model.step(y[0], advanced)[1]
    for state in (advanced, stepped, copy.deepcopy(stepped), pickle.loads(pickle.dumps(stepped))):
        assert len(state.belief) == (6 if name == "classifier" else len(fields))
        assert all(
            getattr(state.belief, field) is state.belief[i] for i, field in enumerate(fields)
        )
    plain = replace(stepped, belief=tuple(stepped.belief))
    assert_close(model(y, state=plain, seed=0), model(y, state=stepped, seed=0))
    after = model.step(y[1], plain)[1].belief
    assert type(after) is type(stepped.belief)
    assert_close(after, model.step(y[1], stepped)[1].belief)
