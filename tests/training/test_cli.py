import json
import subprocess
import sys
from pathlib import Path

import pytest
from omegaconf import OmegaConf

import torchssm.training
from torchssm.training._config import compose_config
from torchssm.training._quoting import as_overrides

ROOT = Path(__file__).parents[2]


def test_help_lists_commands_and_experiments(command, capsys):
    command("--help")
    text = capsys.readouterr().out
    assert all(word in text for word in ("train", "weather_hmm", "nile_kalman", "Seattle"))


def test_the_version_is_printed(command, capsys):
    command("--version")
    assert capsys.readouterr().out == f"torchssm {torchssm.__version__}\n"


def test_categories_under_a_continuous_model_get_a_warning(command, capsys):
    options = "method=em method.restarts=1 method.max_iter=1 report=null"
    command(f"train data.columns=[weather] {options}")
    assert "categories of weather are fitted as the numbers" in capsys.readouterr().err


def test_help_waits_for_neither_torch_nor_lightning():
    code = "import sys; from torchssm.training._cli import main, predict; main(); predict([]); "
    text = subprocess.check_output([sys.executable, "-c", code + "print(*sys.modules)"], text=True)
    assert "torchssm predict RUN" in text
    assert "horizon" in text
    assert {"torch", "pytorch_lightning", "pandas"}.isdisjoint(text.splitlines()[-1].split())


@pytest.mark.parametrize("package", [torchssm, torchssm.training])
def test_every_lazy_export_is_there(package):
    assert all(hasattr(package, name) and name in dir(package) for name in package.__all__)
    assert not hasattr(package, "absent")


def test_names_need_no_inner_quotes(command, monkeypatch):
    seen = []
    monkeypatch.setattr("torchssm.training._run.run.run", seen.append)
    command("train data=table data.path=März(1).csv data.columns=[Größe,t(°C):log] data.time=d")
    assert (seen[0].data.path, seen[0].data.columns) == ("März(1).csv", ["Größe", "t(°C):log"])


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        (r"data.path=\\server\share\a.csv", r"\\server\share\a.csv"),
        (r"data.path=\\\\server\\share\\a.csv", r"\\server\share\a.csv"),
        (r"data.path=C:\data\(old)\a.csv", r"C:\data\(old)\a.csv"),
        (r"data.path=a\,b.csv", "a,b.csv"),
        ("output_dir=\\\\server\\runs\\", "\\\\server\\runs\\"),
        ("data.columns=[${a},'b,c',x${y}:log]", ["${a}", "b,c", "x${y}:log"]),
        ("data.time=${a}", "${a}"),
        (r"data.time=\${seed}", "${seed}"),
        ("data.time=${seed}", 0),
        ("data.path=${oc.select:absent,b}.csv", "b.csv"),
    ],
)
def test_names_arrive_as_typed(typed, meant):
    """Only the text is looked at: nothing here opens a path."""
    key = typed.partition("=")[0].removeprefix("data.")
    config = compose_config(*as_overrides(["data=table", "data.path=a.csv", typed]))
    found = config[key] if key in config else OmegaConf.to_container(config.data, resolve=True)[key]
    assert found == meant


@pytest.mark.slow
@pytest.mark.parametrize(
    ("header", "row", "keys", "columns"),
    [
        ("", "{t} {v}", "data.header=false data.time=0", "0,steps_ahead,1,"),
        (
            "y,mo,${a}",
            "{t},1,{v}",
            "data.time=[y,mo] data.columns=[${a}]",
            "y mo,steps_ahead,${a},",
        ),
        ("id,V1,V2,V3,V4", "s{t},{v},1,{v},0", "data.layout=wide data.sequence=id", "id,step,"),
    ],
)
def test_predict_reads_a_file_as_training_did(command, header, row, keys, columns):
    rows = [row.format(t=2000 + t, v=t * 7 % 5 + 0.5) for t in range(20)]
    Path("a.txt").write_text("\n".join([header, *rows]))
    quick = "method=em method.restarts=1 method.max_iter=1 model.num_states=2 output_dir=run"
    quick += " data.val_fraction=0 data.test_fraction=0 report=null"
    command(f"train data=table data.path=a.txt {keys} {quick}")
    command("predict run a.txt")
    assert Path("run/predictions/a/forecast.csv").read_text("utf-8-sig").startswith(columns)


