"""A checkpoint from anyone builds listed classes from plain values, and nothing else."""

import os

import pytest
import torch
from omegaconf import OmegaConf

import torchssm
from torchssm import HMM, emissions
from torchssm.training import SequenceTask, compose_config, load_checkpoint
from torchssm.training._building import check_listed
from torchssm.training._config import CONFIGS
from torchssm.training._replacing import replacing

GAUSSIAN = {"_target_": "torchssm.emissions.Gaussian", "num_states": 2, "dim": 1}
PLAIN = {"_target_": "torchssm.HMM", "emission": GAUSSIAN}
MARKER = {"_target_": "torchssm.save", "model": PLAIN, "path": "marker"}
LOOP = []
LOOP.append(LOOP)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    OmegaConf.register_new_resolver("mark", lambda: os.mkdir("marker"), replace=True)
    yield
    OmegaConf.clear_resolver("mark")


def stored(module, model=None):
    model = model or HMM(emissions.Gaussian(2, 1))
    config = {"model": {"module": module}, "trainer": {"precision": "32-true"}}
    torch.save({"state_dict": SequenceTask(model).state_dict(), "config": config}, "a.ckpt")
    return "a.ckpt"


@pytest.mark.parametrize(
    "module",
    [
        MARKER,
        PLAIN | {"transitions": MARKER},
        PLAIN | {"transitions": MARKER | {"_partial_": True}},
        {"_target_": "torchssm.HMM", "_args_": [GAUSSIAN, (MARKER,)]},
        PLAIN | {"transitions": "${oc.create:{_target_: os.mkdir, _args_: [marker]}}"},
        PLAIN | {"backend": "${mark:}"},
        PLAIN | {"backend": b"bytes"},
        PLAIN | {"backend": LOOP},
        PLAIN | {"_partial_": True},
        {"_target_": "torchssm.${mark:}"},
        {"_target_": "torchssm.HMM.load_state_dict"},
        {"_target_": ["torchssm.HMM"]},
        "${mark:}",
        GAUSSIAN,
        None,
    ],
)
def test_nothing_else_runs(module):
    model = HMM(emissions.Gaussian(2, 1))
    with pytest.raises(ValueError, match="pass it as model="):
        load_checkpoint(stored(module, model))
    own = load_checkpoint("a.ckpt", model=HMM(emissions.Gaussian(2, 1)))
    assert torch.equal(own.emission.mean, model.emission.mean)
    assert os.listdir() == ["a.ckpt"]


def test_listed_targets_work_under_each_public_name():
    assert load_checkpoint(stored({"_target_": "torchssm.models.HMM", "_args_": [GAUSSIAN]}))
    values = dict.fromkeys(("transition", "transition_cov", "observation"), ((1.0,),))
    values |= {"observation_cov": [[2.0]], "initial_mean": [0.0], "initial_cov": [[1.0]]}
    model = torchssm.LinearGaussianSSM.from_parameters(**values)
    module = {"_target_": "torchssm.LinearGaussianSSM.from_parameters", **values}
    assert load_checkpoint(stored(module, model)).observation_cov.item() == pytest.approx(2)


@pytest.mark.slow
def test_every_shipped_model_is_listed():
    sizes = ("obs_dim", "input_dim", "num_symbols", "num_labels", "center", "scale")
    for path in sorted(CONFIGS.glob("model/*.yaml")):
        config = compose_config(f"model={path.stem}", *(f"measured.{key}=2" for key in sizes))
        check_listed(OmegaConf.to_container(config.model.module, resolve=True), 1000)


@pytest.mark.parametrize(("dim", "message"), [(5000, "ask for shape"), (3, "do not fit")])
def test_sizes_that_the_tensors_do_not_bear_out(dim, message):
    with pytest.raises(ValueError, match=message):
        load_checkpoint(stored(PLAIN | {"emission": GAUSSIAN | {"dim": dim}}))


def test_files_are_replaced_all_or_none(tmp_path):
    (tmp_path / "new").mkdir()
    before = {"a": "old a", "b": "old b", "new/a": "new a"}
    for name, text in before.items():
        (tmp_path / name).write_text(text)

    def replace():
        with replacing(tmp_path, "abc") as move_in:
            move_in(tmp_path / "new/a")
            (tmp_path / "c").write_text("new c")
            move_in(tmp_path / "new/b")

    with pytest.raises(FileNotFoundError):
        replace()
    assert sorted(os.listdir()) == ["a", "b", "new"]
    assert {name: (tmp_path / name).read_text() for name in before} == before
