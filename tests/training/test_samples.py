"""Run folders written by earlier releases still open, and can be carried on.

`python -m tests.training.test_samples` writes the samples that are missing. One stands for the
folders that users already hold, so it is never written again.
"""

import json
import shutil
from contextlib import chdir
from pathlib import Path

import pytest
import torch

import torchssm
from torchssm.data import load_dataset
from torchssm.training import compose_config, load_checkpoint, run
from torchssm.training._methods.checkpoints import FORMAT_VERSION

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

SAMPLES = Path(__file__).parent / "samples"
COMMON = "report=null logger=none baseline=null data.val_fraction=0 data.test_fraction=0"
RUNS = {
    "nile": "model=structural method.restarts=1 data.steps_per_epoch=2 trainer.max_epochs=1",
    "geyser": "method=em method.restarts=1 method.max_iter=2",
}
FOLDERS = sorted(SAMPLES.glob("v*/*/"))
each_folder = pytest.mark.parametrize("folder", FOLDERS, ids=lambda p: f"{p.parent.name}-{p.name}")


def train(name, *overrides):
    return run(compose_config(f"data={name}", *COMMON.split(), *RUNS[name].split(), *overrides))


def recorded(folder):
    return json.loads((folder / "metrics.json").read_text())["train/log_likelihood"]


def test_the_current_format_has_its_samples():
    assert {path.name for path in SAMPLES.glob(f"v{FORMAT_VERSION}/*/")} == set(RUNS)


@each_folder
def test_the_model_and_the_checkpoints_keep_their_likelihood(folder):
    checkpoints = [load_checkpoint(folder / name) for name in ("best.ckpt", "last.ckpt")]
    for model in (torchssm.load(folder / "model.safetensors"), *checkpoints):
        assert model(load_dataset(folder.name).y).item() == pytest.approx(recorded(folder))


@each_folder
def test_a_run_resumes(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    metrics = train(folder.name, f"output_dir={tmp_path}", "resume=true", "trainer.max_epochs=2")
    if folder.name == "geyser":  # EM had used up its iterations
        assert metrics["train/log_likelihood"] == pytest.approx(recorded(folder))
    else:
        last = torch.load(tmp_path / "last.ckpt", weights_only=True)
        losses = last["callbacks"]["EpochCheckpoints"]["curves"]["train/loss"]
        assert last["global_step"] == 4
        assert losses[1] < losses[0]


if __name__ == "__main__":
    current = SAMPLES / f"v{FORMAT_VERSION}"
    current.mkdir(parents=True, exist_ok=True)
    with chdir(current):  # so that no path of this machine is stored
        for name in RUNS:
            if not Path(name).exists():
                train(name, f"output_dir={name}")
