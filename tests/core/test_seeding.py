import numpy as np
import pytest
import torch

from torchssm import HMM, emissions


def draw(**options):
    return HMM(emissions.Poisson(2, 1)).sample(20, **options).states


def test_a_numpy_integer_is_a_seed():
    assert torch.equal(draw(seed=np.int64(3)), draw(seed=3))
    assert not torch.equal(draw(seed=np.int64(3)), draw(seed=4))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"seed": 1.5}, ValueError, "seed must be an integer"),
        ({"generator": np.random.default_rng(0)}, TypeError, r"torch\.Generator.*as seed"),
        ({"generator": torch.Generator(), "seed": 0}, ValueError, "pass one of them"),
    ],
)
def test_other_sources_of_randomness_are_refused(options, error, message):
    with pytest.raises(error, match=message):
        draw(**options)
