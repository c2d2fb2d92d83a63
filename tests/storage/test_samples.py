"""Files written by earlier releases still load, and still mean the same model."""

import pytest
import torch
from torch import nn

import torchssm
from tests.storage.write_samples import FAMILIES, SAMPLES, sample_path
from torchssm.storage._classes import PRIVATE_NAMES, class_name, family, is_exported

BY_NAME = {row.name: row for row in FAMILIES}


def test_every_family_has_its_own_sample():
    assert len(BY_NAME) == len(FAMILIES)
    missing = [row.name for row in FAMILIES if not sample_path(row).exists()]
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


def test_every_class_that_a_model_can_hold_has_one_name():
    import torchssm.training._run.run  # noqa: F401

    ours = {cls for cls in family(nn.Module) if cls.__module__.startswith("torchssm.")}
    is_base = {cls: any(other in ours for other in cls.__subclasses__()) for cls in ours}
    private = [cls for cls in ours if not is_exported(cls)]
    named = [cls for cls in private if cls.__name__ in PRIVATE_NAMES]
    assert sorted(cls.__name__ for cls in named) == sorted(PRIVATE_NAMES)
    saved = [class_name(cls) for cls in [*named, *ours.difference(private)]]
    assert len(set(saved)) == len(saved)
    # These two exist only during a call.
    unnamed = {cls.__name__ for cls in private if cls not in named and not is_base[cls]}
    assert unnamed == {"Averaged", "_Restarted"}