def test_further_processes_can_repeat_the_command(command, monkeypatch):
    seen = []
    monkeypatch.setattr("torchssm.training._run.run.run", lambda _: seen.extend(sys.argv))
    command("train seed=1")
    assert seen == ["torchssm", "train", "seed=1"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("trian", "Did you mean 'train'"),
        ("train experiment=wether_hmm", "Did you mean 'weather_hmm'"),
        ("train method=EM", "Did you mean 'em'"),
        ("train experment=nile_kalman", "Did you mean 'experiment'"),
        ("train model.num_state=3", "Did you mean 'num_states'"),
        ("train modle.num_states=3", "Did you mean 'model'"),
        ("train model=linear_gaussian model.statedim=3", "Did you mean 'state_dim'"),
        ("train data.path=a.csv", "data=table"),
        ("train data=table gap_inputs=previous", "Write data.gap_inputs"),
        ("train data.inputs=[precipitation]", "model=io_hmm"),
        ("train model.covariance=ful", "one of 'full'"),
        ("train model.num_states=two", "num_states must be an integer"),
        ("train method.learning_rate=fast", "learning_rate must be"),
        ("train trainer.max_epochs=0", "max_epochs must be"),
        ("train trainer.precision=65", "64-true"),
        ("train baseline=none", "baseline=null"),
        ("train logger=null", "logger=none"),
        ("train seed=x", "seed must be"),
        ("train data=table", "data.path needs a value"),
        ("train data=table data.path=absent.csv", "no file absent.csv"),
        ("train data.columns=[wnd]", "Did you mean 'wind'"),
        ("train data.columns=[wind", "Cannot read"),
        ("train weather_hmm", "key=value"),
        ("train model=categorical_hmm", "symbols|whole"),
        ("train data=jsb", "data.path needs a value"),
        ("train data=jsb data.path=absent.json", "no file absent.json.*JSB-Chorales"),
        ("train data.batch_size=0", "batch_size must be"),
        ("train data.split=sequences", "none of the 1 sequences"),
        ("train experiment=nile_kalman method.monitor=val/nll", "needs a validation part"),
        ("train method.objective=discriminative", "need a classifier"),
        ("train model=hmm_classifier", "data.labels"),
        ("train experiment=vowels_classifier data.split=time data.val_fraction=0.2", "=sequences"),
        ("train resume=true", "output_dir"),
    ],
)
def test_a_mistake_gives_a_short_message_and_leaves_nothing(command, line, message):
    with pytest.raises(SystemExit, match=message) as caught:
        command(line)
    assert caught.value.code.startswith("error: ")
    assert len(caught.value.code) < 400
    assert list(Path().iterdir()) == []


def test_divergence_names_the_learning_rate(command):
    with pytest.raises(SystemExit, match=r"diverged.*method\.learning_rate"):
        command("train data=geyser method.learning_rate=1e4")


@pytest.mark.slow
def test_train_py_runs_from_any_folder(tmp_path):
    arguments = ["data=geyser", "trainer.max_epochs=1", "baseline.restarts=1", "output_dir=out"]
    output = subprocess.check_output(
        [sys.executable, ROOT / "train.py", *arguments], cwd=tmp_path, text=True
    )
    metrics = json.loads((tmp_path / "out" / "metrics.json").read_text())
    assert output.split()[:2] == ["gradient", "em"]
    assert f"{metrics['train/log_likelihood']:.2f}" in output
    assert [path.name for path in tmp_path.iterdir()] == ["out"]
