"""`compile=true`: the same fit by another loop, and never ignored."""

from pathlib import Path

import pandas as pd
import pytest
import torch
from omegaconf import OmegaConf

import torchssm
from torchssm.training import compose_config, load_checkpoint, run

pytestmark = [pytest.mark.filterwarnings("ignore::UserWarning"), pytest.mark.usefixtures("command")]

SMALL = "data=nile baseline=null report=null logger=none method.restarts=1 data.steps_per_epoch=2"
EXACT = f"{SMALL} model=switching_lds model.num_states=2 model.state_dim=1"


def train(line):
    return run(compose_config(*line.split()))


class Branching(torchssm.models.StochasticVolatility):
    def emission(self, x, *args):
        return super().emission(x if x.sum() > 0 else -x, *args)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("compile=true", "HMM has no such loop. Write compile=false"),
        ("compile=1", "compile is true or false"),
        ("compile=true model=unscented trainer.precision=bf16-mixed", "no 16-bit layers"),
    ],
)
def test_mistakes_are_refused_before_a_folder_is_made(command, line, message):
    with pytest.raises(SystemExit, match=message):
        command(f"train data=nile {line}")
    assert not list(Path().iterdir())


def test_an_experiment_compiles_only_a_model_that_can():
    assert compose_config("experiment=neural_unscented").compile is True
    for change in ("model=structural", "trainer.precision=bf16-mixed"):
        assert compose_config("experiment=neural_unscented", change).compile is False


def test_what_cannot_be_compiled_gets_a_short_message(command, monkeypatch):
    monkeypatch.setattr(torchssm.models, "Branching", Branching, raising=False)
    own = "model=stochastic_volatility model.module.model._target_=torchssm.models.Branching"
    with pytest.raises(SystemExit, match=r"error: .*x.sum\(\) > 0.*write compile=false"):
        command(f"train {SMALL} {own} compile=true")


@pytest.mark.slow
def test_scores_forecasts_and_predictions_are_the_eager_ones(command, capsys):
    line = f"{EXACT} trainer.max_epochs=1 forecast.horizon=5"
    eager = train(f"{line} output_dir=eager")
    assert "loop" not in capsys.readouterr().out
    compiled = train(f"{line} output_dir=fast compile=true")
    said = capsys.readouterr().out
    assert all(f"{work} was compiled" in said for work in ("gradient fit", "scoring"))
    exact = [key for key in eager if key.endswith("nll")]
    assert [compiled[key] for key in exact] == pytest.approx([eager[key] for key in exact])
    assert compiled["test/rmse"] == pytest.approx(eager["test/rmse"], rel=0.1)  # simulated
    assert type(load_checkpoint("fast/best.ckpt")) is type(torchssm.load("fast/model.safetensors"))

    data = Path(torchssm.data.__file__).with_name("tables") / "nile.csv"
    for switch in ("false", "true"):
        command(f"predict fast data.path={data} output_dir={switch} compile={switch}")
    assert "The loop of the last prediction was" in capsys.readouterr().out
    pd.testing.assert_frame_equal(*(pd.read_csv(f"{x}/states.csv") for x in ("false", "true")))


@pytest.mark.slow
def test_a_run_from_before_the_key_resumes_compiled():
    whole = train(f"{EXACT} trainer.max_epochs=2 output_dir=whole")
    train(f"{EXACT} trainer.max_epochs=1 output_dir=old")
    config = OmegaConf.load("old/config.yaml")
    del config.compile
    OmegaConf.save(config, "old/config.yaml")
    for path in Path("old").glob("*.ckpt"):
        checkpoint = torch.load(path, weights_only=True)
        del checkpoint["config"]["compile"]
        torch.save(checkpoint, path)
    assert load_checkpoint("old/best.ckpt").is_compilable
    again = run(OmegaConf.merge(config, {"output_dir": "again", "trainer": {"max_epochs": 2}}))
    resumed = train(f"{EXACT} trainer.max_epochs=2 output_dir=old resume=true compile=true")
    assert resumed == pytest.approx(whole)
    assert again == whole


@pytest.mark.slow
def test_a_compiled_particle_filter_resumes_to_the_very_numbers():
    line = f"{SMALL} model=stochastic_volatility model.num_particles=16 compile=true"
    line = line.replace("nile", "sp500")
    whole = train(f"{line} trainer.max_epochs=2 output_dir=whole")
    train(f"{line} trainer.max_epochs=1 output_dir=cut")
    assert train(f"{line} trainer.max_epochs=2 output_dir=cut resume=true") == whole
