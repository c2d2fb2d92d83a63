"""Models written on the hook names of torchssm 0.1 keep working."""

import torch
from torch.testing import assert_close

from torchssm import HMM, emissions

Y = torch.linspace(-1, 1, 12).reshape(2, 6, 1)


def made(cls):
    torch.manual_seed(0)
    return cls(emissions.Gaussian(2, 1))


class Doubles:
    def _smooth(self, batch):
        smoothed = super()._smooth(batch)
        return smoothed._replace(probs=2 * smoothed.probs)


class Old(Doubles, HMM):
    pass


class New(Old):
    def smooth_batch(self, batch):
        smoothed = super().smooth_batch(batch)
        return smoothed._replace(probs=smoothed.probs + 1)


class OldAgain(New):
    def _smooth(self, batch):
        smoothed = super()._smooth(batch)
        return smoothed._replace(probs=-smoothed.probs)


class Plain(HMM):
    pass


class Diamond(Plain, New):
    pass


def test_either_name_overrides_and_calls_the_other():
    probs = made(HMM).smooth(Y).probs
    assert_close(made(Old).smooth(Y).probs, 2 * probs)
    assert_close(made(New).smooth(Y).probs, 2 * probs + 1)
    assert_close(made(OldAgain).smooth(Y).probs, -2 * probs - 1)
    assert_close(made(Diamond).smooth(Y).probs, 2 * probs + 1)


def test_a_library_model_answers_to_the_old_names():
    model = made(HMM)
    assert_close(model._filter(model.prepare_batch(Y))[0], model.filter(Y))
