"""Files written by earlier releases still load, and still mean the same model."""

import pytest
import torch

import torchssm
from tests.storage.write_samples import FAMILIES, SAMPLES, sample_path
from torchssm.storage._names import registry

BY_NAME = {family.name: family for family in FAMILIES}


def test_every_family_has_its_own_sample():
    assert len(BY_NAME) == len(FAMILIES)
    missing = [family.name for family in FAMILIES if not sample_path(family).exists()]
    assert not missing, "Run python -m tests.storage.write_samples"


@pytest.mark.parametrize(
    "path", sorted(SAMPLES.glob("v*/*.safetensors")), ids=lambda p: f"{p.parent.name}-{p.stem}"
)
def test_sample_keeps_its_likelihood(path):
    model = torchssm.load(path, BY_NAME[path.stem].instance_to_load_into())
    saved = model.metadata
    data = {name: torch.tensor(x, dtype=torch.float64) for name, x in saved["data"].items()}
    expected = pytest.approx(saved["log_likelihood"], rel=0, abs=saved["tolerance"] or 1e-8)
    assert model(**data, seed=0).item() == expected
    assert model.log_prior().item() == pytest.approx(saved["log_prior"], abs=1e-8)


def test_every_part_lives_in_a_package_that_load_imports():
    import torchssm.data
    import torchssm.training._run  # noqa: F401

    packages = {name.partition(".")[0] for name in registry()}
    assert packages == {"parameters", "emissions", "transitions", "models", "filters"}
