import json
import math

import pytest
import torch
from torch.distributions import Normal

from torchssm import HMM, LinearGaussianSSM, ParticleFilter, StateSpaceModel, emissions
from torchssm.data import Table
from torchssm.training import (
    SequenceDataModule,
    SequenceTask,
    compose_config,
    load_checkpoint,
    run,
)
from torchssm.training._methods.checkpoints import read_checkpoint
from torchssm.training._run.run import _listed

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def train(tmp_path):
    counts = torch.poisson(torch.full((60,), 4.0), torch.Generator().manual_seed(0))
    (tmp_path / "data.csv").write_text("\n".join(["count", *map(str, counts.tolist())]))
    data = "data=table", f"data.path={tmp_path / 'data.csv'}", "data.steps_per_epoch=2"
    short = "model=poisson_ar", "model.num_particles=50", "trainer.max_epochs=3"
    return lambda *more: run(compose_config(*data, *short, f"output_dir={tmp_path}", *more))


def test_ragged_parts_are_scored_given_their_context_as_the_kalman_filter_does():
    exact = LinearGaussianSSM(1, 1).double()
    values = {"transition": 0.9, "observation": 1.0, "initial_mean": 2.0, "initial_cov": 1.0}
    for name, value in (values | {"transition_cov": 0.25, "observation_cov": 1.0}).items():
        setattr(exact, name, value)
    model = StateSpaceModel(
        lambda: Normal(torch.full((1,), 2.0), 1.0),
        lambda x: Normal(0.9 * x, 0.5),
        lambda x: Normal(x, 1.0),
    )
    y, lengths = exact.sample(12, num_samples=4, seed=0).y.detach(), torch.tensor([12, 7, 2, 9])
    part = SequenceDataModule(Table(y, lengths, None, None, ["a"]), 0.2, 0).parts["val"]
    part["context"][-1] = 0
    torch.manual_seed(0)
    scores = SequenceTask(ParticleFilter(model, 20_000))(part)
    assert scores.tolist() == pytest.approx(SequenceTask(exact)(part).tolist(), abs=0.1)
    assert scores[2] == pytest.approx(0, abs=1e-5)  # it has no held-out step


def test_validation_repeats_itself_while_the_model_stands_still(train, tmp_path):
    metrics = train("method.learning_rate=0", "method.restarts=2", "report=null")
    rows = [line.split(",") for line in next(tmp_path.rglob("metrics.csv")).read_text().split()]
    columns = {name: set(cells) - {""} for name, *cells in zip(*rows, strict=True)}
    assert len(columns["train/loss"]) == 3
    assert [float(cell) for cell in columns["val/nll"]] == pytest.approx([metrics["val/nll"]])
    assert not any(key.startswith("baseline") for key in metrics)


@pytest.mark.slow
def test_without_validation_the_latest_model_is_kept_and_drawn(train, tmp_path):
    metrics = train("data.val_fraction=0", "data.window=10", "data.burn_in=3", "method.restarts=1")
    assert math.isfinite(metrics["test/nll"])
    assert read_checkpoint(tmp_path / "best.ckpt")["global_step"] == 6
    saved = json.loads((tmp_path / "parameters.json").read_text())
    assert load_checkpoint(tmp_path / "best.ckpt").model.rho.tolist() == saved["model.rho"]
    assert (tmp_path / "states.png").exists()


@pytest.mark.parametrize("override", ["method=em", "method.em_iterations=2"])
def test_em_is_refused(train, override):
    with pytest.raises(ValueError, match=r"noisy estimate\. Write method"):
        train(override)


def test_the_largest_parameters_are_listed_by_shape():
    listed = _listed(HMM(emissions.Poisson(200, 1)))
    assert listed["transitions.matrix"] == {"shape": [200, 200]}
    assert len(listed["emission.rate"]) == 200
